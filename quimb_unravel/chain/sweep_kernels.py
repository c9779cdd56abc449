"""The compiled sweep.

A chain is two arrays: row ``i`` of ``store`` starts with the entries of tensor ``i``, and
``shapes[i]`` is its shape. A kernel that may outgrow the store returns the one to use next.
"""

import numpy as np

from ..operators.checks import Array
from .jit import inner, kernel
from .linalg import adjoint, guided_split, orthonormal_rows, scale_, split, transposed, weight
from .local import act, near_identity, pick, reduced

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


@kernel
def open_window(store: Array, shapes: Array, centre: int, start: int, width: int) -> Array:
    """The merged tensor of a window, flat."""
    _move(store, shapes, centre, min(max(centre, start), start + width - 1))
    theta = tall(store, shapes, start)
    for i in range(start + 1, start + width):
        theta = (theta @ wide(store, shapes, i)).reshape(-1, shapes[i, 2])
    return theta.ravel()


@kernel
def around(theta: Array, shapes: Array, start: int, offset: int, width: int) -> Array:
    """A flat window as ``θ[left, D, right]``, with ``width`` sites from ``offset`` in ``D``."""
    left, size = shapes[start, 0], 1
    for i in range(start, start + offset):
        left *= shapes[i, 1]
    for i in range(start + offset, start + offset + width):
        size *= shapes[i, 1]
    return theta.reshape(left, size, -1)


@kernel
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


@kernel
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


@kernel
def close_window(
    store: Array, shapes: Array, losses: Array, theta: Array, start: int, width: int,
    swap: bool, rightward: bool, guided: bool, max_bond: int, cutoff: float,
) -> tuple[Array, float]:  # fmt: skip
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
    discarded = 0.0
    rest = theta.reshape(1, -1)
    for n in range(width - 1):
        if rightward:
            bond, matrix = start + n + 1, transposed(rest.reshape(left * dims[n], -1))
        else:
            bond, matrix = end - n, rest.reshape(-1, dims[width - 1 - n] * right)
        W, Q, lost = split(matrix, guide, max_bond, cutoff, losses[bond])
        losses[bond] = max(lost, 0.9 * losses[bond])
        discarded += lost
        if rightward:
            store = _put(store, shapes, bond - 1, transposed(Q), left, len(Q))
            rest, left = transposed(W), len(Q)
        else:
            store = _put(store, shapes, bond, Q, len(Q), right)
            rest, right = W, len(Q)
    if width == 1:
        scale_(rest, 1 / np.sqrt(weight(rest)))
    return _put(store, shapes, end if rightward else start, rest, left, right), discarded


@kernel
def sweep(
    store: Array, shapes: Array, losses: Array, centre: int, windows: Array, members: Array,
    stacks: Array, pool: Array, uniforms: Array, max_bond: int, cutoff: float,
) -> tuple[Array, int, float, int]:  # fmt: skip
    """Run the tables of a `Program`: the store, the centre, the weight lost and the windows done.

    It returns early after much work, so that Ctrl-C and time limits get their turn.
    """
    discarded, work, w = 0.0, 0.0, 0
    while w < len(windows) and work < _WORK:
        start, width, swap, rightward, first, last = windows[w]
        theta, guided = open_window(store, shapes, centre, start, width), swap == 0
        for m in range(first, last):
            number, offset, span = members[m]
            at, count = stacks[number]
            size = around(theta, shapes, start, offset, span).shape[1]
            stack = pool[at : at + count * size * size].reshape(count, size, size)
            theta, _, gentle = apply(
                store, shapes, start, theta, offset, span, stack, uniforms[number]
            )
            guided &= gentle
        store, lost = close_window(
            store, shapes, losses, theta, start, width,
            swap > 0, rightward > 0, guided, max_bond, cutoff,
        )  # fmt: skip
        centre = start + width - 1 if rightward else start
        discarded, work, w = discarded + lost, work + theta.size**1.5, w + 1
    return store, centre, discarded, w
