import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_unravel as qun
from tests import helpers as h

SOLVERS = h.SOLVERS
STILL = qun.Lindblad(None)


@pytest.mark.parametrize("solve", SOLVERS)
def test_every_kind_of_observable(solve, rng):
    dims, vector = [2] * 5, h.ket(rng, 32)
    gate = qun.Channel(h.unitary(rng, 4), (2, 3))  # It leaves the centre inside the chain.
    wide, three = h.matrix(rng, 32), h.matrix(rng, 8)
    observables = {
        "three": qun.Term(three, (4, 0, 2), 2j),
        "sum": [qun.Term([h.LOWER, h.LOWER.T], where) for where in [(0, 3), (3, 0)]],
        "in time": qun.Term("Y", 4, lambda t: 3 * t),
        "mpo": qtn.MatrixProductOperator.from_dense(wide, 2, cutoff=0),
        "energy": qtn.MPO_ham_heis(5),
        "profile": qun.Profile(h.LOWER),
    }
    matrices = {
        "three": 2j * h.full(three, (4, 0, 2), dims).full(),
        "sum": h.full((np.kron(h.X, h.X) + np.kron(h.Y, h.Y)) / 2, (0, 3), dims).full(),
        "in time": 3 * h.full(h.Y, 4, dims).full(),
        "mpo": wide,
        "energy": np.array(observables["energy"].to_dense()),
        "profile": np.array([h.full(h.LOWER, i, dims).full() for i in range(5)]),
    }
    result = solve(qun.NoisyCircuit([[gate]]), vector, [1], observables | {"S": qun.Entropy()})
    vector = h.full(gate.kraus[0], (2, 3), dims).full() @ vector
    for name, op in matrices.items():
        np.testing.assert_allclose(result.mean[name][0], op @ vector @ vector.conj(), atol=1e-12)
        assert np.iscomplexobj(result.mean[name]) == (name in ("three", "mpo", "profile"))
        assert result.stderr[name].dtype == float
    entropies = np.array([h.entropy(vector, 2**cut) for cut in range(1, 5)])
    np.testing.assert_allclose(result.mean["S"][0], entropies * (1 if solve in h.SAMPLERS else 2))


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("form", ["dense", "mixture", "mpo"])
def test_mixed_starts(solve, form, rng):
    dims, kets = [3, 2, 2], [h.ket(rng, 12) for _ in range(2)]
    rho = sum(w * np.outer(v, v.conj()) for w, v in zip((0.8, 0.2), kets, strict=True))
    state = {
        "dense": 3 * rho,
        "mixture": [(4, h.mps(2 * kets[0], dims)), (1, kets[1]), (0, "000")],
        "mpo": qtn.MatrixProductOperator.from_dense(3 * rho, dims, cutoff=0),
    }[form]
    probes = h.probes(rng, dims)
    if solve in h.SAMPLERS and form == "mpo":
        with pytest.raises(TypeError, match="evolve_mpo"):
            solve(STILL, state, [0], h.as_terms(probes))
        return
    result = solve(STILL, state, [0], h.as_terms(probes), keep_final_states=True)
    h.assert_within_error_bars(result, h.expected(probes, [rho], dims), floor=1e-12)
    if solve not in h.SAMPLERS:
        np.testing.assert_allclose(h.dense(result.final_states[0]), rho, atol=1e-12)


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_result_is_the_next_start(solve):
    model = qun.Lindblad(
        [qun.Term("XX", (0, 1), np.cos), qun.Term("Y", 0)], [qun.Jump(h.LOWER, 1, lambda t: t)]
    )
    z = {"z": qun.Profile("Z")}
    first = solve(model, "11", [1], z, dt=0.1, keep_final_states=True)
    second = solve(model, first, [1, 2], z, dt=0.1, t0=1)
    np.testing.assert_allclose(second.mean["z"][0], first.mean["z"][0], atol=1e-12)
    whole = (qun.evolve_mpo if solve in h.SAMPLERS else solve)(model, "11", [1, 2], z, dt=0.1)
    h.assert_within_error_bars(second, whole, floor=1e-8)


def test_trajectory_k_goes_on_with_fresh_numbers():
    flips = qun.NoisyCircuit([[qun.channels.pauli({"X": 0.5}, 0)]])
    options = {"unraveling": "jump", "keep_samples": True, "keep_final_states": True}
    z = {"z": qun.Term("Z", 0)}
    first = h.run(flips, "0", [1], z, **options)
    second = h.run(flips, first, [0, 1], z, t0=0, **options)
    np.testing.assert_allclose(second.samples["z"][:, 0], first.samples["z"][:, 0])
    assert abs(second.mean["z"][1]) < 0.5  # The same numbers again would undo every flip.
    with pytest.raises(ValueError, match="`trajectories`"):
        h.run(flips, first, [1], z, trajectories=101)


def test_the_default_mpo_keeps_long_strings():
    ghz, model = (
        qtn.MPS_ghz_state(30),
        qun.Lindblad([qun.Term("ZZ", (i, i + 1)) for i in range(29)]),
    )
    result = qun.evolve_mpo(
        model, ghz, [np.pi], {"x": qun.Term("X" * 30, range(30))}, max_bond=16, dt=1
    )
    assert result.settings["reweight"] == 1
    assert result.mean["x"][0] == pytest.approx(1, abs=1e-9)


def test_reweighting_changes_nothing_without_truncation():
    arguments = qun.models.ising(4, 0.5), "1111", [1], {"z": qun.Profile("Z"), "S": qun.Entropy()}
    reweighted = qun.evolve_mpo(*arguments, max_bond=16, reweight=2, engine="sweep")
    assert h.error(reweighted, qun.evolve_mpo(*arguments)) < 1e-6


@pytest.mark.parametrize("solve", [qun.evolve_mpo, lambda *a, **k: h.run(*a, trajectories=2, **k)])
@pytest.mark.filterwarnings("ignore:Some jumps")  # That is so, on a site that is not checked.
@pytest.mark.slow
def test_a_thousand_sites(solve):
    L = 1000
    psi = qtn.MPS_product_state([np.array([0, 30.0])] * L)
    model = qun.Lindblad([qun.Term("X", i) for i in range(L)], [qun.Jump("X", 3, 0.1)])
    result = solve(model, psi, [0.5], {"z": qun.Profile("Z"), "S": qun.Entropy(500)},
                   dt=0.25, max_bond=4, keep_final_states=True)  # fmt: skip
    np.testing.assert_allclose(result.mean["z"][0, 4:], -np.cos(1), atol=1e-10)
    again = solve(STILL, result, [0], {"z": qun.Profile("Z")}, max_bond=4, t0=0)
    np.testing.assert_allclose(again.mean["z"], result.mean["z"], atol=1e-10)


@pytest.mark.filterwarnings("ignore::quimb_unravel.TruncationWarning")
@pytest.mark.parametrize("solve", [qun.evolve_mpo, h.run])
def test_a_start_above_max_bond_is_truncated_and_counted(solve):
    result = solve(STILL, qtn.MPS_rand_state(12, 32, seed=0), [0], {}, max_bond=4)
    assert result.bond[0] == 4
    assert result.discarded[0] > 0.01
