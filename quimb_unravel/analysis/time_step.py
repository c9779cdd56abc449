"""Measuring the error of the time step, which all methods share."""

import math
from typing import NamedTuple

from ..dynamics.grid import Grid
from ..dynamics.lindblad import Lindblad
from ..solvers.problem import Problem
from .methods import Task, flat, rms

# The coarsest step tried, in default steps. Up to here the error is still second order.
_COARSEST = 8
_PILOT_BOND = 16
# Past this discarded weight, truncation may be most of the difference between two pilots.
_NOISY = 1e-3


class TimeStep(NamedTuple):
    """A step, and the rms error that it causes."""

    dt: float | None
    error: float


def choose_step(task: Task, problem: Problem, dt: float | None, allowed: float) -> TimeStep:
    """The largest step, up to ``dt``, whose error ``C dt²`` is ``allowed``.

    ``C`` comes from MPO pilots at three steps. They share a bond, so most of their truncation
    error cancels, and what is left can only make ``C`` look larger.
    """
    default = (schedule := problem.schedule(dt, allow_random=True)).dt
    if default is None or not isinstance(task.dynamics, Lindblad):
        return TimeStep(default, 0.0)  # The layers are the model itself.

    def actual(largest: float) -> float:
        return max(Grid(problem.t0, task.times, largest).lengths)

    largest = dt or _COARSEST * (schedule.default.nominal if schedule.default else default)
    if not (coarse := actual(largest)):
        return TimeStep(largest, 0.0)
    steps = [coarse, coarse / 2, coarse / 4]
    pilots = [task.run("mpo", dt=step, max_bond=_PILOT_BOND) for step in steps]
    values = [flat(pilot.mean, task.observables) for pilot in pilots]
    found = [rms(values[i] - values[i + 1]) / (0.75 * steps[i] ** 2) for i in range(2)]
    C = min(found) if pilots[-1].discarded[-1] > _NOISY else max(found)
    if C * coarse**2 <= allowed:
        return TimeStep(dt or coarse, C * coarse**2)
    step = actual(math.sqrt(allowed / C))
    return TimeStep(step, C * step**2)
