"""Named observables as the columns of one table, and what they mean."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..tensors.types import Array


def entropy_kind(settings: dict[str, Any]) -> str:
    """What an `Entropy` means in a run of these settings."""
    unraveling = settings.get("unraveling")
    return f"entanglement of {unraveling} trajectories" if unraveling else "operator entanglement"


def _has_imaginary_part(values: Array) -> bool:
    """Return whether the imaginary part is more than rounding, of these values or of order one."""
    return bool(np.abs(values.imag).max() > 1e-12 * max(np.abs(values).max(), 1e-3))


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
        return {name: values[0] for name, values in self.stacked([table]).items()}

    def stacked(self, tables: Sequence[Array]) -> dict[str, Array]:
        """Return `named` of the tables along a new first axis, with no copy of them all at once."""
        found = {}
        for name, columns in self.items():
            parts = [table[..., columns.place] for table in tables]
            is_complex = columns.is_complex
            if is_complex is None:
                is_complex = any(map(_has_imaginary_part, parts))
            values = np.array(parts if is_complex else [part.real for part in parts])
            found[name] = values.reshape(*values.shape[:-1], *columns.shape)
        return found

    def fill_(self, table: Array, named: Mapping[str, Array]) -> Array:
        """The inverse of `named`."""
        for name, columns in self.items():
            table[..., columns.place] = np.reshape(named[name], table[..., columns.place].shape)
        return table

    def name_of(self, column: int) -> str:
        """The observable that a column belongs to."""
        return next(name for name, columns in self.items() if column < columns.place.stop)
