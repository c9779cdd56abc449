import numpy as np
import pytest
import qutip

import quimb_unravel as qun
from tests import helpers as h

Z = {"z": qun.Profile("Z")}


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_kerr_chain_against_qutip(unit):
    terms, jumps, a = h.kerr(3, 3, 0.8)
    right = qutip.steadystate(*h.in_qutip(terms, jumps, [3] * 3)).full()
    model = h.lindblad(*([(op, at, unit * c) for op, at, c in part] for part in (terms, jumps)))
    result = qun.steady_state(model, {"a": qun.Term(a, 2)}, keep_final_states=True)
    np.testing.assert_allclose(h.dense(result.final_states[0]), right, atol=1e-10)
    assert h.error(result, h.expected({"a": (a, 2)}, [right], [3] * 3)) < 1e-10
    assert result.converged and result.error["a"][-1] < 1e-8


def test_an_exceptional_point_a_dark_state_and_a_large_cavity():
    atom = qun.Lindblad([qun.Term("X", 0, 0.25)], [qun.Jump(h.LOWER, 0)])
    assert qun.steady_state(atom, Z).mean["z"][-1] == pytest.approx(2 / 3, abs=1e-10)
    dark = qun.Lindblad(None, [qun.Jump(h.LOWER, i, 10.0 ** (-3 * i)) for i in range(3)])
    assert h.error(qun.steady_state(dark, Z), {"z": 1}) < 1e-6
    a = np.diag(np.sqrt(np.arange(1, 80)), 1)
    cavity = qun.Lindblad([qun.Term(a + a.T, 0, 2)], [qun.Jump(a, 0)])
    assert h.error(qun.steady_state(cavity, {"a": qun.Term(a, 0)}), {"a": -4j}) < 1e-8


@pytest.mark.parametrize("L", [5, 14])
def test_the_xx_wire_with_dephasing(L):
    model, current = h.wire(L, "XY", rate=0.8, bias=0.5, dephasing=0.3)
    result = qun.steady_state(model, current | {"z": qun.Term("Z", 0)}, tolerance=5e-4)
    j = 4 * 0.5 / (0.4 + 2.5 + (L - 1) * 0.3)
    assert result.converged
    for name, right in ("j", j), ("z", 0.5 - j / 1.6):
        assert abs(result.mean[name][-1] - right) < 2 * result.error[name][-1] + 1e-12 < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("L", [32, 50])
def test_a_nearly_ballistic_wire_where_extrapolation_goes_in_circles(L):
    model, current = h.wire(L, "XY", rate=1, bias=0.5, dephasing=0.1)
    result = qun.steady_state(model, current | Z, tolerance=2e-3)
    assert result.converged
    assert result.mean["j"][-1] == pytest.approx(2 / (2.5 + (L - 1) * 0.1), abs=2e-3)


@pytest.mark.slow
def test_the_heisenberg_wire():
    result = qun.steady_state(*h.wire(10, "XYZ", rate=0.5), tolerance=5e-3)
    assert result.converged
    assert result.mean["j"][-1] == pytest.approx(0.519457064, abs=5e-3)


def test_a_wire_that_is_too_slow_is_not_converged():
    with pytest.warns(UserWarning, match="error may be|several steady"):
        result = qun.steady_state(*h.wire(14, "XYZ", rate=0.5, delta=1.5), tolerance=1e-5, budget=2)
    assert not result.converged


@pytest.mark.parametrize("L", [4, 10])
def test_several_steady_states(L):
    model = qun.models.xx(L, 2)
    with pytest.warns(UserWarning, match="several steady states.*`state`"):
        qun.steady_state(model, Z)
    result = qun.steady_state(model, Z, state="1" + "0" * (L - 1), tolerance=3e-3)
    assert result.converged
    assert h.error(result, {"z": 1 - 2 / L}) < (3e-3 if L > 9 else 1e-7)


@pytest.mark.parametrize("L", [2, 10])
def test_a_model_that_never_settles(L):
    model = qun.Lindblad([qun.Term("X", 0)], [qun.Jump(h.LOWER, i) for i in range(1, L)])
    with pytest.raises(ValueError, match="never settles"):
        qun.steady_state(model, Z, state="1" * L)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (qun.Lindblad([qun.Term("X", 0)]), "no jumps"),
        (qun.Lindblad([qun.Term("X", 0, np.cos)], [qun.Jump("Z", 0)]), "depends on time"),
        (qun.models.swap_circuit(2, 0.1, 1), "Lindblad"),
    ],
)
def test_refusals(model, named):
    with pytest.raises((TypeError, ValueError), match=named):
        qun.steady_state(model, Z)
