"""Choosing a method by pilot runs."""

import dataclasses
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics.schedule import Dynamics
from ..ensemble.seeds import fresh_seed
from ..operators import checks
from ..runtime import deadline
from ..solvers.problem import Problem
from .ladders import Ladder, MpoLadder, TrajectoryLadder
from .methods import Task, flat, is_mpo, labelled
from .plan import Plan
from .time_step import TimeStep, choose_step

# The share of the tolerance that the time step may take.
_STEP_SHARE = 0.3
# A rival is followed up only while it could be this many times faster than the best so far.
_WORTHWHILE = 1.3


def recommend(
    dynamics: Dynamics,
    state: Any,
    times: ArrayLike,
    observables: Mapping[str, Any],
    *,
    tolerance: float,
    dt: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    budget: float = 60,
    methods: Iterable[Any] | Mapping[str, Any] = (
        "mpo",
        "jump",
        "homodyne",
        "projector",
        "gedo",
        "wootters",
    ),
    t0: float | None = None,
    dims: int | Sequence[int] | None = None,
) -> Plan:
    """Find the fastest method whose total error is within ``tolerance``.

    The total is ``√((time step + truncation)² + sampling²)``, as a root mean square over the
    times and the observables other than entropies. Each part is measured by pilot runs.

    Parameters
    ----------
    dynamics, state, times, observables, seed, t0, dims
        As for the solvers.
    tolerance : float
    dt : float, optional
        The largest step to consider. Functions of time need it.
    workers : int, optional
        For the plan's run and its predicted time. Pilots run in this process.
    budget : float
        Seconds for all the pilots, after any first compilation.
    methods : sequence or dict
        The candidates, as in `compare`.

    Examples
    --------
    >>> import quimb_unravel as qun
    >>> problem = qun.models.ising(4, 0.5), "1111", [0, 1, 2], {"z": qun.Profile("Z")}
    >>> qun.recommend(*problem, tolerance=1e-3).method
    'mpo'
    """
    problem = Problem(dynamics, state, times, observables, t0, dims)
    tolerance, budget = checks.positive("tolerance", tolerance), checks.positive("budget", budget)
    workers = None if workers is None else checks.integer("workers", workers)
    seed = fresh_seed() if seed is None else checks.integer("seed", seed, 0)
    by_label = labelled(methods, len(problem.dims))
    options = {"t0": t0, "dims": dims, "dt": dt, "seed": seed, "workers": workers}
    task = Task(dynamics, state, problem.times, dict(observables or {}), options)
    if not task.comparable:
        raise ValueError("`observables` must hold one that is not an Entropy, to have an error.")
    # The pilots have their own seed, so the plan's run does not repeat the luck that chose it.
    quiet = {"seed": seed + 1, "workers": 1, "progbar": False}
    problem = Problem(dynamics, state, times, task.comparable, t0, dims)
    pilot = dataclasses.replace(
        task, observables=task.comparable, options=options | quiet, measured=UserWarning
    )
    refusals = {label: pilot.refusal(method) for label, method in by_label.items()}
    if None not in refusals.values():
        raise next(error for error in refusals.values() if error)
    for method in ("mpo", *by_label.values()):
        pilot.warm_up(method)

    end = time.perf_counter() + budget
    try:
        with deadline.within(budget):
            step = choose_step(pilot, problem, dt, _STEP_SHARE * tolerance)
    except deadline.OutOfTime:
        return Plan(_reason=_none_converged(tolerance, budget))
    except ValueError as error:
        return Plan(
            _reason=f"No method can be shown to converge: the time step's pilot failed. {error}"
        )
    pilot = dataclasses.replace(pilot, options={**pilot.options, "dt": step.dt})
    ladders: list[Ladder] = []
    for label, method in by_label.items():
        kind = MpoLadder if is_mpo(method) else TrajectoryLadder
        ladders.append(kind(label, method, pilot, problem, tolerance, step.error, workers))
        if refusals[label]:
            ladders[-1].ended = f"refused: {refusals[label]}"
    _race(ladders, list(pilot.observables), end)
    return _plan(ladders, task, step, tolerance, budget)


