"""Many distant gates multiplied into one MPO, which an MPS then takes with no swaps."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...dynamics.schedule import Op
from ...operators.checks import Array, Sites
from ...tensors import chains as forms
from ...tensors.mpo import String
from ...tensors.truncation import CAPPED, LOG_NORM
from ..route import Route
from .sweep import Sweep

# With fewer splits than this for each site, swaps are the faster at a small bond.
_FEW_SWAPS = 6
# The gates act on the rows of an operator's chain, as matrices of up to this many rows, squared.
_ROWS = 16


def most_bond(ops: Sequence[Op], route: Route) -> int:
    """The largest bond at which an MPO of these gates is worth it, or 0.

    Applying one of bond ``D`` costs about ``1 + D² / 8`` splits a site. It may cost twice as much
    as the swaps, since it truncates once, and never with the sites out of order.
    """
    sites = [site for op in ops for site in op.sites]
    splits = len(route.windows) / (max(sites) - min(sites) + 1)
    if splits < _FEW_SWAPS or any(op.kraus.shape[1] > _ROWS for op in ops):
        return 0
    return math.isqrt(round(16 * splits) - 8)


def product(ops: Sequence[Op], dims: Sites, tolerance: float, most: int) -> String | None:
    """The gates in turn, to an amplitude of ``tolerance`` a bond. None past the bond ``most``."""
    gates = tuple((op.sites, op.kraus[0].astype(complex).tobytes()) for op in ops)
    return _product(gates, dims, tolerance, most)


@functools.lru_cache(maxsize=16)
def _product(
    gates: tuple[tuple[Sites, bytes], ...], dims: Sites, tolerance: float, most: int
) -> String | None:
    first = min(sites[0] for sites, _ in gates)
    span = range(first, max(sites[-1] for sites, _ in gates) + 1)
    start = forms.canonical(forms.identity(dims[first : span.stop]))
    chain = Sweep(start.arrays, complex, 3 * most, max(tolerance / 100, 1e-14) ** 2)
    for _, fan in itertools.groupby(gates, lambda gate: gate[0][0]):
        ops = [
            Op(tuple(site - first for site in sites), _on_rows(gate, [dims[i] for i in sites]))
            for sites, gate in fan
        ]
        ops = [
            op for op in ops if np.abs(op.kraus - np.eye(op.kraus.shape[1])).max() > tolerance / 1e3
        ]
        if ops:
            route = Route.starting_near(0, [op.sites for op in ops])
            chain.run(chain.prepare(ops, [None] * len(ops), route), np.zeros((1, len(ops))))
        if chain.ledger[CAPPED] > tolerance**2:
            return None
    found = forms.canonical(chain.arrays(), None, tolerance**2)
    if max(map(len, found.arrays)) > most:
        return None
    return String(tuple(span), forms.scaled(found.arrays, start.log_norm + chain.ledger[LOG_NORM]))


def _on_rows(gate: bytes, dims: list[int]) -> Array:
    """``U ⊗ 1``, with each site's row and column side by side."""
    size, n = math.prod(dims), len(dims)
    both = np.kron(np.frombuffer(gate, complex).reshape(size, size), np.eye(size)).reshape(dims * 4)
    paired = [start + axis for start in (0, 2 * n) for i in range(n) for axis in (i, n + i)]
    return both.transpose(paired).reshape(1, size**2, size**2)
