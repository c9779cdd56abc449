"""Turning operations on any sites into sweeps of windows over neighbouring positions.

An engine merges the tensors of a window, applies the window's operations, and splits it again.
Only operations on different sites are ever reordered.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..operators.checks import Sites


class Member(NamedTuple):
    """Operation ``number`` of a layer, on ``width`` sites from ``offset`` in its window."""

    number: int
    offset: int
    width: int


@dataclass
class Window:
    """``width`` positions from ``start``, and what happens to them."""

    start: int
    width: int
    members: list[Member] = field(default_factory=list)
    #: Whether its two sites change places at the end.
    swap: bool = False
    #: Whether the centre is left on its last position, or on its first.
    rightward: bool = True


@dataclass
class _Group:
    """Operations that one window can hold."""

    sites: Sites
    numbers: list[int]

    @property
    def compact(self) -> bool:
        return self.sites[-1] - self.sites[0] < len(self.sites)


class Route:
    """The windows for operations on ``wheres``, each ascending, with the centre at ``centre``.

    Every site is back in its place at the end.
    """

    def __init__(self, wheres: Sequence[Sites], centre: int) -> None:
        self.windows = _place(_sweeps(_fuse(wheres), centre), wheres)
        _aim_(self.windows)
        ends = np.cumsum([0, *(len(w.members) for w in self.windows)])
        rows = [
            (w.start, w.width, w.swap, w.rightward, ends[i], ends[i + 1])
            for i, w in enumerate(self.windows)
        ]
        #: The same as tables, for compiled code.
        self.window_table = np.array(rows, np.int64).reshape(-1, 6)
        members = [member for w in self.windows for member in w.members]
        self.member_table = np.array(members, np.int64).reshape(-1, 3)


def _within(inner: Sites, outer: Sites) -> bool:
    """Whether ``inner`` is an unbroken run of ``outer``."""
    return inner[0] in outer and outer[outer.index(inner[0]) :][: len(inner)] == inner


def _fuse(wheres: Sequence[Sites]) -> list[_Group]:
    """Let an operation share the window of a wider one just before or after it."""
    groups: dict[int, _Group] = {}
    latest: dict[int, int] = {}
    for number, where in enumerate(wheres):
        before = sorted({latest[site] for site in where if site in latest})
        if before and _within(where, groups[before[-1]].sites):
            groups[before[-1]].numbers.append(number)
            continue
        numbers = []
        for key in before:
            sites = groups[key].sites
            if _within(sites, where) and all(latest[site] == key for site in sites):
                numbers += groups.pop(key).numbers
        groups[number] = _Group(where, [*numbers, number])
        latest.update(dict.fromkeys(where, number))
    return list(groups.values())


def _sweeps(groups: list[_Group], centre: int) -> Iterator[_Group]:
    """Order each level of disjoint groups as one sweep, from the end nearer the centre."""
    for level in _levels(groups):
        level.sort(key=lambda group: group.sites)
        if abs(centre - level[0].sites[0]) > abs(centre - level[-1].sites[-1]):
            level.reverse()
        yield from level
        centre = level[-1].sites[0]


def _levels(groups: list[_Group]) -> Iterator[list[_Group]]:
    """Sets of disjoint groups, each as early as can be. Distant groups keep their order."""
    levels: list[list[_Group]] = []
    depth: dict[int, int] = {}
    for group in groups:
        if not group.compact:
            yield from [*levels, [group]]
            levels, depth = [], {}
            continue
        level = max(depth.get(site, 0) for site in group.sites)
        if level == len(levels):
            levels.append([])
        levels[level].append(group)
        depth.update(dict.fromkeys(group.sites, level + 1))
    yield from levels


def _place(groups: Iterator[_Group], wheres: Sequence[Sites]) -> list[Window]:
    """Add the swaps that bring each group's sites beside its last one.

    Sites stay displaced until another arrangement is needed. So ``(i, j), (i, j + 1), …``
    cost one swap each, and all pairs of a chain cost ``O(L²)``.
    """
    windows: list[Window] = []
    displaced: dict[int, int] = {}
    for group in groups:
        sites = group.sites
        span = range(sites[0], sites[-1] + 1)
        order = [site for site in span if site not in sites] + list(sites)
        wanted = {at: site for at, site in zip(span, order, strict=True) if at != site}
        _rearrange_(windows, displaced, wanted)
        displaced = wanted
        members = [Member(n, sites.index(wheres[n][0]), len(wheres[n])) for n in group.numbers]
        windows.append(Window(span.stop - len(sites), len(sites), members))
    _rearrange_(windows, displaced, {})
    return windows


def _rearrange_(windows: list[Window], now: dict[int, int], wanted: dict[int, int]) -> None:
    """Append the fewest swaps between two arrangements, each a map of position to site."""
    moved = [at for at in now.keys() | wanted.keys() if now.get(at) != wanted.get(at)]
    if not moved:
        return
    span = range(min(moved), max(moved) + 1)
    target = {wanted.get(at, at): at for at in span}
    ranks = [target[now.get(at, at)] for at in span]
    for entering in range(1, len(ranks)):
        for i in range(entering - 1, -1, -1):
            if ranks[i] < ranks[i + 1]:
                break
            ranks[i], ranks[i + 1] = ranks[i + 1], ranks[i]
            last = windows[-1] if windows else None
            if last and (last.start, last.width, last.swap) == (span[i], 2, False):
                last.swap = True
            else:
                windows.append(Window(span[i], 2, swap=True))


def _aim_(windows: list[Window]) -> None:
    """Leave the centre on the side of the next window. The last keeps its direction."""
    for i, window in enumerate(windows):
        if i + 1 < len(windows):
            window.rightward = windows[i + 1].start > window.start
        elif i:
            window.rightward = windows[i - 1].rightward
