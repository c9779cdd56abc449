import numpy as np
import pytest
import qutip

import quimb_unravel as qun
from quimb_unravel.analysis.entanglement import average
from tests import helpers as h

BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)


def mean_concurrence(isometry, overlaps):
    total = 0
    for row in isometry:
        sigmas = [np.einsum("a,b,abij->ij", row, row.conj(), M) for M in overlaps]
        total += np.sqrt(max(sum(s.trace().real ** 2 - np.vdot(s, s).real for s in sigmas), 0))
    return total


@pytest.mark.parametrize("dt", [0.3, 1e-3])
@pytest.mark.parametrize("where", [(0,), (1,), (2,), (3,), (4,), (2, 1), (0, 3)])
def test_two_operators_against_a_search(where, dt, rng):
    dims = [2, 2, 3, 6, 2]
    size = np.prod(np.take(dims, where))
    c = h.matrix(rng, size) * np.sqrt(dt) / 2
    values, vectors = np.linalg.eigh(np.eye(size) - c.conj().T @ c)
    channel = qun.Channel([vectors * np.sqrt(values) @ vectors.conj().T, c], where)
    seen = h.chosen(h.mps(h.ket(rng, 144) * rng.random(144) ** 6, dims), channel, "concurrence")
    best = h.least_over_rotations(lambda T: mean_concurrence(T, seen.overlaps), dt)
    assert mean_concurrence(seen.isometry, seen.overlaps) < best + 1e-5 * dt


@pytest.mark.parametrize("p", [1e-4, 0.1, 0.5, 1])
@pytest.mark.parametrize("make", ["amplitude_damping", "dephasing", "depolarizing", "random"])
def test_two_qubits_get_wootters_concurrence_and_its_entropy(make, p, rng):
    for vector in [BELL, np.eye(4)[3], *(h.ket(rng, 4) for _ in range(6))]:
        standard = getattr(qun.channels, make, None)
        channel = standard(p, 1) if standard else qun.Channel(h.kraus(rng, 2, 2), 1)
        rho = h.apply_dense(channel, np.outer(vector, np.conj(vector)), [2, 2])
        outcomes = qun.branches(h.mps(vector), channel, "concurrence")
        mean = sum(2 * w * abs(np.linalg.det(s.to_dense().reshape(2, 2))) for w, s in outcomes)
        assert mean == pytest.approx(qutip.concurrence(qutip.Qobj(rho, [[2, 2]] * 2)), abs=1e-3 * p)
        assert average(outcomes, 1) == pytest.approx(h.formation(rho), abs=1e-3 * p)


def test_more_operators_are_never_worse_than_the_jump_or_wootters(rng):
    for channel in [
        qun.channels.depolarizing(0.1, 1),
        qun.channels.thermal_relaxation(1, 1, 0.2, 2, excited=0.1),
        qun.channels.depolarizing(0.1, (1, 2)),
        qun.Channel(h.kraus(rng, 3, 4), (3, 0)),
    ]:
        psi = h.mps(h.ket(rng, 16) * rng.random(16) ** 4)
        seen = [h.chosen(psi, channel, u) for u in ("concurrence", "jump", "wootters")]
        ours, *others = (mean_concurrence(s.isometry, s.overlaps) for s in seen)
        assert ours < min(others) + 1e-6
        assert ours < others[0] - 1e-3


@pytest.mark.slow
def test_it_discards_less_than_the_best_fixed_unraveling():
    problem = qun.models.ising(10, 0.5), "1" * 10, [6], {}

    def discarded(unraveling):
        with pytest.warns(qun.TruncationWarning):
            return h.run(
                *problem, unraveling=unraveling, dt=0.1, max_bond=4, trajectories=400
            ).discarded

    fixed = discarded(qun.Homodyne(np.pi / 2))
    assert discarded("concurrence") < 0.6 * fixed
    assert discarded("auto") < 0.8 * fixed
