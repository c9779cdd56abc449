"""Observables that are not terms."""

from dataclasses import dataclass
from typing import Any

from . import checks
from .term import Term


class Profile:
    """A one-site operator measured on every site: one value a site.

    Parameters
    ----------
    op : matrix or str
        A one-site matrix, or a Pauli letter.
    """

    def __init__(self, op: Any) -> None:
        self.matrix = Term(op, 0).matrix

    def __repr__(self) -> str:
        return "Profile(<{} × {}>)".format(*self.matrix.shape)


@dataclass(frozen=True)
class Entropy:
    """Entropy in bits: a trajectory's entanglement, or the operator entanglement of ``ρ``.

    Parameters
    ----------
    cut : int, optional
        The number of sites on the left. By default, every cut from 1 to ``L − 1``.
    """

    cut: int | None = None

    def __post_init__(self) -> None:
        if self.cut is not None:
            object.__setattr__(self, "cut", checks.integer("cut", self.cut))
