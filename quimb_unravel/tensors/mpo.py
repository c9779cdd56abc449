"""Operators as MPOs on some sites: the form of every observable, and of what is too wide."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..operators.checks import Array, Dims, Sites
from ..operators.local import LocalOperator, factors, parts
from ..operators.matrices import embed, is_hermitian
from . import chains as forms

# So many strings are added at once, before their sum is compressed.
_AT_ONCE = 24


class String(NamedTuple):
    """Tensors ``W[left, row and column, right]`` on ascending sites, and the identity elsewhere."""

    sites: Sites
    arrays: Sequence[Array]

    @classmethod
    def of(cls, operator: LocalOperator, dims: Dims) -> "String":
        """The string of a term, without its coefficient."""
        sites = tuple(sorted(operator.where))
        if product := factors(operator):
            return cls(sites, [product[site].reshape(1, -1, 1) for site in sites])
        if parts(operator)[0].ndim == 3:
            return cls(sites, parts(operator))
        matrix = embed(operator.matrix, operator.where, sites, dims)
        return cls(sites, forms.from_matrix(matrix, [dims[site] for site in sites]))

    @property
    def dims(self) -> Sites:
        """Of its sites."""
        return tuple(math.isqrt(W.shape[1]) for W in self.arrays)

    def chain(self, dims: Dims, span: Sequence[int] | None = None) -> list[Array]:
        """Its tensors on every site of ``span``, or of the chain."""
        given, arrays = dict(zip(self.sites, self.arrays, strict=True)), list[Array]()
        for site in span or range(len(dims)):
            d = dims[site]
            one = np.eye(arrays[-1].shape[2] if arrays else 1)[:, None] * np.eye(d).reshape(-1, 1)
            arrays.append(given.get(site, one))
        return arrays

    def spread(self) -> float:
        """How far apart two of its expectation values can lie, at most."""
        if len(self.sites) == 1 or math.prod(self.dims) <= 64:
            matrix = forms.to_matrix(self.arrays)
            if is_hermitian(matrix):
                return float(np.ptp(np.linalg.eigvalsh(matrix)))
            return 2 * float(np.linalg.norm(matrix, 2))
        pairs = zip(self.arrays, self.dims, strict=True)
        norms = [np.linalg.norm(W.reshape(len(W), d, d, -1), 2, axis=(1, 2)) for W, d in pairs]
        return 2 * float(functools.reduce(np.matmul, norms).item())


def summed(parts: Sequence[tuple[complex, String]], dims: Dims) -> String:
    """A weighted sum, to rounding, on all sites from its first to its last."""
    span = range(min(s.sites[0] for _, s in parts), max(s.sites[-1] for _, s in parts) + 1)
    found: list[list[Array]] = []
    for first in range(0, len(parts), _AT_ONCE):
        weights, strings = zip(*parts[first : first + _AT_ONCE], strict=True)
        chains = [*(string.chain(dims, span) for string in strings), *found]
        found = [forms.compressed(forms.total(chains, [*weights, *[1] * len(found)]))]
    return String(tuple(span), found[0])


def trimmed(string: String) -> String:
    """The same operator, without the sites at its ends on which it is the identity."""
    sites, arrays = list(string.sites), list(string.arrays)
    for end in (0, -1):
        while len(arrays) > 1 and (W := arrays[end]).shape[::2] == (1, 1):
            one = np.eye(math.isqrt(W.size)).ravel()
            if np.abs(W.ravel() - W.flat[0] * one).max() > 1e-14 * abs(W.flat[0]):
                break
            del sites[end], arrays[end]
            arrays[end] = W.flat[0] * arrays[end]
    return String(tuple(sites), arrays)


def strength(arrays: Sequence[Array]) -> float:
    """Nearly an operator's norm: the largest ``‖Wψ‖`` that some sweeps find for a product state."""
    rng, log_size = np.random.default_rng(0), -math.inf
    tensors = [W.reshape(len(W), math.isqrt(W.shape[1]), -1, W.shape[2]) for W in arrays]
    kets = [rng.normal(size=(W.shape[1], 2)).view(complex)[:, 0] for W in tensors]
    for _ in range(4):
        rights, logs = [np.ones((1, 1))], [0.0]
        for W, ket in zip(tensors[:0:-1], kets[:0:-1], strict=True):
            A = (ket @ W).swapaxes(0, 1)
            right = (A @ rights[-1] @ A.conj().swapaxes(1, 2)).sum(axis=0)
            if not (norm := np.abs(right).max()):
                return 0.0
            rights.append(right / norm)
            logs.append(logs[-1] + math.log(norm))
        left, log_left = np.ones((1, 1)), 0.0
        for i, W in enumerate(tensors):
            opened = np.tensordot(left, W, (0, 0)) @ rights.pop()
            values, vectors = np.linalg.eigh(np.tensordot(W.conj(), opened, ((0, 1, 3),) * 2))
            if values[-1] <= 0:
                return 0.0
            kets[i], log_size = vectors[:, -1], log_left + logs.pop() + math.log(values[-1])
            A = (kets[i] @ W).swapaxes(0, 1)
            left = (A.swapaxes(1, 2) @ left @ A.conj()).sum(axis=0)
            norm = np.abs(left).max()
            left, log_left = left / norm, log_left + math.log(norm)
    return math.exp(log_size / 2)
