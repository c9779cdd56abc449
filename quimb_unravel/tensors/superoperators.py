"""A channel ``ρ → Σ K ρ K†`` is a matrix on the vectorised density matrix.

In a basis of Hermitian matrices that vector is real, and so is the matrix of any channel.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .types import Array


@functools.lru_cache(maxsize=16)
def hermitian_basis(d: int) -> Any:
    """Return the sparse unitary that takes a flattened matrix to its components ``tr(B ρ)``.

    The ``B`` are orthonormal and Hermitian, the identity first, so the components of a Hermitian
    matrix are real. For a qubit they are the Pauli matrices over ``√2``.
    """
    basis = scipy.sparse.lil_array((d * d, d * d), dtype=complex)
    diagonal = np.arange(d) * (d + 1)
    basis[0, diagonal] = 1 / np.sqrt(d)
    # Each pair of levels a < b has a matrix like X and one like Y.
    a, b = np.triu_indices(d, 1)
    pair = np.arange(len(a))
    for places, phase in ((a * d + b, 1j), (b * d + a, -1j)):
        basis[2 * pair + 1, places] = np.sqrt(0.5)
        basis[2 * pair + 2, places] = phase * np.sqrt(0.5)
    # The last d − 1 are diagonal, like Z.
    for m in range(1, d):
        basis[m - d, diagonal[: m + 1]] = np.append(np.ones(m), -m) / np.sqrt(m * (m + 1))
    return basis.tocsr()


@functools.lru_cache(maxsize=16)
def charged_basis(d: int) -> Any:
    """Return the same with each ``|a⟩⟨b|`` in place of the matrices like X and Y.

    Those have a definite charge, but complex components.
    """
    basis = hermitian_basis(d).tolil()
    off_diagonal = np.flatnonzero(1 - np.eye(d))
    rows = 1 + np.arange(len(off_diagonal))
    basis[rows] = 0
    basis[rows, off_diagonal] = 1
    return basis.tocsr()


def superoperator(kraus: Array, dims: Sequence[int]) -> Array:
    """Return ``Σ K ⊗ K*``, with each site's row and column index side by side."""
    n = len(dims)
    flat = kraus.reshape(len(kraus), -1)
    product = (flat.T @ flat.conj()).reshape(tuple(dims) * 4)
    outputs = [axis for i in range(n) for axis in (i, 2 * n + i)]
    matrix: Array = product.transpose(*outputs, *(axis + n for axis in outputs))
    return matrix.reshape(flat.shape[1], -1)


def apply_kraus(kraus: Array, rho: Array, rows: Sequence[int], columns: Sequence[int]) -> Array:
    """Return ``Σ K ρ K†``, with ``K`` on the axes ``rows`` and ``K*`` on ``columns``."""
    axes = [*rows, *columns]
    front = range(2 * len(rows))
    moved = np.moveaxis(rho, axes, front)
    size = kraus.shape[1]
    flat = moved.reshape(size, -1)
    total = sum(k.conj() @ (k @ flat).reshape(size, size, -1) for k in kraus)
    return np.moveaxis(np.reshape(total, moved.shape), front, axes)
