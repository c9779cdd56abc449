"""The plain engine: quimb's own gate and split calls, on any array library."""

import itertools
import math
from typing import Any

import autoray as ar
import numpy as np
import quimb.tensor as qtn

from ..operators.checks import Array
from . import local
from .base import Chain
from .convert import site_array, to_numpy
from .route import Member, Window


class QuimbChain(Chain):
    """A quimb MPS, which it changes in place.

    Parameters
    ----------
    psi
        The state.
    span
        The first and last site between which the centre lies. If they differ, `normalise` first.
    split_opts
        Options of ``quimb.tensor.tensor_split``.
    """

    def __init__(self, psi: Any, span: tuple[int, int], split_opts: dict[str, Any]) -> None:
        self.psi, self._span, self.centre = psi, span, span[0]
        self._split_opts = {"cutoff_mode": "rsum2"} | split_opts
        #: The logarithm of the norm that has been divided out.
        self.log_norm = 0.0

    def __len__(self) -> int:
        return int(self.psi.L)

    def site(self, i: int) -> Array:
        return to_numpy(site_array(self.psi, i))

    def export(self) -> list[Any]:
        return [site_array(self.psi, i) for i in range(len(self))]

    def normalise(self, site: int) -> bool:
        """Move the centre to ``site`` and divide by the norm, unless that is zero or NaN."""
        for i in range(self._span[0], site):
            if not self._rescale(i):
                return False
            self.psi.left_canonize_site(i)
        for i in range(self._span[1], site, -1):
            if not self._rescale(i):
                return False
            self.psi.right_canonize_site(i)
        self.centre = site
        return self._rescale(site)

    def _rescale(self, i: int) -> bool:
        norm = float(self.psi[i].norm())
        if not 0 < norm < math.inf:
            return False
        self.psi[i].modify(data=self.psi[i].data / norm)
        self.log_norm += math.log(norm)
        return True

    def open(self, window: Window) -> None:
        psi, first, last = self.psi, window.start, window.start + window.width - 1
        psi.shift_orthogonality_center(self.centre, min(max(self.centre, first), last))
        self._left = [psi.bond(first - 1, first)] if first else []
        self._right = [psi.bond(last, last + 1)] if last + 1 < psi.L else []
        self._sites = [psi.site_ind(i) for i in range(first, last + 1)]
        self._theta = qtn.tensor_contract(
            *(psi[i] for i in range(first, last + 1)),
            output_inds=self._left + self._sites + self._right,
        )

    def close(self, window: Window) -> None:
        psi, rest = self.psi, self._theta
        if window.swap:
            rest = rest.reindex(dict(zip(self._sites, self._sites[::-1], strict=True)))
        order = list(range(window.start, window.start + window.width))
        order, outer = (order, self._left) if window.rightward else (order[::-1], self._right)
        bonds = [psi.bond(i, j) for i, j in itertools.pairwise(order)]
        for i, bond in zip(order, bonds, strict=False):
            whole = rest
            isometry, rest = rest.split(
                [*outer, psi.site_ind(i)], absorb="right", bond_ind=bond, get="tensors",
                **self._split_opts,
            )  # fmt: skip
            if isometry.ind_size(bond) ** 2 < min(isometry.size, rest.size):
                # The residual keeps its digits, where a ratio of norms would be rounding noise.
                self.discarded += float((whole - isometry @ rest).norm() / whole.norm()) ** 2
            self._store(i, isometry)
            outer = [bond]
        self.centre = order[-1]
        self._store(self.centre, rest)
        self._rescale(self.centre)

    def _store(self, i: int, tensor: Any) -> None:
        self.psi[i].modify(data=tensor.transpose(*self.psi[i].inds).data)

    def apply(self, stack: Array, member: Member, uniform: float) -> int:
        index, matrix = 0, stack[0]
        if len(stack) > 1:
            theta = self._around(member)
            rho = ar.do("tensordot", theta, ar.do("conj", theta), ((0, 2), (0, 2)))
            index, matrix = local.pick(
                np.array(stack, complex), np.array(to_numpy(rho), complex, order="C"), uniform
            )
        gated = qtn.TensorNetwork([self._theta]).gate_inds_(
            self._like_theta(matrix),
            self._sites[member.offset : member.offset + member.width],
            contract=True,
        )
        self._theta = gated.tensors[0].transpose(*self._theta.inds)
        return index

    def theta(self, member: Member) -> Array:
        return np.ascontiguousarray(to_numpy(self._around(member)))

    def replace(self, theta: Array) -> None:
        self._theta.modify(data=self._like_theta(theta.reshape(self._theta.shape)))

    def _around(self, member: Member) -> Any:
        shape, at = self._theta.shape, len(self._left) + member.offset
        sizes = (math.prod(shape[:at]), math.prod(shape[at : at + member.width]), -1)
        return ar.do("reshape", self._theta.data, sizes)

    def _like_theta(self, array: Array) -> Any:
        data = self._theta.data
        return ar.do("asarray", np.array(array, ar.get_dtype_name(data)), like=data)
