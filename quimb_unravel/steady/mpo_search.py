"""The steady state of a chain as an MPO, and its error."""

import contextlib
import functools
import math

import numpy as np

from ..dynamics.lindblad import Lindblad
from ..dynamics.liouvillian import chain_of, terms_and_jumps
from ..dynamics.step_sizes import coarsest_step
from ..engines.density import reweighted
from ..evolution.problem import Problem
from ..operators.checks import Array
from ..runtime import deadline
from ..states.initial import Start
from ..tensors import chains as forms
from ..tensors.mpo import strength
from . import conservation
from .als import Alternating
from .direct import Settled, product_start, tilted_start
from .relaxation import Relaxation
from .weak_damping import steady_at_any_rate

# The MPO's reweighting where observables are few-body. More made boundary-driven wires unstable.
_REWEIGHT = 1.4
_FIRST_BOND, _MOST_BYTES = 4, 2**31
# Sweeps pay while a site's entries times the generator's bond are at most the first. By a bond of
# the second they must have brought all starts to one state.
_SWEPT, _AGREED = 64, 27
# A scrambled state has come back if no entry of a local reduced state is further off than this.
_CAME_BACK = 0.01


class ChainSearch:
    """Long steps and a small bond first. Then the bond grows, and last the step shrinks.

    A slow chain goes on by sweeps, which need no time step, if it has just one steady state.
    """

    def __init__(
        self,
        problem: Problem,
        model: Lindblad,
        given: bool,
        tolerance: float,
        most: int | None,
        keep: bool,
    ) -> None:
        self._problem, self._model, self._given = problem, model, given
        self._tolerance, self._keep, dims = tolerance, keep, problem.dims
        self._most = min(most or forms.UNBOUNDED, forms.full_bond(dims) ** 2)
        self._dt, self._bond = coarsest_step(model, dims), min(_FIRST_BOND, self._most)
        few_body = all(len(string.sites) <= 4 for string in problem.measurements.probes.strings)
        self._few_body = few_body
        self._terms, self._jumps = terms_and_jumps(model, dims)
        self._reweight = _REWEIGHT if few_body and not problem.measurements.dependent else 1.0
        mixed = product_start(dims, np.ones)
        tilted = tilted_start(dims)
        self._main = self._begun(problem.start() if given else mixed)
        self._twins = [self._begun(start) for start in ([mixed, tilted] if given else [tilted])]
        self._unique, self._unknown = True, np.full(self._main.last.values.shape, math.inf)
        self._best: Settled | None = None
        #: Why it stopped short, if it did.
        self.limit: str | None = None

    def _begun(self, start: Start) -> Relaxation:
        return Relaxation(self._problem, start, self._reweight, 16 * self._dt, self._bond)

    def run(self) -> Settled:
        """Return the best answer so far, also when the time is up."""
        with contextlib.suppress(deadline.OutOfTime):
            if found := self._if_independent_of_weak_rates():
                return found
            self._main.settle(
                self._bond, self._dt, self._tolerance / 6, hasty=True, patient=not self._sweeps
            )
            found = self._by_sweeps() or self._by_time()
            if found.unique or found.restless:
                return found
            self._best = found._replace(unexplained=True)
            return self._explained(found)
        self.limit = "Give a larger `budget`"
        return self._best or self._found(self._main.last.values, self._unknown)

    @functools.cached_property
    def _sweeps(self) -> Alternating | None:
        """None where sweeps would cost too much."""
        dims = self._problem.dims
        if max(dims) > 4:
            return None
        tau = 2 * self._dt
        step = chain_of(self._terms, self._jumps, dims, tau)
        if max(dims) ** 2 * max(map(len, step)) > _SWEPT:
            return None
        slowest = min(strength(c.arrays) for c in self._jumps) ** 2
        return Alternating(reweighted(step, self._reweight), tau * slowest)

    def _if_independent_of_weak_rates(self) -> Settled | None:
        if self._sweeps is None or not self._few_body or self._problem.measurements.dependent:
            return None
        ranges = self._problem.measurements.ranges[0] if self._problem.measurements.width else 1
        found = steady_at_any_rate(
            self._terms,
            self._jumps,
            [each.last.tensors for each in (self._main, *self._twins)],
            2 * self._dt,
            self._reweight,
            self._bond,
            self._tolerance / (np.max(ranges) or 1),
        )
        if found is None:
            return None
        tensors, relative_error = found
        self._main = self._main.by(self._sweeps)
        self._main.become_(tensors)
        values = self._main.last.values
        return self._found(values, np.broadcast_to(relative_error * ranges, values.shape))

    def _explained(self, found: Settled) -> Settled:
        """Return the answer, marked unless what is conserved explains why the starts end apart.

        Charges explain it if the state comes back after a scrambling that keeps them. Otherwise
        something else tells the starts apart, and that may yet relax.
        """
        main = self._main
        dims = self._problem.dims
        operators = [*self._terms, *self._jumps]
        charges = conservation.conserved_charges(operators, dims)
        others = self._twins
        if len(charges[0]):
            others = [main.scrambled(conservation.scrambling_layer(charges, dims))]
            others[0].settle(self._bond, self._dt, self._tolerance / 6)
        gap = np.max([np.abs(other.last.values - main.last.values) for other in others], axis=0)
        local_gap = max(np.abs(other.last.local - main.last.local).max() for other in others)
        left = main.local_distance + max(other.local_distance for other in others)
        came_back = local_gap <= (_CAME_BACK if len(charges[0]) else self._room(left))
        differing = np.flatnonzero(gap > 2 * (self._tolerance + found.error))
        strings = self._problem.measurements.strings_of(differing)
        if came_back and all(conservation.is_conserved(s, operators, dims) for s in strings):
            return found
        return found._replace(error=found.error + gap, unexplained=True)

    def _room(self, left: float) -> float:
        """Return how far apart local states may be that have ``left`` to go to one limit."""
        # Sweeps from two starts end in slightly different places, where the bond is too small.
        return min((0.02 if self._main.sweeps else 1e-4) + 4 * left, 0.1)

    def _apart(self, allowed: float, hasty: bool) -> list[Relaxation]:
        """Settle the other starts too, and return those that end far from the main one."""
        main = self._main
        enough = max(allowed, 1e-3 * np.abs(main.last.values).max())
        for twin in self._twins:
            twin.window = main.window
            twin.settle(self._bond, self._dt, enough, hasty)
        left = main.local_distance + max((twin.local_distance for twin in self._twins), default=0)

        def is_apart(twin: Relaxation) -> bool:
            if np.abs(twin.last.local - main.last.local).max() > self._room(left):
                return True
            # A long string can differ where no local state does.
            blur = self._tolerance + 4 * (main.distance + twin.distance)
            return not self._few_body and (np.abs(twin.last.values - main.last.values) > blur).any()

        apart = list(filter(is_apart, self._twins))
        self._unique = not apart
        return apart

    def _allowed(self, bond_error: Array) -> float:
        """How far a stage may be from its limit. While the bond is far too small, that is far."""
        rough = min(bond_error.max(), 0.05 * np.abs(self._main.last.values).max())
        return float(max(self._tolerance, rough * self._main.truncated) / 6)

    def _by_sweeps(self) -> Settled | None:
        """None where sweeps do not pay, or do not bring all starts to one state."""
        before = self._main, self._twins, self._bond
        sweeps = self._sweeps
        if self._main.restless or not self._main.slow or sweeps is None:
            return None
        self._main, *self._twins = (each.by(sweeps) for each in (self._main, *self._twins))
        main, by_bond, bond_error, gap = self._main, list[Array](), self._unknown, self._unknown
        while True:
            main.settle(self._bond, self._dt, allowed := self._allowed(bond_error))
            by_bond.append(values := main.last.values)
            bond_error, apart = self._bond_error(by_bond), self._apart(allowed, hasty=False)
            if self._twins:  # Sweeps can stall on a slow mode, and only another start shows that.
                gap = np.max([np.abs(twin.last.values - values) for twin in self._twins], axis=0)
            if not apart:
                self._twins = self._twins if gap.max() > self._tolerance / 3 else []
                self._best = self._found(values, main.distance + bond_error + gap)
                if self._best.error.max() <= self._tolerance or not self._grown():
                    return self._best
            elif (
                self._bond >= _AGREED
                or any(twin.local_distance < 1e-8 for twin in apart)
                or not self._grown()
            ):
                (self._main, self._twins, self._bond), self._unique = before, True
                self._best = self.limit = None
                return None

    def _by_time(self) -> Settled:
        tolerance, by_bond, by_step = self._tolerance, list[Array](), list[Array]()
        bond_error = self._unknown
        while True:
            allowed = self._allowed(bond_error)
            if (
                self._given and not self._unique
            ):  # A smaller bond may have spoilt what is conserved.
                self._main = self._begun(self._problem.start())
            if by_bond:
                self._main.settle(self._bond, self._dt, allowed / (1 if self._unique else 30))
            elif np.isinf(self._main.distance).any():  # It was left for sweeps, which failed.
                self._main.settle(self._bond, self._dt, tolerance / 6, hasty=True)
            self._twins = self._apart(allowed, hasty=not by_bond)
            (by_step or by_bond).append(self._main.last.values)
            bond_error = bond_error if by_step else self._bond_error(by_bond)
            values, step_error = self._extrapolated(by_step or by_bond[-1:])
            self._best = best = self._found(values, self._main.distance + bond_error + step_error)
            if best.error.max() <= tolerance or self._main.restless:
                return best
            if not by_step and bond_error.max() > tolerance / 2 and self._grown():
                continue
            if step_error.max() < max(tolerance / 10, best.error.max() / 3) and by_step:
                return best
            by_step, self._dt = by_step or [values], self._dt / 2

    def _grown(self) -> bool:
        doubles = self._bond < (32 if not self._main.sweeps else 8)
        bond = min(2 * self._bond if doubles else 3 * self._bond // 2, self._most)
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
            {"method": "sweeps" if main.sweeps else "mpo"} | settings,
            self._unique,
            main.restless,
        )
