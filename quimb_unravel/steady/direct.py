"""The steady state of a small system is solved for directly, as a dense matrix."""

import time
from collections.abc import Callable

import numpy as np

from ..dynamics.liouvillian import Liouvillian
from ..engines.dense import DenseDensity
from ..evolution.integrate import advanced
from ..tensors.mpo import MPO
from ..tensors.types import Array
from .dense_limit import DenseLimits
from .estimate import SteadyEstimate
from .resolvent import Resolvent
from .setup import SteadySetup

# No value is claimed to more digits than this.
_ROUNDING = 1e-12
# What is left beside the steady state is followed for at most so many seconds.
_WATCHING_SECONDS = 3
# It has decayed once its norm is this share of the tolerance.
_DECAYED = 1e-3
# It is undamped if its norm changes by less than this share, over so long a span times ‖L‖.
_UNDAMPED = 1e-9
_LONG_SPAN = 100
_FIRST_SPAN = 10
# It is read after these uneven shares of a span, so that no period hides it every time.
_UNEVEN_SHARES = (0.17, 0.32, 0.51)


def solve_directly(setup: SteadySetup) -> SteadyEstimate:
    """Return the steady state that the initial state leads to."""
    problem = setup.problem
    measurements = problem.measurements
    liouvillian = Liouvillian(setup.model, problem.dims, 0, problem.times, None)
    state = DenseDensity(setup.initial_state())
    initial = state.rho

    def values(rho: Array) -> Array:
        state.rho = rho
        return measurements.values([measurements.read(state)])[0, 0] if measurements.width else rho

    limits = DenseLimits(Resolvent(liouvillian, problem.dims))
    limit = limits.of(initial)
    rho, rho_error = limit
    found = values(rho)
    reading = measurements.read(state)
    error = np.abs(values(rho + rho_error) - found) + _ROUNDING * np.abs(found)
    other = limits.other_than(limit)
    unexplained = other is not None and limits.leaks_between(rho, other)
    if other is not None and unexplained:
        error += np.abs(values(other) - found)

    def shift_by(rest: Array) -> Array:
        return np.asarray(values(rho + rest) - found)

    # A state that is the only steady one attracts all others. If not, it may be a mean over swings.
    may_oscillate = other is not None and setup.has_initial_state
    return SteadyEstimate(
        values=found,
        error=error,
        reading=reading,
        tensors=list(MPO.from_matrix_exactly(rho, problem.dims).tensors)
        if setup.keep_state
        else [],
        settings={"method": "direct"},
        unique=other is None,
        oscillates=may_oscillate
        and _oscillates(liouvillian, initial - rho, shift_by, setup.tolerance),
        unexplained=unexplained,
    )


def _oscillates(
    liouvillian: Liouvillian, rest: Array, shift_by: Callable[[Array], Array], tolerance: float
) -> bool:
    """Return whether the ``rest`` beside the steady state keeps its size, and shows."""
    span = _FIRST_SPAN / liouvillian.norm
    end = time.perf_counter() + _WATCHING_SECONDS
    while np.linalg.norm(rest) > _DECAYED * tolerance and time.perf_counter() < end:
        before = np.linalg.norm(rest)
        largest = 0.0
        for share in _UNEVEN_SHARES:
            rest = advanced(liouvillian, rest, 0, share * span, None)
            largest = max(largest, np.abs(shift_by(rest)).max())
        is_undamped = abs(np.linalg.norm(rest) / before - 1) < _UNDAMPED
        if is_undamped and span * liouvillian.norm > _LONG_SPAN:
            return largest > tolerance
        span *= 2
    return False
