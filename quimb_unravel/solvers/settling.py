"""A steady state and its error: directly for a small system, and as an MPO for a chain."""

import contextlib
import math
import time
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.generator import Generator
from ..dynamics.lindblad import Lindblad
from ..dynamics.pacing import coarsest_step
from ..operators import forms
from ..operators.checks import Array
from ..runtime import deadline
from ..states.dense import DenseDensity
from ..states.protocol import Reading
from ..states.start import Start
from .integrate import advanced
from .problem import Problem
from .relaxation import Look, Relaxation
from .resolvent import Resolvent

# The MPO's reweighting where observables are few-body. More made boundary-driven wires unstable.
_REWEIGHT = 1.4
_FIRST_BOND, _MOST_BYTES = 4, 2**31


class Settled(NamedTuple):
    """The values and their errors: with no observables, those of ``ρ``."""

    values: Array
    error: Array
    reading: Reading
    tensors: list[Array]
    settings: dict[str, Any]
    #: Whether another start led to the same state, and whether this one swings for ever.
    unique: bool
    restless: bool


def _product(dims: tuple[int, ...], populations: Any) -> Start:
    arrays = [np.diag(p / p.sum()).reshape(1, -1, 1) + 0j for p in map(populations, dims)]
    return Start([], [(1.0, arrays)], dims, None, None)


def directly(problem: Problem, model: Lindblad, given: bool, tolerance: float) -> Settled:
    """With no ``given`` state it starts from the identity."""
    generator = Generator(model, problem.dims, 0, problem.times, None)
    state = DenseDensity(problem.start() if given else _product(problem.dims, np.ones))
    resolvent, first, measurements = Resolvent(generator), state.rho, problem.measurements

    def values(rho: Array) -> Array:
        state.rho = rho
        return measurements.values([measurements.read(state)])[0, 0] if measurements.width else rho

    rho, change = resolvent.settled(first)
    ket = np.random.default_rng(0).normal(size=(len(rho), 2)).view(complex)
    other, doubt = resolvent.settled(ket @ ket.conj().T / np.vdot(ket, ket).real, 1e-5)
    unique = np.linalg.norm(other - rho) < 1e-4 / len(rho) + np.linalg.norm(doubt) + np.linalg.norm(
        change
    )
    # A state that is the only steady one attracts all others. If not, it may be a mean over swings.
    restless = (
        not unique
        and given
        and _swings(generator, first - rho, lambda x: values(rho + x) - values(rho), tolerance)
    )
    error = np.abs(values(rho - change) - (found := values(rho))) + 1e-12 * np.abs(found)
    tensors = forms.unfactorised(rho, problem.dims)
    return Settled(
        found,
        error,
        measurements.read(state),
        tensors,
        {"method": "direct"},
        bool(unique),
        restless,
    )


def _swings(generator: Generator, rest: Array, shown: Any, tolerance: float) -> bool:
    """Whether what is left beside the steady state keeps its size, and shows in the values."""
    span, end = 10 / generator.norm, time.perf_counter() + 3
    while np.linalg.norm(rest) > 1e-3 * tolerance and time.perf_counter() < end:
        before, largest = np.linalg.norm(rest), 0.0
        for share in (0.17, 0.32, 0.51):
            rest = advanced(generator, rest, 0, share * span, None)
            largest = max(largest, np.abs(shown(rest)).max())
        if abs(np.linalg.norm(rest) / before - 1) < 1e-9 and span * generator.norm > 100:
            return largest > tolerance
        span *= 2
    return False


