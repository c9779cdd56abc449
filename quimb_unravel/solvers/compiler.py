"""Preparing layers for an engine, once each."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..chain.program import Program
from ..chain.route import Route
from ..dynamics.schedule import Layer, Schedule
from ..operators.checks import Array

T = TypeVar("T")

# Bytes of prepared layers that are kept. Later layers are prepared each time that they come.
_BUDGET = 2**26
# Stands in the program for an operation that the solver carries out itself.
DEFERRED = np.zeros((1, 0, 0))


class Prepared(NamedTuple):
    """A layer, its program, and how many choices of each kind are already made in it."""

    layer: Layer
    program: Program
    choices: Array | None = None


class Memo(Generic[T]):
    """A function of Kraus operators that remembers its latest answers."""

    def __init__(self, function: Callable[[Array], T]) -> None:
        self._function = function
        self._known: dict[tuple[bytes, int], T] = {}
        self._bytes = 0

    def __call__(self, kraus: Array) -> T:
        key, known = (kraus.tobytes(), len(kraus)), self._known
        if key not in known:
            self._bytes += 1000 + kraus.nbytes
            if self._bytes > _BUDGET // 16:
                self._known, self._bytes = (known := {}), 0
            known[key] = self._function(kraus)
        return known[key]


class Compiler(abc.ABC):
    """Turns the keys of a schedule into programs."""

    def __init__(self, schedule: Schedule, dtype: Any) -> None:
        self._schedule, self._dtype = schedule, dtype
        self._prepared: dict[Any, Prepared] = {}
        self._routes: dict[Any, Route] = {}
        self._bytes = 0

    def __call__(self, key: Any, centre: int) -> Prepared:
        """The layer of ``key``, for a chain with its centre at ``centre``."""
        if isinstance(key, Layer):
            return self._prepare(key, centre)
        prepared = self._prepared.get((key, centre))
        if prepared is None:
            prepared = self._prepare(self._schedule.layer(key), centre)
            if self._bytes < _BUDGET:
                self._bytes += prepared.program.nbytes
                self._prepared[key, centre] = prepared
        return prepared

    def _program(self, layer: Layer, centre: int, stacks: list[Array]) -> Program:
        route = self._routes.get((layer.wheres, centre)) or Route(layer.wheres, centre)
        if len(self._routes) < 64:
            self._routes[layer.wheres, centre] = route
        deferred = [number for number, stack in enumerate(stacks) if stack is DEFERRED]
        return Program(route, stacks, self._dtype, deferred)

    @abc.abstractmethod
    def _prepare(self, layer: Layer, centre: int) -> Prepared: ...
