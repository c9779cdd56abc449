"""`evolve` and `recommend` both run this race of methods."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from ..ensemble.seeds import fresh_seed
from ..evolution.problem import Problem
from ..operators import checks
from ..runtime import deadline
from .goal import Goal
from .methods import Task, is_mpo
from .refinement import MOST_DENSE, Refinement, SampledRefinement
from .time_step import TimeStep

#: With no budget, a method that would need more seconds than this is out of reach.
PATIENCE = 900


class Search:
    """This races methods.

    ``arguments`` are a solver's positional ones; ``workers`` are for long runs.
    """

    def __init__(
        self,
        arguments: tuple[Any, Any, Any, Any],
        tolerance: Any,
        budget: Any,
        seed: Any,
        options: dict[str, Any],
        workers: dict[str, Any],
    ) -> None:
        self.problem = problem = Problem(*arguments, options["t0"], options["dims"])
        self.budget = math.inf if budget is None else checks.positive("budget", budget)
        self._end = time.perf_counter() + self.budget
        self._workers = workers
        if workers["workers"] is not None:
            checks.integer("workers", workers["workers"])
        self.seed = fresh_seed() if seed is None else checks.integer("seed", seed, 0)
        if not problem.measurements.width:
            raise ValueError(
                "`observables` must hold one that is not an Entropy, to have an error."
            )
        quiet = options | {"seed": self.seed, "workers": 1, "progbar": False}
        dynamics, state, _, observables = arguments
        task = Task(dynamics, state, problem.times, dict(observables), quiet, UserWarning)
        self.goal = Goal(task, problem, checks.positive("tolerance", tolerance))
        self.refinements: list[Refinement] = []

    @property
    def left(self) -> float:
        """These are the seconds that are left of the budget."""
        return self._end - time.perf_counter()

    def enter(self, methods: Mapping[str, Any], largest_step: float | None) -> None:
        """Line the methods up, and make a first run if the budget lets it finish."""
        goal = self.goal
        self.step = TimeStep(goal, largest_step)
        dt = self.step.steps(1)[0]
        schedule = self.problem.schedule(dt, allow_random=True)
        self.noisy = schedule.noisy or goal.starts_mixed
        for label, method in methods.items():
            kind = SampledRefinement if self.noisy and not is_mpo(method) else Refinement
            self.refinements.append(refinement := kind(label, method, goal, self.step))
            if isinstance(refinement, SampledRefinement):
                refinement.workers = self._workers
        self._pilot = "mpo" if self.noisy else "jump"
        self._whole = self.step.C is None and not goal.task.refusal(self._pilot, dt=dt)
        if self._whole:
            self._warm_up(self._pilot)
            with contextlib.suppress(deadline.OutOfTime), deadline.within(min(self.left, PATIENCE)):
                self.step.pilot(self._pilot, None, self.step.pilots)

    def _warm_up(self, method: Any) -> None:
        """Compile what a method needs. That is no part of the budget, or of the method's cost."""
        started = time.perf_counter()
        self.goal.task.warm_up(method)
        if not is_mpo(method) and math.prod(self.problem.dims) <= MOST_DENSE:
            self.goal.task.warm_up("jump", "vector")
        self._end += time.perf_counter() - started

    def race(self, worthwhile: Callable[[list[Refinement]], list[Refinement]]) -> None:
        """Give the next run to the method that looks cheapest, among the ``worthwhile`` ones."""
        try:
            with deadline.within(min(self.left, PATIENCE)):
                if self.step.C is None:
                    self.step.measure(self._pilot, self._whole)
        except deadline.OutOfTime:
            return
        while rivals := [x for x in worthwhile(self.refinements) if not x.ended]:
            # One that is not yet shown to converge may need much more than its outlook.
            refinement = min(rivals, key=lambda x: (x.spent + x.outlook) * (1 if x.planned else 2))
            if self.left <= 0:
                return
            if self.budget == math.inf and refinement.outlook > PATIENCE:
                refinement.ended = f"would take over {refinement.outlook:,.0f} s"
            elif refinement.next_seconds > self.left:
                refinement.ended = "its next run would pass the budget"
            else:
                self._advance(refinement)

    def _advance(self, refinement: Refinement) -> None:
        if not refinement.runs:
            self._warm_up(refinement.method)
        started = time.perf_counter()
        try:
            with deadline.within(self.left):
                refinement.advance(in_reach=refinement.outlook < self.left)
        except deadline.OutOfTime:
            refinement.ended = "stopped at the budget"
        except (ArithmeticError, MemoryError, TypeError, ValueError) as error:
            refinement.ended = f"stopped: {error}"
            refinement.failure = error
            if all(x.failure and not x.runs for x in self.refinements):
                raise
        refinement.spent += time.perf_counter() - started
