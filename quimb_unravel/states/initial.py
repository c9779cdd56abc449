"""The initial state, normalised."""

import functools
import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import autoray as ar
import numpy as np

from ..adapters.quimb_networks import MPO, from_quimb, is_quimb
from ..engines.idle import Idle
from ..operators.checks import Array, Sites
from ..operators.matrices import ROUNDED, dagger, is_hermitian
from ..tensors import chains as forms
from ..tensors.traces import Traces
from .inputs import Weighted


class Ket:
    """A normalised pure state, as a chain or as a dense vector. The other is made when needed."""

    def __init__(self, state: forms.Canonical | Array, dims: Sites) -> None:
        self._state: Any = state
        self._dims, self._within = dims, dict[int | None, forms.Canonical]()

    @functools.cached_property
    def chain(self) -> forms.Canonical:
        """Its tensors."""
        found: forms.Canonical = self._state
        return _unit_norm(forms.from_dense(self._state, self._dims)) if self.is_dense else found

    @functools.cached_property
    def vector(self) -> Array:
        """Its amplitudes."""
        return np.asarray(self._state) if self.is_dense else forms.to_dense(self._state.arrays)

    def within(self, max_bond: int | None) -> forms.Canonical:
        """Its tensors, truncated."""
        if max_bond not in self._within:
            fits = max_bond is None or max(map(len, self.chain.arrays)) <= max_bond
            self._within[max_bond] = (
                self.chain if fits else forms.canonical(self.chain.arrays, max_bond)
            )
        return self._within[max_bond]

    @property
    def is_dense(self) -> bool:
        """Whether it was given as a vector."""
        return isinstance(self._state, np.ndarray)


class Start(NamedTuple):
    """A mixture of kets and of operators of trace one."""

    kets: list[tuple[float, Ket]]
    operators: list[tuple[float, list[Array]]]
    dims: Sites
    #: An array of the user's, if they are not NumPy's.
    like: Any
    #: What tells it from other states in a fingerprint.
    identity: Any
    #: How many sites at the end hold classical bits.
    hidden: int = 0

    @property
    def bond(self) -> int:
        """The largest of its kets."""
        kets = [ket for _, ket in self.kets]
        dense = any(ket.is_dense for ket in kets)
        return (
            forms.full_bond(self.dims)
            if dense
            else max(len(a) for k in kets for a in k.chain.arrays)
        )

    def with_bits(self, levels: Sites) -> "Start":
        """With more sites at the end, of so many levels, that hold bits of value 0."""
        if not levels:
            return self
        dims, kets = self.dims + levels, []
        zeros, squares = (
            [np.eye(1, d**n, dtype=complex)[..., None] for d in levels] for n in (1, 2)
        )
        for weight, ket in self.kets:
            arrays, spectra = (
                ket.chain.arrays + zeros,
                ket.chain.spectra + [np.ones(1)] * len(zeros),
            )
            kets.append((weight, Ket(ket.chain._replace(arrays=arrays, spectra=spectra), dims)))
        operators = [(weight, arrays + squares) for weight, arrays in self.operators]
        return self._replace(kets=kets, operators=operators, dims=dims, hidden=len(levels))

    def without(self, sites: Collection[int]) -> tuple["Start", Idle]:
        """Those of ``sites`` taken out that have one state of their own in every ket."""
        if (
            not sites
            or self.operators
            or self.like is not None
            or any(k.is_dense for _, k in self.kets)
        ):
            return self, Idle({}, self.dims)
        chains, found = [ket.chain for _, ket in self.kets], {}
        for site in sorted(sites)[len(sites) == len(self.dims) :]:
            tensors = [chain.arrays[site] for chain in chains]
            alone = all(tensor.size == self.dims[site] for tensor in tensors)
            if alone and all(
                np.linalg.norm(t - np.vdot(tensors[0], t) * tensors[0]) < 1e-14 for t in tensors
            ):
                found[site] = tensors[0].ravel()
        idle = Idle(found, self.dims)
        dims = tuple(self.dims[site] for site in idle.active)
        kets = [
            (
                weight,
                Ket(
                    chain._replace(
                        arrays=[chain.arrays[i] for i in idle.active],
                        spectra=[chain.spectra[i] for i in idle.active[:-1]],
                    ),
                    dims,
                ),
            )
            for (weight, _), chain in zip(self.kets, chains, strict=True)
        ]
        return self._replace(kets=kets, dims=dims), idle


