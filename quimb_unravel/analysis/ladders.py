"""Pilot runs that climb through bonds until a method is shown to be accurate enough.

Every pilot runs to the last output time, because bonds saturate late.
"""

import abc
import functools
import math
from typing import Any

import numpy as np
import scipy.special

from ..ensemble.run import predicted_seconds
from ..results.result import Result
from ..solvers.problem import Problem
from .methods import Task, flat, lost_branch, rms

# The error at a bond, over its change when the bond doubles: the larger bond errs too.
_ERROR_OVER_CHANGE = 1.3
# What the larger of two bonds may lose: outright, and as a share of what the smaller one does.
_MOST_DAMAGE, _MOST_DAMAGE_RATIO = 0.3, 0.6
# Sites around an observable in which truncation is taken to harm it.
_SURROUNDINGS = 16
# One run's sampling error scatters. It may pass this many times its share, with this chance.
_OVERSHOOT, _RISK = 1.5, 0.01
_FIRST_BOND = 4
_FIRST_TRAJECTORIES, _MOST_TRAJECTORIES = 16, 128


class Ladder(abc.ABC):
    """One method's pilots. ``step_error`` is the part of ``tolerance`` that is already spent."""

    def __init__(
        self, label: str, method: Any, task: Task, problem: Problem,
        tolerance: float, step_error: float, workers: int | None,
    ) -> None:  # fmt: skip
        self.label, self.method, self._task, self._workers = label, method, task, workers
        self._tolerance, self._step_error = tolerance, step_error
        span = max(s.sites[-1] - s.sites[0] for s in problem.measurements.probes.strings)
        self._reach = min((span + _SURROUNDINGS) / len(problem.dims), 1)
        self._problem = problem
        self.max_bond, self.spent = _FIRST_BOND, 0.0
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
    def next_pilot(self) -> float:
        """The least seconds that the next pilot is likely to take."""
        return 1.5 * max((pilot.seconds for pilot in self.pilots.values()), default=0)

    @property
    def trajectories(self) -> int:
        """How many the tolerance needs."""
        return 0

    @property
    def sampling(self) -> float:
        """The rms sampling error of so many."""
        return 0.0

    @property
    def _allowed(self) -> float:
        """The truncation error that the tolerance has room for."""
        return self._tolerance - self._step_error

    @property
    @abc.abstractmethod
    def seconds(self) -> float:
        """The cost of a full run, which is a lower bound until it has converged."""

    @abc.abstractmethod
    def advance(self) -> None:
        """Run one more pilot, and judge."""

    @abc.abstractmethod
    def _pilot(self, bond: int) -> Result: ...

    def _accept(self, truncation: float, checked_at: int | None = None) -> None:
        """Doubling a bond costs about four times more, so also try three quarters of it."""
        self.truncation, self.ended = truncation, "converged"
        if checked_at is None or self.max_bond == _FIRST_BOND:
            return
        accepted, count, between = self.max_bond, self.trajectories, 3 * self.max_bond // 4
        self.pilots[between] = self._pilot(between)
        self.max_bond = between
        self.truncation = self._error(checked_at)
        # More bias leaves less room for noise, and the extra trajectories may eat the gain.
        if self.truncation > self._allowed or self.trajectories > 1.7 * count:
            self.max_bond, self.truncation = accepted, truncation

    def _change(self, bond: int) -> float:
        names = self._task.observables
        return rms(
            flat(self.pilots[self.max_bond].mean, names) - flat(self.pilots[bond].mean, names)
        )

    def _untruncated(self, bond: int) -> bool:
        pilot = self.pilots[bond]
        if lost_branch(pilot) > self._allowed / 4:
            return False
        return bool(pilot.discarded[-1] < (1e-6 if pilot.bond.max() < bond else 1e-14))

    def _damage(self, bond: int) -> float:
        """From 0 to 1: the weight that a pilot has lost within reach of an observable."""
        if lost_branch(self.pilots[bond]) > self._allowed / 4:
            return 1.0
        return -math.expm1(-self._reach * self.pilots[bond].discarded[-1])

    def _error(self, bond: int) -> float:
        """The error at `max_bond`, from its change at ``bond``.

        Errors go with the amplitude that is lost, the square root of the damage. The error is
        infinite unless ``bond`` does much less damage: two bonds that lose everything agree too.
        """
        if self._untruncated(bond):
            return self._change(bond)
        ratio = self._damage(bond) / max(self._damage(self.max_bond), 1e-300)
        if ratio > _MOST_DAMAGE_RATIO or self._damage(bond) > _MOST_DAMAGE:
            return math.inf
        return self._change(bond) * max(_ERROR_OVER_CHANGE, 1 / (1 - math.sqrt(ratio)))


