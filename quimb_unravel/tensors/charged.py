"""An MPS with a conserved charge is stored and factorised block by block, in compiled code.

Each level of a site has a charge, and each index of a bond has a *label*, which is the charge of
all that is left of it. The indices of one label are a *sector*, and lie side by side::

    label a ──[ A ]── label a + charge(s)
                │
                s

So ``A[a, s, :]`` is zero outside one sector, and only that sector is stored, padded with zeros to
the widest. A gate mixes only levels of one charge, so it acts on such a tensor as on a dense one.
The method is that of S. Singh, R. Pfeifer and G. Vidal, Phys. Rev. B 83, 115125 (2011).
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import inner
from .blas import product
from .factorisations import lq, rounding
from .kernels import indices_of, scale_, transposed, weight
from .split import (
    ALLOWED_EXCESS,
    CANCELLATION,
    Candidates,
    candidates,
    guided_split,
    is_as_expected,
    kept,
    leading_factors,
)
from .types import Array

#: Charges are integers modulo this prime, so that one of them can stand for several at once.
MODULUS = 2**31 - 1
# A state's weight grows with the square of time, and so by up to this factor during a trial of some
# steps. One that is further behind gets none. The test of a long run of a wire checks it.
_GROWTH_ON_TRIAL = 200


class Block(NamedTuple):
    """This is the part of ``θ[row, level, :]`` in which a bond after the rows has one label."""

    label: int
    rows: Array
    #: This is how many columns each level has.
    widths: Array
    #: This is its matrix, transposed if the rows are to become the orthonormal side.
    matrix: Array
    #: In a Hermitian operator, this is the number of an earlier block that it mirrors, or else −1.
    #: Its factors are then only copies of that one's, which `mirror.restore_` overwrites.
    opposite: int


@inner
def labels_after(labels: Array, charges: Array) -> Array:
    """Return the label after each pair of an index and a level, flat."""
    out = np.empty(len(labels) * len(charges), np.int64)
    for a in range(len(labels)):
        for s in range(len(charges)):
            out[a * len(charges) + s] = (labels[a] + charges[s]) % MODULUS
    return out


@inner
def _first_from(labels: Array, label: int) -> int:
    """Return the first index of ascending labels that is at least ``label``."""
    low = 0
    high = len(labels)
    while low < high:
        middle = (low + high) // 2
        if labels[middle] < label:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def sector(labels: Array, label: int) -> tuple[int, int]:
    """Return the first index and the end of one label, among ascending ones."""
    return _first_from(labels, label), _first_from(labels, label + 1)


@inner
def _gathered(tensor: Array, rows: Array, widths: Array) -> Array:
    """Return some rows of ``tensor[row, level, :]`` as a matrix, with no padding."""
    columns = 0
    for width in widths:
        columns += width
    matrix = np.empty((len(rows), columns), tensor.dtype)
    for i in range(len(rows)):
        first = 0
        for level in range(len(widths)):
            source = tensor[rows[i], level]
            target = matrix[i, first:]
            for b in range(widths[level]):
                target[b] = source[b]
            first += widths[level]
    return matrix


@inner
def _scatter_(tensor: Array, rows: Array, widths: Array, matrix: Array) -> None:
    """Write a matrix to where `_gathered` would read it from."""
    for i in range(len(rows)):
        first = 0
        for level in range(len(widths)):
            source = matrix[i, first:]
            target = tensor[rows[i], level]
            for b in range(widths[level]):
                target[b] = source[b]
            first += widths[level]


@inner
def _one(width: int) -> Array:
    widths = np.empty(1, np.int64)
    widths[0] = width
    return widths


@inner
def _span(first: int, end: int) -> Array:
    indices = np.empty(end - first, np.int64)
    for i in range(end - first):
        indices[i] = first + i
    return indices


@inner
def _widths(label: int, charges: Array, right_labels: Array) -> Array:
    widths = np.empty(len(charges), np.int64)
    for level in range(len(charges)):
        first, end = sector(right_labels, (label + charges[level]) % MODULUS)
        widths[level] = end - first
    return widths


@inner
def expanded(tensor: Array, row_labels: Array, right_labels: Array) -> Array:
    """Return the dense matrix of ``tensor[row, :]``."""
    dense = np.zeros((len(tensor), len(right_labels)), tensor.dtype)
    for row in range(len(tensor)):
        first, end = sector(right_labels, row_labels[row])
        for b in range(first, end):
            dense[row, b] = tensor[row, b - first]
    return dense


@inner
def merged(
    A: Array, row_labels: Array, B: Array, labels: Array, charges: Array, right_labels: Array
) -> Array:
    """Return ``A[row, 0, :] B[bond, level, :]``, where the bond between them has ``labels``."""
    out = np.zeros((len(A), B.shape[1], B.shape[2]), A.dtype)
    end = 0
    while end < len(labels):
        label = labels[end]
        first, end = sector(labels, label)
        rows = indices_of(row_labels, label)
        widths = _widths(label, charges, right_labels)
        right = _gathered(B, _span(first, end), widths)
        if len(rows) and right.size:
            _scatter_(out, rows, widths, product(_gathered(A, rows, _one(end - first)), right))
    return out


@inner
def blocks_of(
    theta: Array,
    row_labels: Array,
    charges: Array,
    right_labels: Array,
    rightward: bool,
    is_hermitian: bool,
) -> list[Block]:
    """Return the blocks of ``θ[row, level, :]`` that are not empty, by ascending label."""
    blocks = []  # type: list[Block]
    label = -1
    while True:
        earlier = label
        label = MODULUS
        for other in row_labels:
            if earlier < other < label:
                label = other
        if label == MODULUS:
            return blocks
        rows = indices_of(row_labels, label)
        widths = _widths(label, charges, right_labels)
        matrix = _gathered(theta, rows, widths)
        opposite = -1
        for n in range(len(blocks) if is_hermitian else 0):
            if blocks[n].label + label == MODULUS:
                opposite = n
        if matrix.size:
            matrix = transposed(matrix) if rightward else matrix
            blocks.append(Block(label, rows, widths, matrix, opposite))


@inner
def _no_factors(blocks: list[Block]) -> tuple[list[Array], list[Array]]:
    """Return two empty lists, of a type that the compiler knows."""
    return [block.matrix for block in blocks[:0]], [block.matrix for block in blocks[:0]]


@inner
def exact_factors(blocks: list[Block]) -> tuple[list[Array], list[Array]]:
    """Return each block's ``W`` and ``Q`` by QR, which drops nothing."""
    Ws, Qs = _no_factors(blocks)
    for block in blocks:
        if block.opposite < 0:
            W, Q = lq(block.matrix)
        else:
            W, Q = Ws[block.opposite].copy(), Qs[block.opposite]
        Ws.append(W)
        Qs.append(Q)
    return Ws, Qs


