import numpy as np
import pytest

import quimb_unravel as qun
from quimb_unravel.unravelings import NAMED
from quimb_unravel.unravelings.mixing import mix, rotation
from tests import helpers as h

DEPHASING = qun.channels.dephasing(0.1, 0).kraus


def test_homodyne_is_the_papers_rotation():
    np.testing.assert_allclose(qun.Homodyne(0.7)(DEPHASING, None), rotation(np.pi / 4, 0.7))


def test_the_projector_of_dephasing():
    mixed = mix(NAMED["projector"](DEPHASING, None), DEPHASING)
    np.testing.assert_allclose(np.abs(mixed), [np.diag([1, 0.8]), np.diag([0, 0.6])], atol=1e-12)


def test_the_projector_makes_any_second_operator_singular(rng):
    kraus = qun.Jump(h.matrix(rng, 3), 0).channel(0.1).kraus
    assert abs(np.linalg.det(mix(NAMED["projector"](kraus, None), kraus)[1])) < 1e-14


@pytest.mark.parametrize("name", ["homodyne", "projector", "gedo", "2-geo"])
def test_the_pivot_need_not_come_first(name, rng):
    psi = h.mps(h.ket(rng, 4))
    kraus = qun.channels.amplitude_damping(0.1, 0).kraus
    usual, swapped = (qun.branches(psi, qun.Channel(k, 0), name) for k in (kraus, kraus[::-1]))
    assert qun.entanglement.average(swapped, 1) == pytest.approx(qun.entanglement.average(usual, 1))


def test_fixed_leaves_later_operators_alone():
    isometry = qun.Fixed(rotation(0.3, 0))(qun.channels.depolarizing(0.1, 0).kraus, None)
    np.testing.assert_array_equal(isometry[2:], np.eye(4)[2:])
