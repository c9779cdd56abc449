"""Where the tripartite information of two sizes crosses, from `transition.csv`."""

from pathlib import Path

import numpy as np
import pandas as pd


def read():
    """A row for each point, with each trajectory's value under "samples"."""
    table = pd.read_csv(Path(__file__).with_name("transition.csv"))
    table["samples"] = [np.array(row.split(), float) for row in table.pop(table.columns[-1])]
    table["I3"] = table.samples.map(np.mean)
    table["stderr"] = [x.std(ddof=1) / len(x) ** 0.5 for x in table.samples]
    return table.sort_values(["L", "rate"])


def crossings(rows, small, large, draws=2000):
    """The crossing in each of many resamplings of the trajectories.

    The logarithm of the ratio of the two sizes' values is nearly linear in the rate. Its zero is
    read from a weighted straight line, through the four rates that are nearest to it.
    """
    rng, logs = np.random.default_rng(0), []
    for L in small, large:
        means = [rng.choice(x, (draws, len(x))).mean(axis=1) for x in rows[L == rows.L].samples]
        logs.append(np.log(np.abs(means)))
    ratios, rates = logs[1] - logs[0], rows[small == rows.L].rate.to_numpy()

    def zeros(used):
        slope, intercept = np.polyfit(rates[used], ratios[used], 1, w=1 / ratios[used].std(axis=1))
        return -intercept / slope

    return zeros(np.argsort(np.abs(rates - np.median(zeros(slice(None)))))[:4])


def summary(values):
    """The median, and half the width of the central 68%."""
    low, middle, high = np.percentile(values, [16, 50, 84])
    return middle, (high - low) / 2


def draw(axes, rows, title):
    """One curve for each size."""
    for L, own in rows.groupby("L"):
        axes.errorbar(own.rate, own.I3, own.stderr, fmt="o-", markersize=4, label=f"{L} sites")
    axes.set(title=title, xlabel="rate", ylabel="$I_3$ (bits)")
