"""The fast MPS engine: whole sweeps in compiled code."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.schedule import Op
from ...operators.checks import Array
from ...runtime import deadline
from ...unravelings.mixing import kind, mix
from ...unravelings.protocol import Adaptive
from ..forms import UNBOUNDED
from ..protocol import Choice, Transform, pooled
from ..route import Place, Route, Window
from .base import MPS, pack
from .sweep_kernels import CENTRE, DRAW, GUIDED, PLACE, PYTHON, WINDOW, rough_site, sweep_with


class _Program(NamedTuple):
    ops: Sequence[Op]
    choices: Sequence[Choice]
    route: Route
    sweep: Callable[..., tuple[Array, Array]]
    #: The windows, the places in them, a row for each op, and the pools that the rows point into.
    tables: tuple[Array, ...]
    nbytes: int


class Sweep(MPS):
    """A chain of NumPy tensors, given with the centre on the first."""

    def __init__(
        self, arrays: Sequence[Array], dtype: Any, max_bond: int | None, cutoff: float
    ) -> None:
        self._store, self._shapes = pack(arrays, dtype)
        self.dims, self.ledger = tuple(array.shape[1] for array in arrays), np.zeros(3)
        self._max_bond, self._cutoff = min(max_bond or UNBOUNDED, UNBOUNDED), cutoff
        self._centre, self._losses = 0, np.zeros(len(arrays))

    def _site(self, i: int) -> Array:
        left, d, right = self._shapes[i].tolist()
        return self._store[i, : left * d * right].reshape(left, d, right)

    def _packed(self) -> tuple[Array, Array]:
        return (self._store, self._shapes) if self._store.dtype == complex else super()._packed()

    def copy(self, member: int) -> list[Any]:
        return [array.copy() for array in self.arrays()]

    def prepare(self, ops: Sequence[Op], choices: Sequence[Choice], route: Route) -> _Program:
        pool, spans = pooled([op.kraus for op in ops], self._store.dtype)
        rows = [
            (DRAW if c is None else PYTHON, *s, 0, 0, 0)
            for c, s in zip(choices, spans, strict=True)
        ]
        tables = *route.tables, np.array(rows, np.int64), pool, np.zeros(0, complex)
        return _Program(ops, choices, route, sweep_with(None), tables, 2 * pool.nbytes)

    def run(self, program: _Program, uniforms: Array) -> Array:
        drawn, windows = np.zeros((2, *uniforms.shape), np.int64), program.route.windows
        cursor = np.array([self._centre, 0, -1, 0])
        theta = given = nothing = self._store[0, :0]
        while cursor[WINDOW] < len(windows):
            deadline.check()
            self._store, theta = program.sweep(
                self._store, self._shapes, self._losses, self.ledger, cursor, theta, given,
                *program.tables, uniforms[0], drawn, self._max_bond, self._cutoff,
            )  # fmt: skip
            given = nothing
            if cursor[PLACE] >= 0:
                theta, given = self._in_python(program, cursor, theta, drawn)
        self._centre = int(cursor[CENTRE])
        return drawn

    def _in_python(
        self, program: _Program, cursor: Array, theta: Array, drawn: Array
    ) -> tuple[Array, Array]:
        """Deal with the op at the cursor: the window, and the matrices to go on with."""
        window = program.route.windows[cursor[WINDOW]]
        place = Place(*program.tables[1][cursor[PLACE]].tolist())
        op, choice = program.ops[place.number], program.choices[place.number]
        shapes = self._shapes[window.start : window.start + window.width]
        whole = theta.reshape(shapes[0, 0], *shapes[:, 1], -1)
        if isinstance(choice, Transform):
            left = math.prod(whole.shape[: place.offset + 1])
            size = math.prod(whole.shape[place.offset + 1 :][: place.width])
            cursor[PLACE], cursor[GUIDED] = cursor[PLACE] + 1, False
            return choice.apply(whole.reshape(left, size, -1)).astype(theta.dtype).ravel(), theta[
                :0
            ]
        assert isinstance(choice, Adaptive)
        small = self._rough(window, place, theta) if cursor[GUIDED] else None
        isometry = choice.choose(op.kraus, self._view(op, window, place, whole, small))
        drawn[1, 0, place.number] = kind(isometry, choice.pivot)
        return theta, mix(isometry, op.kraus).astype(theta.dtype).ravel()

    def _rough(self, window: Window, place: Place, theta: Array) -> Callable[[], Array] | None:
        """One site of a window without what the split is about to drop, if it will drop any."""
        if (window.width, place.width) == (2, 1):
            (left, d, bond), (_, e, right) = self._shapes[window.start :][:2].tolist()
            if bond == self._max_bond < min(left * d, e * right):
                arguments = self._store, self._shapes, window.start, theta, place.offset
                return functools.partial(rough_site, *arguments)
        return None