class ChainSearch:
    """Long steps and a small bond first. Then the bond grows, and last the step shrinks."""

    def __init__(
        self,
        problem: Problem,
        model: Lindblad,
        given: bool,
        tolerance: float,
        most: int | None,
        keep: bool,
    ) -> None:
        self._problem, self._given, self._tolerance, self._keep = problem, given, tolerance, keep
        self._most = min(most or forms.UNBOUNDED, forms.full_bond(problem.dims) ** 2)
        self._dt, self._bond = coarsest_step(model, problem.dims), min(_FIRST_BOND, self._most)
        few_body = all(
            len(sites) <= 4 for sites in (s.sites for s in problem.measurements.probes.strings)
        )
        self._reweight = _REWEIGHT if few_body and not problem.measurements.dependent else 1.0
        mixed, lowest = (
            _product(problem.dims, np.ones),
            _product(problem.dims, lambda d: np.eye(d)[0]),
        )
        self._main = self._begun(problem.start() if given else mixed)
        self._twins = [self._begun(start) for start in ([mixed, lowest] if given else [lowest])]
        self._unique, self._unknown = True, np.full(self._main.last.values.shape, math.inf)
        self._stages: list[tuple[int, Look]] = []
        #: Why it stopped short, if it did.
        self.limit: str | None = None

    def _begun(self, start: Start) -> Relaxation:
        return Relaxation(self._problem, start, self._reweight, 16 * self._dt, self._bond)

    def _stage(self, allowed: float) -> Array:
        """Settle at the present bond and step. Other starts come along until they agree."""
        if self._given and not self._unique:  # A smaller bond may have spoilt what is conserved.
            self._main = self._begun(self._problem.start())
        main = self._main
        first = not self._stages
        main.settle(self._bond, self._dt, allowed if self._unique else allowed / 30, first)
        for twin in self._twins:
            twin.window = main.window
            enough = max(allowed, 1e-3 * np.abs(main.last.values).max())
            twin.settle(self._bond, self._dt, enough, first)
        room = 1e-4 + 4 * (
            main.local_distance + max((t.local_distance for t in self._twins), default=0)
        )
        self._twins = [
            t for t in self._twins if np.abs(t.last.local - main.last.local).max() > min(room, 0.1)
        ]
        self._unique = not self._twins
        return main.last.values

    def run(self) -> Settled:
        """Its best, also when the time is up."""
        tolerance, best = self._tolerance, None
        by_bond, by_step, bond_error = list[Array](), list[Array](), self._unknown
        shift = np.zeros(bond_error.shape)
        with contextlib.suppress(deadline.OutOfTime):
            while True:
                rough = min(np.abs(bond_error).max(), 0.05 * np.abs(self._main.last.values).max())
                values = self._stage(max(tolerance, rough * self._main.truncated) / 6)
                if not by_step:
                    by_bond.append(values)
                    bond_error = self._bond_error(by_bond)
                    self._stages.append((self._bond, self._main.last))
                else:
                    by_step.append(values + shift)
                blur = np.abs(shift) / 5
                values, step_error = self._extrapolated(by_step or [values])
                best = self._found(values, self._main.distance + bond_error + step_error + blur)
                if best.error.max() <= tolerance or self._main.restless:
                    return best
                if not by_step and bond_error.max() > tolerance / 2 and self._grown():
                    continue
                if step_error.max() < max(tolerance / 10, best.error.max() / 3) and by_step:
                    self.limit = self.limit or "Raise `tolerance`"
                    return best
                if not by_step:
                    by_step, shift = [values], self._step_back()
                self._dt /= 2
        self.limit = "Give a larger `budget`"
        return best or self._found(self._main.last.values, self._unknown)

    def _step_back(self) -> Array:
        """Go back to the least bond that shows the step's error too. Return what that changes."""
        last = self._main.last
        for bond, look in self._stages if self._unique and not self._keep else ():
            if np.abs(last.values - look.values).max() < self._tolerance:
                self._bond, self._main.last = bond, look
                break
        return np.asarray(last.values - self._main.last.values)

    def _grown(self) -> bool:
        bond = min(2 * self._bond if self._bond < 32 else 3 * self._bond // 2, self._most)
        if (
            bond == self._bond
            or 100 * sum(d * d for d in self._problem.dims) * bond**2 > _MOST_BYTES
        ):
            self.limit = "Raise `max_bond`" if bond == self._bond else "Raise `tolerance`"
            return False
        self._bond = bond
        return True

    def _bond_error(self, found: list[Array]) -> Array:
        """Errors do not fall steadily with the bond, so two changes count."""
        if not self._main.truncated:
            return np.zeros(found[-1].shape)
        if len(found) < 3:
            return self._unknown
        return np.asarray(
            np.maximum(np.abs(found[-1] - found[-2]), np.abs(found[-2] - found[-3]) / 3)
        )

    def _extrapolated(self, found: list[Array]) -> tuple[Array, Array]:
        """The values at a step of zero, unless a state is kept, and their error."""
        if len(found) == 1:
            # Until it is measured, the coarsest step may be off by a tenth.
            return found[0], np.full(
                found[0].shape, 0.1 * np.abs(found[0]).max() + 2 * self._tolerance
            )
        shifts = np.diff(found, axis=0) / 3
        if self._keep:
            return found[-1], 1.3 * np.abs(shifts[-1])
        limits = np.array(found[1:]) + shifts
        return limits[-1], np.abs(shifts[-1] if len(found) == 2 else (limits[-1] - limits[-2]) / 2)

    def _found(self, values: Array, error: Array) -> Settled:
        main, settings = (
            self._main,
            {"dt": self._dt, "max_bond": self._bond, "reweight": self._reweight},
        )
        tensors = main.rho.copy(0) if self._keep else []
        return Settled(
            values,
            error,
            main.last.reading,
            tensors,
            {"method": "mpo"} | settings,
            self._unique,
            main.restless,
        )
