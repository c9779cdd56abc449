"""A jump that no trajectory has drawn is in no error bar, so a warning has to tell of it.

A run only notes which outcomes came. If some never did, one trajectory is run again, to add up the
probabilities that they had.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from ..convergence.sampling import RULE_OF_THREE
from ..dynamics.schedule import Op, Schedule
from ..dynamics.time_step import ALLOWED
from ..engines.protocol import Reading, Watch
from ..evolution.layers import TRACKED_OUTCOMES, Layers, UnraveledChannel
from ..evolution.loop import AppliedLayer
from ..observables.measurements import Measurements
from ..results.result import Result
from ..runtime.progress import is_muted, warn
from ..tensors.types import Array, Sites
from ..unravelings.mixing import mix
from ..unravelings.protocol import Adaptive, BuiltIn
from ..unravelings.view import View

# In so many trajectories, a jump with a probability of one in a hundred has surely come.
_SURE = 1000
# A channel that has jumped is in the error bars, unless its outcomes differ in kind. So one of its
# outcomes is missed only if it could move a value by so many standard errors.
_ERRORS_IF_JUMPED = 10
# Probabilities differ between trajectories, so a doubt is checked on one in so many, up to a limit.
_REPLAY_ONE_IN = 20
_MOST_REPLAYS = 5
# The warning asks for enough trajectories to draw the jump so many times, and for so many times
# more.
_WANTED_DRAWS = 10
_LEAST_GROWTH = 3


@functools.lru_cache(maxsize=4096)
def _source(sites: Sites, fingerprint: int) -> str:
    """Return the name of a channel, which its repetitions share."""
    return f"{sites} {fingerprint:x}"


class UnsampledJumps:
    """This notes the outcomes that have come in some trajectories, as one bit each."""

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
        """Return the outcomes that have not come, for each channel that has some."""
        possible = defaultdict[str, int](int)
        seen = defaultdict[str, int](int)
        for channels, came in self._seen.items():
            for number, source, mask in channels:
                possible[source] |= mask
                seen[source] |= int(came[number])
        return {s: missing for s, mask in possible.items() if (missing := mask & ~seen[s])}


class _Watching(Layers):
    """This adds up the probabilities of the outcomes in ``masks``."""

    def __init__(self, schedule: Schedule, unraveling: BuiltIn, masks: dict[str, int]) -> None:
        super().__init__(schedule, unraveling)
        self._masks = masks
        #: These are the sources of the jumps that were drawn. Its realisations add to this set too.
        self.jumped: set[str] = set()
        self.probabilities: dict[tuple[str, Sites, bool], Array] = defaultdict(
            lambda: np.zeros(TRACKED_OUTCOMES)
        )

    def mixed(self, op: Op) -> UnraveledChannel:
        mixed = super().mixed(op)
        source = _source(op.sites, mixed.fingerprint)
        mask = self._masks.get(source, 0)
        jumped = (mixed.possible & ~mask).bit_count() > 1
        if jumped:
            self.jumped.add(source)
        if not mask:
            return mixed

        if op.exponential:
            return mixed._replace(choice=Watch(self.probabilities[source, op.sites, jumped]))
        choice = mixed.choice
        always = choice if isinstance(choice, Adaptive) and choice.usual is None else None

        def watch(kraus: Array, view: View, /) -> Array:
            isometry = always.choose(kraus, view) if always else np.eye(len(kraus))
            rows = [row for row in range(min(len(isometry), TRACKED_OUTCOMES)) if mask >> row & 1]
            if rows:
                R = mix(isometry[rows], kraus)
                probabilities = np.einsum("krt,krt->k", R @ view.reduced(), R.conj()).real
                self.probabilities[source, op.sites, jumped][rows] += probabilities
            return isometry

        return mixed._replace(choice=Adaptive(watch, 0))


def _missed_probabilities(
    layers: _Watching, events: Iterator[AppliedLayer | Reading], sites: list[set[int]], n: int
) -> Array:
    """Return the probability that each column of ``sites`` has missed a jump, at each time.

    The first table is for channels that never jumped, and the second for the others.
    """
    rows = []
    for _ in (event for event in events if isinstance(event, Reading)):
        so_far = layers.probabilities.items()
        quiet = [(where, p.sum()) for (_, where, jumped), p in so_far if not jumped]
        likeliest = max((p for _, p in quiet), default=0)
        other = max((p.max() for (_, _, jumped), p in so_far if jumped), default=0)
        near = [
            sum(p for at, p in quiet if not layers.jumped or not at or own.intersection(at))
            for own in sites
        ]
        # Jumps that were together likelier than 3 / n would hardly all have stayed
        # away.
        rows.append(
            [np.maximum(likeliest, np.minimum(near, RULE_OF_THREE / n)), np.full(len(sites), other)]
        )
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
    ranges = measurements.ranges[:, columns]
    bars = np.multiply.outer([1, _ERRORS_IF_JUMPED], stderr[:, columns])
    for number in range(1 + min(n // _REPLAY_ONE_IN, _MOST_REPLAYS)):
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
    wanted = max(round(_WANTED_DRAWS / worst), _LEAST_GROWTH * n)
    warn(
        f"Some jumps were never drawn in these {n} trajectories, so `stderr` leaves them out. They "
        f"could move {name!r} by {worst * ranges[output, column]:.2g} at time "
        f"{result.times[output]:g}. Raise `trajectories` to {wanted}, or "
        "give a `target_stderr`."
    )
