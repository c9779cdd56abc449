"""The overlap ``⟨O| G |ρ⟩`` across a slice ``G`` is contracted with no truncation::

    [O]──[O]──[O]──[O]──[O]
     │    │    │    │    │
    [   G  ]  [G]──[G]──[G]
     │    │    │    │    │
    [ρ]──[ρ]──[ρ]──[ρ]──[ρ]

Gates that stay within two neighbouring sites are one matrix. All others become an MPO.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..dynamics.adjoint import Blocks
from ..dynamics.schedule import Op
from ..tensors.matrices import LEAST_BLOCKED_ROWS, diagonal_blocks, embed
from ..tensors.mpo import MPO
from ..tensors.types import Array, Sites
from .vectorised import Components, real_superoperator


class Piece(NamedTuple):
    """This is a slice on so many sites, as ``matrix[row and right, left and column]``."""

    width: int
    matrix: Array
    #: These are the rows and the entries of each diagonal block of a large matrix.
    blocks: Sequence[tuple[Array, Array]] = ()

    def applied(self, theta: Array) -> Array:
        """Return its image of ``θ[left, columns, right]``."""
        if not self.blocks:
            return np.asarray(self.matrix @ theta)
        levels = theta.swapaxes(0, 1).reshape(len(self.matrix), -1)
        out = np.empty_like(levels)
        for rows, entries in self.blocks:
            out[rows] = entries @ levels[rows]
        return out.reshape(len(out), len(theta), -1).swapaxes(0, 1)


_NOTHING = Piece(1, np.zeros(0))


def pieces_of(ops: Sequence[Op], dims: Sites) -> list[Piece]:
    """Return the action of a slice on `Components`, from the first site to the last."""
    crossed = {site for op in ops for site in range(op.sites[0], op.sites[-1])}
    ends = [site + 1 for site in range(len(dims)) if site not in crossed]
    spans = [range(first, end) for first, end in zip([0, *ends], ends, strict=False)]
    span_of = {site: span for span in spans for site in span}
    inside: dict[range, list[Op]] = {span: [] for span in spans}
    for op in ops:
        span = span_of[op.sites[0]]
        inside[span].append(Op(tuple(site - span.start for site in op.sites), op.kraus))
    known: dict[object, list[Piece]] = {}
    pieces = []
    for span, own in inside.items():
        own_dims = dims[span.start : span.stop]
        content = own_dims, *((op.sites, op.kraus.tobytes()) for op in own)
        if content not in known:
            known[content] = _as_matrix(own, own_dims) if len(span) <= 2 else _as_mpo(own, own_dims)
        pieces += known[content]
    return pieces


def _superoperator(ops: Sequence[Op], sites: Sites, dims: Sites) -> Array:
    """Return the matrix of some ops in turn, which all lie within these sites."""
    own_dims = tuple(dims[site] for site in sites)
    factors = [real_superoperator(embed(op.kraus, op.sites, sites, dims), own_dims) for op in ops]
    return functools.reduce(np.matmul, factors[::-1] or [np.eye(math.prod(own_dims) ** 2)])


def _as_matrix(ops: Sequence[Op], dims: Sites) -> list[Piece]:
    matrix = _superoperator(ops, tuple(range(len(dims))), dims)
    blocks = []
    if len(matrix) >= LEAST_BLOCKED_ROWS:
        labels = diagonal_blocks(matrix != 0)
        for label in np.unique(labels):
            rows = np.flatnonzero(labels == label)
            blocks.append((rows, matrix[np.ix_(rows, rows)]))
    return [Piece(len(dims), matrix, blocks)]


def _as_mpo(ops: Sequence[Op], dims: Sites) -> list[Piece]:
    levels = tuple(d * d for d in dims)
    tensors = list(MPO.identity(levels).tensors)
    grouped = Blocks()
    for op in ops:
        grouped.add(op)
    for block in grouped.blocks:
        sites = block[0].sites
        span = range(sites[0], sites[-1] + 1)
        mpo = MPO.from_matrix(_superoperator(block, sites, dims), levels, sites).padded(
            levels, span
        )
        tensors[span.start : span.stop] = mpo.applied_to(tensors[span.start : span.stop])
    return [
        Piece(1, W.transpose(1, 3, 0, 2).reshape(W.shape[1] * W.shape[3], -1))
        for W in MPO.on_chain(tensors).opened
    ]


def overlap(observable: Components, rho: Components, across: Sequence[Piece] = ()) -> float:
    """Return ``⟨O|ρ⟩``, or ``⟨O| G |ρ⟩`` across the `pieces_of` a slice ``G``."""
    log_size = observable.log_factor + rho.log_factor
    environment = np.ones((1, 1))
    first = 0
    for piece in across or [_NOTHING] * len(rho.tensors):
        sites = slice(first, first + piece.width)
        for B in rho.tensors[sites]:
            environment = environment.reshape(-1, len(B)) @ B.reshape(len(B), -1)
        if piece is not _NOTHING:
            left = len(observable.tensors[first])
            environment = piece.applied(environment.reshape(left, -1, B.shape[2]))
        for A in observable.tensors[sites]:
            tall = A.reshape(-1, A.shape[2])
            environment = tall.T @ environment.reshape(len(tall), -1)
        size = np.abs(environment).max()
        if size == 0:
            return 0.0
        environment /= size
        log_size += math.log(size)
        first = sites.stop
    return float(environment.item() * np.exp(log_size))
