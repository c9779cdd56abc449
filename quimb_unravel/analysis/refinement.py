"""A refinement makes ever finer runs of one method, until that is shown to be accurate.

It raises the bond dimension, shortens the step, and adds trajectories. Every run goes to the last
output time, because bond dimensions saturate late.
"""

import math
from typing import Any

import numpy as np
import scipy.special

from ..convergence import truncation_error
from ..convergence.sampling import RULE_OF_THREE
from ..ensemble.checkpoint import InMemory
from ..ensemble.run import predicted_seconds
from ..runtime.memory import SEARCH_ENTRIES
from ..tensors.chains import full_bond_dim
from ..tensors.types import Array
from .goal import SMALL, Goal, Run
from .methods import is_mpo
from .time_step import TimeStep

# The time step may take this share of the tolerance.
_STEP_SHARE = 0.3
# Beside sampling, the time step and truncation together may take this share.
_BIAS_SHARE = 0.75
# Doubling a large bond dimension costs about this many times more.
_DEARER = 5
# At best it divides the local discarded weight by this.
_BETTER = 16
_FIRST_BOND_DIM = 4
# A new bond dimension is tried on so many trajectories, and judged on so many.
_PROBES = 2
_PILOTS = 16
# A local discarded weight below this is rounding.
_ROUNDING = 1e-14
#: No ket of more amplitudes is run as a dense vector.
MOST_DENSE = 2**20
# The rest are fitted, and tests/benchmarks/honesty.py checks them.
# While the bond dimension climbs, the step's error may be this share of that of truncation, but
# no more than that share of the values' ranges.
_ROUGH_STEP_OF_TRUNCATION = 0.1
_ROUGH_STEP_OF_RANGE = 1e-3
# Below this share of the ranges, a tolerance needs finer cutoffs than the solvers' defaults.
_EXACTING = 1e-4
_EXACTING_MPO_CUTOFF = 1e-22
_EXACTING_KET_CUTOFF = 1e-18
# Within so many times the tolerance, the bond dimension grows by half and does not double.
_NEAR = 2.5
# A run passes its estimated spread with this probability.
_RISK = 0.05
# The spread of n trajectories is raised as if there were so many more.
_SMALL_SAMPLE = 6
# A sample is skewed if one trajectory has this share of its variance. It may hide a rare jump too
# if its whole variance is below that share of the squared tolerance.
_DOMINANT = 0.4
_NO_SPREAD = 1e-2
# The pilots of one bond dimension stop at so many trajectories.
_MOST_PILOTS = 256


