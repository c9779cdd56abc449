"""The steady entanglement of the Brownian circuit by size and rate, for the paper's Fig. 3.

    python notebooks/scan_transition.py [--sizes hour|paper|tiny] [--table FILE] [--folder FOLDER]

Every point has a checkpoint in the folder, so running it again goes on where it stopped.
"""

import argparse
import csv
import itertools
import math
import warnings
from pathlib import Path

import numpy as np

import quimb_unravel as qun

HERE = Path(__file__).parent
DT = 0.005
#: The unraveling and the rates of each curve.
CURVES = {
    "projector": ("projector", (9, 10, 11, 12)),
    "homodyne 0": ("homodyne", (7, 8, 9, 10)),
    "homodyne pi/4": (qun.Homodyne(math.pi / 4), (14, 16, 18, 20)),
    "gedo": ("gedo", (7, 8, 9, 10)),
    "2-geo": ("2-geo", (7, 8, 9, 10)),
}
#: Lengths, bond, trajectories and final time: for fixed unravelings, and for adaptive ones.
SIZES = {
    "paper": [(range(44, 73, 4), 300, 200, 6)] * 2,
    "hour": [((8, 16, 24, 32), 24, 24, 3), ((8, 12, 16), 16, 12, 2.5)],
    "tiny": [((4, 6), 4, 2, 0.06)] * 2,
}
COLUMNS = (
    "unraveling",
    "gamma",
    "L",
    "cut",
    "entropy",
    "stderr",
    "max_bond",
    "trajectories",
    "discarded",
)


def point(name, gamma, L, max_bond, trajectories, end, folder):
    """The rows of one chain: its entropy at every cut, averaged over the last two thirds."""
    result = qun.evolve_trajectories(
        qun.models.brownian(L, gamma),
        "1" * L,
        np.linspace(end / 3, end, 41),
        {"S": qun.Entropy()},
        unraveling=CURVES[name][0],
        trajectories=trajectories,
        dt=DT,
        max_bond=max_bond,
        seed=1000 * gamma + L,
        keep_samples=True,
        checkpoint=folder / f"{list(CURVES).index(name)}-{gamma}-{L}-{max_bond}.npz",
    )
    # Times within a trajectory are correlated, so the error comes from whole trajectories.
    averages = result.samples["S"][:trajectories].mean(axis=1)
    stderr = averages.std(axis=0, ddof=1) / math.sqrt(trajectories)
    discarded = f"{result.discarded[-1] / (end * L):.1e}"
    for cut, (mean, error) in enumerate(zip(averages.mean(axis=0), stderr, strict=True), 1):
        yield name, gamma, L, cut, f"{mean:.4f}", f"{error:.4f}", max_bond, trajectories, discarded


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", choices=SIZES, default="hour")
    parser.add_argument("--table", type=Path, default=HERE / "transition.csv")
    parser.add_argument("--folder", type=Path, default=HERE / ".checkpoints")
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    # The table has the discarded weight, per site and unit of time.
    warnings.simplefilter("ignore", qun.TruncationWarning)
    rows = []
    for name, (_, rates) in CURVES.items():
        lengths, *settings = SIZES[options.sizes][name in ("gedo", "2-geo")]
        for gamma in rates:
            for L in lengths:
                found = list(point(name, gamma, L, *settings, options.folder))
                rows += found if lengths[-1] == L else [found[L // 2 - 1]]
                print(*found[L // 2 - 1], flush=True)
    # How much the bond matters, at the ends of one curve.
    lengths, max_bond, trajectories, end = SIZES[options.sizes][0]
    for gamma, bond in itertools.product((7, 10), (max_bond // 2, 2 * max_bond, 4 * max_bond)):
        L, fewer = lengths[-2], max(trajectories // 3, 2)
        _, *row = list(point("homodyne 0", gamma, L, bond, fewer, end, options.folder))[L // 2 - 1]
        rows.append(("bond check", *row))
        print(*rows[-1], flush=True)
    with options.table.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows])


if __name__ == "__main__":
    main()
