"""BFGS over isometries of any shape."""

import numpy as np

from ..tensors.matrices import dagger
from ..tensors.types import Array
from .landscape import Landscape


def polar_objective(landscape: Landscape, Y: Array) -> tuple[float, Array, Array]:
    """The entanglement at ``T = Y (Y†Y)^(−1/2)``, its gradient in ``Y``, and ``T``."""
    U, s, V_ = np.linalg.svd(Y, full_matrices=False)
    T = U @ V_
    V = dagger(V_)
    value, by_T = landscape.value_and_gradient(T)
    Z = V @ (V_ @ dagger(Y) @ by_T @ V / (np.outer(s, s) * np.add.outer(s, s))) @ V_
    return value, by_T @ (V / s) @ V_ - Y @ (Z + dagger(Z)), T


def minimise(landscape: Landscape, start: Array, rows: int) -> Array:
    """The best isometry of up to ``rows`` rows that BFGS finds. It is never worse than ``start``.

    One search leaves from ``start``, and one from an even mixture of all the operators.
    """
    weights = landscape.weights
    unit = weights.sum() - weights.max()
    best = start
    value = landscape.value(start)
    fourier = np.fft.fft(np.eye(rows), norm="ortho")[:, : len(weights)]
    for origin in (_with_rows(start, rows), fourier):
        trial = _descend(landscape, origin, unit)
        found = landscape.value(trial)
        if found < value - 1e-6 * unit - 1e-13:
            best = trial
            value = found
    return best


def _with_rows(isometry: Array, rows: int) -> Array:
    """The same ensemble with more outcomes: rows are halved, to drift apart in the search."""
    out = list(isometry)
    while len(out) < rows:
        half = out.pop(0) / np.sqrt(2)
        out += [half, half]
    return np.array(out)


def _descend(landscape: Landscape, origin: Array, unit: float) -> Array:
    import scipy.optimize

    # An entry moves on the scale of its row's amplitude, which resolves the narrow valleys.
    weights = landscape.weights + 1e-6 * unit
    amplitudes = np.sqrt(np.abs(origin) ** 2 @ weights)
    scale = np.minimum(1, amplitudes[:, None] / np.sqrt(weights))

    def at(x: Array) -> tuple[float, Array, Array]:
        return polar_objective(landscape, origin + scale * x.view(complex).reshape(origin.shape))

    def scaled(x: Array) -> tuple[float, Array]:
        value, gradient, _ = at(x)
        return value / unit, (scale * gradient / unit).ravel().view(float)

    # A fixed nudge with no symmetry, since symmetric points are saddles.
    nudge = 0.1 * np.sin(np.arange(1, 2 * origin.size + 1) ** 2)
    options = {"gtol": 1e-3, "maxiter": 100}
    return at(scipy.optimize.minimize(scaled, nudge, jac=True, method="BFGS", options=options).x)[2]
