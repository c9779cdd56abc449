"""Expectation values and entropies of a pure chain. Measuring never changes the chain."""

from collections.abc import Sequence

import numpy as np

from ..operators.checks import Array
from .base import Chain
from .forms import entropy
from .jit import inner, kernel
from .linalg import adjoint
from .strings import PackedStrings
from .sweep import SweepChain, pack
from .sweep_kernels import tall, wide


def measure(chain: Chain, strings: PackedStrings, cuts: Sequence[int]) -> tuple[Array, Array, int]:
    """``⟨ψ|string|ψ⟩`` of each string, the entropy at each cut, and the largest bond."""
    if isinstance(chain, SweepChain) and chain.store.dtype == complex:
        store, shapes = chain.store, chain.shapes
    else:
        store, shapes = pack(chain.arrays(), complex)
    densities = _bond_densities(store, shapes, chain.centre)
    values = _expectations(
        store, shapes, chain.centre, densities, strings.tensors, strings.ends, strings.pool
    )
    entropies = [entropy(np.linalg.eigvalsh(_density(densities, shapes, cut))) for cut in cuts]
    return values, np.array(entropies), int(shapes[:, 0].max())


@kernel
def _density(densities: Array, shapes: Array, cut: int) -> Array:
    bond = shapes[cut, 0] if cut < len(shapes) else 1
    return densities[cut, : bond * bond].reshape(bond, bond)


@kernel
def _bond_densities(store: Array, shapes: Array, centre: int) -> Array:
    """At each cut, the environment on the side of the centre. The other side's is the identity.

    A left environment is ``E[bra, ket]`` and a right one ``E[ket, bra]``.
    """
    densities = np.empty((len(shapes) + 1, shapes[:, 0].max() ** 2), store.dtype)
    for i in range(centre, len(shapes)):
        A = tall(store, shapes, i)
        ket = A
        if i > centre:
            ket = (_density(densities, shapes, i) @ wide(store, shapes, i)).reshape(A.shape)
        np.dot(adjoint(A), ket, _density(densities, shapes, i + 1))
    for i in range(centre, -1, -1):
        B = wide(store, shapes, i)
        ket = B
        if i < centre:
            ket = (tall(store, shapes, i) @ _density(densities, shapes, i + 1)).reshape(B.shape)
        np.dot(ket, adjoint(B), _density(densities, shapes, i))
    return densities


@inner
def _transfer(environments: Array, tensor: Array, W: Array) -> Array:
    """Carry ``E[w, bra, ket]`` across a site. An empty ``W`` stands for the identity."""
    left, d, right = tensor.shape
    kets = (environments.reshape(-1, left) @ tensor.reshape(left, -1)).reshape(-1, left, d, right)
    if W.size:
        mixed = np.zeros((W.shape[1], left, d, right), tensor.dtype)
        for w, v, s, t in np.ndindex(W.shape):
            if W[w, v, s, t] != 0:
                for a, b in np.ndindex(left, right):
                    mixed[v, a, s, b] += W[w, v, s, t] * kets[w, a, t, b]
        kets = mixed
    bra = adjoint(tensor.reshape(-1, right))
    out = np.empty((len(kets), right, right), tensor.dtype)
    for v in range(len(kets)):
        np.dot(bra, kets[v].reshape(-1, right), out[v])
    return out


@kernel
def _expectations(
    store: Array, shapes: Array, centre: int, densities: Array,
    tensors: Array, ends: Array, pool: Array,
) -> Array:  # fmt: skip
    values = np.zeros(len(ends) - 1, store.dtype)
    for n in range(len(values)):
        t = ends[n]
        first, last = tensors[t, 0], tensors[ends[n + 1] - 1, 0]
        bond = shapes[first, 0]
        edge = np.eye(bond, dtype=store.dtype)
        E = (_density(densities, shapes, first) if first > centre else edge).reshape(1, bond, bond)
        for i in range(first, last + 1):
            d, at, width = shapes[i, 1], 0, 0
            if tensors[t, 0] == i:
                at, width, t = tensors[t, 1], tensors[t, 2], t + 1
            W = pool[at : at + len(E) * width * d * d].reshape(len(E), width, d, d)
            E = _transfer(E, tall(store, shapes, i).reshape(shapes[i, 0], d, -1), W)
        edge = np.eye(shapes[last, 2], dtype=store.dtype)
        edge = _density(densities, shapes, last + 1) if last < centre else edge
        for a, b in np.ndindex(edge.shape):
            values[n] += E[0, a, b] * edge[b, a] / densities[0, 0].real
    return values
