"""GEDO: jumps or homodyne, whichever lowers the entanglement faster."""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..operators import checks
from ..operators.checks import Array
from ..operators.matrices import is_hermitian, per_channel
from ..runtime.algebra import adjoint, overlaps
from ..runtime.jit import kernel
from .mixing import diffusion, pivot_of
from .protocol import Adaptive, BuiltIn
from .view import View

# Rates this close are equal, so that rounding never decides.
_TIE = 1e-9


@dataclass(frozen=True, kw_only=True)
class GEDO(BuiltIn):
    """The lower of the jump rate and the best homodyne rate of entanglement, in closed form.

    Parameters
    ----------
    cut : int, optional
        Lower the entanglement across this one cut, as in the paper. By default it is the sum
        over the two cuts beside the channel, which costs the same at any length of chain.
    """

    cut: int | None = None

    def __post_init__(self) -> None:
        if self.cut is not None:
            object.__setattr__(self, "cut", checks.integer("cut", self.cut))

    @property
    def _label(self) -> str:
        return "gedo" if self.cut is None else f"gedo(cut={self.cut})"

    def _choice(self, kraus: Array) -> Array | Adaptive:
        pivot, settled, undecided, _ = _jump_operators(kraus)
        return Adaptive(self, pivot) if undecided else diffusion(len(kraus), pivot, settled)

    def __call__(self, kraus: Array, view: View, /) -> Array:
        return choose(kraus, view, self.cut).isometry


class Choice(NamedTuple):
    """GEDO's answer, and what a finer search can start from."""

    operators: int
    pivot: int
    #: The best homodyne phase ``ϕ`` of each operator, whether homodyne won or not.
    phases: dict[int, float]
    #: Those where it won.
    diffusing: dict[int, float]

    @property
    def isometry(self) -> Array:
        """GEDO's own answer."""
        return diffusion(self.operators, self.pivot, self.diffusing)


def choose(kraus: Array, view: View, cut: int | None) -> Choice:
    """Decide for each operator against the pivot."""
    pivot, settled, undecided, probes = _jump_operators(kraus)
    phases, diffusing = dict(settled), dict(settled)
    if undecided:
        found = np.zeros((len(undecided), 3), complex)
        if cut is not None and not view._splits(cut):
            add_rates_(found, view._overlaps(cut, probes))
        if cut is None or np.abs(found).max() < _TIE:
            _add_rates_beside_(found, probes, view._theta())
        for a, (jump, b, z) in zip(undecided, found.tolist(), strict=True):
            phases[a] = _reduced((math.pi - cmath.phase(z)) / 2) if abs(z) > _TIE else 0.0
            if b.real - abs(z) <= jump.real + _TIE:
                diffusing[a] = phases[a]
    return Choice(len(kraus), pivot, phases, diffusing)


def _reduced(phase: float) -> float:
    """Modulo π, with the branch cut away from the multiples of π/4 that symmetries favour."""
    return (phase + 1) % math.pi - 1


@per_channel
def _jump_operators(kraus: Array) -> tuple[int, dict[int, float], list[int], Array]:
    """The pivot, the phases that hold in every state, the other operators, and ``[1, their c]``.

    ``c ∝ K_a K0⁻¹``. If ``c`` is Hermitian up to a phase and ``c² ∝ 1``, homodyne always wins.
    """
    pivot, one = pivot_of(kraus), np.eye(kraus.shape[1], dtype=complex)
    settled, probes = {}, {}
    if np.linalg.svd(kraus[pivot], compute_uv=False)[-1] > 1e-8:
        for a, c in enumerate(kraus @ np.linalg.inv(kraus[pivot])):
            if a == pivot or np.linalg.norm(kraus[a]) < 1e-12:
                continue
            c = c / np.linalg.norm(c, 2)
            square = c @ c
            phase = _reduced(-cmath.phase(square[0, 0]) / 2)
            involution = np.abs(square - square[0, 0] * one).max() < 1e-9
            if involution and is_hermitian(cmath.exp(1j * phase) * c, 1e-9):
                settled[a] = phase
            else:
                probes[a] = c
    return pivot, settled, list(probes), np.array([one, *probes.values()])


@kernel
def _add_rates_beside_(found: Array, probes: Array, theta: Array) -> None:
    """At the cuts on both sides of the channel. Across a bond of one, every rate is zero."""
    left, size, right = theta.shape
    for bond, rows in ((left, left), (right, left * size)):
        if bond > 1:
            add_rates_(found, overlaps(probes, theta, rows, rows == left))


@kernel
def add_rates_(found: Array, M: Array) -> None:
    """Add ``(jump, b, z)`` for each ``c``, given the overlaps ``M`` of ``[1, c, …]`` at one cut.

    In nats and for ``γ = 1``, with ``ρ = Σ ξ_k |k⟩⟨k|``, ``σ = tr_B cψψ†c†``, ``X = tr_B cψψ†``::

        jumps:                 dE/dt = p ln p + tr σ (ln ρ − ln σ),    p = tr σ
        homodyne on e^(iϕ) c:  dE/dt = b + Re(e^(2iϕ) z)

        b = |a|² − Σ w_kl |X_kl|²,    z = a² − Σ w_kl X_kl X_lk,    a = tr X
        w_kl = (ln ξ_k − ln ξ_l) / (ξ_k − ξ_l)
    """
    xi, V = np.linalg.eigh(M[0, 0])
    empty = np.sum(xi < 1e-14)  # σ and X vanish wherever ρ does.
    xi, V = xi[empty:], np.ascontiguousarray(V[:, empty:])
    log_xi, V_ = np.log(xi), adjoint(V)
    for n in range(1, len(M)):
        sigma, X = V_ @ M[n, n] @ V, V_ @ M[n, 0] @ V
        p, a, jump, b, z = 0.0, 0j, 0.0, 0.0, 0j
        for k in range(len(xi)):
            p, a = p + sigma[k, k].real, a + X[k, k]
            jump += sigma[k, k].real * log_xi[k]
            for l in range(len(xi)):  # noqa: E741
                gap = xi[k] - xi[l]
                w = (
                    (log_xi[k] - log_xi[l]) / gap
                    if abs(gap) > 1e-5 * xi[k]
                    else 2 / (xi[k] + xi[l])
                )
                b -= w * (X[k, l].real ** 2 + X[k, l].imag ** 2)
                z -= w * X[k, l] * X[l, k]
        for s in np.linalg.eigvalsh(sigma):
            if s > 0 and p > 0:
                jump -= s * np.log(s / p)
        found[n - 1, 0] += jump
        found[n - 1, 1] += b + abs(a) ** 2
        found[n - 1, 2] += z + a * a
