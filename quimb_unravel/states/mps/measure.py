"""Expectation values and entropies of a pure chain. Measuring never changes the chain."""

import numpy as np

from ...runtime.algebra import Array, adjoint
from ...runtime.jit import inner, kernel
from ..forms import entropy
from ..strings import Probes
from .sweep_kernels import tall, wide


def measure(store: Array, shapes: Array, centre: int, probes: Probes) -> tuple[Array, Array]:
    """``⟨ψ|string|ψ⟩`` of each string, and the entropy at each cut."""
    if not probes.strings and not probes.cuts:
        return np.zeros(0), np.zeros(0)
    values, densities = _expectations(store, shapes, centre, *probes.form(_tables))
    spectra = (np.linalg.eigvalsh(_density(densities, shapes, cut)) for cut in probes.cuts)
    return values, np.array([entropy(spectrum) for spectrum in spectra])


def _tables(probes: Probes) -> tuple[Array, Array, Array]:
    """The site, start and right bond of each tensor; where each string's begin; their entries."""
    arrays = [array for string in probes.strings for array in string.arrays]
    sites = [site for string in probes.strings for site in string.sites]
    starts = np.cumsum([0, *(array.size for array in arrays)])
    rows = [(s, at, a.shape[2]) for s, at, a in zip(sites, starts, arrays, strict=False)]
    return (
        np.array(rows, np.int64).reshape(-1, 3),
        np.cumsum([0, *(len(string.sites) for string in probes.strings)]),
        np.concatenate([*(a.swapaxes(1, 2) for a in arrays), [0j]], axis=None),  # W[l, r, s, t]
    )


@inner
def _density(densities: Array, shapes: Array, cut: int) -> Array:
    bond = shapes[cut, 0] if cut < len(shapes) else 1
    return densities[cut, : bond * bond].reshape(bond, bond)


@inner
def _bond_densities(store: Array, shapes: Array, centre: int) -> Array:
    """At each cut, the environment on the side of the centre. The other side's is the identity.

    A left environment is ``E[bra, ket]`` and a right one ``E[ket, bra]``.
    """
    widest = 1
    for i in range(len(shapes)):
        widest = max(widest, shapes[i, 0])
    densities = np.empty((len(shapes) + 1, widest**2), store.dtype)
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
    store: Array, shapes: Array, centre: int, tensors: Array, ends: Array, pool: Array
) -> tuple[Array, Array]:
    densities = _bond_densities(store, shapes, centre)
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
    return values, densities
