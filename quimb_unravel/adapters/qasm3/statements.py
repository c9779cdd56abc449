"""The statements of an OpenQASM 3 program are run through, to list what its qubits undergo.

Loops are unrolled, and a condition that is known while reading picks its branch at once. What
remains are operations, writes to classical bits, and branches on measured bits.
"""

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import openqasm3
import qiskit
from openqasm3 import ast

from ...operators import limits
from ...operators.channel import Channel
from ...operators.conditions import Expression, combined, every
from ..qasm_limits import check_count
from . import gates, values
from .gates import GateKind
from .pragmas import read_pragma
from .scope import Scope, Variable
from .values import Duration, Wires, as_condition, as_integer, as_real


class Operation(NamedTuple):
    """This is an instruction of Qiskit's, with its qubits, its classical bits and its line."""

    instruction: Any
    qubits: list[int]
    bits: list[int]
    line: int


class Store(NamedTuple):
    """These are values that are written to classical bits all at once."""

    values: dict[int, bool | Expression]


class Branches(NamedTuple):
    """These are blocks, of which the one runs whose condition holds."""

    blocks: list[tuple[Expression | None, list["Action"]]]


Action: TypeAlias = Operation | Store | Branches | Channel

_NOT_SUPPORTED = {
    ast.WhileLoop: "a loop with no bound is not supported. Use `for` around `if`.",
    ast.BreakStatement: "`break` is not supported.",
    ast.ContinueStatement: "`continue` is not supported.",
    ast.SubroutineDefinition: "a subroutine is not supported. Define a gate, or write it out.",
}
# A loop is refused early if this many equal turns point to so many times the limit on operations.
_EQUAL_TURNS = 3
_FAR_PAST_THE_LIMIT = 10


class LineError(ValueError):
    """This is a fault whose message already has its line."""


@contextlib.contextmanager
def at_line(line: int) -> Iterator[None]:
    """Turn whatever a statement brings about, in Qiskit or in arithmetic, into a `LineError`."""
    try:
        yield
    except LineError:
        raise
    except RecursionError:
        raise LineError(f"line {line}: it is nested too deeply.") from None
    except (ArithmeticError, TypeError, ValueError, qiskit.QiskitError) as error:
        raise LineError(f"line {line}: {error}") from error


