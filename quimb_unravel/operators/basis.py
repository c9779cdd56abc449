"""Channels as matrices on vectorised density matrices."""

import functools
from collections.abc import Sequence

import numpy as np

from .checks import Array
from .matrices import frozen


@functools.lru_cache(maxsize=16)
def hermitian_basis(d: int) -> Array:
    """The unitary that takes a flattened ``d × d`` matrix to its components ``tr(B ρ)``.

    The ``B`` are orthonormal and Hermitian, the identity first, so the components of a Hermitian
    matrix are real. For a qubit they are the Pauli matrices over ``√2``.
    """
    basis = np.zeros((d * d, d, d), complex)
    basis[0] = np.eye(d) / np.sqrt(d)
    for n, (a, b) in enumerate(zip(*np.triu_indices(d, 1), strict=True)):
        basis[2 * n + 1, [a, b], [b, a]] = np.sqrt(0.5)
        basis[2 * n + 2, [a, b], [b, a]] = np.sqrt(0.5) * np.array([-1j, 1j])
    for m in range(1, d):
        levels = np.arange(m + 1)
        basis[m - d, levels, levels] = np.where(levels < m, 1, -m) / np.sqrt(m * (m + 1))
    return frozen(basis.reshape(d * d, -1).conj())


def superoperator(kraus: Array, dims: Sequence[int]) -> Array:
    """``Σ K ⊗ K*``, with each site's row and column index side by side."""
    n, flat = len(dims), kraus.reshape(len(kraus), -1)
    product = (flat.T @ flat.conj()).reshape(tuple(dims) * 4)
    outputs = [axis for i in range(n) for axis in (i, 2 * n + i)]
    matrix: Array = product.transpose(*outputs, *(axis + n for axis in outputs))
    return matrix.reshape(flat.shape[1], -1)


def apply_kraus(kraus: Array, rho: Array, rows: Sequence[int], columns: Sequence[int]) -> Array:
    """``Σ K ρ K†`` on a tensor, with no superoperator: ``K`` on ``rows``, ``K*`` on ``columns``."""
    axes, front = [*rows, *columns], range(2 * len(rows))
    moved = np.moveaxis(rho, axes, front)
    size = kraus.shape[1]
    flat = moved.reshape(size, -1)
    total = sum(k.conj() @ (k @ flat).reshape(size, size, -1) for k in kraus)
    return np.moveaxis(np.reshape(total, moved.shape), front, axes)
