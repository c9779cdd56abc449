"""One trajectory, from its number."""

import functools
import itertools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..chain import forms
from ..chain.base import Chain
from ..chain.measure import measure
from ..chain.sample import draw
from ..chain.strings import PackedStrings
from ..dynamics.readout import Readout
from ..dynamics.schedule import Schedule
from ..ensemble import deadline
from ..ensemble.seeds import OUTCOMES, REALISATION, SHOTS, Seeds
from ..operators.checks import Array, Sites
from ..results.tally import Record
from ..unravelings import NAMED, Policy
from ..unravelings.mixing import KINDS
from ..unravelings.protocol import UserPolicy
from .engines import Engine
from .measurements import Measurements
from .unravel import Unraveler

# Shots that are sampled together, which bounds their memory.
_SHOTS_AT_ONCE = 4096


@dataclass(kw_only=True)
class Trajectories:
    """All that a worker needs."""

    schedule: Schedule
    policy: Policy
    engine: Engine
    measurements: Measurements
    dims: Sites
    outputs: int
    kets: list[forms.Canonical]
    #: The chance of each ket. With None, trajectory ``k`` takes ket ``k``.
    chances: Array | None
    seeds: Seeds
    readout: Readout
    shots: int
    keep_state: bool
    keep_choices: bool

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @functools.cached_property
    def _unraveler(self) -> Unraveler:
        return Unraveler(self.schedule, self.engine.dtype, self.policy, self.dims)

    @functools.cached_property
    def _strings(self) -> PackedStrings:
        return PackedStrings(self.measurements.strings)

    def _begin(self, number: int) -> tuple[Chain, Schedule, np.random.Generator]:
        rng, schedule = self.seeds.generator(number, OUTCOMES), self.schedule
        ket = self.kets[number if self.chances is None else draw(self.chances[None], rng)[0]]
        chain = self.engine.chain(ket.arrays)
        chain.discarded = ket.discarded
        if schedule.random:
            schedule = schedule.realisation(self.seeds.generator(number, REALISATION))
        return chain, schedule, rng

    def __call__(self, number: int) -> Record:
        chain, schedule, rng = self._begin(number)
        bits: dict[int, int] = {}
        choices, rows = np.zeros((self.outputs, len(KINDS))), []
        for output in range(self.outputs):
            counted = choices[output] if self.keep_choices else None
            for key in schedule.keys(output):
                self._unraveler.advance(chain, key, rng, bits, counted)
            deadline.check()
            rows.append((*measure(chain, self._strings, self.measurements.cuts), chain.discarded))
        expectations, entropies, bond, discarded = map(np.array, zip(*rows, strict=True))
        return Record(
            self.measurements.values(expectations, entropies),
            discarded,
            bond,
            choices / np.maximum(choices.sum(axis=1, keepdims=True), 1),
            chain.export() if self.keep_state else None,
            self._counts(number, chain, bits),
        )

    def _counts(self, number: int, chain: Chain, bits: dict[int, int]) -> Counter[str]:
        counts: Counter[str] = Counter()
        if self.shots:
            chain.move_centre(0)
            rng, arrays = self.seeds.generator(number, SHOTS), chain.arrays()
            for done in range(0, self.shots, _SHOTS_AT_ONCE):
                shots = min(_SHOTS_AT_ONCE, self.shots - done)
                counts.update(self.readout._shots(arrays, bits, shots, rng))
        return counts

    def warm_up(self) -> None:
        """Run two layers at a small bond, so that workers find the compiled code on disk."""
        chain, schedule, rng = self._begin(0)
        chain = self.engine.small().chain(chain.arrays())
        # A user's policy has nothing to compile, and should see real trajectories only.
        policy = NAMED["jump"] if isinstance(self.policy, UserPolicy) else self.policy
        unraveler = Unraveler(self.schedule, self.engine.dtype, policy, self.dims)
        keys = itertools.chain.from_iterable(map(schedule.keys, range(self.outputs)))
        for key in itertools.islice(keys, 2):
            unraveler.advance(chain, key, rng, {}, None)
        measure(chain, self._strings, ())
