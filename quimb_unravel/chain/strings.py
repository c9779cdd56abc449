"""Operators as short MPOs: the one form in which every observable is measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..operators.checks import Array, Sites
from ..operators.local import LocalOperator
from ..operators.matrices import embed
from . import forms


class String(NamedTuple):
    """Tensors ``W[left, row and column, right]`` on ascending sites, and the identity elsewhere."""

    sites: Sites
    arrays: Sequence[Array]

    @classmethod
    def of(cls, operator: LocalOperator, dims: Sequence[int]) -> "String":
        """The string of a term, without its coefficient."""
        sites = tuple(sorted(operator.where))
        if operator._is_product:
            factors = dict(zip(operator.where, operator._parts, strict=True))
            return cls(sites, [factors[site].reshape(1, -1, 1) for site in sites])
        matrix = embed(operator.matrix, operator.where, sites, dims)
        return cls(sites, forms.from_matrix(matrix, [dims[site] for site in sites]))


class PackedStrings:
    """Strings as tables for compiled code."""

    def __init__(self, strings: Sequence[String]) -> None:
        arrays = [array for string in strings for array in string.arrays]
        sites = [site for string in strings for site in string.sites]
        starts = np.cumsum([0, *(array.size for array in arrays)])
        rows = [(s, at, a.shape[2]) for s, at, a in zip(sites, starts, arrays, strict=False)]
        #: For each tensor its site, its start in the pool, and its right bond.
        self.tensors = np.array(rows, np.int64).reshape(-1, 3)
        #: String ``n`` has the tensors from ``ends[n]`` to ``ends[n + 1]``.
        self.ends = np.cumsum([0, *(len(string.sites) for string in strings)])
        # Each is stored as W[left, right, row, column].
        self.pool = np.concatenate([*(a.swapaxes(1, 2) for a in arrays), [0j]], axis=None)
