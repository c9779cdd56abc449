"""A master equation is integrated on a dense density matrix, with no splitting.

A constant Liouvillian gets the Taylor series of ``exp(L h) ρ``, and one that depends on time gets
SciPy's Runge-Kutta method of order 8.
"""

import itertools
import math

import numpy as np

from ..dynamics.liouvillian import Liouvillian
from ..runtime import deadline
from ..tensors.types import Array

# This is the most that ``‖L‖ h`` may be in one Taylor step. Longer steps take fewer terms in all,
# but their terms first grow like e^(‖L‖ h), and so does rounding.
_REACH = 12
# The series ends at a term whose squared norm is below this, which is rounding.
_LAST_TERM = 1e-32
# This is the Runge-Kutta method's tolerance in one step.
_TOLERANCE = 1e-10
# Functions are read this share inside an interval, so that a pulse may switch at its ends.
_INSIDE = 1e-12


def advanced(
    liouvillian: Liouvillian, rho: Array, start: float, end: float, dt: float | None
) -> Array:
    """Return ``ρ(end)`` from ``ρ(start)``, in steps of at most ``dt`` if it depends on time."""
    if not liouvillian.varies:
        steps = math.ceil(liouvillian.norm * (end - start) / _REACH)
        for _ in range(steps):
            rho = _taylor_step(liouvillian, rho, (end - start) / steps)
        return rho
    margin = min(_INSIDE * max(abs(start), abs(end)), (end - start) / 2)
    inside = (start + margin, end - margin)
    breaks = liouvillian.breaks
    edges = [start, *breaks[(breaks > inside[0]) & (breaks < inside[1])].tolist(), end]
    for piece in itertools.pairwise(edges) if end > start else ():
        rho = _runge_kutta(liouvillian, rho, piece, inside, dt)
    return rho


def _taylor_step(liouvillian: Liouvillian, rho: Array, h: float) -> Array:
    """Return ``exp(L h) ρ``, summed until the terms are below rounding."""
    term = rho
    total = rho.copy()
    for n in itertools.count(1):
        deadline.check()
        term = liouvillian(0, term)
        term *= h / n
        total += term
        if not np.vdot(term, term).real > _LAST_TERM:
            break
    return total


def _runge_kutta(
    liouvillian: Liouvillian,
    rho: Array,
    piece: tuple[float, float],
    inside: tuple[float, float],
    dt: float | None,
) -> Array:
    import scipy.integrate

    def derivative(t: float, y: Array) -> Array:
        return liouvillian(min(max(t, inside[0]), inside[1]), y.reshape(rho.shape)).ravel()

    first = min(piece[1] - piece[0], 1 / liouvillian.norm if liouvillian.norm else math.inf)
    solver = scipy.integrate.DOP853(
        derivative,
        piece[0],
        rho.ravel(),
        piece[1],
        rtol=_TOLERANCE,
        atol=_TOLERANCE / len(rho),
        max_step=dt or math.inf,
        first_step=first,
    )
    while solver.status == "running":
        deadline.check()
        if message := solver.step():
            raise ArithmeticError(f"The integrator failed at t = {solver.t:g}: {message}")
    return np.asarray(solver.y.reshape(rho.shape))
