"""Choosing a method by pilot runs."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ..dynamics.schedule import Dynamics
from ..observables.inputs import depends_on_method, listed
from ..operators import checks
from ..results.result import TruncationWarning
from .methods import is_mpo, labelled
from .plan import Plan
from .refinement import Ladder
from .search import Search

# A rival is followed up only while it could be this many times faster than the best so far.
_WORTHWHILE = 1.3
_METHODS = ("mpo", "jump", "homodyne", "projector", "concurrence")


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
    methods: Iterable[Any] | Mapping[str, Any] = _METHODS,
    t0: float | None = None,
    dims: int | Sequence[int] | None = None,
) -> Plan:
    """Find the fastest method whose total error is within ``tolerance``.

    The total is ``√((time step + truncation)² + sampling²)``, as a root mean square over the
    times and the observables other than entropies. It runs the search of `evolve`, which is the
    one to call if you want the answer, and not settings for many problems of one kind. The
    arguments that it shares with the solvers mean the same.

    Parameters
    ----------
    tolerance : float
    dt : float, optional
        The largest step to consider.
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
    linear = {k: observables[k] for k, v in listed(observables).items() if not depends_on_method(v)}
    options = {"t0": t0, "dims": dims}
    search = Search(
        (dynamics, state, times, linear), tolerance, budget, seed, options, {"workers": workers}
    )
    by_label = labelled(methods, len(search.problem.dims))
    search.enter(by_label, None if dt is None else checks.positive("dt", dt))
    search.race(_rivals)
    ranked = sorted(search.ladders, key=lambda x: (not x.planned, not x.runs, _cost(x)[0]))
    best, rows = ranked[0], [_row(ladder, ranked[0]) for ladder in ranked]
    if not best.planned:
        reason = (
            f"No method could be shown to converge to {tolerance:g} within the budget of "
            f"{budget:g} s. Raise `budget` or `tolerance`."
        )
        return Plan(_reason=reason, _rows=rows)
    (run, truncation), (seconds, count) = best.cheapest(), _cost(best)
    step, error = run.result.settings["dt"], search.goal.norm(search.step.error(run.fineness))
    scatter = search.goal.norm(search.goal.table(run.result.stderr))
    sampling = scatter * math.sqrt(run.result.trajectories / count) if count > 1 else 0
    settings = [f"max_bond {(bond := rows[0]['max_bond'])}"]
    settings += [f"dt {step:.3g}" if isinstance(step, float) else "uneven steps"] if step else []
    settings += [f"{count} trajectories"] if count else []
    # The plan's run has a seed of its own, so it does not repeat the luck that chose it.
    options |= {"seed": search.seed + 1, "workers": workers}
    task = dataclasses.replace(search.goal.task, observables=dict(observables), options=options)
    return Plan(
        method=best.label, max_bond=bond, dt=step, trajectories=count, seconds=seconds,
        _reason=(
            f"Use {best.label} with {', '.join(settings)}: about {seconds:.2g} s, the fastest that "
            f"was shown to be within {tolerance:g}.\nExpected errors: time step {error:.2g}, "
            f"truncation {truncation:.2g}, sampling {sampling:.2g}."
        ),
        _rows=rows, _method=best.method, _task=dataclasses.replace(task, measured=TruncationWarning)
    )  # fmt: skip


def _cost(ladder: Ladder) -> tuple[float, int]:
    """The seconds and the trajectories of a whole run: lower bounds until it is planned."""
    if not ladder.planned:
        return (ladder.seconds(ladder.runs[-1]), ladder.trajectories()) if ladder.runs else (0, 0)
    run, truncation = ladder.cheapest()
    bias = truncation + ladder.step_error
    return ladder.seconds(run, bias), 0 if is_mpo(ladder.method) else ladder.trajectories(bias)


def _rivals(ladders: list[Ladder]) -> list[Ladder]:
    best = min((_cost(x)[0] for x in ladders if x.planned), default=math.inf)
    return [x for x in ladders if not x.planned and _cost(x)[0] < best / _WORTHWHILE]


def _row(ladder: Ladder, best: Ladder) -> dict[str, Any]:
    (seconds, count), least = _cost(ladder), "" if ladder.planned else ">= "
    run, truncation = ladder.cheapest() if ladder.planned else ([None, *ladder.runs][-1], None)
    bond = run and (run.bond or int(run.result.bond.max()))
    behind = "would be no faster" if best.planned else "not shown to converge in the budget"
    return {
        "method": ladder.label,
        "max_bond": bond if ladder.planned or not run else f">= {bond}",
        "trajectories": count or None,
        "seconds": run and f"{least}{seconds:.3g}",
        "truncation": truncation,
        "verdict": ("chosen" if ladder is best else "slower")
        if ladder.planned
        else ladder.ended or behind,
    }
