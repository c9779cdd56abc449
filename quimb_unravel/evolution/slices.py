"""Operators move through a run slice by slice here, forward or backward, and can be copied."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from ..dynamics.adjoint import Adjoint, Slice, Sliced
from ..engines import selection as engines
from ..engines.components import Components
from ..engines.heisenberg import HeisenbergOperator
from ..engines.overlaps import Piece, pieces_of
from ..engines.vectorised import Vectorised, components_of
from ..runtime import deadline
from ..tensors.mpo import MPO
from .layers import Layers
from .reversal import in_reverse
from .setup import RunSetup

Operator = TypeVar("Operator", bound=Vectorised)

# So many copies of ρ are stored. With four observables and all working copies that stays within
# thirty, and 200 slices take under three forward runs.
_STORED_STATES = 9
# Each stored state is one more level of recursion, of which Python has a thousand.
_MOST_STORED_STATES = 200
# An MPO in blocks takes about this share of the memory of a dense one, although it is complex.
_SIZE_IN_BLOCKS = 0.5
# The pieces of so many slices are kept, which is enough for the period of most circuits.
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
        self.dims = setup.initial.dims
        self._forward = Sliced(setup.schedule)
        self._forward_layers = Layers(self._forward)
        self._backward_layers = Layers(Adjoint(setup.schedule))
        self._pieces_of = functools.lru_cache(_SLICES_KEPT)(self._new_pieces)
        self.slices, self.ends = self._forward.in_order()
        rho, self.initial_loss = engines.initial_density(setup.engine, setup.initial)
        #: This is the initial state, before ``max_bond`` has truncated it.
        self.initial = components_of(rho, setup.engine.charges)

    def backward(
        self, operator: MPO, reweight: float = 1, max_bond: int | None = None
    ) -> Moving[HeisenbergOperator]:
        """Return the backward run of an MPO on the whole chain, with the run's or this cap."""
        options = self._setup.engine
        options = dataclasses.replace(options, max_bond=max_bond or options.max_bond)
        begun = HeisenbergOperator(operator, reweight, options)
        return Moving(begun, self._backward_layers)

    def states_in_reverse(
        self, count: int, reweight: float, spare_entries: int = 0
    ) -> Iterator[tuple[int, Components]]:
        """Yield the first ``count`` slices' numbers, last first, with the ``ρ`` before each.

        More states are stored, and fewer found twice, if they fit in the ``spare_entries``.
        """
        options = self._setup.engine
        start = Moving(
            engines.new_density(options, self._setup.initial, reweight), self._forward_layers
        )
        entries = sum(d * d for d in self.dims) * (options.max_bond or math.inf) ** 2
        entries *= _SIZE_IN_BLOCKS if options.charges else 1
        stored = max(_STORED_STATES, min(int(spare_entries / entries), _MOST_STORED_STATES))
        for step, moving in in_reverse(start, range(count), self._advanced, stored):
            yield step, moving.operator.components()

    def pieces(self, step: int) -> list[Piece]:
        """Return a slice as `overlap` takes it."""
        return self._pieces_of(self.slices[step])

    def _new_pieces(self, key: Slice) -> list[Piece]:
        return pieces_of(self._forward.layer(key), self.dims, not self._setup.engine.charges)

    def _advanced(self, moving: Moving[Operator], steps: range) -> Moving[Operator]:
        return moving.advanced(self.slices[steps.start : steps.stop])
