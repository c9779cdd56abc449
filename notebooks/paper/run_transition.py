"""The tripartite information of monitored chains, by size and rate. It writes `transition.csv`.

    python notebooks/paper/run_transition.py [CURVE ...] [--effort X] [--workers N] [--tiny]

All of it takes two to three hours on one core, and `--effort` multiplies the trajectories.
Every point has a file in `.checkpoints`, so running it again goes on where it stopped.
"""

import argparse
import csv
import math
import warnings
from pathlib import Path

import numpy as np
import scipy.stats

import quimb_unravel as qun

PARTS = "A", "B", "C", "D", "AB", "BC", "AC"
DECAY = [[0, 1], [0, 0]]
#: The trajectories at each time step and size.
FINE = {0.02: {8: 20, 12: 16}, 0.01: {8: 40, 12: 32, 16: 8}, 0.005: {8: 32, 12: 24}}
COARSE, COSTLY, NEAR = {0.02: {8: 48, 12: 32}}, {0.02: {8: 12, 12: 4}}, (6.5, 7.5, 8.5, 9.5)
HAAR = {1: {8: 200, 12: 120, 16: 60}}
#: The model, the unraveling, the rates and the runs of each curve.
CURVES = {
    "homodyne 0": ("dephasing", "homodyne", (7, 9, 11, 13, 15), FINE),
    "homodyne pi/4": ("dephasing", qun.Homodyne(math.pi / 4), (14, 18, 22, 26, 30), FINE),
    "projector": ("dephasing", "projector", (11, 15, 19, 23, 27), FINE),
    "jump": ("dephasing", "jump", (9, 15, 30), {0.02: {8: 2, 12: 2, 16: 2}}),
    "haar": ("haar", "jump", (0.13, 0.16, 0.19, 0.22, 0.25), HAAR),
    "decay, jump": ("decay", "jump", (11, 14, 17, 20), COARSE),
    "decay, homodyne": ("decay", "homodyne", (*NEAR, 10.5, 11.5), COARSE),
    "decay, concurrence": ("decay", "concurrence", NEAR, COARSE),
    "decay, gedo": ("decay", "gedo", NEAR, COSTLY),
    "decay, 2-geo": ("decay", "2-geo", NEAR, COSTLY),
    "haar, before": ("haar, before", "jump", (0.13, 0.16, 0.19, 0.22), HAAR),
    "long, concurrence": ("decay", "concurrence", (8, 7, 6, 5), {0.02: {12: 32, 16: 14}}),
    "long, homodyne": ("decay", "homodyne", (9.5, 8.5, 7.5, 6.5, 5.5), {0.02: {12: 96, 16: 24}}),
    "fine, concurrence": ("decay", "concurrence", NEAR, {0.01: {8: 32, 12: 14}}),
    "fine, homodyne": ("decay", "homodyne", (8.5, 9.5, 10.5, 11.5), {0.01: {8: 64, 12: 40}}),
    "wide, concurrence": ("decay", "concurrence", (5, 6), {0.02: {16: 14}}),
}
#: An adaptive rule is far quicker on an MPS than on a dense ket of 16 sites. It gets this bond
#: dimension, and twice that in the curve that checks it.
BOND_DIM = 64


