"""Building and measuring a dense density matrix."""

import math

import numpy as np

from ..chain import forms
from ..operators.checks import Array, Sites
from .problem import Problem
from .start import Start


def dense_start(start: Start) -> Array:
    """The initial ``ρ``."""
    rho = sum(weight * forms.to_matrix(arrays) for weight, arrays in start.operators)
    if start.kets:
        kets = np.array([math.sqrt(w) * forms.to_dense(ket.arrays) for w, ket in start.kets])
        rho = rho + kets.T @ kets.conj()
    return np.array((rho + np.conj(rho).T) / 2, complex)


def measure_dense(rho: Array, problem: Problem) -> tuple[list[complex], list[float]]:
    """The expectation of each string, and the operator entanglement at each cut."""
    dims, measurements = problem.dims, problem.measurements
    expectations = [
        complex(np.sum(_reduced(rho, string.sites, dims).T * forms.to_matrix(string.arrays)))
        for string in measurements.strings
    ]
    entropies = []
    for cut in measurements.cuts:
        left = math.prod(dims[:cut])
        across = rho.reshape((left, len(rho) // left) * 2).swapaxes(1, 2).reshape(left**2, -1)
        entropies.append(forms.entropy(np.linalg.svd(across, compute_uv=False) ** 2))
    return expectations, entropies


def _reduced(rho: Array, sites: Sites, dims: Sites) -> Array:
    L = len(dims)
    columns = [L + i if i in sites else i for i in range(L)]
    kept: Array = np.einsum(
        rho.reshape(dims * 2), [*range(L), *columns], [*sites, *(L + i for i in sites)]
    )
    return kept.reshape(math.isqrt(kept.size), -1)
