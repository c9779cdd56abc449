"""A dense density matrix."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.schedule import Op
from ..operators.checks import Array, Sites
from ..runtime import deadline
from ..states.initial import Start
from ..tensors import chains as forms
from ..tensors.probes import Probes
from ..tensors.superoperators import apply_kraus
from .protocol import Choice, Reading, undrawn
from .route import Route
from .vector.measure import entropies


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
        self._shown = start.dims[: len(start.dims) - start.hidden]

    def prepare(self, ops: Sequence[Op], choices: Sequence[Choice], route: Route) -> _Program:
        return _Program(ops, sum(op.kraus.nbytes for op in ops))

    def run(self, program: _Program, uniforms: Array) -> Array:
        tensor, L = self.rho.reshape(self._dims * 2), len(self._dims)
        for op in program.ops:
            deadline.check()
            tensor = apply_kraus(op.kraus, tensor, op.sites, [L + site for site in op.sites])
        self.rho = tensor.reshape(self.rho.shape)
        return undrawn(uniforms)

    def _visible(self) -> Array:
        """Without the sites that hold classical bits."""
        return _reduced(self.rho, tuple(range(len(self._shown))), self._dims)

    def measure(self, probes: Probes) -> Reading:
        rho, dims, L = self._visible(), self._shown, len(self._shown)
        values = [_expectation(_reduced(rho, s.sites, dims), s.arrays) for s in probes.strings]
        paired = rho.reshape(dims * 2).transpose([axis for i in range(L) for axis in (i, L + i)])
        vector = paired.reshape(1, -1) if probes.regions else np.zeros((1, 0))
        return Reading(
            np.array([values]),
            entropies(vector, probes.regions, tuple(d * d for d in dims)),
            np.array([forms.full_bond(dims) ** 2]),
            np.zeros(1),
            tuple(_reduced(rho, sites, dims)[None].copy() for sites in probes.reduced),
        )

    def copy(self, member: int) -> list[Any]:
        return forms.from_matrix(self._visible(), self._shown)


def _expectation(rho: Array, arrays: Sequence[Array]) -> complex:
    """``tr(ρ string)``, one site at a time, on the string's own sites."""
    rest = rho[None]
    for W in arrays:
        d = math.isqrt(W.shape[1])
        opened = rest.reshape(len(W), *(d, rest.shape[1] // d) * 2)
        rest = np.tensordot(W.reshape(len(W), d, d, -1), opened, ((0, 1, 2), (0, 3, 1)))
    return complex(rest.item())


def _reduced(rho: Array, sites: Sites, dims: Sites) -> Array:
    L = len(dims)
    columns = [L + i if i in sites else i for i in range(L)]
    kept: Array = np.einsum(
        rho.reshape(dims * 2), [*range(L), *columns], [*sites, *(L + i for i in sites)]
    )
    return kept.reshape(math.isqrt(kept.size), -1)
