"""The error of the time step is found from runs that differ in their step alone.

Strang splitting gives ``value(dt) = value(0) + C dt² + O(dt⁴)``. Two runs thus tell ``C``, and with
it the limit ``dt → 0``. That is Richardson extrapolation: see L. F. Richardson and J. A. Gaunt,
Phil. Trans. R. Soc. A 226, 299 (1927).
"""

import math
from collections.abc import Sequence

import numpy as np

from ..tensors.types import Array

#: Halving dt divides the error of Strang splitting by ``2**ORDER``.
ORDER = 2
# Until it is measured, the coarsest step may be off by this share of the largest value.
_UNMEASURED = 0.1
# This leaves room for the next order. It is fitted, and tests/benchmarks/steady.py checks it.
_SAFETY = 1.3
# A change counts as at least this share of its rms so far. It is fitted, and
# tests/benchmarks/honesty.py checks it.
_LIFT = 0.7


def envelope(change: Array, ranges: Array) -> Array:
    """Return the size of a ``change[time, column]``, lifted where it only happens to cross zero."""
    relative = np.abs(change) / np.where(ranges > 0, ranges, 1)
    mean_squares = (relative**2).mean(axis=1)
    rms_so_far = np.sqrt(np.cumsum(mean_squares) / np.arange(1, len(change) + 1))
    return np.asarray(np.hypot(relative, _LIFT * rms_so_far[:, None]) * ranges)


def error_coefficient(change: Array, coarse_step: float, fine_step: float, ranges: Array) -> Array:
    """Return ``|C|`` for each value, from how the values ``change`` between two steps."""
    return envelope(change, ranges) / (coarse_step**ORDER - fine_step**ORDER)


def step_for_error(coefficient: float, allowed: float) -> float:
    """Return the step whose error is ``allowed``."""
    return math.sqrt(allowed / coefficient) if coefficient else math.inf


def unmeasured_error(values: Array, tolerance: float) -> Array:
    """Return the error to assume after one run. It is over ``tolerance``, to ask for another."""
    return np.full(values.shape, _UNMEASURED * np.abs(values).max() + 2 * tolerance)


def error_of_finest(values_by_step: Sequence[Array]) -> Array:
    """Return the error of the last of two or more runs, each with half the step of the last."""
    return np.asarray(_SAFETY * np.abs(_corrections(values_by_step)[-1]))


def richardson(values_by_step: Sequence[Array]) -> tuple[Array, Array]:
    """Return the limit ``dt → 0`` of two or more such runs, and its error."""
    corrections = _corrections(values_by_step)
    limits = np.array(values_by_step[1:]) + corrections
    if len(limits) == 1:
        return limits[-1], np.abs(corrections[-1])
    return limits[-1], np.abs((limits[-1] - limits[-2]) / 2)


def _corrections(values_by_step: Sequence[Array]) -> Array:
    return np.asarray(np.diff(values_by_step, axis=0) / (2**ORDER - 1))
