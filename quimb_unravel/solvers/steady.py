"""The steady state of a master equation."""

import math
import time
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np

from ..adapters.quimb_networks import to_mpo
from ..dynamics.lindblad import Lindblad, fingerprint_of, last_site, traits
from ..dynamics.schedule import check_dynamics
from ..engines import selection as engines
from ..evolution.problem import Problem
from ..operators import checks, limits
from ..results.result import Result
from ..runtime import deadline
from ..runtime.progress import warn
from ..runtime.threads import one_thread
from ..steady.direct import directly
from ..steady.mpo_search import ChainSearch

# Up to this many rows the direct solve is the faster. With no budget, a chain gets so many seconds.
_DIRECT, _PATIENCE = 512, 900


def steady_state(
    model: Lindblad,
    observables: Mapping[str, Any] | None,
    *,
    tolerance: float = 1e-3,
    state: Any = None,
    dims: int | Sequence[int] | None = None,
    max_bond: int | None = None,
    budget: float | None = None,
    keep_final_states: bool = False,
) -> Result:
    """Find the state that a master equation settles to, ``L ρ = 0``, and its observables.

    Up to 512 rows it is solved directly, to rounding. A longer chain is an MPO. The steady value
    is ``mean[name][-1]``, and ``error`` covers the distance to go, the step and the bond.

    Parameters
    ----------
    model : Lindblad
        With jumps, and nothing that depends on time.
    observables : dict
        As in `evolve_mpo`. With none, ``tolerance`` applies to the entries of ``ρ``, or on a
        chain to those of its two-site reduced states.
    tolerance : float
        The largest error of any value.
    state : optional
        Where there are several steady states, it is the one that this state leads to. With no
        ``state`` there is a warning instead.
    dims : int or sequence of int, optional
        With no ``state`` or list of ``dims``, the chain ends at the model's last site.
    max_bond : int, optional
        The bond grows as needed, up to this.
    budget : float, optional
        Seconds, 900 by default. Then the best answer so far comes with a warning.
    keep_final_states : bool
        Keep ``ρ`` as a quimb MPO, for `correlate`.

    Examples
    --------
    >>> import quimb_unravel as qun
    >>> atom = qun.Lindblad([qun.Term("X", 0, 0.5)], [qun.Jump([[0, 1], [0, 0]], 0)])
    >>> qun.steady_state(atom, {"n": qun.Term([[0, 0], [0, 1]], 0)}).mean["n"].round(6)
    array([0.333333])
    """
    started, given = time.perf_counter(), state is not None
    if not isinstance(model, Lindblad):
        raise TypeError(f"`model` must be a Lindblad, not {type(model).__name__}.")
    tolerance, keep = (
        checks.positive("tolerance", tolerance),
        checks.flag("keep_final_states", keep_final_states),
    )
    seconds = _PATIENCE if budget is None else checks.positive("budget", budget)
    max_bond = None if max_bond is None else checks.integer("max_bond", max_bond)
    if not given:
        state = "0" * (len(dims) if isinstance(dims, Sized) else last_site(model) + 1)
    problem = Problem(model, state, [0], observables, 0, dims)
    varies, noisy = traits(model, problem.dims)
    if varies or not noisy:
        fault = "depends on time" if varies else "has no jumps"
        raise ValueError(
            f"`model` {fault}, so it does not settle. Follow it in time with `evolve`."
        )
    rows, cure = math.prod(problem.dims), "Raise `tolerance`"
    if rows <= _DIRECT or (len(problem.dims) <= 2 and rows <= limits.DENSE_SIZE):
        try:
            with deadline.within(max(seconds, 1)):
                found = directly(problem, model, given, tolerance, keep)
        except deadline.OutOfTime:
            raise TimeoutError(
                f"The direct solve needs more than the `budget` of {seconds:g} s."
            ) from None
    else:
        check_dynamics(model, problem.dims, limits.MPO_OPERATOR_SIZE)
        if refusal := engines.too_scattered(
            problem.measurements.probes.regions, tuple(d * d for d in problem.dims)
        ):
            raise refusal
        search = ChainSearch(problem, model, given, tolerance, max_bond, keep)
        with one_thread(), deadline.within(seconds):
            found = search.run()
        cure = search.limit or cure
    if found.restless:
        raise ValueError(
            "`model` never settles from this `state`: some part of it swings with little or no "
            "damping. Follow it in time with `evolve`."
        )
    size, layout = float(found.error.max()), problem.measurements.layout
    if found.unexplained:
        warn(
            "Different starts end in different states, and no conserved quantity was found to "
            f"explain it. `model` may relax too slowly to tell, and the error may be {size:.2g} or "
            "more. Raise its weakest rates, or follow your `state` in time with `evolve`."
        )
    elif size > tolerance:
        warn(
            f"The steady state's error may be {size:.2g}, over `tolerance` = {tolerance:g}. {cure}."
        )
    if not found.unique and not given and not found.unexplained:
        warn(
            "`model` has several steady states, or relaxes too slowly to tell. This is the one "
            "that the fully mixed state leads to. Pass `state` to choose."
        )
    return Result(
        times=problem.times,
        mean=layout.named(found.values.reshape(1, -1)),
        stderr=layout.named(np.zeros((1, found.values.size))),
        error=layout.named(found.error.reshape(1, -1)),
        discarded=np.zeros(1),
        bond=found.reading.bond,
        converged=size <= tolerance and not found.unexplained,
        final_states=[to_mpo(found.tensors)] if keep else [],
        settings=problem.settings(
            "steady state",
            tolerance=tolerance,
            unique=found.unique,
            model=fingerprint_of(model, problem.dims) if keep else None,
            **found.settings,
        ),
        seconds=time.perf_counter() - started,
    )
