"""Seconds to reach a tolerance, each method at its own best settings, beside what `recommend` says.

python tests/benchmarks/choosing.py [problem ...]

A method's time is the least over bonds 4, 8, 16, … and two time steps. Its bias is measured against
the reference, and a trajectory method's time is that of as many trajectories as the rest of the
tolerance asks for. A run that would pass LIMIT seconds ends that method's search.
"""

from common import header, rms, row, timed  # isort: skip

import contextlib
import math
import sys

import numpy as np
import scipy.stats

import quimb_unravel as qun
from quimb_unravel import models
from quimb_unravel.analysis.methods import Task
from quimb_unravel.ensemble import deadline

METHODS = ("mpo", "jump", "homodyne", "projector", "gedo", "wootters")
LIMIT = 6


def xx(gamma, tolerance):
    times, sites = np.linspace(0.5, 5, 10), (1, 4, 9, 14)
    exact = models.xx_correlations(20, gamma, times)
    observables = {str(j): qun.Term("ZZ", (0, j)) for j in sites}
    problem = models.xx(20, gamma), models.bell_pairs(20), times, observables
    return problem, {str(j): exact[:, 0, j] for j in sites}, tolerance, (0.25, 0.125)


def ising():
    problem = models.ising(8, 0.5), "1" * 8, np.linspace(0.5, 6, 12), {"z": qun.Profile("Z")}
    return problem, qun.evolve_exact(*problem).mean, 0.01, (0.25, 0.125)


def swap():
    L, p, n = 32, 0.1, 5
    pair = (16 - 2 * n, 17 + 2 * n)
    observables = {"xx": qun.Term("XX", pair), "zz": qun.Term("ZZ", pair)}
    problem = models.swap_circuit(L, p, n), models.bell_pairs(L), [n], observables
    return problem, {"xx": np.array([(1 - 2 * p) ** (2 * n)]), "zz": np.ones(1)}, 0.03, (None,)


def random_circuit(noise, p, tolerance):
    rng, L, depth, layers = np.random.default_rng(0), 10, 12, []
    for step in range(depth):
        bonds = [(i, i + 1) for i in range(step % 2, L - 1, 2)]
        gates = [qun.Channel(scipy.stats.unitary_group.rvs(4, random_state=rng), b) for b in bonds]
        layers.append(gates + [noise(p, i) for i in range(L)])
    problem = qun.NoisyCircuit(layers), "0" * L, [4, 8, 12], {"z": qun.Profile("Z")}
    return problem, qun.evolve_exact(*problem).mean, tolerance, (None,)


def flying_pairs(n):
    """Entangled pairs that SWAP gates carry apart, under depolarizing noise."""
    L, p, angle = 4 * n + 4, 0.1, 0.9
    rotation = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    cnot, swap = np.eye(4)[[0, 1, 3, 2]], np.eye(4)[[0, 2, 1, 3]]
    pairs = [qun.Channel(cnot @ np.kron(rotation, np.eye(2)), (i, i + 1)) for i in range(0, L, 2)]
    layer = [qun.Channel(swap, (i, i + 1)) for first in (1, 0) for i in range(first, L - 1, 2)]
    layer += [qun.channels.depolarizing(p, i) for i in range(L)]
    pair = (2, L - 1)
    observables = {letters: qun.Term(letters, pair) for letters in ("XX", "ZZ")}
    left = (1 - p) ** (2 * n)
    reference = {"XX": np.array([left * np.sin(2 * angle)]), "ZZ": np.array([left])}
    return (
        (qun.NoisyCircuit([pairs, *[layer] * n]), "0" * L, [n + 1], observables),
        reference,
        0.05,
        (None,),
    )


PROBLEMS = {
    "xx-weak": lambda: xx(0.1, 0.03),
    "xx-strong": lambda: xx(2, 0.005),
    "ising": ising,
    "swap": swap,
    "random": lambda: random_circuit(qun.channels.depolarizing, 0.05, 0.01),
    "random-clean": lambda: random_circuit(qun.channels.amplitude_damping, 0.005, 0.02),
    "pairs-5": lambda: flying_pairs(5),
    "pairs-9": lambda: flying_pairs(9),
}


def error(result, reference):
    return rms(np.concatenate([np.ravel(result.mean[k] - reference[k]) for k in reference]))


def attempt(method, problem, reference, tolerance, **options):
    """Seconds to the tolerance at these settings: infinite if biased, None if too slow to tell."""

    def solve(**more):
        task = Task(*problem, {"seed": 0, "workers": 1, **options})
        task.warm_up(method)
        with contextlib.suppress(deadline.OutOfTime), deadline.within(LIMIT):
            return task.run(method, **more)
        return None

    def spread(result):
        return (
            rms(np.concatenate([np.ravel(result.stderr[k]) for k in reference]))
            * result.trajectories**0.5
        )

    if (result := solve(trajectories=16)) is None:
        return None
    if method == "mpo":
        return result.seconds if error(result, reference) <= tolerance else math.inf
    if error(result, reference) > 3 * spread(result) / 4 + tolerance:
        return math.inf
    # Enough trajectories that the noise is below the tolerance, so that a bias would show.
    count = max(math.ceil(2 * (spread(result) / tolerance) ** 2), 16)
    if result.seconds / 16 * count > LIMIT or (result := solve(trajectories=count)) is None:
        return None
    variance = spread(result) ** 2
    left = tolerance**2 - max(error(result, reference) ** 2 - variance / count, 0)
    return result.seconds / count * max(variance / left, 16) if left > 0 else math.inf


def best(method, problem, reference, tolerance, steps):
    found = []
    for dt in steps:
        if found and method != "mpo":
            break  # A finer step costs more than it saves in trajectories.
        for bond in 2 ** np.arange(2, 9):
            seconds = attempt(method, problem, reference, tolerance, dt=dt, max_bond=int(bond))
            if seconds is None:
                break
            if seconds < math.inf:
                found.append((seconds, int(bond)))
                break
    return min(found, default=(math.inf, None))


def main():
    header(
        "problem",
        "tolerance",
        *METHODS,
        "plan",
        "error / tolerance",
        "time / predicted",
        "time / best",
    )
    for name in sys.argv[1:] or PROBLEMS:
        problem, reference, tolerance, steps = PROBLEMS[name]()
        times = [best(method, problem, reference, tolerance, steps) for method in METHODS]
        cells = [f"{seconds:.2g} ({bond})" if bond else "-" for seconds, bond in times]
        plan = qun.recommend(*problem, tolerance=tolerance, seed=0, workers=1)
        print(plan, file=sys.stderr)
        if plan.method is None:
            row(name, tolerance, *cells, "none", "-", "-", "-")
            continue
        seconds, result = timed(plan.run)
        ratios = (
            error(result, reference) / tolerance,
            seconds / plan.seconds,
            seconds / min(times)[0],
        )
        row(name, tolerance, *cells, f"{plan.method} ({plan.max_bond})", *ratios)


if __name__ == "__main__":
    main()