@inner
def guides(blocks: list[Block], old: Array, labels: Array, rightward: bool) -> list[Array]:
    """Return each block's part of ``old``, whose bond has these ``labels``. It may be empty.

    ``old`` is the tensor from before a small change, on the side that gets ``W``.
    """
    found = []
    for block in blocks:
        first, end = sector(labels, block.label)
        if end == first:
            found.append(np.empty((0, 0), old.dtype))
        elif rightward:
            found.append(transposed(_gathered(old, _span(first, end), block.widths)))
        else:
            found.append(_gathered(old, block.rows, _one(end - first)))
    return found


@inner
def best_factors(
    blocks: list[Block],
    guides: list[Array],
    max_bond: int,
    cutoff: float,
    usual: float,
    trials: int,
) -> tuple[list[Array], list[Array], float]:
    """Return each block's ``W`` and ``Q`` for the heaviest `candidates` of all, and the loss.

    Up to so many places go to states on trial, as `_start_trials_` says.
    """
    for is_guided in True, False:
        found: list[Candidates] = []
        spectra = []
        missed = 0.0
        for n, block in enumerate(blocks):
            guide = guides[n] if is_guided else np.empty((0, 0), block.matrix.dtype)
            if block.opposite < 0:
                found.append(candidates(block.matrix, guide, max(cutoff, usual)))
            else:
                found.append(found[block.opposite])
            spectra.append(found[n].weights)
            missed += found[n].missed
        weights, owners = _merged_spectra(spectra)
        rank, lost = kept(weights, missed, max_bond, cutoff)
        if not missed or is_as_expected(lost, rank == max_bond, cutoff, usual):
            break
    counts = np.zeros(len(blocks), np.int64)
    for owner in owners[:rank]:
        counts[owner] += 1
    if lost > cutoff:
        _start_trials_(counts, weights, owners, rank, trials)
    _even_out_(counts, blocks, spectra, max_bond)
    Ws, Qs = _no_factors(blocks)
    for n, block in enumerate(blocks):
        W = Q = block.matrix[:0]
        if block.opposite >= 0:
            W, Q = Ws[block.opposite].copy(), Qs[block.opposite]
        elif counts[n]:
            W, Q = leading_factors(block.matrix, found[n], counts[n])
        Ws.append(W)
        Qs.append(Q)
    return Ws, Qs, _lost_share(counts, spectra, missed)


