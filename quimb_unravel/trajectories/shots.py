"""Bit strings from final states, through a circuit's readout."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..engines.protocol import Kets
from ..operators.checks import Array
from ..operators.readout import Readout, measured_bits
from ..tensors.sample import draw

# Shots that are sampled together, which bounds their memory.
SHOTS_AT_ONCE = 4096


def read_out(
    state: Kets, sites: int, readout: Readout, recorded: Array, shots: int,
    rngs: Sequence[np.random.Generator],
) -> tuple[list[Counter[str]], Array]:  # fmt: skip
    """Each member's counts and first shot. ``recorded[member, bit]`` was measured on the way."""
    before: dict[int, Array] = {}
    for channel in readout.noise:
        site, (_, d, _) = channel.where[0], channel.kraus.shape
        earlier = before.get(site, np.eye(d)[None])
        before[site] = (channel.kraus[:, None] @ earlier).reshape(-1, d, d)
    found, first = [Counter[str]() for _ in rngs], recorded
    for done in range(0, shots, SHOTS_AT_ONCE):
        size = min(SHOTS_AT_ONCE, shots - done)
        levels = state.sample(np.array([rng.random((sites, size)) for rng in rngs]), before)
        bits, seen = np.zeros((len(rngs), size, len(readout.sites)), np.int16), set()
        for bit in measured_bits(readout):
            read = readout.sites[bit]
            if read in seen and read in before:
                flips = (np.abs(before[read]) ** 2).sum(axis=0).T
                levels[:, read] = _redrawn(flips, levels[:, read], rngs)
            seen.add(read)
            if read is not None or bit < recorded.shape[1]:
                bits[..., bit] = recorded[:, bit, None] if read is None else levels[:, read]
            if bit in readout.confusion:
                bits[..., bit] = _redrawn(readout.confusion[bit], bits[..., bit], rngs)
        first = first if done else bits[:, 0].copy()
        for counter, rows in zip(found, (bits + ord("0")).astype(np.uint8), strict=True):
            counter.update(row.tobytes().decode("latin-1") for row in rows)
    return found, first


def _redrawn(chances: Array, values: Array, rngs: Sequence[np.random.Generator]) -> Array:
    return draw(chances[values], np.array([rng.random(values.shape[1]) for rng in rngs]))
