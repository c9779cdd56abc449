import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import quimb_unravel as qun
from quimb_unravel.analysis.entanglement import average, formation, rate
from quimb_unravel.unravelings import many_outcomes, two_outcomes
from quimb_unravel.unravelings.landscape import Landscape
from quimb_unravel.unravelings.mixing import rotation
from tests import helpers as h

DEPHASING = qun.Jump(h.Z / 2, 0)


def after(channel, vector):
    return h.apply_dense(channel, np.outer(vector, np.conj(vector)), [2, 2])


@pytest.mark.parametrize("dt", [1e-2, 1e-4])
def test_2_geo_reaches_the_entanglement_of_formation(dt, rng):
    channel = DEPHASING.channel(dt)
    special = [np.array([1, 0, 0, 1]) / np.sqrt(2), np.eye(4)[0], np.ones(4) / 2]
    for vector in special + [h.ket(rng, 4) for _ in range(200)]:
        reached = average(qun.branches(h.mps(vector), channel, "2-geo"), 1)
        assert abs(reached - formation(after(channel, vector))) < 1e-3 * dt


@pytest.mark.parametrize(
    ("cos", "dt", "best", "homodyne", "theta"),
    [
        (0.98, 1e-4, -0.18999, -0.10973, 0.00543),
        (0.98, 1e-2, -0.18929, -0.10953, 0.05422),
        (0.8, 1e-4, -0.68301, -0.66477, None),
        (0.5**0.5, 1e-4, -0.72132, -0.72132, None),
    ],
)
def test_known_rates(cos, dt, best, homodyne, theta):
    psi, chosen = h.mps([np.sqrt(1 - cos**2), 0, 0, cos]), []

    def watched(kraus, view):
        chosen.append(qun.GEO()(kraus, view))
        return chosen[-1]

    assert rate(psi, DEPHASING, watched, cut=1, dt=dt) == pytest.approx(best, abs=1e-5)
    assert rate(psi, DEPHASING, "homodyne", cut=1, dt=dt) == pytest.approx(homodyne, abs=1e-5)
    assert theta is None or np.arccos(abs(chosen[0][0, 0])) == pytest.approx(theta, rel=5e-3)


def landscape(rng, k):
    sides = h.kraus(rng, k, 3) @ h.ket(rng, 12).reshape(3, 4)
    return Landscape([np.array([[a.T @ b.conj() for b in sides] for a in sides])] * 2)


def test_two_outcome_derivatives(rng):
    made, h = landscape(rng, 2), 1e-4

    def at(x, y):
        polar, phi = two_outcomes._moved(0.8, 2.0, x, y)
        return made.value(rotation(np.arctan2(0.4 * np.sin(polar), np.cos(polar)) / 2, phi))

    f = np.array([[at(x, y) for y in (-h, 0, h)] for x in (-h, 0, h)])
    mean, slope, bend = (
        np.array([0, 1, 0]),
        np.array([-1, 0, 1]) / (2 * h),
        np.array([1, -2, 1]) / h**2,
    )
    pairs = (mean, mean), (slope, mean), (mean, slope), (bend, mean), (slope, slope), (mean, bend)
    found = two_outcomes.objective(made.flat, made.sizes, 0.8, 2.0, 0.2)
    np.testing.assert_allclose(found, [a @ f @ b for a, b in pairs], atol=1e-6)


@pytest.mark.parametrize("dt", [0.1, 1e-3])
@pytest.mark.parametrize("seed", range(6))
def test_2_geo_finds_what_a_global_search_finds(seed, dt):
    rng = np.random.default_rng(seed)
    channel = qun.Jump([h.LOWER, h.Z][seed % 2], 2).channel(dt)
    weights = rng.random(32) ** (4 * seed)
    seen = h.chosen(h.mps(h.ket(rng, 32) * weights), channel, "2-geo")
    made = Landscape(seen.overlaps)
    assert made.value(seen.isometry) < h.least_over_rotations(made.value, dt) + 1e-6 * dt


def test_many_outcome_gradient(rng):
    made, x = landscape(rng, 3), rng.normal(size=24)

    def at(x):
        return many_outcomes.polar_objective(made, x.view(complex).reshape(4, 3))

    numerical = scipy.optimize.approx_fprime(x, lambda x: at(x)[0], 1e-7)
    np.testing.assert_allclose(at(x)[1].ravel().view(float), numerical, atol=1e-6)