@inner
def _start_trials_(counts: Array, weights: Array, owners: Array, rank: int, trials: int) -> None:
    """Give the places of the lightest states that are kept to the heaviest that are not.

    A new state has only the weight of one short step, so it would never win a place. A dense MPS
    turns its states toward it instead, but no state can turn out of its sector. Without trials the
    sizes of the sectors would freeze, and a long run would lose far more than a dense one.
    """
    for k in range(min(trials, len(weights) - rank)):
        if weights[rank - 1 - k] < _GROWTH_ON_TRIAL * weights[rank + k]:
            counts[owners[rank - 1 - k]] -= 1
            counts[owners[rank + k]] += 1


@inner
def _even_out_(counts: Array, blocks: list[Block], spectra: list[Array], max_bond: int) -> None:
    """Give opposite labels equally many states, as a Hermitian operator has.

    Any place that this frees goes to the label zero.
    """
    room = max_bond
    for count in counts:
        room -= count
    is_full = room == 0
    for n, block in enumerate(blocks):
        m = block.opposite
        if m >= 0:
            both = counts[n] + counts[m]
            larger = max(counts[n], counts[m])
            each = larger if 2 * larger - both <= room and not is_full else both // 2
            room -= 2 * each - both
            counts[n] = each
            counts[m] = each
    if is_full and blocks[0].label == 0:
        counts[0] = min(counts[0] + room, len(spectra[0]))


@inner
def _lost_share(counts: Array, spectra: list[Array], missed: float) -> float:
    lost = missed
    remaining = 0.0
    for n, spectrum in enumerate(spectra):
        for i in range(len(spectrum)):
            if i < counts[n]:
                remaining += spectrum[i]
            else:
                lost += max(spectrum[i], 0.0)
    return lost / (lost + remaining)


@inner
def _merged_spectra(spectra: list[Array]) -> tuple[Array, Array]:
    """Return the weights of some descending spectra in one, and which spectrum each is from."""
    total = 0
    for spectrum in spectra:
        total += len(spectrum)
    weights = np.empty(total)
    owners = np.empty(total, np.int64)
    taken = np.zeros(len(spectra), np.int64)
    for place in range(total):
        weights[place] = -np.inf
        owners[place] = -1
        for n, spectrum in enumerate(spectra):
            is_left = taken[n] < len(spectrum)
            if is_left and (owners[place] < 0 or spectrum[taken[n]] > weights[place]):
                weights[place] = spectrum[taken[n]]
                owners[place] = n
        taken[owners[place]] += 1
    return weights, owners


@inner
def guided_factors(
    blocks: list[Block], guides: list[Array]
) -> tuple[list[Array], list[Array], float]:
    """Return the same as `best_factors`, with each sector as large as its guide has it."""
    Ws, Qs = _no_factors(blocks)
    total = 0.0
    remaining = 0.0
    for n, block in enumerate(blocks):
        total += weight(block.matrix)
        W = Q = block.matrix[:0]
        if block.opposite >= 0:
            W, Q = Ws[block.opposite].copy(), Qs[block.opposite]
        elif guides[n].size:
            W, Q = guided_split(block.matrix, guides[n])
        remaining += weight(W)
        Ws.append(W)
        Qs.append(Q)
    return Ws, Qs, 1 - remaining / total


@inner
def is_good_guess(lost: float, usual: float, theta: Array) -> bool:
    """Return whether a guided split has lost no more than its bond usually does."""
    resolved = CANCELLATION * rounding(theta)
    return bool(resolved < usual and lost <= ALLOWED_EXCESS * usual)


@inner
def assembled(
    theta: Array, blocks: list[Block], Ws: list[Array], Qs: list[Array], rightward: bool
) -> tuple[Array, Array, Array]:
    """Return the left tensor, the labels and the right tensor. The one of ``W`` is normalised."""
    size = 0
    widest = 0
    total = 0.0
    for n, Q in enumerate(Qs):
        size += len(Q)
        widest = max(widest, len(Q))
        total += weight(Ws[n])
    left = np.zeros((len(theta), 1, widest), theta.dtype)
    labels = np.empty(size, np.int64)
    right = np.zeros((size, theta.shape[1], theta.shape[2]), theta.dtype)
    first = 0
    for n, block in enumerate(blocks):
        W = Ws[n]
        Q = Qs[n]
        if len(Q):
            scale_(W, 1 / np.sqrt(total))
            indices = _span(first, first + len(Q))
            _scatter_(left, block.rows, _one(len(Q)), transposed(Q) if rightward else W)
            _scatter_(right, indices, block.widths, transposed(W) if rightward else Q)
            for index in indices:
                labels[index] = block.label
            first += len(Q)
    return left, labels, right
