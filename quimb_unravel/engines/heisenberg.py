"""In the Heisenberg picture the observable evolves, and its mean is its overlap with the state.

The overlap ``⟨O| G |ρ⟩`` across a slice ``G`` is contracted with no truncation::

    [O]──[O]──[O]──[O]
     │    │    │    │
    [G]──[G]──[G]──[G]
     │    │    │    │
    [ρ]──[ρ]──[ρ]──[ρ]
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..dynamics.adjoint import Blocks
from ..dynamics.schedule import Op
from ..tensors import chains
from ..tensors.matrices import embed
from ..tensors.mpo import MPO
from ..tensors.truncation import DISCARDED, LOG_NORM
from ..tensors.types import Array, Sites
from .selection import EngineOptions, new_real_vector
from .vectorised import Components, Vectorised, real_components, real_superoperator

# Noise can take an observable to zero, which an engine cannot normalise. So it evolves beside a
# multiple of the identity, of this share of its norm. Every adjoint channel keeps that as it is,
# and an irrational share is cancelled by nothing.
_IDENTITY_SHARE = math.sqrt(0.5)
# A part of an operator is rounding if the logarithm of its share of the other part is below this.
_LOG_ROUNDING = -32
# A traceless part of less weight than this is the rounding of a multiple of the identity.
_LEAST_WEIGHT = 1e-14


class HeisenbergOperator(Vectorised):
    """This is the Hermitian part of an MPO on the whole chain, which must not be zero."""

    def __init__(self, operator: MPO, reweight: float, options: EngineOptions) -> None:
        super().__init__(operator.dims, reweight, options.least_cutoff)
        self._options = options
        own = chains.canonical(real_components(operator, reweight))
        identity = _identity(operator.dims)
        #: Weights are counted in units of the squared norm that it began with.
        self._log_unit = own.log_norm
        self._given_weight = _traceless_share(own.tensors, identity)
        self._lost_weight = 0.0
        self._become_(chains.weighted_sum([own.tensors, identity], [1, _IDENTITY_SHARE]))
        #: This is what the identity beside it adds to its mean in any state.
        self.offset = _IDENTITY_SHARE * math.exp(own.log_norm - _log_norm_of_one(operator.dims))

    @property
    def lost_share(self) -> float:
        """This is the share of its weight that truncation took. What noise took does not count."""
        return min(self._lost_weight / max(self._given_weight, _LEAST_WEIGHT), 1)

    def add_(self, operator: MPO) -> None:
        """Add the Hermitian part of another MPO, which must not be zero."""
        new = chains.canonical(real_components(operator, self._reweight))
        new_norm = math.exp(new.log_norm - self._log_unit)
        self._given_weight += new_norm**2 * _traceless_share(new.tensors, _identity(self._dims))
        both = [self._vector.tensors(), new.tensors]
        self._become_(chains.weighted_sum(both, [self._norm, new_norm]))

    def run(self, program: Any, uniforms: Array) -> Array:
        weight = self._norm**2
        earlier = self.truncation[DISCARDED]
        drawn = super().run(program, uniforms)
        self._lost_weight += weight * (self.truncation[DISCARDED] - earlier)
        return drawn

    @property
    def _norm(self) -> float:
        return math.exp(self.truncation[LOG_NORM] - self._log_unit)

    def _become_(self, real: Sequence[Array]) -> None:
        new_vector = functools.partial(new_real_vector, self._options)
        self.restart_(real, self._options.max_bond, new_vector)
        self.truncation[LOG_NORM] += self._log_unit
        self._lost_weight += self._norm**2 * self.truncation[DISCARDED]


def _identity(dims: Sites) -> list[Array]:
    """Return the components of the identity, divided by its norm."""
    return [np.eye(1, d * d).reshape(1, -1, 1) for d in dims]


def _log_norm_of_one(dims: Sites) -> float:
    return sum(map(math.log, dims)) / 2


def _traceless_share(normalised: Sequence[Array], identity: Sequence[Array]) -> float:
    return 1 - abs(chains.overlap(normalised, identity)) ** 2


def trace(rho: Components, dims: Sites) -> float:
    """Return the trace of an operator on sites of these dimensions."""
    return overlap(Components(_identity(dims), _log_norm_of_one(dims)), rho)


def hermitian_parts(operator: MPO) -> list[tuple[complex, MPO]]:
    """Return factors and MPOs, such that their Hermitian parts add up to the operator.

    A part that is zero is left out.
    """
    parts: list[tuple[complex, MPO]] = [(1, operator), (1j, -1j * operator)]
    log_norms = [chains.canonical(real_components(mpo, 1)).log_norm for _, mpo in parts]
    least = max(log_norms) + _LOG_ROUNDING
    return [part for part, log_norm in zip(parts, log_norms, strict=True) if log_norm > least]


def slice_tensors(ops: Sequence[Op], dims: Sites) -> list[Array]:
    """Return a slice's MPO on `Components`, as ``G[row and right, left and column]``."""
    levels = tuple(d * d for d in dims)
    tensors = list(MPO.identity(levels).tensors)
    grouped = Blocks()
    for op in ops:
        grouped.add(op)
    for block in grouped.blocks:
        sites = block[0].sites
        local_dims = tuple(dims[site] for site in sites)
        factors = [
            real_superoperator(embed(op.kraus, op.sites, sites, dims), local_dims) for op in block
        ]
        matrix = functools.reduce(np.matmul, reversed(factors))
        span = range(sites[0], sites[-1] + 1)
        mpo = MPO.from_matrix(matrix, levels, sites).padded(levels, span)
        tensors[span.start : span.stop] = mpo.applied_to(tensors[span.start : span.stop])
    opened = MPO.on_chain(tensors).opened
    return [W.transpose(1, 3, 0, 2).reshape(W.shape[1] * W.shape[3], -1) for W in opened]


def overlap(
    observable: Components, rho: Components, across: Sequence[Array] | None = None
) -> float:
    """Return ``⟨O|ρ⟩``, or ``⟨O| G |ρ⟩`` across the `slice_tensors` of ``G``."""
    log_size = observable.log_factor + rho.log_factor
    environment = np.ones((1, 1))
    for i, (A, B) in enumerate(zip(observable.tensors, rho.tensors, strict=True)):
        with_rho = environment.reshape(-1, len(B)) @ B.reshape(len(B), -1)
        if across is not None:
            with_rho = across[i] @ with_rho.reshape(len(A), -1, B.shape[2])
        tall = A.reshape(-1, A.shape[2])
        environment = tall.T @ with_rho.reshape(len(tall), -1)
        size = np.abs(environment).max()
        if size == 0:
            return 0.0
        environment /= size
        log_size += math.log(size)
    return float(environment.item() * np.exp(log_size))
