"""GEO: the isometry that leaves the least entanglement, found numerically."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ..operators import checks
from ..operators.checks import Array
from . import gedo, many_outcomes, two_outcomes
from .landscape import Landscape
from .mixing import diffusion, rotation
from .protocol import BuiltIn
from .view import View

_MOST_OUTCOMES = 16
# An operator rarer than this gains less than the rounding of the objective.
_RAREST = 1e-13


@dataclass(frozen=True)
class GEO(BuiltIn):
    """Minimises the mean entanglement after each channel by BFGS.

    The choice is never worse than GEDO's or the jump, and more outcomes are never worse than two.

    Parameters
    ----------
    outcomes : int
        The rows of the isometry, from 2 to 16. A channel with more operators than that is
        optimised one operator at a time, against its largest.
    cut : int, optional
        Lower the entanglement across this one cut, as in the paper. By default it is the sum
        over the cuts beside and inside the channel.
    collective : bool
        Treat the one-site channels of sites ``2j`` and ``2j + 1`` as one channel, wherever
        their product has at most ``outcomes`` operators.
    """

    outcomes: int = 2
    _: KW_ONLY
    cut: int | None = None
    collective: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "outcomes", checks.integer("outcomes", self.outcomes, 2))
        if self.outcomes > _MOST_OUTCOMES:
            raise ValueError(f"`outcomes` is {self.outcomes}; the limit is {_MOST_OUTCOMES}.")
        if self.cut is not None:
            object.__setattr__(self, "cut", checks.integer("cut", self.cut))
        checks.flag("collective", self.collective)

    @property
    def _label(self) -> str:
        options = [f"cut={self.cut}"] * (self.cut is not None) + ["collective"] * self.collective
        return f"{self.outcomes}-geo" + (f"({', '.join(options)})" if options else "")

    @property
    def _merges_up_to(self) -> int:
        return self.outcomes if self.collective else 0

    def __call__(self, kraus: Array, view: View, /) -> Array:
        return self._search(kraus, view, self.cut)

    def _search(self, kraus: Array, view: View, cut: int | None) -> Array:
        cuts = view.cuts if cut is None else (cut,)
        if not cuts:
            return np.eye(len(kraus), dtype=complex)
        K = np.array(kraus, complex, order="C")
        landscape = Landscape([view._overlaps(c, K) for c in cuts])
        isometry, level = _pairwise(landscape, gedo.choose(kraus, view, cut))
        if level and cut is not None:
            return self._search(kraus, view, None)
        if not level and len(kraus) <= self.outcomes and self.outcomes > 2:
            return many_outcomes.minimise(landscape, isometry, self.outcomes)
        return isometry


def _pairwise(landscape: Landscape, analytic: gedo.Choice) -> tuple[Array, bool]:
    """Optimise ``T(θ, φ)`` for each operator against the pivot. Also: whether nothing mattered."""
    weights, pivot = landscape.weights.tolist(), analytic.pivot
    found, level = {}, True
    for a, weight in enumerate(weights):
        if a != pivot and min(weight, weights[pivot]) > _RAREST:
            pair = landscape.pair(pivot, a)
            theta, phi, flat, _ = two_outcomes.minimise(
                pair.flat, pair.sizes, weights[pivot], weight, -analytic.phases.get(a, 0.0)
            )
            found[a], level = (theta, phi), level and flat
    count = len(weights)
    if count == 2 and found:
        isometry = rotation(*found[1 - pivot])
        return isometry[:, ::-1] if pivot else isometry, level
    candidates = [_combined(count, pivot, found), analytic.isometry, np.eye(count, dtype=complex)]
    values = np.array([landscape.value(candidate) for candidate in candidates])
    return candidates[int(np.argmax(values < values.min() + 1e-13))], level


def _combined(count: int, pivot: int, found: dict[int, tuple[float, float]]) -> Array:
    """Small rotations in turn, then the large ones at once as homodyne.

    Large rotations in turn would leave too little of the pivot for the later operators.
    """
    turns, phases = np.eye(count, dtype=complex), {}
    for a, (theta, phi) in found.items():
        if theta > math.pi / 8:
            phases[a] = -phi
        else:
            turns[[pivot, a]] = rotation(theta, phi) @ turns[[pivot, a]]
    combined: Array = diffusion(count, pivot, phases) @ turns
    return combined
