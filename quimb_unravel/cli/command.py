"""Compare the methods on one of the paper's chains."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from .._version import __version__
from ..analysis.compare import compare
from ..operators import checks
from ..operators.observables import Profile
from ..operators.term import Term
from ..results import files

_DEFAULTS: dict[str, dict[str, Any]] = {
    "xx": {"size": 20, "rate": 0.4, "bond": [16]},
    "ising": {"size": 8, "rate": 0.5, "bond": [8]},
}


def _checked(convert: Callable[[str], Any], check: Any, least: int) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return check("", convert(text), least)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error).removeprefix("`` ")) from error

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="quimb-unravel",
        description="Solve a noisy chain by jump, homodyne and GEDO trajectories and by an MPO, "
        "and compare each with the exact solution.",
    )
    count, add = _checked(int, checks.integer, 1), parser.add_argument
    add("--model", choices=_DEFAULTS, default="xx",
        help="xx: Bell pairs under dephasing, the paper's Fig. 5 (default). "
        "ising: a chain with decay, where adapting pays")  # fmt: skip
    add("--size", "-L", type=_checked(int, checks.integer, 2), help="sites (xx: 20, ising: 8)")
    add("--rate", "--gamma", type=_checked(float, checks.real, 0), help="of the noise (0.4, 0.5)")
    add("--bond", "--max-bond", type=count, nargs="+", help="the largest bond, or several (16, 8)")
    add("--trajectories", type=count, default=150, help="for each unraveling (150)")
    add("--seed", type=_checked(int, checks.integer, 0), default=1, help="(1)")
    add("--workers", type=count, help="processes (every core)")
    add("--figure", type=Path, default=Path("quimb-unravel.png"), help="(quimb-unravel.png)")
    add("--version", action="version", version=__version__)
    return parser


def _xx(L: int, gamma: float) -> dict[str, Any]:
    times = np.linspace(0, 10, 21)
    sites = sorted({max(L * quarter // 4 - 1, 1) for quarter in (1, 2, 3)})
    exact = models.xx_correlations(L, gamma, times)
    return {
        "dynamics": models.xx(L, gamma),
        "state": models.bell_pairs(L),
        "times": times,
        "observables": {f"Z0 Z{j}": Term("ZZ", (0, j)) for j in sites},
        "reference": {f"Z0 Z{j}": exact[:, 0, j] for j in sites},
        "dt": 0.1,
    }


def _ising(L: int, gamma: float) -> dict[str, Any]:
    return {
        "dynamics": models.ising(L, gamma),
        "state": "1" * L,
        "times": np.linspace(0, 6, 25),
        "observables": {"Z": Profile("Z"), "X": Profile("X")},
        "reference": "exact",
        "dt": 0.05,
    }


def _check_figure(path: Path) -> str:
    """The format of the figure. A path that would fail is refused before the work."""
    from matplotlib.backend_bases import FigureCanvasBase

    kinds = list(FigureCanvasBase.get_supported_filetypes())
    kind = checks.choice("--figure's suffix", path.suffix[1:].lower() or "png", kinds)
    files.check_writable("--figure", files.as_path("--figure", path))
    return kind


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    given = vars(parser.parse_args(argv))
    a = argparse.Namespace(
        **given | {k: v for k, v in _DEFAULTS[given["model"]].items() if given[k] is None}
    )
    try:
        kind = _check_figure(a.figure)
        problem = {"xx": _xx, "ising": _ising}[a.model](a.size, a.rate)
        print(
            f"The {a.model} chain of {a.size} sites at rate {a.rate:g}, "
            f"{a.trajectories} trajectories a method.\n"
            "The first run on a machine also compiles, for a minute or so.\n",
            flush=True,
        )
        comparison = compare(
            **problem, max_bonds=a.bond, trajectories=a.trajectories, seed=a.seed, workers=a.workers
        )
    except OSError as error:
        parser.error(str(error))
    except ValueError as error:
        parser.error(str(error).replace("`L`", "--size").replace("`state`", "--size"))
    except KeyboardInterrupt:
        return 130
    print(comparison)
    if a.model == "xx":
        print("Under dephasing GEDO always picks homodyne. To see it adapt, try --model ising.")
    comparison.plot().savefig(a.figure.expanduser(), format=kind, dpi=130)
    print(f"The figure is in {a.figure}.")
    return 1 if comparison.failures else 0
