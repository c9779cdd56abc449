"""The optimal unraveling of a one-qubit channel, in closed form.

One qubit against the rest of a pure chain is a pair of qubits, so Wootters' decomposition
applies (Phys. Rev. Lett. 80, 2245; Cichy et al., arXiv:2508.05745).
"""

import math

import numpy as np
import scipy.linalg

from ..operators.checks import Array
from ..operators.matrices import dagger, per_channel
from .fixed import Homodyne
from .mixing import hadamard, mix
from .protocol import Adaptive, BuiltIn
from .view import View


class Wootters(BuiltIn):
    """Leaves the qubit and the rest with their entanglement of formation on every outcome.

    A channel on anything wider than a qubit gets homodyne.
    """

    _label = "wootters"

    def _choice(self, kraus: Array) -> Array | Adaptive:
        if kraus.shape[1] != 2:
            return Homodyne()._choice(kraus)
        isometry, _, determinants = _diagonal_form(kraus)
        return isometry if determinants is None else super()._choice(kraus)

    def __call__(self, kraus: Array, view: View, /) -> Array:
        if kraus.shape[1] != 2:
            return Homodyne()._choice(kraus)
        isometry, operators, determinants = _diagonal_form(kraus)
        if determinants is None:
            return isometry
        # An outcome R has concurrence ∝ |det R| / p. Rotate until that is the same for all.
        gram = np.einsum("ars,st,brt->ab", operators, view.reduced(), operators.conj()).real
        excess = np.diag(determinants) - determinants.sum() * gram
        equalised: Array = _zero_diagonal(excess) @ isometry
        return equalised


@per_channel
def _diagonal_form(kraus: Array) -> tuple[Array, Array, Array | None]:
    """An isometry ``T``, its operators ``R``, and ``λ`` with ``det Σ x_j R_j = Σ λ_j x_j²``.

    ``λ`` is real and only its first entry is positive. If it cannot have a positive sum the
    channel breaks entanglement: then every ``R`` is singular, and ``λ`` is None.
    """
    a, b, c, d = kraus.reshape(-1, 4).T
    tau = np.outer(a, d) - np.outer(b, c)
    values, unitary = _takagi((tau + tau.T) / 2)
    first = np.arange(len(values)) == 0
    if 2 * values[0] - values.sum() > 1e-12:
        isometry = np.where(first, 1, 1j)[:, None] * unitary
        return isometry, mix(isometry, kraus), np.where(first, values, -values)
    isometry = hadamard(len(values)) @ (np.exp(0.5j * _closing_angles(values))[:, None] * unitary)
    return isometry, mix(isometry, kraus), None


def _takagi(tau: Array) -> tuple[Array, Array]:
    """Descending ``λ ≥ 0`` and a unitary ``U`` with ``U τ Uᵀ = diag λ``.

    The real form has eigenvalues ``±λ``, and any basis of a repeated one will do.
    """
    k = len(tau)
    values, vectors = np.linalg.eigh(np.block([[tau.real, tau.imag], [tau.imag, -tau.real]]))
    count = int(np.sum(values > 1e-14))
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    # QR fills in the null space, and repairs the orthogonality of vectors with a tiny λ.
    Q, R = scipy.linalg.qr(np.hstack([vectors[:k] + 1j * vectors[k:], np.eye(k)]))
    Q[:, :count] *= np.exp(1j * np.angle(R.diagonal()[:count]))
    return np.pad(values, (0, k - count)), dagger(Q)


def _closing_angles(values: Array) -> Array:
    """Angles with ``Σ λ_j e^(i angle_j) = 0``: a triangle of ``λ_0``, ``λ_1`` and all the rest."""
    a, b, c = values[0], values[1:2].sum(), values[2:].sum()
    # Kahan's form of the angle between a and b stays accurate for a needle.
    needle = max(c - (a - b), 0) * ((a - b) + c), ((a + b) + c) * max((a - c) + b, 0)
    second = math.pi - 2 * math.atan2(*map(math.sqrt, needle))
    rest = np.angle(-a - b * np.exp(1j * second))
    return np.array([0, second, *[rest] * len(values)][: len(values)])


def _zero_diagonal(matrix: Array) -> Array:
    """A rotation ``O`` that empties the diagonal of ``O A Oᵀ``, for a traceless symmetric ``A``."""
    turned = np.eye(len(matrix))
    for _ in range(len(matrix) - 1):
        A = turned @ matrix @ turned.T
        diagonal = A.diagonal().tolist()
        high, low = max(diagonal), min(diagonal)
        if high < 1e-14 or low > -1e-14:
            break
        # The first within rounding of each extreme, so that symmetric channels choose alike.
        i = next(n for n, x in enumerate(diagonal) if x >= high * (1 - 1e-6))
        j = next(n for n, x in enumerate(diagonal) if x <= low * (1 - 1e-6))
        a, b, d = diagonal[i], float(A[i, j]), diagonal[j]
        angle = math.atan2(b + math.sqrt(b * b - a * d), -d)
        cos, sin = math.cos(angle), math.sin(angle)
        turned[i], turned[j] = cos * turned[i] + sin * turned[j], cos * turned[j] - sin * turned[i]
    return turned
