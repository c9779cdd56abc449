"""The gates of one stage of a time step."""

from collections import defaultdict

import numpy as np

from ..operators.checks import Array, Sites
from ..operators.matrices import dagger, propagator
from ..operators.mpo_exponential import Sized, Wide
from ..tensors import chains as forms
from ..tensors.mpo import String
from .hamiltonian import Parts, WideParts
from .schedule import Op


class Stage:
    """Parts of a Hamiltonian that are exponentiated one after another."""

    def __init__(self, parts: dict[Sites, Parts]) -> None:
        self.wheres = tuple(sorted(parts, key=lambda sites: (sites[0], sites[-1], sites)))
        # Equal parts, as in a uniform chain, share one gate. Those of one size go in one batch.
        distinct: dict[object, int] = {}
        self._index = []
        self._batches: dict[int, list[tuple[int, Parts]]] = defaultdict(list)
        for sites in self.wheres:
            key = tuple((column, matrix.tobytes()) for column, matrix in parts[sites].items())
            if key not in distinct:
                distinct[key] = len(distinct)
                size = len(next(iter(parts[sites].values())))
                self._batches[size].append((distinct[key], parts[sites]))
            self._index.append(distinct[key])
        self._count = len(distinct)
        self.varies = any(column is not None for p in parts.values() for column in p)
        self.diagonal = all(
            np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
            for p in parts.values()
            for matrix in p.values()
        )

    def gates(self, dt: float, *rows: Array) -> list[Array]:
        """``exp(−i H dt)`` on each set of sites, multiplied over ``rows`` of coefficients."""
        found: list[Array] = [np.empty(0)] * self._count
        for batch in self._batches.values():
            product = None
            for row in rows:
                H = np.array(
                    [sum(m if c is None else row[c] * m for c, m in p.items()) for _, p in batch]
                )
                U = propagator((H + dagger(H)) / 2, dt)
                product = U if product is None else U @ product
            assert product is not None
            for (index, _), gate in zip(batch, product[:, None], strict=True):
                found[index] = gate
        return [found[index] for index in self._index]


def wide_gate(parts: WideParts, dt: float, row: Array, allowed: float) -> Op:
    """``exp(−i H dt)`` of the wide terms on one set of sites."""
    weighted = [part.times(1 if column is None else row[column]) for column, part in parts.items()]
    H = forms.total([part.string.arrays for part in weighted], [1] * len(parts))
    X = forms.compressed(forms.total([H, forms.adjoint(H)], [-0.5j * dt] * 2))
    size = dt * sum(part.size for part in weighted)
    return Op.of_wide(Wide(Sized(String(weighted[0].string.sites, X), size), allowed))
