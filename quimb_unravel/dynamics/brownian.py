"""The random Brownian circuit with dephasing."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..operators import checks
from ..operators.checks import Array, Sites
from ..operators.dissipator import jump_kraus
from ..operators.matrices import PAULI, propagator
from .grid import Grid
from .schedule import Dynamics, Op, Schedule

_PAIRS = np.array([np.kron(a, b).ravel() for a in PAULI.values() for b in PAULI.values()])


class Brownian(Dynamics):
    """``H = Σ_bonds Σ_op g_op(t) σ^o ⊗ σ^p`` with unit white noise ``g``, and ``c = Z/2``."""

    def __init__(self, L: int, gamma: float, seed: int | None) -> None:
        self.L, self.gamma = checks.integer("L", L, 2), checks.real("gamma", gamma, 0)
        self.seed = None if seed is None else checks.integer("seed", seed, 0)

    def __repr__(self) -> str:
        return f"brownian({self.L}, {self.gamma}, seed={self.seed})"

    def _site_dims(self) -> dict[int, int]:
        return dict.fromkeys(range(self.L), 2)

    def _check(self, dims: Sites, size_limit: int) -> None:
        if dims != (2,) * self.L:
            raise ValueError(f"`dynamics` is for {self.L} qubits, but `state` has `dims` {dims}.")

    def _schedule(self, dims: Sites, t0: float, times: Array, dt: float | None) -> Schedule:
        return _Steps(self, t0, times, dt or 0.05 / max(self.gamma, 5))


class _Steps(Schedule):
    """Gates on the odd bonds, gates on the even bonds, then dephasing on every site."""

    def __init__(self, model: Brownian, t0: float, times: Array, dt: float) -> None:
        self.dt, self.random = dt, model.seed is None
        self._model, self._grid, self._t0 = model, Grid(t0, times, dt), t0
        self.steps, self.noisy = self._grid.firsts[-1], self.random or model.gamma > 0
        bonds = [(i, i + 1) for i in range(model.L - 1)]
        self._bonds, self.outputs, self.growth = bonds[1::2] + bonds[::2], len(times), self.steps
        self._noise = {}
        for length in set(self._grid.lengths):
            kraus = jump_kraus(PAULI["Z"] / 2, model.gamma * length)
            self._noise[length] = [Op((i,), kraus) for i in range(model.L) if model.gamma]

    def realisation(self, rng: np.random.Generator) -> Schedule:
        drawn = copy.copy(self)
        drawn._rng = rng
        return drawn

    _rng: np.random.Generator

    def keys(self, output: int) -> Iterator[Any]:
        dt, first = self._grid.lengths[output], self._grid.firsts[output]
        for step in range(first, first + self._grid.counts[output]):
            yield self._draw(self._rng, dt) if self.random else (step, dt)

    def _layer(self, key: Any) -> list[Op]:
        step, dt = key
        start = int(np.float64(self._t0).view(np.uint64))
        return self._draw(np.random.default_rng([self._model.seed or 0, start, step]), dt)

    def _draw(self, rng: np.random.Generator, dt: float) -> list[Op]:
        couplings = rng.standard_normal((self._model.L - 1, 16)) / np.sqrt(dt)
        gates = propagator((couplings @ _PAIRS).reshape(-1, 1, 4, 4), dt)
        return [*map(Op, self._bonds, gates), *self._noise[dt]]

    def identity(self) -> Any:
        return ["brownian", self._model.gamma, str(self._model.seed), self._grid.counts]
