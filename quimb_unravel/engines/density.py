"""The density matrix as a real vector with ``d²`` levels a site, which any engine can carry."""

import cmath
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..dynamics.schedule import Op
from ..operators.checks import Array, Sites
from ..operators.matrices import per_channel
from ..operators.mpo_exponential import Wide
from ..tensors import chains as forms
from ..tensors.mpo import String
from ..tensors.probes import Probes
from ..tensors.superoperators import apply_kraus, hermitian_basis, superoperator
from ..tensors.traces import Traces
from ..tensors.truncation import CAPPED, DISCARDED, LOG_NORM
from .mpo_ops import Widened
from .mps.measure import PureChain
from .mps.sweep import Sweep
from .protocol import Choice, Program, Reading, Transform
from .route import Route
from .vector.engine import Vectors

# Above this many rows, Kraus operators are applied one by one: their superoperator is too large.
_LARGEST_SUPEROPERATOR = 32
# Among equal singular values, as a Bell pair has, this much reweighting keeps the trace.
_TIE_BREAK = 1e-9


class _Program(NamedTuple):
    inner: Program
    wide: bool

    @property
    def nbytes(self) -> int:
        return self.inner.nbytes


def _weights(d: int, reweight: float) -> Array:
    return np.where(np.arange(d * d) == 0, 1, max(reweight, 1 + _TIE_BREAK))


@functools.lru_cache(maxsize=16)
def _frame(d: int, reweight: float) -> tuple[Any, Any]:
    """Into the Hermitian basis with all but the identity divided by ``reweight``, and out of it."""
    weights = _weights(d, reweight)
    into = scipy.sparse.diags_array(1 / weights) @ hermitian_basis(d)
    out_of = hermitian_basis(d).conj().T @ scipy.sparse.diags_array(weights)
    return (into, out_of) if d > _LARGEST_SUPEROPERATOR else (into.toarray(), out_of.toarray())


def _on_each_site(matrices: Sequence[Any], theta: Array) -> Array:
    shape, before = theta.shape, len(theta)
    for matrix in matrices:
        opened = theta.reshape(before, matrix.shape[0], -1)
        dense = isinstance(matrix, np.ndarray)
        theta = matrix @ opened if dense else np.array([matrix @ part for part in opened])
        before *= matrix.shape[0]
    return theta.reshape(shape)


@functools.lru_cache(maxsize=16)
def _matrix_of(dims: Sites, reweight: float) -> Callable[[Array], Array]:
    into, out_of = (
        functools.reduce(np.kron, [_frame(d, reweight)[i] for d in dims]) for i in (0, 1)
    )
    return per_channel(lambda kraus: np.array([(into @ superoperator(kraus, dims) @ out_of).real]))


def reweighted(arrays: Sequence[Array], reweight: float) -> list[Array]:
    """A superoperator's chain in the Hermitian basis, for the frame of a `Density`."""
    weights = [_weights(math.isqrt(math.isqrt(W.shape[1])), reweight) for W in arrays]
    return [W * np.outer(1 / w, w).reshape(-1, 1) for W, w in zip(arrays, weights, strict=True)]


@functools.lru_cache(maxsize=256)
def _reweighted(wide: Wide, reweight: float) -> String:
    sites, arrays = wide.superoperator()
    return String(sites, reweighted(arrays, reweight))


