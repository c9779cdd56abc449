import numpy as np
import pytest
import quimb.tensor as qtn
import qutip

import quimb_unravel as qun
from quimb_unravel.dynamics.grid import Grid
from tests import helpers as h

SOLVERS = h.SOLVERS
Z0 = {"z": qun.Term("Z", 0)}
DECAY = qun.Lindblad(None, [qun.Jump(h.LOWER, 0)])
GOOD = {"dynamics": qun.models.ising(3, 0.5), "state": "111", "times": [0, 1], "observables": Z0}


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"dynamics": [qun.Term("X", 0)]}, "`dynamics`"),
        ({"state": "11"}, "`where`"),
        ({"state": "121"}, "`state`"),
        ({"state": "1+1"}, "`state`"),
        ({"state": np.zeros(8)}, "`state`"),
        ({"state": np.ones(7)}, "`state`"),
        ({"state": np.full(8, np.nan)}, "`state`"),
        ({"state": np.diag([1, -1, 1, 0, 0, 0, 0, 0])}, "`state`"),
        ({"state": [(-1, "000"), (2, "111")]}, "`state"),
        ({"state": [(1, "000"), (2, "1111")]}, "`state`"),
        ({"state": qtn.MPS_rand_state(3, 2, cyclic=True)}, "cyclic"),
        ({"state": qtn.MPS_product_state([np.zeros(2)] * 3)}, "zero"),
        ({"state": qtn.MPS_rand_state(3, 2, phys_dim=3)}, "`dims`"),
        ({"dims": [2, 3, 2]}, "`dims`"),
        ({"times": [1, 0]}, "`times`"),
        ({"times": [-1, 0]}, "`times`"),
        ({"times": []}, "`times`"),
        ({"times": [0, np.nan]}, "`times`"),
        ({"t0": 0.5}, "`times`"),
        ({"dt": 0}, "`dt`"),
        ({"dt": 1e-12}, "limit is 10,000,000"),
        ({"observables": [qun.Term("Z", 0)]}, "`observables`"),
        ({"observables": {"z": h.Z}}, "`observables"),
        ({"observables": {"z": qun.Term("Z", 3)}}, "`where`"),
        ({"observables": {"z": qun.Term(np.eye(6), (0, 1))}}, "`observables"),
        ({"observables": {"z": qun.Entropy(3)}}, "`cut`"),
        ({"observables": {"z": qtn.MPO_identity(4)}}, "`observables"),
    ],
)
def test_shared_arguments(solve, change, named):
    with pytest.raises((TypeError, ValueError), match=named):
        solve(**GOOD | change)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_bond", 0), ("max_bond", 2.5), ("cutoff", -1), ("trajectories", 0), ("seed", -1),
        ("workers", 0), ("engine", "fast"), ("precision", "half"), ("target_stderr", 0),
        ("shots_per_trajectory", -1), ("executor", 4), ("checkpoint", 4), ("keep_samples", "no"),
        ("unraveling", qun.GEDO), ("state", qtn.MPO_identity(3) + qtn.MPO_ham_heis(3)),
    ],
)  # fmt: skip
def test_trajectory_arguments(name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        h.run(**GOOD | {name: value})


def test_an_unknown_unraveling_lists_the_known():
    with pytest.raises(ValueError, match=r"`unraveling`.*'homodyne'.*'wootters'"):
        h.run(**GOOD, unraveling="gdeo")


def test_the_exact_solver_names_the_others():
    with pytest.raises(ValueError, match=r"2048.*evolve_mpo or evolve_trajectories"):
        qun.evolve_exact(qun.models.xx(40, 1), "0" * 40, [1], Z0)


@pytest.mark.parametrize(("t", "dt", "steps"), [(0.3, 0.1, 3), (1, 0.3, 4), (0.1 * 3, 0.1, 3)])
def test_whole_steps(t, dt, steps):
    grid = Grid(0, np.array([t]), dt)
    assert grid.counts == [steps]
    assert grid.lengths[0] * steps == pytest.approx(t, rel=1e-12)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize(
    ("model", "state", "times", "options", "z"),
    [
        (DECAY, "1", [0], {}, [-1]),
        (DECAY, "00", [1, 1, 2], {}, [1, 1, 1]),
        (DECAY, "1", [2], {"dt": 2}, [1 - 2 / np.e**2]),
        (DECAY, "1", [-1, 0], {"t0": -1}, [-1, 1 - 2 / np.e]),
        (qun.Lindblad(None), [3, 0, 0, 4], [5], {}, [-7 / 25]),
        (qun.Lindblad([], [qun.Jump("X", 0, 0)]), "10", [5], {}, [-1]),
        (qun.Lindblad([qun.Term("X", 0)]), "000", [1], {"dt": 0.3}, [np.cos(2)]),
        (qun.Lindblad(qun.Term("X", 1)), qutip.basis([2, 2], [1, 0]), [1], {}, [-1]),
    ],
)
def test_ordinary_edges(solve, model, state, times, options, z):
    h.assert_within_error_bars(solve(model, state, times, Z0, **options), {"z": z}, floor=1e-8)


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_real_unnormalised_state_is_read_and_left_alone(solve):
    psi = qtn.MPS_rand_state(4, 3, seed=1) * 7
    psi[1].transpose_(*psi[1].inds[::-1])
    before, inds = [array.copy() for array in psi.arrays], [tensor.inds for tensor in psi]
    result = solve(qun.models.ising(4, 1), psi, [0, 0.1], {"y": qun.Term("ZX", (3, 1))})
    op = h.full(np.kron(h.Z, h.X), (3, 1), [2] * 4).full()
    assert result.mean["y"][0] == pytest.approx(np.trace(op @ h.dense(psi)).real / 49)
    assert [tensor.inds for tensor in psi] == inds
    assert all(map(np.array_equal, psi.arrays, before))


@pytest.mark.parametrize("solve", [qun.evolve_mpo, h.run])
def test_heavy_truncation_warns_once_with_the_figure(solve):
    with pytest.warns(qun.TruncationWarning) as caught:
        result = solve(qun.models.xx(6, 0.1), qun.models.bell_pairs(6), [2], Z0, max_bond=2)
    assert len(caught) == 1
    assert f"{result.discarded[-1]:.2g}" in str(caught[0].message)


def test_the_progress_bar(capsys):
    h.run(**GOOD, trajectories=30)
    assert not capsys.readouterr().err
    h.run(**GOOD, trajectories=30, progbar=True)
    assert "30/30" in capsys.readouterr().err
