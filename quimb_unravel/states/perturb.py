"""Operators applied to a start: the first step of a two-time correlation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..adapters.quimb_networks import MPO, from_quimb, is_quimb, to_mpo, to_mps
from ..operators import limits
from ..operators.checks import Array, Sites
from ..tensors import chains as forms
from ..tensors.traces import Traces
from .initial import read_start
from .inputs import Weighted

Chain = Sequence[Array]
# A chance this far below the likeliest part's is rounding.
_NOTHING = 1e-28


class Unperturbed:
    """A start as weighted kets and operators. Small ones are dense, which keeps tiny entries."""

    def __init__(self, parts: Weighted, dims: Sites, kets_only: bool) -> None:
        self._dims, small = dims, math.prod(dims) <= 2 * limits.DENSE_SIZE
        self._kets: list[tuple[float, Any]] = []
        self._operators: list[tuple[float, Any]] = []
        for weight, part in parts:
            is_matrix = isinstance(part, np.ndarray) and part.ndim == 2
            if not is_matrix and not is_quimb(part, MPO):
                ((_, ket),) = read_start([(1, part)], dims, True).kets
                self._kets.append((weight, ket.vector if small else ket.chain.arrays))
                continue
            if kets_only and not small:
                raise ValueError(
                    f"`state` is an MPO, which trajectories take up to {2 * limits.DENSE_SIZE} "
                    "rows. Use `method` 'mpo'."
                )
            ((_, arrays),) = read_start([(1, part)], dims, False).operators
            if not small or (math.prod(dims) > 512 and not kets_only and not is_matrix):
                self._operators.append((weight, arrays))
                continue
            rho = part if is_matrix else forms.to_matrix(from_quimb("state", part))
            if not kets_only:
                self._operators.append((weight, rho / rho.trace()))
                continue
            chances, vectors = np.linalg.eigh(rho / rho.trace())
            pairs = zip(weight * chances, vectors.T, strict=True)
            self._kets += [(chance, vector) for chance, vector in pairs if chance > 1e-16]

    def under(self, A: Chain, C: Chain | None = None) -> tuple[list[tuple[float, Any]], float]:
        """``A ρ A†`` as a mixture, and its trace. With ``C``, a ket becomes ``Aψ|0⟩ + Cψ|1⟩``."""
        found = [(weight, *self._on_ket(A, C, ket)) for weight, ket in self._kets]
        found += [(weight, *self._on_operator(A, rho)) for weight, rho in self._operators]
        chances = [weight * norm for weight, norm, _ in found]
        least = _NOTHING * max(chances)
        parts = [(p, state) for p, (*_, state) in zip(chances, found, strict=True) if p > least]
        return parts, math.fsum(p for p, _ in parts)

    def _on_ket(self, A: Chain, C: Chain | None, ket: Any) -> tuple[float, Any]:
        operators = [A] if C is None else [A, C]
        if isinstance(ket, np.ndarray):
            vector = np.transpose([_on_rows(operator, ket) for operator in operators]).ravel()
            return float(np.vdot(vector, vector).real), vector
        images = [forms.applied(operator, ket) for operator in operators]
        if C is not None:
            images = [
                [*image, level.reshape(1, 2, 1)]
                for image, level in zip(images, np.eye(2), strict=True)
            ]
        arrays, _, _, log_norm = forms.canonical(forms.total(images, [1] * len(images)))
        return math.exp(2 * log_norm), to_mps(arrays)

    def _on_operator(self, A: Chain, rho: Any) -> tuple[float, Any]:
        if isinstance(rho, np.ndarray):
            image = _on_rows(A, _on_rows(A, rho).conj().T)
            return float(image.trace().real), to_mpo(
                forms.from_matrix(image + image.conj().T, self._dims)
            )
        arrays = forms.applied(A, forms.adjoint(forms.applied(A, rho)))
        trace = np.exp(Traces(arrays).log_trace).real
        return (trace, to_mpo(forms.scaled(arrays, -math.log(trace)))) if trace > 0 else (0.0, None)


def _on_rows(operator: Chain, matrix: Array) -> Array:
    return forms.applied_to_dense(
        forms.in_blocks(operator), matrix.reshape(1, len(matrix), -1)
    ).reshape(matrix.shape)
