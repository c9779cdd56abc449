"""The error of the time step is measured here, once for all methods, by pilot runs."""

import dataclasses
import itertools
import math

import numpy as np

from ..convergence.step_error import ORDER, error_coefficient, step_for_error
from ..dynamics.grid import Steps
from ..dynamics.lindblad import Lindblad, with_jumps
from ..dynamics.step_sizes import StepSizes
from ..tensors.types import Array
from .goal import SMALL, Goal, Run
from .methods import Task

# The constants here are fitted, and tests/benchmarks/honesty.py checks them.
# Past this local discarded weight, truncation may be most of the difference between two pilots.
_TRUNCATED = 0.01
# Past this one it adds to the difference, so the smaller of two estimates is the better.
_SLIGHTLY_TRUNCATED = _TRUNCATED / 10
# A change of more than this share of the values' ranges is too large to be of second order.
_SECOND_ORDER = 0.03
# Three pilots give two estimates. Truncated ones are not refined beyond the last number.
_FEWEST_PILOTS = 3
_MOST_TRUNCATED_PILOTS = 5
_MPO_BOND_DIM = 8
_KET_BOND_DIM = 16
# With no pilot of the noise, this times the tolerance keeps the step at the solvers' own default.
_UNPILOTED = 10


class TimeStep:
    """This is the error ``C · relative_step²``.

    If the layers are the model itself, ``C`` is zero.
    """

    def __init__(self, goal: Goal, largest: float | None) -> None:
        self._goal = goal
        self._largest = largest
        self._step_sizes: StepSizes | None = None
        self.C: Array | None = np.zeros(goal.ranges.shape)
        #: This tells whether the pilots were exact enough to be believed.
        self.sure = True
        self.pilots: list[Run] = []
        problem = goal.problem
        model = problem.dynamics
        if isinstance(model, Lindblad):
            self._step_sizes = StepSizes(model, problem.dims, problem.t0, problem.times, largest)
            self.C = None

    def steps(self, relative_step: float) -> tuple[Steps | None, float]:
        """Return the solvers' ``dt``, and the relative step that it really has."""
        return self._step_sizes.steps(relative_step) if self._step_sizes else (self._largest, 1.0)

    def error(self, relative_step: float) -> Array:
        """Return each value's error, which is as large as can be until it has been measured."""
        ranges = self._goal.ranges
        return ranges if self.C is None else np.minimum(self.C * relative_step**ORDER, ranges)

    def relative_step(self, allowed: float) -> float:
        """Return the coarsest relative step whose error is ``allowed``."""
        assert self.C is not None
        return min(step_for_error(self._goal.norm(self.C), allowed), 1)

    def pilot(self, method: str, task: Task | None, runs: list[Run]) -> None:
        """Add a run at a small bond dimension, with half the step of the one before."""
        dt, relative_step = self.steps(0.5 ** len(runs))
        small = math.prod(self._goal.problem.dims) <= SMALL
        ket_bond_dim = None if small else _KET_BOND_DIM
        max_bond = _MPO_BOND_DIM if method == "mpo" else ket_bond_dim
        runs.append(self._goal.run(method, max_bond, relative_step, task, dt=dt, trajectories=1))

    def measure(self, method: str, whole: bool) -> None:
        """Find ``C`` by runs that share a small bond dimension, so that most truncation cancels.

        If ``method`` cannot do the ``whole`` task, or loses too much, a noiseless ket has a say.
        """
        goal = self._goal
        found = []
        if whole:
            found.append(self._converged(method, None, self.pilots))
        self.sure = whole and self.pilots[-1].local_discarded[-1] < _TRUNCATED
        if not self.sure and (method == "mpo" or not whole):
            noiseless = dataclasses.replace(goal.task, dynamics=with_jumps(goal.task.dynamics, ()))
            if not noiseless.refusal("jump", dt=self.steps(1)[0]):
                found.append(self._converged("jump", noiseless, []))
        if not whole:
            found.append(goal.ranges * goal.tolerance * _UNPILOTED)
        self.C = max(found, key=goal.norm)

    def _converged(self, method: str, task: Task | None, runs: list[Run]) -> Array:
        """Return ``C`` from three steps, or more while the changes are not of second order."""
        goal = self._goal
        large = _SECOND_ORDER * goal.norm(goal.ranges)
        while len(runs) < _FEWEST_PILOTS or goal.norm(runs[-1].values - runs[-2].values) > large:
            self.pilot(method, task, runs)
            if len(runs) >= _MOST_TRUNCATED_PILOTS and runs[-1].local_discarded[-1] > _TRUNCATED:
                break
        estimates = [self.between(*pair) for pair in itertools.pairwise(runs[-_FEWEST_PILOTS:])]
        if runs[-1].local_discarded[-1] > _SLIGHTLY_TRUNCATED:
            return min(estimates, key=goal.norm)
        return max(estimates, key=goal.norm)

    def between(self, coarse: Run, fine: Run) -> Array:
        """Return ``C`` from two runs that differ in their step alone."""
        change = coarse.values - fine.values
        return error_coefficient(
            change, coarse.relative_step, fine.relative_step, self._goal.ranges
        )
