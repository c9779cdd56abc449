"""A Hamiltonian as one matrix for each set of sites, or one MPO where those are many."""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..operators import limits
from ..operators.checks import Array, Dims, Sites
from ..operators.local import factors, is_matrix, rows
from ..operators.local import parts as arrays_of
from ..operators.matrices import dagger, embed, is_hermitian
from ..operators.mpo_exponential import Sized
from ..operators.term import Term
from ..tensors import chains as forms
from ..tensors.mpo import String, summed

#: Matrices by the column of their coefficient. The constant one is under None.
Parts: TypeAlias = dict[int | None, Array]
WideParts: TypeAlias = dict[int | None, Sized]
# A product on more sites than this is never built as a matrix. Nor is one of more rows on three.
_NARROW, _NARROW_ROWS = 6, 256


def is_wide(term: Term) -> bool:
    """Whether it is applied as an MPO."""
    if is_matrix(term):
        return False
    most = _NARROW_ROWS if len(term.where) > 2 else limits.OPERATOR_SIZE
    return len(term.where) > _NARROW or rows(term) > most or not factors(term)


class Hamiltonian:
    """``H(t) = Σ_sites Σ_column f_column(t) · parts[sites][column]``, and the same of ``wide``.

    With ``dense`` every term is built as a matrix.
    """

    def __init__(
        self, terms: Sequence[Term], columns: Sequence[int | None], dims: Dims, dense: bool = False
    ) -> None:
        self._dims, self._given = dims, (terms, columns)
        self.parts: dict[Sites, Parts] = {}
        self._members: dict[Sites, list[int]] = defaultdict(list)
        strings: dict[Sites, dict[int | None, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for i, (term, column) in enumerate(zip(terms, columns, strict=True)):
            sites = tuple(sorted(term.where))
            constant = 1 if column is not None or callable(term.coeff) else term.coeff
            if is_wide(term) and not dense:
                strings[sites][column].append((constant, String.of(term, dims)))
            else:
                self._add(
                    sites, column, constant * embed(_mended(term.matrix), term.where, sites, dims)
                )
            self._members[sites].append(i)
        self.wide: dict[Sites, WideParts] = {
            sites: {column: Sized.of(summed(some, dims)) for column, some in parts.items()}
            for sites, parts in strings.items()
        }

    def sizes(self) -> Iterator[tuple[Sites, int | None, float]]:
        """Of each part: its sites, its column, and half the spread of its energies."""
        for sites, parts in self.parts.items():
            for column, matrix in parts.items():
                other = 0 if column is None else size_of(1j * matrix)
                yield sites, column, max(size_of(matrix), other)
        for sites, wide in self.wide.items():
            yield from ((sites, column, part.size) for column, part in wide.items())

    def identity(self) -> Any:
        """Its mark in a fingerprint. Where format 1 could hold the terms, it is that format's."""
        terms, columns = self._given
        small = all(
            len(t.where) <= limits.TERM_SITES and rows(t) <= limits.OPERATOR_SIZE for t in terms
        )
        products = all(factors(term) or is_matrix(term) for term in terms)
        H = (
            Hamiltonian(terms, columns, self._dims, True)
            if self.wide and small and products
            else self
        )
        marks = [(sites, list(parts.items())) for sites, parts in sorted(H.shared().parts.items())]
        wide = (i for sites in H.wide for i in self._members[sites])
        return marks + [_mark(terms[i], columns[i]) for i in wide]

    def _add(self, sites: Sites, column: int | None, matrix: Array) -> None:
        parts = self.parts.setdefault(sites, {})
        parts[column] = parts[column] + matrix if column in parts else matrix

    def check_hermitian(self, table: Array, times: Sequence[float] | Array) -> None:
        """Refuse a sum that is not Hermitian at one of ``times``, the rows of ``table``.

        Terms on different sites may cancel each other's anti-Hermitian parts. So what is left
        on each set of sites is resolved into components that are traceless on every site.
        """
        if self._wide_terms_need_others(table, times):
            return
        left: dict[Sites, Array] = {}
        sources: dict[Sites, list[int]] = defaultdict(list)
        scale = np.zeros(len(table))
        for sites, parts in self.parts.items():
            values = [np.ones(len(table)) if c is None else table[:, c] for c in parts]
            size = np.abs(np.transpose(values)) @ [np.abs(m).max() for m in parts.values()]
            if _defect(values, list(parts.values())).max(initial=0) <= 1e-12 * size.max(initial=0):
                continue
            scale = np.maximum(scale, size)
            for value, matrix in zip(values, parts.values(), strict=True):
                for subset, component in _traceless(matrix, sites, self._dims):
                    left[subset] = left.get(subset, 0) + np.multiply.outer(value, component)
                    sources[subset] += self._members[sites]
        for subset, total in left.items():
            wrong = np.abs(total - dagger(total)).max(axis=(1, 2)) > 1e-10 * scale
            if wrong.any():
                place = f"on sites {subset}" if subset else "in its trace"
                when = times[int(wrong.argmax())] if table.size else None
                raise _not_hermitian(when, place, sources[subset])

    def _wide_terms_need_others(self, table: Array, times: Sequence[float] | Array) -> bool:
        """If the wide terms on some sites are not Hermitian alone, the whole sum is tested."""
        for sites, parts in self.wide.items():
            values = np.transpose(
                [np.ones(len(table)) if c is None else table[:, c] for c in parts]
            )
            chains = [part.string.arrays for part in parts.values()]
            wrong = np.flatnonzero(_wide_defect(values, chains) > 1e-6)
            for n in wrong[:: len(wrong) // 8 + 1]:
                weighted: list[Any] = [
                    (table[n, c] if c is not None else 1 if callable(t.coeff) else t.coeff,
                     String.of(t, self._dims))
                    for t, c in zip(*self._given, strict=True)
                ]  # fmt: skip
                total = summed(weighted, self._dims).arrays
                defect = forms.typical(forms.total([total, forms.adjoint(total)], [1, -1]))
                if defect > 1e-7 * max(np.abs(values[n]) * list(map(forms.typical, chains))):
                    place = f"on sites {sites[0]} to {sites[-1]}"
                    raise _not_hermitian(
                        times[n] if table.size else None, place, self._members[sites]
                    )
            if len(wrong):
                return True
        return False

    def shared(self) -> "Hamiltonian":
        """The same, with each one-site part handed to the bonds beside it, where there are any."""
        H = copy.copy(self)
        H.parts = {sites: dict(parts) for sites, parts in self.parts.items()}
        for sites in [sites for sites in H.parts if len(sites) == 1]:
            i = sites[0]
            bonds = [bond for bond in ((i - 1, i), (i, i + 1)) if bond in H.parts]
            for column, matrix in (H.parts.pop(sites) if bonds else {}).items():
                for bond in bonds:
                    H._add(bond, column, embed(matrix, sites, bond, H._dims) / len(bonds))
        return H


def size_of(matrix: Array) -> float:
    """Half the spread of the energies."""
    return float(np.ptp(np.linalg.eigvalsh(matrix + dagger(matrix))) / 4)


def _mark(term: Term, column: int | None) -> Any:
    return str(term.where), [arrays_of(term), column, 1 if callable(term.coeff) else term.coeff]


def _not_hermitian(t: float | None, place: str, members: list[int]) -> ValueError:
    names = ", ".join(f"H[{i}]" for i in sorted(set(members))[:8])
    when = "" if t is None else f"at t = {t:g} "
    return ValueError(f"`H` must be Hermitian, but {when}it is not, {place}: see {names}.")


def _wide_defect(values: Array, chains: Sequence[Sequence[Array]]) -> Array:
    """The norm of ``H − H†`` at each time, as a share of that of the parts."""
    units = [forms.canonical(chain) for chain in chains]
    logs = np.array([unit.log_norm for unit in units])
    if logs.max() == -math.inf:
        return np.zeros(len(values))
    both = [*(unit.arrays for unit in units), *(forms.adjoint(unit.arrays) for unit in units)]
    gram = np.array([[forms.overlap(a, b) for b in both] for a in both])
    weights = np.hstack([values, -values.conj()]) * np.tile(np.exp(logs - logs.max()), 2)
    squares = np.abs(np.sum(weights.conj() @ gram * weights, axis=1))
    return np.asarray(np.sqrt(squares) / (np.abs(weights).max() or 1))


def _mended(matrix: Array) -> Array:
    """A matrix of single precision that is Hermitian but for its rounding, made so."""
    with np.errstate(over="ignore"):
        single = np.array_equal(matrix.astype(np.complex64), matrix)
    return (matrix + dagger(matrix)) / 2 if single and is_hermitian(matrix, 5e-7) else matrix


def _defect(values: Sequence[Array], matrices: Sequence[Array]) -> Array:
    """The norm of ``H − H†`` at each time, without building ``H`` at each."""
    weights = np.transpose([*np.real(values), *np.imag(values)])
    directions = [m - dagger(m) for m in matrices] + [1j * (m + dagger(m)) for m in matrices]
    triangle = np.linalg.qr(np.reshape(directions, (len(directions), -1)).T).R
    norms: Array = np.linalg.norm(weights @ triangle.T, axis=1)
    return norms


def _traceless(matrix: Array, sites: Sites, dims: Dims) -> Iterator[tuple[Sites, Array]]:
    """The components of ``matrix`` on each subset of its sites, traceless on each site."""
    for kept in itertools.product((False, True), repeat=len(sites)):
        part, before = matrix, 1
        for site, keep in zip(sites, kept, strict=True):
            d = dims[site]
            opened = part.reshape((before, d, len(part) // (before * d)) * 2)
            mean = np.trace(opened, axis1=1, axis2=4) / d
            part = opened - np.einsum("abcd,st->asbctd", mean, np.eye(d)) if keep else mean
            part, before = part.reshape(math.isqrt(part.size), -1), before * (d if keep else 1)
        yield tuple(itertools.compress(sites, kept)), part
