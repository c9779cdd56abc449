"""An MPO as the terms that it is made of, so that a short-ranged one runs as fast as they do."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..operators.checks import Array, Sites
from ..operators.term import Network, Term
from ..tensors import chains as forms
from ..tensors.superoperators import hermitian_basis

# A string with a smaller share of the MPO's amplitude is rounding.
_ROUNDING = 1e-13
# An MPO stays whole if it has more strings on over two sites than this times its length squared.
_MANY_BODY = 2

#: The sites of a string that are not the identity, each with the number of its basis matrix.
Word = tuple[tuple[int, int], ...]


def mpo_terms(arrays: Sequence[Array]) -> tuple[Term, ...]:
    """Every site gets a term, if only a zero, which tells its dimension."""
    dims = [math.isqrt(W.shape[1]) for W in arrays]
    bases = [hermitian_basis(d).toarray().conj() * math.sqrt(d) for d in dims]
    few = defaultdict[Sites, Array](lambda: np.zeros(()))
    few.update({(i,): np.zeros((d, d)) for i, d in enumerate(dims)})
    words = _words([B.conj() @ W / d for B, W, d in zip(bases, arrays, dims, strict=True)])
    many: list[Term] = [Network(arrays)] if words is None else []
    for word, weight in (words or {}).items():
        sites = tuple(site for site, _ in word) or (0,)
        factors = [bases[site][n].reshape(dims[site], -1) for site, n in word or [(0, 0)]]
        if len(sites) > 2:
            many.append(Term(factors, sites, weight))
        else:
            few[sites] = few[sites] + weight * (np.kron(*factors) if word[1:] else factors[0])
    return (*(Term(matrix, sites) for sites, matrix in few.items()), *many)


def _words(arrays: Sequence[Array]) -> dict[Word, complex] | None:
    """The entries of a chain that stand above rounding, or None if they are too many."""
    chain, _, _, log_norm = forms.canonical(arrays)
    words: list[Word] = [()]
    rows, scale = np.ones((1, 1)), math.exp(log_norm)
    if not scale:
        return {}
    for site, W in enumerate(chain):
        # What lies to the right is orthonormal, so a row's norm is that of all its words.
        grown = np.tensordot(rows, W, 1)
        old, letters = np.nonzero(np.linalg.norm(grown, axis=2) > _ROUNDING)
        rows, pairs = grown[old, letters], zip(old.tolist(), letters.tolist(), strict=True)
        words = [(*words[n], (site, letter)) if letter else words[n] for n, letter in pairs]
        if sum(len(word) > 2 for word in words) > _MANY_BODY * len(chain) ** 2:
            return None
    weights = rows[:, 0].astype(complex)
    weights.imag[np.abs(weights.imag) < _ROUNDING] = 0
    return dict(zip(words, (scale * weights).tolist(), strict=True))
