"""The second-order splitting of a master equation.

A step is a palindrome, with the noise in the middle::

    outer(dt/2) · middle(dt/2) · even(dt/2) · noise(dt) · even(dt/2) · middle(dt/2) · outer(dt/2)

``outer`` is the odd bonds, and ``middle`` every term that is not on a bond. The gates of ``outer``
commute, so its halves merge between steps. If the distant terms are diagonal they commute too, and
take that place instead, since they cost more. Terms too wide for a matrix come just inside
``outer``. Functions of time are read at the middle of the step.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from ..operators.checks import Array, Sites
from ..operators.mpo_exponential import allowed_in_a_step
from .gates import Stage, wide_gate
from .grid import Grid, Steps
from .hamiltonian import Hamiltonian, Parts
from .noise import Noise
from .schedule import Op, Schedule


class Trotter(Schedule):
    """The layers of a Lindblad equation. ``table`` has a row of coefficients for each step."""

    grid: Grid

    def __init__(self, H: Hamiltonian, noise: Noise, grid: Grid, table: Array, dt: Steps) -> None:
        self.dt, self._noise, self.grid, self._table = dt, noise, grid, table
        self.steps, self.noisy = grid.steps, noise.acts
        self.outputs, self._H, self._allowed = len(grid.before), H, allowed_in_a_step(grid.steps)
        self.wide, self.wide_jumps = bool(H.wide or noise.wide), bool(noise.wide)
        self.growth = _growth(H, noise, table, float(np.ptp(grid.edges)))
        split: list[dict[Sites, Parts]] = [{}, {}, {}]
        for sites, parts in H.shared().parts.items():
            split[sites[0] % 2 if sites[-1] - sites[0] <= 1 else 2][sites] = parts
        # A field with no bond beside it overlaps no other bond or field.
        split[0] |= {sites: split[1].pop(sites) for sites in list(split[1]) if len(sites) == 1}
        self._even, odd, far = map(Stage, split)
        self._outer, self._middle = (far, odd) if far.wheres and far.diagonal else (odd, far)
        self.long_range = (
            len(far.wheres) > 2 and not far.varies and len(set(grid.lengths)) <= grid.steps / 4
        )
        varies = any(parts.keys() - {None} for parts in H.wide.values())
        self._core_varies = self._even.varies or self._middle.varies or noise.varies or varies
        self._constant: dict[tuple[Sites, float], Op] = {}

    def keys(self, output: int) -> Iterator[Hashable]:
        for steps, dt, _ in self.grid.before[output]:
            yield from self._keys(steps, dt)

    def _keys(self, steps: range, dt: float) -> Iterator[Hashable]:
        outer, varies = bool(self._outer.wheres), self._outer.varies
        for step in steps:
            if outer:
                halves = (step,) if step == steps.start else (step - 1, step)
                yield "outer", dt, halves if varies else (0,) * len(halves)
            yield "core", dt, (step if self._core_varies else 0,)
        if outer and steps:
            yield "outer", dt, (steps[-1] if varies else 0,)

    def has_noise_step(self, key: Any) -> bool:
        return bool(key[0] == "core")

    def _layer(self, key: Any) -> list[Op]:
        part, dt, steps = key
        rows = [self._table[step] for step in steps]
        stages = [self._outer] if part == "outer" else [self._middle, self._even]
        half = [op for s in stages for op in map(Op, s.wheres, s.gates(dt / 2, *rows))]
        if part == "outer":
            return half
        half = [self._wide_gate(sites, dt / 2, rows[0]) for sites in self._H.wide] + half
        return half + self._noise.ops(dt, rows[0], self._allowed) + half[::-1]

    def _wide_gate(self, sites: Sites, dt: float, row: Array) -> Op:
        parts = self._H.wide[sites]
        if (op := self._constant.get((sites, dt))) is None:
            op = wide_gate(parts, dt, row, self._allowed)
            if parts.keys() == {None}:
                self._constant[sites, dt] = op
        return op

    def identity(self) -> Any:
        jumps = [*self._noise.sources, *(source.mark for source in self._noise.wide)]
        uneven = [np.array(self.dt)] if isinstance(self.dt, list) else []
        return [self.grid.counts, self._H.identity(), jumps, list(self._table.T), *uneven]


def _growth(H: Hamiltonian, noise: Noise, table: Array, span: float) -> float:
    """A coupling doubles the bond about twice in its own time, after a quick start."""
    peaks = np.abs(table).max(axis=0, initial=0)
    parts = [(c, m) for sites, p in H.parts.items() if len(sites) > 1 for c, m in p.items()]
    parts += [(s.column, s.rate * s.c @ s.c.conj().T) for s in noise.sources if len(s.sites) > 1]
    parts += [(c, np.array(part.size)) for p in H.wide.values() for c, part in p.items()]
    parts += [(s.column, np.array(s.rate * s.c.size**2)) for s in noise.wide]
    sizes = [np.abs(m).max() * (1 if column is None else peaks[column]) for column, m in parts]
    return 2 + 2 * span * float(max(sizes)) if sizes else 0.0
