"""Reading Qiskit's circuits."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..operators.channel import Channel
from ..operators.local import check_size
from ..operators.readout import Measurement, Readout, reordered_
from .aer_noise import AerNoise, instruction_kraus, is_noise, little_endian
from .layering import Layering
from .qasm import require
from .qasm_limits import check_count, check_depth

# Beside Qiskit's standard gates, Aer takes these whole: no error strikes inside them.
_WHOLE = {
    "unitary": "UnitaryGate", "diagonal": "DiagonalGate", "pauli": "PauliGate",
    "multiplexer": "UCGate", "initialize": "Initialize",
    **dict.fromkeys(("mcx", "mcy", "mcz", "mcphase"), "ControlledGate"),
}  # fmt: skip
# Levels that Qiskit's own definitions may add below a user's.
_OWN_LEVELS = 20
# A wider gate is applied through its definition, not as one matrix.
_WIDEST_MATRIX = 5


class _Step(NamedTuple):
    """An operation that is no longer opened up: its channels, and the error that goes with it."""

    name: str
    qubits: Sequence[int]
    channels: list[Channel]
    errors: list[Channel]
    #: Where a measurement's outcome goes.
    bit: int | None = None

    @property
    def is_barrier(self) -> bool:
        return self.bit is None and not self.channels and not self.errors


def read_qiskit(circuit: Any, noise_model: Any) -> tuple[list[list[Channel]], int, Readout | None]:
    """The layers of a circuit, its number of qubits, and its final measurements."""
    qiskit = require("qiskit")
    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise TypeError(f"`circuit` must be a QuantumCircuit, but got {type(circuit).__name__}.")
    noise = AerNoise(noise_model)
    reader, steps = _Reader(noise), list[_Step]()
    for i, (operation, qubits, bits) in enumerate(_instructions(circuit)):
        try:
            steps += reader.steps(operation, qubits, bits, noisy=True, depth=0)
        except (ValueError, qiskit.QiskitError) as error:
            raise ValueError(
                f"Instruction {i} of `circuit`, {operation.name!r} on qubits {qubits}, "
                f"cannot be run: {error}"
            ) from error
    layers, readout = _arrange(steps, circuit.num_clbits, noise)
    on_gates = any(step.errors for step in steps if step.bit is None)
    noise.warn_if_unused(on_gates, {step.name for step in steps})
    return layers, circuit.num_qubits, readout


def _instructions(circuit: Any) -> Iterator[tuple[Any, list[int], list[int]]]:
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    for item in circuit.data:
        yield item.operation, [index[q] for q in item.qubits], [index[c] for c in item.clbits]


def _is_a(op: Any, kind: str) -> bool:
    """Whether ``op`` is of that class of Qiskit's or of Aer's."""
    return any(
        k.__name__ == kind and str(k.__module__).startswith("qiskit") for k in type(op).__mro__
    )


class _Reader:
    """An instruction is known by its class or its matrix. Its name only finds its error."""

    def __init__(self, noise: AerNoise) -> None:
        self._noise, self._qiskit, self._count = noise, require("qiskit.circuit"), 0
        self._standard = require("qiskit.circuit.library").get_standard_gate_name_mapping()

    def steps(
        self, op: Any, qubits: list[int], bits: list[int], noisy: bool, depth: int
    ) -> Iterator[_Step]:
        """A custom gate is opened up, unless the noise model has an error for it as a whole."""
        self._refuse_classical(op)
        check_depth("it", depth - _OWN_LEVELS)
        qiskit = self._qiskit
        if _is_a(op, "Barrier") or _is_a(op, "SaveData") or not qubits:
            yield _Step(op.name, qubits, [], [])
            return
        unlabelled = isinstance(op, qiskit.Measure | qiskit.Reset)
        label = op.name if unlabelled else getattr(op, "label", None) or op.name
        # Aer takes a state of amplitudes whole, and prepares any other by its noisy gates.
        inlined = _is_a(op, "Initialize") and (len(op.params) == 1 or isinstance(op.params[0], str))
        struck = noisy and not inlined and not is_noise(op)
        errors = self._noise.errors(label, qubits) if struck else []
        whole = not inlined and (bool(errors) or self._is_aers(op))
        if isinstance(op, qiskit.Measure):
            yield _Step(label, qubits, [], errors, bits[0])
        elif (kraus := self._kraus(op, whole)) is not None:
            self._count += 1
            check_count("the circuit", self._count)
            if noisy and isinstance(op, qiskit.Delay):
                errors = errors + self._noise.relaxation(op, qubits[0])
            yield _Step(label, qubits, [little_endian(kraus, qubits)], errors)
        else:
            for inner, at, to in _instructions(op.definition):
                wires = [qubits[q] for q in at], [bits[c] for c in to]
                yield from self.steps(inner, *wires, noisy and not whole, depth + 1)
            if errors:
                yield _Step(label, qubits, [], errors)

    def _is_aers(self, op: Any) -> bool:
        """Whether Aer applies it as one gate. A program may define a standard gate for itself."""
        if op.name in _WHOLE:
            return _is_a(op, _WHOLE[op.name])
        known = self._standard.get(op.name)
        if known is None or known.base_class is getattr(op, "base_class", None):
            return known is not None
        alike = (known.num_qubits, len(known.params)) == (op.num_qubits, len(op.params))
        if not alike or not all(isinstance(gate, self._qiskit.Gate) for gate in (op, known)):
            return False
        operator = require("qiskit.quantum_info").Operator
        return bool(operator(op).equiv(known.base_class(*op.params)))

    def _refuse_classical(self, op: Any) -> None:
        if isinstance(op, self._qiskit.ControlFlowOp | self._qiskit.Store):
            raise ValueError("classical conditions and control flow are not supported.")
        symbolic = [p for p in getattr(op, "params", ()) if hasattr(p, "parameters")]
        if free := sorted({symbol.name for p in symbolic for symbol in p.parameters}):
            raise ValueError(f"it has the unbound parameters {free}. Assign them first.")
        if isinstance(op, self._qiskit.Delay) and op.unit == "expr":
            raise ValueError("its duration is an expression. Give it as a number.")

    def _kraus(self, op: Any, whole: bool) -> Any:
        """Its operators, or None if it is to be read through its definition."""
        if isinstance(op, self._qiskit.Reset):
            return [[[1, 0], [0, 0]], [[0, 1], [0, 0]]]
        if isinstance(op, self._qiskit.Delay):
            return np.eye(2)
        small = isinstance(op, self._qiskit.Gate) and op.num_qubits <= _WIDEST_MATRIX
        matrix = is_noise(op) or _is_a(op, "UnitaryGate") or (whole and small)
        if not matrix and getattr(op, "definition", None) is not None:
            return None
        check_size(op.name, 2**op.num_qubits, tuple(range(op.num_qubits)))
        return instruction_kraus(op)


def _arrange(
    steps: Sequence[_Step], clbits: int, noise: AerNoise
) -> tuple[list[list[Channel]], Readout | None]:
    """A measurement is final if its bit lasts, and only final ones follow on its qubit."""
    writer = {step.bit: i for i, step in enumerate(steps) if step.bit is not None}
    busy = {
        qubit: i
        for i, step in enumerate(steps)
        if not step.is_barrier and (step.bit is None or writer[step.bit] != i)
        for qubit in step.qubits
    }
    layering, sites = Layering(), list[int | None]([None] * clbits)
    confusion, before = {}, {}
    for i, step in enumerate(steps):
        if step.is_barrier:
            layering.align(step.qubits)
        elif step.bit is None:
            layering.add(step.channels + step.errors)
        else:
            (qubit,), lasting = step.qubits, writer[step.bit] == i
            if lasting and (matrix := noise.confusion(qubit)) is not None:
                confusion[step.bit] = matrix
            if i > busy.get(qubit, -1):
                sites[step.bit], before[qubit] = qubit, step.errors
            else:
                recorded = Measurement(qubit, step.bit)
                layering.add(
                    [*step.errors, recorded if lasting else Channel(recorded.kraus, qubit)]
                )
    if not writer:
        return layering.layers, None
    readout = Readout(sites, confusion=confusion, noise=[e for q in before for e in before[q]])
    return layering.layers, reordered_(readout, sorted(writer, key=writer.__getitem__))
