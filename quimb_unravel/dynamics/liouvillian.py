"""The right-hand side of a master equation on a dense density matrix, with no splitting."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ..operators.checks import Array, Sites
from ..operators.matrices import dagger
from ..operators.mpo_exponential import generator_of
from ..tensors import chains as forms
from ..tensors.mpo import String
from .grid import Grid
from .lindblad import Lindblad
from .pulses import smooth_pieces
from .time_step import fastest_rate

# Up to this many rows, sparse jumps are summed into one superoperator, no larger than a few ρ.
_SUMMED = 1024


def _spread(matrix: Array, sites: Sites, dims: Sites) -> Any:
    """A local matrix on the whole chain, sparse."""
    size = math.prod(dims)
    states = np.moveaxis(np.arange(size, dtype=np.int32).reshape(dims), sites, range(len(sites)))
    states = states.reshape(len(matrix), -1)
    rows, columns = np.nonzero(matrix)
    entries = np.repeat(matrix[rows, columns], states.shape[1])
    places = states[rows].ravel(), states[columns].ravel()
    return scipy.sparse.csr_array((entries, places), shape=(size, size))


def _spread_string(string: String, dims: Sites) -> Any:
    matrix = forms.to_matrix(string.arrays)
    matrix[np.abs(matrix) < 1e-14 * np.abs(matrix).max()] = 0
    return _spread(matrix, string.sites, dims)


class Generator:
    """``dρ/dt = Gρ + ρG† + Σ rate · cρc†``, with ``G = −iH − Σ rate · c†c / 2``."""

    def __init__(
        self, model: Lindblad, dims: Sites, t0: float, times: Array, dt: float | None
    ) -> None:
        H, noise, self._coefficients = model._resolve(dims)
        self.varies = len(self._coefficients) > 0
        # An explicit integrator steps at the fastest scale, so the limit on steps applies to it.
        natural = 1 / (fastest_rate(H, noise, len(dims)) or 1e-300)
        grid = Grid(t0, times, min(natural, dt or math.inf))
        #: Times between which every function of time is smooth, or hardly any time passes.
        self.breaks = np.zeros(0)
        if self.varies:
            H.check_hermitian(self._coefficients.table(grid.midpoints()), grid.midpoints())
            self.breaks = smooth_pieces(self._coefficients, t0, float(times[-1]))
            middles = (self.breaks[1:] + self.breaks[:-1]) / 2
            H.check_hermitian(self._coefficients.table(middles), middles)
        drifts, jumps = defaultdict(list), defaultdict(list)
        self._wide = []
        #: A bound on the norm of the constant part.
        self.norm = 0.0
        for sites, parts in H.parts.items():
            for column, matrix in parts.items():
                drifts[column].append(_spread(-1j * matrix, sites, dims))
                self.norm += float(np.ptp(np.linalg.eigvalsh(matrix + dagger(matrix)))) / 2
        for wide in H.wide.values():
            for column, (string, size) in wide.items():
                drifts[column].append(-1j * _spread_string(string, dims))
                self.norm += 3 * size
        sources: list[Any] = [
            (_spread(c, at, dims), np.linalg.norm(c, 2), *more) for at, c, *more in noise.sources
        ]
        sources += [
            (_spread_string(s.c.string, dims), 1.5 * s.c.size, s.rate, s.column) for s in noise.wide
        ]
        self._jump_operators = [math.sqrt(rate) * c for c, _, rate, _ in sources]
        for c, size, rate, column in sources:
            drifts[column].append(-rate / 2 * (c.conj().T @ c).tocsr())
            self.norm += 2 * rate * float(size) ** 2
            half = math.sqrt(rate / 2) * c
            if half.nnz <= half.shape[0] <= _SUMMED:
                jumps[column].append(scipy.sparse.kron(half, half.conj(), "csr"))
            else:
                self._wide.append((column, half))
        self._drifts: dict[int | None, Any] = {
            column: sum(parts) for column, parts in drifts.items()
        }
        self._jumps = {column: sum(parts) for column, parts in jumps.items()}

    def constant_parts(self) -> tuple[Any, list[Any]]:
        """Return ``G`` and each ``√rate c`` as sparse matrices, if nothing depends on time."""
        return self._drifts[None], self._jump_operators

    def _terms(self, rho: Array) -> Iterator[tuple[int | None, Array]]:
        yield from ((column, G @ rho) for column, G in self._drifts.items())
        for column, J in self._jumps.items():
            yield column, (J @ rho.ravel()).reshape(rho.shape)
        yield from ((column, c @ dagger(c @ rho)) for column, c in self._wide)

    def __call__(self, t: float, rho: Array) -> Array:
        """Half of it is computed, and the adjoint added, since ``ρ`` is Hermitian."""
        values, half = self._coefficients.at(t), None
        for column, term in self._terms(rho):
            if column is not None:
                term *= values[column]
            half = term if half is None else np.add(half, term, out=half)
        return np.zeros_like(rho) if half is None else np.add(half, dagger(half), order="C")


def terms_and_jumps(model: Lindblad, dims: Sites) -> tuple[list[String], list[String]]:
    """Return the parts of a constant Hamiltonian, and each ``√rate c``, as MPOs."""

    def string(sites: Sites, matrix: Array) -> String:
        return String(sites, forms.from_matrix(matrix, [dims[site] for site in sites]))

    H, noise, _ = model._resolve(dims)
    terms = [string(sites, parts[None]) for sites, parts in H.parts.items() if parts[None].any()]
    terms += [wide[None].string for wide in H.wide.values()]
    jumps = [string(at, math.sqrt(rate) * c) for at, c, rate, _ in noise.sources if rate]
    jumps += [source.c.times(math.sqrt(source.rate)).string for source in noise.wide]
    return terms, jumps


def as_chain(model: Lindblad, dims: Sites, dt: float) -> list[Array]:
    """``dt`` times a constant generator, as a real chain in the Hermitian basis."""
    return chain_of(*terms_and_jumps(model, dims), dims, dt)


def chain_of(terms: list[String], jumps: list[String], dims: Sites, dt: float) -> list[Array]:
    """Return `as_chain` of these terms and jumps."""
    jumps = [String(at, forms.scaled(c, math.log(dt) / 2)) for at, c in jumps]
    drift = [(-1j * dt, term) for term in terms]
    drift += [(-0.5, String(at, forms.applied(forms.adjoint(c), c))) for at, c in jumps]
    return generator_of(drift, jumps, dims).chain([d * d for d in dims])


def frequency_bound(model: Lindblad, dims: Sites) -> float:
    """Return how fast a one-site operator can oscillate or decay, under a constant model."""
    H, noise, _ = model._resolve(dims)
    return 2 * fastest_rate(H, noise, len(dims))


def norm_bound(model: Lindblad, dims: Sites, start: float, end: float) -> float:
    """A quick guess at the generator's norm, as far as it sets the integrator's work."""
    H, noise, coefficients = model._resolve(dims)
    sizes = np.abs(coefficients.table(np.linspace(start, end, 18)[1:-1])).mean(axis=0)
    parts = *H.sizes(), *noise.sizes()
    total = 2 * sum(size * (1 if column is None else sizes[column]) for _, column, size in parts)
    return float(total * (3 if len(coefficients) else 1))
