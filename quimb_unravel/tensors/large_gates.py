"""A gate on large sites is mostly zeros, so it is applied by its diagonal blocks, and in place.

Row ``s`` of the gate is in block number ``blocks[s]``. It acts on ``θ[a, s, b]``, and each function
returns the fidelity of the new ``θ`` with the old one.
"""

import numpy as np

from ..runtime.jit import inner
from . import mirror
from .blas import product
from .charged import MODULUS, sector
from .kernels import indices_of, inner_product, weight
from .types import Array


@inner
def _no_widths(theta: Array, blocks: Array) -> Array:
    count = 0
    for block in blocks:
        count = max(count, block + 1)
    return np.zeros((count, len(theta)), np.int64)


@inner
def _act_(matrix: Array, theta: Array, blocks: Array, widths: Array) -> float:
    """Apply each block to ``θ[a]``, up to the column ``widths[block, a]``."""
    overlap = 0j
    old_weight = 0.0
    new_weight = 0.0
    for block in range(len(widths)):
        levels = indices_of(blocks, block)
        own = widths[block]
        columns = 0
        for width in own:
            columns += width
        if not columns:
            continue
        part = np.empty((len(levels), len(levels)), theta.dtype)
        for i in range(len(levels)):
            for j in range(len(levels)):
                part[i, j] = matrix[levels[i], levels[j]]
        old = np.empty((len(levels), columns), theta.dtype)
        first = 0
        for a in range(len(theta)):
            for i in range(len(levels)):
                source = theta[a, levels[i]]
                target = old[i, first:]
                for b in range(own[a]):
                    target[b] = source[b]
            first += own[a]
        new = product(part, old)
        first = 0
        for a in range(len(theta)):
            for i in range(len(levels)):
                source = new[i, first:]
                target = theta[a, levels[i]]
                for b in range(own[a]):
                    target[b] = source[b]
            first += own[a]
        overlap += inner_product(old, new)
        old_weight += weight(old)
        new_weight += weight(new)
    return (overlap.real**2 + overlap.imag**2) / (old_weight * new_weight) if new_weight else 0.0


@inner
def act_by_blocks_(matrix: Array, theta: Array, blocks: Array) -> float:
    """Apply a gate to all of ``θ``."""
    widths = _no_widths(theta, blocks)
    for block in range(len(widths)):
        for a in range(len(theta)):
            widths[block, a] = theta.shape[2]
    return _act_(matrix, theta, blocks, widths)


@inner
def act_on_sectors_(
    matrix: Array,
    theta: Array,
    blocks: Array,
    left_labels: Array,
    charges: Array,
    right_labels: Array,
    mirrors: Array,
) -> float:
    """Apply a gate to a tensor in blocks of a charge, and skip the zeros that pad it.

    A Hermitian operator gives the ``mirrors`` of its levels, and a ket none. Of two opposite
    charges, only one is then worked out.
    """
    widths = _no_widths(theta, blocks)
    is_mirrored = np.zeros(len(widths), np.int64)
    for block in range(len(widths)):
        charge = charges[indices_of(blocks, block)[0]]
        is_mirrored[block] = len(mirrors) > 0 and 2 * charge > MODULUS
        for a in range(0 if is_mirrored[block] else len(theta)):
            first, end = sector(right_labels, (left_labels[a] + charge) % MODULUS)
            widths[block, a] = end - first
    fidelity = _act_(matrix, theta, blocks, widths)
    if len(mirrors):
        left_mirrors = mirror.of_bond(left_labels)
        for a in range(len(theta)):
            for level in range(len(blocks)):
                if is_mirrored[blocks[level]]:
                    source = theta[left_mirrors[a], mirrors[level]]
                    target = theta[a, level]
                    for b in range(widths[blocks[mirrors[level]], left_mirrors[a]]):
                        target[b] = np.conj(source[b])
    return fidelity
