"""The state that a dense ``ρ`` settles to, as ``s (s − L)⁻¹ ρ`` for ever smaller ``s``.

That keeps every conserved quantity, so of several steady states it finds the right one. Each solve
is by GMRES. Its preconditioner undoes the evolution between jumps, ``ρ → Gρ + ρG†``, exactly.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ..dynamics.generator import Generator
from ..operators.checks import Array
from ..operators.matrices import dagger
from ..runtime import deadline

# In units of the generator's norm. A solve's rounding, over the shift, goes into conserved
# quantities. So the first shift is large, and the later ones work on what is left.
_SHIFTS = 1e-4, 1e-6, 1e-8, 1e-9, 1e-9, 1e-9
_RESTART = 120


class Resolvent:
    """Of a generator that does not depend on time."""

    def __init__(self, generator: Generator) -> None:
        self._generator, G = generator, generator.drift
        # A nudge splits exceptional points, at which G has no basis of eigenvectors.
        nudge = 1e-7j * generator.norm * np.sin(np.arange(len(G)) ** 2)
        self._rates, self._V = np.linalg.eig(G + np.diag(nudge))
        self._schur = scipy.linalg.schur(G, "complex") if np.linalg.cond(self._V) > 1e4 else None
        self._inverse = np.linalg.pinv(self._V) if self._schur is None else self._V

    def _preconditioner(self, shift: float) -> Callable[[Array], Array]:
        """Solves ``s X − G X − X G† = Y``."""
        if self._schur is None:
            V, W = self._V, self._inverse
            gaps = shift - np.add.outer(self._rates, self._rates.conj())
            return lambda Y: V @ (W @ Y @ dagger(W) / gaps) @ dagger(V)
        T, U = self._schur
        T = shift / 2 * np.eye(len(T)) - T
        return lambda Y: (
            U @ scipy.linalg.lapack.ztrsyl(T, T, dagger(U) @ Y @ U, tranb="C")[0] @ dagger(U)
        )

    def settled(self, rho: Array, precision: float = 0) -> tuple[Array, Array]:
        """The limit of ``ρ``, and the last correction, which is larger than what is left.

        It stops early once a correction is below ``precision``.
        """
        for number, share in enumerate(_SHIFTS):
            change = self._solved(share * self._generator.norm, self._generator(0, rho), number)
            rho = rho + change
            size = np.linalg.norm(change)
            if number and (size < precision or (number > 1 and size < 1e-14)):
                break
        return rho / rho.trace().real, change

    def _solved(self, shift: float, right: Array, number: int) -> Array:
        """``(s − L)⁻¹ right``. A Hermitian matrix is the real vector of its ``Re + Im``."""
        undo, n = self._preconditioner(shift), len(right)

        def matrix(x: Array) -> Array:
            x = x.reshape(n, n)
            X = undo((x + x.T + 1j * (x - x.T)) / 2)
            return np.asarray((X + dagger(X)) / 2)

        def product(x: Array) -> Array:
            deadline.check()
            X = matrix(x)
            Y = shift * X - self._generator(0, X)
            return np.asarray(Y.real + Y.imag).ravel()

        A = scipy.sparse.linalg.LinearOperator((n * n, n * n), product, dtype=float)
        b, rtol = (right.real + right.imag).ravel(), 1e-5 if number else 1e-11
        x, failed = scipy.sparse.linalg.gmres(
            A, b, rtol=rtol, restart=_RESTART, maxiter=3 if number else 25
        )
        if failed and np.linalg.norm(A @ x - b) > max(
            1e-2 * np.linalg.norm(b), 1e-13 * self._generator.norm
        ):
            raise ArithmeticError("The steady state's linear solve did not converge.")
        return matrix(x)
