"""The initial state, in all the forms that users give it."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import autoray as ar
import numpy as np
import quimb.tensor as qtn

from ..chain import forms
from ..chain.convert import check_open, from_quimb
from ..chain.traces import Traces
from ..operators import checks, limits
from ..operators.checks import Array, Sites
from ..operators.matrices import as_array, dagger, is_hermitian
from ..results.result import Result

Weighted = list[tuple[float, Any]]


class Start(NamedTuple):
    """A mixture of normalised kets and of operators of trace one."""

    kets: list[tuple[float, forms.Canonical]]
    operators: list[tuple[float, list[Array]]]
    #: An array of the user's, if they are not NumPy's.
    like: Any
    #: What tells it from other states in a fingerprint.
    identity: Any


def components(state: Any) -> Weighted:
    """Weights that add up to one, each with a string, a dense array, an MPS or an MPO."""
    if isinstance(state, Result):
        if not state.final_states:
            raise ValueError("`state` is a Result with no states: run it with keep_final_states.")
        state = [(1, final) for final in state.final_states]
    if not _is_mixture(state):
        return [(1.0, _single(state))]
    weights = [checks.real(f"state[{i}][0]", pair[0], 0) for i, pair in enumerate(state)]
    if not (total := math.fsum(weights)):
        raise ValueError("`state` is a mixture whose weights are all zero.")
    parts = [(w / total, components(inner)) for w, (_, inner) in zip(weights, state, strict=True)]
    return [(w * v, part) for w, inner in parts for v, part in inner if w]


def _is_mixture(state: Any) -> bool:
    return (
        isinstance(state, list | tuple)
        and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in state)
        and any(not isinstance(pair[1], numbers.Number) for pair in state)
    )


def _single(state: Any) -> Any:
    if isinstance(state, qtn.MatrixProductState | qtn.MatrixProductOperator):
        check_open("state", state)
        return state
    if isinstance(state, qtn.TensorNetwork):
        raise TypeError(f"`state` must be an MPS or an MPO, but got {type(state).__name__}.")
    if isinstance(state, str):
        if not (state.isascii() and state.isdigit()):
            raise ValueError(f"`state` as a string needs one digit a site, but got {state!r}.")
        return state
    shape = list(getattr(state, "shape", ()))
    if len(shape) == 2 and min(shape) > 2 * limits.DENSE_SIZE:
        raise ValueError(f"`state` has {shape[0]} rows; the limit is {2 * limits.DENSE_SIZE}.")
    dense = as_array("state", state)
    dense = dense[:, 0] if dense.shape[1:] == (1,) else dense
    if dense.ndim not in (1, 2) or len(set(dense.shape)) > 1 or len(dense) < 2:
        raise ValueError(f"`state` must be a ket or a square matrix, but has shape {dense.shape}.")
    return dense


def resolve_dims(parts: Weighted, dims: Any, known: Mapping[int, int], default: int) -> Sites:
    """Dimensions from ``dims``, else an MPS or MPO, else ``known`` ones, else the default."""
    states = sorted((state for _, state in parts), key=lambda s: not hasattr(s, "phys_dim"))
    first = states[0]
    if dims is not None and not isinstance(dims, numbers.Integral):
        if not isinstance(dims, Sequence | np.ndarray) or isinstance(dims, str):
            raise TypeError(f"`dims` must be an integer or a list of them, but got {dims!r}.")
        found = tuple(checks.integer("dims", d, 2) for d in dims)
    else:
        if dims is not None:
            known, default = {}, checks.integer("dims", dims, 2)
        if hasattr(first, "phys_dim") and dims is None:
            found = _own_dims(first)
        else:
            found = _fill(first, known, default)
    for state in states:
        _check_dims(state, found)
    return found


def _own_dims(network: Any) -> Sites:
    return tuple(int(network.phys_dim(i)) for i in range(network.L))


def _fill(state: Any, known: Mapping[int, int], default: int) -> Sites:
    if not isinstance(state, np.ndarray):
        length = len(state) if isinstance(state, str) else state.L
        return tuple(known.get(site, default) for site in range(length))
    found: list[int] = []
    while math.prod(found) < len(state):
        found.append(known.get(len(found), default))
    return tuple(found)


def _check_dims(state: Any, dims: Sites) -> None:
    if isinstance(state, str):
        fits = len(state) == len(dims) and all(int(s) < d for s, d in zip(state, dims, strict=True))
        described = repr(state)
    elif isinstance(state, np.ndarray):
        fits, described = len(state) == math.prod(dims), f"of size {len(state)}"
    else:
        fits, described = _own_dims(state) == dims, f"with dimensions {_own_dims(state)}"
    if not fits:
        raise ValueError(f"`state` {described} does not fit sites with `dims` {dims}.")


def read_start(parts: Weighted, dims: Sites, kets_only: bool) -> Start:
    """Normalise each part. With ``kets_only`` a dense ``ρ`` becomes its eigenvectors."""
    start = Start([], [], _foreign_array(parts[0][1]), [])
    for weight, state in parts:
        if isinstance(state, str):
            arrays = [
                np.eye(1, d, int(s), complex)[..., None] for s, d in zip(state, dims, strict=True)
            ]
        else:
            arrays = [state] if isinstance(state, np.ndarray) else from_quimb("state", state)
        start.identity.append([weight, arrays])
        if isinstance(state, qtn.MatrixProductOperator):
            if kets_only:
                raise TypeError(
                    "`state` is an MPO, which trajectories cannot start from. "
                    "Give a mixture of pure states, or use evolve_mpo."
                )
            start.operators.append((weight, _unit_trace(arrays)))
        elif not isinstance(state, np.ndarray):
            start.kets.append((weight, _unit_norm(arrays)))
        elif state.ndim == 1:
            start.kets.append((weight, _unit_norm(forms.from_dense(_not_zero(state), dims))))
        else:
            chances, vectors = _spectrum(state)
            if not kets_only:
                start.operators.append((weight, _unit_trace(forms.from_matrix(state, dims))))
                continue
            for chance, vector in zip(chances, vectors.T, strict=True):
                if chance > 1e-14:
                    start.kets.append((weight * chance, _unit_norm(forms.from_dense(vector, dims))))
    return start


def _foreign_array(state: Any) -> Any:
    data = state[0].data if hasattr(state, "phys_dim") else None
    return None if data is None or ar.infer_backend(data) in ("numpy", "quimb") else data


def _not_zero(dense: Array) -> Array:
    if not dense.any():
        raise ValueError("`state` must not be zero.")
    return dense


def _unit_norm(arrays: Sequence[Array]) -> forms.Canonical:
    ket = forms.canonical(arrays)
    if ket.log_norm == -math.inf:
        raise ValueError("`state` must not be zero.")
    return ket


def _unit_trace(arrays: Sequence[Array]) -> list[Array]:
    unit = _unit_norm(arrays).arrays
    log_trace = Traces(unit).log_trace
    # A density matrix of norm one has a trace of at least one.
    if not forms.is_hermitian(unit) or abs(log_trace.imag) > 1 or log_trace.real < -1:
        raise ValueError("`state` as an MPO must be a density matrix: Hermitian and positive.")
    return forms.scaled(unit, -log_trace.real)


def _spectrum(rho: Array) -> tuple[Array, Array]:
    chances, vectors = np.linalg.eigh(_not_zero(rho) + dagger(rho))
    if not is_hermitian(rho, 1e-7) or chances[0] < -1e-7 * chances[-1] or chances[-1] <= 0:
        raise ValueError("`state` as a matrix must be a density matrix: Hermitian and positive.")
    return chances / chances.sum(), vectors


def density(start: Start, max_bond: int | None) -> tuple[list[Array], float]:
    """``ρ`` as one chain, and the weight discarded to keep its bonds near ``max_bond``."""
    pieces = [(weight, arrays, 0.0) for weight, arrays in start.operators]
    outers = ((weight, *forms.outer(ket, max_bond)) for weight, ket in start.kets)
    total: list[Array] = []
    discarded = 0.0
    for weight, arrays, lost in itertools.chain(pieces, outers):
        piece = forms.scaled(arrays, math.log(weight))
        discarded += weight * lost
        if total:
            joined = forms.canonical(forms.add(total, piece), max_bond)
            piece = forms.scaled(joined.arrays, joined.log_norm)
            discarded += joined.discarded
        total = piece
    return total, discarded
