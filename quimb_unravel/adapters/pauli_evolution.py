"""Qiskit's PauliEvolutionGate stands for ``exp(−i t H)``.

Its ``definition`` is a product formula, by default a single Trotter step. That is the gate itself
only if the terms of ``H`` commute.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..operators.channel import Channel
from ..tensors.matrices import propagator
from .aer_noise import little_endian
from .extras import require

#: The gate is applied as one matrix on up to so many qubits. An MPO could not take many more.
WIDEST_EXACT = 6


def hamiltonian_of(gate: Any) -> Any:
    """Return the gate's ``H`` as one sum of Pauli strings."""
    pauli_sum = require("qiskit.quantum_info").SparsePauliOp
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    sums = [p if isinstance(p, pauli_sum) else pauli_sum.from_sparse_observable(p) for p in parts]
    return pauli_sum.sum(sums)


def has_exact_definition(gate: Any) -> bool:
    """Return whether all the terms commute."""
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    if len(parts) == 1 and len(parts[0]) == 1:
        return True
    strings = hamiltonian_of(gate).paulis
    x = strings.x.astype(float)
    z = strings.z.astype(float)
    return not ((x @ z.T + z @ x.T) % 2).any()


def exact_channel(gate: Any, qubits: Sequence[int]) -> Channel | None:
    """Return ``exp(−i t H)`` on the qubits that ``H`` acts on, or None if they are too many."""
    info = require("qiskit.quantum_info")
    H = hamiltonian_of(gate)
    support = np.flatnonzero((H.paulis.x | H.paulis.z).any(axis=0))
    if len(support) > WIDEST_EXACT:
        return None
    strings = info.PauliList.from_symplectic(H.paulis.z[:, support], H.paulis.x[:, support])
    matrix = info.SparsePauliOp(strings, H.coeffs).to_matrix()
    return little_endian(
        propagator(matrix, float(gate.time)), [qubits[n] for n in support.tolist()]
    )
