"""Means are found by evolving the observable backward, alone or beside ``ρ`` going forward.

Let the slices be ``G_0 … G_(N−1)``. Each run is truncated as usual::

    ρ_(l+1) ≈ G_l ρ_l        O_l ≈ G_l† O_(l+1)        O_N = O

The Heisenberg picture returns ``⟨O_0|ρ_0⟩``. With both runs, the *corrected* mean is::

    Σ_(l=0…N−1) ⟨O_(l+1)| G_l |ρ_l⟩  −  Σ_(l=1…N−1) ⟨O_l|ρ_l⟩

That is the forward result, plus the effect of each of its truncations as the backward run sees it.
It is exact if either run is, so its error is a product of their errors.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..dynamics.adjoint import Adjoint, Slice, Sliced
from ..engines import heisenberg
from ..engines import selection as engines
from ..engines.heisenberg import HeisenbergOperator
from ..engines.vectorised import Components, Vectorised, components_of
from ..runtime import deadline
from ..tensors import chains
from ..tensors.mpo import MPO
from ..tensors.truncation import CAPPED, DISCARDED
from ..tensors.types import Array
from .layers import Layers
from .reversal import in_reverse
from .setup import RunSetup

# So many copies of ρ are stored, and so many observables go backward beside them at once. With
# their working copies that stays within thirty, and 200 slices take under three forward runs.
_STORED_STATES = 9
_OPERATORS_AT_ONCE = 4
# The MPOs of so many slices are kept, which is enough for the period of most circuits.
_SLICES_KEPT = 16


@dataclass
class Found:
    """These are ``means[output, MPO]``, and at each output the worst of the runs behind them."""

    means: Array
    #: These are the means of a run that meets the other halfway, with no correction.
    uncorrected: Array
    bond_dim: Array
    #: This is the weight that a backward run discarded.
    discarded: Array
    #: This tells whether ``max_bond`` has truncated a backward run.
    capped: bool = False


class _Part(NamedTuple):
    """This is a Hermitian operator, whose mean adds to that of MPO ``number`` with a factor."""

    number: int
    factor: complex
    operator: MPO


class _Moving:
    """This is an operator, with its layers and the site near which the next one starts."""

    def __init__(self, operator: Vectorised, layers: Layers) -> None:
        self.operator = operator
        self._layers = layers
        self._near = 0

    def advance_(self, slices: Sequence[Slice]) -> None:
        for key in slices:
            deadline.check()
            if layer := self._layers.prepared(key, self._near, self.operator):
                self.operator.run(layer.program, np.zeros((1, len(layer.ops))))
                self._near = layer.end

    def advanced(self, slices: Sequence[Slice]) -> "_Moving":
        new = copy.copy(self)
        new.operator = copy.deepcopy(self.operator)
        new.advance_(slices)
        return new


class BackwardRuns:
    """These are the backward runs of some MPOs. ``report(n)`` is told of each ``n`` more means."""

    def __init__(
        self, setup: RunSetup, mpos: Sequence[MPO], reweight: float, report: Callable[[int], object]
    ) -> None:
        self._setup = setup
        self._reweight = reweight
        self._report = report
        self._forward = Sliced(setup.schedule)
        self._backward_layers = Layers(Adjoint(setup.schedule))
        by_output = [list(self._forward.keys(n)) for n in range(setup.schedule.outputs)]
        self._slices = list(itertools.chain.from_iterable(by_output))
        #: For each output, so many slices come before it.
        self._ends = list(itertools.accumulate(map(len, by_output)))
        self._mpos = mpos
        rho, self._initial_loss = engines.initial_density(setup.engine, setup.initial)
        self._initial = components_of(rho)
        shape = len(self._ends), len(mpos)
        self._found = Found(
            means=np.zeros(shape, complex),
            uncorrected=np.zeros(shape, complex),
            bond_dim=np.ones(len(self._ends), int),
            discarded=np.zeros(len(self._ends)),
        )

    def alone(self) -> Found:
        """Return the means in the Heisenberg picture."""
        for number in range(len(self._mpos)):
            for part in self._parts(number):
                self._run_alone(part)
            self._report(len(self._ends))
        return self._found

    def beside_rho(self, reweight: float) -> Found:
        """Return the corrected means, with ``ρ`` going forward at this reweighting."""
        rho = engines.new_density(self._setup.engine, self._setup.initial, reweight)
        start = _Moving(rho, Layers(self._forward))
        pairs = itertools.product(range(len(self._mpos)), range(len(self._ends)))
        while batch := list(itertools.islice(pairs, _OPERATORS_AT_ONCE)):
            tasks = [(part, output) for number, output in batch for part in self._parts(number)]
            for first in range(0, len(tasks), _OPERATORS_AT_ONCE):
                self._run_beside(start, tasks[first : first + _OPERATORS_AT_ONCE])
            self._report(len(batch))
        return self._found

    def _parts(self, number: int) -> list[_Part]:
        whole = self._mpos[number].padded(self._setup.initial.dims)
        return [_Part(number, *part) for part in heisenberg.hermitian_parts(whole)]

    def _begun(self, part: _Part) -> tuple[_Moving, float]:
        """Return a backward run before its first slice, and the offset of its means."""
        operator = HeisenbergOperator(part.operator, self._reweight, self._setup.engine)
        return _Moving(operator, self._backward_layers), operator.offset

    def _run_alone(self, part: _Part) -> None:
        """Run one operator back from each output. If it has gone that way before, it goes on."""
        run, offset = self._begun(part)
        gone: list[Slice] = []
        for output, end in enumerate(self._ends):
            way = self._slices[:end][::-1]
            if way[: len(gone)] != gone:
                run, offset = self._begun(part)
                gone = []
            run.advance_(way[len(gone) :])
            gone = way
            components = run.operator.components()
            mean = heisenberg.overlap(components, self._initial) - offset
            self._note(part, output, run, chains.bond_dim(components.tensors), mean, mean)

    def _run_beside(self, start: _Moving, tasks: Sequence[tuple[_Part, int]]) -> None:
        """Run some operators back, each from its own output, along one reversed run of ``ρ``."""
        sums = [_Correction(*self._begun(part), self._ends[output]) for part, output in tasks]
        steps = range(max(each.end for each in sums))
        for step, forward in in_reverse(start, steps, self._advanced, _STORED_STATES):
            # The sum is exact only from the true initial state, which the forward run has
            # truncated.
            rho = forward.operator.components() if step else self._initial
            key = self._slices[step]
            for each in sums:
                if step < each.end:
                    each.step_back_(step, key, self._slice_tensors(key), rho)
        for (part, output), each in zip(tasks, sums, strict=True):
            self._note(part, output, each.run, each.bond_dim, *each.means(self._initial))

    def _advanced(self, run: _Moving, steps: range) -> _Moving:
        return run.advanced(self._slices[steps.start : steps.stop])

    @functools.cached_property
    def _slice_tensors(self) -> Callable[[Slice], list[Array]]:
        forward = self._forward
        dims = self._setup.initial.dims
        return functools.lru_cache(_SLICES_KEPT)(
            lambda key: heisenberg.slice_tensors(forward.layer(key), dims)
        )

    def _note(
        self, part: _Part, output: int, run: _Moving, bond_dim: int, mean: float, uncorrected: float
    ) -> None:
        found = self._found
        truncation = run.operator.truncation
        if truncation[CAPPED]:
            found.capped = True
            bond_dim = self._setup.engine.max_bond or bond_dim
        found.means[output, part.number] += part.factor * mean
        found.uncorrected[output, part.number] += part.factor * uncorrected
        found.bond_dim[output] = max(found.bond_dim[output], bond_dim)
        discarded = truncation[DISCARDED] + self._initial_loss
        found.discarded[output] = max(found.discarded[output], discarded)


class _Correction:
    """This adds up the corrected mean of one operator, as it goes back from slice ``end``."""

    def __init__(self, run: _Moving, offset: float, end: int) -> None:
        self.run = run
        self.end = end
        self.bond_dim = 1
        self._offset = offset
        self._components = run.operator.components()
        self._correction = 0.0
        self._halfway: float | None = None

    def step_back_(self, step: int, key: Slice, across: list[Array], rho: Components) -> None:
        """Take the operator back through a slice, before which the state was ``rho``."""
        untruncated = heisenberg.overlap(self._components, rho, across)
        self.run.advance_([key])
        self._components = self.run.operator.components()
        truncated = heisenberg.overlap(self._components, rho)
        self._correction += untruncated - truncated
        if step == self.end // 2:
            self._halfway = truncated
        self.bond_dim = max(self.bond_dim, chains.bond_dim(self._components.tensors))

    def means(self, initial: Components) -> tuple[float, float]:
        """Return the corrected mean, and the best one with no correction."""
        backward = heisenberg.overlap(self._components, initial)
        is_exact = not self.run.operator.truncation[CAPPED]
        uncorrected = backward if is_exact or self._halfway is None else self._halfway
        return backward + self._correction - self._offset, uncorrected - self._offset
