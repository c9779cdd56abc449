"""Whole-chain operations on lists of tensors ``A[left, site, right]``, done once or rarely."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..operators.checks import Array
from ..runtime.jit import inner

UNBOUNDED = 2**40
#: A cutoff that drops rounding noise and nothing else.
ROUNDING = 1e-29


class Canonical(NamedTuple):
    """A normalised chain with its centre on the first site, and every bond in its Schmidt basis."""

    arrays: list[Array]
    #: The squared Schmidt values of each bond.
    spectra: list[Array]
    discarded: float
    #: Of the chain before it was normalised: minus infinity if that was zero.
    log_norm: float


@inner
def kept(weights: Array, max_bond: int, cutoff: float) -> tuple[int, float]:
    """How many of the descending ``weights`` to keep, and the share of their sum that is lost."""
    total = 0.0
    for w in weights:
        total += max(w, 0.0)
    count, lost = len(weights), 0.0
    while count > 1:
        tail = lost + max(weights[count - 1], 0.0)
        if count <= max_bond and tail > cutoff * total:
            break
        count, lost = count - 1, tail
    return count, lost / total


def truncated_svd(matrix: Array, max_bond: int, cutoff: float) -> tuple[Array, Array, Array, float]:
    """``U``, ``s`` and ``V†`` as far as they are `kept`, and the share that is lost."""
    try:
        u, s, vh = scipy.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        u, s, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    count, lost = kept((s / (s[0] or 1)).astype(float) ** 2, max_bond, cutoff)
    return u[:, :count], s[:count], vh[:count], lost


def canonical(
    arrays: Sequence[Array], max_bond: int | None = None, cutoff: float = ROUNDING
) -> Canonical:
    """Canonicalise and truncate. The norm is divided out site by site, so it cannot overflow."""
    out, log_norm = [], 0.0
    carry = np.ones((1, 1), arrays[0].dtype)
    for array in arrays:
        matrix = np.tensordot(carry, array, 1).reshape(-1, array.shape[2])
        q, carry = np.linalg.qr(matrix)
        norm = float(scipy.linalg.norm(carry.ravel()))
        if norm == 0:
            return Canonical(list(arrays), [], 0.0, -math.inf)
        carry, log_norm = carry / norm, log_norm + math.log(norm)
        out.append(q.reshape(-1, array.shape[1], q.shape[1]))
    spectra, discarded = [], 0.0
    for i in range(len(out) - 1, 0, -1):
        matrix = (out[i] @ carry).reshape(len(out[i]), -1)
        u, s, vh, lost = truncated_svd(matrix, min(max_bond or UNBOUNDED, UNBOUNDED), cutoff)
        s = s / np.linalg.norm(s)
        out[i], carry = vh.reshape(len(s), out[i].shape[1], -1), u * s
        spectra.append(s**2)
        discarded += lost
    out[0] = out[0] @ carry
    return Canonical(out, spectra[::-1], discarded, log_norm)


def compressed(arrays: Sequence[Array], cutoff: float = 1e-27) -> list[Array]:
    """The same chain at a smaller bond. By default only what rounding has left is dropped."""
    found = canonical(arrays, None, cutoff)
    if found.log_norm == -math.inf:
        return [np.zeros((1, array.shape[1], 1), array.dtype) for array in arrays]
    return scaled(found.arrays, found.log_norm)


def identity(dims: Sequence[int]) -> list[Array]:
    """The chain of the unit operator."""
    return [np.eye(d).reshape(1, -1, 1) for d in dims]


def typical(arrays: Sequence[Array]) -> float:
    """The root mean square of an operator's singular values."""
    return math.exp(canonical([a / a.shape[1] ** 0.25 for a in arrays], 1).log_norm)


