"""These are the values of OpenQASM 3, and the operators on them.

A number that is known while the program is read is Python's own. One that depends on measurements
is `Measured`, and is worked out for each trajectory.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...operators import limits
from ...operators.conditions import Expression, combined, constant, register
from ..qasm_limits import check_depth

# No integer needs to be wider than the widest register. This keeps 2**2**99 from filling memory.
_WIDEST_INTEGER = limits.QASM_BITS
# An expression may use each bit a few times. This keeps `n += n` in a loop from growing for ever.
_LARGEST_EXPRESSION = 10 * limits.QASM_BITS


@dataclass(frozen=True)
class Wires:
    """These are qubits or classical bits, by their numbers.

    ``is_array`` tells ``q[0:0]`` from ``q[0]``.
    """

    numbers: tuple[int, ...]
    is_quantum: bool
    is_array: bool


@dataclass(frozen=True)
class Duration:
    """This is a length of time."""

    amount: float
    unit: str


@dataclass(frozen=True)
class Measured:
    """This is an integer that depends on classical bits.

    It has ``width`` bits, if that is known.
    """

    expression: Expression
    width: int | None
    depth: int = 0
    size: int = 1


def as_integer(value: Any) -> int:
    """Return an integer that is known while the program is read."""
    if not isinstance(value, int):
        raise ValueError(f"a constant integer is needed here, not {describe(value)}.")
    return int(value)


def as_real(value: Any) -> float:
    """Return a finite real number that is known while the program is read."""
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"a constant real number is needed here, not {describe(value)}.")
    return float(value)


def as_number(value: Any) -> Any:
    """Return a number, known or `Measured`. Bits stand for the number that they spell."""
    if isinstance(value, Wires) and not value.is_quantum:
        return Measured(register(*value.numbers), len(value.numbers))
    if not isinstance(value, int | float | complex | Measured):
        raise ValueError(f"a number is needed here, not {describe(value)}.")
    return value


def as_condition(value: Any) -> bool | Expression:
    """Return whether a value is true, or the expression that tells."""
    number = as_number(value)
    if not isinstance(number, Measured):
        return bool(number)
    if number.expression.kind == "bits" and number.width == 1:
        return combined("equal", number.expression, 1)
    return number.expression


def describe(value: Any) -> str:
    """Return a value as a message names it."""
    if isinstance(value, Wires) and value.is_quantum:
        return "a qubit"
    if isinstance(value, Wires | Measured):
        return "a measured value"
    return "a duration" if isinstance(value, Duration) else repr(value)


def _divide(a: Any, b: Any) -> Any:
    """Return the quotient. As in C, that of two integers is rounded towards zero."""
    if isinstance(a, int) and isinstance(b, int):
        return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)
    return a / b


def _remainder(a: Any, b: Any) -> Any:
    both_integers = isinstance(a, int) and isinstance(b, int)
    return a - b * _divide(a, b) if both_integers else math.fmod(a, b)


def _power(a: Any, b: Any) -> Any:
    if isinstance(a, int) and isinstance(b, int):
        _check_width((abs(a).bit_length() - 1) * b)
    return a**b


def _check_width(bits: int) -> None:
    if bits > _WIDEST_INTEGER:
        raise ValueError(f"an integer is too wide: the limit is {_WIDEST_INTEGER:,} bits.")


#: For each operator, this is what it does to known numbers, and its name in an `Expression` if it
#: has one.
_OPERATORS: dict[str, tuple[Callable[[Any, Any], Any], str | None]] = {
    "+": (operator.add, "add"),
    "-": (operator.sub, "sub"),
    "*": (operator.mul, "mul"),
    "/": (_divide, None),
    "%": (_remainder, None),
    "**": (_power, None),
    "&": (operator.and_, "bit_and"),
    "|": (operator.or_, "bit_or"),
    "^": (operator.xor, "bit_xor"),
    "<<": (operator.lshift, "shift_left"),
    ">>": (operator.rshift, "shift_right"),
    "&&": (lambda a, b: bool(a and b), "logic_and"),
    "||": (lambda a, b: bool(a or b), "logic_or"),
    "==": (operator.eq, "equal"),
    "!=": (operator.ne, "not_equal"),
    "<": (operator.lt, "less"),
    "<=": (operator.le, "less_equal"),
    ">": (operator.gt, "greater"),
    ">=": (operator.ge, "greater_equal"),
}
_TRUTH_OPERATORS = ("&&", "||", "==", "!=", "<", "<=", ">", ">=")
_BITWISE_OPERATORS = ("&", "|", "^", "<<", ">>")


def binary(symbol: str, left: Any, right: Any) -> Any:
    """Return the value of ``left symbol right``."""
    if isinstance(left, Duration) or isinstance(right, Duration):
        return _on_durations(symbol, left, right)
    left = as_number(left)
    right = as_number(right)
    if symbol in ("<<", ">>"):
        if as_integer(right) < 0:
            raise ValueError("a shift must not be negative.")
        _check_width(right)
    if isinstance(left, Measured) or isinstance(right, Measured):
        return _on_measured(symbol, left, right)
    on_known, _ = _OPERATORS[symbol]
    value = on_known(left, right)
    if isinstance(value, int):
        _check_width(value.bit_length())
    return value


def _on_durations(symbol: str, left: Any, right: Any) -> Duration:
    if symbol == "*" and isinstance(right, Duration):
        left, right = right, left
    if isinstance(left, Duration) and symbol in ("*", "/"):
        factor = as_real(right)
        return Duration(left.amount * factor if symbol == "*" else left.amount / factor, left.unit)
    units = {getattr(operand, "unit", None) for operand in (left, right)}
    if symbol not in ("+", "-") or len(units) > 1:
        raise ValueError("durations can only be scaled, or added if they have one unit.")
    return Duration(binary(symbol, left.amount, right.amount), left.unit)


def _on_measured(symbol: str, left: Any, right: Any) -> Measured:
    # Each comparison of bits with a constant has one form, which is what checkpoints hash.
    if symbol in ("==", "!=") and not isinstance(left, Measured):
        left, right = right, left
    if symbol == "!=" and left.width == 1 and right in (0, 1):
        return _on_measured("==", left, 1 - right)
    _, name = _OPERATORS[symbol]
    if name is None:
        raise ValueError(f"the operator {symbol} is not supported on measured values.")
    widths = [operand.width for operand in (left, right) if isinstance(operand, Measured)]
    first, second = (
        operand if isinstance(operand, Measured) else Measured(constant(as_integer(operand)), None)
        for operand in (left, right)
    )
    depth = 1 + max(first.depth, second.depth)
    size = first.size + second.size
    check_depth("an expression", depth)
    if size > _LARGEST_EXPRESSION:
        raise ValueError(f"an expression is too long: the limit is {_LARGEST_EXPRESSION:,} terms.")
    whole = Measured(combined(name, first.expression, second.expression), None, depth, size)
    if symbol in _TRUTH_OPERATORS:
        return Measured(whole.expression, 1, depth, size)
    if symbol not in _BITWISE_OPERATORS or None in widths:
        return whole
    width = max(width or 0 for width in widths)
    if symbol == "<<":
        return unsigned(whole, width)  # type: ignore[no-any-return]
    widened = symbol in ("|", "^") and any(
        isinstance(operand, int) and operand >> width for operand in (left, right)
    )
    return whole if widened else Measured(whole.expression, width, depth, size)


def unary(symbol: str, value: Any) -> Any:
    """Return the value of ``-value``, ``!value`` or ``~value``."""
    number = as_number(value)
    if symbol == "-":
        return binary("-", 0, number)
    width = 1 if isinstance(number, bool) else getattr(number, "width", None)
    if symbol == "!" or width == 1:
        return binary("==", number, 0)
    if width is None:
        raise ValueError("the operator ~ is supported on bits, and on no other integers.")
    return binary("^", number, (1 << width) - 1)


def unsigned(value: Any, width: int) -> Any:
    """Return the lowest ``width`` bits of a known or a measured integer."""
    _check_width(width)
    if not isinstance(value, Measured):
        return as_integer(value) % (1 << width)
    if value.width is not None and value.width <= width:
        return Measured(value.expression, width, value.depth, value.size)
    masked = combined("bit_and", value.expression, (1 << width) - 1)
    return Measured(masked, width, value.depth + 1, value.size + 1)


def signed(value: Any, width: int) -> Any:
    """Return the same bits as `unsigned`, read in two's complement."""
    half = 1 << (width - 1)
    return binary("-", binary("^", unsigned(value, width), half), half)
