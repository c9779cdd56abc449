"""Time steps of any fineness for a master equation, short where its functions of time act fast."""

import math

import numpy as np

from ..operators import limits
from ..operators.checks import Array, Sites
from .coefficients import Coefficients
from .grid import Grid, Steps
from .lindblad import Lindblad
from .pulses import fine_edges
from .time_step import fastest_rate

# The coarsest step, in units of the fastest local time scale. Up to here errors are second order.
_COARSEST = 0.8
# If the fastest scale is this many times its mean over the run, the steps are uneven.
_UNEVEN = 3


class Pacing:
    """`steps` of a fineness: their share of the coarsest. Below a ``largest`` they are even."""

    def __init__(
        self, model: Lindblad, dims: Sites, t0: float, times: Array, largest: float | None
    ) -> None:
        H, noise, coefficients = model._resolve(dims)
        self._t0, self._times, self._fixed = t0, times, np.zeros(0)
        rate = fastest_rate(H, noise, len(dims))
        if len(coefficients) and times[-1] > t0:
            sizes = np.zeros((len(coefficients), len(dims)))
            for sites, column, size in (*H.sizes(), *noise.sizes()):
                if column is not None:
                    sizes[column, list(sites)] += size
            rate = self._follow(coefficients, sizes, rate)
        if largest:
            self._fixed = np.zeros(0)
        coarsest = min(_COARSEST / (rate or 1e-300), largest or math.inf)
        self._coarsest = math.inf if self._fixed.size else self._actual(coarsest) or 1.0

    def _actual(self, dt: float) -> float:
        return max(Grid(self._t0, self._times, dt).lengths)

    def _follow(self, coefficients: Coefficients, sizes: Array, constant: float) -> float:
        """The highest rate. Where steps are to be uneven, it also notes how the rate adds up."""
        edges = fine_edges(self._t0, float(self._times[-1]))
        middles, gap = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        rates, switches = np.zeros(len(middles)), set[float]()
        for column, values in enumerate(coefficients.columns(middles, hasty=True)):
            values = values + 0.0
            jumps = np.abs(np.diff(values))
            beside = np.minimum(np.append(jumps[1:], jumps[-2]), np.append(jumps[1], jumps[:-1]))
            sudden = np.flatnonzero(jumps > 30 * beside + 1e-6 * np.abs(values).max())
            switches.update(
                _switch(coefficients, column, *middles[n : n + 2]) for n in sudden[:2000]
            )
            bends = np.pad(np.abs(np.diff(values, 2)) / gap**2, 1, "edge") * sizes[column].max()
            own = np.abs(values) * sizes.sum(axis=0)[sizes[column] > 0].max(initial=0)
            rates = np.maximum(rates, own + np.cbrt(bends))
        rates += constant + 1 / np.ptp(edges)
        if switches or rates.max() > _UNEVEN * rates.mean():
            self._edges, self._phase = edges, np.append(0, np.cumsum(rates)) * gap
            self._fixed = np.unique([self._t0, *self._times, *switches])
        return float(rates.max())

    def steps(self, fineness: float) -> tuple[Steps, float]:
        """The solvers' ``dt``, and the fineness that it really has."""
        if not self._fixed.size:
            actual = self._actual(fineness * self._coarsest) or fineness * self._coarsest
            return actual, actual / self._coarsest
        split, phases = (
            math.ceil(1 / fineness - 1e-9),
            np.interp(self._fixed, self._edges, self._phase),
        )
        counts = split * np.ceil(np.diff(phases) / _COARSEST)
        if counts.sum() > limits.STEPS:
            raise ValueError(
                f"`times` need {counts.sum():.3g} steps; the limit is {limits.STEPS:,}."
            )
        counts = counts.astype(int)
        inner = [
            np.linspace(phases[n], phases[n + 1], count + 1)[1:-1] for n, count in enumerate(counts)
        ]
        between = np.interp(np.concatenate(inner), self._phase, self._edges)
        return np.union1d(self._fixed, between).tolist(), 1 / split


def coarsest_step(model: Lindblad, dims: Sites) -> float:
    """For a model that does not depend on time."""
    H, noise, _ = model._resolve(dims)
    return _COARSEST / fastest_rate(H, noise, len(dims))


def _switch(coefficients: Coefficients, column: int, before: float, after: float) -> float:
    """The time at which a function jumps, by bisection."""
    first, last = (coefficients.one(column, t) for t in (before, after))
    for _ in range(40):
        value = coefficients.one(column, middle := float(before + after) / 2)
        before, after = (
            (middle, after) if abs(value - first) < abs(value - last) else (before, middle)
        )
    return float(after)
