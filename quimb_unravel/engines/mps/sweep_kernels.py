"""The compiled sweep merges each window of sites, applies its operations, and splits it again::

    ─▷──●──◁─   →   ─▷──[ θ ]─   →   ─▷──[ θ ]─   →   ─▷──▷──●─
     │  │  │         │   │ │          │  [ K ]         │  │  │

An MPS is two arrays: row ``i`` of ``store`` starts with the entries of tensor ``i``, and
``shapes[i]`` is its shape. A kernel that may outgrow the store returns the one to use next.
"""

from typing import Any

import numpy as np

from ...runtime.jit import caller, inner, kernel
from ...tensors.blas import ADJOINT, PLAIN, product
from ...tensors.kernels import act, pick, reduced, scale_, transposed, weight
from ...tensors.split import guided_split, orthonormal_rows, split
from ...tensors.truncation import LOG_NORM, count_split_, is_bond_limited
from ...tensors.types import Array
from ...unravelings.mixing import kind, mix
from ...unravelings.protocol import RULE

#: An op is carried out by a draw from its matrices, by Python, or after a compiled rule.
DRAW, PYTHON, COMPILED = range(3)
#: These are the columns of the table of ops. ``MODE`` is one of the three above.
MODE = 0
#: The op's Kraus operators lie between these two places in their pool.
KRAUS_BEGIN = 1
KRAUS_END = 2
#: This is the address of its rule's machine code, or 0 until that is first needed.
ADDRESS = 3
#: The rule's data lie between these two places in their pool.
DATA_BEGIN = 4
DATA_END = 5
#: This is the Kraus operator that plays "no jump".
PIVOT = 6
#: These tell whether the rule may see a truncated state, and whether it waits for a full bond.
SEES_TRUNCATED = 7
IF_BOND_LIMITED = 8
#: The rule's labels lie between these two places in their pool.
LABELS_BEGIN = 9
LABELS_END = 10
OP_COLUMNS = 11
#: A cursor tells how far a sweep has come, and whether the old tensors can guide the next split.
ORTHOGONALITY_CENTRE, WINDOW, PLACE, GUIDED = range(4)
_BETWEEN_WINDOWS = -1
# A sweep returns after about so many multiplications, which take a tenth of a second.
_WORK = 5e7
# A gate is near the identity if this share of its weight lies along it.
_NEAR_IDENTITY = 0.8
# A bond's usual loss is its largest recent one, which fades by this factor in each split.
_FADING = 0.9


def new_cursor(orthogonality_centre: int) -> Array:
    """Return the cursor at the start of a layer."""
    cursor = np.zeros(4, np.int64)
    cursor[ORTHOGONALITY_CENTRE] = orthogonality_centre
    cursor[PLACE] = _BETWEEN_WINDOWS
    return cursor


@inner
def tall(store: Array, shapes: Array, i: int) -> Array:
    """Return tensor ``i`` as ``A[left and site, right]``, with no copy."""
    rows = shapes[i, 0] * shapes[i, 1]
    columns = shapes[i, 2]
    return store[i, : rows * columns].reshape(rows, columns)


@inner
def fat(store: Array, shapes: Array, i: int) -> Array:
    """Return tensor ``i`` as ``A[left, site and right]``, with no copy."""
    rows = shapes[i, 0]
    columns = shapes[i, 1] * shapes[i, 2]
    return store[i, : rows * columns].reshape(rows, columns)


