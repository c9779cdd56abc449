"""Expectation values and entropies of dense kets."""

import math
from collections import defaultdict

import numpy as np

from ...operators.checks import Array, Sites
from ...operators.matrices import embed
from .. import forms
from ..strings import Probes, String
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
        values[:, number] = [_wide(ket, probes.strings[number], dims) for ket in kets]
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


def _wide(ket: Array, string: String, dims: Sites) -> complex:
    """Apply the string site by site. Its open bond is the first axis."""
    image = ket[None]
    for site, W, d in zip(string.sites, string.arrays, string.dims, strict=True):
        opened = image.reshape(len(W), math.prod(dims[:site]), d, -1)
        image = np.tensordot(W.reshape(len(W), d, d, -1), opened, ((0, 2), (0, 2)))
        image = image.transpose(1, 2, 0, 3)
    return complex(np.vdot(ket, image.ravel()))


def entropies(kets: Array, cuts: list[int], dims: Sites) -> Array:
    """Of each member at each cut."""
    values = np.empty((len(kets), len(cuts)))
    for column, cut in zip(values.T, cuts, strict=True):
        matrices = kets.reshape(len(kets), math.prod(dims[:cut]), -1)
        matrices = matrices.swapaxes(1, 2) if matrices.shape[1] > matrices.shape[2] else matrices
        spectra = np.linalg.eigvalsh(matrices @ matrices.conj().swapaxes(1, 2))
        column[:] = [forms.entropy(spectrum) for spectrum in spectra]
    return values
