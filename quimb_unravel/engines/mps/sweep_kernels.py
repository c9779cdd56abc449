"""The compiled sweep merges each window of sites, applies its operations, and splits it again::

    ─▷──●──◁─   →   ─▷──[ θ ]─   →   ─▷──[ θ ]─   →   ─▷──▷──●─
     │  │  │         │   │ │          │  [ K ]         │  │  │

With ``sectors`` the tensors are in blocks of a charge. Only opening and splitting then differ.
"""

from typing import Any

import numpy as np

from ...runtime.jit import caller, inner, kernel
from ...tensors.blas import product
from ...tensors.kernels import act, inner_product, pick, reduced, weight
from ...tensors.large_gates import act_by_blocks_
from ...tensors.truncation import is_bond_limited
from ...tensors.types import Array
from ...unravelings.mixing import kind
from ...unravelings.protocol import RULE, Sees
from . import block_windows
from .dense_windows import close_window, drops_some, leading_part, one_site, open_window
from .store import put, tall

#: An op is carried out by a draw from its matrices, by Python, or after a compiled rule. A large
#: gate goes by its diagonal blocks.
DRAW, PYTHON, COMPILED, BY_BLOCKS = range(4)
#: These are the columns of the table of ops. ``MODE`` is one of the four above.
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
#: These tell how much of the state the rule sees, and whether it waits for a full bond.
SEES = 7
IF_BOND_LIMITED = 8
#: The labels of the rule, or of the gate's blocks, lie between these two places in their pool.
LABELS_BEGIN = 9
LABELS_END = 10
OP_COLUMNS = 11
#: A cursor tells how far a sweep has come, and whether the old tensors can guide the next split.
ORTHOGONALITY_CENTRE, WINDOW, PLACE, GUIDED = range(4)
_BETWEEN_WINDOWS = -1
# Plain integers compile sooner than the members of an enumeration.
_TRUNCATED = int(Sees.TRUNCATED)
_LEADING = int(Sees.LEADING)
# A sweep returns after about so many multiplications, which take a tenth of a second.
_WORK = 5e7
# A gate is near the identity if this share of its weight lies along it.
_NEAR_IDENTITY = 0.8
_TWO_QUBITS = 4
# Past so many rows, reading a gate costs more than asking the state.
_SMALL_MATRIX = 16


def new_cursor(orthogonality_centre: int) -> Array:
    """Return the cursor at the start of a layer."""
    cursor = np.zeros(4, np.int64)
    cursor[ORTHOGONALITY_CENTRE] = orthogonality_centre
    cursor[PLACE] = _BETWEEN_WINDOWS
    return cursor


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
def _is_small_change(matrix: Array, old: Array, new: Array) -> bool:
    """Return whether a matrix is near the identity, or at least acts so on this state.

    A boson's gate is far from the identity on its top levels, which are nearly empty.
    """
    if len(matrix) <= _SMALL_MATRIX:
        trace = matrix[0, 0]
        for s in range(1, len(matrix)):
            trace += matrix[s, s]
        if trace.real**2 + trace.imag**2 > _NEAR_IDENTITY * len(matrix) * weight(matrix):
            return True
    if len(matrix) <= _TWO_QUBITS:
        return False
    overlap = inner_product(old, new)
    return bool(overlap.real**2 + overlap.imag**2 > _NEAR_IDENTITY * weight(old) * weight(new))


@inner
def _follow_(store: Array, shapes: Array, i: int, matrix: Array) -> None:
    """Apply a one-site matrix to the old tensor too, so that this can still guide the split."""
    old = tall(store, shapes, i).reshape(shapes[i, 0], shapes[i, 1], shapes[i, 2])
    put(store, shapes, i, act(matrix, old).reshape(1, -1), shapes[i, 0], shapes[i, 2])


_call_rule = caller(RULE)


@inner
def _rough(sees: int, store: Array, shapes: Array, start: int, offset: int, tensor: Array) -> Array:
    """Return what a rule `Sees` of a window of two sites, around the one at ``offset``."""
    if sees == _TRUNCATED:
        return one_site(store, shapes, start, tensor.ravel(), offset)
    if sees == _LEADING:
        part = leading_part(tensor.ravel(), shapes[start, 0], shapes[start + 1, 2])
        rows = len(part) * (shapes[start, 1] if offset else 1)
        return part.reshape(rows, tensor.shape[1], -1)
    return tensor


