"""What the benchmarks share. Importing this first holds every library to one thread."""

import os
import time
import warnings

for variable in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"
warnings.filterwarnings("ignore", "Truncation|Some jumps")
# On a busy machine, CLOCK=process_time counts only the time that this process has a core.
CLOCK = getattr(time, os.environ.get("CLOCK", "perf_counter"))


def timed(function, *args, **kwargs):
    """Seconds, and what the call returned."""
    started = CLOCK()
    value = function(*args, **kwargs)
    return CLOCK() - started, value


def fastest(function, *args, **kwargs):
    """The least seconds of a few calls, so that compilation and other processes do not count."""
    return side_by_side(lambda: function(*args, **kwargs), rounds=3)[0]


def side_by_side(*calls, rounds=5):
    """The least seconds of each call. They take turns, so that a busy spell slows them alike."""
    seconds = [[timed(call)[0] for call in calls] for _ in range(rounds)]
    return [min(column) for column in zip(*seconds, strict=True)]


def row(*cells):
    """Print one row of a Markdown table."""
    shown = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("|", " | ".join(shown), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def rms(errors):
    import numpy as np

    return float(np.sqrt(np.mean(np.abs(errors) ** 2)))


def run(sections):
    """Run the sections named on the command line, or all of them."""
    import sys

    known = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or known:
        print(f"\n{known[name].__doc__}")
        known[name]()
