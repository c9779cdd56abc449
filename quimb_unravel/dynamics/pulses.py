"""Finding the short features of functions of time, which an adaptive step could pass over."""

import functools
from collections.abc import Iterator

import numpy as np

from ..operators import limits
from ..operators.checks import Array
from ..runtime import deadline
from .coefficients import Coefficients

# A stretch is smooth if a polynomial of this degree misses no sample by this share of the peak.
_DEGREE, _MISS = 8, 1e-7
# So many samples make a stretch that is not halved again. Their count is a power of two times it.
_FEWEST = 25


def fine_edges(start: float, end: float) -> Array:
    """So close that the middle of some interval lies in any pulse which is to be found."""
    return np.linspace(start, end, (_FEWEST << (limits.PULSE_SHARE // _FEWEST).bit_length()) + 1)


def smooth_pieces(coefficients: Coefficients, start: float, end: float) -> Array:
    """Times from ``start`` to ``end``, with each function smooth from one to the next.

    Around a sharp feature they are as close as the samples, so a step cannot pass over it.
    """
    edges = fine_edges(start, end)
    breaks = {0, len(edges) - 1}
    for values in coefficients.columns((edges[1:] + edges[:-1]) / 2, True) if end > start else ():
        deadline.check()
        values = values + 0.0
        breaks.update(_breaks(values, 0, _MISS * np.abs(values).max()))
    return edges[sorted(breaks)]


def _breaks(values: Array, first: int, allowed: float) -> Iterator[int]:
    basis = _polynomials(len(values))
    misses = np.abs(values - basis @ (values @ basis))
    if misses.max() <= allowed:
        yield first
    elif len(values) > _FEWEST:
        half = len(values) // 2
        yield from _breaks(values[:half], first, allowed)
        yield from _breaks(values[half:], first + half, allowed)
    else:
        # A step reads a function at gaps of up to 0.27 of its length.
        yield from range(first, first + len(values), 3)


@functools.cache
def _polynomials(count: int) -> Array:
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), _DEGREE)).Q
