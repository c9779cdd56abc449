"""What a solver needs of any state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from ..dynamics.schedule import Op
from ..operators.checks import Array
from ..tensors.mpo import String
from ..tensors.probes import Probes
from ..unravelings.protocol import Adaptive
from .route import Route


class Transform(NamedTuple):
    """Stands for a matrix that is too large to build: a function of ``θ[left, D, right]``."""

    apply: Callable[[Array], Array]


class Watch(NamedTuple):
    """Asks that the chance of a wide jump's click be added to ``chances[1]`` whenever it acts."""

    chances: Array


#: What an op needs during the run. With None, Born's rule draws one of its matrices as they are.
Choice: TypeAlias = Adaptive | Transform | Watch | None


class Reading(NamedTuple):
    """A measurement of a state. Each array has a row for each member."""

    expectations: Array
    entropies: Array
    bond: Array
    #: The sum, over all splits so far, of the share of the squared norm that was dropped.
    discarded: Array
    #: The reduced states, and after them whatever a solver adds.
    matrices: tuple[Array, ...] = ()


class Program(Protocol):
    """A layer, as one kind of state has prepared it."""

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it takes."""


class State(Protocol):
    """Some kets that evolve side by side, or one density matrix: its *members*."""

    def prepare(self, ops: Sequence[Op], choices: Sequence[Choice], route: Route) -> Program:
        """A program that any state of this kind and these sites can run."""

    def run(self, program: Any, uniforms: Array) -> Array:
        """Apply a layer, in its route's order, and return what was drawn.

        ``uniforms[member, op]`` picks the outcome, and a negative one skips the op. The answer
        holds the outcome at ``[0, member, op]``, and the kind of an adaptive choice at ``[1, …]``,
        or −1 where none was made.
        """

    def measure(self, probes: Probes) -> Reading:
        """Measuring never changes the state."""

    def copy(self, member: int) -> list[Any]:
        """The tensors ``A[left, site, right]`` of a member, to keep."""


class Image(NamedTuple):
    """What a wide operator would make of some members."""

    #: The squared norm of each.
    chances: Array
    #: Makes it the state, normalised, for the members that a mask picks among these.
    keep: Callable[[Array], None]


class Body(Protocol):
    """A state, opened to wide operators."""

    def image(self, operator: String, members: Array) -> Image:
        """The state is not changed until the image is kept."""


class Kets(State, Protocol):
    """A state that bit strings can be drawn from."""

    def expectations(self, probes: Probes) -> Array:
        """Return the means of the strings. Not even the rounding of the state is changed."""

    def sample(self, uniforms: Array, before: Mapping[int, Array]) -> Array:
        """The level that each of ``uniforms[member, site, shot]`` picks.

        ``before[i]`` is a stack of matrices, of which each shot picks its own on site ``i`` first.
        """


def undrawn(uniforms: Array) -> Array:
    """The answer of `State.run` before anything is drawn or chosen."""
    drawn = np.zeros((2, *uniforms.shape), np.int64)
    drawn[1] = -1
    return drawn


def pooled(arrays: Sequence[Array], dtype: Any) -> tuple[Array, list[tuple[int, int]]]:
    """For compiled code: the distinct ones end to end, and where each begins and ends."""
    spans, distinct, end = dict[int, tuple[int, int]](), [], 0
    for array in arrays:
        if id(array) not in spans:
            spans[id(array)] = end, (end := end + array.size)
            distinct.append(array)
    return np.concatenate(distinct, axis=None).astype(dtype), [spans[id(a)] for a in arrays]
