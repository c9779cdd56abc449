"""The MPO solver."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..adapters.quimb_networks import to_mpo
from ..dynamics.lindblad import Lindblad
from ..dynamics.schedule import Dynamics, Schedule
from ..engines import selection as engines
from ..engines.density import Density
from ..engines.idle import Idle
from ..engines.protocol import Reading
from ..evolution import diagnostics as doubts
from ..evolution.layers import Layers
from ..evolution.loop import run_layers
from ..evolution.problem import Problem
from ..operators import checks, limits
from ..operators.checks import Array
from ..results.result import Result, TruncationWarning
from ..runtime.progress import is_muted, progress
from ..runtime.threads import one_thread
from ..states.initial import Start
from ..tensors.probes import Probes
from ..tensors.truncation import CAPPED, DISCARDED

# The most sites in an observable's term for which reweighting is safe by default.
_FEW_BODY = 4
# Up to this bond, more BLAS threads only get in each other's way.
_SMALL_BOND = 128
# Up to this many rows, ρ is held as one dense vector.
_DENSE_ROWS = 64
# If the default cutoff drops this much of the trace for each site, the run is repeated at a finer
# one. Below the finest, bonds would fill with rounding noise.
_LEAK, _FINER, _FINEST = 1e-7, 1e-5, 1e-26
# It is also repeated if a cutoff that is as much coarser would change the trace or a value by this.
_VISIBLE_CHANGE = 2e-3
# Where it cannot be, it warns if so many times its own truncation would make a large change. A part
# of ρ with ten times less contrast than that one could then have been dropped.
_EDGE = 100
_LARGE_CHANGE = 0.05


def evolve_mpo(
    dynamics: Dynamics,
    state: Any,
    times: ArrayLike,
    observables: Mapping[str, Any] | None,
    *,
    dt: float | Sequence[float] | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    reweight: float | None = None,
    keep_final_states: bool = False,
    t0: float | None = None,
    dims: int | Sequence[int] | None = None,
    engine: str = "auto",
    precision: str = "double",
    progbar: bool | None = None,
) -> Result:
    """Evolve ``ρ`` itself as a matrix product operator, by TEBD.

    The arguments that it shares with `evolve_trajectories` mean the same. ``state`` may also be a
    quimb MPO, and `Entropy` is the operator entanglement.

    Parameters
    ----------
    cutoff : float, optional
        By default 1e-16, and less past 100 steps or where it nears a part of ``ρ`` that matters.
    reweight : float, optional
        Before truncating, divide each factor of a Pauli string that is not the identity by this.
        It favours few-body observables, and harms long strings. 1 is the plain MPO. The default
        is 2 for a `Lindblad` that reaches ``max_bond``, with no term of an observable on more than
        four sites, and no state kept. Otherwise it is 1.

    Examples
    --------
    >>> import quimb_unravel as qun
    >>> decay = qun.Lindblad(None, [qun.Jump([[0, 1], [0, 0]], 0)])
    >>> qun.evolve_mpo(decay, "1", [0, 1], {"n": qun.Term([[0, 0], [0, 1]], 0)}).mean["n"].round(4)
    array([1.    , 0.3679])
    """
    started = time.perf_counter()
    problem = Problem(dynamics, state, times, observables, t0, dims, limits.MPO_OPERATOR_SIZE)
    keep, probes = checks.flag("keep_final_states", keep_final_states), problem.measurements.probes
    if refusal := engines.too_scattered(probes.regions, tuple(d * d for d in problem.dims)):
        raise refusal
    schedule, whole = problem.deterministic(dt)
    start, idle = whole.without(schedule.idle)
    usual = engines.default_cutoff(engines.DENSITY_CUTOFF, schedule)
    options = engines.read_options(
        engine, max_bond, cutoff, precision, usual,
        start.like, tuple(d * d for d in start.dims), math.prod(start.dims) <= _DENSE_ROWS,
    )  # fmt: skip
    reweight = None if reweight is None else checks.real("reweight", reweight, 1)
    supports = [*(string.sites for string in probes.strings), *probes.reduced]
    few_body = (
        max(map(len, supports), default=0) <= _FEW_BODY and not problem.measurements.functions
    )
    may_reweight = reweight is None and isinstance(dynamics, Lindblad) and few_body and not keep
    doubts.of_start(problem)
    doubts.of_step(schedule)

    def attempt(weight: float) -> _Attempt:
        return _Attempt(problem, schedule, start, idle, options, weight, progbar)

    with one_thread() if (options.max_bond or 0) <= _SMALL_BOND else contextlib.nullcontext():
        while True:
            run = attempt(reweight or 1.0)
            if not run.finish(unless=lambda ledger: may_reweight and ledger[CAPPED] > 0):
                run = _reweighted(run, attempt(2.0), problem)
            leaks = not run.rho.ledger[CAPPED] and (
                run.rho.lost_trace > _LEAK * len(start.dims)
                or run.change_under(options.cutoff / _FINER) > _VISIBLE_CHANGE
            )
            fixed = cutoff is not None or options.engine == "vector" or precision == "single"
            if not leaks or fixed or options.cutoff <= _FINEST:
                break
            options = dataclasses.replace(options, cutoff=max(options.cutoff * _FINER, _FINEST))

    earlier = sum(w * parent.settings.get("lost_trace", 0) for w, parent in problem.parents)
    result = problem.result(
        run.readings,
        final_states=[to_mpo(engines.native(run.state.copy(0), options.like))] if keep else [],
        settings=problem.settings(
            "mpo", dt=schedule.dt, reweight=run.reweight, **options.settings,
            lost_trace=earlier + run.rho.lost_trace,
        ),
        seconds=time.perf_counter() - started,
    )  # fmt: skip
    at_the_edge = not is_muted(TruncationWarning) and run.is_at_the_edge()
    doubts.of_truncation(result, doubts.DENSITY_BIASING, problem, schedule, options, at_the_edge)
    return result


class _Attempt:
    """One run, which can be left and taken up again."""

    def __init__(
        self, problem: Problem, schedule: Schedule, start: Start, idle: Idle,
        options: engines.EngineOptions, reweight: float, progbar: bool | None,
    ) -> None:  # fmt: skip
        self.reweight, self.rho = reweight, engines.new_density(options, start, reweight)
        self.state, self.readings = idle.around(self.rho, True), list[Reading]()
        self._events = run_layers(self.state, schedule, Layers(schedule), problem.measurements.read)
        self._schedule, self._progbar = schedule, progbar
        self._measurements = problem.measurements
        self._idle = idle
        self._cutoff = options.least_cutoff
        self._rows = math.prod(start.dims)
        self._initial = functools.partial(engines.new_density, options, start, reweight)
        self._starts_mixed = len(start.kets) != 1 or bool(start.operators)

    def change_under(self, cutoff: float) -> float:
        """Return how far a coarser cutoff would move the trace, or a value as a share of its range.

        A very mixed part of ρ has a tiny norm, and what is measured in it a tinier one still. If
        that part only just passes the run's cutoff, then a value may have lost its share of it.
        The initial state and the final one are tried.
        """
        # Dropping the weight w moves the mean of an operator of norm one by √(w rows) at most.
        if not self.rho.ledger[DISCARDED] or cutoff < _VISIBLE_CHANGE**2 * (1 / self._rows):
            return 0.0
        states = [self.rho, self._initial()] if self._starts_mixed else [self.rho]
        return max(self._change(rho, rho.coarsened(cutoff)) for rho in states)

    def _change(self, rho: Density, coarse: Density) -> float:
        measurements = self._measurements
        strings = Probes(measurements.probes.strings, [], [])
        before = self._idle.around(rho, True).measure(strings).expectations[0]
        after = self._idle.around(coarse, True).measure(strings).expectations[0]
        spreads = np.where(measurements.spreads > 0, measurements.spreads, math.inf)
        return max(coarse.lost_trace, float((np.abs(after - before) / spreads).max(initial=0)))

    def is_at_the_edge(self) -> bool:
        """Return whether truncation was slight, and yet came close to a part of ρ that matters."""
        capped_weight = float(self.rho.ledger[CAPPED])
        if self.rho.ledger[DISCARDED] > doubts.DENSITY_BIASING:
            return False
        return self.change_under(_EDGE * max(self._cutoff, capped_weight)) > _LARGE_CHANGE

    def finish(self, unless: Callable[[Array], bool] = lambda ledger: False) -> bool:
        """Go on to the end, unless the ledger gives a reason to stop. Say whether it got there."""
        total = self._schedule.outputs + sum(1 for _ in self._schedule.all_keys())
        with progress(self._progbar, total, " layers") as bar:
            for event in self._events:
                if isinstance(event, Reading):
                    self.readings.append(event)
                if unless(self.rho.ledger):
                    return False
                bar.update()
        return True


def _reweighted(plain: _Attempt, reweighted: _Attempt, problem: Problem) -> _Attempt:
    """The reweighted run, unless the plain one shows that it has lost a long string that matters.

    Such a string weighs almost nothing in the reweighted run, which would drop it with no warning.
    """
    reweighted.finish()
    silent = reweighted.rho.ledger[DISCARDED] <= doubts.DENSITY_BIASING
    if not silent or not plain.finish(unless=lambda ledger: ledger[DISCARDED] > 0.003):
        return reweighted
    measurements = problem.measurements
    ours, theirs = (measurements.values(run.readings)[0] for run in (reweighted, plain))
    explained = max(10 * math.sqrt(plain.rho.ledger[DISCARDED]), 0.005) * measurements.ranges
    return plain if (np.abs(ours - theirs) > explained + 1e-12).any() else reweighted
