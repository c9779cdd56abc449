"""Integrating a master equation on a dense density matrix."""

import itertools
import math

import numpy as np

from ..dynamics.liouvillian import Generator
from ..operators.checks import Array
from ..runtime import deadline

# The most that ``‖L‖ h`` may be in one Taylor step. Longer steps take fewer terms in all, but their
# terms first grow like e^(‖L‖ h), and so does rounding.
_REACH = 12


def advanced(generator: Generator, rho: Array, start: float, end: float, dt: float | None) -> Array:
    """``ρ(end)`` from ``ρ(start)``, in steps of at most ``dt`` if it depends on time."""
    if not generator.varies:
        steps = math.ceil(generator.norm * (end - start) / _REACH)
        for _ in range(steps):
            rho = _taylor_step(generator, rho, (end - start) / steps)
        return rho
    # Functions are read just inside the interval, so that a pulse may switch at its ends.
    margin = min(1e-12 * max(abs(start), abs(end)), (end - start) / 2)
    inside, breaks = (start + margin, end - margin), generator.breaks
    edges = [start, *breaks[(breaks > inside[0]) & (breaks < inside[1])].tolist(), end]
    for piece in itertools.pairwise(edges) if end > start else ():
        rho = _runge_kutta(generator, rho, piece, inside, dt)
    return rho


def _taylor_step(generator: Generator, rho: Array, h: float) -> Array:
    """``exp(L h) ρ``, summed until the terms are below rounding."""
    term, total = rho, rho.copy()
    for n in itertools.count(1):
        deadline.check()
        term = generator(0, term)
        term *= h / n
        total += term
        if not np.vdot(term, term).real > 1e-32:
            break
    return total


def _runge_kutta(
    generator: Generator, rho: Array, piece: tuple[float, float], inside: tuple[float, float],
    dt: float | None,
) -> Array:  # fmt: skip
    import scipy.integrate

    def derivative(t: float, y: Array) -> Array:
        return generator(min(max(t, inside[0]), inside[1]), y.reshape(rho.shape)).ravel()

    first = min(piece[1] - piece[0], 1 / (generator.norm or 1e-300))
    solver = scipy.integrate.DOP853(
        derivative, piece[0], rho.ravel(), piece[1], rtol=1e-10, atol=1e-10 / len(rho),
        max_step=dt or math.inf, first_step=first,
    )  # fmt: skip
    while solver.status == "running":
        deadline.check()
        if message := solver.step():
            raise ArithmeticError(f"The integrator failed at t = {solver.t:g}: {message}")
    return np.asarray(solver.y.reshape(rho.shape))
