import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import quimb_unravel as qun
from quimb_unravel.analysis.entanglement import rate
from quimb_unravel.unravelings.gedo import add_rates_
from tests import helpers as h

BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)


def analytic(vector, c):
    """The jump rate, b and z in nats, for c on the first of two sites."""
    sides = [np.reshape(vector, (len(c), -1)), c @ np.reshape(vector, (len(c), -1))]
    found = np.zeros((1, 3), complex)
    add_rates_(
        found,
        np.array([[a.T @ b.conj() for b in sides] for a in sides], complex),
        np.full(1, np.nan),
    )
    return found[0]


def test_the_bell_pairs_rates():
    jump, b, z = analytic(BELL, np.diag([0, 1]))
    np.testing.assert_allclose([jump, b, z], [-np.log(2) / 2, -1 / 4, -1 / 4])


@pytest.mark.parametrize("state", ["haar", "bell", "product", "dark"])
@pytest.mark.parametrize("decay", [True, False])
def test_rates_match_finite_differences(state, decay, rng):
    c = h.LOWER if decay else h.matrix(rng, 2)
    vector = {
        "haar": h.ket(rng, 4),
        "bell": BELL,
        "product": np.kron(h.ket(rng, 2), h.ket(rng, 2)),
        "dark": np.eye(4)[0],
    }[state]
    jump, b, z = analytic(vector, c) / np.log(2)
    psi, source = h.mps(vector), qun.Jump(c, 0)
    assert rate(psi, source, "jump", cut=1, dt=1e-6) == pytest.approx(jump.real, abs=1e-4)
    for phi in (0, 0.5, 2):
        measured = rate(psi, source, qun.Homodyne(-phi), cut=1, dt=1e-6)
        assert measured == pytest.approx((b + np.exp(2j * phi) * z).real, abs=1e-4)


@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(1, 3))
def test_gedo_takes_the_lowest_rate_at_any_cut(seed, site, cut):
    rng = np.random.default_rng(seed)
    psi, source = h.mps(h.ket(rng, 16)), qun.Jump(h.matrix(rng, 2), site)
    fixed = ["jump", *map(qun.Homodyne, np.linspace(0, np.pi, 6, endpoint=False))]
    lowest = min(rate(psi, source, u, cut=cut, dt=1e-6) for u in fixed)
    assert rate(psi, source, qun.GEDO(cut=cut), cut=cut, dt=1e-6) < lowest + 1e-4


def test_dephasing_is_always_homodyne():
    arguments = qun.models.xx(4, 1), qun.models.bell_pairs(4), [0, 1], {"S": qun.Entropy(2)}
    gedo = h.run(*arguments, unraveling="gedo", trajectories=5, keep_choices=True)
    assert h.error(gedo, h.run(*arguments, unraveling="homodyne", trajectories=5)) < 1e-12
    assert gedo.choices["homodyne"].tolist() == [0, 1]


def test_choices_are_reported():
    arguments = qun.models.ising(4, 0.5), "1111", [1, 3], {}
    choices = h.run(*arguments, unraveling="gedo", trajectories=5, keep_choices=True).choices
    np.testing.assert_allclose(choices["jump"] + choices["homodyne"], 1)
    assert 0.02 < choices["jump"][1] < 0.98
    assert (
        h.run(*arguments, unraveling="jump", trajectories=1, keep_choices=True).choices["jump"][1]
        == 1
    )
