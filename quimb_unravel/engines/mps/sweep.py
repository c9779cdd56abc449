"""The fast MPS engine: whole sweeps in compiled code."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.schedule import Op
from ...operators.checks import Array
from ...runtime import deadline
from ...runtime.jit import address
from ...tensors.chains import UNBOUNDED
from ...unravelings.mixing import kind, mix
from ...unravelings.protocol import RULE, Adaptive, Rule
from ..protocol import Choice, Transform, pooled, undrawn
from ..route import Place, Route, Window
from .base import MPS
from .sweep_kernels import (
    ADDRESS,
    CENTRE,
    COMPILED,
    DRAW,
    GUIDED,
    PLACE,
    PYTHON,
    WINDOW,
    drops_some,
    rough_site,
    sweep,
)


class _Program(NamedTuple):
    ops: Sequence[Op]
    choices: Sequence[Choice]
    route: Route
    #: The windows, the places in them, a row for each op, and the pools that the rows point into.
    tables: tuple[Any, ...]
    nbytes: int


class Sweep(MPS):
    """A chain of NumPy tensors, given with the centre on the first."""

    _max_bond: int

    def __init__(
        self, arrays: Sequence[Array], dtype: Any, max_bond: int | None, cutoff: float
    ) -> None:
        self._store, self._shapes = _pack(arrays, dtype)
        self.dims, self.ledger = tuple(array.shape[1] for array in arrays), np.zeros(3)
        self._max_bond, self._cutoff = min(max_bond or UNBOUNDED, UNBOUNDED), cutoff
        self._centre, self._losses = 0, np.zeros(len(arrays))

    def _site(self, i: int) -> Array:
        left, d, right = self._shapes[i].tolist()
        return self._store[i, : left * d * right].reshape(left, d, right)

    def _adopt(self, arrays: list[Array], centre: int) -> None:
        (self._store, self._shapes), self._centre = _pack(arrays, self._store.dtype), centre

    def copy(self, member: int) -> list[Any]:
        return [array.copy() for array in self.arrays()]

    def prepare(self, ops: Sequence[Op], choices: Sequence[Choice], route: Route) -> _Program:
        pool, spans = pooled([op.kraus for op in ops], self._store.dtype)
        rows, ruled = np.zeros((len(ops), 9), np.int64), dict[int, Array]()
        rows[:, 0], rows[:, 1:3] = [PYTHON if choice else DRAW for choice in choices], spans
        for number, choice in enumerate(choices):
            if isinstance(choice, Adaptive) and isinstance(rule := choice.choose, Rule):
                rows[number, 0], ruled[number] = COMPILED, rule.data
                rows[number, 6:] = choice.pivot, rule.rough, choice.usual is not None
        data, spans = pooled([*ruled.values(), np.zeros(0)], complex)
        rows[list(ruled), 4:6] = np.array(spans)[:-1]
        tables = *route.tables, rows, pool, data if pool.dtype.kind == "c" else None
        return _Program(ops, choices, route, tables, 2 * pool.nbytes + data.nbytes)

    def run(self, program: _Program, uniforms: Array) -> Array:
        drawn, windows = undrawn(uniforms), program.route.windows
        cursor = np.array([self._centre, 0, -1, 0])
        theta = given = nothing = self._store[0, :0]
        while cursor[WINDOW] < len(windows):
            deadline.check()
            self._store, theta = sweep(
                self._store, self._shapes, self._losses, self.ledger, cursor, theta, given,
                uniforms[0], drawn, self._max_bond, self._cutoff, *program.tables,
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
        if isinstance(choice.choose, Rule):
            program.tables[2][place.number, ADDRESS] = _address(choice.choose.kernel)
            return theta, theta[:0]
        small = self._rough(window, place, theta) if cursor[GUIDED] else None
        isometry = choice.choose(op.kraus, self._view(op, window, place, whole, small))
        drawn[1, 0, place.number] = kind(isometry, choice.pivot)
        return theta, mix(isometry, op.kraus).astype(theta.dtype).ravel()

    def _rough(self, window: Window, place: Place, theta: Array) -> Callable[[], Array] | None:
        """One site of a window without what the split is about to drop, if it will drop any."""
        if not drops_some(self._shapes, window.start, window.width, place.width, self._max_bond):
            return None
        arguments = self._store, self._shapes, window.start, theta, place.offset
        return functools.partial(rough_site, *arguments)


def _pack(arrays: Sequence[Array], dtype: Any) -> tuple[Array, Array]:
    """The store and the shapes by which compiled code holds a chain."""
    store = np.empty((len(arrays), max(array.size for array in arrays)), dtype)
    for row, array in zip(store, arrays, strict=True):
        row[: array.size] = array.ravel()
    return store, np.array([array.shape for array in arrays], np.int64)


@functools.cache
def _address(rule: Any) -> int:
    return address(rule, RULE)
