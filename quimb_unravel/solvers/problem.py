"""The arguments that all solvers share, checked and brought into one form."""

import functools
import importlib.metadata
from typing import Any

import numpy as np

from .._version import __version__
from ..dynamics.schedule import Dynamics, Schedule
from ..operators import checks, limits
from ..results.result import Result
from .measurements import Measurements, listed, revealed_dims
from .start import Start, components, read_start, resolve_dims


class Problem:
    """A dynamics, a state, output times and observables that fit one another."""

    def __init__(
        self, dynamics: Any, state: Any, times: Any, observables: Any, t0: Any, dims: Any,
        size_limit: int = limits.OPERATOR_SIZE,
    ) -> None:  # fmt: skip
        if not isinstance(dynamics, Dynamics):
            raise TypeError(
                f"`dynamics` must be a Lindblad or a NoisyCircuit, not {type(dynamics).__name__}."
            )
        self.dynamics = dynamics
        self.t0 = checks.real("t0", t0)
        self.times = checks.times(times, self.t0)
        self._parts, observables = components(state), listed(observables)
        known, everywhere = revealed_dims(observables)
        self.dims = resolve_dims(
            self._parts, dims, known | dynamics._site_dims(), everywhere or dynamics._default_dim()
        )
        dynamics._check(self.dims, size_limit)
        self.measurements = Measurements(observables, self.dims, self.times)

    def start(self, kets_only: bool = False) -> Start:
        """The state at ``t0``."""
        return read_start(self._parts, self.dims, kets_only)

    def schedule(self, dt: Any, allow_random: bool = False) -> Schedule:
        """The layers of the dynamics, with steps of at most ``dt``."""
        dt = None if dt is None else checks.positive("dt", dt)
        schedule = self.dynamics._schedule(self.dims, self.t0, self.times, dt)
        if schedule.random and not allow_random:
            raise ValueError(
                "`dynamics` is random, and this solver needs one realisation of it: "
                "give the model a `seed`, or use evolve_trajectories."
            )
        return schedule

    def settings(self, solver: str, **more: Any) -> dict[str, Any]:
        """The settings of a result."""
        common = {"t0": self.t0, "dims": list(self.dims), "versions": dict(_versions())}
        return {"solver": solver, **more, **common}

    def result(self, expectations: Any, entropies: Any, **fields: Any) -> Result:
        """The result of a deterministic solver."""
        table, layout = self.measurements.values(expectations, entropies), self.measurements.layout
        return Result(
            times=self.times,
            mean=layout.named(table),
            stderr=layout.named(np.zeros(table.shape)),
            **fields,
        )


@functools.cache
def _versions() -> dict[str, str]:
    others = {
        name: importlib.metadata.version(name) for name in ("quimb", "numpy", "scipy", "numba")
    }
    return {"quimb_unravel": __version__} | others
