"""Choosing an engine, and how it truncates."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import autoray as ar
import numpy as np

from ..chain.base import Chain
from ..chain.convert import to_mps
from ..chain.quimb_engine import QuimbChain
from ..chain.sweep import SweepChain
from ..ensemble import deadline
from ..operators import checks
from ..operators.checks import Array
from ..results.result import Result, TruncationWarning


class Engine:
    """Makes chains. ``like`` is an array of the library that they are to be in, or None."""

    def __init__(
        self, engine: Any, max_bond: Any, cutoff: Any, precision: Any, like: Any, real: bool
    ) -> None:
        self.max_bond = None if max_bond is None else checks.integer("max_bond", max_bond)
        self.cutoff = checks.real("cutoff", cutoff, 0, 1)
        self.name = checks.choice("engine", engine, ("auto", "sweep", "quimb"))
        if self.name == "auto":
            self.name = "sweep" if like is None else "quimb"
        elif self.name == "sweep" and like is not None:
            raise ValueError("`engine` 'sweep' needs a state of NumPy arrays. Use 'quimb'.")
        self.precision = checks.choice("precision", precision, ("double", "single"))
        bits = 64 if precision == "double" else 32
        self.dtype = np.dtype(f"float{bits}" if real else f"complex{2 * bits}")
        self._like = like

    @property
    def settings(self) -> dict[str, Any]:
        """Its part of a result's settings."""
        return {
            "engine": self.name,
            "max_bond": self.max_bond,
            "cutoff": self.cutoff,
            "precision": self.precision,
        }

    def small(self) -> "Engine":
        """The same engine at a bond that costs nothing."""
        engine = copy.copy(self)
        engine.max_bond = 4
        return engine

    def native(self, arrays: Sequence[Array]) -> list[Any]:
        """NumPy arrays in the user's library."""
        if self._like is None:
            return list(arrays)
        return [ar.do("asarray", np.array(array), like=self._like) for array in arrays]

    def chain(self, arrays: Sequence[Array]) -> Chain:
        """A chain of these tensors, whose centre is the first."""
        # Below the square of the rounding error, singular values are noise.
        cutoff = self.cutoff and max(self.cutoff, 4 * float(np.finfo(self.dtype).eps) ** 2)
        chain: Chain
        if self.name == "sweep":
            chain = SweepChain(arrays, self.dtype, self.max_bond, cutoff)
        else:
            psi = to_mps(self.native([array.astype(self.dtype) for array in arrays]))
            chain = QuimbChain(psi, (0, 0), {"max_bond": self.max_bond, "cutoff": cutoff})
        chain.between = deadline.check
        return chain


def warn_if_truncated(result: Result, threshold: float) -> None:
    """Warn the solver's caller if the discarded weight passed ``threshold``."""
    if result.discarded[-1] > threshold:
        capped = result.bond.max() == result.settings["max_bond"]
        warnings.warn(
            f"Truncation discarded a weight of {result.discarded[-1]:.2g}, which may bias the "
            f"result. Check it against a {'larger `max_bond`' if capped else 'smaller `cutoff`'}.",
            TruncationWarning,
            stacklevel=3,
        )
