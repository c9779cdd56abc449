"""Operators as short MPOs: the one form in which every observable is measured."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..operators.checks import Array, Sites
from ..operators.local import LocalOperator, factors
from ..operators.matrices import embed, is_hermitian
from . import forms

T = TypeVar("T")


class String(NamedTuple):
    """Tensors ``W[left, row and column, right]`` on ascending sites, and the identity elsewhere."""

    sites: Sites
    arrays: Sequence[Array]

    @classmethod
    def of(cls, operator: LocalOperator, dims: Sequence[int]) -> "String":
        """The string of a term, without its coefficient."""
        sites = tuple(sorted(operator.where))
        if product := factors(operator):
            return cls(sites, [product[site].reshape(1, -1, 1) for site in sites])
        matrix = embed(operator.matrix, operator.where, sites, dims)
        return cls(sites, forms.from_matrix(matrix, [dims[site] for site in sites]))

    @property
    def dims(self) -> Sites:
        """Of its sites."""
        return tuple(math.isqrt(W.shape[1]) for W in self.arrays)

    def chain(self, dims: Sites) -> list[Array]:
        """Its tensors on every site."""
        given, arrays = dict(zip(self.sites, self.arrays, strict=True)), list[Array]()
        for site, d in enumerate(dims):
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


class Region(NamedTuple):
    """Ascending sites, and the order of their entropy."""

    sites: Sequence[int]
    order: float = 1

    @property
    def cut(self) -> int | None:
        """The cut that ends them, if they are the first sites of the chain."""
        return len(self.sites) if not self.sites or self.sites[-1] < len(self.sites) else None


class Probes:
    """The strings to measure, the regions to take entropies of, and the sites to reduce to."""

    def __init__(self, strings: list[String], regions: list[Region], reduced: list[Sites]) -> None:
        self.strings, self.regions, self.reduced = strings, regions, reduced
        self._forms: dict[Any, Any] = {}

    def form(self, make: Callable[..., T], *arguments: Any) -> T:
        """``make(self, *arguments)``, made once: each kind of state has its own form of them."""
        if (key := (make, *arguments)) not in self._forms:
            self._forms[key] = make(self, *arguments)
        found: T = self._forms[key]
        return found
