"""`evolve_network` beside Qiskit's `pauli-prop`, each at the first setting that is right to 1e-3.

python tests/benchmarks/network.py

Our bond dimension doubles, and its number of terms grows four times, until the value is right or a
run has taken LIMIT seconds. Both sides get the same Qiskit circuit, cut to its light cone.
"""

from common import header, row, timed  # isort: skip

import sys
from pathlib import Path

import numpy as np
from pauli_prop import propagate_through_circuit
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import PauliLindbladError

import quimb_unravel as qun

sys.path.append(str(Path(__file__).parents[2]))
from tests import helpers as h

TOLERANCE = 1e-3
LIMIT = 8


def in_light_cone(sites, theta, steps, noise):
    """The kicked Ising circuit, with only the gates that can reach these sites."""
    depolarizing = PauliLindbladError(["X", "Y", "Z"], [-np.log1p(-noise) / 4] * 3)
    reached, cones = set(sites), []
    for _ in range(steps):
        edges = [edge for edge in h.eagle_edges() if reached.intersection(edge)]
        cones.append((sorted(reached), edges, sorted(reached.union(*edges))))
        reached = reached.union(*edges)
    circuit = QuantumCircuit(127)
    for after, edges, before in reversed(cones):
        circuit.rx(theta, before)
        for edge in edges:
            circuit.rzz(-np.pi / 2, *edge)
        for qubit in after if noise else ():
            circuit.append(depolarizing, [qubit])
    return circuit


def ours(circuit, operator, bond_dim):
    problem = circuit, "0" * 127, [len(circuit)], {"o": operator}
    return qun.evolve_network(*problem, max_bond=bond_dim).mean["o"].item()


def theirs(circuit, operator, terms):
    evolved, _ = propagate_through_circuit(operator, circuit, terms, 1e-12, "h")
    return evolved.coeffs[~evolved.paulis.x.any(axis=1)].sum().real


def first_right(solve, circuit, operator, settings, right):
    for setting in settings:
        try:
            seconds, value = timed(solve, circuit, operator, setting)
        except ValueError:  # It would not fit.
            break
        if abs(value - right) < TOLERANCE or seconds > LIMIT:
            break
    return seconds, abs(value - right)


def compare(name, operator, circuit, right):
    imported = qun.NoisyCircuit.from_qiskit(circuit)
    ours(imported, operator, 2)
    our_seconds, our_error = first_right(ours, imported, operator, 2 ** np.arange(1, 8), right)
    terms = [4**n for n in range(3, 12)]
    seconds, error = first_right(theirs, circuit, operator, terms, right)
    row(name, our_seconds, our_error, seconds, error, seconds / our_seconds)


def as_qiskit(term):
    letters = [
        "XYZ"[np.argmax([np.vdot(qun.Term(p, 0).matrix, m).real for p in "XYZ"])]
        for m in term._parts
    ]
    return SparsePauliOp.from_sparse_list([("".join(letters), list(term.where), 1)], 127)


def main():
    header("Observable", "Seconds", "Error", "pauli-prop's seconds", "Its error", "Times faster")
    for name, (term, theta, values) in h.EAGLE_STRINGS.items():
        for noise, right in zip((0, 0.01), values, strict=True):
            circuit = in_light_cone(term.where, theta, 5, noise)
            compare(f"{name}, noise {noise}", as_qiskit(term), circuit, right)
    z = as_qiskit(qun.Term("Z", 62))
    deep = in_light_cone([62], 0.1, 20, 0)
    compare("weight 1, 20 steps at θ = 0.1", z, deep, theirs(deep, z, 4**7))


if __name__ == "__main__":
    main()
