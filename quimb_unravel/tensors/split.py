"""A two-site tensor is split as ``θ ≈ W Q``, where the rows of ``Q`` are orthonormal::

    ──[  θ  ]──   ≈   ──[W]──◁──
       │   │             │   │

The best ``Q`` holds the leading right singular vectors. Where the bond dimension cannot grow, one
step of subspace iteration from the old tensor finds nearly the same, by matrix products alone. That
is the QR-based truncation of Unfried, Hauschild and Pollmann, Phys. Rev. B 107, 155133 (2023).
"""

import numpy as np

from ..runtime.jit import inner
from .kernels import adjoint, eigenpairs, scale_, transposed, weight
from .truncation import truncation_rank
from .types import Array

# A Cholesky pivot below this means dependent rows.
_SINGULAR = 1e-30
# Cholesky QR is given up once it could leave this error, and is done once it magnifies rounding by
# less than the second number.
_LOST_ORTHOGONALITY = 1e-3
_WELL_CONDITIONED = 100
# A Gram matrix resolves weights that are this many times rounding.
_GRAM_RESOLUTION = 1e3
# One minus a ratio of weights has too few digits below this many times rounding.
_CANCELLATION = 1e4
# A guided split may lose this many times what its bond usually does. It is fitted, and
# `faithful.py` among the benchmarks shows the discarded weight that results.
_ALLOWED_EXCESS = 4
# A split that need lose nothing may lose this many times the square of rounding.
_LOSSLESS = 1e3


@inner
def _epsilon(matrix: Array) -> float:
    return float(np.finfo(matrix.dtype).eps)


@inner
def _whitener(gram: Array) -> tuple[Array, float]:
    """Return ``L⁻¹`` for ``gram = L L†``, and the factor by which using it magnifies rounding.

    LAPACK would need two calls and raise on a singular matrix. Here that gives infinity.
    """
    k = len(gram)
    inverse = np.zeros((k, k), gram.dtype)
    overlaps = np.empty(k, gram.dtype)
    growth = 1.0
    for i in range(k):
        pivot = gram[i, i].real
        for j in range(i):
            overlap = gram[i, 0] * np.conj(inverse[j, 0])
            for m in range(1, j + 1):
                overlap += gram[i, m] * np.conj(inverse[j, m])
            overlaps[j] = overlap
            pivot -= overlap.real**2 + overlap.imag**2
        if not pivot > _SINGULAR:
            return inverse, np.inf
        row = inverse[i]
        row[i] = 1
        for j in range(i):
            for m in range(j + 1):
                row[m] -= overlaps[j] * inverse[j, m]
        size = 0.0
        norm = 1 / np.sqrt(pivot)
        for m in range(i + 1):
            row[m] *= norm
            size += (row[m].real ** 2 + row[m].imag ** 2) * gram[m, m].real
        growth = max(growth, size)
    return inverse, growth


@inner
def orthonormal_rows(matrix: Array) -> Array:
    """Return orthonormal rows that span those of ``matrix``, in the same order.

    Cholesky QR is two matrix products, several times faster than Householder's at these sizes. It
    is repeated if the rows were far from orthogonal, and given up if they were dependent.
    """
    if matrix.shape[0] <= matrix.shape[1]:
        rows = matrix
        for _ in range(2):
            inverse, growth = _whitener(rows @ adjoint(rows))
            if growth * _epsilon(matrix) > _LOST_ORTHOGONALITY:
                break
            rows = inverse @ rows
            if growth < _WELL_CONDITIONED:
                return rows
    return transposed(np.linalg.qr(transposed(matrix))[0])


@inner
def _rows_by_gram(theta: Array, max_bond: int, cutoff: float) -> tuple[Array, float]:
    is_fat = theta.shape[0] < theta.shape[1]
    values, vectors = eigenpairs(theta @ adjoint(theta) if is_fat else adjoint(theta) @ theta)
    count, lost = truncation_rank(values[::-1].astype(np.float64), max_bond, cutoff)
    rows = np.empty((count, len(values)), theta.dtype)
    for i in range(count):
        for j in range(len(values)):
            rows[i, j] = np.conj(vectors[j, len(values) - 1 - i])
    return orthonormal_rows(rows @ theta) if is_fat else rows, lost


@inner
def _best_rows(theta: Array, max_bond: int, cutoff: float, usual: float) -> tuple[Array, float]:
    """Return the leading right singular vectors of ``θ``, and the weight of the others.

    The eigenvectors of ``θ†θ`` take half the time of an SVD, but cannot tell weights near rounding
    apart. They serve if the cutoff, or the bond's ``usual`` loss, is well above that. They also
    stand in when LAPACK's SVD does not converge.
    """
    if max(cutoff, usual) < _GRAM_RESOLUTION * _epsilon(theta):
        try:
            _, values, vectors = np.linalg.svd(theta, full_matrices=False)
        except Exception:
            return _rows_by_gram(theta, max_bond, cutoff)
        count, lost = truncation_rank(values.astype(np.float64) ** 2, max_bond, cutoff)
        return transposed(transposed(vectors[:count])), lost
    return _rows_by_gram(theta, max_bond, cutoff)


@inner
def guided_split(theta: Array, guide: Array) -> tuple[Array, Array]:
    """Return ``W`` and ``Q`` after one step of subspace iteration: ``Q = qr(guide† θ)``."""
    Q = orthonormal_rows(adjoint(guide) @ theta)
    return theta @ adjoint(Q), Q


@inner
def split(
    theta: Array, guide: Array, max_bond: int, cutoff: float, usual: float
) -> tuple[Array, Array, float]:
    """Return ``W``, ``Q`` and the discarded share of ``‖θ‖²``. ``W`` is normalised.

    ``guide`` is the left tensor from before a small change, or is empty. On a bond that cannot grow
    it saves the SVD. That split is thrown away if it loses much more than is ``usual`` for the
    bond, or anything where nothing need be lost, or if the bond could shrink.
    """
    rank = min(theta.shape[0], theta.shape[1])
    total = weight(theta)
    if guide.shape[1] == min(rank, max_bond):
        W, Q = guided_split(theta, guide)
        remaining = weight(W)
        # Only a square Q surely spans θ: after a singular operator the guide is singular too.
        lost = 0.0 if len(Q) == theta.shape[1] else 1 - remaining / total
        if len(Q) < theta.shape[1] and lost < _CANCELLATION * _epsilon(theta):
            lost = weight(theta - W @ Q) / total
        last = 0.0
        for row in W:
            last += abs(row[-1]) ** 2 / total
        allowed = (
            _ALLOWED_EXCESS * usual + cutoff if len(Q) < rank else _LOSSLESS * _epsilon(theta) ** 2
        )
        if lost <= allowed and (lost + last > cutoff or len(Q) == 1):
            scale_(W, 1 / np.sqrt(remaining))
            return W, Q, lost
    Q, lost = _best_rows(theta, max_bond, cutoff, usual)
    W = theta @ adjoint(Q)
    scale_(W, 1 / np.sqrt(weight(W)))
    return W, Q, lost
