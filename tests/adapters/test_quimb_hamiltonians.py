import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from quimb.operator import HilbertSpace, SparseOperatorBuilder

import quimb_unravel as qun
from tests import helpers as h


def check(H, meaning, dims, rng):
    """``H`` evolves a state as the matrices and sites of ``meaning`` do."""
    psi, probes = h.ket(rng, np.prod(dims)), h.probes(rng, dims)
    states = h.mesolve([(*pair, 1) for pair in meaning], [], psi, [0, 0.7], dims)
    result = qun.evolve_exact(qun.Lindblad(H), psi, [0, 0.7], h.as_terms(probes))
    assert h.error(result, h.expected(probes, states, dims)) < 1e-8


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("d", [2, 3])
def test_local_ham(cyclic, d, rng):
    bond, special, field = h.hermitian(rng, d * d), h.hermitian(rng, d * d), h.hermitian(rng, d)
    H = qtn.LocalHam1D(4, {None: bond, (2, 1): special}, field, cyclic=cyclic)
    meaning = [(bond, (0, 1)), (special, (2, 1)), (bond, (2, 3)), *[(bond, (3, 0))] * cyclic]
    check(H, meaning + [(field, i) for i in range(4)], [d] * 4, rng)


def test_local_ham_that_quimb_emptied_or_of_another_length():
    with pytest.raises(ValueError, match="no terms"):
        qun.Lindblad(qtn.LocalHam1D(3, {}, H1=h.Z))
    with pytest.raises(ValueError, match="3 sites"):
        qun.evolve_mpo(qun.Lindblad(qtn.ham_1d_heis(3)), "0000", [1], {})


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("S", [0.5, 1])
def test_spin_ham(cyclic, S, rng):
    H = qtn.SpinHam1D(S=S, cyclic=cyclic)
    H += 0.7, "X", "Z"
    H += 0.3j, "+"
    H += -0.3j, "-"
    H[1, 2] += 2.0, "Y", "X"
    H[3] += 1.5, "Z"
    x, y, z = (np.array(qu.spin_operator(letter, S=S)) for letter in "XYZ")
    bonds = [(0, 1), (2, 3), *[(3, 0)] * cyclic]
    meaning = [(0.7 * np.kron(x, z), bond) for bond in bonds] + [(2 * np.kron(y, x), (1, 2))]
    meaning += [(-0.6 * y, i) for i in range(3)] + [(1.5 * z, 3)]
    check(H, meaning, [len(x)] * 4, rng)


def test_spin_ham_of_fields_alone(rng):
    H = qtn.SpinHam1D()
    H += 2.0, "X"
    check(H, [(h.X, i) for i in range(3)], [2] * 3, rng)


def test_builder_multiplies_on_one_site_and_keeps_idle_sites(rng):
    H = SparseOperatorBuilder()
    H += 1.0, ("sz", 0), ("sz", 0), ("x", 3)
    H += 1j, ("x", 1), ("y", 1)
    H += 0.5j, ("+", 3), ("-", 0)
    H += -0.5j, ("+", 0), ("-", 3)
    hop = 0.5j * np.kron(h.LOWER.T, h.LOWER)
    check(H, [(h.X / 4, 3), (-h.Z, 1), (hop + hop.conj().T, (3, 0))], [2] * 4, rng)


@pytest.mark.parametrize("sites", [range(4), "abcd", [3, 1, 0, 2]])
def test_builder_fermions_in_the_order_of_its_space(sites, rng):
    sites = list(sites)
    H = SparseOperatorBuilder(hilbert_space=HilbertSpace(sites, order=sites), jordan_wigner=True)
    for i, j, t in [(0, 3, 1 + 1j), (1, 2, 0.5)]:
        H += t, ("+", sites[i]), ("-", sites[j])
        H += np.conj(t), ("+", sites[j]), ("-", sites[i])
    a = [qu.kron(*[h.Z] * i, h.LOWER, *[np.eye(2)] * (3 - i)) for i in range(4)]
    hop = np.array((1 + 1j) * a[0].T @ a[3] + 0.5 * a[1].T @ a[2])
    check(H, [(hop + hop.conj().T, range(4))], [2] * 4, rng)
