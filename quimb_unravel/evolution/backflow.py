"""A backward run sees how much the truncations of a forward run have moved its means.

Reweighting makes long strings cheap to drop. That does no harm unless they flow back into what is
measured, as in an echo, and no forward run can see that. With the notation of `both_ways`, it is::

    effect = Σ_l ⟨O_(l+1)| G_l ρ_l − ρ_(l+1)⟩

One backward run serves all observables at all times: ``O`` is a random sum of them, which is added
again with a random factor at each output. So the mean of ``|effect|²`` is their mean squared error.

``O`` mostly needs a smaller bond dimension than ``ρ``. So it goes first and is stored, and ``ρ``
then runs only once.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from ..convergence.truncation_error import MOST_LOSS
from ..engines import heisenberg
from ..engines.components import Components
from ..engines.heisenberg import HeisenbergOperator
from ..engines.overlaps import overlap
from ..tensors.mpo import MPO
from ..tensors.types import Array, Sites
from .random_sums import RandomSum, loses_a_value
from .reversal import in_reverse
from .setup import RunSetup
from .slices import STORED_STATES, Moving, SlicedRun

# The square of a weight's size is even between these. With a size that could be near zero, as a
# Gaussian's, one wrong value could hide. With a fixed size, two equal ones would cancel too often.
_SQUARED_SIZES = 0.4, 1.6
# Stored operators may take so many numbers, which is 270 MB. In blocks they take about this share
# of what they would if dense, although they are complex.
_SPARE_ENTRIES = 2**25
_SIZE_IN_BLOCKS = 0.5
# Each stored operator is one more level of recursion, of which Python has a thousand.
_MOST_STORED = 200
# The observables first try the run's bond dimension over each of these divisors, which is enough if
# they lose at most the share beside it. A heavy loss makes the effect noisy, and hides some of it.
_LOSS_ALLOWED_AT = {4: 0.1, 2: MOST_LOSS}
# Below this bond dimension a run is too cheap for a smaller one to pay.
_LEAST_BOND_DIM = 8
# This is the effect and the lost share of a check that can vouch for nothing.
_SEES_NOTHING = 1.0, 1.0

_Operators = list[Moving[HeisenbergOperator]]


def backflow(
    setup: RunSetup, mpos: Sequence[MPO], reweight: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the rms effect on the means as a share of their ranges, and the share of O lost."""
    run = SlicedRun(setup)
    outputs_at = Counter(end for end in run.ends if end)
    scaled = [1 / spread * mpo for mpo in mpos if (spread := mpo.spread())]
    if not outputs_at or not scaled:
        return 0.0, 0.0
    most = setup.engine.max_bond
    least = _least_bond_dim(run, scaled, sorted(outputs_at), most, rng) if most else 0
    if least is None:
        return _SEES_NOTHING
    weights = _random_weights(rng, len(scaled))
    sizes = np.sqrt(list(outputs_at.values()))
    factors = dict(zip(outputs_at, sizes * _random_weights(rng, len(sizes)), strict=True))
    # A backward run keeps the Hermitian part, so these two give the real and the imaginary effect.
    sums = [RandomSum.of(run, scaled, phase * weights, factors) for phase in (1, -1j)]
    for max_bond, allowed in _bond_dims(least, most):
        history = way_back(run, sums, max_bond)
        earliest = next(history)
        lost_share = max(each.operator.lost_share for each in earliest)
        if lost_share <= allowed:
            break
    found = effects(run, itertools.chain([earliest], history), reweight)
    if found is None:
        return _SEES_NOTHING
    return math.sqrt(np.sum(found**2) / (len(scaled) * outputs_at.total())), lost_share


def _random_weights(rng: np.random.Generator, count: int) -> Array:
    """Return numbers with random phases, whose mean square is one."""
    sizes = np.sqrt(rng.uniform(*_SQUARED_SIZES, count))
    return np.asarray(sizes * np.exp(2j * np.pi * rng.random(count)))


def _least_bond_dim(
    run: SlicedRun, mpos: Sequence[MPO], ends: Sequence[int], most: int, rng: np.random.Generator
) -> int | None:
    """Return a bond dimension at which no value is lost, or None if even ``most`` loses one."""
    bond_dim = min(_LEAST_BOND_DIM, most)
    while loses_a_value(run, mpos, ends, bond_dim, rng):
        if bond_dim == most:
            return None
        bond_dim = min(2 * bond_dim, most)
    return bond_dim


def _bond_dims(least: int, most: int | None) -> Iterator[tuple[int | None, float]]:
    """Yield the bond dimensions that the observables try in turn, and what each may lose."""
    for divisor, allowed in _LOSS_ALLOWED_AT.items():
        if most and most // divisor >= least:
            yield most // divisor, allowed
    yield most, 1.0


def way_back(
    run: SlicedRun, sums: Sequence[RandomSum], max_bond: int | None
) -> Iterator[_Operators]:
    """Take the sums back through all slices, and yield them before each slice and at the end."""

    def gone_back(operators: _Operators, steps: range) -> _Operators:
        copies = [each.advanced([]) for each in operators]
        for each, moving in zip(sums, copies, strict=True):
            each.go_back_(run, moving, steps)
        return copies

    latest = [each.begun(run, max_bond) for each in sums]
    entries = len(sums) * sum(d * d for d in run.dims) * (max_bond or math.inf) ** 2
    entries *= _SIZE_IN_BLOCKS if run.is_in_blocks else 1
    stored = max(STORED_STATES, min(int(_SPARE_ENTRIES / entries), _MOST_STORED))
    for _, operators in in_reverse(latest, range(run.ends[-1], -1, -1), gone_back, stored):
        yield operators


def effects(run: SlicedRun, history: Iterator[_Operators], reweight: float) -> Array | None:
    """Return the effect on each operator of a `way_back`, or None if ``ρ`` loses all its trace."""
    forward = run.forward(reweight)
    before = run.initial
    total = np.zeros(1)
    for step, operators in enumerate(history):
        across = run.pieces(step - 1) if step else []
        if step:
            forward.advance_([run.slices[step - 1]])
        after = _with_trace_one(forward.operator.components(), run.dims)
        if after is None:
            return None
        observables = [each.operator.components() for each in operators]
        total = total + [
            overlap(each, before, across) - overlap(each, after) for each in observables
        ]
        before = after
    return total


def _with_trace_one(rho: Components, dims: Sites) -> Components | None:
    """Return ``ρ`` as means see it. They are divided by the trace, which truncation changes."""
    trace = heisenberg.trace(rho, dims)
    return rho._replace(log_factor=rho.log_factor - math.log(trace)) if trace > 0 else None
