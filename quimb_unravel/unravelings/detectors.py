"""What a detector makes of the outcomes of one step of a jump. Here ``c`` includes ``√(γ dt)``."""

import math

import numpy as np
import scipy.linalg

from ..tensors.matrices import dagger
from ..tensors.types import Array
from .fixed import Heterodyne, Homodyne, Jumps
from .mixing import mix
from .protocol import BuiltIn, label

# This is enough for a step in which a jump comes about once.
_TAYLOR_TERMS = 12


def detector_of(unraveling: BuiltIn) -> str:
    """The field of a result that it fills."""
    if isinstance(unraveling, Jumps | Homodyne | Heterodyne):
        return "clicks" if isinstance(unraveling, Jumps) else "currents"
    raise ValueError(
        f"`keep_record` needs an `unraveling` with a detector, and {label(unraveling)!r} has none. "
        "'jump' gives clicks, and 'homodyne', Homodyne(phase) and 'heterodyne' give currents."
    )


def click_probabilities(kraus: Array, c: Array) -> Array:
    """``P[j, n]``, the chance that outcome ``j`` stands for ``n`` clicks.

    An operator may stand for several: two flips of a spin look like none. ``n`` jumps have about
    the operator ``e^(A/2) cⁿ e^(A/2) / √n!``, with ``A = −c†c / 2``, and share by its overlaps.
    """
    half = scipy.linalg.expm(-dagger(c) @ c / 4)
    power = np.eye(len(c))
    norms = np.linalg.norm(kraus, axis=(1, 2))
    shares = [np.zeros(len(kraus))]
    mean = float(np.linalg.norm(c, 2)) ** 2
    for n in range(1, max(len(kraus), int(mean + 8 * math.sqrt(mean) + 8))):
        power = c @ power / math.sqrt(n)
        overlaps = np.tensordot(kraus.conj(), half @ power @ half, 2) / np.maximum(norms, 1e-300)
        shares.append(np.where(np.abs(overlaps) > 1e-9 * np.linalg.norm(power), overlaps, 0))
    probabilities = np.abs(np.transpose(shares)) ** 2
    probabilities[:, 1] += 1e-300
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    hidden = 1 - np.linalg.norm(half @ half) ** 2 / norms[0] ** 2
    probabilities[0] *= hidden * (hidden > 1e-12)
    probabilities[0, 0] = 1 - probabilities[0].sum()
    return np.asarray(probabilities)


def signals(unraveling: BuiltIn, kraus: Array, c: Array) -> Array:
    """For each outcome, the integral of the current over the step, divided by ``√dt``.

    It is ±1, or ±i, scaled so that its mean is that of the quadrature over the whole step.
    """
    plain = isinstance(unraveling, Homodyne)
    turn = np.exp(-1j * getattr(unraveling, "phase", 0))
    target = turn * c + dagger(turn * c) if plain else c
    loss = dagger(c) @ c / 2
    term = target
    for n in range(2, 5):  # The quadrature decays during the step.
        term = (dagger(c) @ term @ c - loss @ term - term @ loss) / n
        target = target + term
    signs = np.zeros(1, complex)
    mean = np.zeros_like(c)
    if len(kraus) > 1:
        T = unraveling(kraus, None)  # type: ignore[arg-type]
        signs = len(T) * T[:, 0] * T[:, 1].conj() * turn
        mean = np.einsum(
            "ab,asr,bst->rt", dagger(T) * signs @ T, kraus.conj(), kraus, optimize=True
        )
    one = np.eye(len(c)) / len(c)
    varying = mean - mean.trace() * one
    size = np.vdot(varying, varying).real
    scale = np.vdot(varying, target).real / size if size > 1e-20 * np.vdot(c, c).real else 1
    found = scale * signs + np.sum((target - scale * mean) * one)
    return np.asarray(found.real if plain else found)


def missing_moments(unraveling: BuiltIn, kraus: Array, c: Array) -> Array:
    """Return the operators whose means the `signals` lack of the true ``E|Y|²`` and ``E Y²``.

    In the Heisenberg picture a factor ``Y`` acts as ``O → O c`` under heterodyne, and as
    ``O → c† O + O c`` under homodyne. Between two factors the dissipator acts.
    """
    is_homodyne = isinstance(unraveling, Homodyne)
    c = c * np.exp(-1j * getattr(unraveling, "phase", 0))
    loss = dagger(c) @ c / 2

    def dissipator(operator: Array) -> Array:
        return np.asarray(dagger(c) @ operator @ c - loss @ operator - operator @ loss)

    def signal(operator: Array) -> Array:
        return np.asarray(operator @ c + is_homodyne * dagger(c) @ operator)

    # These are the Taylor terms, in the step, of the means of Y, of |Y|² and of Y².
    first = signal(np.eye(len(c)))
    modulus = square = np.zeros_like(first)
    moments = np.array([np.eye(len(c)), is_homodyne * np.eye(len(c))], complex)
    for n in range(2, _TAYLOR_TERMS):
        mixed = signal(dagger(first))
        modulus = (dissipator(modulus) + mixed + dagger(mixed)) / n
        square = (dissipator(square) + 2 * signal(first)) / n
        first = dissipator(first) / n
        moments += [modulus, square]
    if len(kraus) == 1:
        return moments
    Y = signals(unraveling, kraus, c * np.exp(1j * getattr(unraveling, "phase", 0)))
    outcomes = mix(unraveling(kraus, None), kraus)  # type: ignore[arg-type]
    carried = np.tensordot([np.abs(Y) ** 2, Y**2], dagger(outcomes) @ outcomes, 1)
    return np.asarray(moments - carried)
