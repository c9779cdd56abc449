"""Seconds a trajectory on the paper's XX chain, beside YAQS and a plain quimb loop.

python tests/benchmarks/speed.py [--trajectories N] [--bonds 8 16 32 64]

Each side returns its values by trajectory. Ours runs MORE times as many, to show its bias.
"""

import argparse
import importlib.util

from common import header, rms, row, timed  # isort: skip

import numpy as np
import quimb as qu

import quimb_unravel as qun

L, GAMMA, DT, STEPS, CUTOFF = 20, 0.4, 0.1, 50, 1e-8
MORE = 8
# YAQS measures neighbouring sites only.
PAIRS = [(0, 1), (4, 5), (9, 10), (14, 15)]
Z = np.diag([1.0, -1.0])


def ours(chi, count, unraveling="jump", steps=STEPS):
    observables = {str(pair): qun.Term("ZZ", pair) for pair in PAIRS}
    result = qun.evolve_trajectories(
        qun.models.xx(L, GAMMA), qun.models.bell_pairs(L), [steps * DT], observables,
        unraveling=unraveling, trajectories=count, dt=DT, max_bond=chi, cutoff=CUTOFF,
        seed=1, workers=1, keep_samples=True,
    )  # fmt: skip
    return np.hstack(list(result.samples.values()))


def homodyne(chi, count, steps=STEPS):
    return ours(chi, count, "homodyne", steps)


def quimb_loop(chi, count, unraveling="jump", steps=STEPS):
    """A gate on each bond, then a reduced state and a Kraus operator on each site."""
    gate = qu.expm(-0.5j * DT * sum(qu.pauli(p) & qu.pauli(p) for p in "XY"))
    kraus = qun.Jump(Z / 2, 0, GAMMA).channel(DT).kraus
    if unraveling == "homodyne":
        kraus = np.array([kraus[0] + kraus[1], kraus[0] - kraus[1]]) / np.sqrt(2)
    bonds = [*range(1, L - 1, 2), *range(L - 2, -1, -2)]
    rng, values = np.random.default_rng(1), []
    for _ in range(count):
        psi, info = qun.models.bell_pairs(L), {}
        for _ in range(steps):
            for i in bonds:
                psi.gate_with_auto_swap_(gate, (i, i + 1), info=info, max_bond=chi, cutoff=CUTOFF)
            for i in range(L):
                rho = psi.partial_trace_canonical(i, normalized=False, info=info)
                p = np.einsum("kab,bc,kac->k", kraus, rho, kraus.conj()).real
                k = int(rng.random() * p.sum() > p[0])
                psi.gate_(kraus[k] / np.sqrt(p[k]), i, contract=True)
        values.append([psi.local_expectation_canonical(np.kron(Z, Z), p, info=info) for p in PAIRS])
    return np.real(values)


def quimb_homodyne(chi, count, steps=STEPS):
    return quimb_loop(chi, count, "homodyne", steps)


def yaqs(chi, count, steps=STEPS):
    from mqt import yaqs as y

    halves = [np.eye(2, dtype=complex)[:, None] / np.sqrt(2), np.eye(2, dtype=complex)[..., None]]
    state = y.State(tensors=[halves[i % 2].copy() for i in range(L)])
    noise = y.NoiseModel(
        [{"name": "pauli_z", "sites": [i], "strength": GAMMA / 4} for i in range(L)]
    )
    settings = y.AnalogSimParams(
        [y.Observable(np.kron(Z, Z), list(pair)) for pair in PAIRS],
        elapsed_time=steps * DT, dt=DT, num_traj=count, max_bond_dim=chi, svd_threshold=CUTOFF,
        order=2, sample_timesteps=False, random_seed=1,
    )  # fmt: skip
    H = y.Hamiltonian.heisenberg(L, -0.5, -0.5, 0)
    result = y.Simulator(parallel=False, show_progress=False).run(state, H, settings, noise)
    return np.real([values[:, -1] for values in result.trajectories]).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trajectories", type=int, default=8)
    parser.add_argument("--bonds", type=int, nargs="+", default=[8, 16, 32, 64])
    options = parser.parse_args()
    exact = qun.models.xx_correlations(L, GAMMA, [STEPS * DT])[0][tuple(np.transpose(PAIRS))]
    sides = [ours, quimb_loop, homodyne, quimb_homodyne]
    if importlib.util.find_spec("mqt"):
        sides.append(yaqs)
    else:
        print("YAQS is left out. Install the benchmark extra to have it.")
    for side in sides:
        side(8, 1, steps=6)
    header("χ", "side", "ms a trajectory", "times ours", "rms error", "sampling error")
    for chi in options.bonds:
        took = {}
        for side in sides:
            count = options.trajectories * (MORE if side in (ours, homodyne) else 1)
            seconds, values = timed(side, chi, count)
            took[side] = 1e3 * seconds / count
            base = took[homodyne if side in (homodyne, quimb_homodyne) else ours]
            errors = rms(values.mean(axis=0) - exact), rms(values.std(axis=0, ddof=1)) / count**0.5
            row(chi, side.__name__, f"{took[side]:.1f}", took[side] / base, *errors)


if __name__ == "__main__":
    main()
