"""The correlations of the dephasing XX chain are known exactly, through free fermions."""

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from ..operators import checks
from ..tensors.types import Array
from .chains import even_length

# The two-fermion density matrix has L⁴/4 entries.
_LONGEST = 64


def xx_correlations(L: int, gamma: float, times: ArrayLike) -> Array:
    """Return ``⟨Zi Zj⟩`` of ``xx(L, gamma)`` from ``bell_pairs(L)``, of shape ``(times, L, L)``.

    The density matrix ``Γ`` of two fermions closes. Indexed by pairs ``P = (a, b)``, ``a < b``::

        dΓ/dt = −i [h, Γ] − γ (2 − |P ∩ Q|) Γ_PQ,      ⟨Za Zb⟩ = 4 Γ_PP − 1

    where ``h`` lets either fermion hop. ``L`` is at most 64.
    """
    L = even_length(L)
    gamma = checks.real("gamma", gamma, 0)
    outputs = checks.times(times, 0)
    if L > _LONGEST:
        raise ValueError(f"`L` is {L}; the limit is {_LONGEST}.")
    index = {pair: n for n, pair in enumerate(itertools.combinations(range(L), 2))}
    h = scipy.sparse.lil_array((len(index), len(index)))
    for (a, b), n in index.items():
        for moved in {(a + 1, b), (a, b + 1)} & index.keys():
            h[n, index[moved]] = h[index[moved], n] = 1
    first, second = np.transpose(list(index))
    occupied = np.eye(L)[first] + np.eye(L)[second]
    one = scipy.sparse.eye_array(len(index))
    liouvillian = -1j * (scipy.sparse.kron(h, one) - scipy.sparse.kron(one, h)).tocsr()
    liouvillian -= gamma * scipy.sparse.diags_array((2 - occupied @ occupied.T).ravel())

    v = (first % 2 == 0) & (second == first + 1)
    Gamma = ((np.eye(len(index)) + np.outer(v, v)) / 4).ravel().astype(complex)
    correlations = np.ones((len(outputs), L, L))
    for row, step in zip(correlations, np.diff(outputs, prepend=0), strict=True):
        Gamma = scipy.sparse.linalg.expm_multiply(step * liouvillian, Gamma) if step else Gamma
        row[first, second] = row[second, first] = 4 * Gamma[:: len(index) + 1].real - 1
    return correlations
