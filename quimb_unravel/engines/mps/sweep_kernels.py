"""The compiled sweep.

A chain is two arrays: row ``i`` of ``store`` starts with the entries of tensor ``i``, and
``shapes[i]`` is its shape. A kernel that may outgrow the store returns the one to use next.
"""

from typing import Any

import numpy as np

from ...runtime.jit import caller, inner, kernel
from ...tensors.kernels import Array, act, adjoint, pick, reduced, scale_, transposed, weight
from ...tensors.split import guided_split, orthonormal_rows, split
from ...tensors.truncation import LOG_NORM, enter_, is_full
from ...unravelings.mixing import kind, mix
from ...unravelings.protocol import RULE

#: How an op is carried out: by a draw from its matrices, by Python, or after a compiled rule.
DRAW, PYTHON, COMPILED = range(3)
#: The column of the table of ops that holds a rule's address, or 0 until it is first needed.
ADDRESS = 3
#: The entries of a sweep's cursor. ``PLACE`` is −1 between windows.
CENTRE, WINDOW, PLACE, GUIDED = range(4)
# Multiplications, roughly, in a tenth of a second.
_WORK = 5e7


@inner
def tall(store: Array, shapes: Array, i: int) -> Array:
    """Tensor ``i`` as ``A[left and site, right]``, with no copy."""
    rows, columns = shapes[i, 0] * shapes[i, 1], shapes[i, 2]
    return store[i, : rows * columns].reshape(rows, columns)


@inner
def wide(store: Array, shapes: Array, i: int) -> Array:
    """Tensor ``i`` as ``A[left, site and right]``, with no copy."""
    rows, columns = shapes[i, 0], shapes[i, 1] * shapes[i, 2]
    return store[i, : rows * columns].reshape(rows, columns)


