"""What the adaptive unravelings gain and cost.

python tests/benchmarks/adaptive.py [gain] [cuts] [cost] [length]
"""

from common import header, row, run, side_by_side  # isort: skip

from functools import partial

import numpy as np
import quimb.tensor as qtn

import quimb_unravel as qun

STEPS = 20


def steady(model, end, dt, unraveling, count):
    result = qun.evolve_trajectories(
        model, "1" * 8, np.linspace(end / 2, end, 11), {"S": qun.Entropy(4)},
        unraveling=unraveling, dt=dt, trajectories=count, seed=0, keep_samples=True,
    )  # fmt: skip
    averages = result.samples["S"].mean(axis=1)
    return f"{averages.mean():.2f} ± {averages.std(ddof=1) / count**0.5:.2f}"


def gain():
    """Mid-cut entanglement of 8 sites, averaged over the second half of the run."""
    counts = {"jump": 200, "homodyne": 200, "gedo": 200, "concurrence": 200, "2-geo": 200}
    header("model", *counts)
    for name, *problem in [
        ("Brownian", qun.models.brownian(8, 10), 0.8, 0.005),
        ("Ising", qun.models.ising(8, 0.5), 6, 0.06),
    ]:
        row(name, *(steady(*problem, u, count) for u, count in counts.items()))


def cuts():
    """The same on the Ising chain, by which cuts GEDO looks at."""

    def one_side(kraus, view):
        return qun.GEDO(cut=view.cuts[-1])(kraus, view)

    choices = {
        "both beside the site": "gedo",
        "one beside it": one_side,
        "the middle": qun.GEDO(cut=4),
    }
    header(*choices)
    row(*(steady(qun.models.ising(8, 0.5), 6, 0.06, u, 200) for u in choices.values()))


def stepper(unraveling, L, chi, count, steps=STEPS):
    """Steps of the Ising chain, from a state that fills its bonds."""
    psi = qtn.MPS_rand_state(L, chi, dtype=complex, seed=0)
    return partial(
        qun.evolve_trajectories, qun.models.ising(L, 0.5), psi, [0.05 * steps], {},
        unraveling=unraveling, dt=0.05, max_bond=chi, trajectories=count, seed=0, workers=1,
    )  # fmt: skip


def microseconds(*cases):
    """For one site and one step in each case of `stepper`, without the set-up."""
    seconds = side_by_side(*(stepper(*case, steps) for case in cases for steps in (STEPS, 0)))
    return [
        1e6 * (whole - set_up) / (count * STEPS * L)
        for (_, L, _, count), whole, set_up in zip(cases, seconds[::2], seconds[1::2], strict=True)
    ]


def cost():
    """One site and step of the 32-site Ising chain at a saturated bond, in homodyne steps."""
    adaptive = "concurrence", "wootters", "gedo", "2-geo"
    header("χ", "homodyne, µs", *adaptive)
    for chi in (8, 16, 32):
        fixed, *others = microseconds(*((u, 32, chi, 64 // chi) for u in ("homodyne", *adaptive)))
        row(chi, fixed, *(seconds / fixed for seconds in others))


def length():
    """Microseconds a site and step at χ = 8, by length."""
    header("unraveling", "16 sites", "128 sites", "ratio")
    for unraveling in ("homodyne", "concurrence", "gedo", "2-geo"):
        short, long = microseconds((unraveling, 16, 8, 8), (unraveling, 128, 8, 1))
        row(unraveling, short, long, long / short)


if __name__ == "__main__":
    run([gain, cuts, cost, length])