class Density:
    """``ρ`` from its tensors. ``carry`` makes a state of the real, normalised ones.

    The last ``hidden`` sites hold classical bits, and are traced out of all that it shows.
    """

    def __init__(
        self, arrays: Sequence[Array], reweight: float, max_bond: int | None, cutoff: float,
        carry: Callable[[list[Array]], Any], hidden: int,
    ) -> None:  # fmt: skip
        self._dims, self._reweight = tuple(math.isqrt(a.shape[1]) for a in arrays), reweight
        self._cutoff, self._hidden = cutoff, hidden
        self.restart_(forms.real_part(self._turned(arrays, 0)), max_bond, carry)

    def restart_(
        self, real: Sequence[Array], max_bond: int | None, carry: Callable[[list[Array]], Any]
    ) -> None:
        """Become the state of these tensors, which are in the frame of `snapshot`."""
        initial = forms.canonical(real, max_bond)
        self._carrier, cutoff = carry(initial.arrays), self._cutoff
        self.ledger: Array = self._carrier.ledger
        self.ledger[[DISCARDED, LOG_NORM]] = initial.discarded, initial.log_norm
        self.ledger[CAPPED] = initial.discarded * (initial.discarded > max(cutoff, 1e-24))
        #: The furthest that the trace has been from one, when measured. Values are divided by it.
        self.lost_trace = 0.0

    def snapshot(self) -> list[Array]:
        """Its real tensors, with trace one, for sums of states."""
        arrays, log_trace = self._carrier.arrays(), Traces(self._visible()).log_trace
        first, *rest = forms.scaled(arrays, -log_trace.real)
        return [first * round(math.cos(log_trace.imag)), *rest]

    def coarsened(self, cutoff: float) -> "Density":
        """Return a copy that is truncated at another cutoff. Its `lost_trace` is what that cost."""
        tensors = forms.canonical(self.snapshot(), None, cutoff)
        coarse = copy.copy(self)
        coarse.restart_(
            forms.scaled(tensors.arrays, tensors.log_norm),
            None,
            lambda arrays: Sweep(arrays, float, None, cutoff),
        )
        return coarse

    def _turned(self, arrays: Sequence[Array], way: int) -> list[Array]:
        pairs = zip(self._dims, arrays, strict=True)
        return [_on_each_site([_frame(d, self._reweight)[way]], array) for d, array in pairs]

    def prepare(self, ops: Sequence[Op], choices: Sequence[Choice], route: Route) -> _Program:
        whole, transforms = list[Op](), list[Choice]()
        for op in ops:
            if op.wide:
                whole.append(op._replace(kraus=np.ones((1, 1, 1))))
                transforms.append(None)
                continue
            dims = tuple(self._dims[site] for site in op.sites)
            large = op.kraus.shape[1] > _LARGEST_SUPEROPERATOR
            matrix = np.zeros((1, 1, 1)) if large else _matrix_of(dims, self._reweight)(op.kraus)
            whole.append(op._replace(kraus=matrix))
            transform = functools.partial(self._channel, op.kraus, dims)
            transforms.append(Transform(transform) if large else None)
        wide = any(op.wide for op in ops)
        return _Program(self._runner(wide).prepare(whole, transforms, route), wide)

    def _runner(self, wide: bool) -> Any:
        return Widened(self._carrier, None, self._superoperator) if wide else self._carrier

    def _superoperator(self, op: Op, outcome: int) -> String:
        assert op.wide
        return _reweighted(op.wide, self._reweight)

    def _channel(self, kraus: Array, dims: Sites, theta: Array) -> Array:
        into, out_of = zip(*(_frame(d, self._reweight) for d in dims), strict=True)
        return _on_each_site(into, channel_on(kraus, dims, _on_each_site(out_of, theta))).real

    def run(self, program: _Program, uniforms: Array) -> Array:
        return np.asarray(self._runner(program.wide).run(program.inner, uniforms))

    def _visible(self) -> list[Array]:
        rho = self._turned(self._carrier.arrays(), 1)
        for d in self._dims[len(rho) - self._hidden :][::-1]:
            traced = rho.pop()[:, :: d + 1].sum(axis=1)
            rho[-1] = rho[-1] @ traced
        return rho

    def measure(self, probes: Probes) -> Reading:
        rho = self._visible()
        traces = Traces(rho)
        log_trace = traces.log_trace + self.ledger[LOG_NORM]
        lost = abs(cmath.exp(log_trace) - 1) if abs(log_trace.real) < 100 else 1.0
        self.lost_trace = max(self.lost_trace, lost)
        # With no trace left there is nothing to divide by, and the solver warns of that.
        with np.errstate(all="ignore"):
            values = traces.expectations(probes)[None]
            reduced = [traces.reduced(sites)[None] for sites in probes.reduced]
        exact = isinstance(self._carrier, Vectors)  # Then the bond is what an MPO would need.
        arrays, spectra, _, _ = forms.canonical(rho) if probes.regions or exact else (rho, [], 0, 0)
        chain = PureChain(arrays, 0) if probes.regions else None
        bonds = (
            [forms.kept(s, len(s), self._cutoff)[0] for s in spectra] if exact else map(len, rho)
        )
        return Reading(
            np.where(np.isfinite(values), values, 0),
            np.array([[chain.entropy(region) for region in probes.regions] if chain else []]),
            np.array([max(bonds, default=1)]),
            self.ledger[[DISCARDED]],
            tuple(np.where(np.isfinite(matrix), matrix, 0) for matrix in reduced),
        )

    def copy(self, member: int) -> list[Any]:
        rho = self._visible()
        traces = Traces(rho)
        return rho if traces.log_trace == -math.inf else traces.normalised(0, len(rho) - 1)


def channel_on(kraus: Array, dims: Sites, theta: Array) -> Array:
    """A channel on ``θ[left, each site's row and column, right]``."""
    opened = theta.reshape(len(theta), *(d for d in dims for _ in "rc"), -1)
    axes = range(1, opened.ndim - 1)
    return apply_kraus(kraus, opened, axes[::2], axes[1::2]).reshape(theta.shape)
