"""Random numbers that belong to a trajectory, wherever it runs."""

import secrets
from typing import NamedTuple

import numpy as np

from ..tensors.types import Array

# Separate streams, so that one use of random numbers never shifts another.
OUTCOMES, REALISATION, SHOTS, DETECTOR_NOISE = range(4)


def fresh_seed() -> int:
    """A seed from the system's entropy."""
    return secrets.randbits(63)


class Seeds(NamedTuple):
    """A run's seed. ``salt`` is not zero in a run that goes on from another's final states."""

    seed: int
    salt: int = 0

    def generator(self, trajectory: int, stream: int) -> np.random.Generator:
        """One stream of one trajectory."""
        key = (trajectory, stream, self.salt)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


class Uniforms:
    """One stream of each of several trajectories. Numbers are drawn ahead, which is cheaper."""

    def __init__(self, seeds: Seeds, numbers: range, stream: int) -> None:
        self._rngs = [seeds.generator(number, stream) for number in numbers]
        self._ahead = np.zeros((len(numbers), 0))
        self._chunk = 64

    def take(self, count: int) -> Array:
        """The next ``count`` numbers of each, in a row."""
        if count > self._ahead.shape[1]:
            self._chunk = max(min(4 * self._chunk, 1024), count)
            self._ahead = np.hstack([self._ahead, [rng.random(self._chunk) for rng in self._rngs]])
        taken = self._ahead[:, :count]
        self._ahead = self._ahead[:, count:]
        return taken.copy()