class Interpreter:
    """This reads one program, or the body of one gate."""

    def __init__(self, defined: dict[str, GateKind] | None = None) -> None:
        self._defined = {} if defined is None else defined
        self._operations = 0
        self._open_conditions = 0

    def block(self, statements: Sequence[Any], scope: Scope) -> list[Action]:
        """Return the actions of some statements, in turn."""
        actions: list[Action] = []
        for statement in statements:
            with at_line(statement.span.start_line):
                self._count(1)
                actions += self._statement(statement, scope) or ()
        return actions

    def _count(self, operations: int) -> None:
        self._operations += operations
        check_count("the program", self._operations)

    def _statement(self, node: Any, scope: Scope) -> Sequence[Action] | None:
        line = node.span.start_line
        match node:
            case ast.QuantumGate() | ast.QuantumPhase():
                return self._gate_call(node, scope)
            case ast.QuantumMeasurementStatement():
                target = None if node.target is None else scope.wires(node.target, False)
                return self._measure(node.measure, target, scope, line)
            case ast.QuantumReset():
                return self._on_each(qiskit.circuit.Reset(), [node.qubits], scope, line)
            case ast.QuantumBarrier():
                qubits = list(dict.fromkeys(_listed_qubits(node.qubits, scope)))
                return [Operation(qiskit.circuit.Barrier(len(qubits)), qubits, [], line)]
            case ast.DelayInstruction():
                if not isinstance(duration := scope.value(node.duration), Duration):
                    raise ValueError("a delay needs a duration, such as 100ns.")
                delay = qiskit.circuit.Delay(duration.amount, duration.unit)
                return self._on_each(delay, node.qubits, scope, line)
            case ast.BranchingStatement():
                return self._if(node, scope)
            case ast.SwitchStatement():
                return self._switch(node, scope)
            case ast.ForInLoop():
                return self._for(node, scope)
            case ast.Box():
                return self.block(node.body, scope.inner())
            case ast.CompoundStatement():
                return self.block(node.statements, scope.inner())
            case ast.ClassicalDeclaration() | ast.IODeclaration():
                return self._declare(node, scope)
            case ast.ClassicalAssignment():
                return self._assign(node, scope)
            case ast.Pragma():
                channel = read_pragma(node.command, functools.partial(_qubits_in_text, scope))
                return [channel] if channel else None
            case ast.ConstantDeclaration():
                value = scope.cast(node.type, scope.value(node.init_expression))
                if isinstance(value, values.Measured):
                    raise ValueError("a constant must not depend on measurements.")
                scope.declare(node.identifier.name, Variable(value))
            case ast.QubitDeclaration():
                wires = scope.machine.new_wires(scope.size(node.size), is_quantum=True)
                scope.declare(node.qubit.name, Variable(wires))
            case ast.AliasStatement():
                if not isinstance(wires := scope.value(node.value), Wires):
                    raise ValueError("`let` can name only qubits or bits.")
                scope.declare(node.target.name, Variable(wires))
            case ast.QuantumGateDefinition():
                self._define(node, scope)
            case ast.Include():
                pass  # Files are read before this, and the libraries' gates are always known.
            case _:
                usual = f"a statement of the kind {type(node).__name__} is not supported."
                raise ValueError(_NOT_SUPPORTED.get(type(node), usual))
        return None

    def _kind(self, name: str) -> GateKind:
        kind = self._defined.get(name) or gates.built_in_gates().get(name)
        if kind is None:
            raise ValueError(f"the gate {name!r} is not defined.")
        return kind

    def _gate_call(self, node: Any, scope: Scope) -> list[Action]:
        if isinstance(node, ast.QuantumPhase):
            kind = GateKind(gates.global_phase, 1)
            arguments = [node.argument]
        elif node.duration is not None:
            raise ValueError("a gate with a duration is not supported.")
        else:
            kind = self._kind(node.name.name)
            arguments = node.arguments
        if len(arguments) != kind.angles:
            raise ValueError(f"the gate takes {kind.angles} arguments, but got {len(arguments)}.")
        gate = kind.build(*map(scope.angle, arguments))
        operands = [scope.wires(operand, True) for operand in node.qubits]
        groups = _broadcast(operands)
        self._count(kind.size * len(groups) - 1)
        for modifier in reversed(node.modifiers):
            gate = _modified(gate, modifier, scope, len(operands))
        if gate.num_qubits != len(operands):
            raise ValueError(f"the gate acts on {gate.num_qubits} qubits, not {len(operands)}.")
        return [Operation(gate, qubits, [], node.span.start_line) for qubits in groups]

    def _define(self, node: ast.QuantumGateDefinition, scope: Scope) -> None:
        name = node.name.name
        if name in self._defined:
            raise ValueError(f"the gate {name!r} is already defined.")
        called = list(_gates_called(node.body))
        visible = {callee: self._kind(callee) for callee in called}
        constants = scope.of_gate()

        @functools.lru_cache(maxsize=64)
        def body(angles: tuple[float, ...]) -> Any:
            inside = constants.inner()
            for argument, angle in zip(node.arguments, angles, strict=True):
                inside.declare(argument.name, Variable(angle))
            for number, qubit in enumerate(node.qubits):
                inside.declare(qubit.name, Variable(Wires((number,), True, False)))
            return _as_circuit(Interpreter(visible).block(node.body, inside), len(node.qubits))

        build = functools.partial(gates.DefinedGate, name, len(node.qubits), body)
        size = sum(visible[callee].size for callee in called)
        self._defined[name] = GateKind(build, len(node.arguments), max(size, 1))

    def _on_each(self, instruction: Any, operands: Any, scope: Scope, line: int) -> list[Action]:
        qubits = _listed_qubits(operands, scope)
        self._count(len(qubits) - 1)
        return [Operation(instruction, [qubit], [], line) for qubit in qubits]

    def _measure(self, node: Any, target: Wires | None, scope: Scope, line: int) -> list[Action]:
        qubits = scope.wires(node.qubit, True).numbers
        self._count(len(qubits) - 1)
        if target is None:
            levels = [[[1, 0], [0, 0]], [[0, 0], [0, 1]]]
            return [Channel(levels, qubit) for qubit in qubits]
        if len(qubits) == 1:
            qubits *= len(target.numbers)
        if len(qubits) != len(target.numbers):
            raise ValueError(f"{len(qubits)} qubits cannot be measured into {len(target.numbers)}.")
        scope.machine.writes.update(target.numbers)
        pairs = zip(qubits, target.numbers, strict=True)
        return [Operation(qiskit.circuit.Measure(), [q], [bit], line) for q, bit in pairs]

    def _declare(self, node: Any, scope: Scope) -> list[Action] | None:
        initial = getattr(node, "init_expression", None)
        is_input = getattr(node, "io_identifier", None) is ast.IOKeyword.input
        if isinstance(node.type, ast.ArrayType):
            raise ValueError("an array is not supported.")
        if is_input or not isinstance(node.type, ast.BitType):
            variable = Variable(None, node.type, self._open_conditions)
            if initial is not None:
                scope.assign(variable, scope.value(initial))
            scope.declare(node.identifier.name, variable)
            return None
        bits = scope.machine.new_wires(scope.size(node.type.size), is_quantum=False)
        actions = None
        if isinstance(initial, ast.QuantumMeasurement):
            actions = self._measure(initial, bits, scope, node.span.start_line)
        elif initial is not None and (value := scope.value(initial)) != 0:
            actions = self._store(bits, value, scope)
        scope.declare(node.identifier.name, Variable(bits))
        return actions

    def _assign(self, node: ast.ClassicalAssignment, scope: Scope) -> list[Action] | None:
        value = scope.value(node.rvalue)
        if node.op.name != "=":
            value = values.binary(node.op.name[:-1], scope.value(node.lvalue), value)
        is_indexed = isinstance(node.lvalue, ast.IndexedIdentifier)
        name: Any = node.lvalue.name
        variable = scope.variable(name.name if is_indexed else name)
        if variable.type is None or is_indexed:
            return self._store(scope.wires(node.lvalue, False), value, scope)
        if variable.conditions != self._open_conditions:
            raise ValueError("only bits can be assigned under a condition on measurements.")
        scope.assign(variable, value)
        return None

    def _store(self, bits: Wires, value: Any, scope: Scope) -> list[Action]:
        self._count(len(bits.numbers) - 1)
        scope.machine.writes.update(bits.numbers)
        stored = {}
        for n, bit in enumerate(bits.numbers):
            digit: Any
            if isinstance(value, Wires) and len(value.numbers) == len(bits.numbers):
                digit = Wires(value.numbers[n : n + 1], value.is_quantum, is_array=False)
            else:
                digit = values.binary("&", values.binary(">>", value, n), 1)
            stored[bit] = as_condition(digit)
        return [Store(stored)]

    def _if(self, node: ast.BranchingStatement, scope: Scope) -> list[Action]:
        holds = as_condition(scope.value(node.condition))
        if isinstance(holds, bool):
            return self.block(node.if_block if holds else node.else_block, scope.inner())
        blocks = [(holds, node.if_block), (combined("equal", holds, 0), node.else_block)]
        return self._branches(blocks if node.else_block else blocks[:1], scope)

    def _switch(self, node: ast.SwitchStatement, scope: Scope) -> list[Action]:
        target = values.as_number(scope.value(node.target))
        cases = [
            ([as_integer(scope.value(label)) for label in labels], body.statements)
            for labels, body in node.cases
        ]
        labels = [label for own, _ in cases for label in own]
        if len(set(labels)) < len(labels):
            raise ValueError("a value must not come in two cases of a switch.")
        default = node.default.statements if node.default else []
        if not isinstance(target, values.Measured):
            chosen = next((body for own, body in cases if as_integer(target) in own), default)
            return self.block(chosen, scope.inner())

        def is_none_of(some: list[int]) -> Any:
            return every(*(combined("not_equal", target.expression, label) for label in some))

        blocks = [(combined("equal", is_none_of(own), 0), body) for own, body in cases]
        return self._branches([*blocks, (is_none_of(labels), default)], scope)

    def _branches(self, blocks: Sequence[tuple[Any, Any]], scope: Scope) -> list[Action]:
        self._open_conditions += 1
        branches = Branches([(holds, self.block(body, scope.inner())) for holds, body in blocks])
        self._open_conditions -= 1
        return [branches]

    def _for(self, node: ast.ForInLoop, scope: Scope) -> list[Action]:
        turns = scope.loop_values(node.set_declaration)
        count = len(turns[: limits.CIRCUIT_OPERATIONS + 1])
        check_count("the program", count)
        actions: list[Action] = []
        costs = []
        for value in turns:
            before = self._operations
            inside = scope.inner()
            counter = Variable(None, node.type, self._open_conditions)
            inside.assign(counter, value)
            inside.declare(node.identifier.name, counter)
            actions += self.block(node.block, inside)
            self._count(self._operations == before)
            costs.append(self._operations - before)
            if len(costs) == _EQUAL_TURNS and len(set(costs)) == 1:
                check_count("the program", count * costs[0] / _FAR_PAST_THE_LIMIT)
        return actions


