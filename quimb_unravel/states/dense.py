"""A dense density matrix."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.schedule import Op
from ..operators.basis import apply_kraus
from ..operators.checks import Array, Sites
from ..runtime import deadline
from . import forms
from .protocol import Choice, Reading, undrawn
from .route import Route
from .start import Start
from .strings import Probes


class _Program(NamedTuple):
    ops: Sequence[Op]
    nbytes: int


class DenseDensity:
    """``ρ`` as a plain matrix. It shares no arithmetic with the engines, and so can check them."""

    def __init__(self, start: Start) -> None:
        rho = sum(weight * forms.to_matrix(arrays) for weight, arrays in start.operators)
        if start.kets:
            kets = np.array([math.sqrt(weight) * ket.vector for weight, ket in start.kets])
            rho = rho + kets.T @ kets.conj()
        self.rho, self._dims = np.array((rho + np.conj(rho).T) / 2, complex), start.dims

    def prepare(self, ops: Sequence[Op], choices: Sequence[Choice], route: Route) -> _Program:
        return _Program(ops, sum(op.kraus.nbytes for op in ops))

    def run(self, program: _Program, uniforms: Array) -> Array:
        tensor, L = self.rho.reshape(self._dims * 2), len(self._dims)
        for op in program.ops:
            deadline.check()
            tensor = apply_kraus(op.kraus, tensor, op.sites, [L + site for site in op.sites])
        self.rho = tensor.reshape(self.rho.shape)
        return undrawn(uniforms)

    def measure(self, probes: Probes) -> Reading:
        rho, dims, entropies = self.rho, self._dims, []
        values = [
            np.sum(_reduced(rho, string.sites, dims).T * forms.to_matrix(string.arrays))
            for string in probes.strings
        ]
        for cut in probes.cuts:
            left = math.prod(dims[:cut])
            across = rho.reshape((left, len(rho) // left) * 2).swapaxes(1, 2).reshape(left**2, -1)
            entropies.append(forms.entropy(np.linalg.svd(across, compute_uv=False) ** 2))
        bond = forms.full_bond(dims) ** 2
        return Reading(np.array([values]), np.array([entropies]), np.array([bond]), np.zeros(1))

    def copy(self, member: int) -> list[Any]:
        return forms.from_matrix(self.rho, self._dims)


def _reduced(rho: Array, sites: Sites, dims: Sites) -> Array:
    L = len(dims)
    columns = [L + i if i in sites else i for i in range(L)]
    kept: Array = np.einsum(
        rho.reshape(dims * 2), [*range(L), *columns], [*sites, *(L + i for i in sites)]
    )
    return kept.reshape(math.isqrt(kept.size), -1)
