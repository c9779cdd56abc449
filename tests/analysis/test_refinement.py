"""`evolve` believes a run only beside one that is finer in every step, and less truncated."""

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_unravel as qun
from tests import helpers as h


def test_a_run_knows_that_it_was_capped_between_its_outputs(tmp_path):
    """The gates make a GHZ state and undo it, so it is a product at the only output."""
    layers = [[qun.Channel(np.eye(4)[[0, 1, 3, 2]], (i, i + 1)) for i in (0, 1, 1, 0)]]
    problem = qun.NoisyCircuit(layers), qtn.MPS_computational_state("+00"), [1], {}
    options = {"trajectories": 1, "engine": "sweep", "checkpoint": tmp_path / "run"}
    assert not qun.evolve_trajectories(*problem, max_bond=2, trajectories=1).settings["capped"]
    assert not qun.evolve_mpo(*problem, max_bond=4).settings["capped"]
    for _ in ("run", "resumed"):
        with pytest.warns(qun.TruncationWarning, match="max_bond"):
            assert qun.evolve_trajectories(*problem, max_bond=1, **options).settings["capped"]


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_a_weak_probe_on_a_chain_that_is_entangled_only_between_the_outputs(tolerance):
    times = np.pi * np.arange(1, 4)
    H = [qun.Term("ZZ", (i, j)) for i in range(1, 18) for j in (i + 1, i + 2) if j < 18]
    model = qun.Lindblad([*H, qun.Term("ZZ", (0, 8), 0.04)])
    problem = model, qtn.MPS_computational_state("+" * 18), times, {"x": qun.Term("X", 0)}
    result = qun.evolve(*problem, tolerance=tolerance, seed=0, workers=1)
    assert result.converged
    assert h.error(result, {"x": np.cos(0.08 * times)}) < tolerance


@pytest.mark.slow
def test_a_quench_under_weak_noise_beside_idle_sites():
    H = [qun.Term(p, (i, i + 1), 0.5) for i in range(7) for p in ("XX", "YY")]
    model = qun.Lindblad(H, [qun.Jump("Z", i, 0.001) for i in range(8)])
    times = np.arange(4.0)
    z = {"z": qun.Term("Z", 3)}
    result = qun.evolve(model, "01" * 4 + "0" * 30, times, z, tolerance=0.05, seed=0, workers=1)
    right = qun.evolve_exact(model, "01" * 4, times, z)
    assert result.converged
    assert h.error(result, right) < 0.1
    assert (result.mean["z"][0], result.error["z"][0]) == (pytest.approx(-1), 0)


@pytest.mark.slow
def test_the_steps_between_close_outputs_are_refined_too():
    """One particle hops. A first gap of 0.4 must not stand for all the later ones of 0.1."""
    times = np.arange(0.4, 40, 0.1)
    H = [qun.Term(p, (i, i + 1), 0.5) for i in range(14) for p in ("XX", "YY")]
    energies, modes = np.linalg.eigh(np.eye(15, k=1) + np.eye(15, k=-1))
    right = 1 - 2 * np.abs(np.exp(-1j * np.outer(times, energies)) @ modes[0] ** 2) ** 2
    z = {"z": qun.Term("Z", 0)}
    result = qun.evolve(qun.Lindblad(H), "1" + "0" * 14, times, z, tolerance=1e-3, workers=1)
    assert result.converged
    assert np.sqrt(np.mean((result.mean["z"] - right) ** 2)) < 1e-3
