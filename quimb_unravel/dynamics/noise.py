"""The channels of all jumps over one time step, to second order."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..operators import limits
from ..operators.checks import Array, Sites
from ..operators.dissipator import jump_kraus
from ..operators.jump import Jump, sum_as_matrix, summands
from ..operators.local import parts, rows
from ..operators.matrices import dagger, embed
from ..operators.mpo_exponential import Sized, Wide, powers_of
from ..tensors import chains as forms
from ..tensors.mpo import String, summed
from .schedule import Emitter, Op

# A collective jump of up to so many rows is built as a matrix.
_SMALL_SUM = 16
# A wide jump acts in several turns in a step in which it could come more often than this.
_MOST_IN_A_TURN = 1.0


class _WideSource:
    def __init__(self, jump: Jump, dims: Sites, rate: float, column: int | None) -> None:
        terms: list[Any] = [(term.coeff, term) for term in summands(jump)] or [(1, jump)]
        self.c = Sized.of(summed([(w, String.of(term, dims)) for w, term in terms], dims))
        self.sites, self.rate, self.column = tuple(sorted(jump.where)), rate, column
        self.mark = [[(str(term.where), w, parts(term)) for w, term in terms], rate, column]

    @functools.cached_property
    def _operators(self) -> tuple[Sized, list[Sequence[Array]]]:
        (sites, c), size = self.c
        loss = forms.compressed(forms.applied(forms.adjoint(c), c))
        return Sized(String(sites, loss), size**2), powers_of(self.c.string)

    def turns(self, exposure: float, allowed: float) -> list[Wide]:
        count = math.ceil(exposure * self.c.size**2 / _MOST_IN_A_TURN)
        (loss, powers), each = self._operators, exposure / count
        powers = [forms.scaled(c, n * math.log(each) / 2) for n, c in enumerate(powers, 1)]
        return [Wide(loss.times(-each / 2), allowed, powers)] * count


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
        self.wide: list[_WideSource] = []
        numbers, wide_numbers = list[int](), list[int]()
        for number, (jump, column) in enumerate(zip(jumps, columns, strict=True)):
            sites, rate = tuple(sorted(jump.where)), 1 if callable(jump.rate) else jump.rate
            if not rate:
                continue
            if is_wide_jump(jump, dims):
                if (source := _WideSource(jump, dims, rate, column)).c.size:
                    self.wide.append(source)
                    wide_numbers.append(number)
            elif (c := sum_as_matrix(jump, dims) if summands(jump) else jump.matrix).any():
                self.sources.append(_Source(sites, embed(c, jump.where, sites, dims), rate, column))
                numbers.append(number)
        self._all: list[_Source | _WideSource] = [*self.sources, *self.wide]
        self._numbers, self.acts = numbers + wide_numbers, bool(self._all)
        self.varies = any(source.column is not None for source in self._all)
        alone = [[index] for index in range(len(self.sources), len(self._all))]
        *outer, inner = _classes(self.sources, dims) + alone or [[]]
        halves = [(index, 0.5) for members in outer for index in members]
        self._sequence = [*halves, *((index, 1.0) for index in inner), *halves[::-1]]
        self._known: dict[tuple[bytes | int, float], list[Any]] = {}

    def sizes(self) -> Iterator[tuple[Sites, int | None, float]]:
        """Of each jump: its sites, its column, and the rate that a time step must resolve."""
        for sites, c, rate, column in self.sources:
            yield sites, column, rate * float(np.linalg.norm(c, 2)) ** 2
        for wide in self.wide:
            yield wide.sites, wide.column, wide.rate * wide.c.size**2

    def ops(self, dt: float, row: Array, allowed: float) -> list[Op]:
        """The noise of a step, with the rates of one ``row`` of the table.

        Compressing a wide jump may cost the amplitude ``allowed``.
        """
        known = self._known if len(self._known) < 1000 else {}
        found = []
        for index, share in self._sequence:
            source = self._all[index]
            rate = source.rate * (1 if source.column is None else row[source.column].real)
            if not (exposure := rate * share * dt):
                continue
            if isinstance(source, _WideSource):
                if exposure * source.c.size**2 < 1e-60:
                    continue
                if (index, exposure) not in known:
                    known[index, exposure] = source.turns(exposure, allowed)
                turns = known[index, exposure]
                emitter = Emitter(self._numbers[index], np.zeros(0), rate, share * dt / len(turns))
                found += [Op.of_wide(wide, emitter) for wide in turns]
                continue
            if (key := (source.c.tobytes(), exposure)) not in known:
                known[key] = _in_turn(source.c, exposure)
            emitter = Emitter(self._numbers[index], source.c, rate, share * dt / len(known[key]))
            found += [Op(source.sites, kraus, emitter=emitter) for kraus in known[key]]
        self._known = known
        return found


def is_wide_jump(jump: Jump, dims: Sites) -> bool:
    """Whether it is applied as an MPO."""
    if len(jump.where) == 1:
        return False
    if summands(jump):
        return math.prod(dims[site] for site in jump.where) > _SMALL_SUM
    return rows(jump) > limits.JUMP_SIZE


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
