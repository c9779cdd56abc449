"""Named observables as the columns of one table, and what they mean."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..operators.checks import Array


def entropy_kind(settings: dict[str, Any]) -> str:
    """What an `Entropy` means in a run of these settings."""
    unraveling = settings.get("unraveling")
    return f"entanglement of {unraveling} trajectories" if unraveling else "operator entanglement"


class Columns(NamedTuple):
    """Where an observable starts in a row of values, and the shape that it has at one time."""

    first: int
    shape: tuple[int, ...]
    #: None for a user's function, whose values decide.
    is_complex: bool | None

    @property
    def place(self) -> slice:
        """Its columns."""
        return slice(self.first, self.first + math.prod(self.shape))


class Layout(dict[str, Columns]):
    """The columns of each observable."""

    def named(self, table: Array) -> dict[str, Array]:
        """The observables of a table whose last axis is the row of values."""
        found = {}
        for name, columns in self.items():
            values, is_complex = table[..., columns.place], columns.is_complex
            if is_complex is None:
                is_complex = np.abs(values.imag).max() > 1e-12 * max(np.abs(values).max(), 1e-3)
            values = values if is_complex else values.real
            found[name] = np.array(values).reshape(*table.shape[:-1], *columns.shape)
        return found

    def fill_(self, table: Array, named: Mapping[str, Array]) -> Array:
        """The inverse of `named`."""
        for name, columns in self.items():
            table[..., columns.place] = np.reshape(named[name], table[..., columns.place].shape)
        return table

    def name_of(self, column: int) -> str:
        """The observable that a column belongs to."""
        return next(name for name, columns in self.items() if column < columns.place.stop)