def haar_ring(L, p, depth, before):
    """Brickwork of Haar gates, with each qubit measured with probability p between the layers.

    The state is read at the end of a layer. With `before`, that is before the measurements.
    """
    measure = [qun.channels.measurement(p, i) for i in range(L)]
    first, last = (measure, []) if before else ([], measure)

    def draw(rng):
        gates = scipy.stats.unitary_group.rvs(4, depth * L // 2, rng).reshape(depth, -1, 4, 4)
        return [
            first
            + [
                qun.Channel(U, (i, (i + 1) % L))
                for U, i in zip(row, range(n % 2, L, 2), strict=True)
            ]
            + last
            for n, row in enumerate(gates)
        ]

    return qun.NoisyCircuit.random(draw)


def problem(kind, rate, L, dt):
    """The state settles, and is then read 41 times. Under decay the chain is open."""
    quarters = dict(zip("ABCD", np.arange(L).reshape(4, -1).tolist(), strict=True))
    entropies = {s: qun.Entropy(sites=[i for q in s for i in quarters[q]]) for s in PARTS}
    if "haar" in kind:  # Reading after odd and even layers alike treats all sizes the same.
        ring = haar_ring(L, rate, 8 * L, "before" in kind)
        return (ring, "0" * L, range(3 * L, 8 * L + 1, 3), entropies), {}
    options = {"cyclic": True} if kind == "dephasing" else {"jump": DECAY}
    times = L / 4 + np.arange(41) * L / 40
    return (qun.models.brownian(L, rate, **options), "1" * L, times, entropies), {"dt": dt}


def point(name, rate, L, dt, count, folder, workers):
    """Each trajectory's mean over time, of I3 and of the entropy of one half."""
    kind, unraveling, *_ = CURVES[name]
    arguments, options = problem(kind, rate, L, dt)
    on_mps = L > 12 and unraveling == "concurrence"
    if on_mps:
        arguments = *arguments[:3], {"S": entropies_of_mps}
        bond_dim = BOND_DIM * (2 if name.startswith("wide") else 1)
        options |= {"engine": "sweep", "max_bond": bond_dim, "cutoff": 1e-8}
    else:
        options |= {"engine": "vector", "precision": "single" if L > 12 else "double"}
    result = qun.evolve_trajectories(
        *arguments,
        **options,
        unraveling=unraveling,
        trajectories=count,
        seed=round(1000 * rate + L + 1e6 / dt),
        keep_samples=True,
        workers=workers,
        checkpoint=folder / f"i3-{list(CURVES).index(name)}-{rate}-{L}-{dt}.npz",
    )
    S = result.samples
    if on_mps:
        print(f"discarded in a unit of time: {result.discarded[-1] / result.times[-1]:.1g}")
        S = dict(zip(PARTS, np.moveaxis(S["S"].real, -1, 0), strict=True))
    I3 = S["A"] + S["B"] + S["C"] + S["D"] - S["AB"] - S["BC"] - S["AC"]
    return I3.mean(axis=1), S["AB"].mean(axis=1)


def entropies_of_mps(psi):
    """The entropy of each of the parts, from the dense ket."""
    quarters = np.reshape(psi.to_dense(), [2 ** (psi.L // 4)] * 4)
    found = []
    for part in PARTS:
        axes = ["ABCD".index(quarter) for quarter in part]
        rows = np.moveaxis(quarters, axes, range(len(axes))).reshape(len(quarters) ** len(axes), -1)
        found.append(scipy.stats.entropy(np.linalg.eigvalsh(rows @ rows.conj().T).clip(0), base=2))
    return np.array(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("curves", nargs="*", default=list(CURVES))
    parser.add_argument("--effort", type=float, default=1)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--tiny", action="store_true", help="only see that it runs")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent)
    given = parser.parse_args()
    (checkpoints := given.folder / ".checkpoints").mkdir(exist_ok=True)
    warnings.filterwarnings("ignore", "Some jumps|Truncation")
    table, rows = given.folder / "transition.csv", {}
    if table.exists():
        rows = {tuple(row[:4]): row for row in csv.reader(table.read_text().splitlines()[1:])}
    for name in given.curves:
        *_, rates, runs = CURVES[name]
        points = [(r, L, dt, n) for dt in runs for L, n in runs[dt].items() for r in rates]
        for rate, L, dt, n in [(rates[0], 4, points[0][2], 2)] if given.tiny else points:
            count = max(math.ceil(n * given.effort), 2)
            I3, half = point(name, rate, L, dt, count, checkpoints, given.workers)
            key = tuple(map(str, (name, rate, L, dt)))
            rows[key] = [*key, f"{half.mean():.3f}", " ".join(f"{x:.3f}" for x in I3)]
            print(*rows[key][:5], f"I3 {I3.mean():.3f} ± {scipy.stats.sem(I3):.3f}", flush=True)
            with table.open("w", newline="") as file:
                header = "curve", "rate", "L", "dt", "half", "I3 of each trajectory"
                csv.writer(file, lineterminator="\n").writerows([header, *rows.values()])


if __name__ == "__main__":
    main()
