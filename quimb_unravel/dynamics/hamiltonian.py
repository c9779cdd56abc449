"""A Hamiltonian as one matrix for each set of sites."""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ..operators.checks import Array, Dims, Sites
from ..operators.matrices import dagger, embed, is_hermitian
from ..operators.term import Term

#: Matrices by the column of their coefficient. The constant one is under None.
Parts: TypeAlias = dict[int | None, Array]


class Hamiltonian:
    """``H(t) = Σ_sites Σ_column f_column(t) · parts[sites][column]``."""

    def __init__(self, terms: Sequence[Term], columns: Sequence[int | None], dims: Dims) -> None:
        self._dims = dims
        self.parts: dict[Sites, Parts] = {}
        self._members: dict[Sites, list[int]] = defaultdict(list)
        for i, (term, column) in enumerate(zip(terms, columns, strict=True)):
            sites = tuple(sorted(term.where))
            matrix = embed(_mended(term.matrix), term.where, sites, dims)
            constant = 1 if column is not None or callable(term.coeff) else term.coeff
            self._add(sites, column, constant * matrix)
            self._members[sites].append(i)

    def _add(self, sites: Sites, column: int | None, matrix: Array) -> None:
        parts = self.parts.setdefault(sites, {})
        parts[column] = parts[column] + matrix if column in parts else matrix

    def check_hermitian(self, table: Array, times: Sequence[float] | Array) -> None:
        """Refuse a sum that is not Hermitian at one of ``times``, the rows of ``table``.

        Terms on different sites may cancel each other's anti-Hermitian parts. So what is left
        on each set of sites is resolved into components that are traceless on every site.
        """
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
                names = ", ".join(f"H[{i}]" for i in sorted(set(sources[subset]))[:8])
                when = f"at t = {times[int(wrong.argmax())]:g} " if table.size else ""
                place = f"on sites {subset}" if subset else "in its trace"
                raise ValueError(
                    f"`H` must be Hermitian, but {when}it is not, {place}: see {names}."
                )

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
