"""What a solver receives of any dynamics."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..operators.checks import Array, Sites


class Layer(NamedTuple):
    """Channels that act in order: the sites of each, ascending, and its Kraus operators."""

    wheres: tuple[Sites, ...]
    stacks: Sequence[Array]
    #: Measurements whose outcome is kept: the number of the channel, and its classical bit.
    records: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, channels: Sequence[tuple[Sites, Array]]) -> "Layer":
        """A layer from pairs of sites and operators."""
        return cls(tuple(where for where, _ in channels), [stack for _, stack in channels])


class Schedule(abc.ABC):
    """A dynamics on given sites, cut into layers between given output times.

    Layers go by keys, so that a solver prepares each one once however often it comes.
    """

    #: The largest time step, or None for a circuit.
    dt: float | None = None
    #: Whether each trajectory has a realisation of its own.
    random = False

    @abc.abstractmethod
    def keys(self, output: int) -> Iterator[Any]:
        """The layers that lead from the previous output time to this one.

        A layer that will never come again stands for itself.
        """

    @abc.abstractmethod
    def layer(self, key: Any) -> Layer:
        """The layer of a key."""

    @abc.abstractmethod
    def identity(self) -> Any:
        """What tells this schedule from others in a fingerprint."""

    def realisation(self, rng: np.random.Generator) -> "Schedule":
        """The schedule of one trajectory."""
        return self


class Dynamics(abc.ABC):
    """Anything that the solvers can run."""

    @abc.abstractmethod
    def _site_dims(self) -> dict[int, int]:
        """The dimensions that its one-site operators reveal."""

    def _default_dim(self) -> int:
        """The dimension of a site that nothing else tells of."""
        return 2

    @abc.abstractmethod
    def _check(self, dims: Sites, size_limit: int) -> None:
        """Refuse to run on sites that do not fit, or with local matrices above the limit."""

    @abc.abstractmethod
    def _schedule(self, dims: Sites, t0: float, times: Array, dt: float | None) -> Schedule:
        """Its layers."""
