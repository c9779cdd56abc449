"""A jump operator, and its exact channel over a time step."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from . import checks, limits
from .channel import Channel
from .checks import Array, Where
from .local import LocalOperator, check_size
from .matrices import dagger, frozen


class Jump(LocalOperator):
    """The dissipator ``rate · (c ρ c† − ½{c†c, ρ})`` on the sites ``where``.

    Parameters
    ----------
    op : matrix, str or sequence of matrices
        The operator ``c``, in any form that `Term` takes.
    where : int or sequence of int
        The sites, in the order in which ``op`` acts on them.
    rate : float or callable
        A number that is not negative, or a function of time.

    Examples
    --------
    >>> decay = Jump([[0, 1], [0, 0]], 0, rate=0.5)
    >>> decay.channel(0.1).kraus.shape
    (2, 2, 2)
    """

    def __init__(self, op: Any, where: Where, rate: float | Callable[[float], float] = 1) -> None:
        super().__init__(op, where)
        check_size("op", self._size, self.where, limits.JUMP_SIZE)
        self.rate = rate if callable(rate) else checks.real("rate", rate, 0)

    def channel(self, dt: float, *, t: float | None = None) -> Channel:
        """The exact channel of this jump over ``dt``.

        Its first operator is "no jump", and its second is close to ``√(rate · dt) c``.
        A rate that depends on time is read at ``t``.
        """
        dt = checks.positive("dt", dt)
        rate = self.rate
        if callable(rate):
            if t is None:
                raise ValueError("`rate` is a function of time, so `channel` needs `t`.")
            rate = checks.real(f"rate({t})", rate(checks.real("t", t)), 0)
        return Channel(jump_kraus(self.matrix, rate * dt), self.where)

    def __repr__(self) -> str:
        return f"Jump(<{self._size} × {self._size}>, where={self.where}, rate={self.rate!r})"


def jump_kraus(c: Array, exposure: float) -> Array:
    """Kraus operators of ``E = exp(γ dt D[c])``, where ``exposure`` is ``γ dt``.

    ``K0 = exp(−γ dt c†c / 2)``. The others are the Choi eigenvectors of ``E − K0 · K0†``, largest
    first. Splitting ``K0`` off keeps the trajectories those of the ``c`` that the user wrote.
    """
    size = len(c)
    c = c * np.sqrt(exposure)
    drift = -dagger(c) @ c / 2
    operators = [scipy.linalg.expm(drift)]
    choi = _after_a_jump(c, drift).reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1)
    for operator in _eigenoperators(choi, size):
        _add_(operators, _fix_phase(operator, c))
    return frozen(np.array(operators))


def _after_a_jump(c: Array, drift: Array) -> Array:
    """``exp(A + J) − exp(A)`` without cancellation, from ``exp([[A, J], [0, A + J]])``."""
    one = np.eye(len(c))
    A = np.kron(drift, one) + np.kron(one, drift.conj())
    J = np.kron(c, c.conj())
    rest = np.zeros(J.shape, complex)
    for block in _blocks((A != 0) | (J != 0)):
        a, j = A[block], J[block]
        whole = scipy.linalg.expm(np.block([[a, j], [np.zeros_like(a), a + j]]))
        rest[block] = whole[: len(a), len(a) :]
    return rest


def _eigenoperators(choi: Array, size: int) -> list[Array]:
    """The scaled eigenvectors of a Choi matrix that stand above rounding, largest first."""
    floor = 2e-15 * np.trace(choi).real
    found = []
    for block in _blocks(choi != 0):
        weights, vectors = np.linalg.eigh(choi[block])
        for weight, vector in zip(weights, vectors.T, strict=True):
            if weight > floor:
                operator = np.zeros(size**2, complex)
                operator[block[1].ravel()] = np.sqrt(weight) * vector
                found.append(operator.reshape(size, size))
    return sorted(found, key=lambda operator: -float(np.linalg.norm(operator)))


def _blocks(pattern: Array) -> list[tuple[Array, ...]]:
    """Indices of the diagonal blocks of a sparsity pattern. A boson's are small."""
    labels = np.zeros(len(pattern))
    if len(pattern) > 16:
        from scipy.sparse.csgraph import connected_components

        _, labels = connected_components(pattern, directed=False)
    members = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return [np.ix_(rows, rows) for rows in members]


def _fix_phase(operator: Array, c: Array) -> Array:
    """Make ``tr(c† K)`` positive, or else the first of the large entries of ``K``."""
    anchor = np.vdot(c, operator)
    if abs(anchor) < 1e-6 * np.linalg.norm(c) * np.linalg.norm(operator):
        sizes = np.abs(operator).ravel()
        anchor = operator.flat[np.argmax(sizes > 0.7 * sizes.max())]
    fixed: Array = operator * (abs(anchor) / anchor)
    return fixed


def _add_(operators: list[Array], new: Array) -> None:
    """Append ``new``, or merge it into ``K0`` if the two are proportional.

    The other operators are orthogonal, so no other pair can be.
    """
    first = operators[0]
    old_norm, new_norm = np.linalg.norm(first), np.linalg.norm(new)
    if old_norm > 1e-15:
        apart = np.linalg.norm(new - np.vdot(first, new) / old_norm**2 * first)
        # Merging changes the channel by about `apart * new_norm`.
        if apart < 1e-3 * new_norm and apart * new_norm < 1e-14:
            operators[0] = first * np.hypot(1, new_norm / old_norm)
            return
    operators.append(new)
