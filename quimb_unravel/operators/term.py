"""A term of a Hamiltonian, or of an observable."""

import math
from collections.abc import Sequence
from typing import Any

from . import checks
from .checks import Array, Coefficient, Where
from .local import LocalOperator


class Term(LocalOperator):
    """``coeff · op`` on the sites ``where``: part of a Hamiltonian, or an observable.

    Parameters
    ----------
    op : matrix, str or sequence of matrices
        Any square matrix (NumPy, nested lists, SciPy sparse, quimb, QuTiP), a Pauli string,
        or one matrix a site, for their tensor product.
    where : int or sequence of int
        The sites, counted from 0, in the order in which ``op`` acts on them.
    coeff : complex or callable
        A number, or a function of time.

    Examples
    --------
    >>> Term("XZ", (3, 0), 0.5)
    Term(<4 × 4>, where=(3, 0), coeff=0.5)
    """

    def __init__(self, op: Any, where: Where, coeff: Coefficient = 1) -> None:
        super().__init__(op, where)
        if not callable(coeff):
            value = checks.number("coeff", coeff)
            coeff = value if value.imag else value.real
        self.coeff = coeff

    def __repr__(self) -> str:
        return f"Term(<{self._size} × {self._size}>, where={self.where}, coeff={self.coeff!r})"


class Network(Term):
    """A term on the whole chain, as the tensors ``W[left, row and column, right]`` of an MPO."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self.where, self._parts, self.coeff = tuple(range(len(arrays))), tuple(arrays), 1

    @property
    def _size(self) -> int:
        return math.prod(math.isqrt(W.shape[1]) for W in self._parts)
