"""A `Lindblad` is a master equation on a chain: a Hamiltonian, and some jumps."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..adapters.quimb_hamiltonians import read_hamiltonian
from ..operators import checks, limits
from ..operators.digest import digest
from ..operators.jump import Jump, shortfall, summands
from ..operators.local import check_operator, check_size, is_matrix, rows, site_dims
from ..operators.term import Term
from ..tensors.types import Array, Sites
from .coefficients import Coefficients
from .grid import Grid, Steps
from .hamiltonian import Hamiltonian, needs_mpo
from .hermiticity import check_constant_hermitian, check_hermitian
from .noise import Dissipators, jump_needs_mpo
from .schedule import Dynamics, Schedule
from .time_step import default_step
from .trotter import StrangSplitting

# A negative rate is rounding only if it is below this share of the model's largest strength.
_NEGLIGIBLE_RATE = 1e-6


class Lindblad(Dynamics):
    """This is the master equation ``dρ/dt = −i[H, ρ] + Σ rate · (c ρ c† − ½{c†c, ρ})``.

    Parameters
    ----------
    H : list of Term, MPO, LocalHam1D, SpinHam1D, SparseOperatorBuilder or None
        A list may mix all of these, and means their sum. Single terms need not be Hermitian, but
        the sum must be. A quimb Hamiltonian is read now, in its own conventions: later changes to
        it have no effect.
    jumps : list of Jump
        Any number, on any sites.

    Examples
    --------
    >>> from quimb_unravel import Jump, Term
    >>> Lindblad([Term("XX", (0, 1))], [Jump("Z", 0, rate=0.1)])
    Lindblad(<1 terms>, <1 jumps>)
    """

    def __init__(self, H: Any, jumps: Iterable[Jump] = ()) -> None:
        self._source = read_hamiltonian(H)
        self.jumps: tuple[Jump, ...] = checks.list_of("jumps", () if jumps is None else jumps, Jump)
        for i, term in enumerate(self._source.listed):
            if is_matrix(term):
                check_size(f"H[{i}]", rows(term), term.where)
        self._check_early()
        self._check_rounded_rates()

    def __repr__(self) -> str:
        return f"Lindblad({self._source}, <{len(self.jumps)} jumps>)"

    def _check_early(self) -> None:
        """Test a constant ``H`` now if its dimensions can be told. A solver always does."""
        terms = self._source.listed
        dims = defaultdict(lambda: 2, self._site_dims())
        if not self._source.partial and all(
            not callable(term.coeff) and rows(term) == math.prod(dims[i] for i in term.where)
            for term in terms
        ):
            check_constant_hermitian(Hamiltonian(terms, [None] * len(terms), dims))

    def _check_rounded_rates(self) -> None:
        """Refuse a tiny negative rate if the model's units are so small that it is no rounding."""
        if not any(map(shortfall, self.jumps)):
            return
        strengths: list[Any] = [term.coeff for term in self._source.listed]
        strengths += [jump.rate for jump in self.jumps]
        scale = max(1 if callable(strength) else abs(strength) for strength in strengths)
        for i, jump in enumerate(self.jumps):
            if shortfall(jump) > _NEGLIGIBLE_RATE * scale > 0:
                raise ValueError(
                    f"`rate` of `jumps[{i}]` must be at least 0, but got {-shortfall(jump):g}."
                )

    def _terms(self, sites: int) -> tuple[Term, ...]:
        return self._source.terms(sites)

    def _named(self, terms: Iterable[Term]) -> dict[str, Term | Jump]:
        named: dict[str, Term | Jump] = {f"H[{i}]": term for i, term in enumerate(terms)}
        for i, jump in enumerate(self.jumps):
            inner = {f"jumps[{i}][{n}]": term for n, term in enumerate(summands(jump))}
            named.update(inner.items() or [(f"jumps[{i}]", jump)])
        return named

    def _site_dims(self) -> dict[int, int]:
        return site_dims(self._named(self._source.listed))

    def _default_dim(self) -> int:
        return self._source.dim

    def _check(self, dims: Sites, size_limit: int = limits.OPERATOR_SIZE) -> None:
        for name, operator in self._named(self._terms(len(dims))).items():
            check_operator(name, operator, dims)
            is_mpo = (
                jump_needs_mpo(operator, dims)
                if isinstance(operator, Jump)
                else needs_mpo(operator)
            )
            if not is_mpo:
                check_size(name, rows(operator), operator.where, size_limit)

    def _resolve(self, dims: Sites) -> tuple[Hamiltonian, Dissipators, Coefficients]:
        terms = self._terms(len(dims))
        coefficients = Coefficients(terms, self.jumps)
        H = Hamiltonian(terms, coefficients.of_terms, dims)
        if not any(callable(term.coeff) for term in terms):
            check_constant_hermitian(H)
        return H, Dissipators(self.jumps, coefficients.of_jumps, dims), coefficients

    def _schedule(self, dims: Sites, t0: float, times: Array, dt: Steps | None) -> Schedule:
        H, noise, coefficients = self._resolve(dims)
        default = None
        if dt is None:
            if len(coefficients):
                raise ValueError(
                    "`dt` must be given: a function of time has no scale to pick by. "
                    "`evolve` needs none."
                )
            dt, default = default_step(H, noise, dims, float(times[-1] - t0))
        grid = Grid(t0, times, dt)
        midpoints = grid.midpoints() if len(coefficients) else np.zeros(1)
        table = coefficients.table(midpoints)
        if len(coefficients):
            check_hermitian(H, table, midpoints)
        schedule = StrangSplitting(H, noise, grid, table, dt)
        schedule.default = default
        schedule.jumps = len(self.jumps)
        return schedule


def with_jumps(model: Lindblad, jumps: Iterable[Jump]) -> Lindblad:
    """Return the same Hamiltonian under other noise."""
    new = copy.copy(model)
    new.jumps = tuple(jumps)
    return new


def last_site(model: Lindblad) -> int:
    """Return the last site that the model tells of."""
    if model._source.sites is None and model._source.rule and not model._source.listed:
        raise ValueError("`dims` or `state` must be given: a SpinHam1D does not know its length.")
    operators = [*model._source.listed, *model.jumps]
    return max([(model._source.sites or 1) - 1, *(max(each.where) for each in operators)])


def is_time_dependent(model: Lindblad, dims: Sites) -> bool:
    """Return whether a coefficient or a rate is a function of time."""
    return len(Coefficients(model._terms(len(dims)), model.jumps)) > 0


def is_dissipative(model: Lindblad, dims: Sites) -> bool:
    """Return whether it has a jump that does anything."""
    columns = Coefficients((), model.jumps).of_jumps
    return Dissipators(model.jumps, columns, dims).acts


def named_matrices(model: Lindblad, dims: Sites) -> Iterator[tuple[str, Sites, Array]]:
    """Yield the name and the sites of each term and jump, and a matrix with its step's zeros."""
    H, noise, _ = model._resolve(dims)
    for sites, parts in H.parts.items():
        pattern = sum(map(np.abs, parts.values()), np.eye(len(next(iter(parts.values())))))
        yield " + ".join(f"`H[{i}]`" for i in H.terms_on[sites]), sites, pattern[None]
    for jump in noise.matrix_jumps:
        yield f"`jumps[{jump.number}]`", jump.sites, jump.c[None]


def fingerprint_of(model: Lindblad, dims: Sites) -> str:
    """Return a hash of the terms and jumps of a model that does not depend on time."""
    H, noise, _ = model._resolve(dims)
    return digest(H.fingerprint(), noise.fingerprint())
