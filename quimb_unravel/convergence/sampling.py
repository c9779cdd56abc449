"""The sampling error falls as ``spread / √n``, which tells how many trajectories a target needs."""

import numpy as np

from ..results.moments import Moments

#: A standard error from fewer trajectories is too uncertain to stop on.
FEWEST = 100
#: What has not happened in n trials has a probability below this over n, with 95% confidence.
RULE_OF_THREE = 3


class Target:
    """This asks for every standard error to be below ``stderr``, within ``cap`` trajectories.

    One jump can move a value by at most ``reach``.
    """

    def __init__(self, stderr: float | None, cap: int, reach: float) -> None:
        self._stderr = stderr
        self.cap = cap
        self._reach = reach

    def needed(self, moments: Moments) -> float:
        """Return how many trajectories the spread so far asks for."""
        if self._stderr is None:
            return self.cap
        spread = np.sqrt(moments.squares / max(moments.n - 1, 1))
        for_spread = (spread.max(initial=0) / self._stderr) ** 2
        # A small spread may mean a rare jump that is still to come.
        for_rare_jump = round(RULE_OF_THREE * self._reach / self._stderr, 6)
        return float(max(FEWEST, for_spread, for_rare_jump))

    def met(self, moments: Moments) -> bool:
        """Return whether the run has converged."""
        return self._stderr is not None and moments.n >= self.needed(moments)

    def stops(self, moments: Moments) -> bool:
        """Return whether to stop now.

        It looks only at counts of two significant digits, so that lucky dips do not end a run.
        """
        n = moments.n
        is_due = n >= FEWEST and n % 10 ** (len(str(n)) - 2) == 0
        return n >= self.cap or (is_due and self.met(moments))
