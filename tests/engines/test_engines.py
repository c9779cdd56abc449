import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_unravel as qun
from tests import helpers as h

pytestmark = pytest.mark.filterwarnings("ignore:Some jumps were never drawn")


def arguments(rng, dims, far=False):
    terms, jumps = h.random_chain(rng, dims)
    if far:
        terms.append((h.hermitian(rng, dims[0] * dims[2] * dims[3]), (3, 0, 2), np.cos))
        jumps.append((h.matrix(rng, dims[3] * dims[1]), (3, 1), 0.5))
    observables = h.as_terms(h.probes(rng, dims)) | {"S": qun.Entropy()}
    return h.lindblad(terms, jumps), h.ket(rng, np.prod(dims)), [0, 0.3, 0.6], observables


@pytest.mark.parametrize("unraveling", ["jump", "homodyne", "gedo", "wootters"])
@pytest.mark.parametrize(("dims", "far"), [([2], False), ([2] * 5, False), ([2, 3, 2, 2], True)])
def test_trajectories_agree_outcome_for_outcome(dims, far, unraveling, rng):
    problem = arguments(rng, dims, far)
    options = {"unraveling": unraveling, "dt": 0.3, "cutoff": 0, "trajectories": 3}
    vector, sweep, plain = (
        h.run(*problem, **options, keep_samples=True, engine=e)
        for e in ("vector", "sweep", "quimb")
    )
    for name, samples in plain.samples.items():
        np.testing.assert_allclose(sweep.samples[name], samples, atol=1e-8)
        if not far or unraveling in ("jump", "homodyne"):  # Swaps change what a policy sees.
            np.testing.assert_allclose(vector.samples[name], samples, atol=1e-8)


@pytest.mark.parametrize(("dims", "far"), [([2], False), ([2] * 5, False), ([2, 3, 2, 2], True)])
def test_mpos_agree(dims, far, rng):
    problem = arguments(rng, dims, far)
    sweep, plain = (
        qun.evolve_mpo(*problem, dt=0.1, cutoff=0, engine=e) for e in ("sweep", "quimb")
    )
    for name, values in plain.mean.items():
        np.testing.assert_allclose(sweep.mean[name], values, atol=1e-11)


@pytest.mark.filterwarnings("ignore::quimb_unravel.TruncationWarning")
def test_truncation_discards_alike():
    problem = qun.models.xx(10, 0), qun.models.bell_pairs(10), [2], {"z": qun.Term("ZZ", (4, 5))}
    sweep, plain = (
        h.run(*problem, dt=0.1, max_bond=8, trajectories=1, engine=e) for e in ("sweep", "quimb")
    )
    assert sweep.bond[-1] == plain.bond[-1] == 8
    assert sweep.discarded[-1] == pytest.approx(plain.discarded[-1], rel=0.2)
    assert h.error(sweep, plain) < 5e-3


@pytest.mark.filterwarnings("ignore::quimb_unravel.TruncationWarning")
def test_a_saturated_bond_shrinks_again():
    decay = qun.Lindblad(
        [qun.Term("ZZ", (i, i + 1), 0.1) for i in range(5)],
        [qun.Jump(h.LOWER, i, 4) for i in range(6)],
    )
    psi = qtn.MPS_rand_state(6, 4, seed=0)
    result = h.run(decay, psi, [0, 8], {}, unraveling="homodyne", max_bond=4, trajectories=2)
    assert result.bond.tolist() == [4, 1]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["quimb", "sweep", "vector"])
def test_single_precision(engine, rng):
    problem, options = arguments(rng, [2] * 4), {"dt": 0.1, "engine": engine}
    for solve in (
        qun.evolve_mpo,
        lambda *a, **k: h.run(*a, unraveling="jump", trajectories=3, **k),
    ):
        single, double = solve(*problem, **options, precision="single"), solve(*problem, **options)
        assert 1e-10 < h.error(single, double) < 1e-4


@pytest.mark.slow
def test_a_torch_state_stays_in_torch(rng, tmp_path):
    torch = pytest.importorskip("torch")
    model, vector, times, observables = arguments(rng, [2] * 4, far=True)
    psi, foreign = h.mps(vector), h.mps(vector)
    foreign.apply_to_arrays(torch.tensor)
    for solve in (
        qun.evolve_mpo,
        lambda *a, **k: h.run(*a, unraveling="gedo", trajectories=3, **k),
    ):
        ours, theirs = (
            solve(model, state, times, observables, dt=0.3, cutoff=0, keep_final_states=True)
            for state in (psi, foreign)
        )
        assert theirs.settings["engine"] == "quimb"
        assert all(isinstance(array, torch.Tensor) for array in theirs.final_states[0].arrays)
        assert h.error(theirs, ours) < 1e-8
        theirs.save(tmp_path / "torch.npz")
    qun.apply_channel_(foreign, qun.channels.amplitude_damping(0.3, 2), "gedo", rng=rng)
    assert all(isinstance(array, torch.Tensor) for array in foreign.arrays)
