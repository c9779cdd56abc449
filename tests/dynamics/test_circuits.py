import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_unravel as qun
from tests import helpers as h


def test_channels_on_any_sites(rng):
    dims, wheres = [2, 3, 2, 2], [(3, 0), (1,), (2, 0, 3), (1, 2), (3,), (3, 1)]
    layers = [[qun.Channel(h.kraus(rng, 2, np.prod(np.take(dims, w))), w) for w in wheres]] * 2
    psi, probes = h.ket(rng, 24), h.probes(rng, dims)
    states = [np.outer(psi, psi.conj())]
    for layer in layers:
        states.append(states[-1])
        for channel in layer:
            states[-1] = h.apply_dense(channel, states[-1], dims)
    arguments = qun.NoisyCircuit(layers), psi, [0, 1, 2], h.as_terms(probes)
    reference = h.expected(probes, states, dims)
    assert h.error(qun.evolve_exact(*arguments), reference) < 1e-12
    assert h.error(qun.evolve_mpo(*arguments), reference) < 1e-12
    h.assert_within_error_bars(h.run(*arguments, trajectories=200), reference)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"times": [0.5]}, "`times`"),
        ({"times": [3]}, "`times`"),
        ({"dt": 0.1}, "`dt`"),
        ({"state": "0"}, "layers"),
    ],
)
def test_bad_arguments(change, named):
    good = {"state": "00", "times": [2], "observables": {}}
    with pytest.raises(ValueError, match=named):
        qun.evolve_mpo(qun.models.swap_circuit(2, 0.1, 2), **good | change)


def test_from_quimb(rng):
    circuit = qtn.Circuit(5)
    for i in range(5):
        circuit.u3(*rng.normal(size=3), i, parametrize=i == 2)
    circuit.cx(3, 0)
    circuit.apply_gate("CCX", 4, 0, 2)
    circuit.apply_gate("RY", 0.7, 1, controls=(4, 2))
    circuit.apply_gate("SWAP", 0, 3, controls=(1,))
    circuit.apply_gate_raw(h.unitary(rng, 4), (2, 1))
    circuit.apply_gate("FSIM", 0.3, 0.4, 4, 1)
    for source in (circuit, circuit.gates):
        ours = qun.NoisyCircuit.from_quimb(source)
        final = h.run(ours, "0" * 5, [len(ours)], {}, trajectories=1, keep_final_states=True)
        assert abs(np.vdot(final.final_states[0].to_dense(), circuit.to_dense())) == pytest.approx(
            1
        )


def test_noise_follows_its_gate_and_rounds_are_layers():
    def noise(gate):
        return [qun.channels.amplitude_damping(0.25, gate.qubits[0])] if gate.label == "X" else None

    circuit = qun.NoisyCircuit.from_quimb([(0, "X", 0), (0, "CX", 0, 1), (1, "Z", 1)], noise)
    assert len(circuit) == 2
    z = qun.evolve_exact(circuit, "00", [1], {"z": qun.Profile("Z")}).mean["z"]
    np.testing.assert_allclose(z, [[-0.5, -0.5]])


def test_quimb_circuits_that_cannot_be_read():
    with pytest.raises(TypeError, match="permuted"):
        qun.NoisyCircuit.from_quimb(qtn.CircuitPermMPS(3))
    with pytest.raises(ValueError, match="Gate 1"):
        qun.NoisyCircuit.from_quimb([("H", 0), ("NOPE", 1)])


def test_ghz_and_back():
    ghz = [("H", 0), *(("CX", i, i + 1) for i in range(29))]
    circuit = qun.NoisyCircuit.from_quimb(ghz + ghz[::-1])
    arguments = circuit, "0" * 30, [len(circuit)], {"z": qun.Profile("Z")}
    np.testing.assert_allclose(qun.evolve_mpo(*arguments, max_bond=8).mean["z"], 1, atol=1e-9)
    assert h.run(*arguments, trajectories=2, shots_per_trajectory=5).counts == {"0" * 30: 10}


def brickwork(rng, L, depth):
    layers = []
    for step in range(depth):
        gates = [qun.Channel(h.unitary(rng, 4), (i + 1, i)) for i in range(step % 2, L - 1, 2)]
        layers.append(gates + [qun.channels.amplitude_damping(0.1, i) for i in range(L)])
    return qun.NoisyCircuit(layers)


@pytest.mark.parametrize("state", [qun.models.bell_pairs(60), [(1, "01" * 30), (2, "1" * 60)]])
def test_the_light_cone_agrees_with_the_mpo(state, rng):
    observables = {
        "z": qun.Term("Y", 59),
        "near": qun.Term(h.matrix(rng, 4), (31, 29)),
        "far": qun.Term("XZ", (0, 50)),
    }
    arguments = brickwork(rng, 60, 2), state, [0, 1, 2], observables
    exact = qun.evolve_exact(*arguments)
    assert exact.settings["method"] == "light cone"
    assert h.error(qun.evolve_mpo(*arguments), exact) < 1e-9


def test_the_light_cone_refuses_what_will_not_fit(rng):
    deep = brickwork(rng, 30, 30)
    with pytest.raises(ValueError, match=r"light cone.*evolve_mpo"):
        qun.evolve_exact(deep, "0" * 30, [30], {"z": qun.Term("Z", 15)})
    with pytest.raises(ValueError, match="Entropy"):
        qun.evolve_exact(deep, "0" * 30, [1], {"S": qun.Entropy(15)})


def test_counts_of_qudits_list_site_0_first(rng):
    vector = h.ket(rng, 6)
    counts = h.run(
        qun.Lindblad(None), vector, [0], {}, dims=[3, 2], trajectories=2, shots_per_trajectory=5000
    ).counts
    found = np.array([counts[f"{a}{b}"] for a in range(3) for b in range(2)]) / 10000
    assert np.abs(found - np.abs(vector) ** 2).max() < 5 * 0.005
