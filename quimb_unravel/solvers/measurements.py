"""The observables of a run, as strings to measure and cuts to take entropies at."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..adapters.quimb_networks import MPO, from_quimb, is_quimb
from ..dynamics.hamiltonian import Hamiltonian
from ..operators import checks
from ..operators.checks import Array, Sites
from ..operators.local import LocalOperator, check_operator, parts, site_dims
from ..operators.matrices import is_hermitian
from ..operators.observables import Entropy, Profile
from ..operators.term import Term
from ..results.layout import Columns, Layout
from ..states import forms
from ..states.protocol import Reading
from ..states.strings import Probes, String


def listed(observables: Any) -> dict[str, Any]:
    """The observables by name, with each term or sum of terms as a tuple."""
    if observables is None:
        return {}
    if not isinstance(observables, Mapping):
        raise TypeError(
            f"`observables` must map names to observables, but got {type(observables).__name__}."
        )
    found = {}
    for name, value in observables.items():
        if not isinstance(name, str):
            raise TypeError(f"`observables` must have strings for names, but got {name!r}.")
        if isinstance(value, Term | list | tuple):
            value = checks.list_of(_called(name), value, Term)
            if not value:
                raise ValueError(f"`{_called(name)}` must hold at least one Term.")
        elif not isinstance(value, Profile | Entropy) and not is_quimb(value, MPO):
            raise TypeError(
                f"`{_called(name)}` must be a Term, a list of Terms, a quimb MPO, a Profile or "
                f"an Entropy, but got {type(value).__name__}."
            )
        found[name] = value
    return found


def revealed_dims(observables: Mapping[str, Any]) -> tuple[dict[int, int], int | None]:
    """The dimensions of single sites that observables show, and of all sites, if one does."""
    terms: dict[str, LocalOperator] = {}
    everywhere = None
    for name, value in observables.items():
        if isinstance(value, tuple):
            terms |= {f"{_called(name)}[{i}]": term for i, term in enumerate(value)}
        elif isinstance(value, Profile):
            everywhere = len(value.matrix)
    return site_dims(terms), everywhere


def _called(name: str) -> str:
    return f"observables[{name!r}]"


class Measurements:
    """What to measure, and how the measured numbers become a row of values."""

    def __init__(self, observables: Mapping[str, Any], dims: Sites, times: Array) -> None:
        self.strings: list[String] = []
        self.cuts: list[int] = []
        self.layout, self.width = Layout(), 0
        self._dims, self._times = dims, times
        # For each string its column and coefficients, and for each cut its column.
        self._columns: list[int] = []
        self._weights: list[Array] = []
        self._cut_columns: list[int] = []
        self.probes = Probes(self.strings, self.cuts)
        #: The names of the observables that depend on the method.
        self.entropies = [name for name, o in observables.items() if isinstance(o, Entropy)]
        self.identity: dict[str, Any] = {}
        for name, value in observables.items():
            first, strings, cuts = self.width, len(self.strings), len(self.cuts)
            is_complex = self._add(_called(name), value)
            several = isinstance(value, Profile) or getattr(value, "cut", 0) is None
            self.layout[name] = Columns(slice(first, self.width) if several else first, is_complex)
            self.identity[name] = [_marks(value), self._weights[strings:], self.cuts[cuts:]]
        self._table = np.reshape(self._weights, (len(self.strings), len(times))).T
        self._real = np.ones(self.width, bool)
        for index, is_complex in self.layout.values():
            self._real[index] = not is_complex

    def values(self, readings: Sequence[Reading]) -> Array:
        """The table of values ``[member, time, column]``, from a reading at every time."""
        expectations = np.stack([reading.expectations for reading in readings], axis=1)
        table = np.zeros((*expectations.shape[:2], self.width), complex)
        np.add.at(table.T, self._columns, (self._table * expectations).T)
        table[..., self._cut_columns] = np.stack([r.entropies for r in readings], axis=1)
        table.imag[..., self._real] = 0
        if not np.isfinite(table).all():
            raise ArithmeticError("A value overflowed. Write the problem in units nearer to one.")
        return table

    @functools.cached_property
    def ranges(self) -> Array:
        """For each time and column, how far apart the values of two states can lie, at most."""
        ranges = np.zeros((len(self._times), self.width))
        spreads = [string.spread() for string in self.strings]
        np.add.at(ranges.T, self._columns, (np.abs(self._table) * spreads).T)
        bits = np.cumsum(np.log2(self._dims))
        # No MPS that fits in memory has much more entanglement.
        ranges[:, self._cut_columns] = [
            min(bits[c - 1], bits[-1] - bits[c - 1], 8) for c in self.cuts
        ]
        return ranges

    def supports(self) -> dict[int, set[int]]:
        """The sites of each column, entropies aside."""
        found: dict[int, set[int]] = {}
        for column, string in zip(self._columns, self.strings, strict=True):
            found.setdefault(column, set()).update(string.sites)
        return found

    def _add(self, name: str, value: Any) -> bool:
        """Add the columns of an observable, and say whether it is complex."""
        L, ones = len(self._dims), np.ones(len(self._times))
        if isinstance(value, Entropy):
            if value.cut is not None and value.cut >= L:
                raise ValueError(f"`{name}` has `cut` = {value.cut}; it must be below {L} sites.")
            for cut in range(1, L) if value.cut is None else [value.cut]:
                self.cuts.append(cut)
                self._cut_columns.append(self.width)
                self.width += 1
            return False
        if isinstance(value, Profile):
            if set(self._dims) != {len(value.matrix)}:
                raise ValueError(
                    f"`{name}` is of size {len(value.matrix)}, but `dims` are {self._dims}."
                )
            for site in range(L):
                self._add_column([String((site,), [value.matrix.reshape(1, -1, 1)])], [ones])
            return not is_hermitian(value.matrix)
        if isinstance(value, tuple):
            for term in value:
                check_operator(name, term, self._dims)
            weights = [self._coefficients(name, term) for term in value]
            self._add_column([String.of(term, self._dims) for term in value], weights)
            return not _sum_is_hermitian(value, np.transpose(weights), self._dims)
        arrays = from_quimb(name, value)
        if tuple(math.isqrt(array.shape[1]) for array in arrays) != self._dims:
            raise ValueError(f"`{name}` is an MPO that does not fit `dims` {self._dims}.")
        self._add_column([String(tuple(range(L)), arrays)], [ones])
        return not forms.is_hermitian(arrays)

    def _add_column(self, strings: Sequence[String], weights: Sequence[Array]) -> None:
        self.strings += strings
        self._weights += weights
        self._columns += [self.width] * len(strings)
        self.width += 1

    def _coefficients(self, name: str, term: Term) -> Array:
        coeff = term.coeff
        if not callable(coeff):
            return np.full(len(self._times), coeff)
        return np.array([checks.number(f"{name}.coeff({t:g})", coeff(t)) for t in self._times])


def _marks(value: Any) -> Any:
    """What the user gave, which unlike a factorised string does not depend on LAPACK."""
    if isinstance(value, tuple):
        return [(str(term.where), parts(term)) for term in value]
    if isinstance(value, Entropy):
        return str(value.cut)
    return value.matrix if isinstance(value, Profile) else from_quimb("observables", value)


def _sum_is_hermitian(terms: Sequence[Term], table: Array, dims: Sites) -> bool:
    doubtful = [
        i
        for i, term in enumerate(terms)
        if table[:, i].imag.any() or not all(map(is_hermitian, parts(term)))
    ]
    try:
        rest = [terms[i] for i in doubtful]
        Hamiltonian(rest, doubtful, dims).check_hermitian(table, np.zeros(len(table)))
    except ValueError:  # Not Hermitian, or too wide to tell: complex values are right for both.
        return False
    return True
