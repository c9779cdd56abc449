"""Reading Qiskit's circuits."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..operators.channel import Channel
from ..operators.local import check_size
from .aer_noise import AerNoise, channel_kraus, error_kraus, little_endian
from .moments import Moments
from .qasm import require
from .readout import Measurement, Readout

# Beside Qiskit's standard gates, Aer takes these whole: no error strikes inside them.
_WHOLE = (
    "unitary",
    "diagonal",
    "pauli",
    "multiplexer",
    "initialize",
    "mcx",
    "mcy",
    "mcz",
    "mcphase",
)
_EXPLICIT_NOISE = ("kraus", "superop", "quantum_channel")
# A wider gate is applied through its definition, not as one matrix.
_WIDEST_MATRIX = 5


class _Step(NamedTuple):
    """An operation that is no longer opened up: its channels, and the error that goes with it."""

    name: str
    qubits: Sequence[int]
    channels: list[Channel]
    errors: list[Channel]
    bit: int = -1


def read_qiskit(circuit: Any, noise_model: Any) -> tuple[list[list[Channel]], int, Readout | None]:
    """The layers of a circuit, its number of qubits, and its final measurements."""
    qiskit = require("qiskit")
    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise TypeError(f"`circuit` must be a QuantumCircuit, but got {type(circuit).__name__}.")
    noise = AerNoise(noise_model)
    reader, steps = _Reader(noise), list[_Step]()
    for i, (operation, qubits, bits) in enumerate(_instructions(noise.with_delay_noise(circuit))):
        try:
            steps += reader.steps(operation, qubits, bits, noisy=True)
        except (ValueError, qiskit.QiskitError) as error:
            raise ValueError(
                f"Instruction {i} of `circuit`, {operation.name!r} on qubits {qubits}, "
                f"cannot be run: {error}"
            ) from error
    layers, readout = _arrange(steps, circuit.num_clbits, noise)
    on_gates = any(step.errors for step in steps if step.name != "measure")
    noise.warn_if_unused(on_gates, {step.name for step in steps})
    return layers, circuit.num_qubits, readout


def _instructions(circuit: Any) -> Iterator[tuple[Any, list[int], list[int]]]:
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    for item in circuit.data:
        yield item.operation, [index[q] for q in item.qubits], [index[c] for c in item.clbits]


class _Reader:
    def __init__(self, noise: AerNoise) -> None:
        self._noise, self._qiskit = noise, require("qiskit.circuit")
        self._whole = {*require("qiskit.circuit.library").get_standard_gate_name_mapping(), *_WHOLE}
        self._operator = require("qiskit.quantum_info").Operator

    def steps(self, op: Any, qubits: list[int], bits: list[int], noisy: bool) -> Iterator[_Step]:
        """A custom gate is opened up, unless the noise model has an error for it as a whole."""
        self._refuse_classical(op)
        name = op.name
        if name == "barrier" or name.startswith("save_") or not qubits:
            yield _Step("barrier", qubits, [], [])
            return
        label = name if name in ("measure", "reset") else getattr(op, "label", None) or name
        errors = self._noise.errors(label, qubits) if noisy and name not in _EXPLICIT_NOISE else []
        whole = name in self._whole or bool(errors)
        if name == "measure":
            yield _Step(name, qubits, [], errors, bits[0])
        elif (kraus := self._kraus(op, whole)) is not None:
            yield _Step(label, qubits, [little_endian(kraus, qubits)], errors)
        else:
            for inner, at, to in _instructions(op.definition):
                wires = [qubits[q] for q in at], [bits[c] for c in to]
                yield from self.steps(inner, *wires, noisy and not whole)
            if errors:
                yield _Step(label, qubits, [], errors)

    def _refuse_classical(self, op: Any) -> None:
        if isinstance(op, self._qiskit.ControlFlowOp | self._qiskit.Store):
            raise ValueError("classical conditions and control flow are not supported.")
        symbolic = [p for p in getattr(op, "params", ()) if hasattr(p, "parameters")]
        if free := sorted({symbol.name for p in symbolic for symbol in p.parameters}):
            raise ValueError(f"it has the unbound parameters {free}. Assign them first.")

    def _kraus(self, op: Any, whole: bool) -> Any:
        """Its operators, or None if it is to be read through its definition."""
        if op.name == "reset":
            return [[[1, 0], [0, 0]], [[0, 1], [0, 0]]]
        if op.name == "delay":
            return np.eye(2)
        if op.name == "kraus":
            return op.params
        if op.name == "superop":
            return channel_kraus(require("qiskit.quantum_info").SuperOp(op.params[0]))
        if op.name == "quantum_channel":
            return error_kraus(op._quantum_error)
        small = isinstance(op, self._qiskit.Gate) and op.num_qubits <= _WIDEST_MATRIX
        if (
            not (op.name == "unitary" or (whole and small))
            and getattr(op, "definition", None) is not None
        ):
            return None
        check_size(op.name, 2**op.num_qubits, tuple(range(op.num_qubits)))
        return self._operator(op).data


def _arrange(
    steps: Sequence[_Step], clbits: int, noise: AerNoise
) -> tuple[list[list[Channel]], Readout | None]:
    """A measurement is final if its bit lasts, and only final ones follow on its qubit."""
    writer = {step.bit: i for i, step in enumerate(steps) if step.name == "measure"}
    busy = {
        qubit: i
        for i, step in enumerate(steps)
        if step.name != "barrier" and writer.get(step.bit) != i
        for qubit in step.qubits
    }
    moments, sites = Moments(), list[int | None]([None] * clbits)
    confusion, before = {}, {}
    for i, step in enumerate(steps):
        if step.name == "barrier":
            moments.align(step.qubits)
        elif step.name != "measure":
            moments.add(step.channels + step.errors)
        else:
            (qubit,), lasting = step.qubits, writer[step.bit] == i
            if lasting and (matrix := noise.confusion(qubit)) is not None:
                confusion[step.bit] = matrix
            if i > busy.get(qubit, -1):
                sites[step.bit], before[qubit] = qubit, step.errors
            else:
                recorded = Measurement(qubit, step.bit)
                moments.add([*step.errors, recorded if lasting else Channel(recorded.kraus, qubit)])
    if not writer:
        return moments.layers, None
    readout = Readout(sites, confusion=confusion, noise=[e for q in before for e in before[q]])
    readout._order = sorted(writer, key=writer.__getitem__)
    return moments.layers, readout
