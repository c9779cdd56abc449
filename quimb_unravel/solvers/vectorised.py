"""The density matrix as a real chain, and channels as matrices on it."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..chain import forms
from ..chain.base import Chain
from ..chain.route import Member, Window
from ..dynamics.schedule import Layer, Schedule
from ..operators.basis import apply_kraus, hermitian_basis, superoperator
from ..operators.checks import Array, Sites
from .compiler import DEFERRED, Compiler, Memo, Prepared

# Above this many rows, Kraus operators are applied one by one: their superoperator is too large.
_LARGEST_SUPEROPERATOR = 32
# Among equal singular values, as a Bell pair has, this much reweighting keeps the trace.
_TIE_BREAK = 1e-9


class Frame:
    """The Hermitian basis of each site, with all but the identity divided by ``reweight``."""

    def __init__(self, dims: Sites, reweight: float) -> None:
        self.dims = dims
        self.into: dict[int, Array] = {}
        self.out_of: dict[int, Array] = {}
        for d in set(dims):
            weights = np.where(np.arange(d * d) == 0, 1, max(reweight, 1 + _TIE_BREAK))
            self.into[d] = hermitian_basis(d) / weights[:, None]
            self.out_of[d] = hermitian_basis(d).conj().T * weights

    def enter(self, arrays: Sequence[Array], max_bond: int | None) -> forms.Canonical:
        """The real, reweighted and truncated chain of ``ρ``."""
        turned = [self.into[d] @ array for d, array in zip(self.dims, arrays, strict=True)]
        return forms.canonical(forms.real_part(turned), max_bond)

    def leave(self, arrays: Sequence[Array]) -> list[Array]:
        """The chain of ``ρ`` itself, up to a factor."""
        return [self.out_of[d] @ array for d, array in zip(self.dims, arrays, strict=True)]


class Vectoriser(Compiler):
    """Applies whole channels to a chain in a frame."""

    def __init__(self, schedule: Schedule, dtype: Any, frame: Frame) -> None:
        super().__init__(schedule, dtype)
        self._frame = frame
        self._memos: dict[Sites, Memo[Array]] = {}

    def _dims(self, where: Sites) -> Sites:
        return tuple(self._frame.dims[site] for site in where)

    def _matrix(self, dims: Sites) -> Memo[Array]:
        if dims not in self._memos:
            into = functools.reduce(np.kron, [self._frame.into[d] for d in dims])
            out_of = functools.reduce(np.kron, [self._frame.out_of[d] for d in dims])

            def matrix(kraus: Array) -> Array:
                return np.array([(into @ superoperator(kraus, dims) @ out_of).real])

            self._memos[dims] = Memo(matrix)
        return self._memos[dims]

    def _prepare(self, layer: Layer, centre: int) -> Prepared:
        stacks = [
            self._matrix(self._dims(where))(kraus)
            if kraus.shape[1] <= _LARGEST_SUPEROPERATOR
            else DEFERRED
            for where, kraus in zip(layer.wheres, layer.stacks, strict=True)
        ]
        return Prepared(layer, self._program(layer, centre, stacks))

    def advance(self, chain: Chain, key: Any) -> None:
        """Apply a layer."""
        layer, program, _ = self(key, chain.centre)

        def visit(window: Window, member: Member) -> None:
            dims, theta = self._dims(layer.wheres[member.number]), chain.theta(member)
            theta = _on_each_site([self._frame.out_of[d] for d in dims], theta)
            theta = channel_on(layer.stacks[member.number], dims, theta)
            chain.replace(_on_each_site([self._frame.into[d] for d in dims], theta).real)

        chain.run(program, np.zeros(len(layer.wheres)), visit)


def channel_on(kraus: Array, dims: Sites, theta: Array) -> Array:
    """A channel on ``θ[left, each site's row and column, right]``."""
    opened = theta.reshape(len(theta), *(d for d in dims for _ in "rc"), -1)
    axes = range(1, opened.ndim - 1)
    return apply_kraus(kraus, opened, axes[::2], axes[1::2]).reshape(theta.shape)


def _on_each_site(matrices: Sequence[Array], theta: Array) -> Array:
    shape = theta.shape
    for i, matrix in enumerate(matrices):
        before = shape[0] * math.prod(map(len, matrices[:i]))
        theta = matrix @ theta.reshape(before, len(matrix), -1)
    return theta.reshape(shape)
