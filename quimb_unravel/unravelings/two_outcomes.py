"""Compiled BFGS over ``T(θ, φ)``.

The optimum often lies at ``θ ~ ε = √(p1/p0)``, in a valley that narrows with the time step.
So the search runs over unit vectors ``v``, with::

    (sin 2θ cos φ, sin 2θ sin φ, cos 2θ) ∝ (2ε v_x, 2ε v_y, v_z)

The pole is the jump, the equator is homodyne, and the valley is halfway between at any step.
SciPy's BFGS would spend longer on each iteration than the eigensolves take.
"""

import numpy as np

from ..operators.checks import Array
from ..runtime.jit import inner, kernel
from .landscape import entanglement

# In nats a jump: the gain below which the search stops.
_TOLERANCE = 2e-7


@inner
def angles(v: Array, epsilon: float) -> tuple[float, float]:
    """``θ`` from 0 to π/2, and ``φ``."""
    return np.arctan2(2 * epsilon * np.hypot(v[0], v[1]), v[2]) / 2, np.arctan2(v[1], v[0])


@inner
def objective(
    flat: Array, sizes: Array, v: Array, epsilon: float, slopes: bool | np.bool_
) -> tuple[float, Array]:
    """The mean entanglement at ``v``, and with ``slopes`` its gradient."""
    theta, phi = angles(v, epsilon)
    T = np.empty((2, 2), np.complex128)
    T[0, 0], T[0, 1] = np.cos(theta), np.sin(theta) * np.exp(-1j * phi)
    T[1, 0], T[1, 1] = np.sin(theta), -np.cos(theta) * np.exp(-1j * phi)
    value, G = entanglement(flat, sizes, T, slopes)
    # The two outcomes are the projectors (1 ± n·σ)/2, where n is the unit vector along u.
    cross = G[0, 0, 1] - G[1, 0, 1]
    along = (G[0, 0, 0] - G[1, 0, 0] - G[0, 1, 1] + G[1, 1, 1]).real / 2
    by_n = np.array([cross.real, -cross.imag, along])
    stretch = np.array([2 * epsilon, 2 * epsilon, 1.0])
    u = stretch * v
    return value, stretch * (by_n - u * (u @ by_n) / (u @ u)) / np.sqrt(u @ u)


@kernel
def minimise(
    flat: Array, sizes: Array, p0: float, p1: float, phi: float
) -> tuple[float, float, bool, int]:
    """The best ``θ`` and ``φ``, whether the landscape is flat, and the evaluations made.

    The search starts from the best of the valley on either side, homodyne at ``phi``, and the
    jump. The first wins a tie: for dephasing it is the projector.
    """
    epsilon, unit = min(np.sqrt(p1 / p0), 0.5), min(p0, p1)
    tolerance = _TOLERANCE * unit + 2e-14
    v, value, worst = np.zeros(3), np.inf, -np.inf
    for eighths in (1, -1, 2, 0):
        sin, cos = np.sin(eighths * np.pi / 4), np.cos(eighths * np.pi / 4)
        trial = np.array([sin * np.cos(phi), sin * np.sin(phi), cos])
        found = objective(flat, sizes, trial, epsilon, np.False_)[0]
        worst = max(worst, found)
        if found < value - 1e-3 * tolerance - 1e-14:
            v, value = trial, found
    evaluations, level = 4, worst - value < tolerance
    if not level:
        v, more = _descend(flat, sizes, v, epsilon, worst - value, tolerance)
        evaluations += more
    theta, phi = angles(v if v[2] > -1e-15 else -v, epsilon)
    return theta, phi, level, evaluations


@inner
def _descend(
    flat: Array, sizes: Array, v: Array, epsilon: float, relief: float, tolerance: float
) -> tuple[Array, int]:
    """BFGS on the sphere. ``relief``, the spread of the starting values, sets the first step."""
    value, slope = objective(flat, sizes, v, epsilon, np.True_)
    H, evaluations = np.eye(3) / (2 * relief), 1
    while evaluations < 60:
        step = -(H @ slope)
        step -= v * (v @ step)
        promise = -(step @ slope)
        if promise < (tolerance if evaluations > 1 else 1e-3 * tolerance):
            break
        length = min(1.0, 0.5 / float(np.sqrt(step @ step)))
        while True:
            trial = v + length * step
            trial /= np.sqrt(trial @ trial)
            found, new_slope = objective(flat, sizes, trial, epsilon, np.True_)
            evaluations += 1
            if found < value - 1e-4 * length * promise:
                break
            # The minimum of the parabola through both values and the first slope. It lies
            # within half the step, unless rounding has swallowed the promised gain.
            gain = length * promise
            length *= max(0.1, float(gain / (2 * max(gain, found - value + gain))))
            if length * promise < 0.1 * tolerance:
                return v, evaluations
        s, y = trial - v, new_slope - slope
        y -= trial * (trial @ y)
        if s @ y > 0:
            left = np.eye(3) - np.outer(s, y) / (s @ y)
            H = left @ H @ left.T + np.outer(s, s) / (s @ y)
        else:
            H *= 4
        v, value, slope = trial, found, new_slope
    return v, evaluations
