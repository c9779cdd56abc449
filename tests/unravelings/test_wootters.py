import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_unravel as qun
from quimb_unravel.analysis.entanglement import average, formation
from tests import helpers as h


def check(channel, vector):
    rho = h.apply_dense(channel, np.outer(vector, np.conj(vector)), [2, 2])
    reached = average(qun.branches(h.mps(vector), channel, "wootters"), 1)
    assert reached == pytest.approx(formation(rho), abs=1e-7)
    assert reached == pytest.approx(h.formation(rho), abs=1e-6)


@pytest.mark.parametrize("p", [0, 1e-6, 0.1, 0.5, 2 / 3, 0.9, 1])
@pytest.mark.parametrize("make", ["depolarizing", "amplitude_damping", "dephasing"])
def test_standard_noise(make, p, rng):
    for vector in [np.array([1, 0, 0, 1]) / np.sqrt(2), np.eye(4)[3], h.ket(rng, 4), h.ket(rng, 4)]:
        check(getattr(qun.channels, make)(p, 1), vector)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(2, 7))
def test_any_channel(seed, k):
    rng = np.random.default_rng(seed)
    check(qun.Channel(h.kraus(rng, k, 2), 0), h.ket(rng, 4))
