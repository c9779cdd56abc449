"""What a search is after, and how it measures a run."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from ..evolution.problem import Problem
from ..operators.checks import Array
from ..results.result import Result
from .methods import Task, lost_branch, rms

# Sites around an observable in which truncation is taken to harm it.
_SURROUNDINGS = 16
#: A dense ket of this size costs about as much as an MPS of a small bond, and loses nothing.
SMALL = 2**14


class Run(NamedTuple):
    """A result, with its values as a table, and how it was made."""

    result: Result
    values: Array
    seconds: float
    bond: int | None
    fineness: float
    #: At each time, the weight that it lost within reach of an observable.
    damage: Array


class Goal:
    """An error of ``tolerance`` on a task. Errors are tables, with a row for each time."""

    def __init__(self, task: Task, problem: Problem, tolerance: float) -> None:
        self.task, self.problem, self.tolerance = task, problem, tolerance
        self.layout, self.ranges = problem.measurements.layout, problem.measurements.ranges
        #: Whether the run starts from a mixture.
        self.mixed = len((start := problem.start()).kets) != 1 or bool(start.operators)
        span = max(max(s) - min(s) for s in problem.measurements.supports().values())
        self._reach = min((span + _SURROUNDINGS) / len(problem.dims), 1)

    def table(self, named: dict[str, Array], *lead: int) -> Array:
        """Named values as one table."""
        return self.layout.fill_(np.zeros((*lead, *self.ranges.shape), complex), named)

    def norm(self, table: Array) -> float:
        """The rms over all values, or with each observable counting the same if that is more."""
        each = [rms(table[:, columns.place]) for columns in self.layout.values()]
        return max(rms(table), rms(np.array(each)))

    def smoothed(self, change: Array) -> Array:
        """The size of a change, lifted where it only happens to cross zero."""
        relative = np.abs(change) / np.where(self.ranges > 0, self.ranges, 1)
        so_far = np.sqrt(np.cumsum((relative**2).mean(axis=1)) / np.arange(1, len(change) + 1))
        return np.asarray(np.hypot(relative, 0.7 * so_far[:, None]) * self.ranges)

    def run(
        self,
        method: Any,
        bond: int | None,
        fineness: float,
        task: Task | None = None,
        **options: Any,
    ) -> Run:
        """Solve the task, or another with the same observables."""
        started = time.perf_counter()
        result = (task or self.task).run(method, max_bond=bond, **options)
        return self.judged(result, time.perf_counter() - started, bond, fineness)

    def judged(self, result: Result, seconds: float, bond: int | None, fineness: float) -> Run:
        """A lost branch of an MPO counts in full, though its norm was tiny."""
        lost = self._reach * np.maximum(result.discarded - self.problem.discarded, 0)
        damage = lost + math.sqrt(min(lost_branch(result), 1))
        return Run(result, self.table(result.mean), seconds, bond, fineness, damage)
