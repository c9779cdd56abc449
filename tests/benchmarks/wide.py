"""Long-range steps and collective jumps.

python tests/benchmarks/wide.py [rydberg] [scaling]

The first section needs emu-mps, which brings PyTorch: `pip install emu-mps`.
"""

from common import fastest, header, row, run, timed  # isort: skip

import itertools
import logging

import numpy as np

import quimb_unravel as qun

U, N, X = np.array([[0, 1], [0, 0]]), np.diag([0, 1]), np.array([[0, 1], [1, 0]])


def rydberg_model(L, decay):
    pairs = itertools.combinations(range(L), 2)
    H = [qun.Term([N, N], (i, j), 20 / (j - i) ** 6) for i, j in pairs]
    H += [qun.Term(5 * X - 5 * N, i) for i in range(L)]
    return qun.Lindblad(H, [qun.Jump(U, i, decay) for i in range(L)])


def ours(L, decay, count=1, **options):
    problem = rydberg_model(L, decay), "0" * L, [1], {"n": qun.Profile(N)}
    return qun.evolve_trajectories(*problem, trajectories=count, seed=0, workers=1, **options)


def theirs(L, decay, dt, bond):
    """Pulser's units are µs and µm, and its steps are in ns."""
    import emu_mps
    import pulser
    import torch

    torch.set_num_threads(1)
    device = pulser.MockDevice
    spacing = (device.interaction_coeff / 20) ** (1 / 6)
    register = pulser.Register({f"q{i:02}": (i * spacing, 0) for i in range(L)})
    sequence = pulser.Sequence(register, device)
    sequence.declare_channel("all", "rydberg_global")
    sequence.add(pulser.Pulse.ConstantPulse(1000, 10, 5, 0), "all")
    noise = {"noise_model": pulser.NoiseModel(relaxation_rate=decay)} if decay else {}
    config = emu_mps.MPSConfig(
        dt=1000 * dt, max_bond_dim=bond, num_gpus_to_use=0, log_level=logging.ERROR,
        observables=[emu_mps.Occupation(evaluation_times=[1.0])], **noise,
    )  # fmt: skip
    return np.asarray(emu_mps.MPSBackend(sequence, config=config).run().occupation[-1])


def rydberg():
    """16 Rydberg atoms at bond 32: the largest error in a population."""
    right = ours(16, 0, dt=0.0005, engine="vector").mean["n"][-1]
    header("solver", "dt", "seconds", "error")
    for name, options in ("ours", {"max_bond": 32}), ("ours, with no `max_bond`", {}):
        for dt in 0.01, 0.0125:
            found = ours(16, 0, dt=dt, **options).mean["n"]
            row(name, dt, fastest(ours, 16, 0, dt=dt, **options), np.abs(found - right).max())
    for dt in 0.01, 0.025, 0.05, 0.1:
        seconds, found = timed(theirs, 16, 0, dt, 32)
        row("emu-mps", dt, seconds, np.abs(found - right).max())
    header("atoms, with decay", "ours, seconds a trajectory", "emu-mps")
    for L in 16, 50:
        mine = timed(ours, L, 0.5, 2, dt=0.01, max_bond=32, unraveling="jump")[0] / 2
        row(L, mine, timed(theirs, L, 0.5, 0.025, 32)[0])


def scaling():
    """A step at bond 16, from the difference of two runs, which leaves out the setting up."""
    import quimb.tensor as qtn

    def collective(L):
        return qun.Lindblad(None, [qun.Jump([qun.Term(U, i) for i in range(L)], rate=40 / L**2)])

    def tails(L):
        pairs = [(i, j) for i, j in itertools.combinations(range(L), 2) if j - i < 25]
        H = [qun.Term("ZZ", (i, j), 2.0 ** (i - j)) for i, j in pairs]
        return qun.Lindblad(H + [qun.Term("X", i) for i in range(L)])

    header("model", "ms a step at 20 sites", "200 sites, against that", "seconds to set those up")
    for make in collective, tails:
        costs = []
        for L in 20, 200:
            problem = make(L), qtn.MPS_rand_state(L, 16, dtype=complex, seed=0)
            options = {"dt": 2**-7, "max_bond": 16, "trajectories": 1, "seed": 0}
            first, short, long = (
                timed(qun.evolve_trajectories, *problem, [steps * 2**-7], {}, **options)[0]
                for steps in (8, 8, 8 + 92)
            )
            costs.append((long - short) / 92)
        row(make.__name__, 1e3 * costs[0], costs[1] / costs[0], first - 8 * costs[1])


if __name__ == "__main__":
    run([rydberg, scaling])