@inner
def _put(store: Array, shapes: Array, i: int, matrix: Array, left: int, right: int) -> Array:
    if matrix.size > store.shape[1]:
        larger = np.empty((len(store), matrix.size * 3 // 2), store.dtype)
        for j in range(len(store)):
            for n in range(shapes[j, 0] * shapes[j, 1] * shapes[j, 2]):
                larger[j, n] = store[j, n]
        store = larger
    entries = matrix.ravel()
    row = store[i]
    for n in range(entries.size):
        row[n] = entries[n]
    shapes[i, 0] = left
    shapes[i, 1] = matrix.size // (left * right)
    shapes[i, 2] = right
    return store


@inner
def _move(store: Array, shapes: Array, orthogonality_centre: int, target: int) -> None:
    """Move the orthogonality centre by QR. No tensor grows."""
    for i in range(orthogonality_centre, target):
        A = transposed(tall(store, shapes, i))
        Q = orthonormal_rows(A)
        B = product(transposed(product(A, Q, PLAIN, ADJOINT)), fat(store, shapes, i + 1))
        _put(store, shapes, i, transposed(Q), shapes[i, 0], len(Q))
        _put(store, shapes, i + 1, B, len(Q), shapes[i + 1, 2])
    for i in range(orthogonality_centre, target, -1):
        B = fat(store, shapes, i)
        Q = orthonormal_rows(B)
        A = product(tall(store, shapes, i - 1), product(B, Q, PLAIN, ADJOINT))
        _put(store, shapes, i, Q, len(Q), shapes[i, 2])
        _put(store, shapes, i - 1, A, shapes[i - 1, 0], len(Q))


@inner
def open_window(
    store: Array, shapes: Array, orthogonality_centre: int, start: int, width: int
) -> Array:
    """Return the merged tensor of a window, flat."""
    _move(
        store,
        shapes,
        orthogonality_centre,
        min(max(orthogonality_centre, start), start + width - 1),
    )
    theta = tall(store, shapes, start)
    for i in range(start + 1, start + width):
        theta = product(theta, fat(store, shapes, i)).reshape(-1, shapes[i, 2])
    return theta.ravel()


@inner
def around(theta: Array, shapes: Array, start: int, offset: int, width: int) -> Array:
    """Return a flat window as ``θ[left, D, right]``, where ``D`` is the op's sites."""
    left = shapes[start, 0]
    size = 1
    for i in range(start, start + offset):
        left *= shapes[i, 1]
    for i in range(start + offset, start + offset + width):
        size *= shapes[i, 1]
    return theta.reshape(left, size, -1)


@inner
def near_identity(matrix: Array) -> bool:
    """Return whether most of the weight of ``matrix`` lies along the identity."""
    trace = matrix[0, 0]
    for s in range(1, len(matrix)):
        trace += matrix[s, s]
    return bool(abs(trace) ** 2 > _NEAR_IDENTITY * len(matrix) * weight(matrix))


@inner
def apply(
    store: Array,
    shapes: Array,
    start: int,
    theta: Array,
    offset: int,
    width: int,
    stack: Array,
    uniform: float,
) -> tuple[Array, int, bool]:
    """Return the new window, the index picked, and whether the old tensors can still guide a split.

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
    """Return one site of a two-site window as the centre, at the old bond dimension."""
    matrix = theta.reshape(shapes[start, 0] * shapes[start, 1], -1)
    if offset:
        guide = transposed(fat(store, shapes, start + 1))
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
    store: Array,
    shapes: Array,
    losses: Array,
    truncation: Array,
    theta: Array,
    start: int,
    width: int,
    swap: bool,
    rightward: bool,
    guided: bool,
    max_bond: int,
    cutoff: float,
) -> Array:
    """Split a window site by site. ``losses[i]`` follows what the bond left of ``i`` loses."""
    end = start + width - 1
    left = shapes[start, 0]
    right = shapes[end, 2]
    dims = shapes[start : end + 1, 1].copy()
    if swap:
        theta = _swapped(theta, left, dims[0], dims[1])
        dims[0], dims[1] = dims[1], dims[0]
    guide = np.empty((0, 0), theta.dtype)
    if guided and width == 2 and not swap:
        guide = transposed(fat(store, shapes, end)) if rightward else tall(store, shapes, start)
    rest = theta.reshape(1, -1)
    truncation[LOG_NORM] += np.log(weight(rest)) / 2
    for n in range(width - 1):
        if rightward:
            bond = start + n + 1
            matrix = transposed(rest.reshape(left * dims[n], -1))
        else:
            bond = end - n
            matrix = rest.reshape(-1, dims[width - 1 - n] * right)
        W, Q, lost = split(matrix, guide, max_bond, cutoff, losses[bond])
        losses[bond] = max(lost, _FADING * losses[bond])
        count_split_(truncation, lost, len(Q) == max_bond < min(matrix.shape), cutoff)
        truncation[LOG_NORM] += np.log1p(-lost) / 2
        if rightward:
            store = _put(store, shapes, bond - 1, transposed(Q), left, len(Q))
            rest = transposed(W)
            left = len(Q)
        else:
            store = _put(store, shapes, bond, Q, len(Q), right)
            rest = W
            right = len(Q)
    if width == 1:
        scale_(rest, 1 / np.sqrt(weight(rest)))
    return _put(store, shapes, end if rightward else start, rest, left, right)


@inner
def drops_some(shapes: Array, start: int, width: int, span: int, max_bond: int) -> bool:
    """Return whether an op is on one site of two, whose bond is full and could be larger."""
    if width != 2 or span != 1 or shapes[start, 2] != max_bond:
        return False
    most = min(shapes[start, 0] * shapes[start, 1], shapes[start + 1, 1] * shapes[start + 1, 2])
    return bool(max_bond < most)


_call_rule = caller(RULE)


@inner
def _cast(array: Array, like: Array) -> Array:
    """Return a flat copy of ``array``, of the type of ``like``."""
    out = np.empty(array.size, like.dtype)
    for n, entry in enumerate(array.ravel()):
        out[n] = entry
    return out


@inner
def _ruled(
    op: Array, rule_pool: Array, label_pool: Array, stack: Array, seen: Array, dims: Array
) -> tuple[Array, int]:
    """Return the matrices that an op's rule makes of ``stack``, and the kind of its choice."""
    data = rule_pool[op[DATA_BEGIN] : op[DATA_END]]
    labels = label_pool[op[LABELS_BEGIN] : op[LABELS_END]]
    kraus = _cast(stack, data).reshape(stack.shape)
    theta = _cast(seen, data).reshape(seen.shape)
    isometry = _call_rule(op[ADDRESS], (kraus, data, labels, theta, dims))
    matrices = _cast(mix(isometry, kraus), stack).reshape(-1, stack.shape[1], stack.shape[2])
    return matrices, kind(isometry, op[PIVOT])


@kernel
def sweep(
    store: Array,
    shapes: Array,
    losses: Array,
    truncation: Array,
    cursor: Array,
    theta: Array,
    given: Array,
    uniforms: Array,
    drawn: Array,
    max_bond: int,
    cutoff: float,
    windows: Array,
    places: Array,
    ops: Array,
    kraus_pool: Array,
    rule_pool: Any,
    label_pool: Array,
) -> tuple[Array, Array]:
    """Go on from ``cursor`` through a program's tables, and return the store and the window.

    It returns after much work, so that Ctrl-C and time limits get their turn. It also returns at
    an op that needs Python, with the window open, and goes on once its matrices are ``given``.
    A real MPS has no rules, and None for their pool.
    """
    work = 0.0
    while cursor[WINDOW] < len(windows) and work < _WORK:
        start, width, swap, rightward, first_place, end_place = windows[cursor[WINDOW]]
        if cursor[PLACE] == _BETWEEN_WINDOWS:
            theta = open_window(store, shapes, cursor[ORTHOGONALITY_CENTRE], start, width)
            cursor[PLACE] = first_place
            cursor[GUIDED] = swap == 0
        for place in range(cursor[PLACE], end_place):
            number, offset, span = places[place]
            if uniforms[number] < 0:
                continue
            op = ops[number]
            mode = op[MODE]
            if op[IF_BOND_LIMITED] and not is_bond_limited(truncation):
                mode = DRAW
            if (mode == PYTHON and not given.size) or (mode == COMPILED and not op[ADDRESS]):
                cursor[PLACE] = place
                return store, theta
            entries = kraus_pool[op[KRAUS_BEGIN] : op[KRAUS_END]]
            if mode == PYTHON:
                entries = given
                given = given[:0]
            tensor = around(theta, shapes, start, offset, span)
            stack = entries.reshape(-1, tensor.shape[1], tensor.shape[1])
            # Numba leaves out a branch only on a bare test.
            if rule_pool is not None:  # noqa: SIM102
                if mode == COMPILED:
                    may_truncate = op[SEES_TRUNCATED] and cursor[GUIDED]
                    if may_truncate and drops_some(shapes, start, width, span, max_bond):
                        tensor = one_site(store, shapes, start, theta, offset)
                    dims = shapes[start + offset : start + offset + span, 1].copy()
                    stack, drawn[1, 0, number] = _ruled(
                        op, rule_pool, label_pool, stack, tensor, dims
                    )
            theta, drawn[0, 0, number], can_guide = apply(
                store, shapes, start, theta, offset, span, stack, uniforms[number]
            )
            cursor[GUIDED] &= can_guide
        store = close_window(
            store,
            shapes,
            losses,
            truncation,
            theta,
            start,
            width,
            swap > 0,
            rightward > 0,
            cursor[GUIDED] > 0,
            max_bond,
            cutoff,
        )
        cursor[ORTHOGONALITY_CENTRE] = start + width - 1 if rightward else start
        cursor[WINDOW] += 1
        cursor[PLACE] = _BETWEEN_WINDOWS
        work += theta.size**1.5
    return store, theta


truncated_site = kernel(one_site)
