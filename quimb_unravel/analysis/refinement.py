"""Runs that climb through bonds, steps and trajectories until a method is shown to be accurate.

Every run goes to the last output time, because bonds saturate late.
"""

import itertools
import math
from typing import Any

import numpy as np
import scipy.special

from ..ensemble.checkpoint import InMemory
from ..ensemble.run import predicted_seconds
from ..operators.checks import Array
from ..tensors.chains import full_bond
from .goal import SMALL, Goal, Run
from .methods import is_mpo
from .time_step import TimeStep

# The shares of the tolerance for the time step, and for it and truncation beside sampling.
_STEP_SHARE, _BIAS_SHARE = 0.3, 0.75
# What the larger of two bonds may lose: outright, and as a share of what the smaller one does.
_MOST_DAMAGE, _MOST_RATIO = 0.35, 0.6
# Doubling a large bond costs about this many times more, and at best divides the damage by that.
_DEARER, _BETTER = 5, 16
_FIRST_BOND, _PROBES, _PILOTS, _MOST_BYTES = 4, 2, 16, 2**31
#: No ket of more amplitudes is run as a dense vector.
MOST_DENSE = 2**20


class Ladder:
    """A method with no sampling error: an MPO, or a ket with no noise."""

    #: The share of the tolerance that bias may take, and the damage that an error may be worth.
    _bias_share, _tolerable = 1.0, 0.3

    def __init__(self, label: str, method: Any, goal: Goal, step: TimeStep) -> None:
        self.label, self.method, self._goal, self._step = label, method, goal, step
        self._levels = [d ** (1 + is_mpo(method)) for d in goal.problem.dims]
        self.runs: list[Run] = []
        self.spent, self.truncation, self._step_checked = 0.0, goal.ranges, False
        self._dense = False
        #: Why it goes no further, if it does not.
        self.ended: str | None = None
        self.failure: Exception | None = None

    @property
    def bias(self) -> Array:
        """Of the latest run."""
        total = self._step.error(self.runs[-1].fineness) + self.truncation
        return np.asarray(np.minimum(total, self._goal.ranges))

    @property
    def step_error(self) -> float:
        """Of the latest run."""
        return self._goal.norm(self._step.error(self.runs[-1].fineness))

    @property
    def error(self) -> Array:
        """Of the latest run."""
        return self.bias

    @property
    def planned(self) -> bool:
        """Whether a bond and a step have been shown to be enough."""
        small = (
            bool(self.runs)
            and self._goal.norm(self.bias) <= self._bias_share * self._goal.tolerance
        )
        return small and not self._step_in_doubt

    @property
    def _step_in_doubt(self) -> bool:
        return not (self._step.sure or self._step_checked)

    @property
    def done(self) -> bool:
        """Whether the latest run is an answer."""
        return self.planned

    def trajectories(self, bias: float | None = None) -> int:
        """How many the tolerance needs."""
        return int(not is_mpo(self.method))

    def seconds(self, run: Run, bias: float | None = None) -> float:
        """Of a whole run with the bond and the step of this one."""
        return run.seconds

    @property
    def _bond_is_enough(self) -> bool:
        allowed = (self._bias_share - _STEP_SHARE) * self._goal.tolerance
        return self.planned or self._goal.norm(self.truncation) <= allowed

    @property
    def _bond_may_do(self) -> bool:
        return self._bond_is_enough

    @property
    def next_seconds(self) -> float:
        """Of its next run, at the least."""
        return 2 * self.runs[-1].seconds if self.runs else 0.0

    @property
    def outlook(self) -> float:
        """The seconds that it still needs if all goes well."""
        if not self.runs:
            return sum(pilot.seconds for pilot in self._step.pilots[:1]) * (not is_mpo(self.method))
        run, goal = self.runs[-1], self._goal
        finer = max(run.fineness / self._step.fineness(_STEP_SHARE * goal.tolerance), 1)
        if self._bond_may_do or run.bond is None:
            return self.seconds(run) * finer
        # The fall of the damage steepens as the bond grows.
        fall = self.runs[-2].damage[-1] / (run.damage[-1] or 1e-300) if self.runs[1:] else _BETTER
        wanted = min(self._tolerable * goal.tolerance / goal.norm(goal.ranges), _MOST_DAMAGE)
        better = min(max(fall**2, 2), _BETTER)
        doublings = max(math.log(run.damage[-1] / wanted + 1e-9, better), 1)
        doublings = min(doublings, math.log2(full_bond(self._levels) / run.bond))
        dearer = min(max(run.bond / 6, 2), _DEARER)
        return float(self.seconds(run) * finer * dearer**doublings)

    def advance(self, in_reach: bool) -> None:
        """Refine the larger error. Unless the tolerance is ``in_reach``, the step stays coarse."""
        goal, step = self._goal, self._step
        fine = step.fineness(_STEP_SHARE * goal.tolerance)
        if not self.runs or not self._bond_is_enough:
            rough = step.fineness(
                min(0.1 * goal.norm(self.truncation), 1e-3 * goal.norm(goal.ranges))
            )
            self._climb(max(fine, rough), 1)
        elif self._step_in_doubt:
            last = self.runs[-1]
            other = self._run(last.bond, last.fineness * (2 if last.fineness <= 0.5 else 0.5), 1)
            step.C = step.between(*sorted((last, other), key=lambda run: -run.fineness))
            self._step_checked = True
        else:
            last, finer = self.runs[-1], self._run(self.runs[-1].bond, fine, 1)
            self.truncation = (
                self.truncation * max(finer.damage[-1] / (last.damage[-1] + 1e-12), 1) ** 0.5
            )
            self.runs[-1] = finer

    def _run(self, bond: int | None, fineness: float, count: int, **options: Any) -> Run:
        dt, fineness = self._step.steps(fineness)
        exacting = self._goal.tolerance < 1e-4 * self._goal.norm(self._goal.ranges) and bond
        options |= {"cutoff": 1e-22 if is_mpo(self.method) else 1e-18} if exacting else {}
        options |= {"engine": "vector"} if self._dense and bond is None else {}
        return self._goal.run(self.method, bond, fineness, dt=dt, trajectories=count, **options)

    def _climb(self, fineness: float, count: int, **options: Any) -> None:
        """Raise the bond. A ket that is small enough, or nearly full, has no bound at all."""
        last = self.runs[-1] if self.runs else None
        if last and (last.bond is None or last.result.bond.max() < last.bond):
            raise ArithmeticError("rounding keeps it from the tolerance")
        near = self._goal.norm(self.truncation) < 2.5 * self._goal.tolerance
        bond = int(last.bond * (1.5 if near else 2)) if last and last.bond else _FIRST_BOND
        size = math.prod(self._levels)
        if 100 * len(self._levels) * bond**2 * max(self._levels) > _MOST_BYTES:
            raise MemoryError(f"a bond of {bond} would take gigabytes")
        dense = not is_mpo(self.method) and size <= min(SMALL + 4 * bond**3, MOST_DENSE)
        self._dense = dense and self.method in ("jump", "homodyne", "projector", "auto")
        unbounded = self._dense or bond >= full_bond(self._levels)
        self.runs.append(self._run(None if unbounded else bond, fineness, count, **options))
        self.truncation = self._estimate([run.values for run in self.runs[-3:]])

    def _least(self) -> Array:
        """No agreement between bonds makes the latest run's error smaller than this."""
        damage, share = self.runs[-1].damage[:, None], 1 / (4 if is_mpo(self.method) else 40)
        return np.asarray(self._goal.ranges * (0.015 * np.sqrt(damage) + share * damage))

    def _estimate(self, values: list[Array]) -> Array:
        """The latest run's error, from how the last few differ.

        Errors go with the amplitude that is lost, the square root of the damage. Two bonds that
        lose everything agree too, so the damage must have fallen. An MPO's error has plateaus, so
        it needs three bonds unless that fall is steep.
        """
        goal, runs = self._goal, self.runs[-len(values) :]
        damage, least = runs[-1].damage[:, None], self._least()
        # The bias of an average falls faster than the error of one state.
        power = 0.75 if isinstance(self, Sampled) else 0.5
        roots = [run.damage[-1] ** power for run in runs]
        if runs[-1].result.bond.max() < (runs[-1].bond or math.inf) or damage[-1] < 1e-14:
            return np.asarray(least + goal.ranges * damage)
        ratio = damage[-1] / (runs[-2].damage[-1] or 1e-300) if len(runs) > 1 else 1
        steep = len(runs) > 2 or ratio < 0.05 or not is_mpo(self.method)
        if ratio > _MOST_RATIO or damage[-1] > _MOST_DAMAGE or not steep:
            return goal.ranges
        pairs = zip(itertools.pairwise(values), itertools.pairwise(roots), strict=True)
        scaled = [
            goal.smoothed(a - b) * roots[-1] / (x - y) for (a, b), (x, y) in pairs if y < 0.8 * x
        ]
        return np.maximum(
            max([*scaled, goal.smoothed(values[-1] - values[-2]) / 4], key=goal.norm), least
        )

    def cheapest(self) -> tuple[Run, float]:
        """The run of the least bond that would do, and its truncation error."""
        goal, last = self._goal, self.runs[-1]
        allowed = self._bias_share * goal.tolerance - self.step_error
        for run in self.runs[:-1]:
            error = goal.norm(np.abs(run.values - last.values) + self.truncation)
            if error <= allowed and run.fineness <= last.fineness and run.damage[-1] < _MOST_DAMAGE:
                return run, error
        return last, goal.norm(self.truncation)


