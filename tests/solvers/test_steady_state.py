import functools

import numpy as np
import pytest
import qutip

import quimb_unravel as qun
from quimb_unravel.dynamics.generator import as_chain
from quimb_unravel.operators import forms
from quimb_unravel.operators.basis import hermitian_basis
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
@pytest.mark.parametrize(("L", "right"), [(10, 0.519457064), (20, 0.17788155)])
def test_the_heisenberg_wire(L, right):
    result = qun.steady_state(*h.wire(L, "XYZ", rate=0.5), tolerance=right / 100)
    assert result.converged
    assert result.mean["j"][-1] == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_slow_lopsided_wire_is_solved_by_sweeps(unit):
    L, fields = 24, np.random.default_rng(0).normal(0, 0.4, 24)
    loss, gain = np.zeros((2, L))
    loss[[0, -1]], gain[[0, -1]] = (0.06, 0.13), (0.9, 0.02)
    H = [qun.Term(2 * p, (i, i + 1), unit) for i in range(L - 1) for p in "XY"]
    H += [qun.Term(np.diag([0, 1]), i, unit * fields[i]) for i in range(L)]
    kinds = ("Z", np.ones(L)), (h.LOWER, loss), (h.LOWER.T, gain)
    jumps = [qun.Jump(c, i, unit * rates[i]) for c, rates in kinds for i in range(L)]
    # The correlations of free fermions obey closed equations.
    A = 1j * (2 * np.eye(L, k=1) + 2 * np.eye(L, k=-1) + np.diag(fields)) - np.diag(loss + gain) / 2
    one = np.eye(L)
    M = np.kron(A, one) + np.kron(one, A.conj()) - 4 * np.diag((1 - one).ravel())
    filling = np.linalg.solve(M, -np.diag(gain).ravel())[:: L + 1].real
    result = qun.steady_state(qun.Lindblad(H, jumps), Z, tolerance=2e-3, keep_final_states=True)
    assert result.converged and result.settings["method"] == "sweeps"
    assert h.error(result, {"z": [1 - 2 * filling]}) < 2e-3
    assert result.final_states[0].trace() == pytest.approx(1)


def test_the_generator_as_a_chain_is_qutips():
    dims, (terms, jumps, a) = (3, 3, 3), h.kerr(3, 3, 0.8)
    model = h.lindblad(terms, jumps)
    model = qun.Lindblad(
        [qun.Term(*term) for term in terms],
        [*model.jumps, qun.Jump([qun.Term(a, 0), qun.Term(a, 2, 1j)])],
    )
    H, collapse = h.in_qutip(terms, jumps, list(dims))
    right = qutip.liouvillian(H, [*collapse, collapse[0] + 1j * collapse[2]])
    rho = qutip.rand_dm(list(dims), seed=0)
    into = functools.reduce(np.kron, [hermitian_basis(3).toarray()] * 3)

    def components(matrix):
        return into @ forms.to_dense(forms.from_matrix(matrix.full(), dims))

    found = forms.to_matrix(as_chain(model, dims, 0.5)) @ components(rho)
    np.testing.assert_allclose(found, 0.5 * components(right(rho)), atol=1e-12)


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
