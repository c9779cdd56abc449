"""The paper's own way to the critical rate: the height of the area law. It writes `area_law.csv`.

    python notebooks/paper/run_area_law.py [--sizes small|paper|tiny] [--workers N]

The small sizes take five minutes, at rates so high that a small bond suffices. The paper's need a
cluster. Every point has a file in `.checkpoints`, so running it again goes on where it stopped.
"""

import argparse
import csv
import itertools
import math
import warnings
from pathlib import Path

import numpy as np

import quimb_unravel as qun

UNRAVELINGS = {
    "projector": "projector",
    "homodyne 0": "homodyne",
    "homodyne pi/4": qun.Homodyne(math.pi / 4),
}
PAPER = {
    "projector": (9, 10, 11, 12),
    "homodyne 0": (7, 8, 9, 10),
    "homodyne pi/4": (14, 16, 18, 20),
}
#: The rates of each curve, the lengths, the bond, the trajectories, the final time and the step.
SIZES = {
    "paper": (PAPER, range(44, 73, 4), 300, 200, 6, 0.005),
    "small": ({"homodyne 0": (14, 17, 20, 24)}, (12, 20, 28), 24, 12, 4.8, 0.01),
    "tiny": ({"homodyne 0": (14,)}, (4,), 4, 2, 0.06, 0.01),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", choices=SIZES, default="small")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent)
    given = parser.parse_args()
    (checkpoints := given.folder / ".checkpoints").mkdir(exist_ok=True)
    warnings.simplefilter("ignore", qun.TruncationWarning)  # The table has the discarded weight.
    curves, lengths, bond, count, end, dt = SIZES[given.sizes]
    rows = [("curve", "rate", "L", "entropy", "stderr", "discarded for each site and unit time")]
    for name, rates in curves.items():
        for rate, L in itertools.product(rates, lengths):
            file = f"area-{list(UNRAVELINGS).index(name)}-{rate}-{L}-{bond}.npz"
            result = qun.evolve_trajectories(
                qun.models.brownian(L, rate), "1" * L, np.linspace(end / 3, end, 41),
                {"S": qun.Entropy(L // 2)}, unraveling=UNRAVELINGS[name], trajectories=count,
                dt=dt, max_bond=bond, seed=1000 * rate + L, keep_samples=True,
                workers=given.workers, checkpoint=checkpoints / file,
            )  # fmt: skip
            # Times within a trajectory are correlated, so the error comes from whole trajectories.
            S, lost = result.samples["S"].mean(axis=1), result.discarded[-1] / (end * L)
            stderr = S.std(ddof=1) / math.sqrt(count)
            rows.append((name, rate, L, f"{S.mean():.4f}", f"{stderr:.4f}", f"{lost:.1e}"))
            print(*rows[-1], flush=True)
    with (given.folder / "area_law.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    main()
