"""Letting an MPO relax, and skipping the tail of its slow modes.

The state is read after windows of equal length. Once the changes of its local reduced states shrink
steadily, reduced-rank extrapolation says which sum of the last states is nearest to the limit.
Where that is slow, sweeps that solve for the limit can take the place of time.
"""

import copy
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..dynamics.schedule import Op, schedule_of
from ..engines import selection as engines
from ..engines.protocol import Reading
from ..engines.route import Route
from ..evolution.layers import Layers
from ..evolution.loop import run_layers
from ..evolution.problem import Problem
from ..operators.checks import Array
from ..states.initial import Start
from ..tensors import chains as forms
from ..tensors.probes import Probes
from ..tensors.truncation import CAPPED
from .als import Alternating

# A window is made longer until a change is at most this share of the one before.
_SHRINKING = 0.85
# Changes below this are rounding.
_STILL = 1e-11
# Within this share of its values, a state is near its limit.
_NEAR = 0.01
# Relaxing is slow once a window has grown so many times.
_SLOW = 4
# Once it has grown so many times, it is not worth waiting for if sweeps can take over.
_TOO_SLOW = 16


class Look(NamedTuple):
    """The observables, the local reduced states, and the real tensors of a state."""

    values: Array
    local: Array
    tensors: list[Array]
    reading: Reading