class MpoLadder(Ladder):
    """An MPO's error has plateaus, so a bond is checked against twice and four times itself."""

    @property
    def seconds(self) -> float:
        return self.latest.seconds if self.latest else 0.0

    def _pilot(self, bond: int) -> Result:
        return self._task.run(self.method, max_bond=bond)

    def advance(self) -> None:
        bond = 2 * max(self.pilots, default=self.max_bond // 2)
        self.pilots[bond] = self._pilot(bond)
        self.truncation = None
        while self.max_bond < bond:
            error = max(self._error(bond), self._change(2 * self.max_bond))
            if error <= self._allowed:
                # It stands on two bonds if the third is not needed, or does not fit in the budget.
                self.truncation = error
                steep = self._damage(bond) < self._damage(self.max_bond) / 20
                if steep or bond > 2 * self.max_bond or self._untruncated(bond):
                    self._accept(error, bond)
                return
            self.max_bond *= 2
        if self._untruncated(bond):
            self._accept(0.0)


class TrajectoryLadder(Ladder):
    """Pilots at two bonds share their random numbers, so most of their noise cancels."""

    _count = _FIRST_TRAJECTORIES

    @property
    def _allowed(self) -> float:
        """Half the squared tolerance is kept for noise, or less if the smallest run needs less."""
        noise = np.clip(self._spread**2 / _FIRST_TRAJECTORIES / self._tolerance**2, 0.2, 0.5)
        return self._tolerance * math.sqrt(1 - noise) - self._step_error

    @property
    def _spread(self) -> float:
        pilot = self.latest
        assert pilot is not None
        return rms(flat(pilot.stderr, self._task.observables)) * math.sqrt(pilot.trajectories)

    @property
    def _margin(self) -> float:
        """How far below its share the variance must be: further, the fewer independent values."""
        pilot = self.latest
        assert pilot is not None
        samples = flat(pilot.samples, self._task.observables, (pilot.trajectories,))
        variances = np.linalg.svd(samples - samples.mean(axis=0), compute_uv=False) ** 2
        freedom = variances.sum() ** 2 / np.sum(variances**2)
        return max(float(scipy.special.chdtri(freedom, _RISK)) / freedom / _OVERSHOOT**2, 1.3)

    @property
    def trajectories(self) -> int:
        if self._spread < 1e-3 * self._tolerance:
            return max(self._for_rare_jumps, _FIRST_TRAJECTORIES)
        left = self._tolerance**2 - (self._step_error + (self.truncation or 0)) ** 2
        return max(
            math.ceil(self._margin * self._spread**2 / left),
            self._for_rare_jumps,
            _FIRST_TRAJECTORIES,
        )

    @functools.cached_property
    def _for_rare_jumps(self) -> int:
        """A jump that is too rare to show in so many trajectories is too rare to matter."""
        problem = self._problem
        schedule = problem.schedule(self._task.options["dt"], allow_random=True)
        return math.ceil(3 * problem.reach(schedule, problem.start(True)) / self._tolerance)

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

    def _pilot(self, bond: int) -> Result:
        return self._task.run(
            self.method, max_bond=bond, trajectories=self._count, keep_samples=True
        )

    def advance(self) -> None:
        bond = 2 * self.max_bond if self._has(self.max_bond) else self.max_bond
        self.pilots[bond] = self._pilot(bond)
        while self.ended is None and self._has(self.max_bond) and self._judge():
            self.max_bond *= 2

    def _judge(self) -> bool:
        """Accept this bond, ask for more pilots, or return True to give it up."""
        larger, damage = 2 * self.max_bond, self._damage(self.max_bond)
        if self._untruncated(self.max_bond) or damage <= self._allowed / 4:
            self._accept(damage)
        elif damage > 2 * _MOST_DAMAGE:
            return True
        elif self._has(larger):
            error, noise = self._error(larger), _ERROR_OVER_CHANGE * self._paired_noise(larger)
            # More pilots help if noise may be all of the change, and can be brought low enough.
            quietest = noise * math.sqrt(self._count / _MOST_TRAJECTORIES)
            if error <= self._allowed:
                self._accept(error, larger)
            elif error < 2 * noise and quietest < min(self._allowed, noise):
                self._count *= 2
            else:
                return True
        return False

    def _paired_noise(self, bond: int) -> float:
        names, lead = self._task.observables, (self._count,)
        ours, theirs = (flat(self.pilots[b].samples, names, lead) for b in (self.max_bond, bond))
        return rms(np.std(ours - theirs, axis=0, ddof=1)) / math.sqrt(self._count)
