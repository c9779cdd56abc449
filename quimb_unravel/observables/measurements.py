"""The observables of a run, as what a state must measure and how that becomes a row of values."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..adapters.quimb_hamiltonians import Source
from ..adapters.quimb_networks import from_quimb
from ..dynamics.hamiltonian import Hamiltonian
from ..engines.protocol import Reading, State
from ..operators import checks, limits
from ..operators.checks import Array, Sites
from ..operators.local import check_fits, check_operator, parts
from ..operators.matrices import embed, is_hermitian
from ..operators.term import Term
from ..results.layout import Columns, Layout
from ..runtime import memory
from ..tensors import chains as forms
from ..tensors.mpo import String
from ..tensors.probes import Probes, Region
from .functions import Function
from .inputs import called, depends_on_method, is_function
from .kinds import Correlations, Entropy, Profile, Reduced

# A run holds at least this much for each output time, and about four complex copies of each value.
_BYTES_OF_AN_OUTPUT = 1000
_BYTES_OF_A_VALUE = 4 * 16


class Measurements:
    """``example()`` gives the tensors of the first state, which is an MPS if ``kets``."""

    def __init__(
        self, observables: Mapping[str, Any], dims: Sites, times: Array,
        kets: bool, example: Callable[[], Sequence[Any]],
    ) -> None:  # fmt: skip
        self.probes, self.layout, self.width = Probes([], [], []), Layout(), 0
        _check_table_fits(len(times), 0)
        self._dims, self._times, self._ones = dims, times, np.ones(len(times))
        self._measured, self._weight, self._paired = self.probes, 1.0, False
        # For each use of a string its column, its number and its coefficients. Then the columns of
        # each region; and the first column and the sites, in their order, of each reduced state.
        self._uses: list[tuple[int, int, Array]] = []
        self._region_columns: list[int] = []
        self._reduced: list[tuple[int, Sites]] = []
        self.functions: dict[int, Function] = {}
        self.entropies = [name for name, o in observables.items() if isinstance(o, Entropy)]
        #: Whether a value depends on the method.
        self.dependent = any(map(depends_on_method, observables.values()))
        self.identity: dict[str, Any] = {}
        #: For each observable, the names of its axes and what is along each.
        self.axes: dict[str, dict[str, list[int]]] = {}
        axes: dict[str, Sequence[int]]
        for name, value in observables.items():
            uses, regions = len(self._uses), len(self.probes.regions)
            if is_function(value):
                function = self.functions[self.width] = Function(
                    called(name), value, kets, example()
                )
                axes, marks, is_complex, shape = {}, function.identity, None, function.shape
            else:
                axes, marks, is_complex = self._add(value, called(name))
                shape = tuple(map(len, axes.values()))
            self.layout[name] = Columns(self.width, shape, is_complex)
            self.width += math.prod(shape)
            _check_table_fits(len(times), max(self.width, len(self._uses)))
            self.axes[name] = {axis: list(along) for axis, along in axes.items()}
            cuts = [len(region.sites) for region in self.probes.regions[regions:]]
            weights = [] if isinstance(value, Correlations) else [u[2] for u in self._uses[uses:]]
            self.identity[name] = [marks, weights, cuts]
        self._columns, self._numbers = (np.array([u[n] for u in self._uses], int) for n in (0, 1))
        self._table = np.reshape([use[2] for use in self._uses], (len(self._uses), len(times))).T
        self._real = np.zeros(self.width, bool)
        for columns in self.layout.values():
            self._real[columns.place] = columns.is_complex is False

    def perturb_(self, weight: float, paired: bool) -> None:
        """Measure ``weight · O``. If ``paired``, times ``|1⟩⟨0|`` on one more qubit at the end."""
        self._weight, self._paired, self._real[:] = weight, paired, False
        self.layout.update({name: c._replace(is_complex=True) for name, c in self.layout.items()})
        self.identity[" weight"] = [weight, str(paired)]
        if paired:
            qubit, flip = len(self._dims), np.array([0, 0, 1, 0]).reshape(1, 4, 1)
            strings = [
                String((*sites, qubit), [*arrays, flip]) for sites, arrays in self.probes.strings
            ]
            self._measured = Probes(strings, [], [(*sites, qubit) for sites in self.probes.reduced])

    def read(self, state: State) -> Reading:
        """Measure a state."""
        reading = state.measure(self._measured)
        if self._paired:
            return reading._replace(matrices=tuple(m[:, ::2, 1::2] for m in reading.matrices))
        if not self.functions:
            return reading
        members = [state.copy(member) for member in range(len(reading.bond))]
        returned = [np.array(list(map(function, members))) for function in self.functions.values()]
        return reading._replace(matrices=(*reading.matrices, *returned))

    def values(self, readings: Sequence[Reading], at: slice = slice(None)) -> Array:
        """Return the values ``[member, time, column]``, from a reading ``at`` each output time."""
        expectations = np.stack([reading.expectations for reading in readings], axis=1)
        table = np.zeros((*expectations.shape[:2], self.width), complex)
        np.add.at(table.T, self._columns, (self._table[at] * expectations[..., self._numbers]).T)
        table[..., self._region_columns] = np.stack([r.entropies for r in readings], axis=1)
        for n, (first, where) in enumerate([*self._reduced, *((f, ()) for f in self.functions)]):
            found = np.stack([reading.matrices[n] for reading in readings], axis=1)
            found = embed(found, tuple(sorted(where)), where, self._dims)
            table[..., first : first + found[0, 0].size] = found.reshape(*table.shape[:2], -1)
        table.imag[..., self._real] = 0
        if not np.isfinite(table).all():
            raise ArithmeticError("A value overflowed. Write the problem in units nearer to one.")
        return self._weight * table

    @functools.cached_property
    def spreads(self) -> Array:
        """For each string, how far apart its means in two states can lie, at most."""
        keys = [tuple(W.tobytes() for W in string.arrays) for string in self.probes.strings]
        distinct = dict(zip(keys, self.probes.strings, strict=True))
        known = {key: string.spread() for key, string in distinct.items()}
        return np.array([known[key] for key in keys])

    @functools.cached_property
    def ranges(self) -> Array:
        """For each time and column, how far apart the values of two states can lie, at most."""
        ranges = np.zeros((len(self._times), self.width))
        np.add.at(ranges.T, self._columns, (np.abs(self._table) * self.spreads[self._numbers]).T)
        bits = np.log2(self._dims)
        for column, region in zip(self._region_columns, self.probes.regions, strict=True):
            inside = bits[list(region.sites)].sum()
            # No MPS that fits in memory has much more entanglement.
            ranges[:, column] = min(inside, bits.sum() - inside, 8)
        for first, where in self._reduced:
            ranges[:, first : first + self._rows(where) ** 2] = 1
        for first, function in self.functions.items():
            ranges[:, first : first + math.prod(function.shape)] = function.spread
        return self._weight * ranges

    def supports(self) -> dict[int, set[int]]:
        """The sites of each column that is linear in the state."""
        found: dict[int, set[int]] = {}
        for column, number, _ in self._uses:
            found.setdefault(column, set()).update(self.probes.strings[number].sites)
        for first, where in self._reduced:
            found |= {first + n: set(where) for n in range(self._rows(where) ** 2)}
        return found

    def strings_of(self, columns: Iterable[int]) -> list[String]:
        """Return the strings whose means make up these columns."""
        wanted = set(columns)
        return [self.probes.strings[number] for column, number, _ in self._uses if column in wanted]

    def _rows(self, sites: Sites) -> int:
        return math.prod(self._dims[site] for site in sites)

    def _use(self, offset: int, string: String | int, weights: Array | None = None) -> int:
        """Add a string, or the one of that number again, to a column of the newest observable."""
        if isinstance(string, String):
            self.probes.strings.append(string)
            string = len(self.probes.strings) - 1
        self._uses.append((self.width + offset, string, self._ones if weights is None else weights))
        return string

    def _product(self, name: str, sites: Sequence[int], factors: Sequence[Array]) -> String:
        for site, factor in zip(sites, factors, strict=True):
            check_fits(name, len(factor), (site,), self._dims)
        return String(tuple(sites), [factor.reshape(1, -1, 1) for factor in factors])

    def _on_chain(self, name: str, sites: Sites) -> None:
        if max(sites) >= (L := len(self._dims)):
            raise ValueError(
                f"`{name}` has site {max(sites)}, but the state has sites 0 to {L - 1}."
            )

    @functools.singledispatchmethod
    def _add(self, mpo: Any, name: str) -> tuple[dict[str, Sequence[int]], Any, bool | None]:
        """Add an observable. Return its axes, what tells it from others, and if it is complex."""
        arrays = from_quimb(name, mpo)
        return {}, arrays, self._add_mpo(arrays, name)

    def _add_mpo(self, arrays: Sequence[Array], name: str) -> bool:
        if tuple(math.isqrt(array.shape[1]) for array in arrays) != self._dims:
            raise ValueError(f"`{name}` is an MPO that does not fit `dims` {self._dims}.")
        self._use(0, String(tuple(range(len(arrays))), arrays))
        return not forms.is_hermitian(arrays)

    @_add.register
    def _(self, source: Source, name: str) -> Any:
        terms, weights = source.terms(len(self._dims)), []
        _check_table_fits(len(self._times), len(terms))
        for term in terms:
            check_operator(name, term, self._dims)
            coeff = term.coeff
            if callable(coeff):
                values = [checks.number(f"{name}.coeff", coeff(t)) for t in self._times]
                weights.append(np.array(values))
            else:
                weights.append(np.broadcast_to(complex(coeff), self._times.shape))
            self._use(0, String.of(term, self._dims), weights[-1])
        marks = [(str(term.where), parts(term)) for term in terms]
        return {}, marks, not _sum_is_hermitian(terms, np.transpose(weights), self._dims)

    @_add.register
    def _(self, profile: Profile, name: str) -> Any:
        factors = profile.factors
        firsts = profile.sites or range(max(len(self._dims) - len(factors) + 1, 1))
        self._on_chain(name, (max(firsts) + len(factors) - 1,))
        for n, first in enumerate(firsts):
            self._use(n, self._product(name, range(first, first + len(factors)), factors))
        plain = len(factors) == 1 and profile.sites is None
        marks = factors[0] if plain else [factors, str(profile.sites)]
        return {"site": firsts}, marks, not all(map(is_hermitian, factors))

    @_add.register
    def _(self, pairs: Correlations, name: str) -> Any:
        a, b, sites = pairs.a, pairs.b, pairs.sites or tuple(range(len(self._dims)))
        self._on_chain(name, sites)
        alike, count = np.array_equal(a, b), len(sites)
        _check_table_fits(len(self._times), count**2)
        for n, site in enumerate(sites):
            self._use(n * count + n, self._product(name, [site], [a @ b]))
        forth = [a.reshape(1, -1, 1), b.reshape(1, -1, 1)]
        for (m, i), (n, j) in itertools.combinations(
            sorted(enumerate(sites), key=lambda p: p[1]), 2
        ):
            number = self._use(m * count + n, String((i, j), forth))
            self._use(n * count + m, number if alike else String((i, j), forth[::-1]))
        is_complex = not all(map(is_hermitian, (a, b, a @ b)))
        return {"i": sites, "j": sites}, ["pairs", a, b, str(pairs.sites)], is_complex

    @_add.register
    def _(self, reduced: Reduced, name: str) -> Any:
        self._on_chain(name, reduced.where)
        if (rows := self._rows(reduced.where)) > limits.REGION_ROWS:
            raise ValueError(f"`{name}` has {rows} rows; the limit is {limits.REGION_ROWS}.")
        self.probes.reduced.append(tuple(sorted(reduced.where)))
        self._reduced.append((self.width, reduced.where))
        return {"row": range(rows), "column": range(rows)}, f"reduced {reduced.where}", True

    @_add.register
    def _(self, entropy: Entropy, name: str) -> Any:
        L, cut, sites = len(self._dims), entropy.cut, entropy.sites
        if cut is not None and cut >= L:
            raise ValueError(f"`{name}` has `cut` = {cut}; it must be below {L} sites.")
        self._on_chain(name, sites or (0,))
        regions = [sites] if sites else [range(c) for c in ([cut] if cut else range(1, L))]
        self._region_columns += range(self.width, self.width + len(regions))
        self.probes.regions += [Region(region, entropy.order) for region in regions]
        marks = (
            str(cut) if (sites, entropy.order) == (None, 1) else str([cut, sites, entropy.order])
        )
        return {} if sites or cut else {"cut": range(1, L)}, marks, False


def _check_table_fits(times: int, columns: int) -> None:
    memory.check_memory(
        f"The values of `observables` at {times:,} `times`",
        times * (_BYTES_OF_AN_OUTPUT + _BYTES_OF_A_VALUE * columns),
        "Ask for fewer of either.",
    )


def _sum_is_hermitian(terms: Sequence[Term], table: Array, dims: Sites) -> bool:
    doubtful = [
        i
        for i, term in enumerate(terms)
        if table[:, i].imag.any() or not all(p.ndim == 2 and is_hermitian(p) for p in parts(term))
    ]
    try:
        rest = [terms[i] for i in doubtful]
        Hamiltonian(rest, doubtful, dims).check_hermitian(table, np.zeros(len(table)))
    except ValueError:  # Not Hermitian, or too wide to tell: complex values are right for both.
        return False
    return True
