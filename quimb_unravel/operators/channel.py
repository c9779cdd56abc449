"""A local channel, as Kraus operators."""

from typing import Any

import numpy as np

from . import checks
from .checks import Where
from .local import check_size
from .matrices import ROUNDED, check_spans, frozen, is_stack, restored, square


class Channel:
    """The map ``ρ → Σ K ρ K†`` on the sites ``where``, with ``Σ K† K = 1``.

    Parameters
    ----------
    kraus : sequence of matrices, or one matrix
        The operators ``K``, each on all of the sites. One unitary matrix makes a gate.
        Operators that are exact but for rounding, as in single precision, are made exact.
    where : int or sequence of int
        The sites, in the order in which the operators act on them.

    Attributes
    ----------
    kraus : ndarray of shape (k, D, D)

    Examples
    --------
    >>> reset = Channel([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], 4)
    >>> reset.kraus.shape
    (2, 2, 2)
    """

    def __init__(self, kraus: Any, where: Where) -> None:
        self.where = checks.sites(where)
        operators = [square("kraus", k) for k in (kraus if is_stack(kraus) else [kraus])]
        sizes = sorted({len(k) for k in operators})
        if len(sizes) != 1:
            raise ValueError(f"`kraus` must hold matrices of one size, but has sizes {sizes}.")
        check_size("kraus", sizes[0], self.where)
        check_spans("kraus", sizes[0], self.where)
        column, defect = restored(np.concatenate(operators))
        self.kraus = frozen(column.reshape(-1, sizes[0], sizes[0]))
        if defect > ROUNDED:
            raise ValueError(
                f"`kraus` must preserve the trace, but Σ K†K differs from 1 by {defect:.2g}."
            )

    def __repr__(self) -> str:
        count, size, _ = self.kraus.shape
        return f"Channel(<{count} × {size} × {size}>, where={self.where})"
