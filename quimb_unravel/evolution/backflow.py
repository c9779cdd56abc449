"""A backward run sees how much the truncations of a forward run have moved its means.

Reweighting makes long strings cheap to drop. That does no harm unless they flow back into what is
measured, as in an echo, and no forward run can see that. With the notation of `both_ways`, it is::

    effect = Σ_l ⟨O_(l+1)| G_l ρ_l − ρ_(l+1)⟩

One backward run serves all observables at all times: ``O`` is a random sum of them, which is added
again with a random factor at each output. So the mean of ``effect²`` is their mean squared error.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..convergence.truncation_error import MOST_LOSS
from ..engines import heisenberg
from ..engines.components import Components
from ..engines.heisenberg import HeisenbergOperator
from ..engines.overlaps import overlap
from ..tensors.mpo import MPO, compressed_sum
from .setup import RunSetup
from .slices import Moving, SlicedRun

# One random sum is ten times too small in 8 of 100 draws. Both of two are so in 1 of 100.
_SUMS = 2
# Stored states may take so many numbers, which is 130 MB.
_SPARE_ENTRIES = 2**24
# The observables first go back at half the bond dimension, if that is at least this one.
_LEAST_BOND_DIM = 8


def backflow(
    setup: RunSetup, mpos: Sequence[MPO], reweight: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the rms effect on the means as a share of their ranges, and the share of O lost."""
    run = SlicedRun(setup)
    half = (setup.engine.max_bond or 0) // 2
    if half >= _LEAST_BOND_DIM:
        effect, lost_share = backflow_at(run, mpos, reweight, rng, half)
        if lost_share <= MOST_LOSS:
            return effect, lost_share
    return backflow_at(run, mpos, reweight, rng, None)


def backflow_at(
    run: SlicedRun,
    mpos: Sequence[MPO],
    reweight: float,
    rng: np.random.Generator,
    max_bond: int | None,
) -> tuple[float, float]:
    """Return `backflow` with the observables at this bond dimension, or else at the run's."""
    dims = run.dims
    outputs_at = Counter(end for end in run.ends if end)
    scaled = [1 / spread * mpo for mpo in mpos if (spread := mpo.spread())]
    if not outputs_at or not scaled:
        return 0.0, 0.0
    sums = []
    for _ in range(_SUMS):
        weights = rng.normal(size=(len(scaled), 2)) @ [1, 1j]
        # The identity has no effect. It keeps the part that blocks hold from being zero.
        terms = [(1, MPO.identity(dims)), *zip(weights, scaled, strict=True)]
        operator = compressed_sum(terms, dims).padded(dims)
        signs = {end: rng.choice([-1, 1]) * math.sqrt(n) for end, n in outputs_at.items()}
        sums.append(_RandomSum(run, operator, signs, max_bond))
    for step, rho in run.states_in_reverse(run.ends[-1] + 1, reweight, _SPARE_ENTRIES):
        # Means are divided by the trace, which truncation does not keep.
        trace = heisenberg.trace(rho, dims)
        if trace <= 0:
            return 1.0, 1.0
        normalised = rho._replace(log_factor=rho.log_factor - math.log(trace))
        for each in sums:
            each.step_back_(step, normalised)
    mean_square = sum(each.effect**2 for each in sums) / (_SUMS * len(scaled) * outputs_at.total())
    return math.sqrt(mean_square), max(each.moving.operator.lost_share for each in sums)


class _RandomSum:
    """This takes an operator back, and adds it with ``factors[n]`` after the first n slices."""

    def __init__(
        self, run: SlicedRun, operator: MPO, factors: dict[int, float], max_bond: int | None
    ) -> None:
        self._run = run
        self._operator = operator
        self._factors = factors
        self._last = run.ends[-1]
        self.moving: Moving[HeisenbergOperator] = run.backward(
            factors[self._last] * operator, max_bond=max_bond
        )
        self._components = self.moving.operator.components()
        self.effect = 0.0

    def step_back_(self, step: int, rho: Components) -> None:
        """Go back to before the slice ``step``, where the forward run had ``rho``."""
        run = self._run
        if step < self._last:
            self.effect += overlap(self._components, rho, run.pieces(step))
            self.moving.advance_([run.slices[step]])
            if step in self._factors:
                self.moving.operator.add_(self._factors[step] * self._operator)
            self._components = self.moving.operator.components()
        self.effect -= overlap(self._components, rho)
        if step == 0:
            self.effect += overlap(self._components, run.initial)
