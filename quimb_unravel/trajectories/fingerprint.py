"""The hashes by which a checkpoint or a merge recognises its own problem."""

from collections.abc import Sequence
from typing import Any

from ..dynamics.schedule import Schedule
from ..engines.selection import KET_CUTOFF
from ..evolution.problem import Problem
from ..operators.digest import digest
from ..operators.readout import Readout
from ..results.merging import requested
from ..results.result import Result


def of_dynamics(schedule: Schedule, readout: Readout) -> str:
    """The hash of the layers, and of how they are read."""
    noise = [(channel.where, channel.kraus) for channel in readout.noise]
    return digest([schedule.identity(), [readout.sites, sorted(readout.confusion.items()), noise]])


def of_defaults(
    problem: Problem, schedule: Schedule, readout: Readout, parent: Result | None,
    unraveling: Any, cutoff: Any,
) -> dict[str, str]:  # fmt: skip
    """The hashes of what was left to default, as format 1 filled it in.

    Defaults may change, but these stay. So the same call is known in every release.
    """
    marks = {}
    if default := schedule.default:
        nominal = schedule if default.nominal == schedule.dt else problem.schedule(default.nominal)
        marks["dynamics"] = of_dynamics(nominal, readout)
    if isinstance(unraveling, str) and unraveling == "auto":
        marks["unraveling"] = digest("projector")
    if cutoff is None:
        marks["cutoff"] = digest(KET_CUTOFF)
    if parent:
        marks["state"] = digest(sorted(requested(parent.settings).items()))
    return marks


def of_problem(
    problem: Problem, schedule: Schedule, readout: Readout, state: Any,
    unraveling: Any, max_bond: int | None, cutoff: float,
) -> dict[str, str]:  # fmt: skip
    """The hashes of the run as it is made."""
    marks = {
        "state": state,
        "times": [problem.t0, problem.times],
        "observables": sorted(problem.measurements.identity.items()),
        "unraveling": unraveling,
        "max_bond": str(max_bond),
        "cutoff": cutoff,
    }
    return {"dynamics": of_dynamics(schedule, readout)} | {k: digest(m) for k, m in marks.items()}


def of_states(identity: Sequence[Any], count: int) -> str:
    """The hash of the first parts of a start, without their weights."""
    return digest([arrays for _, arrays in identity[:count]])
