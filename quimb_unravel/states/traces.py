"""Traces of an operator's chain, at any length."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from ..operators.checks import Array
from .strings import String


class Traces:
    """The partial traces of ``ρ`` from either end.

    Each is scaled to norm one as it is built, so that a thousand sites cannot overflow.
    """

    def __init__(self, arrays: Sequence[Array]) -> None:
        self._opened = [a.reshape(len(a), math.isqrt(a.shape[1]), -1, a.shape[2]) for a in arrays]
        self._traced = [np.trace(a, axis1=1, axis2=2) for a in self._opened]
        self.left, self.right, self._norms = [np.ones(1)], [np.ones(1)], []
        for forward, backward in zip(self._traced, self._traced[::-1], strict=True):
            left, right = self.left[-1] @ forward, backward @ self.right[-1]
            self._norms.append(float(np.linalg.norm(left)))
            self.left.append(left / (self._norms[-1] or 1))
            self.right.append(right / (np.linalg.norm(right) or 1))
        self.right.reverse()

    @property
    def log_trace(self) -> complex:
        """``ln tr ρ``."""
        if not all(self._norms):
            return -math.inf
        return cmath.log(self.left[-1].item()) + math.fsum(map(math.log, self._norms))

    def normalised(self, first: int, last: int) -> list[Array]:
        """The chain of the reduced state of sites ``first`` to ``last``, with trace one."""
        span = range(first, last + 1)
        out = [self._opened[i] / self._norms[i] for i in span]
        out = [a.reshape(len(a), -1, a.shape[3]) for a in out]
        out[0] = np.tensordot(self.left[first], out[0], 1)[None]
        closing = self.right[last + 1] / (self.left[last + 1] @ self.right[last + 1])
        out[-1] = (out[-1] @ closing)[..., None]
        return out

    def expectation(self, string: String) -> complex:
        """``tr(ρ string) / tr ρ``."""
        first, last = string.sites[0], string.sites[-1]
        tensors = dict(zip(string.sites, string.arrays, strict=True))
        E = self.left[first][None]
        for i in range(first, last + 1):
            if i in tensors:
                W, rho = tensors[i], self._opened[i]
                W = W.reshape(len(W), rho.shape[1], -1, W.shape[2])
                E = np.tensordot(W, np.tensordot(E, rho, 1), ((0, 1, 2), (0, 2, 1)))
            else:
                E = E @ self._traced[i]
            E = E / self._norms[i]
        return complex(E[0] @ self.right[last + 1] / (self.left[last + 1] @ self.right[last + 1]))