class Refinement:
    """This refines a method with no sampling error: an MPO, or a ket with no noise."""

    #: Bias may take this share of the tolerance.
    _bias_share = 1.0
    #: This times an error is about the local discarded weight that causes it.
    _tolerable = 0.3

    def __init__(self, label: str, method: Any, goal: Goal, step: TimeStep) -> None:
        self.label = label
        self.method = method
        self._goal = goal
        self._step = step
        self._levels = [d ** (1 + is_mpo(method)) for d in goal.problem.dims]
        self.runs: list[Run] = []
        self.spent = 0.0
        self.truncation = goal.ranges
        self._step_checked = False
        self._dense = False
        #: This says why it goes no further, if it does not.
        self.ended: str | None = None
        self.failure: Exception | None = None

    @property
    def bias(self) -> Array:
        """This is the latest run's step error plus truncation error, for each value."""
        total = self._step.error(self.runs[-1].relative_step) + self.truncation
        return np.asarray(np.minimum(total, self._goal.ranges))

    @property
    def step_error(self) -> float:
        """This is the rms error of the latest run's time step."""
        return self._goal.norm(self._step.error(self.runs[-1].relative_step))

    @property
    def error(self) -> Array:
        """This is the latest run's whole error, for each value."""
        return self.bias

    @property
    def planned(self) -> bool:
        """This tells whether a bond dimension and a step have been shown to be enough."""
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
        """This tells whether the latest run is an answer."""
        return self.planned

    def trajectories(self, bias: float | None = None) -> int:
        """Return how many trajectories the tolerance needs."""
        return int(not is_mpo(self.method))

    def seconds(self, run: Run, bias: float | None = None) -> float:
        """Return the seconds of a whole run with the bond dimension and the step of this one."""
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
        """This is the least that its next run will take."""
        return 2 * self.runs[-1].seconds if self.runs else 0.0

    @property
    def outlook(self) -> float:
        """These are the seconds that it still needs if all goes well."""
        if not self.runs:
            return sum(pilot.seconds for pilot in self._step.pilots[:1]) * (not is_mpo(self.method))
        run = self.runs[-1]
        goal = self._goal
        finer = max(run.relative_step / self._step.relative_step(_STEP_SHARE * goal.tolerance), 1)
        if self._bond_may_do or run.max_bond is None:
            return self.seconds(run) * finer
        # The local discarded weight falls ever more steeply as the bond dimension grows.
        fall = (
            self.runs[-2].local_discarded[-1] / (run.local_discarded[-1] or 1e-300)
            if self.runs[1:]
            else _BETTER
        )
        wanted = min(
            self._tolerable * goal.tolerance / goal.norm(goal.ranges),
            truncation_error.MOST_DISCARDED,
        )
        better = min(max(fall**2, 2), _BETTER)
        doublings = max(math.log(run.local_discarded[-1] / wanted + 1e-9, better), 1)
        doublings = min(doublings, math.log2(full_bond_dim(self._levels) / run.max_bond))
        dearer = min(max(run.max_bond / 6, 2), _DEARER)
        return float(self.seconds(run) * finer * dearer**doublings)

    def advance(self, in_reach: bool) -> None:
        """Refine the larger error. Unless the tolerance is ``in_reach``, the step stays coarse."""
        goal = self._goal
        step = self._step
        fine = step.relative_step(_STEP_SHARE * goal.tolerance)
        if not self.runs or not self._bond_is_enough:
            rough = step.relative_step(
                min(
                    _ROUGH_STEP_OF_TRUNCATION * goal.norm(self.truncation),
                    _ROUGH_STEP_OF_RANGE * goal.norm(goal.ranges),
                )
            )
            self._climb(max(fine, rough), 1)
        elif self._step_in_doubt:
            last = self.runs[-1]
            other = self._run(
                last.max_bond, last.relative_step * (2 if last.relative_step <= 0.5 else 0.5), 1
            )
            step.C = step.between(*sorted((last, other), key=lambda run: -run.relative_step))
            self._step_checked = True
        else:
            last = self.runs[-1]
            finer = self._run(self.runs[-1].max_bond, fine, 1)
            self.truncation = (
                self.truncation
                * max(finer.local_discarded[-1] / (last.local_discarded[-1] + 1e-12), 1) ** 0.5
            )
            self.runs[-1] = finer

    def _run(self, max_bond: int | None, relative_step: float, count: int, **options: Any) -> Run:
        goal = self._goal
        dt, relative_step = self._step.steps(relative_step)
        if max_bond and goal.tolerance < _EXACTING * goal.norm(goal.ranges):
            options["cutoff"] = (
                _EXACTING_MPO_CUTOFF if is_mpo(self.method) else _EXACTING_KET_CUTOFF
            )
        if self._dense and max_bond is None:
            options["engine"] = "vector"
        return goal.run(self.method, max_bond, relative_step, dt=dt, trajectories=count, **options)

    def _climb(self, relative_step: float, count: int, **options: Any) -> None:
        """Raise the bond dimension.

        A ket that is small enough, or nearly full, has no bound at all.
        """
        last = self.runs[-1] if self.runs else None
        if last and not last.capped:
            raise ArithmeticError("rounding keeps it from the tolerance")
        near = self._goal.norm(self.truncation) < _NEAR * self._goal.tolerance
        bond = (
            int(last.max_bond * (1.5 if near else 2)) if last and last.max_bond else _FIRST_BOND_DIM
        )
        size = math.prod(self._levels)
        if len(self._levels) * bond**2 * max(self._levels) > SEARCH_ENTRIES:
            raise MemoryError(f"a bond of {bond} would take gigabytes")
        dense = not is_mpo(self.method) and size <= min(SMALL + 4 * bond**3, MOST_DENSE)
        self._dense = dense and self.method in ("jump", "homodyne", "projector", "auto")
        unbounded = self._dense or bond >= full_bond_dim(self._levels)
        self.runs.append(self._run(None if unbounded else bond, relative_step, count, **options))
        estimate = self._estimate([run.values for run in self.runs[-3:]])
        self.truncation = self._goal.ranges if estimate is None else estimate

    @property
    def _law(self) -> truncation_error.ErrorLaw:
        return truncation_error.DENSITY if is_mpo(self.method) else truncation_error.KET

    def _least(self) -> Array:
        local_discarded = self.runs[-1].local_discarded
        return truncation_error.least_error(local_discarded, self._goal.ranges, self._law)

    def _estimate(self, values: list[Array]) -> Array | None:
        """Return the latest run's truncation error, if the values of the last few can tell it."""
        goal = self._goal
        last = self.runs[-1]
        if not last.capped or last.local_discarded[-1] < _ROUNDING:
            return np.asarray(self._least() + goal.ranges * last.local_discarded[:, None])
        weights = [run.local_discarded for run in self.runs[-len(values) :]]
        return truncation_error.error_from_changes(
            values, weights, goal.ranges, self._law, goal.norm
        )

    def cheapest(self) -> tuple[Run, float]:
        """Return the run of the least bond dimension that would do, and its truncation error."""
        goal = self._goal
        last = self.runs[-1]
        allowed = self._bias_share * goal.tolerance - self.step_error
        for run in self.runs[:-1]:
            error = goal.norm(np.abs(run.values - last.values) + self.truncation)
            if (
                error <= allowed
                and run.relative_step <= last.relative_step
                and run.local_discarded[-1] < truncation_error.MOST_DISCARDED
            ):
                return run, error
        return last, goal.norm(self.truncation)


