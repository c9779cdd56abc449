"""Two-time correlations, by the quantum regression theorem."""

import dataclasses
import functools
import inspect
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..adapters.quimb_networks import MPO, is_quimb
from ..dynamics.lindblad import Lindblad, traits
from ..dynamics.schedule import Dynamics
from ..evolution import diagnostics as doubts
from ..evolution.problem import Perturbed, Problem
from ..observables.inputs import called, depends_on_method, listed
from ..operators import checks
from ..operators.checks import Array
from ..operators.local import check_operator
from ..operators.term import Term
from ..results.result import Result
from ..runtime.progress import muted
from ..states.perturb import Chain, Unperturbed
from ..tensors import chains as forms
from ..tensors.mpo import String
from .exact import evolve_exact
from .mpo import evolve_mpo
from .spectral_checks import Parts, spectral_checks
from .trajectories import evolve_trajectories

_SOLVERS: dict[str, Any] = {
    "exact": evolve_exact,
    "mpo": evolve_mpo,
    "trajectories": evolve_trajectories,
}
# Up to this many rows, ``"auto"`` is exact.
_SMALL = 256
# A part of left ρ right with a smaller trace than this is zero.
_NO_TRACE = 3e-20
_NO_STATE = ("keep_final_states", "keep_record", "shots_per_trajectory")


def correlate(
    model: Dynamics,
    state: Any,
    delays: ArrayLike,
    observables: Mapping[str, Any],
    *,
    left: Any = None,
    right: Any = None,
    method: str = "auto",
    **options: Any,
) -> Result:
    """Two-time correlations: ``mean[name]`` is ``tr[O e^(Lτ)(left ρ right)]``, not normalised.

    So ``left=a`` gives ``⟨O(τ) a(0)⟩``, and ``left=a, right=a†`` gives ``⟨a†(0) O(τ) a(0)⟩``.

    Parameters
    ----------
    model : Lindblad
    state : MPS, str, array, mixture or Result
        As for the solvers. It may be a result of `steady_state` that kept its state.
    observables : dict
        As for the solvers.
    delays : array_like
        The times ``τ``, ascending, counted from ``t0``.
    left, right : Term or list of Term, optional
        A list is a sum. By default each is the identity.
    method : {"auto", "exact", "mpo", "trajectories"}
        ``"auto"`` is exact up to 256 rows and an MPO beyond, unless ``options`` need another.
        Beyond 256 rows, a pure state with no noise is evolved as two kets.
    **options
        For that solver: ``dt``, ``max_bond``, ``trajectories``, ``checkpoint``, ….

    Examples
    --------
    >>> import quimb_unravel as qun
    >>> lower, upper = qun.Term([[0, 1], [0, 0]], 0), qun.Term([[0, 0], [1, 0]], 0)
    >>> decay = qun.Lindblad(None, [qun.Jump(lower.matrix, 0)])
    >>> qun.correlate(decay, "1", [0, 2], {"g1": upper}, left=lower).mean["g1"].real.round(4)
    array([1.    , 0.3679])
    """
    started, t0 = time.perf_counter(), checks.real("t0", options.get("t0") or 0)
    for name, value in listed(observables).items():
        if depends_on_method(value):
            raise ValueError(f"`{called(name)}` must be linear in the state, to be correlated.")
    if wrong := [name for name in _NO_STATE if options.get(name)]:
        raise ValueError(f"`{wrong[0]}` has no meaning here: left ρ right is not a state.")
    try:
        taus = checks.times(delays, 0)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("`times`", "`delays`")) from None
    problem = Problem(model, state, t0 + taus, observables, options.get("t0"), options.get("dims"))
    as_two_kets = method == "auto" and _two_kets_will_do(problem, options)
    if as_two_kets:
        method = "trajectories"
        options |= {"trajectories": 1, "seed": 0, "workers": 1}
    method = _method(method, options, math.prod(problem.dims))
    A, C = _chain("left", left, problem), forms.adjoint(_chain("right", right, problem))
    if isinstance(model, Lindblad) and not traits(model, problem.dims)[0]:
        problem.t0_given = True  # Nothing depends on when the state holds.
    doubts.of_start(problem)
    rho = Unperturbed(problem.parts, problem.dims, method == "trajectories")
    (parts, a), (_, c) = rho.under(A), rho.under(C)
    # Both sides get the same weight, so that neither is lost in the other's error.
    weight, alike = math.sqrt(a * c), _alike(A, C)
    A, C = (forms.scaled(chain, -math.log(w or 1) / 2) for chain, w in ((A, a), (C, c)))

    @functools.cache
    def true_states() -> Parts:
        """Return A ρ C† as Σ ω (A + ω C) ρ (A + ω C)† / 3 over ω³ = 1, with each trace apart."""
        if alike:
            return [(weight, parts)] if weight else []
        states = []
        for root in np.exp(2j * np.pi * np.arange(3) / 3):
            mixture, trace = rho.under(_sum([A, C], [1, root]))
            if trace > _NO_TRACE and weight:
                states.append((root * trace * weight / 3, mixture))
        return states

    def solve(delays: Array, **changed: Any) -> Result:
        def run(start: Any) -> Result:
            more = options | {"t0": t0, "dims": problem.dims} | changed
            found: Result = _SOLVERS[method](model, start, t0 + delays, observables, **more)
            return dataclasses.replace(found, times=delays)

        if method != "trajectories":
            runs = [(factor, run(mixture)) for factor, mixture in true_states()]
            return _combined(runs or [(0, run(problem.parts))])
        if weight and not alike:
            return run(Perturbed(rho.under(A, C)[0], problem.dims, 2 * weight, paired=True))
        kets = parts or rho.under(_chain("left", None, problem))[0]
        return run(Perturbed(kets, problem.dims, weight, paired=False))

    def solve_again(delays: Array) -> Result:
        """Run with no checkpoint and no warnings, and no longer than the first time."""
        same = {"checkpoint": None, "target_stderr": None, "trajectories": result.trajectories}
        with muted(UserWarning):
            return solve(delays, **same if method == "trajectories" else {})

    result = solve(taus)
    result.settings |= spectral_checks(result, problem, true_states, solve_again)
    if as_two_kets:
        result.stderr = {name: np.zeros(values.shape) for name, values in result.mean.items()}
        result.trajectories = 0
        result.seed = None
    result.discarded = result.discarded + problem.discarded
    result.seconds = time.perf_counter() - started
    return result


