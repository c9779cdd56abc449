"""Observables that are a user's own functions of the state."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..adapters.quimb_networks import to_mpo, to_mps, to_numpy
from ..operators.checks import Array


class Function:
    """``function(state)``, where the state is an MPS if ``kets`` and otherwise an MPO.

    It is first called on the tensors ``example``, to learn the shape of its values.
    """

    def __init__(
        self, name: str, function: Callable[[Any], Any], kets: bool, example: Sequence[Any]
    ) -> None:
        self.name = name
        self.function = function
        self._kets = kets
        first = self._ask(example)
        self.shape = first.shape
        #: A guess at how far apart two of its values can lie.
        self.spread = 2 * float(np.abs(first[np.isfinite(first)]).max(initial=0))

    @property
    def identity(self) -> list[str]:
        """Its name, and the names and plain constants in its code."""
        code = getattr(self.function, "__code__", None)
        plain = [c for c in getattr(code, "co_consts", ()) if isinstance(c, int | float | str)]
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return [str(part) for part in (name, self.shape, getattr(code, "co_names", ()), plain)]

    def _ask(self, arrays: Sequence[Any]) -> Array:
        try:
            answer = self.function((to_mps if self._kets else to_mpo)([a * 1 for a in arrays]))
        except Exception as error:
            error.add_note(f"This came from the function `{self.name}`.")
            raise
        values = to_numpy(answer) if hasattr(answer, "resolve_conj") else np.asarray(answer)
        if values.dtype.kind not in "biufc" or not values.size:
            raise TypeError(f"`{self.name}` must return a number or an array, not {answer!r}.")
        return values.astype(complex)

    def __call__(self, arrays: Sequence[Any]) -> Array:
        values = self._ask(arrays)
        if values.shape != self.shape:
            raise ValueError(f"`{self.name}` returned shape {self.shape}, then {values.shape}.")
        if not np.isfinite(values).all():
            raise ValueError(f"`{self.name}` returned NaN or infinity.")
        return values
