"""When the error bars are small enough."""

import numpy as np

from ..results.moments import Moments

#: A standard error from fewer trajectories is too uncertain to stop on.
FEWEST = 100


class Target:
    """Every standard error below ``stderr``. One jump can move a value by at most ``reach``."""

    def __init__(self, stderr: float | None, cap: int, reach: float) -> None:
        self._stderr, self.cap, self._reach = stderr, cap, reach

    def needed(self, moments: Moments) -> float:
        """How many trajectories the spread so far asks for."""
        if self._stderr is None:
            return self.cap
        spread = np.sqrt(moments.squares / max(moments.n - 1, 1))
        # A small spread may mean a rare jump that is still to come. After n trajectories without
        # it, its chance is below 3/n with 95% confidence.
        rare = 3 * self._reach / self._stderr
        return float(max(FEWEST, (spread.max(initial=0) / self._stderr) ** 2, round(rare, 6)))

    def met(self, moments: Moments) -> bool:
        """Whether the run has converged."""
        return self._stderr is not None and moments.n >= self.needed(moments)

    def stops(self, moments: Moments) -> bool:
        """Whether to stop. Looking only every few percent keeps lucky dips from ending a run."""
        n = moments.n
        due = n >= FEWEST and n % 10 ** (len(str(n)) - 2) == 0
        return n >= self.cap or (due and self.met(moments))