def full_bond(dims: Sequence[int]) -> int:
    """The largest bond that sites of these dimensions allow."""
    size = math.prod(dims)
    return int(max(min(left, size // left) for left in itertools.accumulate(dims, operator.mul)))


def from_dense(vector: Array, dims: Sequence[int]) -> list[Array]:
    """The chain of a dense vector."""
    arrays, rest = [], vector.reshape(1, -1)
    for d in dims[:-1]:
        u, s, vh, _ = truncated_svd(rest.reshape(len(rest) * d, -1), UNBOUNDED, ROUNDING)
        arrays.append(u.reshape(len(rest), d, -1))
        rest = s[:, None] * vh
    return [*arrays, rest[:, :, None]]


def to_dense(arrays: Sequence[Array]) -> Array:
    """The dense vector of a chain."""
    vector = np.ones((1, 1))
    for array in arrays:
        vector = np.tensordot(vector, array, 1).reshape(-1, array.shape[2])
    return vector.ravel()


def from_matrix(matrix: Array, dims: Sequence[int]) -> list[Array]:
    """The chain of a dense operator."""
    n = len(dims)
    paired = matrix.reshape(*dims, *dims).transpose([a for i in range(n) for a in (i, n + i)])
    return from_dense(paired, [d * d for d in dims])


def to_matrix(arrays: Sequence[Array]) -> Array:
    """The dense matrix of an operator's chain."""
    dims = [math.isqrt(array.shape[1]) for array in arrays]
    paired = to_dense(arrays).reshape([d for d in dims for _ in "rc"])
    axes = range(paired.ndim)
    return paired.transpose(*axes[::2], *axes[1::2]).reshape(math.prod(dims), -1)


def add(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    """The sum of two chains, whose bonds add."""
    out = []
    for a, b in zip(first, second, strict=True):
        both = np.zeros(
            (len(a) + len(b), a.shape[1], a.shape[2] + b.shape[2]), np.result_type(a, b)
        )
        both[: len(a), :, : a.shape[2]], both[len(a) :, :, a.shape[2] :] = a, b
        out.append(both)
    out[0] = out[0].sum(axis=0, keepdims=True)
    out[-1] = out[-1].sum(axis=2, keepdims=True)
    return out


def scaled(arrays: Sequence[Array], log_factor: float) -> list[Array]:
    """A chain times ``exp(log_factor)``, spread over its sites so that nothing overflows."""
    return [array * math.exp(log_factor / len(arrays)) for array in arrays]


def real_part(arrays: Sequence[Array]) -> list[Array]:
    """The real part of a chain, as real tensors of twice the bond."""
    if not any(array.imag.any() for array in arrays):
        return [array.real for array in arrays]
    out = [
        np.concatenate([np.dstack([a.real, a.imag]), np.dstack([-a.imag, a.real])]) for a in arrays
    ]
    out[0], out[-1] = out[0][:1], out[-1][:, :, :1] if len(out) > 1 else out[0][:1, :, :1]
    return out


def adjoint(arrays: Sequence[Array]) -> list[Array]:
    """The chain of an operator's adjoint."""
    return [
        a.reshape(len(a), math.isqrt(a.shape[1]), -1, a.shape[2])
        .swapaxes(1, 2)
        .conj()
        .reshape(a.shape)
        for a in arrays
    ]


def is_hermitian(arrays: Sequence[Array]) -> bool:
    """Whether an operator's chain equals its adjoint, to about 1e-6 of its norm."""
    unit = canonical(arrays)
    defect = abs(overlap(unit.arrays, adjoint(unit.arrays)) - 1)
    return unit.log_norm == -math.inf or defect < 1e-12 + 1e-14 * len(arrays)


def overlap(first: Sequence[Array], second: Sequence[Array]) -> complex:
    """``⟨first|second⟩``."""
    found = np.ones((1, 1))
    for a, b in zip(first, second, strict=True):
        found = np.tensordot(a.conj(), np.tensordot(found, b, 1), ((0, 1), (0, 1)))
    return complex(found.item())


def outer(psi: Canonical, max_bond: int | None) -> tuple[list[Array], float]:
    """``|ψ⟩⟨ψ|`` from at most ``max_bond`` pairs of Schmidt states, and the weight dropped."""
    pairs, discarded = [(np.zeros(1, int), np.zeros(1, int))], 0.0
    for spectrum in psi.spectra:
        weights = np.outer(spectrum, spectrum)
        order = np.argsort(-weights, axis=None, kind="stable")
        pairs.append(np.divmod(order[:max_bond], len(spectrum)))
        discarded += float(weights.ravel()[order[len(pairs[-1][0]) :]].sum())
    out = []
    for A, (a, a_), (b, b_) in zip(psi.arrays, pairs, [*pairs[1:], pairs[0]], strict=True):
        both = A[a][:, :, None, b] * A[a_][:, None, :, b_].conj()
        out.append(both.reshape(len(a), -1, len(b)))
    return out, discarded


def entropy(weights: Array, order: float = 1) -> float:
    """The Rényi entropy in bits of weights, once normalised. Order 1 is ``−Σ p log₂ p``."""
    # Below order 1, weights that are only rounding would count for much.
    p = weights[weights > (1e-14 * weights.max() if order < 1 else 0)].astype(float)
    p = p / p.sum()
    if abs(order - 1) < 1e-7:
        return abs(float(p @ np.log2(p)))
    top, rest = math.log2(p.max()), math.log2(np.sum((p / p.max()) ** order))
    return abs(top if order == math.inf else (order * top + rest) / (1 - order))


def total(chains: Sequence[Sequence[Array]], weights: Sequence[complex]) -> list[Array]:
    """A weighted sum of chains. It is real if they all are."""
    scaled = [[w * chain[0], *chain[1:]] for w, chain in zip(weights, chains, strict=True)]
    return functools.reduce(add, scaled)


def applied(operator: Sequence[Array], arrays: Sequence[Array]) -> list[Array]:
    """An operator's chain on a ket's, or on the rows of another operator's. The bonds multiply."""
    out = []
    for W, A in zip(operator, arrays, strict=True):
        d = math.isqrt(W.shape[1])
        both = np.tensordot(
            W.reshape(len(W), d, d, -1), A.reshape(len(A), d, -1, A.shape[2]), (2, 1)
        )
        out.append(both.transpose(0, 3, 1, 4, 2, 5).reshape(len(W) * len(A), A.shape[1], -1))
    return out


def in_blocks(operator: Sequence[Array]) -> list[Array]:
    """An operator's chain as a few larger tensors ``W[left, row, column, right]``.

    Those at the ends have a bond on one side only, and so can take more sites.
    """
    sites = [W.reshape(len(W), math.isqrt(W.shape[1]), -1, W.shape[2]) for W in operator]
    blocks, left = sites[:1], math.prod(W.shape[1] for W in sites)
    for before, W in itertools.pairwise(sites):
        A, left = blocks[-1], left // before.shape[1]
        rows = A.shape[1] * W.shape[1]
        ends = A.shape[1] * left <= 32 or (len(blocks) == 1 and rows <= 32)
        if ends or (left > 32 and rows * len(A) * W.shape[3] <= max(32, 4 * len(W) ** 2)):
            both = np.tensordot(A, W, 1).transpose(0, 1, 3, 2, 4, 5)
            blocks[-1] = both.reshape(len(A), rows, rows, -1)
        else:
            blocks.append(W)
    return blocks


def applied_to_dense(blocks: Sequence[Array], kets: Array) -> Array:
    """An operator `in_blocks` on the middle axis of ``kets[before, its sites, after]``."""
    image = kets.swapaxes(0, 1)
    for W in blocks:  # Each takes the first axis, and puts its answer last.
        matrix = W.transpose(3, 1, 0, 2).reshape(W.shape[3] * W.shape[1], -1)
        image = (matrix @ image.reshape(matrix.shape[1], -1)).reshape(W.shape[3], W.shape[1], -1)
        image = image.swapaxes(1, 2)
    return image.reshape(len(kets), kets.shape[2], -1).swapaxes(1, 2)


def unfactorised(matrix: Array, dims: Sequence[int]) -> list[Array]:
    """The chain of a dense operator with every entry as it is. An SVD would blur the tiny ones."""
    n, levels = len(dims), [d * d for d in dims]
    paired = matrix.reshape(*dims, *dims).transpose([a for i in range(n) for a in (i, n + i)])
    lefts = [math.prod(levels[:i]) for i in range(n + 1)]
    middle = max(i for i in range(n) if lefts[i] ** 2 <= lefts[-1])
    out = [np.eye(lefts[i + 1]).reshape(lefts[i], levels[i], -1) for i in range(middle)]
    out.append(paired.reshape(lefts[middle], levels[middle], -1))
    rights = [(lefts[-1] // lefts[i], levels[i]) for i in range(middle + 1, n)]
    return out + [np.eye(size).reshape(size, d, -1) for size, d in rights]
