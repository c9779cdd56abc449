"""The exact solver."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..chain import forms
from ..chain.convert import to_mpo
from ..dynamics.circuit import NoisyCircuit
from ..dynamics.lindblad import Lindblad
from ..dynamics.schedule import Dynamics, Schedule
from ..ensemble import deadline
from ..operators import checks, limits
from ..operators.basis import apply_kraus
from ..operators.checks import Array, Sites
from ..results.result import Result
from .dense import dense_start, measure_dense
from .light_cone import LightCones
from .master_equation import MasterEquation
from .problem import Problem
from .start import density


def evolve_exact(
    dynamics: Dynamics,
    state: Any,
    times: ArrayLike,
    observables: Mapping[str, Any] | None,
    *,
    dt: float | None = None,
    keep_final_states: bool = False,
    t0: float = 0,
    dims: int | Sequence[int] | None = None,
) -> Result:
    """Evolve a dense ``ρ`` of up to 2048 rows, with no truncation and no splitting of time.

    A wider circuit is contracted over each observable's light cone, if that is small enough.
    The arguments are those of `evolve_mpo`. The ``bond`` of the result is what an MPO of full
    rank would have.

    Parameters
    ----------
    dt : float, optional
        The largest step of the adaptive integrator. Set it below the length of a short pulse.

    Examples
    --------
    >>> import quimb_unravel as qun
    >>> dephasing = qun.Lindblad(None, [qun.Jump("Z", 0, rate=0.5)])
    >>> qun.evolve_exact(dephasing, [1, 1], [1], {"x": qun.Term("X", 0)}).mean["x"].round(4)
    array([0.3679])
    """
    started = time.perf_counter()
    problem = Problem(dynamics, state, times, observables, t0, dims)
    keep = checks.flag("keep_final_states", keep_final_states)
    dt = None if dt is None else checks.positive("dt", dt)
    size, T, final = math.prod(problem.dims), len(problem.times), []
    if size <= limits.DENSE_SIZE:
        method, rows = "dense", []
        dt, states = _dense_states(problem, dt)
        for rho in states:
            rows.append(measure_dense(rho, problem))
        expectations, entropies = zip(*rows, strict=True)
        final = [to_mpo(forms.from_matrix(rho, problem.dims))] if keep else []
    else:
        method, entropies = "light cone", ((),) * T
        expectations = tuple(_light_cones(problem, dt, keep).expectations())
    lefts = [math.prod(problem.dims[:cut]) for cut in range(len(problem.dims))]
    bond = max(min(left, size // left) for left in lefts) ** 2 if method == "dense" else 0
    return problem.result(
        np.array(expectations),
        np.array(entropies),
        discarded=np.zeros(T),
        bond=np.full(T, bond),
        final_states=final,
        settings=problem.settings("exact", dt=dt, method=method),
        seconds=time.perf_counter() - started,
    )


def _dense_states(problem: Problem, dt: float | None) -> tuple[float | None, Iterator[Array]]:
    if isinstance(problem.dynamics, Lindblad):
        equation = MasterEquation(problem.dynamics, problem.dims, problem.t0, problem.times, dt)
        return equation.dt, equation.states(dense_start(problem.start()))
    schedule, rho = problem.schedule(dt), dense_start(problem.start())
    return schedule.dt, _through_layers(schedule, rho, problem.dims, len(problem.times))


def _through_layers(schedule: Schedule, rho: Array, dims: Sites, outputs: int) -> Iterator[Array]:
    tensor = rho.reshape(dims * 2)
    for output in range(outputs):
        for layer in map(schedule.layer, schedule.keys(output)):
            for where, kraus in zip(layer.wheres, layer.stacks, strict=True):
                deadline.check()
                tensor = apply_kraus(kraus, tensor, where, [len(dims) + site for site in where])
        yield tensor.reshape(rho.shape)


def _light_cones(problem: Problem, dt: float | None, keep: bool) -> LightCones:
    too_large = (
        f"`state` has {len(problem.dims)} sites, too many for a dense density matrix: the limit "
        f"is {limits.DENSE_SIZE} rows, or 11 qubits."
    )
    instead = "Use evolve_mpo or evolve_trajectories."
    if not isinstance(problem.dynamics, NoisyCircuit):
        raise ValueError(f"{too_large} {instead}")
    if problem.measurements.cuts or keep:
        wish = "`keep_final_states`" if keep else "an Entropy in `observables`"
        raise ValueError(f"{too_large} Light cones cannot give {wish}. {instead}")
    schedule, start = problem.schedule(dt), problem.start()
    bond = sum(max(map(len, ket.arrays)) ** 2 for _, ket in start.kets)
    if (bond * max(problem.dims)) ** 2 * len(problem.dims) > limits.CONE_ENTRIES:
        raise ValueError(f"{too_large} It is also too entangled for light cones. {instead}")
    strings, (rho, _) = problem.measurements.strings, density(start, None)
    return LightCones(schedule, len(problem.times), strings, problem.dims, rho)
