"""The time loop. Every solver that takes steps runs this one."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..dynamics.schedule import Schedule
from ..operators.checks import Array
from ..runtime import deadline
from ..states.protocol import Reading, State
from ..states.strings import Probes
from .layers import Layer, Layers


class Applied(NamedTuple):
    """A layer that has run: for each member and op, the outcome and the kind of choice."""

    layer: Layer
    outcomes: Array
    kinds: Array


def evolve(
    state: State,
    schedule: Schedule,
    layers: Layers,
    probes: Probes,
    draw: Callable[[int], Array] = lambda count: np.zeros((1, count)),
    bits: Array | None = None,
) -> Iterator[Applied | Reading]:
    """Change ``state`` layer by layer, and report each layer and each output time.

    ``draw(n)`` gives each member ``n`` uniform numbers. ``bits[member, slot]`` is kept up to date.
    """
    near = 0
    for output in range(schedule.outputs):
        for key in schedule.keys(output):
            if (layer := layers.prepared(key, near, state)) is None:
                continue
            uniforms, near = draw(len(layer.ops)), layer.end
            if bits is not None:
                for number, holds in layer.conditions:
                    uniforms[~holds(bits), number] = -1
            outcomes, kinds = state.run(layer.program, uniforms)
            if bits is not None:
                for number, slot in layer.slots:
                    np.copyto(
                        bits[:, slot], outcomes[:, number], "unsafe", uniforms[:, number] >= 0
                    )
            yield Applied(layer, outcomes, kinds)
        deadline.check()
        yield state.measure(probes)
