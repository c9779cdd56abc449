"""Pilot runs that climb through bonds until a method is shown to be accurate enough.

Every pilot runs to the last output time, because bonds saturate late.
"""

import abc
import math
from typing import Any

import numpy as np

from ..ensemble.run import predicted_seconds
from ..results.result import Result
from .methods import Task, flat, rms

# The error at a bond, over its change when the bond doubles: the larger bond errs too.
_ERROR_OVER_CHANGE = 1.3
# Sampling aims this far below its share in variance, since one run's error scatters.
_SAMPLING_MARGIN = 1.5
_FIRST_TRAJECTORIES, _MOST_TRAJECTORIES = 16, 128


class Ladder(abc.ABC):
    """One method's pilots. ``step_error`` is the part of ``tolerance`` that is already spent."""

    #: The share of the tolerance that may go to bias.
    _bias_share: float

    def __init__(
        self, label: str, method: Any, task: Task,
        tolerance: float, step_error: float, workers: int | None,
    ) -> None:  # fmt: skip
        self.label, self.method, self._task, self._workers = label, method, task, workers
        self._tolerance, self._step_error = tolerance, step_error
        self._allowed = self._bias_share * tolerance - step_error
        self.max_bond, self.spent = 4, 0.0
        #: The truncation error at `max_bond`, once that is shown to be small enough.
        self.truncation: float | None = None
        #: Why it climbs no further, if it does not.
        self.ended: str | None = None
        self.pilots: dict[int, Result] = {}

    @property
    def latest(self) -> Result | None:
        """The pilot at `max_bond`, or the nearest below."""
        below = [bond for bond in self.pilots if bond <= self.max_bond]
        return self.pilots[max(below)] if below else None

    @property
    def trajectories(self) -> int:
        """How many the tolerance needs."""
        return 0

    @property
    def sampling(self) -> float:
        """The rms sampling error of so many."""
        return 0.0

    @property
    @abc.abstractmethod
    def seconds(self) -> float:
        """The cost of a full run, which is a lower bound until it has converged."""

    @abc.abstractmethod
    def advance(self) -> None:
        """Run one more pilot, and judge."""

    def _accept(self, truncation: float) -> None:
        self.truncation, self.ended = truncation, "converged"

    def _change(self, bond: int) -> float:
        names = self._task.observables
        return rms(
            flat(self.pilots[self.max_bond].mean, names) - flat(self.pilots[bond].mean, names)
        )

    def _untruncated(self, bond: int) -> bool:
        pilot = self.pilots[bond]
        return (
            bool(pilot.bond.max() < bond and pilot.discarded[-1] < 1e-6)
            or pilot.discarded[-1] < 1e-14
        )

    def _improves(self, bond: int, most: float) -> bool:
        """Whether ``bond`` discards much less. Two bonds that both lose everything agree too."""
        ours, theirs = (self.pilots[b].discarded[-1] for b in (self.max_bond, bond))
        return bool(theirs <= min(0.7 * ours, most))


class MpoLadder(Ladder):
    """An MPO's error has plateaus, so a bond is checked against twice and four times itself."""

    _bias_share = 1.0

    @property
    def seconds(self) -> float:
        return self.latest.seconds if self.latest else 0.0

    def advance(self) -> None:
        bond = 2 * max(self.pilots, default=self.max_bond // 2)
        self.pilots[bond] = self._task.run(self.method, max_bond=bond)
        self.truncation = None
        while self.max_bond < bond:
            larger = [b for b in self.pilots if b > self.max_bond]
            exact = self._untruncated(bond)
            error = (
                self._change(bond) if exact else _ERROR_OVER_CHANGE * max(map(self._change, larger))
            )
            if error <= self._allowed and (exact or self._improves(bond, 0.3)):
                # It stands on two bonds if the third does not fit in the budget.
                self.truncation = error
                if exact or len(larger) > 1:
                    self._accept(error)
                return
            self.max_bond *= 2
        if self._untruncated(bond):
            self._accept(0.0)


class TrajectoryLadder(Ladder):
    """Pilots at two bonds share their random numbers, so most of their noise cancels."""

    _bias_share = 0.7
    _count = _FIRST_TRAJECTORIES

    @property
    def _spread(self) -> float:
        pilot = self.latest
        assert pilot is not None
        return rms(flat(pilot.stderr, self._task.observables)) * math.sqrt(pilot.trajectories)

    @property
    def trajectories(self) -> int:
        if self._spread < 1e-3 * self._tolerance:
            # A jump too rare to show in this many trajectories is too rare to matter.
            return max(math.ceil(1 / self._tolerance), _FIRST_TRAJECTORIES)
        left = self._tolerance**2 - (self._step_error + (self.truncation or 0)) ** 2
        return max(math.ceil(_SAMPLING_MARGIN * self._spread**2 / left), _FIRST_TRAJECTORIES)

    @property
    def sampling(self) -> float:
        return self._spread / math.sqrt(self.trajectories)

    @property
    def seconds(self) -> float:
        if self.latest is None:
            return 0.0
        each = self.latest.seconds / self.latest.trajectories
        return predicted_seconds(each * self.trajectories, self._workers)

    def _has(self, bond: int) -> bool:
        return bond in self.pilots and self.pilots[bond].trajectories == self._count

    def advance(self) -> None:
        bond = 2 * self.max_bond if self._has(self.max_bond) else self.max_bond
        self.pilots[bond] = self._task.run(
            self.method, max_bond=bond, trajectories=self._count, keep_samples=True
        )
        while self.ended is None and self._has(self.max_bond) and self._judge():
            self.max_bond *= 2

    def _judge(self) -> bool:
        """Accept this bond, ask for more pilots, or return True to give it up."""
        ours, larger = self.pilots[self.max_bond], 2 * self.max_bond
        discarded, hopeless = float(ours.discarded[-1]), 0.1 * len(ours.settings["dims"])
        if self._untruncated(self.max_bond) or discarded <= self._allowed / 4:
            self._accept(discarded)
        elif discarded > hopeless:
            return True
        elif self._has(larger):
            if not self._improves(larger, hopeless):
                return True
            error = _ERROR_OVER_CHANGE * self._change(larger)
            noise = _ERROR_OVER_CHANGE * self._paired_noise(larger)
            # More pilots help if noise may be all of the change, and can be brought low enough.
            quietest = noise * math.sqrt(self._count / _MOST_TRAJECTORIES)
            if error <= self._allowed:
                self._accept(error)
            elif error < 2 * noise and quietest < min(self._allowed, noise):
                self._count *= 2
            else:
                return True
        return False

    def _paired_noise(self, bond: int) -> float:
        names, lead = self._task.observables, (self._count,)
        ours, theirs = (flat(self.pilots[b].samples, names, lead) for b in (self.max_bond, bond))
        return rms(np.std(ours - theirs, axis=0, ddof=1)) / math.sqrt(self._count)
