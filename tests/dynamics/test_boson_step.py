"""The default step of bosons is long, and still keeps its promise of 0.01."""

import numpy as np
import pytest

import quimb_unravel as qun
from tests import helpers as h


def bose_hubbard(L, d, U, jump, rate, unit=1, drive=0):
    a = np.diag(np.sqrt(np.arange(1, d)), 1)
    H = [qun.Term([a.T, a], p, -unit) for i in range(L - 1) for p in [(i, i + 1), (i + 1, i)]]
    H += [qun.Term(unit * (U / 2 * a.T @ a.T @ a @ a + drive * (a + a.T)), i) for i in range(L)]
    c = {"loss": a, "dephasing": a.T @ a, "gain": a.T}[jump]
    return qun.Lindblad(H, [qun.Jump(c, i, rate * unit) for i in range(L)])


def parities(d):
    return {"parity": qun.Profile(np.diag((-1.0) ** np.arange(d)))}


@pytest.mark.parametrize(("d", "start"), [(5, "111111"), (8, "11111")])
def test_a_mott_state_gets_a_step_within_three_times_the_longest_safe_one(d, start):
    problem = bose_hubbard(len(start), d, 3, "loss", 0), start, np.linspace(0.5, 3, 6), parities(d)
    default = h.run(*problem, trajectories=1)
    right = h.run(*problem, trajectories=1, dt=0.01)
    assert h.error(default, right) < 0.01
    assert h.error(h.run(*problem, trajectories=1, dt=3.5 * default.settings["dt"]), right) > 0.01


@pytest.mark.parametrize(
    ("start", "U", "jump", "rate", "span", "unit"),
    [
        ("300", 8, "loss", 0.3, 4, 1),
        ("111", 10, "dephasing", 0.5, 12, 1e4),
        ("202", 0.5, "loss", 3, 2, 1e-3),
        ("3", 5, "loss", 1, 2, 1),
    ],
)
def test_the_promise_holds_under_noise(start, U, jump, rate, span, unit):
    times = np.linspace(0, span, 5) / unit
    problem = bose_hubbard(len(start), 5, U, jump, rate, unit), start, times, parities(5)
    assert h.error(qun.evolve_mpo(*problem), qun.evolve_exact(*problem)) < 0.01


@pytest.mark.parametrize("pump", [{"jump": "gain"}, {"jump": "loss", "drive": 0.1}])
def test_a_pump_can_reach_the_top_level_and_keeps_its_step(pump):
    model = bose_hubbard(2, 5, 3, rate=0.1, **pump)
    assert qun.evolve_mpo(model, "00", [0.2], {}).settings["dt"] < 0.01
