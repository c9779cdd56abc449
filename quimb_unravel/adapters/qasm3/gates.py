"""The gates that an OpenQASM 3 program calls become Qiskit's, whose names find their noise.

They are the language's standard gates, and those that Cirq, Braket and pytket write without
defining. ``U`` has Qiskit's and Braket's global phase, which shows only under ``ctrl @``.
"""

import cmath
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Gate, library

from ...operators import limits


class GateKind(NamedTuple):
    """This is a kind of gate, which ``build(*angles)`` makes.

    Opened up, it has ``size`` operations.
    """

    build: Callable[..., Any]
    angles: int
    size: int = 1


class DefinedGate(Gate):  # type: ignore[misc]
    """This is a gate that the program defines.

    ``body(angles)`` is made only when it is opened up.
    """

    def __init__(self, name: str, qubits: int, body: Callable[..., Any], *angles: float) -> None:
        super().__init__(name, qubits, list(angles))
        self._body = body

    def _define(self) -> None:
        self.definition = self._body(tuple(self.params))


def _of_parts(name: str, qubits: int, parts: Callable[..., Sequence[Any]]) -> Callable[..., Any]:
    """Return what builds a gate from ``parts(*angles)``, each a gate and its qubits."""

    def body(angles: Sequence[float]) -> Any:
        circuit = QuantumCircuit(qubits)
        for gate, where in parts(*angles):
            circuit.append(gate, where)
        return circuit

    return functools.partial(DefinedGate, name, qubits, body)


def _of_matrix(name: str, qubits: int, matrix: Callable[..., Any]) -> Callable[..., Any]:
    """Return a kind of gate from ``matrix(*angles)``, whose first qubit is its leftmost factor."""
    backwards = list(range(qubits))[::-1]
    return _of_parts(name, qubits, lambda *a: [(library.UnitaryGate(matrix(*a)), backwards)])


def _phase_on(level: int, angle: float) -> Any:
    return np.diag(np.exp(1j * angle * (np.arange(4) == level)))


def _equatorial_pauli(phi: float) -> Any:
    return np.array([[0, cmath.exp(-1j * phi)], [cmath.exp(1j * phi), 0]])


def _molmer_sorensen(phi_0: float, phi_1: float, theta: float) -> Any:
    coupling = np.kron(_equatorial_pauli(phi_0), _equatorial_pauli(phi_1))
    return math.cos(theta / 2) * np.eye(4) - 1j * math.sin(theta / 2) * coupling


def _phased_swap(angle: float) -> Any:
    return np.eye(4)[[0, 2, 1, 3]] * np.exp(1j * angle * np.array([0, 1, 1, 0]))


def _xx_yy_zz(xx: float, yy: float, zz: float) -> list[Any]:
    gates = library.RXXGate(xx), library.RYYGate(yy), library.RZZGate(zz)
    return [(gate, [0, 1]) for gate in gates]


#: These are other names of Qiskit's gates: the language's own, Braket's, and those of pytket's
#: hqslib1.inc.
_ALIASES = {
    "U": "u",
    "CX": "cx",
    "phase": "p",
    "cphase": "cp",
    "i": "id",
    "si": "sdg",
    "ti": "tdg",
    "v": "sx",
    "vi": "sxdg",
    "cv": "csx",
    "cnot": "cx",
    "ccnot": "ccx",
    "phaseshift": "p",
    "cphaseshift": "cp",
    "prx": "r",
    "xx": "rxx",
    "yy": "ryy",
    "zz": "rzz",
    "Rz": "rz",
    "U1q": "r",
    "RZZ": "rzz",
}


@functools.cache
def built_in_gates() -> dict[str, GateKind]:
    """Return the gates that need no definition. A program may define any of them anew."""
    kinds = {
        known.name: GateKind(known.constructor, known.num_params)
        for known in qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        if known.name not in ("delay", "u0")
    }
    for name, gate in library.get_standard_gate_name_mapping().items():
        if isinstance(gate, Gate) and gate.num_qubits:
            kinds[name] = GateKind(gate.base_class, len(gate.params))
    kinds |= {alias: kinds[name] for alias, name in _ALIASES.items()}
    for level in range(3):
        name = f"cphaseshift{level:02b}"
        kinds[name] = GateKind(_of_matrix(name, 2, functools.partial(_phase_on, level)), 1)
    return kinds | {
        "xy": GateKind(lambda theta: library.XXPlusYYGate(-theta), 1),
        "pswap": GateKind(_of_matrix("pswap", 2, _phased_swap), 1),
        "gpi": GateKind(_of_matrix("gpi", 1, _equatorial_pauli), 1),
        "gpi2": GateKind(lambda phi: library.RGate(math.pi / 2, phi), 1),
        "ms": GateKind(_of_matrix("ms", 2, _molmer_sorensen), 3),
        "ZZ": GateKind(lambda: library.RZZGate(math.pi / 2), 0),
        "Rxxyyzz": GateKind(_of_parts("Rxxyyzz", 2, _xx_yy_zz), 3),
    }


def global_phase(angle: float) -> Any:
    """Return ``gphase(angle)``, a gate on no qubits."""
    return QuantumCircuit(global_phase=angle).to_gate()


def raised(gate: Any, exponent: float) -> Any:
    """Return ``pow(exponent) @ gate``."""
    if not gate.num_qubits:
        angle = gate.definition.global_phase
        return global_phase(cmath.phase(cmath.exp(1j * angle)) * exponent)
    if gate.num_qubits > limits.TERM_SITES:
        raise ValueError(
            f"`pow` acts on {gate.num_qubits} qubits; the limit is {limits.TERM_SITES}."
        )
    return gate.power(exponent)
