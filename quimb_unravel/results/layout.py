"""Named observables as the columns of one table."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..operators.checks import Array


class Columns(NamedTuple):
    """Where an observable lies in a row of values: at one index, or at a slice."""

    place: int | slice
    is_complex: bool


class Layout(dict[str, Columns]):
    """The columns of each observable."""

    def named(self, table: Array) -> dict[str, Array]:
        """The observables of a table whose last axis is the row of values."""
        return {
            name: np.array((table if is_complex else table.real)[..., index])
            for name, (index, is_complex) in self.items()
        }

    def fill_(self, table: Array, named: Mapping[str, Array]) -> Array:
        """The inverse of `named`."""
        for name, columns in self.items():
            table[..., columns.place] = named[name]
        return table

    def name_of(self, column: int) -> str:
        """The observable that a column belongs to."""
        starts = {p if isinstance(p, int) else p.start: name for name, (p, _) in self.items()}
        return starts[max(start for start in starts if start <= column)]
