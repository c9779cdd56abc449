"""A schedule's layers, with the unraveling applied, prepared for a state once each."""

import functools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.schedule import Op, Schedule
from ..engines.protocol import Program, State, Watch
from ..engines.route import Route
from ..operators.checks import Array, Sites
from ..operators.matrices import frozen, per_channel
from ..operators.products import one_site_factors
from ..unravelings.mixing import kind, mix, pivot_of
from ..unravelings.photon_number import on_ladder
from ..unravelings.protocol import Adaptive, BuiltIn, choice_for, factorises, merges_up_to

# Bytes of prepared layers that are kept. Later layers are prepared each time that they come.
_BUDGET = 2**26
#: In the place of a kind of choice, where none is made ahead of the run.
NO_CHOICE = -1


class Mixed(NamedTuple):
    """What an unraveling makes of a channel ahead of the run."""

    kraus: Array
    choice: Adaptive | Watch | None
    kind: int
    #: A number that it shares with the same noise at other strengths.
    mark: int = 0
    #: One bit for each of its outcomes that is likely enough to matter.
    possible: int = 0


class Layer(NamedTuple):
    """Ops, ready to run."""

    ops: list[Op]
    mixed: list[Mixed]
    program: Program
    #: The site near which the next layer starts.
    end: int
    conditions: list[tuple[int, Callable[[Array], Array]]]
    #: Each op that writes a bit, the bit, and the value that each outcome writes.
    slots: list[tuple[int, int, Array]]
    #: Room for what a solver works out about this layer, and wants to keep with it.
    notes: dict[Any, Any]


class Layers:
    """The cache. With no ``unraveling``, channels are applied whole."""

    def __init__(self, schedule: Schedule, unraveling: BuiltIn | None = None) -> None:
        self._schedule, self._unraveling = schedule, unraveling
        self._known: dict[Any, Layer] = {}
        self._routes: dict[Any, Route] = {}
        self._bytes = 0
        self._mixed = functools.cache(lambda dims: per_channel(lambda K: self._mix(K, dims)))

    def prepared(self, key: Any, near: int, state: State) -> Layer | None:
        """The layer of ``key``, starting from the end that is ``near``. None if it is empty."""
        repeats = not isinstance(key, list)
        if repeats and (key, near) in self._known:
            return self._known[key, near]
        if not (ops := self._schedule.layer(key)):
            return None
        if self._unraveling and factorises(self._unraveling):
            ops = [part for op in ops for part in self._factors(op)]
        if self._unraveling and (most := merges_up_to(self._unraveling)):
            ops = _paired(ops, most)
        wheres, mixed = tuple(op.sites for op in ops), [self.mixed(op) for op in ops]
        route = self._routes.get((wheres, near)) or Route.starting_near(near, wheres)
        if len(self._routes) < 64:
            self._routes[wheres, near] = route
        final = [
            op if m.kraus is op.kraus else op._replace(kraus=m.kraus)
            for op, m in zip(ops, mixed, strict=True)
        ]
        layer = Layer(
            ops,
            mixed,
            state.prepare(final, [m.choice for m in mixed], route),
            route.end,
            [(number, op.when) for number, op in enumerate(ops) if op.when],
            [
                (number, op.slot, np.array(op.values or range(len(op.kraus))))
                for number, op in enumerate(ops)
                if op.slot is not None
            ],
            {},
        )
        if repeats and (self._bytes < _BUDGET or len(self._known) < 16):
            self._bytes += layer.program.nbytes + 500 * len(ops)
            self._known[key, near] = layer
        return layer

    def mixed(self, op: Op) -> Mixed:
        """The operators that the state is to draw from."""
        if self._unraveling is None or len(op.kraus) == 1:
            return Mixed(op.kraus, None, NO_CHOICE)
        if op.wide:
            isometry, _ = on_ladder(self._unraveling, len(op.kraus))
            made = kind(isometry, 0)
            # A jump's mark is its number, from 1. Only a click can be so rare as never to be drawn.
            mark = op.emitter.jump + 1 if op.emitter else 0
            return Mixed(isometry[:, None], None, made, mark, 0b11 * (made == 0))
        if op.slot is not None:
            return self._marked(op.kraus, op.kraus, None, NO_CHOICE)
        return self._mixed(self._dims(op))(op.kraus)

    def _dims(self, op: Op) -> Sites:
        return tuple(self._schedule.dims[site] for site in op.sites)

    def _factors(self, op: Op) -> list[Op]:
        noise = len(op.kraus) > 1 and len(op.sites) > 1 and op.slot is None
        if factors := noise and _factors_on(self._dims(op))(op.kraus):
            return [
                op._replace(sites=(i,), kraus=K) for i, K in zip(op.sites, factors, strict=True)
            ]
        return [op]

    def _mix(self, kraus: Array, dims: Sites) -> Mixed:
        assert self._unraveling is not None
        choice = choice_for(self._unraveling, frozen(kraus), dims)
        later, ahead = (choice, choice.usual) if isinstance(choice, Adaptive) else (None, choice)
        if ahead is None:
            return self._marked(kraus, kraus, later, NO_CHOICE)
        return self._marked(kraus, mix(ahead, kraus), later, kind(ahead, pivot_of(kraus)))

    def _marked(self, given: Array, kraus: Array, choice: Adaptive | None, made: int) -> Mixed:
        direction = np.rint(7.3 * given[1] / (np.abs(given[1]).max() or 1)) + 0j
        chances = np.linalg.norm(kraus[:63], axis=(1, 2)) ** 2 * (self._schedule.steps + 10)
        possible = sum(1 << row for row in np.flatnonzero(chances > 1e-5).tolist())
        return Mixed(kraus, choice, made, zlib.crc32(direction.tobytes()), possible)


@functools.lru_cache(maxsize=16)
def _factors_on(dims: Sites) -> Callable[[Array], list[Array] | None]:
    return per_channel(lambda kraus: one_site_factors(kraus, dims))


def _paired(ops: list[Op], most: int) -> list[Op]:
    """Merge unseparated noise on sites ``2j`` and ``2j + 1``, up to ``most`` operators."""
    merged, waiting = dict(enumerate(ops)), dict[int, int]()
    for number, op in enumerate(ops):
        for site in op.sites:
            waiting.pop(site, None)
        if len(op.sites) != 1 or len(op.kraus) == 1 or op.slot is not None or op.when:
            continue
        partner = waiting.get(op.sites[0] ^ 1)
        if partner is None or len(op.kraus) * len(ops[partner].kraus) > most:
            waiting[op.sites[0]] = number
            continue
        left, right = sorted([merged.pop(waiting.pop(op.sites[0] ^ 1)), op], key=lambda o: o.sites)
        products = [np.kron(a, b) for a in left.kraus for b in right.kraus]
        merged[number] = Op(left.sites + right.sites, np.array(products))
    return list(merged.values())
