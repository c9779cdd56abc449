"""The Fourier transform of a correlation."""

from typing import Any

import numpy as np

from ..operators import checks
from ..operators.checks import Array
from ..runtime.progress import warn

# The share of a correlation's size that may be left at the end, or be missed between two delays.
_LEFT, _MISSED = 0.01, 0.05


def spectrum(result: Any, name: str, omegas: Any) -> Array:
    """A cubic spline joins the values, and is integrated exactly enough at any frequency."""
    from scipy.interpolate import CubicSpline
    from scipy.special import spherical_jn

    name = checks.choice("name", name, list(result.mean))
    omegas = np.asarray(omegas)
    if omegas.dtype.kind not in "iuf" or not np.isfinite(omegas).all():
        raise ValueError("`omegas` must be finite real numbers.")
    taus, first = np.unique(result.times, return_index=True)
    if len(taus) < 8 or taus[0] != 0:
        raise ValueError("A spectrum needs `delays` that start at 0, and at least 8 of them.")
    C, noise, late = (
        result.mean[name][first],
        np.nan_to_num(result.stderr[name][first]),
        taus >= 0.85 * taus[-1],
    )
    late[-3:] = True
    C = C - (C[late].mean(axis=0) if noise.any() else C[-1])
    size = np.abs(C).max()
    if (
        np.abs(C[late]) > _LEFT * size + 4 * noise[late] + 1e-12 * np.abs(result.mean[name]).max()
    ).any():
        warn(
            f"{name!r} has not decayed: near the last delay it still moves by "
            f"{np.abs(C[late]).max() / size:.0%} of its size. Go to longer `delays`."
        )
    missed = np.abs(CubicSpline(taus[::2], C[::2])(taus[1:-1:2]) - C[1:-1:2]) - 6 * noise[1:-1:2]
    gap = np.diff(taus)[np.abs(C[:-1]).reshape(len(taus) - 1, -1).max(axis=1) >= _LEFT * size].max(
        initial=0
    )
    if np.abs(omegas).max(initial=0) * gap > np.pi or missed.max() > _MISSED * size + 1e-12:
        warn(
            f"The delays are too coarse for {name!r}: a gap of {gap:.2g} resolves frequencies well "
            f"below {np.pi / gap:.2g} only. Give closer `delays`."
        )
    fine = np.interp(np.arange(8 * len(taus) - 7) / 8, np.arange(len(taus)), taus)
    values, widths = CubicSpline(taus, C)(fine).reshape(len(fine), -1), np.diff(fine)
    means, rises, middles = (
        (values[1:] + values[:-1]) / 2,
        np.diff(values, axis=0),
        fine[:-1] + widths / 2,
    )
    found = np.empty((omegas.size, values.shape[1]))
    for row, omega in zip(found, omegas.ravel(), strict=True):
        x, phases = omega * widths / 2, widths * np.exp(-1j * omega * middles)
        row[:] = (
            2
            * (
                phases * np.sinc(x / np.pi) @ means
                - 0.5j * phases * (np.sign(x) * spherical_jn(1, np.abs(x))) @ rises
            ).real
        )
    return found.reshape(omegas.shape + C.shape[1:])
