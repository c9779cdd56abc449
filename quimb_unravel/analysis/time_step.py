"""Measuring the error of the time step, which all methods share."""

import dataclasses
import itertools
import math

import numpy as np

from ..dynamics.grid import Steps
from ..dynamics.lindblad import Lindblad, with_jumps
from ..dynamics.step_sizes import Pacing
from ..operators.checks import Array
from .goal import SMALL, Goal, Run
from .methods import Task

# Past this damage, truncation may be most of the difference between two pilots.
_DAMAGED = 0.01


class TimeStep:
    """The error ``C fineness²``. Where the layers are the model itself, ``C`` is zero."""

    def __init__(self, goal: Goal, largest: float | None) -> None:
        self._goal, self._largest, self._pacing = goal, largest, None
        self.C: Array | None = np.zeros(goal.ranges.shape)
        #: Whether the pilots were exact enough to be believed.
        self.sure = True
        self.pilots: list[Run] = []
        if isinstance(model := (problem := goal.problem).dynamics, Lindblad):
            self._pacing, self.C = (
                Pacing(model, problem.dims, problem.t0, problem.times, largest),
                None,
            )

    def steps(self, fineness: float) -> tuple[Steps | None, float]:
        """The solvers' ``dt``, and the fineness that it really has."""
        return self._pacing.steps(fineness) if self._pacing else (self._largest, 1.0)

    def error(self, fineness: float) -> Array:
        """As large as can be, until it has been measured."""
        ranges = self._goal.ranges
        return ranges if self.C is None else np.minimum(self.C * fineness**2, ranges)

    def fineness(self, allowed: float) -> float:
        """The coarsest whose error is ``allowed``."""
        assert self.C is not None
        return min(math.sqrt(allowed / (self._goal.norm(self.C) or 1e-300)), 1)

    def pilot(self, method: str, task: Task | None, runs: list[Run]) -> None:
        """Add a run at a small bond, with half the step of the one before."""
        dt, fineness = self.steps(0.5 ** len(runs))
        small = math.prod(self._goal.problem.dims) <= SMALL
        bond = 8 if method == "mpo" else None if small else 16
        runs.append(self._goal.run(method, bond, fineness, task, dt=dt, trajectories=1))

    def measure(self, method: str, whole: bool) -> None:
        """By runs that share a small bond, so that most of their truncation cancels.

        If ``method`` cannot do the ``whole`` task, or loses too much, a noiseless ket has a say.
        """
        goal, found = self._goal, []
        if whole:
            found.append(self._converged(method, None, self.pilots))
        self.sure = whole and self.pilots[-1].damage[-1] < _DAMAGED
        if not self.sure and (method == "mpo" or not whole):
            task = dataclasses.replace(goal.task, dynamics=with_jumps(goal.task.dynamics, ()))
            found += (
                []
                if task.refusal("jump", dt=self.steps(1)[0])
                else [self._converged("jump", task, [])]
            )
        # With no pilot of the noise, the step is no coarser than the solvers' own default.
        self.C = max(found if whole else [*found, goal.ranges * goal.tolerance * 10], key=goal.norm)

    def _converged(self, method: str, task: Task | None, runs: list[Run]) -> Array:
        """Three steps, and more while the changes are too large to be of second order."""
        goal = self._goal
        while len(runs) < 3 or goal.norm(runs[-1].values - runs[-2].values) > 0.03 * goal.norm(
            goal.ranges
        ):
            self.pilot(method, task, runs)
            if len(runs) > 4 and runs[-1].damage[-1] > _DAMAGED:
                break
        found = itertools.starmap(self.between, itertools.pairwise(runs[-3:]))
        return (min if runs[-1].damage[-1] > _DAMAGED / 10 else max)(found, key=goal.norm)

    def between(self, coarse: Run, fine: Run) -> Array:
        """``C`` from two runs that differ in their step alone."""
        return self._goal.smoothed(coarse.values - fine.values) / (
            coarse.fineness**2 - fine.fineness**2
        )
