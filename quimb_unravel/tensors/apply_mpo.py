"""An MPO applied to an MPS and compressed, in NumPy."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..engines.protocol import Image
from ..operators.checks import Array
from . import chains as forms
from .kernels import eigenpairs
from .mpo import String
from .truncation import LOG_NORM, enter_

# Density matrices cannot resolve a smaller cutoff, and cost too much past this product of bonds.
_RESOLVED, _LARGEST_PRODUCT = 1e-14, 1024
# Up to this product of bonds, or this bond of the operator, the product is formed whole.
_WHOLE, _THIN = 256, 4


class Loose:
    """The tensors of a normalised chain, orthonormal on either side of ``centre``."""

    def __init__(
        self, arrays: list[Array], centre: int, max_bond: int | None, cutoff: float, ledger: Array
    ) -> None:
        self.arrays, self.centre, self._ledger = arrays, centre, ledger
        self._max_bond, self._cutoff = max_bond or forms.UNBOUNDED, cutoff

    def _move(self, target: int) -> None:
        A = self.arrays
        for i in range(self.centre, target):
            Q, R = np.linalg.qr(A[i].reshape(-1, A[i].shape[2]))
            A[i : i + 2] = Q.reshape(*A[i].shape[:2], -1), np.tensordot(R, A[i + 1], 1)
        for i in range(self.centre, target, -1):
            Q, R = np.linalg.qr(A[i].reshape(len(A[i]), -1).T)
            A[i - 1 : i + 1] = A[i - 1] @ R.T, Q.T.reshape(-1, *A[i].shape[1:])
        self.centre = target

    def image(self, operator: String, members: Array) -> Image:
        first, last = operator.sites[0], operator.sites[-1]
        self._move(min(max(self.centre, first), last))
        arrays = self.arrays[first : last + 1]
        product = max(len(W) * len(A) for W, A in zip(operator.arrays, arrays, strict=True))
        method = (
            _ByDensities if self._cutoff >= _RESOLVED and product <= _LARGEST_PRODUCT else _Zipped
        )
        found = method(operator.arrays, arrays, self._max_bond, self._cutoff)

        def keep(mask: Array) -> None:
            if mask.any():
                self.arrays[first : last + 1], centre, losses = found.finished()
                self.centre = first + centre
                for lost, full in losses:
                    enter_(self._ledger, lost, full, self._cutoff)
                    self._ledger[LOG_NORM] += math.log1p(-lost) / 2
                self._ledger[LOG_NORM] += found.log_norm

        return Image(np.array([math.exp(2 * found.log_norm)]), keep)


#: The normalised tensors, the place of their centre, and for each split what it lost and whether
#: ``max_bond`` forced that.
_Finished = tuple[list[Array], int, list[tuple[float, bool]]]


def _grown(carry: Array, W: Array, A: Array) -> Array:
    """``carry[k, left of A, left of W]`` times both, as ``[k and site, right of A and of W]``."""
    (left, d, right), k = A.shape, len(carry)
    both = A.reshape(left, -1).T @ carry
    both = both.reshape(k, d, right, len(W)).transpose(0, 2, 3, 1).reshape(k * right, -1)
    matrix = W.reshape(len(W), d, d, -1).transpose(0, 2, 1, 3).reshape(len(W) * d, -1)
    return np.asarray((both @ matrix).reshape(k, right, d, -1).swapaxes(1, 2).reshape(k * d, -1))


class _ByDensities:
    """Each bond keeps the leading eigenvectors of the product's exact reduced state."""

    def __init__(
        self, Ws: Sequence[Array], arrays: list[Array], max_bond: int, cutoff: float
    ) -> None:
        self._Ws, self._arrays, self._max_bond, self._cutoff = Ws, arrays, max_bond, cutoff
        # The overlaps of all that lies to the right of each bond.
        self._rights, self.log_norm = [np.eye(arrays[-1].shape[2])], 0.0
        for W, A in zip(Ws[::-1], arrays[::-1], strict=True):
            (left, d, right), opened = A.shape, W.reshape(len(W), A.shape[1], A.shape[1], -1)
            half = A.reshape(-1, right) @ self._rights[-1].reshape(right, -1)
            half = opened.reshape(len(W) * d, -1) @ half.reshape(left, d * W.shape[2], -1)
            half = half.reshape(left * len(W), d, right, -1).transpose(2, 1, 3, 0).conj()
            matrix = opened.transpose(2, 0, 1, 3).reshape(d * len(W), -1)
            half = matrix @ half.reshape(right, d * W.shape[2], -1)
            whole = A.swapaxes(1, 2).reshape(left, -1) @ half.reshape(right * d, -1)
            whole = whole.reshape(left * len(W), -1)
            if not (weight := whole.trace().real) > 0:
                self.log_norm = -math.inf
                return
            self._rights.append(whole / weight)
            self.log_norm += math.log(weight) / 2

    def finished(self) -> _Finished:
        out, losses = list[Array](), list[tuple[float, bool]]()
        carry = np.eye(len(self._arrays[0]))[:, :, None]
        room = math.prod(A.shape[1] for A in self._arrays) * self._arrays[-1].shape[2]
        for W, A, right in zip(self._Ws, self._arrays, self._rights[-2::-1], strict=True):
            T, room = _grown(carry, W, A), room // A.shape[1]
            if len(out) + 1 == len(self._arrays):
                out.append(T.reshape(len(carry), -1, A.shape[2]) / np.linalg.norm(T))
                break
            weights, vectors = eigenpairs(T @ right @ T.conj().T)
            count, lost = forms.kept(
                weights[::-1], min(self._max_bond, room, T.shape[1]), self._cutoff
            )
            U = np.ascontiguousarray(vectors[:, ::-1][:, :count])
            out.append(U.reshape(len(carry), -1, count))
            losses.append((lost, count == self._max_bond))
            carry = (U.conj().T @ T).reshape(count, A.shape[2], -1) / math.sqrt(weights[-1])
        return out, len(out) - 1, losses


