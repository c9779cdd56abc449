"""The arithmetic of MPOs, against that of their matrices."""

import numpy as np
import pytest

from quimb_unravel.tensors.mpo import MPO, compressed_sum

DIMS = (2, 3, 2)


def random_matrix(rng, rows):
    return rng.normal(size=(rows, 2 * rows)).view(complex)


@pytest.mark.parametrize("seed", range(4))
def test_sums_products_and_adjoints(seed):
    rng = np.random.default_rng(seed)
    a = random_matrix(rng, 12)
    b = random_matrix(rng, 12)
    A = MPO.from_matrix(a, DIMS)
    B = MPO.from_matrix_exactly(b, DIMS)
    found = (np.float64(2) * (A @ B.adjoint()) - B).plus_identity(3j).compressed()
    assert found.to_matrix() == pytest.approx(2 * a @ b.conj().T - b + 3j * np.eye(12))
    assert found.bond_dim == 4
    assert A.rms_singular_value() == pytest.approx(np.linalg.norm(a) / np.sqrt(12))
    assert (A + A.adjoint()).is_hermitian()
    assert not A.is_hermitian()


def test_operators_on_different_sites_add_up(rng):
    ends = random_matrix(rng, 4)
    middle = random_matrix(rng, 3)
    parts = [(2, MPO.from_matrix(ends, DIMS, (0, 2))), (1j, MPO.product([1], [middle]))]
    on_ends = np.einsum("acdf,be->abcdef", ends.reshape(2, 2, 2, 2), np.eye(3)).reshape(12, 12)
    on_middle = np.kron(np.kron(np.eye(2), middle), np.eye(2))
    assert compressed_sum(parts, DIMS).to_matrix() == pytest.approx(2 * on_ends + 1j * on_middle)


def test_padding_is_undone_by_trimming(rng):
    matrix = random_matrix(rng, 3)
    trimmed = (5 * MPO.product([1], [matrix]).padded(DIMS)).trimmed()
    assert trimmed.sites == (1,)
    assert trimmed.to_matrix() == pytest.approx(5 * matrix)


def test_a_difference_of_equals_compresses_to_zero_and_not_to_nan():
    zero = (0 * MPO.identity(DIMS)).compressed()
    assert not zero.to_matrix().any()