@given(st.integers(0, 10**6), st.integers(0, 3), st.sampled_from([None, 1, 2]), st.integers(0, 3))
def test_each_policy_is_no_worse_than_the_one_before(seed, site, cut, which):
    rng = np.random.default_rng(seed)
    sources = [qun.Jump(c, site).channel(0.02) for c in (h.Z, h.LOWER, h.matrix(rng, 2))]
    channel, psi = [*sources, qun.channels.depolarizing(0.1, site)][which], h.mps(h.ket(rng, 16))
    cuts = [cut] if cut else [c for c in (site, site + 1) if 0 < c < 4]
    jump, gedo, two, three, four = (
        sum(average(qun.branches(psi, channel, u), c) for c in cuts)
        for u in ["jump", qun.GEDO(cut=cut), *(qun.GEO(n, cut=cut) for n in (2, 3, 4))]
    )
    assert two < min(jump, gedo) + 1e-9
    assert max(three, four) < two + 1e-9


def test_every_trajectory_of_a_bell_pair_follows_formation():
    model = qun.Lindblad(None, [qun.Jump(h.Z / 2, i) for i in range(2)])
    times = np.linspace(0, 2, 5)
    result = h.run(
        model,
        qun.models.bell_pairs(2),
        times,
        {"S": qun.Entropy(1)},
        unraveling="2-geo",
        dt=0.02,
        trajectories=10,
        keep_samples=True,
    )
    p = (1 + np.sqrt(1 - np.exp(-2 * times[1:]))) / 2
    expected = [1, *(-p * np.log2(p) - (1 - p) * np.log2(1 - p))]
    assert np.abs(result.samples["S"] - expected).max() < 2e-3


@pytest.mark.parametrize("dt", [1e-2, 1e-4])
def test_two_channels_need_the_collective_optimum(dt, rng):
    first, second = (qun.Jump(h.Z / 2, i).channel(dt) for i in range(2))
    both = qun.Channel([np.kron(a, b) for a in first.kraus for b in second.kraus], (0, 1))
    gaps = []
    for vector in (h.ket(rng, 4) for _ in range(12)):
        halfway = qun.branches(h.mps(vector), first, "2-geo")
        in_turn = [(p * q, s) for p, psi in halfway for q, s in qun.branches(psi, second, "2-geo")]
        ensembles = in_turn, qun.branches(h.mps(vector), both, "geo")
        gaps.append([average(e, 1) - formation(after(both, vector)) for e in ensembles])
    sequential, collective = np.mean(gaps, axis=0) / dt
    assert sequential > 0.01
    assert -1e-6 < collective < 0.005


def test_collective_merges_neighbours(rng):
    noise = [qun.channels.dephasing(0.02, i) for i in (1, 0)]
    vector = h.ket(rng, 4)
    both = qun.Channel([np.kron(a, b) for a in noise[0].kraus for b in noise[1].kraus], (0, 1))
    result = h.run(
        qun.NoisyCircuit([noise]),
        vector,
        [1],
        {"S": qun.Entropy(1)},
        unraveling=qun.GEO(4, collective=True),
        trajectories=8,
        keep_samples=True,
    )
    # Every member of an optimal ensemble has the same entanglement.
    np.testing.assert_allclose(result.samples["S"], formation(after(both, vector)), atol=5e-3)


@pytest.mark.slow
def test_adapting_pays_on_the_ising_chain():
    def steady(unraveling, count):
        result = h.run(
            qun.models.ising(8, 0.5),
            "1" * 8,
            np.linspace(3, 6, 7),
            {"S": qun.Entropy(4)},
            unraveling=unraveling,
            dt=0.05,
            trajectories=count,
        )
        return result.mean["S"].mean()

    fixed = min(steady("jump", 100), steady("homodyne", 100))
    assert fixed == pytest.approx(1.18, abs=0.1)
    assert steady("gedo", 30) < 0.85 * fixed
    assert steady("2-geo", 10) < 0.8 * fixed


@pytest.mark.parametrize("p", [2e-13, 1e-12])
def test_an_operator_so_rare_that_its_gain_is_lost_in_rounding(p, rng):
    for _ in range(1000):
        branches = np.array([h.ket(rng, 64), np.sqrt(p) * h.ket(rng, 64)]).reshape(2, 8, 8)
        # Many cuts make the objective large, and so its rounding coarse.
        landscape = Landscape([np.einsum("aik,bjk->abij", branches, branches.conj())] * 5)
        theta, phi, *_ = two_outcomes.compiled_minimise(landscape.flat, landscape.sizes)
        assert landscape.value(rotation(theta, phi)) < landscape.value(rotation(0, 0)) + 1e-13
