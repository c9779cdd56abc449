"""Under a drive of period ``T`` the state at whole periods settles to ``Φ ρ = ρ``.

``Φ`` is the evolution over one period. For a small system GMRES solves ``(1 − Φ) x = Φ ρ − ρ`` for
the way that a start still has to go, and that way keeps whatever is conserved.
"""

import time
from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg

from ..dynamics.lindblad import Lindblad, coefficients_of
from ..dynamics.liouvillian import Liouvillian
from ..dynamics.pulses import fine_edges
from ..engines.dense import DenseDensity
from ..evolution.integrate import advanced
from ..tensors.mpo import MPO
from ..tensors.types import Array, Sites
from .estimate import SteadyEstimate, tilted_state
from .setup import SteadySetup

# The first period is compared with these later ones. The last shows a period that is slightly off.
_LATER_PERIODS = (1, 17)
# A function may differ between them by this share of its peak.
_PERIODIC = 1e-6
# A residual below this is near the integrator's error, which GMRES would magnify.
_RESIDUAL = 1e-9
# GMRES keeps so many vectors, and begins anew so many times.
_KRYLOV = 400
_RESTARTS = 3
# Two starts that end within this share of their norm share one limit, and their gap is its error.
_SAME_LIMIT = 1e-2
# What is left beside the limit is followed for so many periods, or seconds. It is undamped if the
# last period has changed its norm by less than this share.
_WATCHED_PERIODS = 300
_WATCHING_SECONDS = 3
_UNDAMPED = 1e-7


def check_period(model: Lindblad, dims: Sites, period: float) -> None:
    """Refuse a model whose functions of time do not repeat after this period."""
    edges = fine_edges(0, period)
    times = (edges[1:] + edges[:-1]) / 2
    coefficients = coefficients_of(model, dims)
    for n in _LATER_PERIODS:
        columns = (coefficients.columns(t, vectorised=True) for t in (times, times + n * period))
        for first, later in zip(*columns, strict=True):
            change = np.abs((later + 0.0) - first)
            if change.max() > _PERIODIC * np.abs(first).max():
                t = times[change.argmax()]
                raise ValueError(
                    f"`model` does not have the `period` {period:.12g}: a function of time differs "
                    f"by {change.max():.2g} between t = {t:g} and {t + n * period:g}."
                )


def solve_periodic(setup: SteadySetup) -> SteadyEstimate:
    """Return the state at whole periods that the initial state leads to."""
    assert setup.period
    period = setup.period
    dims = setup.problem.dims
    measurements = setup.problem.measurements
    liouvillian = Liouvillian(setup.model, dims, 0, np.array([period]), None)
    state = DenseDensity(setup.initial_state())
    initial = state.rho

    def one_period(rho: Array) -> Array:
        return advanced(liouvillian, rho, 0, period, None)

    def values(rho: Array) -> Array:
        state.rho = rho
        return measurements.values([measurements.read(state)])[0, 0] if measurements.width else rho

    rho, blur = _limit(one_period, initial)
    other, _ = _limit(one_period, DenseDensity(tilted_state(dims)).rho)
    is_unique = bool(np.linalg.norm(other - rho) < _SAME_LIMIT * np.linalg.norm(rho))
    found = values(rho)
    reading = measurements.read(state)
    error = np.full(found.shape, blur) * (measurements.ranges[0] if measurements.width else 1)
    if is_unique:
        error += np.abs(values(other) - found)
    rest = (
        None if is_unique or not setup.has_initial_state else _undamped(one_period, initial - rho)
    )
    return SteadyEstimate(
        values=found,
        error=error,
        reading=reading,
        tensors=list(MPO.from_matrix_exactly(rho, dims).tensors) if setup.keep_state else [],
        settings={"method": "direct"},
        unique=is_unique,
        oscillates=any(np.abs(values(rho + x) - found).max() > setup.tolerance for x in rest or ()),
    )


def _limit(one_period: Callable[[Array], Array], rho: Array) -> tuple[Array, float]:
    """Return the limit of a start, and the error that its residual may leave in the trace norm."""
    rows = len(rho)

    # A Hermitian matrix is held as the real matrix Re ρ + Im ρ, which has the same norm.
    def as_matrix(x: Array) -> Array:
        square = x.reshape(rows, rows)
        return np.asarray((square + square.T) / 2 + 0.5j * (square - square.T))

    def as_vector(matrix: Array) -> Array:
        return np.ravel(matrix.real + matrix.imag)

    def loss(x: Array) -> Array:
        return np.asarray(x - as_vector(one_period(as_matrix(x))))

    operator = scipy.sparse.linalg.LinearOperator((rows**2, rows**2), loss, dtype=float)
    change = -loss(as_vector(rho))
    way, _ = scipy.sparse.linalg.gmres(
        operator, change, rtol=0, atol=_RESIDUAL, restart=_KRYLOV, maxiter=_RESTARTS
    )
    limit = rho + as_matrix(way)
    limit = limit / limit.trace().real
    residual = max(float(np.linalg.norm(loss(as_vector(limit)))), _RESIDUAL)
    # The residual is taken to be magnified as much as the first change was.
    magnification = max(
        float(np.linalg.norm(way)) / max(float(np.linalg.norm(change)), residual), 1
    )
    return limit, residual * magnification * rows**0.5


def _undamped(one_period: Callable[[Array], Array], rest: Array) -> list[Array] | None:
    """Return what is left beside the limit after two later periods, if it has stopped shrinking."""
    end = time.perf_counter() + _WATCHING_SECONDS
    for _ in range(_WATCHED_PERIODS):
        later = one_period(rest)
        if abs(np.linalg.norm(later) - np.linalg.norm(rest)) < _UNDAMPED * np.linalg.norm(rest):
            return [rest, later]
        rest = later
        if time.perf_counter() > end:
            break
    return None
