"""Random numbers that belong to a trajectory, wherever it runs."""

import secrets
from typing import NamedTuple

import numpy as np

# Separate streams, so that one use of random numbers never shifts another.
OUTCOMES, REALISATION, SHOTS = range(3)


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
