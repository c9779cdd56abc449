"""Sorting a stream of gates into layers."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ..operators.channel import Channel


class Layering:
    """Each gate, with its noise, goes in the earliest layer in which its sites are free."""

    def __init__(self) -> None:
        self.layers: list[list[Channel]] = []
        self._free: dict[int, int] = defaultdict(int)

    def align(self, sites: Iterable[int]) -> int:
        """Make ``sites`` wait for one another, and return the first layer free on them all."""
        sites = list(sites)
        layer = max((self._free[site] for site in sites), default=0)
        self._free.update(dict.fromkeys(sites, layer))
        return layer

    def add(self, channels: Sequence[Channel]) -> None:
        """Put ``channels`` in one layer."""
        if channels:
            sites = {site for channel in channels for site in channel.where}
            layer = self.align(sites)
            self.layers += [[]] * (layer == len(self.layers))
            self.layers[layer] += channels
            self._free.update(dict.fromkeys(sites, layer + 1))