class _Zipped:
    """Multiplied site by site at a generous bond, and then truncated by SVD on the way back."""

    def __init__(
        self, Ws: Sequence[Array], arrays: list[Array], max_bond: int, cutoff: float
    ) -> None:
        self._max_bond, self._cutoff, self._ends = (
            max_bond,
            cutoff,
            (arrays[0].shape, arrays[-1].shape),
        )
        # The bonds to the rest of the chain count as parts of the first and last site.
        outer, self._losses = len(arrays[0]), list[tuple[float, bool]]()
        thin = max(map(len, Ws)) <= _THIN or max(map(len, Ws)) * max(map(len, arrays)) <= _WHOLE
        self.log_norm, self._out = 0.0, list[Array]()
        if not thin:
            Ws, _, _, self.log_norm = forms.canonical(Ws)
            folded = forms.canonical(self._folded(arrays))
            arrays = self._unfolded(folded.arrays)
        carry = np.eye(outer)[:, :, None]
        for W, A in zip(Ws, arrays, strict=True):
            T = _grown(carry, W, A)
            if not (norm := float(np.linalg.norm(T))):
                self.log_norm = -math.inf
                return
            T, self.log_norm = T / norm, self.log_norm + math.log(norm)
            if len(self._out) + 1 == len(arrays):
                U, rest = T, np.zeros(0)
            elif thin:
                U, rest = scipy.linalg.qr(T, mode="economic")
            else:
                most = max(2 * max_bond, 64)
                U, s, vh, lost = forms.truncated_svd(T, most, max(cutoff / 1e3, forms.ROUNDING))
                rest = s[:, None] * vh
                self._losses.append((lost, len(s) == most))
                self.log_norm -= math.log1p(-lost) / 2
            self._out.append(U.reshape(len(carry), A.shape[1], -1))
            carry = rest.reshape(len(rest), A.shape[2], -1) if rest.size else carry

    def _folded(self, arrays: Sequence[Array]) -> list[Array]:
        out = [arrays[0].reshape(1, -1, arrays[0].shape[2]), *arrays[1:]]
        return [*out[:-1], out[-1].reshape(len(out[-1]), -1, 1)]

    def _unfolded(self, arrays: Sequence[Array]) -> list[Array]:
        (left, _, _), (_, _, right) = self._ends
        out = [*arrays[:-1], arrays[-1].reshape(len(arrays[-1]), -1, right)]
        return [out[0].reshape(left, -1, out[0].shape[2]), *out[1:]]

    def finished(self) -> _Finished:
        cutoff = max(self._cutoff, forms.ROUNDING)
        found = forms.canonical(self._folded(self._out), self._max_bond, cutoff)
        full = any(len(spectrum) == self._max_bond for spectrum in found.spectra)
        return self._unfolded(found.arrays), 0, [*self._losses, (min(found.discarded, 0.999), full)]
