"""The names that an OpenQASM 3 program has declared, and the values of its expressions."""

import math
from collections import ChainMap, Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from openqasm3 import ast

from ...operators import limits
from ..qasm_limits import check_width
from . import values
from .values import Duration, Measured, Wires, as_integer, as_number, as_real

_CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau}
_CONSTANTS |= {"euler": math.e, "ℇ": math.e}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sin": math.sin,
    "cos": math.cos,
    "tan": math.tan,
    "arcsin": math.asin,
    "arccos": math.acos,
    "arctan": math.atan,
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "floor": lambda x: float(math.floor(x)),
    "ceiling": lambda x: float(math.ceil(x)),
}
# The specification leaves the width of a plain `uint` to us.
_PLAIN_WIDTH = 64


@dataclass
class Variable:
    """This is what a name stands for.

    A constant or a register has no ``type``, and keeps its value.
    """

    value: Any
    type: ast.ClassicalType | None = None
    #: This is how many conditions on measured bits were open where it was declared.
    conditions: int = 0
    #: This is how often each bit in a measured value had been written when the value was taken.
    writes: dict[int, int] = field(default_factory=dict)


@dataclass
class Machine:
    """These are the qubits and classical bits that a program has used so far."""

    qubits: int = 0
    bits: int = 0
    #: This tells whether its qubits are the device's own, as ``$3`` is. It is It is It is It is It
    #: is None until it has any.
    is_physical: bool | None = None
    writes: Counter[int] = field(default_factory=Counter)

    def new_wires(self, size: int | None, is_quantum: bool) -> Wires:
        """Return a new register of this size, or a single qubit or bit if it has none."""
        first = self.qubits if is_quantum else self.bits
        end = first + (1 if size is None else size)
        check_width("the program", end)
        if is_quantum:
            self._set_physical(False)
            self.qubits = end
        else:
            self.bits = end
        return Wires(tuple(range(first, end)), is_quantum, is_array=size is not None)

    def physical_qubit(self, number: int) -> Wires:
        """Return the qubit ``$number``."""
        check_width("the program", number + 1)
        self._set_physical(True)
        self.qubits = max(self.qubits, number + 1)
        return Wires((number,), is_quantum=True, is_array=False)

    def _set_physical(self, is_physical: bool) -> None:
        if self.is_physical not in (None, is_physical):
            raise ValueError("declared qubits and physical ones cannot be mixed.")
        self.is_physical = is_physical


