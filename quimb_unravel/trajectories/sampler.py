"""Trajectories, from their numbers."""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..dynamics.schedule import Schedule
from ..engines.idle import Idle
from ..engines.protocol import Kets, Reading
from ..engines.selection import EngineOptions, new_kets
from ..ensemble.seeds import OUTCOMES, REALISATION, SHOTS, Seeds, Uniforms
from ..evolution.layers import Layers
from ..evolution.loop import Applied, run_layers
from ..observables.measurements import Measurements
from ..operators.checks import Array
from ..operators.readout import Readout
from ..results.tally import Keep, Trajectory
from ..states.initial import Start
from ..tensors.sample import draw
from ..unravelings import NAMED
from ..unravelings.mixing import KINDS
from ..unravelings.protocol import Adaptive, BuiltIn, Checked
from . import shots
from .rare_jumps import Undrawn
from .records import Recorder

# A batch has about so many amplitudes, to stay in the processor's cache, and so many other numbers.
_AMPLITUDES, _NUMBERS, _MOST_MEMBERS = 2**15, 2**21, 256


class Begun(NamedTuple):
    """Trajectories that are under way."""

    state: Kets
    bits: Array
    events: Iterator[Applied | Reading]


@dataclasses.dataclass(kw_only=True)
class Sampler:
    """All that a worker needs."""

    schedule: Schedule
    unraveling: BuiltIn
    options: EngineOptions
    measurements: Measurements
    start: Start
    idle: Idle
    #: Whether trajectory ``k`` takes ket ``k``. Otherwise it draws one.
    one_to_one: bool
    #: The weight that was lost before the start.
    discarded: float
    seeds: Seeds
    readout: Readout
    shots: int
    keep: Keep
    #: How many of a circuit's bits its record has, if that is not all that it uses.
    width: int | None
    #: Whether the record has the final measurements, because the run gets to them.
    ends: bool

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @functools.cached_property
    def _layers(self) -> Layers:
        return Layers(self.schedule, self.unraveling)

    @property
    def batch(self) -> int:
        """How many trajectories are best run side by side."""
        alone = self.schedule.random or isinstance(self.unraveling, Checked)
        if alone or self.options.engine != "vector":
            return 1
        held = self.schedule.outputs * (
            self.measurements.width + len(self.measurements.probes.strings)
        )
        held += len(self.idle.dims) * min(self.shots, shots.SHOTS_AT_ONCE) + self.schedule.steps
        fitting = min(_AMPLITUDES // math.prod(self.start.dims), max(_NUMBERS // (held + 1), 16))
        return min(max(fitting, 1), _MOST_MEMBERS)

    def begin(self, numbers: range, layers: Layers) -> Begun:
        """Set these trajectories going."""
        uniforms, schedule = Uniforms(self.seeds, numbers, OUTCOMES), self.schedule
        chances, kets = zip(*self.start.kets, strict=True)
        picked = numbers if self.one_to_one else draw(np.array(chances), uniforms.take(1)[:, 0])
        state = new_kets(self.options, [kets[n] for n in picked], self.start.dims, schedule)
        state = self.idle.around(state, False)
        if schedule.random:
            schedule = schedule.realisation(self.seeds.generator(numbers[0], REALISATION))
        bits = np.zeros((len(numbers), schedule.slots), np.int16)
        events = run_layers(state, schedule, layers, self.measurements.read, uniforms.take, bits)
        return Begun(state, bits, events)

    def __call__(self, numbers: range) -> list[Trajectory]:
        (state, bits, events), members = self.begin(numbers, self._layers), range(len(numbers))
        readings, undrawn = list[Reading](), Undrawn()
        choices = np.zeros((len(numbers), self.schedule.outputs, len(KINDS)))
        watched = self.keep.record and self.schedule.grid
        recorder = Recorder(self.schedule, self.unraveling, numbers) if watched else None
        for event in events:
            if isinstance(event, Reading):
                readings.append(event)
                continue
            undrawn.note(event)
            if recorder:
                recorder.note(event, len(readings), state)
            if self.keep.choices:
                ahead = np.array([mixed.kind for mixed in event.layer.mixed])
                kinds = np.where(event.kinds < 0, ahead, event.kinds)
                choices[:, len(readings)] += (kinds[..., None] == np.arange(len(KINDS))).sum(axis=1)
        if self.shots or (self.keep.record and self.ends):
            rngs = [self.seeds.generator(number, SHOTS) for number in numbers]
            sites, count = len(self.idle.dims), self.shots or 1
            counts, first = shots.read_out(state, sites, self.readout, bits, count, rngs)
            bits = first if self.ends else bits
        if self.width is not None:
            bits = np.pad(bits, [(0, 0), (0, self.width)])[:, : self.width]
        return list(
            map(
                Trajectory,
                self.measurements.values(readings),
                np.stack([reading.discarded for reading in readings], axis=1) + self.discarded,
                np.stack([reading.bond for reading in readings], axis=1),
                choices / np.maximum(choices.sum(axis=2, keepdims=True), 1),
                [state.copy(member) if self.keep.final_states else None for member in members],
                counts if self.shots else itertools.repeat(Counter[str]()),
                itertools.repeat(undrawn.masks()),
                recorder.records(self.seeds) if recorder else bits,
            )
        )

    def replay(self, number: int, layers: Layers) -> Iterator[Applied | Reading]:
        """One trajectory again, through other layers."""
        return self.begin(range(number, number + 1), layers).events

    def warm_up(self) -> None:
        """Run two layers at a small bond, so that workers find the compiled code on disk."""
        # A user's policy has nothing to compile, and should see real trajectories only.
        unraveling = NAMED["jump"] if isinstance(self.unraveling, Checked) else self.unraveling
        small = dataclasses.replace(self, options=dataclasses.replace(self.options, max_bond=4))
        state, _, events = small.begin(range(1), Layers(self.schedule, unraveling))
        for _ in itertools.islice(events, 3):
            state.measure(self.measurements.probes)


def adapts(schedule: Schedule, unraveling: BuiltIn) -> bool:
    """Whether the state decides a choice in the first layers, and a built-in rule makes it."""
    if isinstance(unraveling, Checked):
        return False
    layers, schedule = Layers(schedule, unraveling), schedule.realisation(np.random.default_rng(0))
    ops = (op for key in itertools.islice(schedule.all_keys(), 2) for op in schedule.layer(key))
    return any(isinstance(c := layers.mixed(op).choice, Adaptive) and c.usual is None for op in ops)
