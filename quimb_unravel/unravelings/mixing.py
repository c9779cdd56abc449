"""The isometries from which policies build their answers."""

import cmath
import functools
import math

import numpy as np
import scipy.linalg

from ..operators.checks import Array
from ..runtime.jit import inner


def mix(isometry: Array, kraus: Array) -> Array:
    """``R_j = Σ_a T[j, a] K_a``."""
    mixed: Array = isometry.dot(kraus.reshape(len(kraus), -1))
    return mixed.reshape(-1, *kraus.shape[1:])


def pivot_of(kraus: Array) -> int:
    """The operator that plays "no jump": the first of the largest."""
    norms = np.linalg.norm(kraus, axis=(1, 2))
    return int(np.argmax(norms > (1 - 1e-9) * norms.max()))


def rotation(theta: float, phi: float) -> Array:
    """The paper's ``T(θ, φ)``."""
    cos, sin, phase = math.cos(theta), math.sin(theta), cmath.exp(-1j * phi)
    return np.array([[cos, sin * phase], [sin, -cos * phase]])


@functools.cache
def hadamard(columns: int) -> Array:
    """The first columns of the smallest Hadamard matrix that has enough, as an isometry."""
    rows = 1 << (columns - 1).bit_length()
    matrix: Array = scipy.linalg.hadamard(rows)[:, :columns] / complex(math.sqrt(rows))
    return matrix


@functools.cache
def _identity(size: int) -> Array:
    return np.eye(size, dtype=complex)


def diffusion(count: int, pivot: int, phases: dict[int, float]) -> Array:
    """Homodyne on ``e^(iϕ) K_a`` for each ``a: ϕ`` of ``phases``. Other operators stay jumps."""
    if not phases:
        return _identity(count).copy()
    if (count, pivot) == (2, 0):  # The usual case, which an adaptive sweep meets at every site.
        return rotation(math.pi / 4, -phases[1])
    signs = hadamard(len(phases) + 1)
    jumps = [a for a in range(count) if a != pivot and a not in phases]
    isometry = np.zeros((len(signs) + len(jumps), count), complex)
    isometry[: len(signs), pivot] = signs[:, 0]
    for column, (a, phase) in enumerate(phases.items(), 1):
        isometry[: len(signs), a] = signs[:, column] * cmath.exp(1j * phase)
    for row, a in enumerate(jumps, len(signs)):
        isometry[row, a] = 1
    return isometry


#: The kinds of choice that a run can report.
KINDS = ("jump", "homodyne", "other")


@inner
def kind(isometry: Array, pivot: int) -> int:
    """Index in `KINDS`: whether the pivot stays whole, is shared out evenly, or neither."""
    count, least, most = 0, 1.0, 0.0
    for row in range(len(isometry)):
        share = abs(isometry[row, pivot]) ** 2
        if share > 1e-14:
            count, least, most = count + 1, min(least, share), max(most, share)
    return 0 if count == 1 else 1 if most - least < 1e-9 else 2