def _two_kets_will_do(problem: Problem, options: Mapping[str, Any]) -> bool:
    """Return whether a pure state stays pure, in a system too large for the exact solver."""
    shared = set(inspect.signature(evolve_mpo).parameters)
    shared &= set(inspect.signature(evolve_trajectories).parameters)
    if math.prod(problem.dims) <= _SMALL or not shared.issuperset(options):
        return False
    (_, state), *others = problem.parts
    if others or is_quimb(state, MPO) or getattr(state, "ndim", 1) == 2:
        return False
    if isinstance(problem.dynamics, Lindblad):
        return not traits(problem.dynamics, problem.dims)[1]
    return not problem.schedule(options.get("dt")).noisy


def _method(method: Any, options: Mapping[str, Any], rows: int) -> str:
    method = checks.choice("method", method, ["auto", *_SOLVERS])
    names = list(_SOLVERS)[rows > _SMALL :] if method == "auto" else [method]
    for name in names:
        if not (
            unknown := sorted(set(options) - set(inspect.signature(_SOLVERS[name]).parameters))
        ):
            return name
    raise TypeError(f"`{unknown[0]}` is not an option of `method` {names[-1]!r}.")


def _chain(name: str, given: Any, problem: Problem) -> list[Array]:
    dims = problem.dims
    terms = [Term(np.eye(dims[0]), 0)] if given is None else checks.list_of(name, given, Term)
    if not terms:
        raise ValueError(f"`{name}` must hold at least one Term.")
    for term in terms:
        check_operator(name, term, dims)
    weights = [
        checks.number(name, t.coeff(problem.t0) if callable(t.coeff) else t.coeff) for t in terms
    ]
    return _sum([String.of(term, dims).chain(dims) for term in terms], weights)


def _sum(chains: list[list[Array]], weights: list[complex]) -> list[Array]:
    """Exact for a few, which keeps their zeros. Many are compressed as they are added."""
    total = forms.total(chains[:4], weights[:4])
    for first in range(4, len(chains), 8):
        joined = forms.canonical(
            forms.total([total, *chains[first:][:8]], [1, *weights[first:][:8]])
        )
        total = forms.scaled(joined.arrays, max(joined.log_norm, -700))
    return total


def _alike(A: Chain, C: Chain) -> bool:
    difference = forms.canonical(forms.total([A, C], [1, -1])).log_norm
    return bool(difference < forms.canonical(A).log_norm - 30)


def _combined(runs: list[tuple[complex, Result]]) -> Result:
    first = runs[0][1]
    return dataclasses.replace(
        first,
        mean={
            name: np.sum([(f + 0j) * r.mean[name] for f, r in runs], axis=0) for name in first.mean
        },
        discarded=np.max([run.discarded for _, run in runs], axis=0),
        bond=np.max([run.bond for _, run in runs], axis=0),
    )
