"""Jumps that no trajectory has drawn, and that so are in no error bar.

A run only notes which outcomes came. If some never did, one trajectory is run again, to add up the
chances that they had.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from ..dynamics.schedule import Op, Schedule
from ..dynamics.time_step import ALLOWED
from ..engines.protocol import Reading, Watch
from ..evolution.layers import Layers, UnraveledChannel
from ..evolution.loop import AppliedLayer
from ..observables.measurements import Measurements
from ..results.result import Result
from ..runtime.progress import is_muted, warn
from ..tensors.types import Array, Sites
from ..unravelings.mixing import mix
from ..unravelings.protocol import Adaptive, BuiltIn
from ..unravelings.view import View

# In so many trajectories, a jump with a chance of one in a hundred has surely come.
_SURE = 1000


@functools.lru_cache(maxsize=4096)
def _source(sites: Sites, fingerprint: int) -> str:
    """The name of a channel, which its repetitions share."""
    return f"{sites} {fingerprint:x}"


class UnsampledJumps:
    """The outcomes that have come in some trajectories, as one bit each."""

    def __init__(self) -> None:
        self._seen: dict[tuple[tuple[int, str, int], ...], Array] = {}

    def note(self, applied: AppliedLayer) -> None:
        """Count a layer."""
        layer = applied.layer
        if UnsampledJumps not in layer.notes:
            pairs = enumerate(zip(layer.ops, layer.mixed, strict=True))
            layer.notes[UnsampledJumps] = tuple(
                (n, _source(op.sites, m.fingerprint), m.possible)
                for n, (op, m) in pairs
                if m.possible
            )
        if channels := layer.notes[UnsampledJumps]:
            came = np.bitwise_or.reduce(1 << applied.outcomes)
            self._seen[channels] = came | self._seen.get(channels, 0)

    def masks(self) -> dict[str, int]:
        """For each channel that has some, the outcomes that have not come."""
        possible = defaultdict[str, int](int)
        seen = defaultdict[str, int](int)
        for channels, came in self._seen.items():
            for number, source, mask in channels:
                possible[source] |= mask
                seen[source] |= int(came[number])
        return {s: missing for s, mask in possible.items() if (missing := mask & ~seen[s])}


class _Watching(Layers):
    """Adds up the chances of the outcomes in ``masks``."""

    def __init__(self, schedule: Schedule, unraveling: BuiltIn, masks: dict[str, int]) -> None:
        super().__init__(schedule, unraveling)
        self._masks = masks
        self.any_jumped = False
        self.probabilities: dict[tuple[str, Sites, bool], Array] = defaultdict(lambda: np.zeros(63))

    def mixed(self, op: Op) -> UnraveledChannel:
        mixed = super().mixed(op)
        mask = self._masks.get(source := _source(op.sites, mixed.fingerprint), 0)
        jumped = (mixed.possible & ~mask).bit_count() > 1
        self.any_jumped |= jumped
        if not mask:
            return mixed

        if op.exponential:
            return mixed._replace(choice=Watch(self.probabilities[source, op.sites, jumped]))
        always = (
            mixed.choice
            if isinstance(mixed.choice, Adaptive) and mixed.choice.usual is None
            else None
        )

        def watch(kraus: Array, view: View, /) -> Array:
            isometry = always.choose(kraus, view) if always else np.eye(len(kraus))
            rows = [row for row in range(min(len(isometry), 63)) if mask >> row & 1]
            if rows:
                R = mix(isometry[rows], kraus)
                probabilities = np.einsum("krt,krt->k", R @ view.reduced(), R.conj()).real
                self.probabilities[source, op.sites, jumped][rows] += probabilities
            return isometry

        return mixed._replace(choice=Adaptive(watch, 0))


def _missed_probabilities(
    layers: _Watching, events: Iterator[AppliedLayer | Reading], sites: list[set[int]], n: int
) -> Array:
    """The chance that each column of ``sites`` has missed a jump, at each time.

    The first table is for channels that never jumped, and the second for the others.
    """
    rows = []
    for _ in (event for event in events if isinstance(event, Reading)):
        quiet = [
            (where, p.sum()) for (_, where, jumped), p in layers.probabilities.items() if not jumped
        ]
        likeliest = max((p for _, p in quiet), default=0)
        other = max((p.max() for key, p in layers.probabilities.items() if key[2]), default=0)
        near = [
            sum(p for at, p in quiet if not layers.any_jumped or not at or own.intersection(at))
            for own in sites
        ]
        # Jumps that were likelier than 3/n together would hardly all have stayed away.
        rows.append([np.maximum(likeliest, np.minimum(near, 3 / n)), np.full(len(sites), other)])
    return np.asarray(-np.expm1(-np.swapaxes(rows, 0, 1)))


def warn_of_unsampled_jumps(
    result: Result,
    schedule: Schedule,
    unraveling: BuiltIn,
    measurements: Measurements,
    replay: Callable[[int, Layers], Iterator[AppliedLayer | Reading]],
) -> None:
    """Warn if they could move a value by more than its error bar and a hundredth of its range."""
    n = result.trajectories
    masks = result.settings["undrawn"]
    supports = measurements.supports()
    if not masks or not supports or not 1 < n < _SURE or is_muted():
        return
    columns = list(supports)
    found = []
    stderr = measurements.layout.fill_(np.zeros(measurements.ranges.shape), result.stderr)
    # A channel that has jumped is in the error bars, unless its outcomes differ in kind.
    ranges = measurements.ranges[:, columns]
    bars = np.multiply.outer([1, 10], stderr[:, columns])
    # Chances differ between trajectories, so a doubt is checked on a few more.
    for number in range(1 + min(n // 20, 5)):
        layers = _Watching(schedule, unraveling, masks)
        found.append(
            _missed_probabilities(layers, replay(number, layers), list(supports.values()), n)
        )
        probabilities = np.mean(found, axis=0)
        probabilities[(probabilities <= ALLOWED) | (probabilities * ranges <= bars)] = 0
        if not probabilities.any():
            return
    _, output, column = np.unravel_index(probabilities.argmax(), probabilities.shape)
    name = measurements.layout.name_of(columns[column])
    worst = probabilities.max()
    warn(
        f"Some jumps were never drawn in these {n} trajectories, so `stderr` leaves them out. They "
        f"could move {name!r} by {worst * ranges[output, column]:.2g} at time "
        f"{result.times[output]:g}. Raise `trajectories` to {max(round(10 / worst), 3 * n)}, or "
        "give a `target_stderr`."
    )
