"""The trajectory solver."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..chain import forms
from ..dynamics.circuit import NoisyCircuit
from ..dynamics.readout import Measurement, Readout
from ..dynamics.schedule import Dynamics
from ..ensemble.checkpoint import Checkpoint
from ..ensemble.pools import Pool
from ..ensemble.run import Ensemble
from ..ensemble.seeds import Seeds, fresh_seed
from ..ensemble.stopping import Target
from ..operators import checks
from ..operators.digest import digest
from ..results.result import Result
from ..results.tally import Tally
from ..unravelings import Unraveling, resolve
from .engines import Engine, warn_if_truncated
from .problem import Problem
from .trajectory import Trajectories

_DEFAULT_COUNT, _DEFAULT_CAP = 100, 100_000
# The discarded weight from which a bias may show beside usual error bars.
_BIASING = 1e-3


def evolve_trajectories(
    dynamics: Dynamics,
    state: Any,
    times: ArrayLike,
    observables: Mapping[str, Any] | None,
    *,
    unraveling: str | Unraveling = "auto",
    trajectories: int | None = None,
    dt: float | None = None,
    max_bond: int | None = None,
    cutoff: float = 1e-10,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    target_stderr: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    shots_per_trajectory: int = 0,
    keep_samples: bool = False,
    keep_choices: bool = False,
    keep_final_states: bool = False,
    t0: float = 0,
    dims: int | Sequence[int] | None = None,
    engine: str = "auto",
    precision: str = "double",
    progbar: bool | None = None,
) -> Result:
    """Average over pure MPS trajectories: ``ρ(t) = E[|ψ(t)⟩⟨ψ(t)|]``.

    Parameters
    ----------
    dynamics : Lindblad or NoisyCircuit
    state : MPS, str, array, mixture or Result
        The state at ``t0``: a quimb MPS, one digit a site, a dense ket or ``ρ``, or
        ``[(weight, state), ...]``. With a `Result`, trajectory ``k`` goes on from its state ``k``.
    times : array_like
        Output times, ascending. For a circuit, numbers of layers.
    observables : dict
        Each name maps to a `Term`, a list of them to sum, a quimb MPO, a `Profile` or an `Entropy`.
    unraveling : str or callable
        ``"jump"``, ``"homodyne"`` (or ``"qsd"``), ``"projector"``, ``"gedo"``, ``"2-geo"``,
        ``"geo"``, ``"wootters"``, or any `Unraveling`. ``"auto"`` may change between releases.
    trajectories : int, optional
        How many: 100 by default. With ``target_stderr`` it is the cap, by default 100,000.
    dt : float, optional
        The largest time step. By default a tenth of the model's fastest local time scale.
    max_bond, cutoff
        The largest bond, and the share of the squared norm that one split may drop.
    seed : int, optional
        Trajectory ``k`` of a seed is the same wherever it runs.
    workers : int, optional
        Local processes. By default every core, once the job repays starting them.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the trajectories in place of local workers.
    target_stderr : float, optional
        Stop once every standard error is below this.
    checkpoint : path, optional
        A result file that is written as the run goes, and from which the same call goes on.
    shots_per_trajectory : int
        Bit strings drawn from each final state, for ``counts``.
    keep_samples, keep_choices, keep_final_states : bool
        Fill in ``samples``, ``choices`` and ``final_states`` of the result.
    t0 : float
        When ``state`` holds.
    dims : int or sequence of int, optional
        Site dimensions, where neither the state nor one-site operators tell them.
    engine : {"auto", "sweep", "quimb"}
        The compiled sweep, or quimb's own calls on any array library.
    precision : {"double", "single"}
    progbar : bool, optional
        By default a long run shows a bar in a terminal or a notebook.

    Returns
    -------
    Result

    Examples
    --------
    >>> import quimb_unravel as qun
    >>> model, z = qun.models.ising(4, 0.5), {"z": qun.Profile("Z")}
    >>> qun.evolve_trajectories(model, "1111", [0, 1, 2], z, seed=1).stderr["z"].shape
    (3, 4)
    """
    problem = Problem(dynamics, state, times, observables, t0, dims)
    policy = resolve(unraveling, len(problem.dims))
    parent = state if isinstance(state, Result) and state.trajectories else None
    target = None if target_stderr is None else checks.positive("target_stderr", target_stderr)
    count = _count(trajectories, target, parent)
    workers = None if workers is None else checks.integer("workers", workers)
    seed = None if seed is None else checks.integer("seed", seed, 0)
    shots = checks.integer("shots_per_trajectory", shots_per_trajectory, 0)
    readout = _readout(problem, shots)
    pool = None if executor is None else Pool(executor, workers)
    schedule, start = problem.schedule(dt, allow_random=True), problem.start(kets_only=True)
    maker = Engine(engine, max_bond, cutoff, precision, start.like, real=False)
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None and saved and saved.earlier:
        seed = saved.earlier.seed
    seeds = Seeds(fresh_seed() if seed is None else seed, _salt(parent))

    marks = {
        "dynamics": [schedule.identity(), readout._identity()],
        "state": sorted(parent.settings["problem"].items()) if parent else start.identity,
        "times": [problem.t0, problem.times],
        "observables": sorted(problem.measurements.identity.items()),
        "unraveling": policy._identity,
        "max_bond": str(maker.max_bond),
        "cutoff": maker.cutoff,
    }
    settings = problem.settings(
        "trajectories",
        unraveling=policy._label,
        trajectories=count,
        dt=schedule.dt,
        **maker.settings,
        workers=1,
        target_stderr=target,
        shots_per_trajectory=shots,
        keep_samples=checks.flag("keep_samples", keep_samples),
        keep_choices=checks.flag("keep_choices", keep_choices),
        keep_final_states=checks.flag("keep_final_states", keep_final_states),
        seeds=[seeds.seed],
        salt=seeds.salt,
        origins=list(parent.settings["origins"]) if parent else [seeds.seed],
        problem={part: digest(mark) for part, mark in marks.items()},
    )
    if saved:
        saved.check(settings)

    job = Trajectories(
        schedule=schedule,
        policy=policy,
        engine=maker,
        measurements=problem.measurements,
        dims=problem.dims,
        outputs=len(problem.times),
        kets=[_within(ket, maker.max_bond) for _, ket in start.kets],
        chances=None if parent else np.array([chance for chance, _ in start.kets]),
        seeds=seeds,
        readout=readout,
        shots=shots,
        keep_state=keep_final_states,
        keep_choices=keep_choices,
    )
    tally = Tally(problem.times, problem.measurements.layout, problem.measurements.width, settings)
    # A mixture varies from the start, so a rare part of it is like a rare jump.
    stopping = Target(target, count, (problem.times > problem.t0) | (len(start.kets) > 1))
    result = Ensemble(job, tally, stopping, saved, workers, pool, settings).run(progbar)
    if target is not None and not result.converged:
        warnings.warn(
            f"`target_stderr` = {target:g} was not reached within the cap of {count} "
            f"trajectories. It needs about {stopping.needed(tally.moments):.3g}.",
            stacklevel=2,
        )
    warn_if_truncated(result, _BIASING)
    return result


def _count(trajectories: Any, target: float | None, parent: Result | None) -> int:
    if trajectories is None:
        return parent.trajectories if parent else _DEFAULT_CAP if target else _DEFAULT_COUNT
    count = checks.integer("trajectories", trajectories)
    if parent and count > parent.trajectories:
        raise ValueError(
            f"`trajectories` is {count}, but `state` has only {parent.trajectories} to go on from."
        )
    return count


def _salt(parent: Result | None) -> int:
    """Keeps a run from repeating its parent's random numbers, even with the same seed."""
    if parent is None:
        return 0
    return int(digest([str(parent.settings[key]) for key in ("seeds", "salt")])[:15], 16)


def _readout(problem: Problem, shots: int) -> Readout:
    circuit = problem.dynamics
    if shots and max(problem.dims) > 10:
        raise ValueError("`shots_per_trajectory` writes one digit a site; the limit is 10 levels.")
    if not isinstance(circuit, NoisyCircuit) or circuit.readout is None:
        return Readout(range(len(problem.dims)))
    skipped = circuit.layers[: int(problem.t0)]
    if shots and any(isinstance(channel, Measurement) for layer in skipped for channel in layer):
        raise ValueError("`shots_per_trajectory` needs bits that are measured before `t0`.")
    return circuit.readout


def _within(ket: forms.Canonical, max_bond: int | None) -> forms.Canonical:
    fits = max_bond is None or max(map(len, ket.arrays)) <= max_bond
    return ket if fits else forms.canonical(ket.arrays, max_bond)
