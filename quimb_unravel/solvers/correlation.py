"""Two-time correlations, by the quantum regression theorem."""

import dataclasses
import inspect
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics.lindblad import Lindblad, traits
from ..dynamics.schedule import Dynamics
from ..operators import checks, forms
from ..operators.checks import Array
from ..operators.local import check_operator
from ..operators.strings import String
from ..operators.term import Term
from ..results.result import Result
from ..states.perturb import Chain, Unperturbed
from . import doubts
from .exact import evolve_exact
from .mpo import evolve_mpo
from .observables import called, depends_on_method, listed
from .problem import Perturbed, Problem
from .trajectories import evolve_trajectories

_SOLVERS: dict[str, Any] = {
    "exact": evolve_exact,
    "mpo": evolve_mpo,
    "trajectories": evolve_trajectories,
}
# Up to this many rows, ``"auto"`` is exact.
_SMALL = 256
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

    def solve(start: Any) -> Result:
        more = options | {"t0": t0, "dims": problem.dims}
        found: Result = _SOLVERS[method](model, start, problem.times, observables, **more)
        return found

    if method == "trajectories":
        kets = (
            rho.under(A, C)[0]
            if weight and not alike
            else parts or rho.under(_chain("left", None, problem))[0]
        )
        paired = bool(weight) and not alike
        result = solve(Perturbed(kets, problem.dims, weight * (1 + paired), paired))
    else:
        # A ρ C† is a sum of three true states: Σ ω (A + ω C) ρ (A + ω C)† / 3 over ω³ = 1.
        roots = np.exp(2j * np.pi * np.arange(3) / 3)
        states = [(weight, parts)] if alike else [
            (w * trace * weight / 3, mixture)
            for w in roots
            for mixture, trace in [rho.under(_sum([A, C], [1, w]))]
        ]  # fmt: skip
        runs = [
            (factor, solve(mixture)) for factor, mixture in states if abs(factor) > 1e-20 * weight
        ]
        result = _combined(runs or [(0, solve(problem.parts))])
    discarded = result.discarded + problem.discarded
    return dataclasses.replace(
        result, times=taus, discarded=discarded, seconds=time.perf_counter() - started
    )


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
