"""The final measurements of a circuit, and their errors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..chain.sample import draw, sample
from ..operators import checks
from ..operators.channel import Channel
from ..operators.checks import Array, Sites
from ..operators.local import check_fits
from ..operators.matrices import frozen, square


class Readout:
    """Which site each classical bit reads at the end. Its errors affect ``counts`` alone.

    Parameters
    ----------
    sites : sequence of int or None
        One entry for each classical bit. A bit with None reads no site.
    confusion : mapping of int to matrix, optional
        For a bit, ``confusion[bit][true, reported]`` is a probability.
    noise : list of Channel, optional
        One-site channels that act just before each measurement of their site.

    Examples
    --------
    >>> Readout([2, 0], confusion={1: [[0.99, 0.01], [0.05, 0.95]]})
    Readout(sites=(2, 0))
    """

    def __init__(
        self,
        sites: Iterable[int | None],
        *,
        confusion: Mapping[int, Any] | None = None,
        noise: Iterable[Channel] = (),
    ) -> None:
        if not isinstance(sites, Iterable):
            raise TypeError(f"`sites` must list a site for each bit, but got {sites!r}.")
        self.sites = tuple(None if s is None else checks.integer("sites", s, 0) for s in sites)
        self.confusion = {
            checks.integer("confusion", bit, 0): _stochastic(f"confusion[{bit}]", matrix)
            for bit, matrix in (confusion or {}).items()
        }
        if max(self.confusion, default=-1) >= len(self.sites):
            raise ValueError(f"`confusion` names a bit past the {len(self.sites)} of `sites`.")
        self.noise: tuple[Channel, ...] = checks.list_of("noise", noise, Channel)
        if any(len(channel.where) > 1 for channel in self.noise):
            raise ValueError("`noise` must hold one-site channels.")
        #: The bits in the order in which they are measured. It matters if a site is read twice.
        self._order: Sequence[int] = range(len(self.sites))

    def __repr__(self) -> str:
        return f"Readout(sites={self.sites})"

    def _check(self, dims: Sites) -> None:
        for channel in self.noise:
            check_fits("readout", channel.kraus.shape[1], channel.where, dims)
        for bit, site in enumerate(self.sites):
            d = 2 if site is None else dims[min(site, len(dims) - 1)]
            size = len(self.confusion[bit]) if bit in self.confusion else d
            if site is not None:
                check_fits("readout", size, (site,), dims)

    def _identity(self) -> Any:
        noise = [(channel.where, channel.kraus) for channel in self.noise]
        return [self.sites, sorted(self.confusion.items()), noise]

    def _shots(
        self,
        arrays: Sequence[Array],
        recorded: Mapping[int, int],
        shots: int,
        rng: np.random.Generator,
    ) -> list[str]:
        """Bit strings from a final state, and from the bits ``recorded`` on the way there."""
        before: dict[int, Array] = {}
        for channel in self.noise:
            site, (_, d, _) = channel.where[0], channel.kraus.shape
            earlier = before.get(site, np.eye(d)[None])
            before[site] = (channel.kraus[:, None] @ earlier).reshape(-1, d, d)
        levels = sample(arrays, shots, before, rng)
        bits, seen = np.zeros((shots, len(self.sites)), np.uint8), set()
        for bit in self._order:
            read = self.sites[bit]
            if read in seen and read in before:
                flips = (np.abs(before[read]) ** 2).sum(axis=0).T
                levels[:, read] = draw(flips[levels[:, read]], rng)
            seen.add(read)
            bits[:, bit] = recorded.get(bit, 0) if read is None else levels[:, read]
            if bit in self.confusion:
                bits[:, bit] = draw(self.confusion[bit][bits[:, bit]], rng)
        return [row.tobytes().decode() for row in bits + np.uint8(ord("0"))]


class Measurement(Channel):
    """A measurement in mid-circuit, whose outcome goes to a classical bit."""

    def __init__(self, site: int, bit: int) -> None:
        super().__init__([np.diag([1, 0]), np.diag([0, 1])], site)
        self.bit = bit


def _stochastic(name: str, value: Any) -> Array:
    matrix = square(name, value)
    if matrix.imag.any() or matrix.real.min() < 0 or np.abs(matrix.sum(axis=1) - 1).max() > 1e-8:
        raise ValueError(f"`{name}` must hold probabilities, each row adding up to 1.")
    return frozen(matrix.real.copy())