class SampledRefinement(Refinement):
    """This refines trajectories. Runs share their random numbers, so most noise cancels."""

    _bias_share = _BIAS_SHARE
    _tolerable = 10
    _step_in_doubt = False
    _law = truncation_error.AVERAGE
    _margin = 4.0
    _is_skewed = True
    _is_undecided = False
    #: These options are for the runs after the pilots.
    workers: dict[str, Any]

    @property
    def _spread(self) -> Array:
        """This is one trajectory's spread, raised so that a run passes it once in twenty times."""
        result = self.runs[-1].result
        n = result.trajectories
        return np.asarray(
            self._goal.table(result.stderr).real * math.sqrt(self._margin * (n + _SMALL_SAMPLE))
        )

    @property
    def _fewest(self) -> int:
        """This is so many trajectories that a jump too rare to show is too rare to matter."""
        goal = self._goal
        unseen = self._is_skewed or goal.starts_mixed or self.runs[-1].result.settings["undrawn"]
        return max(
            math.ceil(RULE_OF_THREE * goal.norm(goal.ranges) / goal.tolerance) if unseen else 0,
            _PILOTS,
        )

    @property
    def error(self) -> Array:
        n = self.runs[-1].result.trajectories
        rare = RULE_OF_THREE * self._goal.ranges / n * (n < self._fewest)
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
        if self.runs[-1].result.trajectories < _PILOTS:  # So few give only a low guess.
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
        """This tells whether the bond dimension is enough, or more trajectories may show that."""
        if self._bond_is_enough or not self.runs:
            return self._bond_is_enough
        room = (_BIAS_SHARE - _STEP_SHARE / 2) * self._goal.tolerance
        untried = self.runs[-1].result.trajectories < _PILOTS and len(self.runs) > 1
        return self._is_undecided or (untried and self._goal.norm(self._least()) < room)

    def advance(self, in_reach: bool) -> None:
        goal = self._goal
        n = self.runs[-1].result.trajectories if self.runs else 0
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
            allowed = max(
                goal.tolerance, _ROUGH_STEP_OF_RANGE * goal.norm(goal.ranges) * (not in_reach)
            )
            self._climb(self._step.relative_step(_STEP_SHARE * allowed), _PROBES, keep_samples=True)
            self.truncation = self._bound()
            self._is_undecided = False

    def _bound(self) -> Array:
        """Return the bias that one run shows by itself. If it was capped, that may be anything."""
        last = self.runs[-1]
        if last.capped and last.local_discarded[-1] >= _ROUNDING:
            return self._goal.ranges
        return truncation_error.largest_bias(last.local_discarded, self._goal.ranges)

    def _extend(self, index: int, count: int, **options: Any) -> None:
        old = self.runs[index]
        try:
            self.runs[index] = self._run(
                old.max_bond, old.relative_step, count, checkpoint=InMemory(old.result), **options
            )
        except BaseException as error:
            if (
                partial := getattr(error, "partial_result", None)
            ) and old.result.trajectories >= _PILOTS:
                self.runs[index] = self._goal.judged(
                    partial, old.seconds, old.max_bond, old.relative_step
                )
            raise

    def _judge(self) -> None:
        """Find the pilots' bias and spread, and whether a few trajectories dominate."""
        goal = self._goal
        last = self.runs[-1]
        n = self.runs[-1].result.trajectories
        samples = goal.table(last.result.samples, n)
        centred = (samples - samples.mean(axis=0)).reshape(n, -1)[:_MOST_PILOTS]
        gram = centred @ centred.conj().T
        each = gram.diagonal().real + 1e-300
        freedom = max(each.sum() ** 2 / (np.vdot(gram, gram).real + 1e-300), 1)
        self._margin = float(scipy.special.chdtri(freedom, _RISK) / freedom)
        has_outlier = each.max() > _DOMINANT * each.sum()
        self._is_skewed = has_outlier or each.sum() < _NO_SPREAD * goal.tolerance**2
        self.truncation = self._bound()
        self._is_undecided = False
        if not self._bond_is_enough and len(self.runs) > 1:
            self._extend(-2, n, keep_samples=True)
            lower = self.runs[-2].result
            changes = samples - goal.table(lower.samples, lower.trajectories)[:n]
            paired = self._estimate([last.values - changes.mean(axis=0), last.values])
            if paired is None:
                return
            self.truncation = min(self.truncation, paired, key=goal.norm)
            # More pairs help if noise may be all of the change, and can be brought low enough.
            noise = goal.norm(changes.std(axis=0)) / math.sqrt(n)
            most = min(self.trajectories(), _MOST_PILOTS)
            least = goal.norm(paired) * math.sqrt(n / most) + self.step_error
            noisy = goal.norm(changes.mean(axis=0)) < 2 * noise
            if noisy:  # The loss has fallen and the runs agree, so the loss can be believed.
                by_loss = truncation_error.largest_bias(last.local_discarded, goal.ranges)
                self.truncation = min(self.truncation, by_loss, key=goal.norm)
            self._is_undecided = noisy and n < most and least < _BIAS_SHARE * goal.tolerance
