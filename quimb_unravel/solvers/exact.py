"""The exact solver."""

import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..adapters.quimb_networks import to_mpo
from ..dynamics.circuit import NoisyCircuit
from ..dynamics.grid import Steps
from ..dynamics.lindblad import Lindblad
from ..dynamics.liouvillian import Generator, norm_bound
from ..dynamics.schedule import Dynamics, Schedule
from ..engines.dense import DenseDensity
from ..engines.light_cone import LightCones, entry_strings
from ..engines.protocol import Reading
from ..evolution import diagnostics as doubts
from ..evolution.integrate import advanced
from ..evolution.layers import Layers
from ..evolution.loop import run_layers
from ..evolution.problem import Problem
from ..operators import checks, limits
from ..results.result import Result
from ..states.initial import Start, density


def evolve_exact(
    dynamics: Dynamics,
    state: Any,
    times: ArrayLike,
    observables: Mapping[str, Any] | None,
    *,
    dt: float | None = None,
    keep_final_states: bool = False,
    t0: float | None = None,
    dims: int | Sequence[int] | None = None,
) -> Result:
    """Evolve a dense ``ρ`` of up to 2048 rows, with no truncation and no splitting of time.

    A wider circuit is contracted over each observable's light cone, if that is small enough.
    ``dynamics``, ``state``, ``times``, ``observables``, ``keep_final_states``, ``t0`` and ``dims``
    are as in `evolve_mpo`. The ``bond`` of the result is what an MPO of full rank would have.

    Parameters
    ----------
    dt : float, optional
        The largest step of the integrator. Pulses as short as a 100,000th of the run are found
        without it. For a shorter one, set it below the pulse's length.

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
    step: Steps | None = dt
    read, method = problem.measurements.read, "dense"
    if isinstance(dynamics, Lindblad) and math.prod(problem.dims) <= limits.DENSE_SIZE:
        generator = Generator(dynamics, problem.dims, problem.t0, problem.times, dt)
        rho, readings = DenseDensity(problem.start()), []
        for start, end in itertools.pairwise([problem.t0, *problem.times.tolist()]):
            rho.rho = advanced(generator, rho.rho, start, end, dt)
            readings.append(read(rho))
    elif isinstance(dynamics, NoisyCircuit) or math.prod(problem.dims) <= limits.DENSE_SIZE:
        schedule, whole = problem.deterministic(dt)
        step, (active, idle) = schedule.dt, whole.without(schedule.idle)
        if math.prod(active.dims) <= limits.DENSE_SIZE:
            rho = idle.around(DenseDensity(active), True)
            events = run_layers(rho, schedule, Layers(schedule), read)
            readings = [event for event in events if isinstance(event, Reading)]
        else:
            method, readings = "light cone", list(_light_cones(problem, schedule, whole, keep))
    else:
        raise _too_large(problem, "")
    result = problem.result(
        readings,
        final_states=[to_mpo(rho.copy(0))] if keep else [],
        settings=problem.settings("exact", dt=step, method=method),
        seconds=time.perf_counter() - started,
    )
    doubts.of_start(problem)
    from_mpo = any(not parent.trajectories for _, parent in problem.parents)
    doubts.of_truncation(
        result, doubts.DENSITY_BIASING if from_mpo else doubts.KET_BIASING, problem
    )
    return result


def predicted_seconds(problem: Problem) -> float:
    """Roughly how long `evolve_exact` takes. For light cones it is a wary guess."""
    model, dims, span = problem.dynamics, problem.dims, float(problem.times[-1] - problem.t0)
    if isinstance(model, Lindblad):
        if (rows := math.prod(dims)) > limits.DENSE_SIZE:
            return math.inf
        products = 4 * (
            norm_bound(model, dims, problem.t0, problem.t0 + span) * span + 4 * len(problem.times)
        )
        return products * (4e-5 + 6e-9 * rows**2 * len(dims))
    schedule = problem.schedule(None, allow_random=True)
    rows = math.prod(d for site, d in enumerate(dims) if site not in schedule.idle)
    if schedule.random or rows > limits.DENSE_SIZE:
        return math.inf if schedule.random else 20 + 0.5 * len(problem.measurements.probes.strings)
    count = sum(len(op.kraus) for key in schedule.all_keys() for op in schedule.layer(key))
    return count * (4e-5 + 2e-8 * rows**2)


def _too_large(problem: Problem, also: str) -> ValueError:
    return ValueError(
        f"`state` has {len(problem.dims)} sites, too many for a dense density matrix: the limit is "
        f"{limits.DENSE_SIZE} rows, or 11 qubits. {also}Use evolve_mpo or evolve_trajectories."
    )


def _light_cones(
    problem: Problem, schedule: Schedule, start: Start, keep: bool
) -> Iterator[Reading]:
    probes = problem.measurements.probes
    sizes = [math.prod(problem.dims[site] for site in sites) for sites in probes.reduced]
    if problem.measurements.dependent or keep or max(sizes, default=0) > 16:
        wish = (
            "`keep_final_states`" if keep else "an Entropy, a function or over 16 rows of Reduced"
        )
        raise _too_large(problem, f"Light cones cannot give {wish}. ")
    entries = [s for sites in probes.reduced for s in entry_strings(sites, problem.dims)]
    bond = sum(max(map(len, ket.chain.arrays)) ** 2 for _, ket in start.kets)
    if (bond * max(problem.dims)) ** 2 * len(problem.dims) > limits.CONE_ENTRIES:
        raise _too_large(problem, "It is also too entangled for light cones. ")
    intervals = (
        [op for key in schedule.keys(output) for op in schedule.layer(key)]
        for output in range(schedule.outputs)
    )
    cones = LightCones(intervals, probes.strings + entries, start.dims, density(start, None)[0])
    ends = np.cumsum([len(probes.strings), *np.square(sizes)], dtype=int)
    for found in cones.expectations():
        values, *rest = np.split(np.array([found], complex), ends, axis=1)
        matrices = tuple(part.reshape(1, n, n) for part, n in zip(rest, sizes, strict=False))
        yield Reading(values, np.zeros((1, 0)), np.zeros(1, int), np.zeros(1), matrices)
