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

import numpy as np

from ..dynamics.adjoint import Blocks
from ..dynamics.schedule import Op
from ..tensors import chains
from ..tensors.matrices import embed
from ..tensors.mpo import MPO
from ..tensors.truncation import LOG_NORM
from ..tensors.types import Array, Sites
from .selection import EngineOptions, new_real_vector
from .vectorised import Components, Vectorised, real_components, real_superoperator

# Noise can take an observable to zero, which an engine cannot normalise. So it evolves beside a
# multiple of the identity, of this share of its norm. Every adjoint channel keeps that as it is,
# and an irrational share is cancelled by nothing.
_IDENTITY_SHARE = math.sqrt(0.5)
# A part of an operator is rounding if the logarithm of its share of the other part is below this.
_LOG_ROUNDING = -32


class HeisenbergOperator(Vectorised):
    """This is the Hermitian part of an MPO on the whole chain, which must not be zero."""

    def __init__(self, operator: MPO, reweight: float, options: EngineOptions) -> None:
        super().__init__(operator.dims, reweight, options.least_cutoff)
        own = chains.canonical(real_components(operator, reweight))
        identity = [np.eye(1, d * d).reshape(1, -1, 1) for d in operator.dims]
        both = chains.weighted_sum([own.tensors, identity], [1, _IDENTITY_SHARE])
        self.restart_(both, options.max_bond, functools.partial(new_real_vector, options))
        self.truncation[LOG_NORM] += own.log_norm
        log_norm_of_identity = sum(map(math.log, operator.dims)) / 2
        #: This is what the identity beside it adds to its mean in any state.
        self.offset = _IDENTITY_SHARE * math.exp(own.log_norm - log_norm_of_identity)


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
