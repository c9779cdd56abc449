import numpy as np
import pytest
import quimb.tensor as qtn

from quimb_unravel import entanglement
from tests import helpers as h


def test_average_and_operator(rng):
    kets = [h.ket(rng, 16) for _ in range(2)]
    ensemble = [(p, h.scrambled(h.mps(v), rng)) for p, v in zip((0.3, 0.7), kets, strict=True)]
    assert entanglement.average(ensemble, 1) == pytest.approx(
        0.3 * h.entropy(kets[0], 2) + 0.7 * h.entropy(kets[1], 2)
    )
    rho = qtn.MatrixProductOperator.from_dense(3 * np.outer(kets[0], kets[0].conj()), 2)
    assert entanglement.operator(rho, 2) == pytest.approx(2 * h.entropy(kets[0], 4))


@pytest.mark.parametrize("mixing", [0, 0.1, 0.9])
def test_formation_is_qutips(mixing, rng):
    v = h.ket(rng, 4)
    rho = (1 - mixing) * np.outer(v, v.conj()) + mixing * np.eye(4) / 4
    assert entanglement.formation(rho) == pytest.approx(h.formation(rho), abs=1e-7)


def test_the_scaling_fit_has_honest_errors(rng):
    sizes, errors = np.array([8, 16, 24, 32]), np.array([0.01, 0.02, 0.02, 0.04])
    fits = [
        entanglement.fit_scaling(sizes, rng.normal(1 + 0.1 * sizes, errors), errors)
        for _ in range(300)
    ]
    assert np.mean([fit.b for fit in fits]) == pytest.approx(0.1, abs=3e-4)
    assert 0.75 < np.std([(fit.a - 1) / fit.a_stderr for fit in fits]) < 1.1


def test_the_critical_rate_has_honest_errors(rng):
    rates = np.array([7, 8, 9, 10])
    a = 4 / (rates - 5)
    assert entanglement.critical_rate(rates, a, 0.01 * a).rate == pytest.approx(5)
    fits = [
        entanglement.critical_rate(rates, rng.normal(a, 0.01 * a), 0.01 * a) for _ in range(300)
    ]
    assert 0.75 < np.std([(fit.rate - 5) / fit.stderr for fit in fits]) < 1.1


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: entanglement.formation(np.eye(2)), "two_qubit_rho"),
        (lambda: entanglement.average([], 1), "branches"),
        (lambda: entanglement.operator(qtn.MPO_identity(3), 3), "cut"),
        (lambda: entanglement.fit_scaling([8, 8], [1, 2], [1, 1]), "sizes"),
        (lambda: entanglement.fit_scaling([8, 9], [1, 2], [1, 0]), "stderr"),
    ],
)
def test_bad_input(call, named):
    with pytest.raises(ValueError, match=f"`{named}`"):
        call()