@inner
def _ruled(
    op: Array, rule_pool: Array, label_pool: Array, stack: Array, seen: Array, dims: Array
) -> tuple[Array, int]:
    """Return the matrices that an op's rule makes of ``stack``, and the kind of its choice."""
    data = rule_pool[op[DATA_BEGIN] : op[DATA_END]]
    labels = label_pool[op[LABELS_BEGIN] : op[LABELS_END]]
    kraus = np.asarray(stack, np.complex128)
    theta = np.asarray(seen, np.complex128)
    isometry = _call_rule(op[ADDRESS], (kraus, data, labels, theta, dims))
    # This is `mix`, by the product that is compiled anyway.
    mixed = product(isometry, kraus.reshape(len(kraus), -1))
    matrices = np.asarray(mixed, stack.dtype).reshape(-1, stack.shape[1], stack.shape[2])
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
    sectors: Any,
) -> tuple[Array, Array]:
    """Go on from ``cursor`` through a program's tables, and return the store and the window.

    It returns after much work, so that Ctrl-C and time limits get their turn. It also returns at
    an op that needs Python, with the window open, and goes on once its matrices are ``given``.
    A real MPS draws nothing and has no rules. Its pool of them is None, so they are not compiled.
    """
    work = 0.0
    while cursor[WINDOW] < len(windows) and work < _WORK:
        start, width, swap, rightward, first_place, end_place = windows[cursor[WINDOW]]
        if cursor[PLACE] == _BETWEEN_WINDOWS:
            centre = cursor[ORTHOGONALITY_CENTRE]
            if sectors is None:
                theta = open_window(store, shapes, centre, start, width)
            else:
                store, theta = block_windows.opened(store, shapes, sectors, centre, start, width)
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
            matrix = stack[0]
            drawn[0, 0, number] = 0
            if rule_pool is not None:
                if mode == COMPILED:
                    seen = tensor
                    if sectors is None:
                        if cursor[GUIDED] and drops_some(shapes, start, width, span, max_bond):
                            seen = _rough(op[SEES], store, shapes, start, offset, tensor)
                    else:
                        dense = block_windows.dense_window(shapes, sectors, theta, start, width)
                        seen = around(dense, shapes, start, offset, span)
                    dims = shapes[start + offset : start + offset + span, 1].copy()
                    stack, drawn[1, 0, number] = _ruled(
                        op, rule_pool, label_pool, stack, seen, dims
                    )
                    matrix = stack[0]
                if len(stack) > 1:
                    drawn[0, 0, number], matrix = pick(stack, reduced(tensor), uniforms[number])
            first = start + offset
            is_small = True
            if op[MODE] == BY_BLOCKS:
                blocks = label_pool[op[LABELS_BEGIN] : op[LABELS_END]]
                if width == 1:  # One site is not merged, so it is still the stored tensor.
                    tensor = tensor.copy()
                if sectors is not None and span == width:
                    fidelity = block_windows.act_on_window_(
                        matrix, tensor, blocks, shapes, sectors, start, start + width
                    )
                else:
                    fidelity = act_by_blocks_(matrix, tensor, blocks)
                is_small = fidelity > _NEAR_IDENTITY
                theta = tensor.ravel()
            else:
                theta = act(matrix, tensor).ravel()
                if span > 1 and cursor[GUIDED]:
                    is_small = _is_small_change(matrix, tensor.reshape(1, -1), theta.reshape(1, -1))
            if sectors is not None:
                cursor[GUIDED] &= block_windows.keeps_charge_(shapes, sectors, matrix, first, span)
            if span == 1:
                _follow_(store, shapes, first, matrix)
            else:
                cursor[GUIDED] &= is_small
        window = start, width, swap > 0, rightward > 0, cursor[GUIDED] > 0
        if sectors is None:
            store = close_window(store, shapes, losses, truncation, theta, window, max_bond, cutoff)
        else:
            store = block_windows.closed(
                store, shapes, sectors, losses, truncation, theta, window, max_bond, cutoff
            )
        cursor[ORTHOGONALITY_CENTRE] = start + width - 1 if rightward else start
        cursor[WINDOW] += 1
        cursor[PLACE] = _BETWEEN_WINDOWS
        work += theta.size**1.5
    return store, theta


truncated_site = kernel(one_site)
dense_window = kernel(block_windows.dense_window)
