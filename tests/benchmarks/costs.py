"""What the other parts of a run cost.

python tests/benchmarks/costs.py [mpo] [extras] [records] [precision] [scaling] [memory] [workers]
                                 [start_up]
"""

from common import fastest, header, rms, row, run, side_by_side, timed  # isort: skip

import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import quimb.tensor as qtn

import quimb_unravel as qun

L, SITES = 20, (1, 4, 9, 14)
XX = qun.models.xx(L, 0.4), qun.models.bell_pairs(L)
ZZ = {str(j): qun.Term("ZZ", (0, j)) for j in SITES}


def sample(*problem, **options):
    defaults = {"unraveling": "jump", "dt": 0.1, "seed": 0, "workers": 1, "trajectories": 10}
    return qun.evolve_trajectories(*problem, **defaults | options)


def peak_megabytes(function, *args, **kwargs):
    tracemalloc.start()
    function(*args, **kwargs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def mpo():
    """The MPO on the XX chain to t = 10, by engine."""
    times = np.linspace(0, 10, 21)
    exact = qun.models.xx_correlations(L, 0.4, times)[:, 0, SITES].T
    header("χ", "sweep, s", "times faster than quimb's", "rms error", "quimb's rms error")
    for engine in ("sweep", "quimb"):
        qun.evolve_mpo(*XX, [1], ZZ, max_bond=8, engine=engine)
    for chi in (32, 64):
        sweep, plain = (
            qun.evolve_mpo(*XX, times, ZZ, dt=0.1, max_bond=chi, engine=e)
            for e in ("sweep", "quimb")
        )
        errors = (rms(np.array(list(r.mean.values())) - exact) for r in (sweep, plain))
        row(chi, sweep.seconds, plain.seconds / sweep.seconds, *errors)


def extras():
    """The share of a run at χ = 16 that each of these takes, by the same run without it."""
    psi, chi = qtn.MPS_rand_state(L, 16, dtype=complex, seed=0), {"max_bond": 16}

    def share(without, with_it, **options):
        before, after = side_by_side(
            *(partial(sample, *p, **chi, **options) for p in (without, with_it))
        )
        return 1 - before / after

    def hopping(coeff):
        terms = [qun.Term(p, (i, i + 1), coeff(i)) for i in range(L - 1) for p in ("XX", "YY")]
        return qun.Lindblad(terms, XX[0].jumps), psi, [5], {}

    steps = np.linspace(0, 5, 51)
    one, fresh = ((qun.models.brownian(L, 10, seed=s), psi, [0.5], {}) for s in (0, None))
    header("Brownian gates", "a drive of its own on each bond", "Profile at every step")
    row(
        share(one, fresh, dt=0.005),
        share(hopping(lambda i: 0.5), hopping(lambda i: lambda t: 0.5 + 0.05 * np.sin(t + i))),
        share((XX[0], psi, [5], {}), (XX[0], psi, steps, {"z": qun.Profile("Z")})),
    )


def records():
    """A run that keeps its detector's record, beside the same without, at χ = 8."""
    header("unraveling", "ratio")
    for name in "jump", "homodyne", "heterodyne":
        call = partial(sample, *XX, [5], ZZ, max_bond=8, unraveling=name)
        without, with_it = side_by_side(call, partial(call, keep_record=True), rounds=3)
        row(name, with_it / without)


def precision():
    """Single precision on the XX chain to t = 5: its gain, and how far a trajectory moves."""
    header("χ", "times faster", "rms change of a trajectory's values")
    sample(*XX, [1], ZZ, max_bond=4, precision="single")
    for chi in (16, 64):
        options = {"max_bond": chi, "cutoff": 1e-8, "trajectories": 5, "keep_samples": True}
        calls = [
            partial(sample, *XX, [5], ZZ, precision=p, **options) for p in ("double", "single")
        ]
        (double, single), (slow, fast) = (call() for call in calls), side_by_side(*calls, rounds=3)
        change = rms(np.array([single.samples[j] - double.samples[j] for j in ZZ]))
        row(chi, slow / fast, change)


def scaling():
    """Growth of time and of peak memory, at χ = 8."""

    def problem(sites, outputs):
        model = qun.models.xx(sites, 0.4), qun.models.bell_pairs(sites)
        return *model, np.linspace(0.2, 0.2 * outputs, outputs), {"z": qun.Profile("Z")}

    header("solver", "from", "time", "memory")
    for name, solve, options in [
        ("trajectories", sample, {"trajectories": 3}),
        ("MPO", qun.evolve_mpo, {"dt": 0.1}),
    ]:
        costs = {
            size: np.array(
                [
                    f(solve, *problem(*size), max_bond=8, **options)
                    for f in (fastest, peak_megabytes)
                ]
            )
            for size in [(100, 10), (1000, 10), (100, 100)]
        }
        row(name, "100 to 1000 sites", *(costs[1000, 10] / costs[100, 10]))
        row(name, "10 to 100 outputs", *(costs[100, 100] / costs[100, 10]))


def memory():
    """Peak megabytes that a run allocates."""
    small = qun.models.ising(4, 0.5), "1111", [0.1, 0.2], {"z": qun.Profile("Z")}
    kept = sample(*XX, [5], {}, max_bond=64, trajectories=1, keep_final_states=True)
    state = sum(array.nbytes for array in kept.final_states[0].arrays) / 1e6
    header("1,000 trajectories", "10,000 trajectories", "at χ = 64, in states")
    row(
        *(peak_megabytes(sample, *small, trajectories=n) for n in (1000, 10000)),
        peak_megabytes(sample, *XX, [5], ZZ, max_bond=64, trajectories=3) / state,
    )


def workers():
    """Two workers beside one, on a job of a minute, their start included."""
    problem, options = (*XX, [5], ZZ), {"max_bond": 16}
    count = int(60 / fastest(sample, *problem, **options) * 10)
    one, two = (
        timed(sample, *problem, **options, trajectories=count, workers=n)[0] for n in (1, 2)
    )
    header("one worker, s", "two, s", "ratio")
    row(one, two, one / two)


def start_up():
    """Seconds that importing adds to quimb's own import."""
    code = (
        "import time, quimb.tensor; started = time.perf_counter(); import quimb_unravel; "
        "print(time.perf_counter() - started)"
    )
    header("seconds")
    row(min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)))


if __name__ == "__main__":
    run([mpo, extras, records, precision, scaling, memory, workers, start_up])
