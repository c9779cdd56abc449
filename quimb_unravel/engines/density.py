"""A density matrix evolves as a real vector of ``d²`` levels a site, on any engine.

Its components are those in a basis of Hermitian matrices, such as the Pauli strings. Each factor
that is not the identity is divided by ``reweight``, so that truncation favours few-body operators.
That is the reweighted TEBD of Guha Roy and Slagle, arXiv:2412.08730. Truncation does not keep the
trace, so every value is divided by it.
"""

import cmath
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..dynamics.schedule import Op
from ..operators.mpo_exponential import MPOExponential
from ..tensors import chains
from ..tensors.matrices import per_channel
from ..tensors.mpo import MPO
from ..tensors.probes import Probes
from ..tensors.superoperators import apply_kraus, hermitian_basis, superoperator
from ..tensors.traces import Traces
from ..tensors.truncation import CAPPED, DISCARDED, LOG_NORM, truncation_rank
from ..tensors.types import Array, Sites
from .mpo_ops import WithMPOOps
from .mps.measure import CanonicalMPS
from .mps.sweep import Sweep
from .protocol import Choice, Program, Reading, Transform
from .route import Route
from .vector.engine import Vectors

#: A smaller weight than this, lost in setting up a density matrix, is rounding.
SETUP_ROUNDING = 1e-24
# Above this many rows, Kraus operators are applied one by one: their superoperator is too large.
_LARGEST_SUPEROPERATOR = 32
# Among equal singular values, as a Bell pair has, this much reweighting keeps the trace.
_TIE_BREAK = 1e-9
# A trace whose logarithm is larger than this is lost whole, and would overflow.
_LARGEST_LOG_TRACE = 100

#: This makes an engine's state of some real, normalised tensors.
NewVector = Callable[[list[Array]], Any]
#: Reweighting is safe by default for observables whose terms are on at most so many sites.
FEW_BODY = 4


class _Program(NamedTuple):
    inner: Program
    has_mpo_ops: bool

    @property
    def nbytes(self) -> int:
        return self.inner.nbytes


class _Basis(NamedTuple):
    """These matrices take one site of a flattened ``ρ`` into the reweighted basis, and back."""

    into: Any
    out_of: Any


class Density:
    """This is ``ρ``. Its last ``bit_sites`` hold classical bits, and are traced out when shown."""

    def __init__(
        self,
        rho: MPO,
        reweight: float,
        max_bond: int | None,
        cutoff: float,
        new_vector: NewVector,
        bit_sites: int,
    ) -> None:
        self._dims = rho.dims
        self._reweight = reweight
        self._cutoff = cutoff
        self._bit_sites = bit_sites
        self._bases = [_basis(d, reweight) for d in rho.dims]
        pairs = zip(self._bases, rho.tensors, strict=True)
        components = [_on_each_site([basis.into], tensor) for basis, tensor in pairs]
        self.restart_(chains.real_part(components), max_bond, new_vector)

    def restart_(self, real: Sequence[Array], max_bond: int | None, new_vector: NewVector) -> None:
        """Become the state of these tensors, which are in the basis of `snapshot`."""
        initial = chains.canonical(real, max_bond)
        self._vector = new_vector(initial.tensors)
        self.truncation: Array = self._vector.truncation
        self.truncation[DISCARDED] = initial.discarded
        self.truncation[LOG_NORM] = initial.log_norm
        if initial.discarded > max(self._cutoff, SETUP_ROUNDING):
            self.truncation[CAPPED] = initial.discarded
        #: This is the furthest that the trace has been from one, when it was measured.
        self.lost_trace = 0.0

    def snapshot(self) -> list[Array]:
        """Return its real tensors with trace one, from which sums of states can be made."""
        log_trace = Traces(self._as_mpo()).log_trace
        sign = round(math.cos(log_trace.imag))
        first, *rest = chains.scaled(self._vector.tensors(), -log_trace.real)
        return [first * sign, *rest]

    def coarsened(self, cutoff: float) -> "Density":
        """Return a copy that is truncated at another cutoff. Its `lost_trace` is what that cost."""
        found = chains.canonical(self.snapshot(), None, cutoff)
        coarse = copy.copy(self)
        tensors = chains.scaled(found.tensors, found.log_norm)
        coarse.restart_(tensors, None, lambda real: Sweep(real, float, None, cutoff))
        return coarse

    def prepare(self, ops: Sequence[Op], choices: Sequence[Choice], route: Route) -> _Program:
        superoperators = []
        transforms: list[Choice] = []
        for op in ops:
            dims = tuple(self._dims[site] for site in op.sites)
            transform = None
            if op.exponential:
                matrix = np.ones((1, 1, 1))
            elif op.kraus.shape[1] > _LARGEST_SUPEROPERATOR:
                matrix = np.zeros((1, 1, 1))
                transform = Transform(functools.partial(self._channel, op.kraus, dims))
            else:
                matrix = _superoperators_on(dims, self._reweight)(op.kraus)
            superoperators.append(op._replace(kraus=matrix))
            transforms.append(transform)
        has_mpo_ops = any(op.exponential for op in ops)
        inner = self._engine(has_mpo_ops).prepare(superoperators, transforms, route)
        return _Program(inner, has_mpo_ops)

    def run(self, program: _Program, uniforms: Array) -> Array:
        return np.asarray(self._engine(program.has_mpo_ops).run(program.inner, uniforms))

    def _engine(self, has_mpo_ops: bool) -> Any:
        return WithMPOOps(self._vector, None, self._step_mpo) if has_mpo_ops else self._vector

    def _step_mpo(self, op: Op, outcome: int) -> MPO:
        assert op.exponential
        return _reweighted_step(op.exponential, self._reweight)

    def _channel(self, kraus: Array, dims: Sites, theta: Array) -> Array:
        bases = [_basis(d, self._reweight) for d in dims]
        plain = _on_each_site([basis.out_of for basis in bases], theta)
        return _on_each_site([basis.into for basis in bases], channel_on(kraus, dims, plain)).real

    def _as_mpo(self) -> MPO:
        """Return ``ρ`` in the usual basis, with the sites of classical bits traced out."""
        pairs = zip(self._bases, self._vector.tensors(), strict=True)
        tensors = [_on_each_site([basis.out_of], tensor) for basis, tensor in pairs]
        for d in self._dims[len(tensors) - self._bit_sites :][::-1]:
            traced = tensors.pop()[:, :: d + 1].sum(axis=1)
            tensors[-1] = tensors[-1] @ traced
        return MPO.on_chain(tensors)

    def measure(self, probes: Probes) -> Reading:
        rho = self._as_mpo()
        traces = Traces(rho)
        log_trace = traces.log_trace + self.truncation[LOG_NORM]
        lost = abs(cmath.exp(log_trace) - 1) if abs(log_trace.real) < _LARGEST_LOG_TRACE else 1.0
        self.lost_trace = max(self.lost_trace, lost)
        # With no trace left there is nothing to divide by, and the solver warns of that.
        with np.errstate(all="ignore"):
            values = traces.expectations(probes)[None]
            reduced = [traces.reduced(sites)[None] for sites in probes.reduced]
        entropies = []
        bond_dim = rho.bond_dim
        is_dense = isinstance(self._vector, Vectors)
        if probes.regions or is_dense:
            schmidt_form = chains.canonical(rho.tensors)
            vector = CanonicalMPS(schmidt_form.tensors, 0)
            entropies = [vector.entropy(region) for region in probes.regions]
        if is_dense:  # It reports the bond dimension that an MPO would need.
            ranks = [truncation_rank(s, len(s), self._cutoff)[0] for s in schmidt_form.spectra]
            bond_dim = max(ranks, default=1)
        return Reading(
            expectations=np.where(np.isfinite(values), values, 0),
            entropies=np.array([entropies]),
            bond_dim=np.array([bond_dim]),
            discarded=self.truncation[[DISCARDED]],
            matrices=tuple(np.where(np.isfinite(matrix), matrix, 0) for matrix in reduced),
        )

    def copy(self, batch_index: int) -> list[Any]:
        rho = self._as_mpo()
        traces = Traces(rho)
        if traces.log_trace == -math.inf:
            return list(rho.tensors)
        return traces.normalised(0, len(rho.sites) - 1)


