"""The master equation on a dense density matrix, with no splitting."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ..dynamics.grid import Grid
from ..dynamics.lindblad import Lindblad
from ..dynamics.trotter import fastest_rate
from ..ensemble import deadline
from ..operators.checks import Array, Sites
from ..operators.matrices import dagger

# With a function of time and no `dt`, at least this many steps, so that no pulse is stepped over.
_PULSE_STEPS = 200


def _spread(matrix: Array, sites: Sites, dims: Sites) -> Any:
    """A local matrix on the whole chain, sparse."""
    size = math.prod(dims)
    states = np.moveaxis(np.arange(size).reshape(dims), sites, range(len(sites)))
    states = states.reshape(len(matrix), -1)
    rows, columns = np.nonzero(matrix)
    entries = np.repeat(matrix[rows, columns], states.shape[1])
    places = states[rows].ravel(), states[columns].ravel()
    return scipy.sparse.csr_array((entries, places), shape=(size, size))


class MasterEquation:
    """``dρ/dt = Gρ + ρG† + Σ rate · cρc†``, with ``G = −iH − Σ rate · c†c / 2``."""

    def __init__(
        self, model: Lindblad, dims: Sites, t0: float, times: Array, dt: float | None
    ) -> None:
        self._H, noise, self._coefficients = model._resolve(dims)
        self._edges, span = [t0, *times.tolist()], float(times[-1] - t0)
        varies = len(self._coefficients) > 0
        self.dt = dt or (span / _PULSE_STEPS if varies and span else None)
        # An explicit integrator steps at the fastest scale, so the limit on steps applies to it.
        natural = 1 / (fastest_rate(self._H, noise, len(dims)) or 1e-300)
        grid = Grid(t0, times, min(natural, self.dt or math.inf))
        if varies:
            self._H.check_hermitian(self._coefficients.table(grid.midpoints()), grid.midpoints())
        self._drift: dict[int | None, Any] = {}
        self._jumps = []
        for sites, parts in self._H.parts.items():
            for column, matrix in parts.items():
                self._add_drift(column, _spread(-1j * matrix, sites, dims))
        for sites, c, rate, column in noise.sources:
            self._add_drift(column, _spread(-rate / 2 * dagger(c) @ c, sites, dims))
            self._jumps.append((column, _spread(math.sqrt(rate) * c, sites, dims)))

    def _add_drift(self, column: int | None, matrix: Any) -> None:
        self._drift[column] = self._drift[column] + matrix if column in self._drift else matrix

    def _derivative(self, t: float, rho: Array) -> Array:
        """Only left products are taken, since ``ρ`` is Hermitian."""
        values = self._coefficients.at(t)
        half = np.zeros_like(rho)
        for column, G in self._drift.items():
            half += (G if column is None else values[column] * G) @ rho
        for column, c in self._jumps:
            half += (0.5 if column is None else values[column] / 2) * (c @ dagger(c @ rho))
        return half + dagger(half)

    def states(self, rho: Array) -> Iterator[Array]:
        """``ρ`` at each output time."""
        for start, end in zip(self._edges, self._edges[1:], strict=False):
            if end > start:
                rho = self._integrate(rho, start, end)
            yield rho

    def _integrate(self, rho: Array, start: float, end: float) -> Array:
        import scipy.integrate

        # Functions are read just inside the interval, so that a pulse may switch at its ends.
        margin = min(1e-12 * max(abs(start), abs(end)), (end - start) / 2)

        def derivative(t: float, y: Array) -> Array:
            inside = min(max(t, start + margin), end - margin)
            return self._derivative(inside, y.reshape(rho.shape)).ravel()

        solver = scipy.integrate.DOP853(
            derivative, start, rho.ravel(), end,
            rtol=1e-10, atol=1e-10 / len(rho), max_step=self.dt or math.inf,
        )  # fmt: skip
        while solver.status == "running":
            deadline.check()
            if message := solver.step():
                raise ArithmeticError(f"The integrator failed at t = {solver.t:g}: {message}")
        final: Array = solver.y.reshape(rho.shape)
        return final