def _listed_qubits(operands: Sequence[Any], scope: Scope) -> list[int]:
    """Return the qubits of all the operands. With no operands, that is every qubit so far."""
    if not operands:
        return list(range(scope.machine.qubits))
    return [qubit for operand in operands for qubit in scope.wires(operand, True).numbers]


def _qubits_in_text(scope: Scope, operands: str) -> list[int]:
    if not re.fullmatch(r"[\w$\[\],\s]+", operands):
        raise ValueError(f"{operands!r} is no list of qubits.")
    try:
        barrier: Any = openqasm3.parse(f"barrier {operands};").statements[0]
    except openqasm3.parser.QASM3ParsingError:
        raise ValueError(f"{operands!r} is no list of qubits.") from None
    return _listed_qubits(barrier.qubits, scope) if barrier.qubits else []


def _broadcast(operands: Sequence[Wires]) -> list[list[int]]:
    """Return the qubits of each call. Arrays go side by side, and single qubits repeat."""
    sizes = {len(operand.numbers) for operand in operands if operand.is_array}
    if len(sizes) > 1:
        raise ValueError(f"the gate's registers must be of one size, but have {sorted(sizes)}.")
    groups = [
        [operand.numbers[n if operand.is_array else 0] for operand in operands]
        for n in range(sizes.pop() if sizes else 1)
    ]
    if any(len(set(qubits)) < len(qubits) for qubits in groups):
        raise ValueError("a gate must not get one qubit twice.")
    return groups