class Sampled(Ladder):
    """Trajectories. Runs at two bonds share their random numbers, so most noise cancels."""

    _bias_share, _tolerable, _step_in_doubt = _BIAS_SHARE, 10, False
    _margin, _is_skewed, _is_undecided = 4.0, True, False
    #: For the runs after the pilots.
    workers: dict[str, Any]

    @property
    def _spread(self) -> Array:
        """One trajectory's, raised so that a run's rms error passes it once in twenty times."""
        result = self.runs[-1].result
        n = result.trajectories
        return np.asarray(self._goal.table(result.stderr).real * math.sqrt(self._margin * (n + 6)))

    @property
    def _fewest(self) -> int:
        """A jump that is too rare to show in so many trajectories is too rare to matter."""
        goal = self._goal
        unseen = self._is_skewed or goal.mixed or self.runs[-1].result.settings["undrawn"]
        return max(math.ceil(3 * goal.norm(goal.ranges) / goal.tolerance) if unseen else 0, _PILOTS)

    @property
    def error(self) -> Array:
        n = self.runs[-1].result.trajectories
        rare = 3 * self._goal.ranges / n * (n < self._fewest)
        total = np.hypot(self.bias, self._spread / math.sqrt(n))
        return np.asarray(np.maximum(total, np.minimum(rare, self._goal.ranges)))

    @property
    def done(self) -> bool:
        return self.planned and self.runs[-1].result.trajectories >= self.trajectories()

    @property
    def planned(self) -> bool:
        return super().planned and self.runs[-1].result.trajectories >= _PILOTS

    def trajectories(self, bias: float | None = None) -> int:
        goal = self._goal
        bias = min(goal.norm(self.bias) if bias is None else bias, _BIAS_SHARE * goal.tolerance)
        needed = goal.norm(self._spread) ** 2 / (goal.tolerance**2 - bias**2)
        if self.runs[-1].result.trajectories < _PILOTS:  # From so few, only a low guess.
            return max(math.ceil(needed / 30), _PILOTS)
        return max(math.ceil(needed), self._fewest)

    def seconds(self, run: Run, bias: float | None = None) -> float:
        each = run.result.seconds / run.result.trajectories
        return predicted_seconds(each * self.trajectories(bias), self.workers["workers"])

    @property
    def next_seconds(self) -> float:
        return 0.0 if self._bond_may_do else super().next_seconds

    @property
    def _bond_may_do(self) -> bool:
        """Whether it is enough, or more trajectories may still show that."""
        if self._bond_is_enough or not self.runs:
            return self._bond_is_enough
        room = (_BIAS_SHARE - _STEP_SHARE / 2) * self._goal.tolerance
        untried = self.runs[-1].result.trajectories < _PILOTS and len(self.runs) > 1
        return self._is_undecided or (untried and self._goal.norm(self._least()) < room)

    def advance(self, in_reach: bool) -> None:
        goal, n = self._goal, self.runs[-1].result.trajectories if self.runs else 0
        noisier = (
            n
            and not in_reach
            and (n < _PILOTS or goal.norm(self.error) > 1.5 * goal.norm(self.bias))
        )
        if self.planned:
            # The need to wait for a rare jump ends as soon as it has come.
            most = n * (2 if self.trajectories() == self._fewest else 8)
            self._extend(-1, min(math.ceil(1.03 * self.trajectories()), most), **self.workers)
        elif self._bond_may_do or noisier:
            self._extend(-1, max(2 * n, _PILOTS), keep_samples=True)
            self._judge()
        else:
            allowed = max(goal.tolerance, 1e-3 * goal.norm(goal.ranges) * (not in_reach))
            self._climb(self._step.fineness(_STEP_SHARE * allowed), _PROBES, keep_samples=True)
            self.truncation, self._is_undecided = np.minimum(self._bound(), goal.ranges), False

    def _bound(self) -> Array:
        """What the damage can do, by itself."""
        damage = self.runs[-1].damage[:, None]
        return np.asarray(self._goal.ranges * (damage / 2 + 0.03 * np.sqrt(damage)))

    def _extend(self, index: int, count: int, **options: Any) -> None:
        old = self.runs[index]
        try:
            self.runs[index] = self._run(
                old.bond, old.fineness, count, checkpoint=InMemory(old.result), **options
            )
        except BaseException as error:
            if (
                partial := getattr(error, "partial_result", None)
            ) and old.result.trajectories >= _PILOTS:
                self.runs[index] = self._goal.judged(partial, old.seconds, old.bond, old.fineness)
            raise

    def _judge(self) -> None:
        """The pilot's bias, its independent values, and whether a few trajectories dominate."""
        goal, last, n = self._goal, self.runs[-1], self.runs[-1].result.trajectories
        samples = goal.table(last.result.samples, n)
        centred = (samples - samples.mean(axis=0)).reshape(n, -1)[:256]
        gram = centred @ centred.conj().T
        each = gram.diagonal().real + 1e-300
        freedom = max(each.sum() ** 2 / (np.vdot(gram, gram).real + 1e-300), 1)
        self._margin = float(scipy.special.chdtri(freedom, 0.05) / freedom)
        self._is_skewed = each.max() > 0.4 * each.sum() or each.sum() < 1e-2 * goal.tolerance**2
        self.truncation, self._is_undecided = np.minimum(self._bound(), goal.ranges), False
        if not self._bond_is_enough and len(self.runs) > 1:
            self._extend(-2, n, keep_samples=True)
            lower = self.runs[-2].result
            changes = samples - goal.table(lower.samples, lower.trajectories)[:n]
            paired = self._estimate([last.values - changes.mean(axis=0), last.values])
            self.truncation = min(self.truncation, paired, key=goal.norm)
            # More pairs help if noise may be all of the change, and can be brought low enough.
            noise, most = (
                goal.norm(changes.std(axis=0)) / math.sqrt(n),
                min(self.trajectories(), 256),
            )
            least = goal.norm(paired) * math.sqrt(n / most) + self.step_error
            noisy = paired is not goal.ranges and goal.norm(changes.mean(axis=0)) < 2 * noise
            self._is_undecided = noisy and n < most and least < _BIAS_SHARE * goal.tolerance
