"""A layer of channels on one trajectory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..chain.base import Chain
from ..chain.route import Member, Window
from ..chain.view import View
from ..dynamics.schedule import Layer, Schedule
from ..operators.checks import Array
from ..operators.matrices import frozen
from ..unravelings import Policy
from ..unravelings.mixing import KINDS, kind, mix
from .compiler import DEFERRED, Compiler, Memo, Prepared


class Unraveler(Compiler):
    """Mixes Kraus operators ahead of the sweep where the policy allows, and else within it."""

    def __init__(self, schedule: Schedule, dtype: Any, policy: Policy, dims: Sequence[int]) -> None:
        super().__init__(schedule, dtype)
        self._policy, self._dims, self._mixed = policy, dims, Memo(self._mix)

    def _mix(self, kraus: Array) -> tuple[Array, int | None]:
        isometry = self._policy._constant(kraus)
        return (
            (DEFERRED, None) if isometry is None else (mix(isometry, kraus), kind(isometry, kraus))
        )

    def _prepare(self, layer: Layer, centre: int) -> Prepared:
        if self._policy._merges_up_to:
            layer = _paired(layer, self._policy._merges_up_to)
        stacks, choices, recorded = list(layer.stacks), [0] * len(KINDS), dict(layer.records)
        for number, kraus in enumerate(layer.stacks):
            if number in recorded:
                stacks[number] = DEFERRED
            elif len(kraus) > 1:
                stacks[number], made = self._mixed(frozen(kraus))
                if made is not None:
                    choices[made] += 1
        return Prepared(layer, self._program(layer, centre, stacks), np.array(choices))

    def advance(
        self, chain: Chain, key: Any, rng: np.random.Generator,
        bits: dict[int, int], choices: Array | None,
    ) -> None:  # fmt: skip
        """Apply a layer. Measured outcomes go to ``bits``, and choices are counted if asked."""
        layer, program, made = self(key, chain.centre)
        uniforms, recorded = rng.random(len(layer.wheres)), dict(layer.records)

        def visit(window: Window, member: Member) -> None:
            number = member.number
            kraus = layer.stacks[number]
            if number in recorded:
                bits[recorded[number]] = chain.apply(kraus, member, uniforms[number])
                return
            view = View(chain, window, member, layer.wheres[number], self._dims, kraus)
            isometry = self._policy(kraus, view)
            chain.apply(mix(isometry, kraus), member, uniforms[number])
            if choices is not None:
                choices[kind(isometry, kraus)] += 1

        chain.run(program, uniforms, visit)
        if choices is not None:
            choices += made


def _paired(layer: Layer, most: int) -> Layer:
    """Merge unseparated noise on sites ``2j`` and ``2j + 1``, up to ``most`` operators."""
    channels = dict(enumerate(zip(layer.wheres, layer.stacks, strict=True)))
    recorded, waiting = dict(layer.records), dict[int, int]()
    for number, (where, kraus) in list(channels.items()):
        for site in where:
            waiting.pop(site, None)
        if len(where) > 1 or len(kraus) == 1 or number in recorded:
            continue
        partner = waiting.get(where[0] ^ 1)
        if partner is None or len(kraus) * len(channels[partner][1]) > most:
            waiting[where[0]] = number
            continue
        pair = sorted([channels.pop(waiting.pop(where[0] ^ 1)), (where, kraus)], key=lambda c: c[0])
        (left, first), (right, second) = pair
        channels[number] = left + right, np.array([np.kron(a, b) for a in first for b in second])
    records = tuple(
        (i, recorded[number]) for i, number in enumerate(channels) if number in recorded
    )
    return Layer.of(list(channels.values()))._replace(records=records)
