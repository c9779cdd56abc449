"""Reading the coefficients and rates that depend on time."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..operators import checks, limits
from ..operators.checks import Array
from ..operators.jump import Jump
from ..operators.term import Term

# A rate may be the difference of numbers that are this many times larger than it ever gets.
_PEAK_MARGIN = 1e4


class Coefficients:
    """The strength of each term and jump, as a number or as a column of a table over time."""

    def __init__(self, terms: Sequence[Term], jumps: Sequence[Jump]) -> None:
        # One function may serve many terms. It is called once for them all.
        self._functions: dict[tuple[int, bool], tuple[str, Callable[[float], Any]]] = {}
        for i, term in enumerate(terms):
            if callable(term.coeff):
                name = f"coeff` of `H[{i}]` on sites {term.where}"
                self._functions.setdefault((id(term.coeff), False), (name, term.coeff))
        for i, jump in enumerate(jumps):
            if callable(jump.rate):
                name = f"rate` of `jumps[{i}]` on sites {jump.where}"
                self._functions.setdefault((id(jump.rate), True), (name, jump.rate))
        # The largest value that each rate has had. Its rounding errors are in proportion.
        self._peaks = dict.fromkeys(self._functions, 0.0)
        columns = {key: column for column, key in enumerate(self._functions)}
        #: The column of each term and of each jump, or None where it is constant.
        self.of_terms = [columns.get((id(term.coeff), False)) for term in terms]
        self.of_jumps = [columns.get((id(jump.rate), True)) for jump in jumps]

    def __len__(self) -> int:
        return len(self._functions)

    def at(self, t: float) -> list[complex]:
        """Every function's value at ``t``, checked."""
        return [self._value(key, t) for key in self._functions]

    def one(self, column: int, t: float) -> complex:
        """One function's value at ``t``."""
        return self._value(list(self._functions)[column], float(t))

    def _value(self, key: tuple[int, bool], t: float) -> complex:
        name, function = self._functions[key]
        try:
            value = function(t)
        except Exception as error:
            error.add_note(f"This came from the `{name}, at t = {t:g}.")
            raise
        try:
            return self._rate(key, value) if key[1] else checks.number("", value)
        except (TypeError, ValueError) as error:
            fault = str(error).removeprefix("``")
            raise type(error)(f"At t = {t:g}, the `{name}{fault}") from None

    def _rate(self, key: tuple[int, bool], value: Any) -> float:
        rate = checks.real("", value)
        self._peaks[key] = max(self._peaks[key], rate)
        if rate < -checks.ROUNDING * (_PEAK_MARGIN * self._peaks[key] or 1):
            raise ValueError(f"`` must be at least 0, but got {value}.")
        return max(rate, 0.0)

    def columns(self, times: Array, hasty: bool = False) -> Iterator[Array]:
        """Each function's values at many times. They are checked one by one only if one is bad.

        If ``hasty``, a function that takes arrays gets all the times at once.
        """
        listed = times.tolist()
        for key, (_, function) in self._functions.items():
            try:
                whole = _at_once(function, times) if hasty else None
                values = np.array(list(map(function, listed))) if whole is None else whole
                good = values.ndim == 1 and np.isfinite(values).all()
                if good:
                    self._peaks[key] = max(self._peaks[key], float(values.real.max(initial=0)))
                good = good and not (key[1] and (values.imag.any() or (values.real < 0).any()))
            except Exception:
                good = False
            yield values if good else np.array([self._value(key, t) for t in listed])

    def table(self, times: Array) -> Array:
        """The values at each of ``times``, one row a time."""
        if len(self) * len(times) > limits.TABULATED_VALUES:
            raise ValueError(
                f"`dt` makes {len(times):,} steps for {len(self):,} functions of time; "
                f"the limit on their product is {limits.TABULATED_VALUES:,}."
            )
        table = np.empty((len(times), len(self)), complex)
        for column, values in zip(table.T, self.columns(times), strict=True):
            column[:] = values
        return table


def _at_once(function: Callable[[Any], Any], times: Array) -> Array | None:
    """Its values, if on an array it gives what it gives time by time, wherever that is tried."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="error"):
        values = np.asarray(function(times.copy()))
        tried = [*range(0, len(times), len(times) // 16 + 1), int(np.abs(values).argmax())]
        singly = [function(float(times[n])) for n in tried]
        if values.shape == times.shape and np.allclose(values[tried], singly, 1e-9, 0):
            return values
    return None
