"""The gates ``exp(−i H dt)`` of one stage of a Strang splitting are built here."""

import functools
import operator
from collections import defaultdict

import numpy as np

from ..operators.mpo_exponential import MPOExponential
from ..tensors.matrices import dagger, is_diagonal, joined, propagator
from ..tensors.types import Array, Sites
from .hamiltonian import MPOParts, Parts
from .schedule import Op


class Stage:
    """A stage holds parts of a Hamiltonian that are exponentiated one after another."""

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
        # An eigensolver leaves rounding between levels that nothing joins, which would hide a
        # conserved charge. So each gate is cut to the entries that can be reached.
        self._reach = {
            size: np.array([joined(np.any(list(own.values()), axis=0)) for _, own in batch])
            for size, batch in self._batches.items()
        }
        self.varies = any(column is not None for p in parts.values() for column in p)
        self.diagonal = all(is_diagonal(matrix) for p in parts.values() for matrix in p.values())

    def gates(self, dt: float, *rows: Array) -> list[Array]:
        """Return ``exp(−i H dt)`` on each set of sites, as a product over ``rows``."""
        found: list[Array] = [np.empty(0)] * self._count
        for size, batch in self._batches.items():
            product = None
            for row in rows:
                H = np.array(
                    [sum(m if c is None else row[c] * m for c, m in p.items()) for _, p in batch]
                )
                U = propagator((H + dagger(H)) / 2, dt)
                U *= self._reach[size]
                product = U if product is None else U @ product
            assert product is not None
            for (index, _), gate in zip(batch, product[:, None], strict=True):
                found[index] = gate
        return [found[index] for index in self._index]


def mpo_gate(parts: MPOParts, dt: float, row: Array, allowed: float) -> Op:
    """Return ``exp(−i H dt)`` of the MPO parts on one set of sites."""
    weighted = [(1 if column is None else row[column]) * part for column, part in parts.items()]
    H = functools.reduce(operator.add, weighted)
    X = (-0.5j * dt * H + -0.5j * dt * H.adjoint()).compressed()
    norm = abs(dt) * sum(part.norm for part in weighted)
    return Op.of_exponential(MPOExponential(X.with_norm(norm), allowed))
