"""GEDO: jumps or homodyne, whichever lowers the entanglement faster."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from ..operators import checks
from ..operators.checks import Array, Sites
from ..operators.matrices import is_hermitian, per_channel
from ..runtime.jit import inner, kernel
from ..tensors.kernels import adjoint, eigenrows, overlaps, scale_, weight
from .entropies import mean_entropy, slope_of_log, weighted_entropy
from .mixing import diffusion, identity, mix, pivot_of
from .protocol import Adaptive, BuiltIn, Rule
from .view import View

# Rates this close are equal, so that rounding never decides.
_TIE = 1e-9


@dataclass(frozen=True, kw_only=True)
class GEDO(BuiltIn):
    """Counts photons or measures a quadrature, whichever removes entanglement faster.

    Both rates have closed forms. On several sites homodyne can also entangle them, so there it
    is taken only if it leaves less entanglement than the jump, with the cuts inside counted too.

    Parameters
    ----------
    cut : int, optional
        Lower the entanglement across this one cut, as in the paper. By default it is the sum
        over the two cuts beside the channel, which costs the same at any length of chain.
    """

    cut: int | None = None
    _factorises = True

    def __post_init__(self) -> None:
        if self.cut is not None:
            object.__setattr__(self, "cut", checks.integer("cut", self.cut))

    @property
    def _label(self) -> str:
        return "gedo" if self.cut is None else f"gedo(cut={self.cut})"

    def _choice(self, kraus: Array, dims: Sites) -> Array | Adaptive:
        pivot, data = pivot_of(kraus), _prepared(kraus)
        if len(dims) == 1 and _UNDECIDED not in data[: len(kraus)].imag:
            return _decided(len(kraus), data, np.zeros((0, 3), complex))
        return Adaptive(Rule(_rule, data, True) if self.cut is None else self._at_cut, pivot)

    def _at_cut(self, kraus: Array, view: View, /) -> Array:
        """Where that cut cannot tell the choices apart, those beside the channel decide."""
        assert self.cut is not None
        data, k = _prepared(kraus), len(kraus)
        beside = Rule(_rule, data, True)
        if view._splits(self.cut):
            theta, diffusing = view._theta(), _beside(np.array(kraus), data, view._theta())
            rows = len(theta) * math.prod(view.dims[: self.cut - view._first])
            gain = mean_entropy(kraus, theta, rows) - mean_entropy(
                mix(diffusing, kraus), theta, rows
            )
            return diffusing if gain > _TIE else identity(k)
        probes = data[k + 1 :].reshape(-1, *kraus.shape[1:])
        found, M = np.zeros((len(probes) - 1, 3), complex), view._overlaps(self.cut, probes)
        add_rates_(found, M, np.full(len(found), np.nan))
        if np.abs(found).max(initial=0) > _TIE:
            return _decided(k, data, found)
        pure = 1 - np.vdot(M[0, 0], M[0, 0]).real < _TIE
        return beside(kraus, view) if pure or len(found) else _decided(k, data, found)


# What is known of an operator before the state is.
_JUMP, _SETTLED, _UNDECIDED = range(3)


@inner
def _reduced(phase: float) -> float:
    """Modulo π, with the branch cut away from the multiples of π/4 that symmetries favour."""
    return (phase + 1) % math.pi - 1


@per_channel
def _prepared(kraus: Array) -> Array:
    """A rule's data: each operator's phase + i status, pivot + i (all of rank one), ``[1, c, …]``.

    ``c ∝ K_a K0⁻¹``. If ``c`` is Hermitian up to a phase and ``c² ∝ 1``, homodyne always wins.
    """
    pivot, one = pivot_of(kraus), np.eye(kraus.shape[1], dtype=complex)
    known, probes = np.zeros(len(kraus), complex), []
    if np.linalg.svd(kraus[pivot], compute_uv=False)[-1] > 1e-8:
        for a, c in enumerate(kraus @ np.linalg.inv(kraus[pivot])):
            if a == pivot or np.linalg.norm(kraus[a]) < 1e-12:
                continue
            c = c / np.linalg.norm(c, 2)
            square = c @ c
            phase = _reduced(-cmath.phase(square[0, 0]) / 2)
            involution = np.abs(square - square[0, 0] * one).max() < 1e-9
            settled = involution and is_hermitian(cmath.exp(1j * phase) * c, 1e-9)
            known[a] = phase + 1j * (_SETTLED if settled else _UNDECIDED)
            probes += [] if settled else [c]
    rank_one = all(np.linalg.norm(c) < 1 + 1e-14 for c in probes)
    return np.concatenate([known, [pivot + 1j * rank_one], one, *probes], axis=None)


@inner
def _decided(k: int, data: Array, found: Array) -> Array:
    """The isometry, from the rates ``(jump, b, z)`` of the undecided operators."""
    phases, n = np.empty(k), 0
    for a in range(k):
        phases[a] = data[a].real if data[a].imag == _SETTLED else np.nan
        if data[a].imag == _UNDECIDED:
            jump, b, z = found[n]
            if b.real - abs(z) <= jump.real + _TIE:
                phases[a] = _reduced((math.pi - cmath.phase(z)) / 2) if abs(z) > _TIE else 0.0
            n += 1
    return diffusion(int(data[k].real), phases)


@inner
def _beside(kraus: Array, data: Array, theta: Array) -> Array:
    """The choice by the cuts on both sides of the channel. Across a bond of one every rate is 0."""
    k, (left, size, right) = len(kraus), theta.shape
    probes = data[k + 1 :].reshape(-1, size, size)
    found, after = np.zeros((len(probes) - 1, 3), np.complex128), np.full(len(probes) - 1, np.nan)
    for bond, rows in ((left, left), (right, left * size)):
        if bond > 1 and len(found):
            # A jump of rank one takes the site out of the state, so both cuts then look alike.
            known = after if data[k].imag else np.full(len(found), np.nan)
            add_rates_(found, overlaps(probes, theta, rows, rows == left), known)
    return _decided(k, data, found)


@kernel
def _rule(kraus: Array, data: Array, theta: Array, dims: Array) -> Array:
    theta = theta.copy()
    scale_(theta.reshape(1, -1), 1 / np.sqrt(weight(theta.reshape(1, -1))))
    isometry = _beside(kraus, data, theta)
    if len(dims) == 1:
        return isometry
    R, rows, gain = mix(isometry, kraus), len(theta), 0.0
    for cut in range(len(dims) + 1):
        gain += mean_entropy(kraus, theta, rows) - mean_entropy(R, theta, rows)
        rows *= dims[min(cut, len(dims) - 1)]
    return isometry if gain > _TIE else identity(len(kraus))


@inner
def add_rates_(found: Array, M: Array, after: Array) -> None:
    """Add ``(jump, b, z)`` for each ``c``, given the overlaps ``M`` of ``[1, c, …]`` at one cut.

    In nats and for ``γ = 1``, with ``ρ = Σ ξ_k |k⟩⟨k|``, ``σ = tr_B cψψ†c†``, ``X = tr_B cψψ†``::

        jumps:                 dE/dt = p ln p + tr σ (ln ρ − ln σ),    p = tr σ
        homodyne on e^(iϕ) c:  dE/dt = b + Re(e^(2iϕ) z)

        b = |a|² − Σ w_kl |X_kl|²,    z = a² − Σ w_kl X_kl X_lk,    a = tr X
        w_kl = (ln ξ_k − ln ξ_l) / (ξ_k − ξ_l)

    ``after`` holds each ``tr σ (ln p − ln σ)``, and is filled in where it is NaN.
    """
    xi, V_ = eigenrows(M[0, 0])
    log_xi, empty = np.zeros(len(xi)), 0
    for k in range(len(xi)):
        empty += xi[k] < 1e-14  # σ and X vanish wherever ρ does.
        log_xi[k] = np.log(max(xi[k], 1e-14))
    V = adjoint(V_)
    for n in range(1, len(M)):
        sigma, X = V_ @ M[n, n], V_ @ M[n, 0] @ V
        if np.isnan(after[n - 1]):
            after[n - 1] = weighted_entropy(M[n, n])
        a, jump, b, z = 0j, after[n - 1], 0.0, 0j
        for k in range(empty, len(xi)):
            a += X[k, k]
            for l in range(len(xi)):  # noqa: E741
                jump += (sigma[k, l] * V[l, k]).real * log_xi[k]
            for l in range(empty, len(xi)):  # noqa: E741
                w = slope_of_log(xi[k], xi[l], log_xi[k], log_xi[l])
                b -= w * (X[k, l].real ** 2 + X[k, l].imag ** 2)
                z -= w * X[k, l] * X[l, k]
        found[n - 1, 0] += jump
        found[n - 1, 1] += b + abs(a) ** 2
        found[n - 1, 2] += z + a * a
