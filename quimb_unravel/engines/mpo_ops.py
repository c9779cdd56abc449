"""Any engine, made to take wide ops. The stretches between them run as layers of their own."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.schedule import Op
from ..operators.checks import Array
from ..runtime import deadline
from ..tensors.mpo import String
from ..tensors.sample import draw
from .mps import fusion
from .protocol import Body, Choice, Image, Watch, undrawn
from .route import Route

# An MPO of gates is compressed for a typical state. Where it changes the norm of the state at hand
# by this many times its tolerance for each site, a finer one is tried, and then the swaps.
_STRAY, _FINER = 10, 1e-4


class _Stretch(NamedTuple):
    numbers: list[int]
    #: Its program for the engine, made when it is first needed. None if its ops are wide.
    program: Callable[[Any], Any] | None
    #: The largest bond at which its gates run as one MPO, or 0.
    most_bond: int = 0


class _Program(NamedTuple):
    ops: Sequence[Op]
    choices: Sequence[Choice]
    stretches: list[_Stretch]
    nbytes: int


class Widened:
    """With a ``tolerance``, distant gates run as one MPO of that accuracy, where that pays.

    ``operator(op, outcome)`` is the MPO that a wide op applies.
    """

    def __init__(
        self, state: Any, tolerance: float | None = None,
        operator: Callable[[Op, int], String] | None = None,
    ) -> None:  # fmt: skip
        self._state, self._tolerance, self._operator = state, tolerance, operator or _mixture
        self.measure, self.copy, self.sample = state.measure, state.copy, state.sample
        self.expectations = state.expectations

    def prepare(self, ops: Sequence[Op], choices: Sequence[Choice], route: Route) -> _Program:
        runs: list[tuple[list[int], bool, int]] = []
        for kind, numbers in route.stretches():
            own, most = [ops[n] for n in numbers], 0
            if kind == "distant" and self._tolerance and all(len(op.kraus) == 1 for op in own):
                most = fusion.most_bond(own, route.part(numbers))
            if runs and runs[-1][1:] == (False, 0) and kind != "wide" and not most:
                numbers = runs.pop()[0] + numbers
            runs.append((numbers, kind == "wide", most))

        def maker(numbers: list[int]) -> Callable[[Any], Any]:
            made: list[Any] = []

            def program(state: Any) -> Any:
                if not made:
                    own = [ops[n] for n in numbers], [choices[n] for n in numbers]
                    made.append(state.prepare(*own, route.part(numbers)))
                return made[0]

            return program

        stretches = [_Stretch(run, None if wide else maker(run), most) for run, wide, most in runs]
        return _Program(
            ops, choices, stretches, sum(10**5 if op.wide else 3 * op.kraus.nbytes for op in ops)
        )

    def run(self, program: _Program, uniforms: Array) -> Array:
        drawn = undrawn(uniforms)
        for numbers, made, most_bond in program.stretches:
            if most_bond and self._fused([program.ops[n] for n in numbers], most_bond):
                continue
            if made:
                own = np.ascontiguousarray(uniforms[:, numbers])
                drawn[:, :, numbers] = self._state.run(made(self._state), own)
                continue
            with self._state.opened() as body:
                for n in numbers:
                    deadline.check()
                    operator = functools.partial(self._operator, program.ops[n])
                    if isinstance(watch := program.choices[n], Watch):
                        watch.chances[1] += body.image(operator(1), np.arange(1)).chances[0]
                    drawn[0, :, n] = _drawn(
                        body, operator, len(program.ops[n].kraus), uniforms[:, n]
                    )
        return drawn

    def _fused(self, ops: list[Op], most_bond: int) -> bool:
        """Apply the gates as one MPO, if there is one that is small and right for this state."""
        assert self._tolerance
        for tolerance in self._tolerance, max(self._tolerance * _FINER, 1e-13):
            deadline.check()
            if (operator := fusion.product(ops, self._state.dims, tolerance, most_bond)) is None:
                break
            with self._state.opened() as body:
                image = body.image(operator, np.arange(1))
                allowed = _STRAY * self._tolerance * len(operator.sites)
                if right := abs(image.chances[0] - 1) < max(allowed, self._state.rounding):
                    image.keep(np.ones(1, bool))
            if right:
                return True
        return False


def _mixture(op: Op, outcome: int) -> String:
    assert op.wide
    return op.wide.mixture(op.kraus[outcome, 0])


def _drawn(body: Body, operator: Callable[[int], String], count: int, uniforms: Array) -> Array:
    """Draw by Born's rule and apply. An outcome is weighed only if those before it did not come."""
    outcomes, total = np.zeros(len(uniforms), np.int64), np.zeros(len(uniforms))
    waiting, tried = np.arange(len(uniforms)), list[tuple[Array, Image]]()
    for outcome in range(count):
        image = body.image(operator(outcome), waiting)
        total[waiting] += image.chances
        image.keep(came := uniforms[waiting] < total[waiting])
        tried.append((waiting, image))
        outcomes[waiting], waiting = outcome, waiting[~came]
        if not len(waiting):
            return outcomes
    # The chances add up to one only to second order. What they lack is shared out among them.
    for member in waiting:
        chances = np.array([image.chances[members == member][0] for members, image in tried])
        outcomes[member] = draw(
            chances, (uniforms[member] - total[member]) / (1 - total[member] or 1)
        )
        members, image = tried[outcomes[member]]
        image.keep(members == member)
    return outcomes
