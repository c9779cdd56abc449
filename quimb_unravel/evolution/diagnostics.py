"""These are the warnings by which a solver says that its answer may be wrong, and what mends it."""

import math

from ..dynamics.couplings import couplings
from ..dynamics.schedule import Schedule
from ..dynamics.time_step import ALLOWED
from ..results.merging import was_capped
from ..results.result import Result, TruncationWarning
from ..runtime.progress import is_muted, warn
from .problem import Problem
from .setup import RunSetup

#: From this discarded weight, a bias may show beside the usual error bars of trajectories.
KET_BIASING = 1e-3
#: An MPO's error goes with the square root of its discarded weight, or worse, so its limit is
#: lower.
DENSITY_BIASING = 1e-6
# A coupling is in danger if its amplitude in one step is within this factor of √cutoff.
_NEAR_CUTOFF = 30


def check_initial_state(problem: Problem, one_to_one: bool = False) -> None:
    """Warn of going on from a result. With ``one_to_one`` each trajectory goes on by itself."""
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


def check_time_step(schedule: Schedule) -> None:
    """Warn of a run so long that the default step could not be made fine enough."""
    if schedule.default and isinstance(schedule.dt, float) and schedule.dt > schedule.default.safe:
        warn(
            f"The run is so long that the default time step of {schedule.dt:.2g} may leave an "
            f"error over {ALLOWED:g}. Pass `dt`={schedule.default.safe:.2g}, or check that "
            "halving `dt` changes nothing."
        )


def check_truncation(
    result: Result,
    biasing: float,
    problem: Problem,
    setup: RunSetup | None = None,
    at_the_edge: bool = False,
) -> None:
    """Warn of the worst that truncation has done. The exact solver has no ``setup``."""
    discarded = float(result.discarded[-1])
    lost_trace = result.settings.get("lost_trace", 0)
    is_capped = was_capped(result) or result.bond.max() == result.settings.get("max_bond")
    cure = "a larger `max_bond`" if is_capped else "a smaller `cutoff`"
    if problem.discarded > discarded / 2:
        cure = "a larger `max_bond` in the run that `state` came from"
    if setup and not is_capped and _erases_a_coupling(discarded - problem.discarded, setup):
        message = (
            f"`cutoff` = {setup.engine.least_cutoff:.2g} may erase a weak coupling anew in each of "
            f"the {setup.schedule.steps:,} steps, though it discarded only {discarded:.2g}. Leave "
            "`cutoff` out, in double `precision`, to keep it."
        )
    elif lost_trace > ALLOWED / 2:
        message = (
            f"Truncation changed the trace by {lost_trace:.2g}, and discarded a weight of "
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


def _erases_a_coupling(discarded: float, setup: RunSetup) -> bool:
    """Return whether steps too small to pass the cutoff add up to something that shows."""
    schedule = setup.schedule
    amplitude = math.sqrt(setup.engine.least_cutoff)
    could_lose = min(schedule.steps * amplitude, math.sqrt(schedule.steps * max(discarded, 0)))
    if could_lose < ALLOWED or schedule.random or is_muted(TruncationWarning):
        return False
    weak = [c for c in couplings(schedule).values() if c.strongest < _NEAR_CUTOFF * amplitude]
    return any(coupling.angle > ALLOWED / 2 for coupling in weak)