def _best(ladders: Sequence[Ladder]) -> Ladder | None:
    converged = (ladder for ladder in ladders if ladder.truncation is not None)
    return min(converged, key=lambda ladder: ladder.seconds, default=None)


def _race(ladders: Sequence[Ladder], names: Sequence[str], end: float) -> None:
    """Share the time among the methods that could win, giving more to those that look cheaper."""
    while (left := end - time.perf_counter()) > 0:
        best = _best(ladders)
        to_beat = best.seconds / _WORTHWHILE if best else math.inf
        rivals = [x for x in ladders if not x.ended and (x is best or x.seconds < to_beat)]
        if not rivals:
            return
        ladder, started = min(rivals, key=lambda x: x.spent * x.seconds), time.perf_counter()
        if ladder.next_pilot > left:
            ladder.ended = "its next pilot would pass the budget"
            continue
        # A first pilot is the smallest run that a method has, so one that is slow has lost.
        limit = left if ladder.pilots else min(left / min(len(rivals), 2), 0.5 + 4 * to_beat)
        try:
            with deadline.within(limit):
                ladder.advance()
        except deadline.OutOfTime:
            ladder.ended = f"a pilot passed {limit:.2g} s"
        except Exception as error:
            ladder.ended = f"failed: {type(error).__name__}: {error}"
        ladder.spent += time.perf_counter() - started
        if len(ladder.pilots) == 1 and (twin := _twin(ladder, ladders, names)):
            ladder.truncation, ladder.ended = None, f"the same as {twin.label} here"
            ladder.pilots.clear()


def _twin(ladder: Ladder, ladders: Sequence[Ladder], names: Sequence[str]) -> Ladder | None:
    """An earlier unraveling that gave the very same trajectories."""
    ((bond, ours),) = ladder.pilots.items()
    for other in ladders[: ladders.index(ladder)]:
        theirs = other.pilots.get(bond)
        if theirs and theirs.trajectories == ours.trajectories > 0:
            a, b = (np.concatenate([flat(r.mean, names), r.discarded]) for r in (ours, theirs))
            if np.abs(a - b).max() < 1e-12:
                return other
    return None


def _none_converged(tolerance: float, budget: float) -> str:
    return (
        f"No method could be shown to converge to {tolerance:g} within the budget of "
        f"{budget:g} s. Raise `budget` or `tolerance`."
    )


def _plan(
    ladders: Sequence[Ladder], task: Task, step: TimeStep, tolerance: float, budget: float
) -> Plan:
    best = _best(ladders)
    ranked = sorted(ladders, key=lambda x: (x.truncation is None, not x.pilots, x.seconds))
    rows = [_row(ladder, best) for ladder in ranked]
    if best is None:
        return Plan(dt=step.dt, _reason=_none_converged(tolerance, budget), _rows=rows)
    settings = [f"max_bond {best.max_bond}"]
    settings += [f"dt {step.dt:.3g}"] if step.dt else []
    settings += [f"{best.trajectories} trajectories"] if best.trajectories else []
    return Plan(
        method=best.label,
        max_bond=best.max_bond,
        dt=step.dt,
        trajectories=best.trajectories,
        seconds=best.seconds,
        _reason=(
            f"Use {best.label} with {', '.join(settings)}: about {best.seconds:.2g} s, the fastest "
            f"that was shown to be within {tolerance:g}.\nExpected errors: time step "
            f"{step.error:.2g}, truncation {best.truncation:.2g}, sampling {best.sampling:.2g}."
        ),
        _rows=rows,
        _task=task,
        _method=best.method,
    )


def _row(ladder: Ladder, best: Ladder | None) -> dict[str, Any]:
    converged, tried = ladder.truncation is not None, ladder.latest is not None
    behind = best is not None and ladder.seconds >= best.seconds / _WORTHWHILE
    unfinished = "would be no faster" if behind else "not shown to converge in the budget"
    return {
        "method": ladder.label,
        "max_bond": ladder.max_bond if converged else f">= {ladder.max_bond}",
        "trajectories": ladder.trajectories or None if tried else None,
        "seconds": f"{'' if converged else '>= '}{ladder.seconds:.3g}" if tried else None,
        "truncation": ladder.truncation,
        "verdict": "chosen"
        if ladder is best
        else "slower"
        if converged
        else ladder.ended or unfinished,
    }
