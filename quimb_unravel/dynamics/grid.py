"""Time steps between output times."""

import numpy as np

from ..operators import limits
from ..operators.checks import Array


class Grid:
    """Each interval between output times, cut into equal whole steps of at most ``dt``."""

    def __init__(self, t0: float, times: Array, dt: float) -> None:
        self.edges = np.concatenate([[t0], times])
        spans = np.diff(self.edges)
        # 0.3 / 0.1 is three steps, whichever way it rounds.
        counts = np.ceil(spans / dt * (1 - 1e-9))
        if counts.sum() > limits.STEPS:
            raise ValueError(
                f"`times` and `dt` = {dt:g} make {counts.sum():.3g} steps; "
                f"the limit is {limits.STEPS:,}."
            )
        self.counts: list[int] = counts.astype(int).tolist()
        #: Rounded, so that intervals which differ by rounding alone share their gates.
        self.lengths = [float(f"{step:.13g}") for step in spans / np.maximum(counts, 1)]
        self.firsts: list[int] = np.cumsum([0, *self.counts]).tolist()

    def midpoints(self) -> Array:
        """The middle of every step. None is an output time, so a pulse may switch at one."""
        steps = zip(self.edges, self.lengths, self.counts, strict=False)
        return np.concatenate([t + length * (np.arange(n) + 0.5) for t, length, n in steps])
