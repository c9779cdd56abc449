"""Compiled factorisations: ``θ ≈ W Q``, where the rows of ``Q`` are orthonormal."""

import numpy as np

from ..runtime.jit import inner
from .chains import kept
from .kernels import Array, adjoint, eigenpairs, scale_, transposed, weight


@inner
def _epsilon(matrix: Array) -> float:
    return float(np.finfo(matrix.dtype).eps)


@inner
def _whitener(gram: Array) -> tuple[Array, float]:
    """``L⁻¹`` for ``gram = L L†``, and the factor by which using it magnifies rounding.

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
        if not pivot > 1e-30:
            return inverse, np.inf
        row = inverse[i]
        row[i] = 1
        for j in range(i):
            for m in range(j + 1):
                row[m] -= overlaps[j] * inverse[j, m]
        size, norm = 0.0, 1 / np.sqrt(pivot)
        for m in range(i + 1):
            row[m] *= norm
            size += (row[m].real ** 2 + row[m].imag ** 2) * gram[m, m].real
        growth = max(growth, size)
    return inverse, growth


@inner
def orthonormal_rows(matrix: Array) -> Array:
    """Orthonormal rows that span those of ``matrix``, in the same order.

    Cholesky QR is two matrix products, several times faster than Householder's at these sizes.
    It is repeated if the rows were far from orthogonal, and given up if they were dependent.
    """
    if matrix.shape[0] <= matrix.shape[1]:
        rows = matrix
        for _ in range(2):
            inverse, growth = _whitener(rows @ adjoint(rows))
            if growth * _epsilon(matrix) > 1e-3:
                break
            rows = inverse @ rows
            if growth < 100:
                return rows
    return transposed(np.linalg.qr(transposed(matrix))[0])


@inner
def _rows_by_gram(theta: Array, max_bond: int, cutoff: float) -> tuple[Array, float]:
    wide = theta.shape[0] < theta.shape[1]
    values, vectors = eigenpairs(theta @ adjoint(theta) if wide else adjoint(theta) @ theta)
    count, lost = kept(values[::-1].astype(np.float64), max_bond, cutoff)
    rows = np.empty((count, len(values)), theta.dtype)
    for i in range(count):
        for j in range(len(values)):
            rows[i, j] = np.conj(vectors[j, len(values) - 1 - i])
    return orthonormal_rows(rows @ theta) if wide else rows, lost


@inner
def _best_rows(theta: Array, max_bond: int, cutoff: float, usual: float) -> tuple[Array, float]:
    """The leading right singular vectors of ``θ``, and the weight of the others.

    The eigenvectors of ``θ†θ`` take half the time of an SVD, but cannot tell weights near
    rounding apart. They serve if the cutoff, or the bond's ``usual`` loss, is well above that.
    They also stand in when LAPACK's SVD does not converge.
    """
    if max(cutoff, usual) < 1e3 * _epsilon(theta):
        try:
            _, values, vectors = np.linalg.svd(theta, full_matrices=False)
        except Exception:
            return _rows_by_gram(theta, max_bond, cutoff)
        count, lost = kept(values.astype(np.float64) ** 2, max_bond, cutoff)
        return transposed(transposed(vectors[:count])), lost
    return _rows_by_gram(theta, max_bond, cutoff)


@inner
def guided_split(theta: Array, guide: Array) -> tuple[Array, Array]:
    """One step of subspace iteration from the columns of ``guide``: ``Q = qr(guide† θ)``."""
    Q = orthonormal_rows(adjoint(guide) @ theta)
    return theta @ adjoint(Q), Q


@inner
def split(
    theta: Array, guide: Array, max_bond: int, cutoff: float, usual: float
) -> tuple[Array, Array, float]:
    """``W``, ``Q`` and the discarded share of ``‖θ‖²``. ``W`` is normalised.

    ``guide`` is the left tensor from before a small change, or is empty. On a bond that cannot
    grow it saves the SVD. That split is thrown away if it loses much more than is ``usual`` for
    the bond, or anything where nothing need be lost, or if the bond could shrink.
    """
    rank = min(theta.shape[0], theta.shape[1])
    total = weight(theta)
    if guide.shape[1] == min(rank, max_bond):
        W, Q = guided_split(theta, guide)
        remaining = weight(W)
        # Only a square Q surely spans θ: after a singular operator the guide is singular too.
        lost = 0.0 if len(Q) == theta.shape[1] else 1 - remaining / total
        if len(Q) < theta.shape[1] and lost < 1e4 * _epsilon(theta):
            lost = weight(theta - W @ Q) / total
        last = 0.0
        for row in W:
            last += abs(row[-1]) ** 2 / total
        allowed = 4 * usual + cutoff if len(Q) < rank else 1e3 * _epsilon(theta) ** 2
        if lost <= allowed and (lost + last > cutoff or len(Q) == 1):
            scale_(W, 1 / np.sqrt(remaining))
            return W, Q, lost
    Q, lost = _best_rows(theta, max_bond, cutoff, usual)
    W = theta @ adjoint(Q)
    scale_(W, 1 / np.sqrt(weight(W)))
    return W, Q, lost
