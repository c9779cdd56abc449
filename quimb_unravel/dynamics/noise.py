"""The channels of all jumps over one time step, to second order."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..operators import limits
from ..operators.checks import Array, Sites
from ..operators.dissipator import jump_kraus
from ..operators.jump import Jump
from ..operators.matrices import dagger, embed
from .schedule import Emitter, Op


class _Source(NamedTuple):
    sites: Sites
    c: Array
    rate: float
    #: Of the table of coefficients, which then multiplies ``rate``.
    column: int | None


class Noise:
    """Jumps in classes that commute within themselves, applied as ``A(dt/2) B(dt) A(dt/2)``."""

    def __init__(self, jumps: Sequence[Jump], columns: Sequence[int | None], dims: Sites) -> None:
        self.sources: list[_Source] = []
        self._numbers: list[int] = []
        for number, (jump, column) in enumerate(zip(jumps, columns, strict=True)):
            sites, rate = tuple(sorted(jump.where)), 1 if callable(jump.rate) else jump.rate
            if rate and jump.matrix.any():
                c = embed(jump.matrix, jump.where, sites, dims)
                self.sources.append(_Source(sites, c, rate, column))
                self._numbers.append(number)
        self.varies = any(source.column is not None for source in self.sources)
        *outer, inner = _classes(self.sources, dims) or [[]]
        halves = [(index, 0.5) for members in outer for index in members]
        self._sequence = [*halves, *((index, 1.0) for index in inner), *halves[::-1]]
        self._known: dict[tuple[bytes, float], list[Array]] = {}

    def ops(self, dt: float, row: Array) -> list[Op]:
        """The noise of a step, with the rates of one ``row`` of the table."""
        known = self._known if len(self._known) < 1000 else {}
        found = []
        for index, share in self._sequence:
            sites, c, rate, column = self.sources[index]
            factor = 1 if column is None else row[column].real
            exposure = rate * share * dt * factor
            if exposure:
                key = c.tobytes(), exposure
                if key not in known:
                    known[key] = _in_turn(c, exposure)
                duration = share * dt / len(known[key])
                emitter = Emitter(self._numbers[index], c, rate * factor, duration)
                found += [Op(sites, kraus, emitter=emitter) for kraus in known[key]]
        self._known = known
        return found


def _in_turn(c: Array, exposure: float) -> list[Array]:
    """The channel of a jump. On a large site it is several equal ones, each of few operators."""
    large = len(c) > limits.JUMP_SIZE
    count = math.ceil(exposure * np.linalg.norm(c, 2) ** 2) or 1 if large else 1
    return [jump_kraus(c, exposure / count)] * count


def _classes(sources: Sequence[_Source], dims: Sites) -> list[list[int]]:
    classes: list[list[int]] = []
    placed: dict[int, list[tuple[int, _Source]]] = defaultdict(list)
    for number, source in enumerate(sources):
        neighbours = (pair for site in source.sites for pair in placed[site])
        barred = {index for index, other in neighbours if not _commute(source, other, dims)}
        index = min(set(range(len(classes) + 1)) - barred)
        classes += [[]] * (index == len(classes))
        classes[index].append(number)
        for site in source.sites:
            placed[site].append((index, source))
    return classes


def _commute(first: _Source, second: _Source, dims: Sites) -> bool:
    """Whether two dissipators surely commute: equal, or ``ab = λ ba`` and ``ab† = λ* b†a``."""
    if first.sites == second.sites and np.array_equal(first.c, second.c):
        return True
    sites = tuple(sorted({*first.sites, *second.sites}))
    if math.prod(dims[site] for site in sites) > 64:
        return False
    a, b = (embed(s.c / np.abs(s.c).max(), s.sites, sites, dims) for s in (first, second))
    phase = np.exp(1j * np.angle(np.vdot(b @ a, a @ b)))
    defects = a @ b - phase * b @ a, a @ dagger(b) - phase.conjugate() * dagger(b) @ a
    return bool(np.abs(defects).max() < 1e-12)
