"""Operators move through a run slice by slice here, forward or backward, and can be copied."""

import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from ..dynamics.adjoint import Adjoint, Slice, Sliced
from ..engines import heisenberg
from ..engines import selection as engines
from ..engines.heisenberg import HeisenbergOperator
from ..engines.vectorised import Components, Vectorised, components_of
from ..runtime import deadline
from ..tensors.mpo import MPO
from ..tensors.types import Array
from .layers import Layers
from .reversal import in_reverse
from .setup import RunSetup

Operator = TypeVar("Operator", bound=Vectorised)

# So many copies of ρ are stored. With four observables and all working copies that stays within
# thirty, and 200 slices take under three forward runs.
_STORED_STATES = 9
# The MPOs of so many slices are kept, which is enough for the period of most circuits.
_SLICES_KEPT = 16


class Moving(Generic[Operator]):
    """This is an operator, with its layers and the site near which the next one starts."""

    def __init__(self, operator: Operator, layers: Layers) -> None:
        self.operator = operator
        self._layers = layers
        self._near = 0

    def advance_(self, slices: Sequence[Slice]) -> None:
        """Take it through these slices."""
        for key in slices:
            deadline.check()
            if layer := self._layers.prepared(key, self._near, self.operator):
                self.operator.run(layer.program, np.zeros((1, len(layer.ops))))
                self._near = layer.end

    def advanced(self, slices: Sequence[Slice]) -> "Moving[Operator]":
        """Return a copy that has gone through these slices."""
        new = copy.copy(self)
        new.operator = copy.deepcopy(self.operator)
        new.advance_(slices)
        return new


class SlicedRun:
    """These are the slices of a run, and the state before the first."""

    def __init__(self, setup: RunSetup) -> None:
        self._setup = setup
        self._forward = Sliced(setup.schedule)
        self._forward_layers = Layers(self._forward)
        self._backward_layers = Layers(Adjoint(setup.schedule))
        self._mpo_of = functools.lru_cache(_SLICES_KEPT)(self._new_mpo)
        self.slices, self.ends = self._forward.in_order()
        rho, self.initial_loss = engines.initial_density(setup.engine, setup.initial)
        #: This is the initial state, before ``max_bond`` has truncated it.
        self.initial = components_of(rho)

    def backward(self, operator: MPO, reweight: float = 1) -> Moving[HeisenbergOperator]:
        """Return the backward run of an MPO on the whole chain, before it has moved."""
        begun = HeisenbergOperator(operator, reweight, self._setup.engine)
        return Moving(begun, self._backward_layers)

    def states_in_reverse(self, count: int, reweight: float) -> Iterator[tuple[int, Components]]:
        """Yield the first ``count`` slices' numbers, last first, with the ``ρ`` before each."""
        rho = engines.new_density(self._setup.engine, self._setup.initial, reweight)
        start = Moving(rho, self._forward_layers)
        for step, moving in in_reverse(start, range(count), self._advanced, _STORED_STATES):
            yield step, moving.operator.components()

    def mpo(self, step: int) -> list[Array]:
        """Return the tensors of a slice, for `heisenberg.overlap`."""
        return self._mpo_of(self.slices[step])

    def _new_mpo(self, key: Slice) -> list[Array]:
        return heisenberg.slice_tensors(self._forward.layer(key), self._setup.initial.dims)

    def _advanced(self, moving: Moving[Operator], steps: range) -> Moving[Operator]:
        return moving.advanced(self.slices[steps.start : steps.stop])
