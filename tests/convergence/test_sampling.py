import numpy as np
import pytest

import quimb_unravel as qun
from tests import helpers as h


def decay(p, **options):
    circuit = qun.NoisyCircuit([[qun.channels.amplitude_damping(p, 0)]])
    return h.run(
        circuit, "1", [0, 1], {"n": qun.Term(np.diag([1, 0]), 0)}, unraveling="jump", **options
    )


def test_it_stops_soon_after_the_target():
    result = decay(0.5, target_stderr=0.02)
    assert result.converged
    assert 0.019 < result.stderr["n"][1] <= 0.02
    assert not decay(0.5).converged


def test_too_few_trajectories_are_not_trusted():
    assert decay(0.5, target_stderr=10).trajectories == 100


def test_a_rare_jump_is_waited_for():
    assert decay(1e-9, target_stderr=0.004).trajectories == 750


def test_the_cap_warns():
    with pytest.warns(UserWarning, match="cap of 120"):
        result = decay(0.5, target_stderr=0.001, trajectories=120)
    assert (result.converged, result.trajectories) == (False, 120)


@pytest.mark.parametrize("options", [{"trajectories": 130}, {"target_stderr": 0.04}])
@pytest.mark.slow
def test_two_sigma_intervals_hold_the_exact_value(options):
    runs = [decay(0.25, seed=seed, **options) for seed in range(200)]
    held = np.mean([abs(r.mean["n"][1] - 0.25) < 2 * r.stderr["n"][1] for r in runs])
    assert 0.9 < held < 0.995  # 0.95, to three standard deviations of 200 runs.
