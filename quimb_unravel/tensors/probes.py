"""What a state is asked to measure."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from ..operators.checks import Sites
from .mpo import String

T = TypeVar("T")


class Region(NamedTuple):
    """Ascending sites, and the order of their entropy."""

    sites: Sequence[int]
    order: float = 1

    @property
    def cut(self) -> int | None:
        """The cut that ends them, if they are the first sites of the chain."""
        return len(self.sites) if not self.sites or self.sites[-1] < len(self.sites) else None


class Probes:
    """The strings to measure, the regions to take entropies of, and the sites to reduce to."""

    def __init__(self, strings: list[String], regions: list[Region], reduced: list[Sites]) -> None:
        self.strings, self.regions, self.reduced = strings, regions, reduced
        self._forms: dict[Any, Any] = {}

    def form(self, make: Callable[..., T], *arguments: Any) -> T:
        """``make(self, *arguments)``, made once: each kind of state has its own form of them."""
        if (key := (make, *arguments)) not in self._forms:
            self._forms[key] = make(self, *arguments)
        found: T = self._forms[key]
        return found