def _modified(gate: Any, modifier: ast.QuantumGateModifier, scope: Scope, operands: int) -> Any:
    if modifier.modifier is ast.GateModifierName.inv:
        return gate.inverse()
    if modifier.modifier is ast.GateModifierName.pow:
        return gates.raised(gate, as_real(scope.value(modifier.argument)))
    controls = 1 if modifier.argument is None else as_integer(scope.value(modifier.argument))
    if not 0 < controls <= operands - gate.num_qubits:
        raise ValueError(f"the gate has {operands} qubits, and so cannot have {controls} controls.")
    all_ones = (1 << controls) - 1
    state = all_ones if modifier.modifier is ast.GateModifierName.ctrl else 0
    return gate.control(controls, ctrl_state=state, annotated=False)


def _gates_called(statements: Sequence[Any]) -> Iterator[str]:
    for statement in statements:
        if isinstance(statement, ast.QuantumGate):
            yield statement.name.name
        for part in ("block", "body", "statements", "if_block", "else_block"):
            yield from _gates_called(getattr(statement, part, ()))


def _as_circuit(actions: Sequence[Action], qubits: int) -> Any:
    """Return the body of a gate as its definition in Qiskit."""
    circuit = qiskit.QuantumCircuit(qubits)
    for action in actions:
        if not isinstance(action, Operation) or action.bits:
            raise ValueError("the body of a gate can hold only gates.")
        if action.instruction.num_qubits:
            circuit.append(action.instruction, action.qubits, copy=False)
        elif action.instruction.definition is not None:
            circuit.global_phase += action.instruction.definition.global_phase
    return circuit
