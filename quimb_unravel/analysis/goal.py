"""A goal says what a search is after, and how it measures a run."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from ..evolution.problem import Problem
from ..results.result import Result
from ..tensors.types import Array
from .methods import Task, lost_branch, rms

# Truncation is taken to harm an observable within so many sites around it. This is fitted, and
# tests/benchmarks/honesty.py checks it.
_SURROUNDINGS = 16
#: A dense ket of this size costs about as much as an MPS of a small bond, and loses nothing.
SMALL = 2**14


class Run(NamedTuple):
    """This is a result, with its values as a table, and how it was made."""

    result: Result
    values: Array
    seconds: float
    max_bond: int | None
    relative_step: float
    #: At each time, this is the weight that it lost within reach of an observable.
    local_discarded: Array

    @property
    def capped(self) -> bool:
        """This tells whether ``max_bond`` may have truncated it: at the start, or at any step."""
        is_full = self.result.bond.max() >= (self.max_bond or math.inf)
        return bool(is_full or self.result.settings["capped"])


class Goal:
    """This asks for an error of ``tolerance`` on a task.

    Errors are tables, with a row for each time.
    """

    def __init__(self, task: Task, problem: Problem, tolerance: float) -> None:
        self.task = task
        self.problem = problem
        self.tolerance = tolerance
        self.layout = problem.measurements.layout
        self.ranges = problem.measurements.ranges
        self.starts_mixed = not problem.initial_state().is_pure
        span = max(max(s) - min(s) for s in problem.measurements.supports().values())
        self._reach = min((span + _SURROUNDINGS) / len(problem.dims), 1)

    def table(self, named: dict[str, Array], *lead: int) -> Array:
        """Return named values as one table."""
        return self.layout.fill_(np.zeros((*lead, *self.ranges.shape), complex), named)

    def norm(self, table: Array) -> float:
        """Return the rms over all values, or over observables if that is more."""
        each = [rms(table[:, columns.place]) for columns in self.layout.values()]
        return max(rms(table), rms(np.array(each)))

    def run(
        self,
        method: Any,
        max_bond: int | None,
        relative_step: float,
        task: Task | None = None,
        **options: Any,
    ) -> Run:
        """Solve the task, or another with the same observables."""
        started = time.perf_counter()
        result = (task or self.task).run(method, max_bond=max_bond, **options)
        return self.judged(result, time.perf_counter() - started, max_bond, relative_step)

    def judged(
        self, result: Result, seconds: float, max_bond: int | None, relative_step: float
    ) -> Run:
        """Return a result as a run.

        A lost branch of an MPO counts in full, though its norm was tiny.
        """
        lost = self._reach * np.maximum(result.discarded - self.problem.discarded, 0)
        local_discarded = lost + math.sqrt(min(lost_branch(result), 1))
        return Run(
            result, self.table(result.mean), seconds, max_bond, relative_step, local_discarded
        )
