"""The arguments that all solvers share, checked and brought into one form."""

import functools
import importlib.metadata
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._version import __version__
from ..dynamics.registers import without_feedback
from ..dynamics.schedule import Dynamics, Schedule, check_dynamics, known_dims, schedule_of
from ..engines.protocol import Reading
from ..engines.selection import native
from ..observables.inputs import listed, revealed_dims
from ..observables.measurements import Measurements
from ..operators import checks, limits
from ..operators.checks import Sites
from ..operators.matrices import subsystems
from ..results.result import Result
from ..states.initial import Start, density, foreign_array, read_start
from ..states.inputs import components, resolve_dims


class Perturbed(NamedTuple):
    """A ``state`` that is no density matrix, as ``weight`` times a mixture of kets.

    If ``paired`` the kets have one more qubit after ``dims``, and it is ``⟨0|ρ|1⟩`` of that qubit.
    """

    kets: list[tuple[float, Any]]
    dims: Sites
    weight: float
    paired: bool


class Problem:
    """A dynamics, a state, output times and observables that fit one another."""

    def __init__(
        self, dynamics: Any, state: Any, times: Any, observables: Any, t0: Any, dims: Any,
        size_limit: int = limits.OPERATOR_SIZE, kets: bool = False,
    ) -> None:  # fmt: skip
        if not isinstance(dynamics, Dynamics):
            raise TypeError(
                f"`dynamics` must be a Lindblad or a NoisyCircuit, not {type(dynamics).__name__}."
            )
        self.dynamics = dynamics
        self.t0, self.t0_given = checks.real("t0", 0 if t0 is None else t0), t0 is not None
        self.times = checks.times(times, self.t0)
        #: The results that ``state`` goes on from, each with its weight.
        self.parents: list[tuple[float, Result]] = []
        self._told_dims: list[Sites] = []
        perturbed = state if isinstance(state, Perturbed) else None
        self.parts = components(perturbed.kets if perturbed else state, self._opened)
        observables, self._extra = listed(observables), (2,) * bool(perturbed and perturbed.paired)
        (known, everywhere), (own, usual) = revealed_dims(observables), known_dims(dynamics)
        self.dims = (
            perturbed.dims
            if perturbed
            else resolve_dims(self.parts, dims, known | own, everywhere or usual, self._told_dims)
        )
        check_dynamics(dynamics, self.dims, size_limit)
        example = functools.cache(functools.partial(self._example, kets))
        self.measurements = Measurements(observables, self.dims, self.times, kets, example)
        if perturbed:
            self.measurements.perturb_(perturbed.weight, perturbed.paired)

    def _example(self, kets: bool) -> list[Any]:
        """The tensors of a state that a user's function may be tried on."""
        start = read_start([(1, self.parts[0][1])], self.dims, kets)
        arrays = start.kets[-1][1].chain.arrays if kets else density(start, 256)[0]
        return native(arrays, start.like)

    def in_library_of_state(self, arrays: Sequence[Any]) -> list[Any]:
        """Return NumPy arrays in the array library that the initial state is in."""
        return native(arrays, foreign_array(self.parts[0][1]))

    def _opened(self, state: Any, weight: float) -> Any:
        if own_dims := subsystems("state", state):
            self._told_dims.append(own_dims)
        if not isinstance(state, Result):
            return state
        if not state.final_states:
            raise ValueError("`state` is a Result with no states: run it with keep_final_states.")
        self.parents.append((weight, state))
        return [(1, final) for final in state.final_states]

    @property
    def discarded(self) -> float:
        """The weight that was lost before ``t0``."""
        return math.fsum(weight * parent.discarded[-1] for weight, parent in self.parents)

    def start(self, kets_only: bool = False) -> Start:
        """The state at ``t0``."""
        return read_start(self.parts, self.dims + self._extra, kets_only)

    def schedule(self, dt: Any, allow_random: bool = False) -> Schedule:
        """The layers of the dynamics, with steps of at most ``dt``."""
        if isinstance(dt, list | tuple) or np.ndim(dt):
            dt = [checks.real("dt", t) for t in dt]
        elif dt is not None:
            dt = checks.positive("dt", dt)
        schedule = schedule_of(self.dynamics, self.dims, self.t0, self.times, dt)
        if schedule.random and not allow_random:
            raise ValueError(
                "`dynamics` is random, and this solver needs one realisation of it: "
                "give the model a `seed`, or the circuit its layers, or use evolve_trajectories."
            )
        return schedule

    def deterministic(self, dt: Any) -> tuple[Schedule, Start]:
        """The layers and the state of a solver that applies whole channels."""
        schedule, levels = without_feedback(self.schedule(dt))
        return schedule, self.start().with_bits(levels)

    def reach(self, schedule: Schedule, start: Start) -> float:
        """The most that one jump can move a value. A rare part of a mixture is like a jump."""
        random = ((self.times > self.t0) & schedule.noisy) | (len(start.kets) > 1)
        return float(self.measurements.ranges[random].max(initial=0))

    def settings(self, solver: str, **more: Any) -> dict[str, Any]:
        """The settings of a result."""
        common = {"t0": self.t0, "dims": list(self.dims), "versions": dict(_versions())}
        shown = {"entropies": self.measurements.entropies, "axes": self.measurements.axes}
        return {"solver": solver, **more, **shown, **common}

    def result(self, readings: Sequence[Reading], **fields: Any) -> Result:
        """The result of a deterministic solver."""
        (table,), layout = self.measurements.values(readings), self.measurements.layout
        return Result(
            times=self.times,
            mean=layout.named(table),
            stderr=layout.named(np.zeros(table.shape)),
            discarded=np.concatenate([reading.discarded for reading in readings]) + self.discarded,
            bond=np.concatenate([reading.bond for reading in readings]),
            **fields,
        )


@functools.cache
def _versions() -> dict[str, str]:
    others = {
        name: importlib.metadata.version(name) for name in ("quimb", "numpy", "scipy", "numba")
    }
    return {"quimb_unravel": __version__} | others
