"""The second-order splitting of a master equation.

A step is a palindrome, with the noise in the middle::

    outer(dt/2) · middle(dt/2) · even(dt/2) · noise(dt) · even(dt/2) · middle(dt/2) · outer(dt/2)

``outer`` is the odd bonds, and ``middle`` every term that is not on a bond. The gates of ``outer``
commute, so its halves merge between steps. If the distant terms are diagonal they commute too, and
take that place instead, since they cost more. Functions of time are read at the middle of the step.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from ..operators.checks import Array, Sites
from .gates import Stage
from .grid import Grid
from .hamiltonian import Hamiltonian, Parts
from .noise import Noise
from .schedule import Layer, Schedule


class Trotter(Schedule):
    """The layers of a Lindblad equation. ``table`` has a row of coefficients for each step."""

    def __init__(self, H: Hamiltonian, noise: Noise, grid: Grid, table: Array, dt: float) -> None:
        self.dt, self._noise, self._grid, self._table = dt, noise, grid, table
        H.share_fields_()
        self._parts = H.parts
        split: list[dict[Sites, Parts]] = [{}, {}, {}]
        for sites, parts in H.parts.items():
            split[sites[0] % 2 if sites[-1] - sites[0] <= 1 else 2][sites] = parts
        # A field with no bond beside it overlaps no other bond or field.
        split[0] |= {sites: split[1].pop(sites) for sites in list(split[1]) if len(sites) == 1}
        self._even, odd, far = map(Stage, split)
        self._outer, self._middle = (far, odd) if far.wheres and far.diagonal else (odd, far)
        self._core_varies = self._even.varies or self._middle.varies or noise.varies

    def keys(self, output: int) -> Iterator[Hashable]:
        dt, first = self._grid.lengths[output], self._grid.firsts[output]
        steps = range(first, first + self._grid.counts[output])
        outer, varies = bool(self._outer.wheres), self._outer.varies
        for step in steps:
            if outer:
                halves = (step,) if step == first else (step - 1, step)
                yield "outer", dt, halves if varies else (0,) * len(halves)
            yield "core", dt, (step if self._core_varies else 0,)
        if outer and steps:
            yield "outer", dt, (steps[-1] if varies else 0,)

    def layer(self, key: Any) -> Layer:
        part, dt, steps = key
        rows = [self._table[step] for step in steps]
        if part == "outer":
            return Layer(self._outer.wheres, self._outer.gates(dt / 2, *rows))
        half = [
            channel
            for stage in (self._middle, self._even)
            for channel in zip(stage.wheres, stage.gates(dt / 2, *rows), strict=True)
        ]
        return Layer.of([*half, *self._noise.channels(dt, rows[0]), *half[::-1]])

    def identity(self) -> Any:
        terms = [(sites, list(parts.items())) for sites, parts in sorted(self._parts.items())]
        return [self._grid.counts, terms, self._noise.sources, list(self._table.T)]


def fastest_rate(H: Hamiltonian, noise: Noise, sites: int) -> float:
    """The largest sum, over what touches one site, of constant energies and rates."""
    load = np.zeros(sites)
    for where, parts in H.parts.items():
        if None in parts:
            load[list(where)] += np.ptp(np.linalg.eigvalsh(parts[None] + parts[None].conj().T)) / 4
    for source in noise.sources:
        if source.column is None:
            load[list(source.sites)] += source.rate * np.linalg.norm(source.c, 2) ** 2
    return float(load.max())