def read_start(parts: Weighted, dims: Sites, kets_only: bool) -> Start:
    """Normalise each part. With ``kets_only`` a dense ``ρ`` becomes its eigenvectors."""
    start = Start([], [], dims, foreign_array(parts[0][1]), [])
    for weight, state in parts:
        if isinstance(state, str):
            arrays = [
                np.eye(1, d, int(s), complex)[..., None] for s, d in zip(state, dims, strict=True)
            ]
        else:
            arrays = [state] if isinstance(state, np.ndarray) else from_quimb("state", state)
        start.identity.append([weight, arrays])
        if is_quimb(state, MPO):
            if kets_only:
                raise TypeError(
                    "`state` is an MPO, which trajectories cannot start from. "
                    "Give a mixture of pure states, or use evolve_mpo."
                )
            start.operators.append((weight, _unit_trace(arrays)))
        elif not isinstance(state, np.ndarray):
            start.kets.append((weight, Ket(_unit_norm(arrays), dims)))
        elif state.ndim == 1:
            start.kets.append((weight, Ket(_unit_vector(state), dims)))
        else:
            chances, vectors = _spectrum(state)
            if not kets_only:
                start.operators.append((weight, _unit_trace(forms.from_matrix(state, dims))))
                continue
            for chance, vector in zip(chances, vectors.T, strict=True):
                if chance > 1e-14:
                    start.kets.append((weight * chance, Ket(vector, dims)))
    return start


def foreign_array(state: Any) -> Any:
    data = state[0].data if hasattr(state, "phys_dim") else None
    return None if data is None or ar.infer_backend(data) in ("numpy", "quimb") else data


def _not_zero(dense: Array) -> Array:
    if not dense.any():
        raise ValueError("`state` must not be zero.")
    return dense


def _unit_vector(ket: Array) -> Array:
    ket = ket / np.abs(_not_zero(ket)).max()
    return np.asarray(ket / np.linalg.norm(ket))


def _unit_norm(arrays: Sequence[Array]) -> forms.Canonical:
    ket = forms.canonical(arrays)
    if ket.log_norm == -math.inf:
        raise ValueError("`state` must not be zero.")
    return ket


def _unit_trace(arrays: Sequence[Array]) -> list[Array]:
    unit, _, _, log_norm = _unit_norm(arrays)
    log_trace = Traces(unit).log_trace
    # A density matrix of norm one has a trace of at least one. Truncation may have left less, so
    # one that was normalised by its trace, as a result's is, passes too.
    positive = abs(log_trace.imag) < 1 and (log_trace.real > -1 or abs(log_trace + log_norm) < 1e-3)
    if not forms.is_hermitian(unit) or not positive:
        raise ValueError("`state` as an MPO must be a density matrix: Hermitian and positive.")
    return forms.scaled(unit, -log_trace.real)


def _spectrum(rho: Array) -> tuple[Array, Array]:
    chances, vectors = np.linalg.eigh(_not_zero(rho) + dagger(rho))
    if not is_hermitian(rho, ROUNDED) or chances[0] < -ROUNDED * chances[-1] or chances[-1] <= 0:
        raise ValueError("`state` as a matrix must be a density matrix: Hermitian and positive.")
    return chances / chances.sum(), vectors


def density(start: Start, max_bond: int | None) -> tuple[list[Array], float]:
    """``ρ`` as one chain, and the weight discarded to keep its bonds near ``max_bond``."""
    pieces = [(weight, arrays, 0.0) for weight, arrays in start.operators]
    outers = ((weight, *forms.outer(ket.chain, max_bond)) for weight, ket in start.kets)
    total: list[Array] = []
    discarded = 0.0
    for weight, arrays, lost in itertools.chain(pieces, outers):
        piece = forms.scaled(arrays, math.log(weight))
        discarded += weight * lost
        if total:
            joined = forms.canonical(forms.add(total, piece), max_bond)
            piece = forms.scaled(joined.arrays, joined.log_norm)
            discarded += joined.discarded
        total = piece
    return total, discarded
