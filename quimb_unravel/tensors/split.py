"""A two-site tensor is split as ``θ ≈ W Q``, where the rows of ``Q`` are orthonormal::

    ──[  θ  ]──   ≈   ──[W]──◁──
       │   │             │   │

The best ``Q`` holds the leading right singular vectors. Where the bond dimension cannot grow, one
step of subspace iteration from the old tensor finds nearly the same, by matrix products alone. That
is the QR-based truncation of Unfried, Hauschild and Pollmann, Phys. Rev. B 107, 155133 (2023).
"""

import numpy as np

from ..runtime.jit import inner
from .blas import ADJOINT, PLAIN, gram, invert_cholesky_, product, times_lower
from .kernels import eigenpairs, scale_, transposed, weight
from .truncation import truncation_rank
from .types import Array

# Up to so many rows, calling LAPACK and the triangular products costs more than they save.
_SMALL = 20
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
#: A guided split may lose this many times what its bond usually does. It is fitted, and
#: `faithful.py` among the benchmarks shows the discarded weight that results.
ALLOWED_EXCESS = 4
# A split that need lose nothing may lose this many times the square of rounding.
_LOSSLESS = 1e3


@inner
def _epsilon(matrix: Array) -> float:
    return float(np.finfo(matrix.dtype).eps)


@inner
def _invert_small_cholesky_(lower: Array) -> bool:
    """Do what `invert_cholesky_` does, row by row. The upper triangle is set to zero."""
    overlaps = np.empty(len(lower), lower.dtype)
    for i, row in enumerate(lower):
        pivot = row[i].real
        for j in range(i):
            overlap = row[0] * np.conj(lower[j, 0])
            for m in range(1, j + 1):
                overlap += row[m] * np.conj(lower[j, m])
            overlaps[j] = overlap
            pivot -= overlap.real**2 + overlap.imag**2
        if not pivot > 0:
            return False
        norm = 1 / np.sqrt(pivot)
        for m in range(len(row)):
            row[m] = 0
        row[i] = norm
        for j in range(i):
            factor = norm * overlaps[j]
            for m in range(j + 1):
                row[m] -= factor * lower[j, m]
    return True


@inner
def _whitener(rows: Array) -> tuple[Array, float]:
    """Return ``L⁻¹`` for ``rows rows† = L L†``, and the factor by which it magnifies rounding."""
    is_small = len(rows) <= _SMALL
    inverse = product(rows, rows, PLAIN, ADJOINT) if is_small else gram(rows, True)
    squared_norms = np.empty(len(rows))
    for i in range(len(rows)):
        squared_norms[i] = inverse[i, i].real
    if not (_invert_small_cholesky_(inverse) if is_small else invert_cholesky_(inverse)):
        return inverse, np.inf
    growth = 1.0
    for i in range(len(rows)):
        if not _SINGULAR * inverse[i, i].real ** 2 < 1:
            return inverse, np.inf
        size = 0.0
        for m in range(i + 1):
            size += (inverse[i, m].real ** 2 + inverse[i, m].imag ** 2) * squared_norms[m]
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
            inverse, growth = _whitener(rows)
            if not growth * _epsilon(matrix) < _LOST_ORTHOGONALITY:
                break
            rows = product(inverse, rows) if len(rows) <= _SMALL else times_lower(inverse, rows)
            if growth < _WELL_CONDITIONED:
                return rows
    return transposed(np.linalg.qr(transposed(matrix))[0])


@inner
def schmidt_basis(theta: Array, resolution: float) -> tuple[Array, Array]:
    """Return the squared singular values of ``θ``, largest first, and what `leading_rows` needs.

    The eigenvectors of a Gram matrix take half the time of an SVD, but cannot tell weights near
    rounding apart. They serve if the ``resolution`` that matters is well above that. They also
    stand in when LAPACK's SVD does not converge.
    """
    if resolution < _GRAM_RESOLUTION * _epsilon(theta):
        try:
            _, singular_values, rows = np.linalg.svd(theta, full_matrices=False)
            return singular_values.astype(np.float64) ** 2, transposed(transposed(rows))
        except Exception:
            pass
    values, vectors = eigenpairs(gram(theta, theta.shape[0] < theta.shape[1]))
    basis = np.empty((len(values), len(values)), theta.dtype)
    for i in range(len(values)):
        for j in range(len(values)):
            basis[i, j] = np.conj(vectors[j, len(values) - 1 - i])
    return values[::-1].astype(np.float64), basis


@inner
def leading_rows(theta: Array, basis: Array, count: int) -> Array:
    """Return the first right singular vectors of ``θ``. Its `schmidt_basis` may have left ones."""
    if basis.shape[1] == theta.shape[1]:
        return basis[:count]
    return orthonormal_rows(product(basis[:count], theta))


@inner
def guided_split(theta: Array, guide: Array) -> tuple[Array, Array]:
    """Return ``W`` and ``Q`` after one step of subspace iteration: ``Q = qr(guide† θ)``."""
    Q = orthonormal_rows(product(guide, theta, ADJOINT, PLAIN))
    return product(theta, Q, PLAIN, ADJOINT), Q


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
            lost = weight(theta - product(W, Q)) / total
        last = 0.0
        for row in W:
            last += abs(row[-1]) ** 2 / total
        allowed = (
            ALLOWED_EXCESS * usual + cutoff if len(Q) < rank else _LOSSLESS * _epsilon(theta) ** 2
        )
        if lost <= allowed and (lost + last > cutoff or len(Q) == 1):
            scale_(W, 1 / np.sqrt(remaining))
            return W, Q, lost
    weights, basis = schmidt_basis(theta, max(cutoff, usual))
    count, lost = truncation_rank(weights, max_bond, cutoff)
    Q = leading_rows(theta, basis, count)
    W = product(theta, Q, PLAIN, ADJOINT)
    scale_(W, 1 / np.sqrt(weight(W)))
    return W, Q, lost
