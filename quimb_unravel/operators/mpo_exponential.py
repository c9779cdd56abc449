"""One time step of an operator that is too wide for a matrix.

An exponential is held as ``1 + Δ``, and only ``Δ`` is compressed. Beside the identity, a long
string of projectors would have too small a norm to be kept.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime import deadline
from ..tensors import chains as forms
from ..tensors.mpo import String, strength, summed, trimmed
from ..tensors.superoperators import hermitian_basis
from . import limits
from .checks import Array, Dims

Chain = Sequence[Array]
# The amplitude that compressing the operators may cost at one bond, over a whole run.
_ALLOWED = 1e-5
# Up to so many jumps of one operator can happen in one step.
_MOST_JUMPS = 3
# A series ends once it has this bond and the second order. For a jump on ρ it ends sooner.
_ENOUGH, _ENOUGH_FOR_JUMPS = 32, 10


def allowed_in_a_step(steps: int) -> float:
    """The amplitude that compressing an operator may cost at one bond."""
    return _ALLOWED / max(steps, 100)


class Sized(NamedTuple):
    """An operator on unbroken sites, and nearly its norm."""

    string: String
    size: float

    @classmethod
    def of(cls, string: String) -> "Sized":
        """With its norm measured."""
        return cls(string, strength(string.arrays))

    def times(self, factor: complex) -> "Sized":
        """A multiple of it."""
        sites, (first, *rest) = self.string
        return Sized(String(sites, [factor * first, *rest]), abs(factor) * self.size)


def powers_of(c: String) -> list[Chain]:
    """``c``, ``c²`` and ``c³``, as far as they are not zero."""
    found = [c.arrays]
    while len(found) < _MOST_JUMPS:
        power = forms.compressed(forms.applied(c.arrays, found[-1]))
        if strength(power) <= 1e-7 * strength(c.arrays) ** (len(found) + 1):
            break
        found.append(power)
    return found


class Wide:
    """The gate ``e^X`` for ``X = −i H dt``, or with ``powers`` of ``c`` the step of a jump.

    For a jump ``c`` includes ``√(γ dt)``, and ``X = −c†c / 2``. To second order in ``dt`` its
    operators are ``K_0 = e^X`` and ``K_n = e^(X/2) cⁿ e^(X/2) / √n!``, for ``n`` clicks.
    """

    def __init__(self, X: Sized, allowed: float, powers: Sequence[Chain] = ()) -> None:
        self._X, self._powers, self._sites = X, powers, X.string.sites
        self._allowed, self._known = allowed, dict[bytes, String]()

    @property
    def clicks_expected(self) -> float:
        """How many clicks a jump has in this step, in the state that has the most."""
        return 2 * self._X.size

    def __len__(self) -> int:
        return 1 + len(self._powers)

    @functools.cached_property
    def _dims(self) -> dict[int, int]:
        return dict(zip(self._sites, self._X.string.dims, strict=True))

    @functools.cached_property
    def _tolerance(self) -> float:
        """On a polarised state the second order counts for far more than its norm says."""
        return min(self._allowed, 0.003 * forms.typical(self._X.string.arrays) ** 2)

    def _delta(self, share: float) -> Chain:
        """``e^(share X) − 1``."""
        X = self._X.times(share)
        sites, arrays = trimmed(X.string)
        return String(sites, _expm1(arrays, X.size, self._tolerance)).chain(self._dims, self._sites)

    def _shortened(self, arrays: Chain) -> Chain:
        return _within(arrays, self._tolerance / (forms.typical(arrays) or 1))

    @functools.cached_property
    def _parts(self) -> list[Chain]:
        """``K_0 − 1``, and the other operators."""
        found = [self._delta(1)]
        half = _plus_one(self._delta(0.5)) if self._powers else []
        for n, power in enumerate(self._powers, 1):
            K = self._shortened(forms.applied(self._shortened(forms.applied(half, power)), half))
            found.append(forms.scaled(K, -math.lgamma(n + 1) / 2))
        return found

    def mixture(self, weights: Array) -> String:
        """``Σ weights[n] K_n``."""
        if (key := weights.tobytes()) not in self._known:
            used = np.flatnonzero(weights)
            rest: Chain = forms.total([self._parts[n] for n in used], weights[used].tolist())
            sites, rest = trimmed(String(self._sites, self._shortened(rest)))
            self._known[key] = String(sites, _plus_one(rest, weights[0]) if weights[0] else rest)
        return self._known[key]

    def superoperator(self) -> String:
        """The whole step on ``ρ``: a real operator in the Hermitian basis."""
        jumps = [String(self._sites, c) for c in self._powers[:1]]
        generator = generator_of([(1, self._X.string)], jumps, self._dims).arrays
        size, enough = (0, _ENOUGH_FOR_JUMPS) if self._powers else (2 * self._X.size, _ENOUGH)
        return String(self._sites, _plus_one(_expm1(generator, size, self._tolerance, enough)))


def generator_of(
    drift: Sequence[tuple[complex, String]], jumps: Sequence[String], dims: Dims
) -> String:
    """``ρ → Gρ + ρG† + Σ cρc†`` in the Hermitian basis, where ``G`` is the sum of ``drift``."""
    sites, G = summed(drift, dims)
    one = forms.identity([dims[site] for site in sites])
    parts = [(2, String(sites, list(map(_two_sided, G, one))))]
    parts += [(1, String(at, list(map(_two_sided, c, c)))) for at, c in jumps]
    both = summed(parts, {site: dims[site] ** 2 for site in sites})
    return String(sites, forms.compressed(forms.real_part(both.arrays)))


def _two_sided(A: Array, B: Array) -> Array:
    """One site of ``ρ → A ρ B†``."""
    d = math.isqrt(A.shape[1])
    A, B, basis = (
        A.reshape(len(A), d, d, -1),
        B.reshape(len(B), d, d, -1),
        hermitian_basis(d).toarray(),
    )
    both = np.einsum("arsb,ctue->acbertsu", A, B.conj()).reshape(len(A) * len(B), -1, d * d, d * d)
    turned = (basis @ both @ basis.conj().T).reshape(*both.shape[:2], -1).swapaxes(1, 2)
    return np.asarray(turned)


def _plus_one(arrays: Chain, weight: complex = 1) -> Chain:
    one = forms.identity([math.isqrt(W.shape[1]) for W in arrays])
    return forms.total([one, arrays], [weight, 1])


def _within(arrays: Chain, share: float) -> Chain:
    """Compressed, so that no bond loses more than this share of the amplitude."""
    deadline.check()
    found = forms.compressed(arrays, min(max(share, 3e-14), 1e-2) ** 2)
    if max(map(len, found)) > limits.WIDE_BOND:
        raise ValueError(
            f"A step of a wide term or jump needs an MPO of a bond over the limit of "
            f"{limits.WIDE_BOND}. Lower `dt`, or write the operator as several shorter ones."
        )
    return found


def _expm1(X: Chain, size: float, tolerance: float, enough: int = _ENOUGH) -> Chain:
    """``e^X − 1`` for ``‖X‖ ≈ size``, by Taylor's series and squaring."""
    if not (typical := forms.typical(X)):
        return X
    squarings = math.ceil(math.log2(max(size, 1)))
    share = min(max(tolerance / typical, 1e-13), 1e-4)
    X = forms.scaled(X, -squarings * math.log(2))
    total: Chain = X
    term, least = total, share * typical / 2**squarings
    for n in range(2, 40):
        term = forms.scaled(forms.applied(X, term), -math.log(n))
        if (norm := forms.typical(term)) < least / 10:
            break
        term = _within(term, least / norm / 3)
        total = _within(forms.add(total, term), share / 3)
        if max(map(len, total)) > enough:
            break
    for _ in range(squarings):
        total = _within(forms.total([total, forms.applied(total, total)], [2, 1]), share / 3)
    return total
