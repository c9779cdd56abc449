"""The vector engine: dense kets side by side, with no truncation."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.schedule import Op
from ...operators.checks import Array, Sites
from ...runtime import deadline
from ...tensors import chains as forms
from ...tensors.mpo import String
from ...tensors.probes import Probes
from ...tensors.sample import draw, sample
from ...tensors.truncation import LOG_NORM
from ...unravelings.mixing import kind, mix
from ...unravelings.protocol import Adaptive
from ...unravelings.view import View, overlaps
from ..protocol import Choice, Image, Reading, Transform, undrawn
from ..route import Route
from .blocks import Block, Diagonal, apply, fuse, is_diagonal, reduced
from .measure import around, entropies, expectations, gathering
from .qubits import QubitProgram

# Past so many amplitudes, compiled code repays the seconds that it takes to compile once.
_COMPILED = 128


class _Program(NamedTuple):
    ops: Sequence[Op]
    choices: Sequence[Choice]
    passes: list[Block | Diagonal | int]
    #: For each op, the uniform number below which a block's usual matrix is right.
    sure: Array
    nbytes: int


class Vectors:
    """The rows of ``kets``, which it changes in place."""

    def __init__(self, kets: Array, dims: Sites) -> None:
        self._kets, self._spare, self.dims = kets, np.empty_like(kets), dims
        self.ledger, self._blocks = np.zeros(3), dict[int, tuple[String, list[Array]]]()

    def prepare(
        self, ops: Sequence[Op], choices: Sequence[Choice], route: Route
    ) -> _Program | QubitProgram:
        # No weight is ever lost here, so a choice that waits for that is never made.
        choices = [None if getattr(c, "usual", None) is not None else c for c in choices]
        qubits = set(self.dims) == {2} and self._kets.shape[1] > _COMPILED and not any(choices)
        if qubits and all(_suits_pairs(op) for op in ops):
            return QubitProgram(ops, route, np.ascontiguousarray(self._kets))
        passes, sure = (
            fuse(ops, choices, route.order, self.dims, self._kets.dtype),
            np.ones(len(ops)),
        )
        for block in passes:
            if isinstance(block, Block):
                sure[block.numbers] = block.sure
        nbytes = sum(getattr(block, "nbytes", 0) for block in passes)
        return _Program(ops, choices, passes, sure, nbytes)

    def run(self, program: _Program | QubitProgram, uniforms: Array) -> Array:
        drawn = undrawn(uniforms)
        if isinstance(program, QubitProgram):
            self._kets = np.ascontiguousarray(self._kets)
            program.run_(self._kets, uniforms, drawn[0])
            return drawn
        doubts = (uniforms >= program.sure) | (uniforms < 0)
        doubtful = doubts.any()
        for block in program.passes:
            deadline.check()
            if isinstance(block, Diagonal):
                self._kets.reshape(-1, *self.dims)[:] *= block.factors
            elif isinstance(block, Block):
                rows = np.flatnonzero(doubts[:, block.numbers].any(axis=1)) if doubtful else ()
                self._pass(block, np.asarray(rows, np.intp), uniforms, drawn[0])
            else:
                op, choice = program.ops[block], program.choices[block]
                self._one_by_one(op, choice, uniforms[:, block], drawn[:, :, block])
        return drawn

    def _pass(self, block: Block, rows: Array, uniforms: Array, outcomes: Array) -> None:
        theta = around(self._kets, block.sites, self.dims)
        out, everyone = self._spare.reshape(theta.shape), len(rows) == len(theta)
        if not everyone:
            apply(block.usual, theta, out)
        if len(rows):
            theirs = rows[:, None], block.numbers
            redone, outcomes[theirs] = block.draw(
                theta if everyone else theta[rows], uniforms[theirs]
            )
            if everyone:
                out = redone
            else:
                out[rows] = redone
        self._keep(out, block.sites)

    def _keep(self, theta: Array, sites: Sites) -> None:
        """Make ``θ`` the state, with every site back in its place."""
        if sites[-1] - sites[0] < len(sites):
            self._kets, self._spare = theta.reshape(self._kets.shape), self._kets
        else:
            shape, axes = gathering(sites, self.dims)
            gathered = self._kets.reshape(shape).transpose(axes)
            gathered[:] = theta.reshape(gathered.shape)

    def _one_by_one(self, op: Op, choice: Choice, uniforms: Array, drawn: Array) -> None:
        theta = around(self._kets, op.sites, self.dims).copy()
        for member in np.flatnonzero(uniforms >= 0):
            own = theta[member]
            if isinstance(choice, Transform):
                own[:] = choice.apply(own)
            elif isinstance(choice, Adaptive):
                isometry = choice.choose(op.kraus, self._view(op, own))
                flat = own.swapaxes(0, 1).reshape(own.shape[1], -1)
                branches = (mix(isometry, op.kraus) @ flat).reshape(len(isometry), -1)
                chances = np.vecdot(branches, branches).real
                index = int(draw(chances, uniforms[member]))
                drawn[:, member] = index, kind(isometry, choice.pivot)
                chosen = branches[index] / math.sqrt(chances[index])
                own.swapaxes(0, 1)[:] = chosen.reshape(own.shape[1], len(own), -1)
        self._keep(theta, op.sites)

    def _view(self, op: Op, theta: Array) -> View:
        first, size = op.sites[-1] + 1 - len(op.sites), theta.shape[1]
        standing = [d for site, d in enumerate(self.dims) if site not in op.sites]

        def far(cut: int, K: Array) -> Array:
            if cut < first:
                kept = _rows_at_most_columns(theta.reshape(math.prod(standing[:cut]), -1))
                return overlaps(K, kept.reshape(-1, *theta.shape[1:]), len(kept), True)
            kept = _rows_at_most_columns(theta.reshape(-1, math.prod(self.dims[cut:])).T).T
            return overlaps(K, kept.reshape(len(theta), size, -1), len(kept), False)

        def small() -> Array:
            tensor = _rows_at_most_columns(theta.reshape(len(theta), -1))
            tensor = _rows_at_most_columns(tensor.reshape(-1, theta.shape[2]).T).T
            return tensor.reshape(-1, size, tensor.shape[1])

        return View(op.sites, self.dims, op.kraus, first, theta, small, far)

    @contextlib.contextmanager
    def opened(self) -> Iterator["Vectors"]:
        """For wide operators, whose chances need the kets normalised."""
        norms = np.sqrt(np.vecdot(self._kets, self._kets).real)
        self._kets = np.divide(self._kets, norms[:, None], order="C")
        self.ledger[LOG_NORM] += math.log(norms[0])
        yield self

    def image(self, operator: String, members: Array) -> Image:
        kets = around(self._kets[members], operator.sites, self.dims)
        if id(operator) not in self._blocks:
            self._blocks = self._blocks if len(self._blocks) < 256 else {}
            self._blocks[id(operator)] = operator, forms.in_blocks(operator.arrays)
        found = forms.applied_to_dense(
            self._blocks[id(operator)][1], kets.reshape(-1, *kets.shape[2:])
        )
        found = found.reshape(len(members), -1)
        chances = np.vecdot(found, found).real

        def keep(mask: Array) -> None:
            self._kets[members[mask]] = found[mask] / np.sqrt(chances[mask, None])
            self.ledger[LOG_NORM] += np.log(chances[mask][:1]).sum() / 2

        return Image(chances, keep)

    def measure(self, probes: Probes) -> Reading:
        self._kets *= np.vecdot(self._kets, self._kets).real[:, None] ** -0.5
        kets, members = self._kets.astype(complex, copy=False), len(self._kets)
        return Reading(
            expectations(kets, probes, self.dims),
            entropies(kets, probes.regions, self.dims),
            np.full(members, forms.full_bond(self.dims)),
            np.zeros(members),
            tuple(reduced(around(kets, sites, self.dims)) for sites in probes.reduced),
        )

    def expectations(self, probes: Probes) -> Array:
        kets = self._kets.astype(complex, copy=False)
        return np.asarray(expectations(kets, probes, self.dims) / np.vecdot(kets, kets)[:, None])

    def sample(self, uniforms: Array, before: Mapping[int, Array]) -> Array:
        return sample(
            self._kets, lambda i, v: v.reshape(len(v), self.dims[i], -1), uniforms, before
        )

    def arrays(self) -> list[Array]:
        """The tensors of the first member."""
        return self.copy(0)

    def copy(self, member: int) -> list[Any]:
        return forms.from_dense(self._kets[member].copy(), self.dims)


def _suits_pairs(op: Op) -> bool:
    """Distant diagonal gates are cheaper as one table of factors."""
    return len(op.sites) <= 2 and (op.sites[-1] - op.sites[0] < 2 or not is_diagonal(op))


def _rows_at_most_columns(matrix: Array) -> Array:
    """The same state, with the side of the rows written in a smaller basis."""
    return np.asarray(np.linalg.qr(matrix, mode="r")) if len(matrix) > matrix.shape[1] else matrix
