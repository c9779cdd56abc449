"""Expectation values and entropies of dense kets."""

import math
from collections import defaultdict

import numpy as np

from ...operators.checks import Array, Sites
from ...operators.matrices import embed
from ...tensors import chains as forms
from ...tensors.mpo import String
from ...tensors.probes import Probes, Region
from .blocks import reduced

# Strings within a stretch of so many rows share one reduced state.
_ROWS = 16


def around(kets: Array, sites: Sites, dims: Sites) -> Array:
    """``θ[member, left, D, right]``. Distant sites are moved next to the last, in a copy."""
    size, right = math.prod(dims[site] for site in sites), math.prod(dims[sites[-1] + 1 :])
    if sites[-1] - sites[0] >= len(sites):
        shape, axes = gathering(sites, dims)
        kets = kets.reshape(shape).transpose(axes)
    return kets.reshape(len(kets), -1, size, right)


def gathering(sites: Sites, dims: Sites) -> tuple[list[int], list[int]]:
    """A shape with the members, the sites and the gaps between, and the axes' order in `around`."""
    shape = [-1]
    for before, site in zip((-1, *sites), sites, strict=False):
        shape += [math.prod(dims[before + 1 : site]), dims[site]]
    axes = range(len(shape))
    return [*shape, math.prod(dims[sites[-1] + 1 :])], [0, *axes[1::2], *axes[2::2], len(shape)]


def expectations(kets: Array, probes: Probes, dims: Sites) -> Array:
    """``⟨ψ|string|ψ⟩`` of each normalised member and each string."""
    values = np.empty((len(kets), len(probes.strings)), complex)
    tables, wide = probes.form(_tables, dims)
    for sites, numbers, table in tables:
        rho = reduced(around(kets, sites, dims))
        values[:, numbers] = (table @ rho.reshape(len(kets), -1, 1))[..., 0]
    for number in wide:
        values[:, number] = _wide(kets, probes.strings[number], dims)
    return values


def _tables(probes: Probes, dims: Sites) -> tuple[list[tuple[Sites, list[int], Array]], list[int]]:
    """Each reduced state's sites, strings and their matrices; and the other strings."""
    stretches: list[list[int]] = []
    for site in range(len(dims)):
        if not stretches or math.prod(dims[stretches[-1][0] : site + 1]) > _ROWS:
            stretches.append([])
        stretches[-1].append(site)
    home = {site: tuple(stretch) for stretch in stretches for site in stretch}
    found, wide = defaultdict[Sites, dict[int, Array]](dict), []
    for number, string in enumerate(probes.strings):
        if len(string.sites) > 1 and math.prod(string.dims) > 4 * _ROWS:
            wide.append(number)
            continue
        stretch = home[string.sites[0]]
        sites = stretch if string.sites[-1] in stretch else string.sites
        matrix = embed(forms.to_matrix(string.arrays), string.sites, sites, dims)
        found[sites][number] = matrix.T.ravel()
    return [(s, list(rows), np.array(list(rows.values()))) for s, rows in found.items()], wide


def _wide(kets: Array, string: String, dims: Sites) -> Array:
    """Apply the string site by site. Its open bond is the first axis."""
    image = kets[None]
    for site, W, d in zip(string.sites, string.arrays, string.dims, strict=True):
        opened = image.reshape(len(W), -1, d, math.prod(dims[site + 1 :]))
        image, W = np.zeros((W.shape[2], *opened.shape[1:]), complex), W.reshape(len(W), d, d, -1)
        if np.count_nonzero(W) > 4 * d * W.shape[3]:
            image[:] = np.tensordot(W, opened, ((0, 2), (0, 2))).transpose(1, 2, 0, 3)
            continue
        for w, s, t, v in zip(*np.nonzero(W), strict=True):
            image[v, :, s] += W[w, s, t, v] * opened[w, :, t]
    return np.asarray(np.vecdot(kets, image.reshape(kets.shape)))


def entropies(kets: Array, regions: list[Region], dims: Sites) -> Array:
    """Of each member in each region."""
    values = np.empty((len(kets), len(regions)))
    for column, (sites, order) in zip(values.T, regions, strict=True):
        rest = sorted(set(range(len(dims))).difference(sites))
        small, large = sorted((list(sites), rest), key=lambda of: math.prod(dims[i] for i in of))
        matrices = kets.reshape(-1, *dims).transpose(0, *(1 + site for site in small + large))
        matrices = matrices.reshape(len(kets), math.prod(dims[site] for site in small), -1)
        spectra = np.linalg.eigvalsh(matrices @ matrices.conj().swapaxes(1, 2))
        column[:] = [forms.entropy(spectrum, order) for spectrum in spectra]
    return values
