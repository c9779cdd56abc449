"""A route together with the matrices that it applies."""

import functools
import itertools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..operators.checks import Array
from .route import Route


class Program:
    """One layer, ready for an engine.

    Parameters
    ----------
    route
        Where each operation acts.
    stacks
        For each operation, matrices of shape ``(k, D, D)``. The state picks one by Born's rule.
    dtype
        That of the chain.
    deferred
        The operations that the solver carries out itself, when the engine reaches them.
    """

    def __init__(
        self, route: Route, stacks: Sequence[Array], dtype: Any, deferred: Collection[int] = ()
    ) -> None:
        self.route, self.stacks, self.deferred = route, stacks, frozenset(deferred)
        distinct = {id(stack): stack for stack in stacks}
        ends = itertools.accumulate((stack.size for stack in distinct.values()), initial=0)
        starts = dict(zip(distinct, ends, strict=False))
        #: Every distinct stack, end to end, and each operation's start and ``k`` within that.
        self.pool = np.concatenate([*distinct.values(), ()], axis=None).astype(dtype)
        rows = [(starts[id(stack)], len(stack)) for stack in stacks]
        self.stack_table = np.array(rows, np.int64).reshape(-1, 2)

    @functools.cached_property
    def stretches(self) -> list[tuple[int, int, bool]]:
        """Ranges of windows, and whether those in the range hold deferred operations."""
        windows = self.route.windows
        if not self.deferred:
            return [(0, len(windows), False)]
        found: list[tuple[int, int, bool]] = []
        holds = (any(m.number in self.deferred for m in w.members) for w in windows)
        for deferred, run in itertools.groupby(holds):
            first = found[-1][1] if found else 0
            found.append((first, first + len(list(run)), deferred))
        return found

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it takes."""
        return 2 * self.pool.nbytes + 200 * len(self.stacks)
