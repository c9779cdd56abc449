"""The warnings by which a solver says that its answer may be wrong, and what mends it."""

import math
from collections import Counter

import numpy as np

from ..dynamics.schedule import Schedule
from ..dynamics.time_step import ALLOWED
from ..engines.selection import EngineOptions
from ..operators.checks import Sites
from ..results.result import Result, TruncationWarning
from ..runtime.progress import is_muted, warn
from .problem import Problem

#: The discarded weight from which a bias may show: beside the usual error bars of trajectories,
#: and in an MPO, whose error goes with the square root of that weight, or worse.
KET_BIASING, DENSITY_BIASING = 1e-3, 1e-6
# A coupling is in danger if its amplitude in one step is within this factor of √cutoff.
_NEAR_CUTOFF = 30


def of_start(problem: Problem, one_to_one: bool = False) -> None:
    """Going on from a result. With ``one_to_one`` each of its trajectories goes on by itself."""
    for _, parent in problem.parents:
        if not problem.t0_given and parent.times[-1] > 0:
            warn(
                f"`state` is a Result that ended at {parent.times[-1]:g}, but this run starts at "
                f"0. Pass `t0`={parent.times[-1]:g} to go on from there, or `t0`=0 to start anew."
            )
        if parent.trajectories and not one_to_one:
            warn(
                f"`state` is a mean of {parent.trajectories} trajectories, whose sampling error is "
                "not in this run's `stderr`. Go on with evolve_trajectories, from the Result "
                "itself, to keep it."
            )


def of_step(schedule: Schedule) -> None:
    """A run so long that the default step could not be made fine enough."""
    if schedule.default and isinstance(schedule.dt, float) and schedule.dt > schedule.default.safe:
        warn(
            f"The run is so long that the default time step of {schedule.dt:.2g} may leave an "
            f"error over {ALLOWED:g}. Pass `dt`={schedule.default.safe:.2g}, or check that "
            "halving `dt` changes nothing."
        )


def of_truncation(
    result: Result, biasing: float, problem: Problem,
    schedule: Schedule | None = None, options: EngineOptions | None = None,
    at_the_edge: bool = False,
) -> None:  # fmt: skip
    """At most one warning, of the worst that truncation has done."""
    discarded, lost = float(result.discarded[-1]), result.settings.get("lost_trace", 0)
    capped = result.bond.max() == result.settings.get("max_bond")
    cure = "a larger `max_bond`" if capped else "a smaller `cutoff`"
    if problem.discarded > discarded / 2:
        cure = "a larger `max_bond` in the run that `state` came from"
    own = discarded - problem.discarded
    if schedule and options and not capped and _erases(own, problem, schedule, options):
        message = (
            f"`cutoff` = {options.least_cutoff:.2g} may erase a weak coupling anew in each of the "
            f"{schedule.steps:,} steps, though it discarded only {discarded:.2g}. Leave `cutoff` "
            "out, in double `precision`, to keep it."
        )
    elif lost > ALLOWED / 2:
        message = (
            f"Truncation changed the trace by {lost:.2g}, and discarded a weight of "
            f"{discarded:.2g}. A very mixed part of ρ has a tiny norm, and may have been dropped "
            f"whole. Check the result against {cure}, a larger `reweight`, or evolve_trajectories."
        )
    elif discarded > biasing:
        message = (
            f"Truncation discarded a weight of {discarded:.2g}, which may bias the result. "
            f"Check it against {cure}."
        )
    elif at_the_edge:
        message = (
            "Truncation came close to a very mixed part of ρ, whose norm is tiny, and may have "
            f"dropped what is measured in it. Check the result against {cure}, or use "
            "evolve_trajectories."
        )
    else:
        return
    warn(message, TruncationWarning)


def _erases(discarded: float, problem: Problem, schedule: Schedule, options: EngineOptions) -> bool:
    """Whether steps too small to pass the cutoff add up to something that shows."""
    steps, amplitude = schedule.steps, math.sqrt(options.least_cutoff)
    could_lose = min(steps * amplitude, math.sqrt(steps * max(discarded, 0)))
    if could_lose < ALLOWED or schedule.random or is_muted(TruncationWarning):
        return False
    totals = Counter[Sites]()
    for key, repeats in Counter(schedule.all_keys()).items():
        for sites, kraus, *_ in schedule.layer(key):
            if len(sites) > 1:
                d = problem.dims[sites[0]]
                halves = kraus[0].reshape((d, kraus.shape[1] // d) * 2).swapaxes(1, 2)
                values = np.linalg.svd(halves.reshape(d * d, -1), compute_uv=False)
                if values[1] < _NEAR_CUTOFF * amplitude * values[0]:
                    totals[sites] += repeats * values[1] / values[0]
    return max(totals.values(), default=0) > ALLOWED / 2
