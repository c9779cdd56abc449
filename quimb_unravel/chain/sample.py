"""Drawing measurement outcomes from a pure chain."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..operators.checks import Array


def draw(weights: Array, rng: np.random.Generator) -> Array:
    """One column for each row of ``weights``, in proportion to its entry."""
    totals = np.cumsum(weights, axis=1)
    drawn: Array = (totals <= rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)
    return drawn


def sample(
    arrays: Sequence[Array], shots: int, before: Mapping[int, Array], rng: np.random.Generator
) -> Array:
    """The level of every site in each shot, as an array ``(shots, L)``. The centre is on site 0.

    ``before[i]`` is a stack of matrices, of which each shot picks its own on site ``i`` first.
    All shots advance together, which is what makes this faster than quimb's sampler.
    """
    outcomes = np.empty((shots, len(arrays)), np.int64)
    vectors = np.ones((shots, 1))
    for i, array in enumerate(arrays):
        d = array.shape[1]
        amplitudes = np.tensordot(vectors, array, 1)
        if i in before:
            amplitudes = before[i].reshape(-1, d) @ amplitudes
        weights = (np.abs(amplitudes) ** 2).sum(axis=2)
        drawn = np.arange(shots), draw(weights, rng)
        vectors = amplitudes[drawn] / np.sqrt(weights[drawn])[:, None]
        outcomes[:, i] = drawn[1] % d
    return outcomes
