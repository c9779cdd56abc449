"""What holds for every adaptive unraveling, the default included."""

import numpy as np
import pytest

import quimb_unravel as qun
from quimb_unravel.analysis.entanglement import average
from quimb_unravel.engines.mps.sweep import Sweep
from quimb_unravel.operators.products import one_site_factors
from quimb_unravel.unravelings import NAMED
from tests import helpers as h

pytestmark = pytest.mark.filterwarnings("ignore:Some jumps", "ignore:Truncation")
RULES = ["concurrence", "wootters", "gedo", "2-geo"]
Z = {"z": qun.Profile("Z")}


@pytest.mark.parametrize("unraveling", ["auto", *RULES, qun.GEDO(cut=3), qun.GEO(cut=3)])
def test_two_site_pauli_noise_leaves_a_product_state_one(unraveling):
    bonds = [(i, i + 1) for i in range(4)] + [(4, 1)]
    model = qun.Lindblad(None, [qun.Jump("XY", bond, 0.4) for bond in bonds])
    circuit = qun.NoisyCircuit([[qun.channels.depolarizing(0.3, bond) for bond in bonds]] * 2)
    for dynamics in model, circuit:
        problem = dynamics, "01000", [2], {"S": qun.Entropy()}
        assert h.run(*problem, unraveling=unraveling, trajectories=3).mean["S"].max() < 1e-6


@pytest.mark.parametrize("unraveling", ["gedo", "2-geo"])
@pytest.mark.parametrize("letters", ["XX", "ZY"])
def test_two_site_noise_never_leaves_more_entanglement_than_the_jump(unraveling, letters, rng):
    for power in (0, 10, 40):
        psi = h.mps(h.ket(rng, 16) * rng.random(16) ** power)
        channel = qun.channels.pauli({letters: 0.05}, (1, 2))
        ours, jump = (
            sum(average(qun.branches(psi, channel, u), cut) for cut in (1, 2, 3))
            for u in (unraveling, "jump")
        )
        assert ours < jump + 1e-8


@pytest.mark.parametrize("precision", ["double", pytest.param("single", marks=pytest.mark.slow)])
@pytest.mark.parametrize("unraveling", ["auto", *RULES])
def test_the_sweep_never_returns_to_python_to_choose(unraveling, precision, monkeypatch):
    returns, original = [], Sweep._in_python
    monkeypatch.setattr(Sweep, "_in_python", lambda *a: returns.append(1) or original(*a))
    model = qun.models.ising(8, 0.5) if unraveling != "wootters" else qun.models.xx(8, 0.5, h=1)
    options = {"max_bond": 3, "trajectories": 5, "keep_choices": True, "precision": precision}
    result = h.run(model, "1" * 8, [3], {}, unraveling=unraveling, dt=0.1, **options)
    assert len(returns) <= 16  # Once for each channel of each layer, to find the compiled code.
    assert result.choices["jump"][0] < 0.9


@pytest.mark.parametrize("unraveling", RULES)
def test_every_engine_and_a_python_policy_make_the_same_choice(unraveling, rng):
    noise = [qun.Channel(h.kraus(rng, 2, 2), i) for i in (1, 2)]
    circuit = qun.NoisyCircuit([[qun.Channel(h.unitary(rng, 4), (1, 2)), *noise]])
    problem, options = (circuit, h.ket(rng, 32), [1], Z), {"trajectories": 3, "cutoff": 0}
    plain = h.run(*problem, unraveling=lambda K, view: NAMED[unraveling](K, view), **options)
    for engine in ("vector", "sweep", "quimb"):
        assert (
            h.error(h.run(*problem, unraveling=unraveling, engine=engine, **options), plain) < 1e-6
        )


def test_the_default_adapts_only_once_a_bond_is_full():
    problem = qun.models.ising(6, 0.5), "1" * 6, [0.3, 4], Z
    for engine in ("sweep", "quimb"):
        options = {"engine": engine, "trajectories": 2, "keep_choices": True, "dt": 0.1}
        assert h.run(*problem, max_bond=8, **options).choices["jump"].tolist() == [1, 1]
        early, late = h.run(*problem, max_bond=4, **options).choices["jump"]
        assert early == 1 and late < 0.8


def test_a_product_of_channels_is_unravelled_site_by_site(rng):
    parts = [qun.channels.depolarizing(0.1, 0), qun.channels.thermal_relaxation(1, 1, 0.2, 1)]
    products = np.array([np.kron(a, b) for a in parts[0].kraus for b in parts[1].kraus])
    whole = np.tensordot(h.unitary(rng, len(products)), products, 1)
    rho = np.outer(v := h.ket(rng, 2), v.conj())
    for part, found in zip(parts, one_site_factors(whole, (2, 2)), strict=True):
        assert np.allclose(*(sum(K @ rho @ K.conj().T for K in Ks) for Ks in (part.kraus, found)))
    assert one_site_factors(qun.channels.depolarizing(0.1, (0, 1)).kraus, (2, 2)) is None
    vector = h.ket(rng, 4)
    problem = qun.NoisyCircuit([[qun.Channel(whole, (0, 1))]]), vector, [1]
    entropy = h.run(*problem, {"S": qun.Entropy(1)}, unraveling="wootters", keep_samples=True)
    assert np.ptp(entropy.samples["S"]) < 1e-6  # Wootters' outcomes are all equally entangled.
    result = h.run(*problem, Z, unraveling="concurrence", trajectories=400)
    h.assert_within_error_bars(result, qun.evolve_exact(*problem, Z))