class Relaxation:
    """An MPO on its way. With no observables, its local reduced states are the values."""

    def __init__(
        self, problem: Problem, start: Start, reweight: float, window: float, bond: int
    ) -> None:
        self._problem, self.window, self._first_window, dims = problem, window, window, problem.dims
        self._options = engines.EngineOptions("sweep", bond, 1e-20, "double", None)
        self.rho = engines.new_density(self._options, start, reweight)
        wide = max(dims) <= 6 and len(dims) > 1
        self._local = Probes([], [], [(i, i + 1)[: 1 + wide] for i in range(len(dims) - wide)])
        self.last = self._look()
        #: How far the values may still go, and how far the local states.
        self.distance, self.local_distance = np.full(self.last.values.shape, math.inf), math.inf
        self.truncated = self.restless = False
        self.sweeps: Alternating | None = None

    @property
    def slow(self) -> bool:
        """Whether it has needed long windows."""
        return self.window >= _SLOW * self._first_window

    def by(self, sweeps: Alternating) -> "Relaxation":
        """One that goes on from here, with windows that count sweeps. Those conserve nothing."""
        new = copy.copy(self)
        new.rho, new.sweeps = copy.copy(self.rho), sweeps
        return new

    def _look(self) -> Look:
        measurements = self._problem.measurements
        reading, local = measurements.read(self.rho), self.rho.measure(self._local).matrices
        flat = np.concatenate(local, axis=None)
        values = measurements.values([reading])[0, 0] if measurements.width else flat
        return Look(values, flat.view(float), self.rho.snapshot(), reading)

    def _restart(self, tensors: list[Array]) -> None:
        self.rho.restart_(tensors, self._options.max_bond, engines.carrier(self._options))

    def scrambled(self, layer: list[Op]) -> "Relaxation":
        """Return one that goes on from this state after these channels."""
        new = copy.copy(self)
        new.rho = copy.copy(self.rho)
        new._restart(self.last.tensors)
        route = Route.starting_near(0, [op.sites for op in layer])
        new.rho.run(new.rho.prepare(layer, [None] * len(layer), route), np.zeros((1, len(layer))))
        new.last = new._look()
        return new

    def become_(self, tensors: list[Array]) -> None:
        """Take these real tensors as the state."""
        self._restart(tensors)
        self.last = self._look()

    def settle(
        self, bond: int, dt: float, allowed: float, hasty: bool = False, patient: bool = True
    ) -> None:
        """Go on at this bond and step until no value has further to go than ``allowed``.

        Hard truncation makes a slow drift of its own. If ``hasty``, that is not followed far.
        Unless ``patient``, it stops as soon as it is seen to be too slow.
        """
        self._options = dataclasses.replace(self._options, max_bond=bond)
        self._restart(self.last.tensors)
        self.truncated, stalls, speeds = False, list[float](), list[tuple[float, float]]()
        before = near = math.inf
        if self.sweeps:
            self.window = 2
            self._restart(self.sweeps.grown(self.last.tensors, bond))
        while True:
            if (
                hasty
                and self.truncated
                and self.distance.max() < _NEAR * np.abs(self.last.values).max()
            ):
                near = min(near, self.window)
            if not patient and self.window >= _TOO_SLOW * self._first_window:
                self.distance = np.full(self.last.values.shape, math.inf)
                return
            if self.window > 4 * near:
                self.window = 2 * near
                return
            looks = self._swept(self.sweeps) if self.sweeps else self._windows(dt, self.window)
            changes = np.diff([look.local for look in looks], axis=0)
            sizes = np.linalg.norm(changes, axis=1)
            moved = np.abs(np.diff([look.values for look in looks], axis=0))
            ratio = sizes[-1] / (sizes[-2] or 1e-300)
            aligned = changes[-1] @ changes[-2] > 0.5 * sizes[-1] * sizes[-2]
            if sizes[-1] < _STILL:
                self.distance, self.local_distance = moved[-1], sizes[-1]
                return
            if not self.truncated and self._swings(dt, sizes.max(), speeds):
                self.distance, self.restless = moved.max(axis=0), True
                return
            if ratio < _SHRINKING:
                # A value that happens to stand still moves as the local states do.
                ratio = max(ratio, min(sizes[-2] / (sizes[-3] or 1e-300), _SHRINKING), 0.5)
                typical = moved.sum(axis=0) * sizes[-1] / sizes.sum()
                self.distance = np.maximum(moved[-1], typical) * ratio / (1 - ratio)
                self.local_distance = np.abs(changes[-1]).max() * ratio / (1 - ratio)
                if self.distance.max() <= allowed and self.local_distance < 1e-2:
                    return
                # Extrapolation can lead back to where it began. Then the windows were too short.
                if sizes[-1] < _SHRINKING**2 * before:
                    before = sizes[-1]
                    if aligned:
                        self._extrapolate(looks, changes)
                    continue
            before = math.inf
            if not aligned and self.truncated:  # Truncation may keep a state trembling.
                stalls.append(sizes.mean())
                if len(stalls) > 1 and stalls[-1] > 0.5 * stalls[-2]:
                    self.distance, self.local_distance = moved.max(axis=0), np.abs(changes).max()
                    return
            if aligned or not self.truncated:
                self.window *= 2

    def _swings(self, dt: float, change: float, speeds: list[tuple[float, float]]) -> bool:
        """Whether the state has long kept its speed, and yet gets nowhere."""
        if self.window < 8 * self._first_window:
            return False
        last, locals_ = self.last, [look.local for look in self._windows(dt, dt)]
        self._restart(last.tensors)
        self.last, speed = last, float(np.linalg.norm(np.diff(locals_, axis=0), axis=1).max()) / dt
        speeds.append((self.window + (speeds[-1][0] if speeds else 0), speed))
        long = speeds[-1][0] > 100 * self._first_window
        return long and speed > 0.9 * speeds[0][1] and speed * self.window > 10 * change

    def _windows(self, dt: float, window: float) -> list[Look]:
        """The state now, and after each of three windows."""
        problem, looks = self._problem, [self._look()]
        span = math.ceil(window / dt) * dt
        schedule = schedule_of(problem.dynamics, problem.dims, 0, np.array([span]), dt)
        layers, before = Layers(schedule), self.rho.ledger[CAPPED]
        for _ in range(3):
            for _ in run_layers(self.rho, schedule, layers, lambda state: looks[0].reading):
                pass
            looks.append(look := self._look())
            self.last = look
        self.truncated = self.rho.ledger[CAPPED] - before > 1e-14
        return looks

    def _swept(self, sweeps: Alternating) -> list[Look]:
        """The same as `_windows`, by sweeps."""
        looks, self.truncated = [self._look()], True
        for _ in range(3):
            tensors = forms.canonical(looks[-1].tensors, cutoff=0).arrays
            for _ in range(int(self.window)):
                tensors = sweeps.swept(tensors)
            self._restart(tensors)
            looks.append(look := self._look())
            self.last = look
        return looks

    def _extrapolate(self, looks: list[Look], changes: Array) -> None:
        """To the weighted mean of the last three states that changes least."""
        # Truncation blurs the changes, and the damping keeps that from being magnified.
        damping = (1e-2 if self.truncated else 1e-6) * np.linalg.norm(changes[-1])
        matrix = np.vstack([(changes[:-1] - changes[-1]).T, damping * np.eye(2)])
        first = np.linalg.lstsq(matrix, np.append(-changes[-1], [0, 0]))[0]
        weights = [*first, 1 - first.sum()]
        if np.abs(weights).sum() < 100:
            self._restart(forms.total([look.tensors for look in looks[1:]], weights))