@inner
def _put(store: Array, shapes: Array, i: int, matrix: Array, left: int, right: int) -> Array:
    if matrix.size > store.shape[1]:
        larger = np.empty((len(store), matrix.size * 3 // 2), store.dtype)
        for j in range(len(store)):
            for n in range(shapes[j, 0] * shapes[j, 1] * shapes[j, 2]):
                larger[j, n] = store[j, n]
        store = larger
    entries, row = matrix.ravel(), store[i]
    for n in range(entries.size):
        row[n] = entries[n]
    shapes[i, 0], shapes[i, 1], shapes[i, 2] = left, matrix.size // (left * right), right
    return store


@inner
def _move(store: Array, shapes: Array, centre: int, target: int) -> None:
    """Move the centre by QR. No tensor grows."""
    for i in range(centre, target):
        A = transposed(tall(store, shapes, i))
        Q = orthonormal_rows(A)
        B = transposed(A @ adjoint(Q)) @ wide(store, shapes, i + 1)
        _put(store, shapes, i, transposed(Q), shapes[i, 0], len(Q))
        _put(store, shapes, i + 1, B, len(Q), shapes[i + 1, 2])
    for i in range(centre, target, -1):
        B = wide(store, shapes, i)
        Q = orthonormal_rows(B)
        A = tall(store, shapes, i - 1) @ (B @ adjoint(Q))
        _put(store, shapes, i, Q, len(Q), shapes[i, 2])
        _put(store, shapes, i - 1, A, shapes[i - 1, 0], len(Q))


@inner
def open_window(store: Array, shapes: Array, centre: int, start: int, width: int) -> Array:
    """The merged tensor of a window, flat."""
    _move(store, shapes, centre, min(max(centre, start), start + width - 1))
    theta = tall(store, shapes, start)
    for i in range(start + 1, start + width):
        theta = (theta @ wide(store, shapes, i)).reshape(-1, shapes[i, 2])
    return theta.ravel()


@inner
def around(theta: Array, shapes: Array, start: int, offset: int, width: int) -> Array:
    """A flat window as ``θ[left, D, right]``, with ``width`` sites from ``offset`` in ``D``."""
    left, size = shapes[start, 0], 1
    for i in range(start, start + offset):
        left *= shapes[i, 1]
    for i in range(start + offset, start + offset + width):
        size *= shapes[i, 1]
    return theta.reshape(left, size, -1)


@inner
def near_identity(matrix: Array) -> bool:
    """Whether most of the weight of ``matrix`` lies along the identity."""
    trace = matrix[0, 0]
    for s in range(1, len(matrix)):
        trace += matrix[s, s]
    return bool(abs(trace) ** 2 > 0.8 * len(matrix) * weight(matrix))


@inner
def apply(
    store: Array, shapes: Array, start: int, theta: Array, offset: int, width: int,
    stack: Array, uniform: float,
) -> tuple[Array, int, bool]:  # fmt: skip
    """The new window, the index picked, and whether the old tensors can still guide a split.

    They can after a matrix near the identity, or after one on a single site, which they follow.
    """
    tensor = around(theta, shapes, start, offset, width)
    index, matrix = (0, stack[0]) if len(stack) == 1 else pick(stack, reduced(tensor), uniform)
    theta = act(matrix, tensor).ravel()
    if width > 1:
        return theta, index, near_identity(matrix)
    i = start + offset
    old = tall(store, shapes, i).reshape(shapes[i, 0], shapes[i, 1], shapes[i, 2])
    _put(store, shapes, i, act(matrix, old).reshape(1, -1), shapes[i, 0], shapes[i, 2])
    return theta, index, True


@inner
def one_site(store: Array, shapes: Array, start: int, theta: Array, offset: int) -> Array:
    """One site of a two-site window as the centre, with the bond between them at its old size."""
    matrix = theta.reshape(shapes[start, 0] * shapes[start, 1], -1)
    if offset:
        guide = transposed(wide(store, shapes, start + 1))
        W = transposed(guided_split(transposed(matrix), guide)[0])
    else:
        W = guided_split(matrix, tall(store, shapes, start))[0]
    scale_(W, 1 / np.sqrt(weight(W)))
    i = start + offset
    return W.reshape(shapes[i, 0], shapes[i, 1], shapes[i, 2])


@inner
def _swapped(theta: Array, left: int, first: int, second: int) -> Array:
    old = theta.reshape(left, first, second, -1)
    new = np.empty((left, second, first, old.shape[3]), theta.dtype)
    for a, s, t, b in np.ndindex(old.shape):
        new[a, t, s, b] = old[a, s, t, b]
    return new.ravel()


@inner
def close_window(
    store: Array, shapes: Array, losses: Array, ledger: Array, theta: Array, start: int, width: int,
    swap: bool, rightward: bool, guided: bool, max_bond: int, cutoff: float,
) -> Array:  # fmt: skip
    """Split a window site by site. ``losses[i]`` follows what the bond left of ``i`` loses."""
    end = start + width - 1
    left, right = shapes[start, 0], shapes[end, 2]
    dims = shapes[start : end + 1, 1].copy()
    if swap:
        theta = _swapped(theta, left, dims[0], dims[1])
        dims[0], dims[1] = dims[1], dims[0]
    guide = np.empty((0, 0), theta.dtype)
    if guided and width == 2 and not swap:
        guide = transposed(wide(store, shapes, end)) if rightward else tall(store, shapes, start)
    rest = theta.reshape(1, -1)
    ledger[LOG_NORM] += np.log(weight(rest)) / 2
    for n in range(width - 1):
        if rightward:
            bond, matrix = start + n + 1, transposed(rest.reshape(left * dims[n], -1))
        else:
            bond, matrix = end - n, rest.reshape(-1, dims[width - 1 - n] * right)
        W, Q, lost = split(matrix, guide, max_bond, cutoff, losses[bond])
        losses[bond] = max(lost, 0.9 * losses[bond])
        enter_(ledger, lost, len(Q) == max_bond < min(matrix.shape), cutoff)
        ledger[LOG_NORM] += np.log1p(-lost) / 2
        if rightward:
            store = _put(store, shapes, bond - 1, transposed(Q), left, len(Q))
            rest, left = transposed(W), len(Q)
        else:
            store = _put(store, shapes, bond, Q, len(Q), right)
            rest, right = W, len(Q)
    if width == 1:
        scale_(rest, 1 / np.sqrt(weight(rest)))
    return _put(store, shapes, end if rightward else start, rest, left, right)


@inner
def drops_some(shapes: Array, start: int, width: int, span: int, max_bond: int) -> bool:
    """Whether an op is on one site of two, whose bond is full and could be larger."""
    if width != 2 or span != 1 or shapes[start, 2] != max_bond:
        return False
    most = min(shapes[start, 0] * shapes[start, 1], shapes[start + 1, 1] * shapes[start + 1, 2])
    return bool(max_bond < most)


_call_rule = caller(RULE)


@inner
def _cast(array: Array, like: Array) -> Array:
    """A flat copy of ``array``, of the type of ``like``."""
    out = np.empty(array.size, like.dtype)
    for n, entry in enumerate(array.ravel()):
        out[n] = entry
    return out


@inner
def _ruled(row: Array, data: Array, stack: Array, seen: Array, dims: Array) -> tuple[Array, int]:
    """The matrices that an op's rule makes of ``stack``, and the kind of its choice."""
    kraus, tensor = _cast(stack, data).reshape(stack.shape), _cast(seen, data).reshape(seen.shape)
    isometry = _call_rule(row[ADDRESS], (kraus, data[row[4] : row[5]], tensor, dims))
    matrices = _cast(mix(isometry, kraus), stack).reshape(-1, stack.shape[1], stack.shape[2])
    return matrices, kind(isometry, row[6])


@kernel
def sweep(
    store: Array, shapes: Array, losses: Array, ledger: Array, cursor: Array,
    theta: Array, given: Array, uniforms: Array, drawn: Array, max_bond: int, cutoff: float,
    windows: Array, places: Array, ops: Array, pool: Array, data: Any,
) -> tuple[Array, Array]:  # fmt: skip
    """Go on from ``cursor`` through a program's tables, and return the store and the window.

    It returns after much work, so that Ctrl-C and time limits get their turn. It also returns at
    an op that needs Python, with the window open, and goes on once its matrices are ``given``.
    A real chain has no rules, and None for their ``data``.
    """
    work = 0.0
    while cursor[WINDOW] < len(windows) and work < _WORK:
        start, width, swap, rightward, first, last = windows[cursor[WINDOW]]
        if cursor[PLACE] < 0:
            theta = open_window(store, shapes, cursor[CENTRE], start, width)
            cursor[PLACE], cursor[GUIDED] = first, swap == 0
        for at in range(cursor[PLACE], last):
            number, offset, span = places[at]
            mode, begin, end, rule, _, _, _, rough, if_full = ops[number]
            if uniforms[number] < 0:
                continue
            if if_full and not is_full(ledger):
                mode = DRAW
            entries, tensor = pool[begin:end], around(theta, shapes, start, offset, span)
            if (mode == PYTHON and not given.size) or (mode == COMPILED and not rule):
                cursor[PLACE] = at
                return store, theta
            if mode == PYTHON:
                entries, given = given, given[:0]
            stack = entries.reshape(-1, tensor.shape[1], tensor.shape[1])
            if data is not None:  # noqa: SIM102 (Numba leaves out a branch only on a bare test.)
                if mode == COMPILED:
                    if (
                        rough
                        and cursor[GUIDED]
                        and drops_some(shapes, start, width, span, max_bond)
                    ):
                        tensor = one_site(store, shapes, start, theta, offset)
                    dims = shapes[start + offset : start + offset + span, 1].copy()
                    stack, drawn[1, 0, number] = _ruled(ops[number], data, stack, tensor, dims)
            theta, drawn[0, 0, number], gentle = apply(
                store, shapes, start, theta, offset, span, stack, uniforms[number]
            )
            cursor[GUIDED] &= gentle
        store = close_window(
            store, shapes, losses, ledger, theta, start, width,
            swap > 0, rightward > 0, cursor[GUIDED] > 0, max_bond, cutoff,
        )  # fmt: skip
        cursor[CENTRE] = start + width - 1 if rightward else start
        cursor[WINDOW], cursor[PLACE], work = cursor[WINDOW] + 1, -1, work + theta.size**1.5
    return store, theta


rough_site = kernel(one_site)