def channel_on(kraus: Array, dims: Sites, theta: Array) -> Array:
    """Return a channel's image of ``θ[left, each site's row and column, right]``."""
    opened = theta.reshape(len(theta), *np.repeat(dims, 2), -1)
    axes = range(1, opened.ndim - 1)
    return apply_kraus(kraus, opened, axes[::2], axes[1::2]).reshape(theta.shape)


def reweighted(operator: MPO, reweight: float) -> MPO:
    """Return a superoperator of the Hermitian basis in the reweighted one."""
    tensors = []
    for W, levels in zip(operator.tensors, operator.dims, strict=True):
        weights = _weights(levels, reweight)
        tensors.append(W * np.outer(1 / weights, weights).reshape(-1, 1))
    return operator.with_tensors(tensors)


@functools.lru_cache(maxsize=256)
def _reweighted_step(exponential: MPOExponential, reweight: float) -> MPO:
    return reweighted(exponential.superoperator(), reweight)


def _weights(levels: int, reweight: float) -> Array:
    return np.where(np.arange(levels) == 0, 1, max(reweight, 1 + _TIE_BREAK))


@functools.lru_cache(maxsize=16)
def _basis(d: int, reweight: float) -> _Basis:
    weights = _weights(d * d, reweight)
    into = scipy.sparse.diags_array(1 / weights) @ hermitian_basis(d)
    out_of = hermitian_basis(d).conj().T @ scipy.sparse.diags_array(weights)
    if d > _LARGEST_SUPEROPERATOR:
        return _Basis(into, out_of)
    return _Basis(into.toarray(), out_of.toarray())


def _on_each_site(matrices: Sequence[Any], theta: Array) -> Array:
    """Return ``θ`` with one matrix, dense or sparse, applied to each of its sites."""
    shape = theta.shape
    rows_before = len(theta)
    for matrix in matrices:
        opened = theta.reshape(rows_before, matrix.shape[0], -1)
        if isinstance(matrix, np.ndarray):
            theta = matrix @ opened
        else:
            theta = np.array([matrix @ part for part in opened])
        rows_before *= matrix.shape[0]
    return theta.reshape(shape)


@functools.lru_cache(maxsize=16)
def _superoperators_on(dims: Sites, reweight: float) -> Callable[[Array], Array]:
    """Return what gives the real superoperator of Kraus operators on sites of these dimensions."""
    into = functools.reduce(np.kron, [_basis(d, reweight).into for d in dims])
    out_of = functools.reduce(np.kron, [_basis(d, reweight).out_of for d in dims])
    return per_channel(lambda kraus: np.array([(into @ superoperator(kraus, dims) @ out_of).real]))
