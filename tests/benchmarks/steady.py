"""`steady_state` beside plain evolution and beside QuTiP.

python tests/benchmarks/steady.py [wires] [direct]
"""

from common import fastest, header, row, run, timed  # isort: skip

import warnings

import numpy as np

import quimb_unravel as qun

U = np.array([[0, 1], [0, 0]])


def wire(L, couplings, rate, bias, dephasing):
    H = [qun.Term(2 * p, (i, i + 1), c) for i in range(L - 1) for p, c in couplings.items()]
    jumps = [qun.Jump("Z", i, dephasing) for i in range(L)]
    for site, sign in (0, bias), (L - 1, -bias):
        jumps += [qun.Jump(U, site, rate * (1 + sign)), qun.Jump(U.T, site, rate * (1 - sign))]
    middle = L // 2 - 1, L // 2
    return qun.Lindblad(H, jumps), {"j": [qun.Term("XY", middle, 2), qun.Term("YX", middle, -2)]}


def wires():
    """Each is asked for 1% of its current. Plain evolution gets the settings that suit it."""
    warnings.simplefilter("ignore")
    qun.steady_state(*wire(12, {"X": 1, "Y": 1}, 1, 0.5, 1), tolerance=0.1)
    header("wire", "solver", "seconds", "error, %", "its own estimate, %", "converged")
    cases = {
        "XX, 50": (wire(50, {"X": 1, "Y": 1}, 1, 0.5, 1), 50, 2 / 51.5, (400, 0.2, 4)),
        "Heisenberg, 20": (
            wire(20, dict.fromkeys("XYZ", 1), 0.5, 1, 0),
            20,
            0.17788155,
            (100, 0.1, 64),
        ),
    }
    for name, ((model, current), L, right, (end, dt, bond)) in cases.items():
        start = [(1, "0" * L), (1, "1" * L)] if L < 50 else "01" * 25
        seconds, plain = timed(qun.evolve_mpo, model, start, [end], current, dt=dt, max_bond=bond)
        row(name, "evolve_mpo", seconds, 100 * (plain.mean["j"][-1] / right - 1), "", "")
        seconds, found = timed(qun.steady_state, model, current, tolerance=right / 100, budget=200)
        errors = 100 * (found.mean["j"][-1] / right - 1), 100 * found.error["j"][-1] / right
        row(name, "steady_state", seconds, *errors, found.converged)


def direct():
    """Seven spins of the Heisenberg wire, beside QuTiP's default method."""
    import qutip as qt

    L = 7

    def placed(op, site):
        return qt.expand_operator(qt.Qobj(op).to("csr"), [2] * L, site)

    spins = qt.sigmax(), qt.sigmay(), qt.sigmaz()
    H = sum(placed(s, i) * placed(s, i + 1) for i in range(L - 1) for s in spins)
    H += 0.7 * placed(spins[0], 3)  # With a field no symmetry keeps the matrix small.
    model = qun.Lindblad(
        [qun.Term(2 * p, (i, i + 1)) for i in range(L - 1) for p in "XYZ"]
        + [qun.Term("X", 3, 0.7)],
        [qun.Jump(U, 0), qun.Jump(U.T, L - 1)],
    )
    theirs, rho = timed(qt.steadystate, H, [placed(U, 0), placed(U.T, L - 1)])
    z = {"z": qun.Term("Z", 0)}
    mine, found = fastest(qun.steady_state, model, z), qun.steady_state(model, z).mean["z"][-1]
    header("QuTiP, s", "ours, s", "ratio", "difference")
    row(theirs, mine, theirs / mine, abs(found - qt.expect(placed(spins[2], 0), rho)))


if __name__ == "__main__":
    run([wires, direct])
