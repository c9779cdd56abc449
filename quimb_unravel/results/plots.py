"""Drawing results."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import quimb as qu
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..operators import checks
from ..operators.checks import Array
from .result import entropy_kind

#: Users' names are shown as they are, never read as TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


@contextlib.contextmanager
def panels(count: int) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure of so many axes, up to three in a row, in quimb's style."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    # Made outside the style: leaving that would undo what a notebook's first figure sets up.
    figure = plt.figure(figsize=(4.2 * columns, 3.1 * rows), layout="constrained")
    with plt.style.context(qu.NEUTRAL_STYLE):
        yield figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def band(axes: Any, x: Array, mean: Array, stderr: Array, **style: Any) -> Any:
    """A line in a band of one standard error. An imaginary part is dashed."""
    (line,) = axes.plot(x, mean.real, **{"marker": "o" if len(x) == 1 else None} | style)
    colour = line.get_color()
    if np.iscomplexobj(mean):
        axes.plot(x, mean.imag, "--", color=colour)
    for part in (mean.real, mean.imag)[: 1 + np.iscomplexobj(mean)]:
        axes.fill_between(x, part - stderr, part + stderr, color=colour, alpha=0.25, linewidth=0)
    return line


def plot_result(result: Any, names: Sequence[str]) -> Figure:
    """A panel for each observable. One with a value a site gets a line a site."""
    names = [checks.choice("names", name, list(result.mean)) for name in names or result.mean]
    if not names:
        raise ValueError("This result has no observables to plot.")
    with panels(len(names)) as (figure, all_axes):
        for axes, name in zip(all_axes, names, strict=True):
            mean, stderr = result.mean[name], result.stderr[name]
            if mean.ndim == 1:
                band(axes, result.times, mean, stderr)
            else:
                shades = plt.cm.ScalarMappable(Normalize(0, max(mean.shape[1] - 1, 1)))
                for i in range(mean.shape[1]):
                    colour = shades.to_rgba(np.array(i))
                    band(axes, result.times, mean[:, i], stderr[:, i], color=colour)
                ticks = MaxNLocator(integer=True)
                figure.colorbar(shades, ax=axes, label="position", ticks=ticks)
            if name in result.settings.get("entropies", ()):
                axes.set_title(entropy_kind(result.settings), fontsize="medium", **AS_TEXT)
            axes.set_xlabel("time")
            axes.set_ylabel(name, **AS_TEXT)
    return figure
