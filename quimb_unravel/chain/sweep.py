"""The fast engine: whole sweeps in compiled code."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..operators.checks import Array
from . import sweep_kernels as kernels
from .base import Chain, Visit
from .forms import UNBOUNDED
from .program import Program
from .route import Member, Window


def pack(arrays: Sequence[Array], dtype: Any) -> tuple[Array, Array]:
    """The store and the shapes by which compiled code holds a chain."""
    store = np.empty((len(arrays), max(array.size for array in arrays)), dtype)
    for row, array in zip(store, arrays, strict=True):
        row[: array.size] = array.ravel()
    return store, np.array([array.shape for array in arrays], np.int64)


class SweepChain(Chain):
    """A chain of NumPy tensors, given with the centre on the first."""

    def __init__(
        self, arrays: Sequence[Array], dtype: Any, max_bond: int | None, cutoff: float
    ) -> None:
        self.store, self.shapes = pack(arrays, dtype)
        self.centre = 0
        self._max_bond, self._cutoff = min(max_bond or UNBOUNDED, UNBOUNDED), cutoff
        self._losses = np.zeros(len(arrays))

    def __len__(self) -> int:
        return len(self.shapes)

    def site(self, i: int) -> Array:
        left, d, right = self.shapes[i].tolist()
        return self.store[i, : left * d * right].reshape(left, d, right)

    def open(self, window: Window) -> None:
        self._window, self._guided = window, True
        self._theta = kernels.open_window(
            self.store, self.shapes, self.centre, window.start, window.width
        )

    def close(self, window: Window) -> None:
        self.store, lost = kernels.close_window(
            self.store, self.shapes, self._losses, self._theta, window.start, window.width,
            window.swap, window.rightward, self._guided, self._max_bond, self._cutoff,
        )  # fmt: skip
        self.centre = window.start + (window.width - 1) * window.rightward
        self.discarded += lost

    def apply(self, stack: Array, member: Member, uniform: float) -> int:
        self._theta, index, gentle = kernels.apply(
            self.store, self.shapes, self._window.start, self._theta, member.offset, member.width,
            stack.astype(self.store.dtype, order="C", copy=not stack.flags.writeable), uniform,
        )  # fmt: skip
        self._guided &= gentle
        return index

    def theta(self, member: Member) -> Array:
        return kernels.around(
            self._theta, self.shapes, self._window.start, member.offset, member.width
        )

    def rough_theta(self, member: Member) -> Array:
        start, width = self._window.start, self._window.width
        if self._guided and (width, member.width) == (2, 1):
            (left, d, bond), (_, e, right) = self.shapes[start : start + 2].tolist()
            if bond == self._max_bond < min(left * d, e * right):
                return kernels.one_site(self.store, self.shapes, start, self._theta, member.offset)
        return self.theta(member)

    def replace(self, theta: Array) -> None:
        self._theta, self._guided = theta.astype(self.store.dtype).ravel(), False

    def run(self, program: Program, uniforms: Array, visit: Visit) -> None:
        for first, last, deferred in program.stretches:
            if deferred:
                self._run_windows(program, first, last, uniforms, visit)
                continue
            while first < last:
                self.between()
                self.store, self.centre, lost, done = kernels.sweep(
                    self.store, self.shapes, self._losses, self.centre,
                    program.route.window_table[first:last], program.route.member_table,
                    program.stack_table, program.pool, uniforms, self._max_bond, self._cutoff,
                )  # fmt: skip
                self.discarded += lost
                first += done
