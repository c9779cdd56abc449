"""The Liouvillian ``L`` is the right-hand side of the master equation ``dρ/dt = L ρ``::

    L ρ = G ρ + ρ G† + Σ rate · c ρ c†,        G = −i H − Σ rate · c†c / 2

It is built here with no splitting: from sparse matrices for a dense ``ρ``, or as an MPO.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ..operators.mpo_exponential import vectorised_liouvillian
from ..tensors.matrices import dagger
from ..tensors.mpo import MPO
from ..tensors.types import Array, Sites
from .grid import Grid
from .hamiltonian import energy_scale
from .hermiticity import check_hermitian
from .lindblad import Lindblad
from .pulses import smooth_pieces
from .time_step import fastest_rate

# Up to this many rows, sparse jumps are summed into one superoperator, no larger than a few ρ.
_SUMMED_ROWS = 1024
# In the matrix of an MPO, entries below this share of the largest are rounding.
_ROUNDING = 1e-14
# An MPO's norm is an estimate from below. This many times it is taken for a bound.
_NORM_MARGIN = 1.5
# To guess at the integrator's work, functions of time are read at so many times. With them it
# takes about so many times the work.
_SAMPLES = 16
_DRIVEN_WORK = 3


class Liouvillian:
    """This applies ``L`` to a dense density matrix, between the times ``t0`` and ``times[-1]``."""

    def __init__(
        self, model: Lindblad, dims: Sites, t0: float, times: Array, dt: float | None
    ) -> None:
        H, noise, self._coefficients = model._resolve(dims)
        self.varies = len(self._coefficients) > 0
        # An explicit integrator steps at the fastest scale, so the limit on steps applies to it.
        rate = fastest_rate(H, noise, len(dims))
        grid = Grid(t0, times, min(1 / rate if rate else math.inf, dt or math.inf))
        #: Between these times every function of time is smooth, or hardly any time passes.
        self.breaks = np.zeros(0)
        if self.varies:
            check_hermitian(H, self._coefficients.table(grid.midpoints()), grid.midpoints())
            self.breaks = smooth_pieces(self._coefficients, t0, float(times[-1]))
            middles = (self.breaks[1:] + self.breaks[:-1]) / 2
            check_hermitian(H, self._coefficients.table(middles), middles)
        #: This is a bound on the norm of the constant part.
        self.norm = 0.0
        # Each of these holds sparse matrices by the column of their coefficient.
        self._drifts: dict[int | None, Any] = defaultdict(int)
        self._summed_jumps: dict[int | None, Any] = defaultdict(int)
        self._other_jumps: list[tuple[int | None, Any]] = []
        self._jump_operators: list[Any] = []
        for sites, parts in H.parts.items():
            for column, matrix in parts.items():
                self._drifts[column] += _on_chain(-1j * matrix, sites, dims)
                self.norm += 2 * energy_scale(matrix)
        for mpos in H.mpo_parts.values():
            for column, mpo in mpos.items():
                self._drifts[column] += -1j * _mpo_on_chain(mpo, dims)
                self.norm += 2 * _NORM_MARGIN * mpo.norm
        for jump in noise.matrix_jumps:
            self._add_jump(_on_chain(jump.c, jump.sites, dims), jump.norm, jump.rate, jump.column)
        for mpo_jump in noise.mpo_jumps:
            norm = _NORM_MARGIN * mpo_jump.norm
            self._add_jump(_mpo_on_chain(mpo_jump.c, dims), norm, mpo_jump.rate, mpo_jump.column)
        self._rows = math.prod(dims)

    @functools.cached_property
    def stacked(self) -> Any:
        """This is the sparse superoperator of each function of time, above the constant one."""
        rows = self._rows
        one = scipy.sparse.eye_array(rows)
        parts = []
        for column in [*range(len(self._coefficients)), None]:
            G = scipy.sparse.csr_array((rows, rows), dtype=complex) + self._drifts.get(column, 0)
            # A driven term need not be Hermitian by itself, but it is always a commutator.
            is_term = column is not None and column in self._coefficients.of_terms
            part = scipy.sparse.kron(G, one) + scipy.sparse.kron(one, -G.T if is_term else G.conj())
            halves = [scipy.sparse.kron(c, c.conj()) for n, c in self._other_jumps if n == column]
            parts.append(part + 2 * sum(halves, self._summed_jumps.get(column, 0)))
        return scipy.sparse.vstack(parts, "csr")

    def weights(self, times: Array) -> Array:
        """Return what multiplies each part of `stacked`, with a row for each time."""
        columns = [*self._coefficients.columns(times, vectorised=True), np.ones(len(times))]
        return np.stack(columns, axis=1).astype(complex)

    def _add_jump(self, c: Any, norm: float, rate: float, column: int | None) -> None:
        self._jump_operators.append(math.sqrt(rate) * c)
        self._drifts[column] += -rate / 2 * (c.conj().T @ c).tocsr()
        self.norm += 2 * rate * norm**2
        half = math.sqrt(rate / 2) * c
        if half.nnz <= half.shape[0] <= _SUMMED_ROWS:
            self._summed_jumps[column] += scipy.sparse.kron(half, half.conj(), "csr")
        else:
            self._other_jumps.append((column, half))

    def constant_parts(self) -> tuple[Any, list[Any]]:
        """Return ``G`` and each ``√rate c`` as sparse matrices, if nothing depends on time."""
        return self._drifts[None], self._jump_operators

    def __call__(self, t: float, rho: Array) -> Array:
        """Return ``L ρ``. Half of it is computed and the adjoint added, as ``ρ`` is Hermitian."""
        coefficients = self._coefficients.at(t)
        half = None
        for column, term in self._half_terms(rho):
            if column is not None:
                term *= coefficients[column]
            half = term if half is None else np.add(half, term, out=half)
        return np.zeros_like(rho) if half is None else np.add(half, dagger(half), order="C")

    def _half_terms(self, rho: Array) -> Iterator[tuple[int | None, Array]]:
        for column, G in self._drifts.items():
            yield column, G @ rho
        for column, superoperator in self._summed_jumps.items():
            yield column, (superoperator @ rho.ravel()).reshape(rho.shape)
        for column, c in self._other_jumps:
            yield column, c @ dagger(c @ rho)


def _on_chain(matrix: Array, sites: Sites, dims: Sites) -> Any:
    """Return a local matrix as a sparse one on the whole chain."""
    size = math.prod(dims)
    states = np.moveaxis(np.arange(size, dtype=np.int32).reshape(dims), sites, range(len(sites)))
    states = states.reshape(len(matrix), -1)
    rows, columns = np.nonzero(matrix)
    entries = np.repeat(matrix[rows, columns], states.shape[1])
    places = states[rows].ravel(), states[columns].ravel()
    return scipy.sparse.csr_array((entries, places), shape=(size, size))


def _mpo_on_chain(mpo: MPO, dims: Sites) -> Any:
    matrix = mpo.to_matrix()
    matrix[np.abs(matrix) < _ROUNDING * np.abs(matrix).max()] = 0
    return _on_chain(matrix, mpo.sites, dims)


def terms_and_jumps(model: Lindblad, dims: Sites) -> tuple[list[MPO], list[MPO]]:
    """Return the parts of the Hamiltonian, and each ``√rate c``, without functions of time."""
    H, noise, _ = model._resolve(dims)
    matrices = [(sites, matrix) for sites, parts in H.parts.items() for matrix in parts.values()]
    terms = [MPO.from_matrix(matrix, dims, sites) for sites, matrix in matrices if matrix.any()]
    terms += [mpo for mpos in H.mpo_parts.values() for mpo in mpos.values()]
    jumps = [MPO.from_matrix(math.sqrt(j.rate) * j.c, dims, j.sites) for j in noise.matrix_jumps]
    jumps += [math.sqrt(jump.rate) * jump.c for jump in noise.mpo_jumps]
    return terms, jumps


def liouvillian_mpo(terms: list[MPO], jumps: list[MPO], dims: Sites, dt: float) -> MPO:
    """Return ``L dt`` of some `terms_and_jumps`, as a real MPO in the Hermitian basis."""
    jumps = [c.scaled(math.log(dt) / 2) for c in jumps]
    drift = [(-1j * dt, term) for term in terms]
    drift += [(-0.5, c.adjoint() @ c) for c in jumps]
    return vectorised_liouvillian(drift, jumps, dims).padded([d * d for d in dims])


def frequency_bound(model: Lindblad, dims: Sites) -> float:
    """Return how fast a one-site operator can oscillate or decay, under a constant model."""
    H, noise, _ = model._resolve(dims)
    return 2 * fastest_rate(H, noise, len(dims))


def norm_bound(model: Lindblad, dims: Sites, start: float, end: float) -> float:
    """Return a quick guess at the norm of ``L``, as far as it sets the integrator's work."""
    H, noise, coefficients = model._resolve(dims)
    samples = coefficients.table(np.linspace(start, end, _SAMPLES + 2)[1:-1])
    means = np.abs(samples).mean(axis=0)
    parts = *H.energy_scales(), *noise.rates()
    total = 2 * sum(size * (1 if column is None else means[column]) for _, column, size in parts)
    return float(total * (_DRIVEN_WORK if len(coefficients) else 1))
