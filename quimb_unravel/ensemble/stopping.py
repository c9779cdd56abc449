"""When the error bars are small enough."""

import numpy as np

from ..operators.checks import Array
from ..results.moments import Moments

#: A standard error from fewer trajectories is too uncertain to stop on.
FEWEST = 100


class Target:
    """Every standard error below ``stderr``. ``later`` marks the times after the start."""

    def __init__(self, stderr: float | None, cap: int, later: Array) -> None:
        self._stderr, self.cap, self._later = stderr, cap, later

    def needed(self, moments: Moments) -> float:
        """How many trajectories the spread so far asks for."""
        if self._stderr is None:
            return self.cap
        spread = np.sqrt(moments.squares / max(moments.n - 1, 1))
        needed = max(FEWEST, (spread.max(initial=0) / self._stderr) ** 2)
        # No spread may mean a rare jump that is still to come. After n trajectories without
        # one, its probability is below 3/n with 95% confidence.
        if (spread[self._later] < 1e-3 * self._stderr).any():
            needed = max(needed, 3 / self._stderr)
        return float(needed)

    def met(self, moments: Moments) -> bool:
        """Whether the run has converged."""
        return self._stderr is not None and moments.n >= self.needed(moments)

    def stops(self, moments: Moments) -> bool:
        """Whether to stop. Looking only every few percent keeps lucky dips from ending a run."""
        n = moments.n
        due = n >= FEWEST and n % 10 ** (len(str(n)) - 2) == 0
        return n >= self.cap or (due and self.met(moments))
