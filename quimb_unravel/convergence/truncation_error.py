"""The error of truncation is found from runs at growing bond dimensions.

It goes with a power of the *local discarded weight* ``w``, which is the weight that was discarded
within reach of an observable. Two runs thus give it::

    error₂ ≈ |values₂ − values₁| · w₂ᵖ / (w₁ᵖ − w₂ᵖ)

No theorem fixes the constants here. All are fitted: tests/benchmarks/honesty.py checks those of
time evolution, and tests/benchmarks/steady.py that of steady states.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..tensors.types import Array
from .step_error import envelope

#: Two bond dimensions that both lose nearly everything agree too. So the larger may lose only this.
MOST_DISCARDED = 0.35
# It may also lose only this share of what the smaller one does.
_MOST_RATIO = 0.6
# A fall to this share is so steep that it cannot be a plateau.
_STEEP_RATIO = 0.05
# A pair of runs gives an estimate only if wᵖ falls to this share, since it divides by that fall.
_USABLE_FALL = 0.8
# The error is at least the latest change over this.
_LATEST_CHANGE_OVER = 4
# As a share of a value's range, it is at least this times √w.
_FLOOR_PER_AMPLITUDE = 0.015
# The bias of an average over trajectories is at most this times √w, plus w / 2.
_BOUND_PER_AMPLITUDE = 0.03
# In a steady state, the change before the latest counts for one part in this many.
_EARLIER_CHANGE_OVER = 3


class ErrorLaw(NamedTuple):
    """This says how a method's error follows its local discarded weight."""

    #: This is ``p`` in the module's formula.
    power: float
    #: As a share of a value's range, the error is at least this times ``w``.
    floor_per_weight: float
    #: An error with plateaus takes three bond dimensions to judge, unless ``w`` falls steeply.
    has_plateaus: bool


#: The error of one state goes with the amplitude that is lost.
KET = ErrorLaw(power=0.5, floor_per_weight=1 / 40, has_plateaus=False)
DENSITY = ErrorLaw(power=0.5, floor_per_weight=1 / 4, has_plateaus=True)
#: The bias of an average falls faster than the error of one state.
AVERAGE = ErrorLaw(power=0.75, floor_per_weight=1 / 40, has_plateaus=False)


def least_error(local_discarded: Array, ranges: Array, law: ErrorLaw) -> Array:
    """Return the error below which no agreement between runs can bring an estimate."""
    w = local_discarded[:, None]
    return np.asarray(ranges * (_FLOOR_PER_AMPLITUDE * np.sqrt(w) + law.floor_per_weight * w))


def largest_bias(local_discarded: Array, ranges: Array) -> Array:
    """Return the most that truncation moves an average over trajectories, as a rule.

    Short steps can keep the loss of a capped run small whatever its error. So there this holds only
    once a run at a smaller bond dimension agrees.
    """
    w = local_discarded[:, None]
    return np.minimum(ranges * (w / 2 + _BOUND_PER_AMPLITUDE * np.sqrt(w)), ranges)


def error_from_changes(
    values: Sequence[Array],
    local_discarded: Sequence[Array],
    ranges: Array,
    law: ErrorLaw,
    norm: Callable[[Array], float],
) -> Array | None:
    """Return the error of the last of some runs, or None if they cannot tell it.

    Each run has ``values[time, column]`` and ``local_discarded[time]``. Of several estimates, the
    one of the largest ``norm`` is taken.
    """
    final = [w[-1] for w in local_discarded]
    if len(final) < 2 or not final[-2]:
        return None
    ratio = final[-1] / final[-2]
    may_be_plateau = law.has_plateaus and len(final) == 2 and ratio >= _STEEP_RATIO
    if ratio > _MOST_RATIO or final[-1] > MOST_DISCARDED or may_be_plateau:
        return None
    powers = [w**law.power for w in final]
    changes = [envelope(a - b, ranges) for a, b in itertools.pairwise(values)]
    estimates = []
    for change, (before, after) in zip(changes, itertools.pairwise(powers), strict=True):
        if after < _USABLE_FALL * before:
            estimates.append(change * powers[-1] / (before - after))
    estimates.append(changes[-1] / _LATEST_CHANGE_OVER)
    floor = least_error(local_discarded[-1], ranges, law)
    return np.asarray(np.maximum(max(estimates, key=norm), floor))


def steady_state_error(values: Sequence[Array]) -> Array:
    """Return the error of the last of some steady states, which is infinite until there are three.

    It does not fall steadily with the bond dimension, so two changes count.
    """
    if len(values) < 3:
        return np.full(values[-1].shape, np.inf)
    latest = np.abs(values[-1] - values[-2])
    earlier = np.abs(values[-2] - values[-3])
    return np.asarray(np.maximum(latest, earlier / _EARLIER_CHANGE_OVER))


def error_of_both_ways(corrected: Array, uncorrected: Array, at_half_bond_dim: Array) -> Array:
    """Return the error of corrected means: the correction, plus their change from a smaller run."""
    return np.asarray(np.abs(corrected - uncorrected) + np.abs(corrected - at_half_bond_dim))


def has_fallen(discarded: Array, at_half_bond_dim: Array) -> Array:
    """Return where doubling the bond dimension has lowered the loss, so that agreement counts."""
    return np.asarray(discarded <= _MOST_RATIO * at_half_bond_dim)
