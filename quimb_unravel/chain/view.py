"""A read-only look at a chain from an open window."""

import math
from collections.abc import Sequence

import numpy as np

from ..operators import checks
from ..operators.checks import Array, Sites
from . import local
from .base import Chain
from .route import Member, Window


class View:
    """What an unraveling may know of the state. It is valid during that one call.

    Attributes
    ----------
    where : tuple of int
        The channel's sites, ascending. The operators that the policy gets are in this order.
    dims : tuple of int
        The dimensions of those sites.
    cuts : tuple of int
        The cuts beside and inside the channel. Distant sites are swapped next to the last
        one while their channel acts, and cuts count the sites as they then stand.
    """

    def __init__(
        self, chain: Chain, window: Window, member: Member,
        where: Sites, dims: Sequence[int], kraus: Array,
    ) -> None:  # fmt: skip
        self._chain, self._window, self._member, self._kraus = chain, window, member, kraus
        self.where, self.dims = where, tuple([dims[site] for site in where])
        self._first = window.start + member.offset
        self._last = self._first + member.width
        self.cuts = tuple(range(max(self._first, 1), min(self._last + 1, len(dims))))
        self._near: Array | None = None

    def reduced(self) -> Array:
        """The density matrix of the channel's sites."""
        rho = local.reduced(self._chain.theta(self._member).astype(complex, copy=False))
        normalised: Array = rho / np.trace(rho).real
        return normalised

    def overlaps(self, cut: int, operators: Array | None = None) -> Array:
        """``M[a, b] = tr_B(K_a ψψ† K_b†)``, of shape ``(k, k, n, n)``, in some orthonormal basis.

        ``B`` is the side of ``cut`` that holds the channel, or the right side if both do.
        ``K`` are the channel's operators, unless other ``operators`` are given. At a bond that
        has reached ``max_bond``, ``ψ`` may be truncated to it.
        """
        K = np.array(self._kraus if operators is None else operators, complex, order="C")
        if K.shape[1:] != self._kraus.shape[1:]:
            size = self._kraus.shape[1]
            raise ValueError(f"`operators` must have shape (k, {size}, {size}), not {K.shape}.")
        return self._overlaps(checks.integer("cut", cut, 0), K)

    def _overlaps(self, cut: int, K: Array) -> Array:
        if cut not in self.cuts:
            return self._far_overlaps(cut, K)
        theta = self._theta()
        rows = len(theta) * math.prod(self.dims[: cut - self._first])
        return local.overlaps(K, theta, rows, cut < self._last)

    def _theta(self) -> Array:
        """The state as ``θ[left, the channel's sites, right]``, perhaps truncated."""
        if self._near is None:
            self._near = self._chain.rough_theta(self._member).astype(complex, copy=False)
        return self._near

    def _splits(self, cut: int) -> bool:
        """Whether the channel has sites on both sides of ``cut``."""
        return self._first < cut < self._last

    def _far_overlaps(self, cut: int, K: Array) -> Array:
        """Carry the overlaps outwards, through the orthonormal tensors up to ``cut``."""
        chain, start = self._chain, self._window.start
        if cut > len(chain):
            raise ValueError(f"`cut` must be at most {len(chain)}, the number of sites, not {cut}.")
        end, leftward = start + self._window.width, cut <= self._first
        edge = min(max(cut, start), end)
        rows = len(chain.theta(Member(0, edge - start, 0)))
        theta = chain.theta(self._member).astype(complex, copy=False)
        M = local.overlaps(K, theta, rows, leftward)
        for i in range(edge - 1, cut - 1, -1) if leftward else range(edge, cut):
            A = chain.site(i)
            A = A.transpose(1, 0, 2) if leftward else A.transpose(1, 2, 0)
            M = np.sum([a @ M @ a.conj().T for a in A], axis=0)
        return M