class Scope:
    """These are the names that one block can see.

    With ``version_2``, angles follow OpenQASM 2's rules.
    """

    def __init__(
        self, machine: Machine, version_2: bool, names: ChainMap[str, Variable] | None = None
    ) -> None:
        self.machine = machine
        self._version_2 = version_2
        self._names = ChainMap[str, Variable]() if names is None else names

    def inner(self) -> "Scope":
        """Return the scope of a block within this one."""
        return Scope(self.machine, self._version_2, self._names.new_child())

    def of_gate(self) -> "Scope":
        """Return what a gate that is defined here can see: the constants, and no qubits."""
        constants = {
            name: variable
            for name, variable in self._names.items()
            if variable.type is None and not isinstance(variable.value, Wires)
        }
        return Scope(Machine(is_physical=False), self._version_2, ChainMap(constants))

    def declare(self, name: str, variable: Variable) -> None:
        """Give a name its meaning in this block."""
        if name in self._names.maps[0]:
            raise ValueError(f"{name!r} is already declared.")
        self._names[name] = variable

    def variable(self, name: str) -> Variable:
        """Return what a name stands for."""
        if name in self._names:
            return self._names[name]
        if name in _CONSTANTS:
            return Variable(_CONSTANTS[name])
        if name.startswith("$"):
            return Variable(self.machine.physical_qubit(int(name[1:])))
        raise ValueError(f"{name!r} is not declared.")

    def assign(self, variable: Variable, value: Any) -> None:
        """Set a variable that is no register."""
        variable.value = self.cast(variable.type, value)
        bits = variable.value.expression.bits if isinstance(variable.value, Measured) else ()
        variable.writes = {bit: self.machine.writes[bit] for bit in bits}

    def value(self, node: Any) -> Any:
        """Return the value of an expression."""
        match node:
            case ast.Identifier(name=name):
                return self._read(name)
            case ast.IntegerLiteral() | ast.FloatLiteral() | ast.BooleanLiteral():
                return node.value
            case ast.BitstringLiteral():
                return node.value
            case ast.ImaginaryLiteral():
                return 1j * node.value
            case ast.DurationLiteral():
                return Duration(node.value, node.unit.name)
            case ast.UnaryExpression():
                return values.unary(node.op.name, self.value(node.expression))
            case ast.BinaryExpression():
                return values.binary(node.op.name, self.value(node.lhs), self.value(node.rhs))
            case ast.Cast():
                return self.cast(node.type, self.value(node.argument))
            case ast.FunctionCall():
                return self._call(node.name.name, list(map(self.value, node.arguments)))
            case ast.IndexExpression():
                return self._indexed(self.value(node.collection), node.index)
            case ast.IndexedIdentifier():
                value = self.value(node.name)
                for index in node.indices:
                    value = self._indexed(value, index)
                return value
            case ast.Concatenation():
                return self._joined(self.value(node.lhs), self.value(node.rhs))
        raise ValueError(f"an expression of the kind {type(node).__name__} is not supported.")

    def angle(self, node: Any) -> float:
        """Return the value of a gate's argument."""
        if self._version_2 and isinstance(node, ast.BinaryExpression):
            # There every number is real, and ^ is a power, which this grammar binds too loosely.
            if node.op.name == "^":
                raise ValueError("a power must be written with ** here, not with ^.")
            return as_real(values.binary(node.op.name, self.angle(node.lhs), self.angle(node.rhs)))
        if self._version_2 and isinstance(node, ast.UnaryExpression):
            return as_real(values.unary(node.op.name, self.angle(node.expression)))
        return as_real(self.value(node))

    def wires(self, node: Any, is_quantum: bool) -> Wires:
        """Return the qubits, or the classical bits, that an operand names."""
        found = self.value(node)
        if not isinstance(found, Wires) or found.is_quantum != is_quantum:
            wanted = "qubits" if is_quantum else "classical bits"
            raise ValueError(f"{wanted} are needed here, not {values.describe(found)}.")
        return found

    def size(self, node: Any) -> int | None:
        """Return the size in a declaration or a type, if it has one."""
        if node is None:
            return None
        size = as_integer(self.value(node))
        if size < 0:
            raise ValueError(f"a size must not be negative, but is {size}.")
        return size

    def loop_values(self, node: Any) -> Sequence[Any]:
        """Return what a ``for`` loop runs over."""
        if isinstance(node, ast.DiscreteSet):
            return list(map(self.value, node.values))
        if isinstance(node, ast.RangeDefinition):
            first = as_integer(self.value(node.start))
            last = as_integer(self.value(node.end))
            return _inclusive_range(first, last, self._step(node))
        raise ValueError("a loop must run over a range or a set.")

    def cast(self, kind: Any, value: Any) -> Any:
        """Return a value as one of this type."""
        if isinstance(kind, ast.DurationType) and isinstance(value, Duration):
            return value
        number = as_number(value)
        width = self.size(getattr(kind, "size", None))
        if width is not None and not 0 < width <= limits.QASM_BITS:
            raise ValueError(f"a type has {width} bits; the limit is 1 to {limits.QASM_BITS:,}.")
        whole = int(number) if isinstance(number, int | float) else number
        match kind:
            case ast.BoolType():
                return values.binary("!=", number, 0)
            case ast.IntType():
                return whole if width is None else values.signed(whole, width)
            case ast.UintType():
                return values.unsigned(whole, width or _PLAIN_WIDTH)
            case ast.BitType():
                return values.unsigned(number, width or 1)
            case ast.FloatType():
                return float(np.float32(as_real(number))) if width == 32 else as_real(number)
            case ast.AngleType():
                turns = as_real(number) / math.tau
                return (round(turns * 2**width) / 2**width if width else turns) % 1 * math.tau
        raise ValueError(f"{values.describe(value)} cannot be held as {type(kind).__name__}.")

    def _read(self, name: str) -> Any:
        variable = self.variable(name)
        if variable.value is None:
            raise ValueError(f"{name!r} has no value. An input must be written into the program.")
        if any(self.machine.writes[bit] != count for bit, count in variable.writes.items()):
            raise ValueError(
                f"{name!r} was taken from bits that have been overwritten since, which is not "
                "supported. Keep it in bits of its own."
            )
        return variable.value

    def _call(self, name: str, arguments: list[Any]) -> Any:
        if name in _FUNCTIONS and len(arguments) == 1:
            return _FUNCTIONS[name](as_real(arguments[0]))
        if name in ("mod", "pow") and len(arguments) == 2:
            return values.binary("%" if name == "mod" else "**", *arguments)
        raise ValueError(f"the function {name!r} of {len(arguments)} arguments is not supported.")

    def _step(self, node: ast.RangeDefinition) -> int:
        step = 1 if node.step is None else as_integer(self.value(node.step))
        if not step:
            raise ValueError("the step of a range must not be zero.")
        return step

    def _indexed(self, collection: Any, index: Any) -> Wires:
        if not isinstance(collection, Wires) or not collection.is_array:
            raise ValueError("only an array of qubits or of bits can be indexed.")
        count = len(collection.numbers)

        def position(node: Any) -> int:
            number = as_integer(self.value(node))
            if not -count <= number < count:
                raise ValueError(f"the index {number} is outside an array of {count}.")
            return number % count

        positions: Sequence[int]
        is_array = True
        match index:
            case ast.DiscreteSet():
                positions = list(map(position, index.values))
            case [ast.RangeDefinition() as span]:
                step = self._step(span)
                first, last = (0, count - 1) if step > 0 else (count - 1, 0)
                if span.start is not None:
                    first = position(span.start)
                # An end one past the array is a common slip, and can mean only one thing.
                if span.end is not None and not (step > 0 and self.value(span.end) == count):
                    last = position(span.end)
                positions = _inclusive_range(first, last, step)
            case [single]:
                positions = [position(single)]
                is_array = False
            case _:
                raise ValueError("an array of qubits or of bits takes one index.")
        numbers = tuple(collection.numbers[n] for n in positions)
        return Wires(numbers, collection.is_quantum, is_array)

    def _joined(self, first: Any, second: Any) -> Wires:
        if not (isinstance(first, Wires) and isinstance(second, Wires)):
            raise ValueError("only qubits or bits can be joined.")
        if first.is_quantum != second.is_quantum or set(first.numbers) & set(second.numbers):
            raise ValueError("only different qubits, or different bits, can be joined.")
        return Wires(first.numbers + second.numbers, first.is_quantum, is_array=True)


def _inclusive_range(first: int, last: int, step: int) -> range:
    return range(first, last + (1 if step > 0 else -1), step)
