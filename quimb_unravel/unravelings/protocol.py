"""What an unraveling is."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from ..chain.view import View
from ..operators.checks import Array
from ..operators.matrices import dagger

T = TypeVar("T")


class Unraveling(Protocol):
    """Any callable that chooses how to mix the Kraus operators of a channel.

    With an isometry ``T``, the operators ``R_j = Σ_a T[j, a] K_a`` make the same channel.
    So every choice is unbiased, and changes only how entangled the trajectories are.
    """

    def __call__(self, kraus: Array, view: View, /) -> Array:
        """An ``(r, k)`` isometry for ``kraus``, of shape ``(k, D, D)``."""


class Policy(abc.ABC):
    """An unraveling as the solvers hold it."""

    @abc.abstractmethod
    def __call__(self, kraus: Array, view: View, /) -> Array:
        """An ``(r, k)`` isometry for ``kraus``, of shape ``(k, D, D)``."""

    @property
    @abc.abstractmethod
    def _label(self) -> str:
        """Its name in a result's settings."""

    @property
    def _identity(self) -> Any:
        """What tells it from other policies in a fingerprint."""
        return self._label

    @property
    def _merges_up_to(self) -> int:
        """The most operators in a product of neighbours' channels that it wants as one."""
        return 0

    def _constant(self, kraus: Array) -> Array | None:
        """The isometry, if no state could change it. It is then applied ahead of the sweep."""
        return None


class UserPolicy(Policy):
    """A user's callable, with every answer checked."""

    def __init__(self, choose: Unraveling) -> None:
        self._choose = choose

    @property
    def _label(self) -> str:
        return str(getattr(self._choose, "__name__", type(self._choose).__name__))

    def __call__(self, kraus: Array, view: View, /) -> Array:
        answer = self._choose(kraus, view)
        return checked_isometry(f"What the unraveling {self._label!r} returns", answer, len(kraus))


def checked_isometry(subject: str, value: Any, columns: int | None = None) -> Array:
    """``value`` as a complex matrix with ``T†T = 1``."""
    try:
        matrix = np.array(value, complex)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{subject} must be an isometry, but is no array of numbers.") from error
    if matrix.ndim != 2 or not matrix.size or columns not in (None, matrix.shape[1]):
        raise ValueError(
            f"{subject} must be an isometry of shape (r, {columns or 'k'}), "
            f"but has shape {matrix.shape}."
        )
    defect = np.abs(dagger(matrix) @ matrix - np.eye(matrix.shape[1])).max()
    if not defect < 1e-8:
        raise ValueError(f"{subject} must be an isometry, but T†T differs from 1 by {defect:.2g}.")
    return matrix


def per_channel(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """Remember what ``function`` makes of each of the latest small stacks of Kraus operators."""

    @functools.lru_cache(maxsize=2048)
    def remembered(data: bytes, count: int, size: int) -> T:
        return function(np.frombuffer(data, complex).reshape(count, size, size))

    @functools.wraps(function)
    def lookup(kraus: Array) -> T:
        kraus = np.asarray(kraus, complex)
        if kraus.size > 2**14:
            return function(kraus)
        return remembered(kraus.tobytes(), *kraus.shape[:2])

    return lookup
