"""Adding up trajectories as they finish."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..chain.convert import to_mps
from ..operators.checks import Array
from ..unravelings.mixing import KINDS
from .layout import Layout
from .moments import Moments
from .result import Result


class Record(NamedTuple):
    """One trajectory. Its arrays have a row for each time."""

    values: Array
    discarded: Array
    bond: Array
    #: The share of each kind of choice.
    choices: Array
    state: list[Any] | None
    shots: Counter[str]


class _Totals(NamedTuple):
    moments: Moments
    discarded: Array
    bond: Array
    choices: Array


class Tally:
    """The statistics of trajectories 0, 1, … in constant memory, unless ``settings`` keep more."""

    def __init__(self, times: Array, layout: Layout, width: int, settings: dict[str, Any]) -> None:
        self._times, self._layout, self._settings = times, layout, settings
        T = len(times)
        empty = Moments(0, np.zeros((T, width), complex), np.zeros((T, width)))
        self._totals = _Totals(empty, np.zeros(T), np.zeros(T, int), np.zeros((T, len(KINDS))))
        self._samples: list[Array] = []
        self._states: list[Any] = []
        self._counts: Counter[str] = Counter()

    @property
    def moments(self) -> Moments:
        """Of every value at every time."""
        return self._totals.moments

    def add(self, record: Record) -> None:
        """Count the next trajectory."""
        old = self._totals
        new = _Totals(
            old.moments.pooled(1, record.values),
            old.discarded + record.discarded,
            np.maximum(old.bond, record.bond),
            old.choices + record.choices,
        )
        if self._settings["keep_samples"]:
            self._samples.append(record.values)
        if record.state is not None:
            self._states.append(to_mps(record.state))
        # The totals change last and at once, so Ctrl-C cannot leave half a trajectory in them.
        self._counts.update(record.shots)
        self._totals = new

    def restore(self, earlier: Result) -> None:
        """Go on from a result of the same problem."""
        n, fill_, (empty, _, _, choices) = earlier.trajectories, self._layout.fill_, self._totals
        mean, stderr = fill_(empty.mean, earlier.mean), fill_(empty.squares, earlier.stderr)
        if earlier.choices:
            choices = n * np.transpose([earlier.choices[kind] for kind in KINDS])
        moments = Moments.from_stderr(n, mean, stderr)
        self._totals = _Totals(moments, n * earlier.discarded, earlier.bond, choices)
        if self._settings["keep_samples"]:
            self._samples = list(fill_(np.zeros((n, *mean.shape), complex), earlier.samples))
        self._states, self._counts = list(earlier.final_states), Counter(earlier.counts)

    def result(self, seconds: float, converged: bool) -> Result:
        """What has been counted so far."""
        moments, discarded, bond, choices = self._totals
        n, named = moments.n, self._layout.named
        shares = dict(zip(KINDS, choices.T / n, strict=True))
        return Result(
            times=self._times,
            mean=named(moments.mean),
            stderr=named(moments.stderr),
            discarded=discarded / n,
            bond=bond,
            trajectories=n,
            seed=self._settings["seeds"][0],
            seconds=seconds,
            converged=converged,
            settings=dict(self._settings),
            samples=named(np.array(self._samples[:n])) if self._samples else {},
            final_states=self._states[:n],
            counts=dict(sorted(self._counts.items())),
            choices=shares if self._settings["keep_choices"] else {},
        )
