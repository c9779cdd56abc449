"""Seconds to an rms error of 0.02 in the ⟨Z⟩ of every site, beside YAQS and QuTiP.

python tests/benchmarks/peers.py [yaqs] [qutip]

Each chain starts in 0101… and runs to t = 3. A sampler's seconds are those of one trajectory, times
the number that its scatter and its bias leave to be run. YAQS is too slow to show its bias by
sampling. So for both sides the bias of a step and a bond is that of a run without noise. That
favours YAQS, which draws at most one jump in a step, however long.
"""

from common import fastest, header, rms, row, run, timed  # isort: skip

import itertools
import math

import numpy as np

import quimb_unravel as qun

ERROR, END, Z = 0.02, 3.0, {"z": qun.Profile("Z")}
NOISE = {"pauli_z": np.diag([1, -1]), "lowering": np.array([[0, 1], [0, 0]])}


def chains(L):
    """For each, its Pauli terms, its jump and that one's rate."""
    bonds, pairs = list(itertools.pairwise(range(L))), itertools.combinations(range(L), 2)
    field = [("X", (i,), 1.0) for i in range(L)]
    return {
        "XX": ([(p, bond, 0.5) for bond in bonds for p in ("XX", "YY")], "pauli_z", 0.1),
        "Ising": ([("ZZ", bond, 1.0) for bond in bonds] + field, "lowering", 0.3),
        "1/r³ Ising": (
            [("ZZ", (i, j), (j - i) ** -3.0) for i, j in pairs] + field,
            "lowering",
            0.3,
        ),
    }


def problem(L, terms, jump, rate):
    jumps = [qun.Jump(NOISE[jump], i, rate) for i in range(L)]
    return qun.Lindblad([qun.Term(*term) for term in terms], jumps), "01" * (L // 2), [END], Z


def ours(L, terms, jump, rate, dt, bond, count=1, **more):
    options = {"dt": dt, "max_bond": bond, "trajectories": count, "seed": 0, "workers": 1}
    return qun.evolve_trajectories(*problem(L, terms, jump, rate), **options | more).mean["z"]


def theirs(L, terms, jump, rate, dt, bond, count=1):
    from mqt import yaqs as y

    mpo = y.MPO()
    words = [(c, " ".join(map("{}{}".format, letters, sites))) for letters, sites, c in terms]
    mpo.from_pauli_sum(terms=words, length=L)
    noise = [{"name": jump, "sites": [i], "strength": rate} for i in range(L)]
    settings = y.AnalogSimParams(
        [y.Observable(np.diag([1.0, -1]), i) for i in range(L)],
        elapsed_time=END, dt=dt, num_traj=count, max_bond_dim=bond, svd_threshold=1e-8,
        order=2, sample_timesteps=False, random_seed=1,
    )  # fmt: skip
    state = y.State(L, initial="basis", basis_string="01" * (L // 2))
    result = y.Simulator(parallel=False, show_progress=False).run(
        state, y.Hamiltonian.from_mpo(mpo), settings, y.NoiseModel(noise) if rate else None
    )
    return np.real([values[:, -1].mean() for values in result.trajectories])


def variance(L, chain):
    options = {"unraveling": "jump", "trajectories": 60, "seed": 0, "workers": 1, "dt": 0.1}
    return 60 * rms(qun.evolve_trajectories(*problem(L, *chain), **options).stderr["z"]) ** 2


def best(solve, L, chain, scatter, bonds, count):
    """The least seconds, with their step and bond. Steps shrink until they no longer pay."""
    (terms, jump, _), found = chain, []
    right = ours(L, terms, jump, 0, 0.005, None, engine="vector")
    for bond in bonds:
        for dt in 0.5, 0.3, 0.2, 0.1, 0.05:
            bias = rms(solve(L, terms, jump, 0, dt, bond) - right)
            if bias < ERROR:
                each = timed(solve, L, *chain, dt, bond, count)[0] / count
                found.append((each * scatter / (ERROR**2 - bias**2), dt, bond))
            if bias < ERROR / 2:
                break
        if found and min(found)[2] != bond:
            break
    return min(found)


def yaqs():
    """14 sites, beside the tensor jump method of YAQS."""
    L = 14
    header(
        "chain",
        "YAQS, s",
        "dt, bond",
        "ours, s",
        "dt, bond",
        "ratio",
        "evolve, s",
        "ratio",
        "its error",
    )
    for name, chain in chains(L).items():
        scatter, given = variance(L, chain), problem(L, *chain)
        slow, *their_best = best(theirs, L, chain, scatter, (8, 16, 32), 2)

        def jumps(*arguments):
            return ours(*arguments, unraveling="jump")

        jumps(L, *chain, 0.5, 4)
        fast, *our_best = min(best(jumps, L, chain, scatter, b, 16) for b in [(8, 16, 32), [None]])
        qun.evolve(*problem(6, *chains(6)[name]), tolerance=0.1)
        seconds, result = timed(qun.evolve, *given, tolerance=ERROR, seed=0, workers=1)
        right = ours(L, *chain, 0.05, None, 1200, engine="vector")
        cells = slow, their_best, fast, our_best, slow / fast, seconds, slow / seconds
        row(name, *cells, rms(result.mean["z"] - right))


def qutip():
    """`evolve` beside the faster of `mesolve`, at a loose tolerance, and `mcsolve`."""
    import qutip as qt

    letters = {"X": qt.sigmax(), "Y": qt.sigmay(), "Z": qt.sigmaz()}
    header("chain", "sites", "mesolve, s", "mcsolve, s", "evolve, s", "ratio")
    for L in 8, 10, 12:

        def placed(op, site, L=L):
            return qt.expand_operator(qt.Qobj(op).to("csr"), [2] * L, site)

        for name, chain in chains(L).items():
            terms, jump, rate = chain
            H = sum(c * math.prod(map(placed, map(letters.get, ps), at)) for ps, at, c in terms)
            collapse = [rate**0.5 * placed(NOISE[jump], i) for i in range(L)]
            given = H, qt.basis([2] * L, [0, 1] * (L // 2)), [0, END], collapse
            asked = {"e_ops": [placed(letters["Z"], i) for i in range(L)]}
            loose = {"atol": 1e-5, "rtol": 1e-3, "progress_bar": False}
            master = timed(qt.mesolve, *given, **asked, options=loose)[0] if L < 10 else math.inf
            each = timed(qt.mcsolve, *given, **asked, ntraj=30, seeds=0, options=loose)[0] / 30
            sampled = each * variance(L, chain) / ERROR**2
            mine = fastest(qun.evolve, *problem(L, *chain), tolerance=ERROR, seed=0, workers=1)
            row(name, L, master, sampled, mine, min(master, sampled) / mine)


if __name__ == "__main__":
    run([yaqs, qutip])
