"""Solving ``L x = 0`` for a real chain ``x``, one site at a time.

Each site makes the residual ``L x`` orthogonal to ``(1 − τ L) v``, for every change ``v`` of that
site. At ``τ = 0`` that is Galerkin's condition, which is unstable where ``L`` is nearly a rotation.
At large ``τ`` it is DMRG on ``L†L``, which creeps. Near a time step it is both stable and quick.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse.linalg

from ..operators.checks import Array
from ..runtime import deadline
from ..tensors import chains as forms

# Inverse iteration is shifted by this much in units of 1/τ, or by the slowest rate if that is less.
# The solution does not depend on it, but a mode converges only as fast as its rate over the shift.
_SHIFT = 0.03
# A site of more entries than the first is solved only roughly, in so many iterations.
_DENSE, _ITERATIONS = 300, 15


def _mirrored(arrays: Sequence[Array]) -> list[Array]:
    return [array.swapaxes(0, -1) for array in arrays[::-1]]


def _opened(side: Array, W: Array) -> Array:
    """``side[row, w, column]`` and ``W`` as ``[row and site, w, column and site]``."""
    both = np.tensordot(side, W, (1, 0)).transpose(0, 2, 4, 1, 3)
    return both.reshape(len(side) * W.shape[1], W.shape[3], -1)


def _closed(opened: Array, A: Array) -> Array:
    tall = A.reshape(-1, A.shape[2])
    return np.tensordot(tall, opened @ tall, (0, 0))


def _improved(left: Array, A: Array, right: Array, shift: float) -> Array:
    """A step of inverse iteration. The eigenvector is its fixed point, however rough the solve."""
    x, flat_left, flat_right = A.ravel(), left.reshape(-1, len(left)), right.reshape(len(right), -1)

    def act(v: Array) -> Array:
        half = (flat_left @ v.reshape(len(left), -1)).reshape(len(left), -1)
        return np.asarray((half @ flat_right.T).ravel() + shift * v)

    image = act(x)
    residual = (x @ image) * x - image
    if x.size <= _DENSE:
        matrix = np.tensordot(left, right, (1, 1)).swapaxes(1, 2).reshape(x.size, -1)
        change = np.linalg.solve(matrix + shift * np.eye(x.size), residual)
    else:
        operator = scipy.sparse.linalg.LinearOperator((x.size,) * 2, act, dtype=float)
        change = scipy.sparse.linalg.gmres(
            operator, residual, rtol=0.03, atol=1e-14, restart=_ITERATIONS, maxiter=1
        )[0]
    return np.asarray((x + change) / np.linalg.norm(x + change))


class Alternating:
    """``step`` is the chain of ``τ L``, and ``slowest`` is ``τ`` times its smallest jump rate."""

    def __init__(self, step: Sequence[Array], slowest: float) -> None:
        self._shift = min(_SHIFT, slowest)
        self._step, levels = step, [math.isqrt(W.shape[1]) for W in step]
        test = forms.total([forms.adjoint(step), forms.identity(levels)], [1, -1])
        whole = forms.compressed(forms.applied(test, step))
        self._tensors = [W.reshape(len(W), d, d, -1) for W, d in zip(whole, levels, strict=True)]

    def grown(self, arrays: Sequence[Array], bond: int) -> list[Array]:
        """Nearly the same state, with the directions of its residual added up to this bond."""
        both = forms.total([arrays, forms.applied(self._step, arrays)], [1, 0.1])
        return forms.canonical(both, bond, 1e-22).arrays

    def swept(self, arrays: Sequence[Array]) -> list[Array]:
        """After a sweep there and back. The centre is on the first site, before and after."""
        tensors, arrays, rights = self._tensors, list(arrays), [np.ones((1, 1, 1))]
        for A, W in zip(_mirrored(arrays[1:]), _mirrored(tensors), strict=False):
            rights.append(_closed(_opened(rights[-1], W), A))
        for _ in range(2):
            lefts = [np.ones((1, 1, 1))]
            for i, W in enumerate(tensors[:-1]):
                deadline.check()
                A, left = arrays[i], _opened(lefts[-1], W)
                Q, R = np.linalg.qr(
                    _improved(left, A, rights.pop(), self._shift).reshape(len(left), -1)
                )
                arrays[i], arrays[i + 1] = Q.reshape(A.shape), np.tensordot(R, arrays[i + 1], 1)
                lefts.append(_closed(left, arrays[i]))
            arrays, tensors, rights = _mirrored(arrays), _mirrored(tensors), lefts
        return arrays
