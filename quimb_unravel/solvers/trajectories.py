"""The trajectory solver."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ..convergence.sampling import FEWEST, Target
from ..dynamics.circuit import NoisyCircuit, final_readout
from ..dynamics.schedule import Dynamics
from ..engines import selection as engines
from ..ensemble.checkpoint import opened
from ..ensemble.pools import Pool
from ..ensemble.run import Ensemble
from ..ensemble.seeds import Seeds, fresh_seed
from ..evolution import diagnostics as doubts
from ..evolution.problem import Problem
from ..operators import checks
from ..operators.digest import digest
from ..operators.readout import Readout
from ..results.result import Result
from ..results.tally import Keep, Tally
from ..runtime import memory
from ..runtime.progress import warn
from ..trajectories import fingerprint
from ..trajectories.rare_jumps import warn_of_undrawn
from ..trajectories.sampler import Sampler, adapts
from ..trajectories.shot_noise import step_for_currents
from ..trajectories.signatures import signatures
from ..unravelings import Unraveling, resolve
from ..unravelings.detectors import detector_of
from ..unravelings.photon_number import on_ladder
from ..unravelings.protocol import identity, label, needs_every_site

_DEFAULT_COUNT, _DEFAULT_CAP = 100, 100_000
# A kept value is complex, and is held twice: as its trajectory gave it, and in the result.
_BYTES_OF_A_KEPT_VALUE = 2 * 16


def evolve_trajectories(
    dynamics: Dynamics,
    state: Any,
    times: ArrayLike,
    observables: Mapping[str, Any] | None,
    *,
    unraveling: str | Unraveling = "auto",
    trajectories: int | None = None,
    dt: float | Sequence[float] | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    target_stderr: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    shots_per_trajectory: int = 0,
    keep_samples: bool = False,
    keep_choices: bool = False,
    keep_final_states: bool = False,
    keep_record: bool = False,
    t0: float | None = None,
    dims: int | Sequence[int] | None = None,
    engine: str = "auto",
    precision: str = "double",
    progbar: bool | None = None,
) -> Result:
    """Average over pure trajectories: ``ρ(t) = E[|ψ(t)⟩⟨ψ(t)|]``.

    Parameters
    ----------
    dynamics : Lindblad or NoisyCircuit
    state : MPS, str, array, mixture or Result
        The state at ``t0``: a quimb MPS, one digit a site, a dense ket or ``ρ``, or
        ``[(weight, state), ...]``. With a `Result`, trajectory ``k`` goes on from its state ``k``.
    times : array_like
        Output times, ascending. For a circuit, numbers of layers.
    observables : dict
        Each name maps to a `Term`, anything that could be a Hamiltonian, a `Profile`,
        `Correlations`, `Reduced`, an `Entropy`, or a function of the state as a quimb MPS.
    unraveling : str or callable
        ``"jump"``, ``"homodyne"`` (or ``"qsd"``), ``"heterodyne"``,
        ``"projector"``, ``"gedo"``, ``"2-geo"``,
        ``"geo"``, ``"wootters"``, ``"concurrence"``, ``"hybrid"``, or any
        `Unraveling`. ``"auto"`` may change between releases.
        In a circuit it is ``"jump"`` if anything that is asked for depends on the unraveling.
    trajectories : int, optional
        How many: 100 by default. With ``target_stderr`` it is the cap, by default 100,000.
    dt : float or list of float, optional
        The largest time step. By default a tenth of the model's fastest local time scale, and
        less in a run so long that its error would pass 0.01. A list gives the times at which
        steps end, for a short pulse in a long run.
    max_bond, cutoff
        The largest bond, and the share of the squared norm that one split may drop. The default
        ``cutoff`` is 1e-10, and falls with the square of the number of steps past 100.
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
    keep_record : bool
        Keep what the detectors saw: ``clicks``, ``currents``, or a circuit's ``bits``.
    t0 : float, optional
        When ``state`` holds: at 0 by default.
    dims : int or sequence of int, optional
        Site dimensions, where neither the state nor one-site operators tell them.
    engine : {"auto", "vector", "sweep", "quimb"}
        Dense kets, the compiled MPS sweep, or quimb's own calls on any array library. ``"auto"``
        takes dense kets where they are faster, unless a ``cutoff`` or a ``max_bond`` could bind.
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
    problem = Problem(dynamics, state, times, observables, t0, dims, kets=True)
    resolve(unraveling, len(problem.dims))
    parent = state if isinstance(state, Result) and state.trajectories else None
    target = None if target_stderr is None else checks.positive("target_stderr", target_stderr)
    count, measurements = _count(trajectories, target, parent), problem.measurements
    workers = None if workers is None else checks.integer("workers", workers)
    seed = None if seed is None else checks.integer("seed", seed, 0)
    shots = checks.integer("shots_per_trajectory", shots_per_trajectory, 0)
    kept = zip(
        Keep._fields, (keep_samples, keep_choices, keep_final_states, keep_record), strict=True
    )
    keep = Keep(*(checks.flag(f"keep_{name}", flag) for name, flag in kept))
    readout, pool = (
        _readout(problem, shots, keep.record),
        None if executor is None else Pool(executor, workers),
    )
    schedule, whole = problem.schedule(dt, allow_random=True), problem.start(kets_only=True)
    saved = opened(checkpoint)

    # What is left to default is filled in by a checkpoint that left it too, and else by a rule.
    defaults = fingerprint.of_defaults(problem, schedule, readout, parent, unraveling, cutoff)
    circuit = dynamics if isinstance(dynamics, NoisyCircuit) else None
    detected = keep.record and circuit is None
    dependent = measurements.dependent or keep.samples or keep.choices or keep.final_states
    if "unraveling" in defaults and (detected if circuit is None else dependent):
        unraveling = "jump"
    earlier = saved.supplies(defaults) if saved else {}
    if earlier.get("dt", schedule.dt) != schedule.dt:
        default, schedule = schedule.default, problem.schedule(earlier["dt"])
        schedule.default = default
    chosen = resolve(earlier.get("unraveling", unraveling), len(problem.dims))
    if schedule.wide_jumps:
        on_ladder(chosen, 2)
    record = detector_of(chosen) if detected else "bits"
    if record == "currents" and schedule.default and "dt" not in earlier:
        default = schedule.default
        if shorter := step_for_currents(schedule, chosen):
            schedule = problem.schedule(shorter)
            schedule.default = default
    start, idle = whole.without(() if needs_every_site(chosen) else schedule.idle)
    scattered = engines.too_scattered(measurements.probes.regions, problem.dims)
    pays = engines.vector_pays(start, schedule, adapts(schedule, chosen), scattered is not None)
    options = engines.read_options(
        engine, max_bond, cutoff, precision,
        earlier.get("cutoff", engines.default_cutoff(engines.KET_CUTOFF, schedule)),
        start.like, start.dims, pays and earlier.get("engine", "vector") == "vector",
    )  # fmt: skip
    if scattered and options.engine != "vector":
        raise scattered
    seeds = Seeds(earlier.get("seed", fresh_seed()) if seed is None else seed, _salt(parent))

    states = functools.partial(fingerprint.of_states, whole.identity)
    settings = problem.settings(
        "trajectories",
        unraveling=label(chosen),
        trajectories=count,
        dt=schedule.dt,
        **options.settings,
        target_stderr=target,
        shots_per_trajectory=shots,
        **{f"keep_{name}": flag for name, flag in keep._asdict().items()},
        seeds=[seeds.seed],
        salt=seeds.salt,
        origins=list(parent.settings["origins"]) if parent else [seeds.seed],
        parent_states=[count, states(count)] if parent else None,
        problem=fingerprint.of_problem(
            problem, schedule, readout,
            sorted(parent.settings["problem"].items()) if parent else whole.identity,
            identity(chosen), options.max_bond, options.cutoff,
        ),
        signatures=signatures(problem, chosen if dependent else None),
        defaults=defaults,
        depends_on_unraveling=dependent or detected,
        record=record if keep.record else None,
    )  # fmt: skip
    if saved:
        saved.check(settings, states)
    doubts.of_start(problem, one_to_one=parent is not None)
    doubts.of_step(schedule)

    has_readout = circuit is not None and circuit.readout is not None
    sampler = Sampler(
        schedule=schedule, unraveling=chosen, options=options, measurements=measurements,
        start=start._replace(identity=None), idle=idle, one_to_one=parent is not None,
        discarded=problem.discarded, seeds=seeds, readout=readout, shots=shots, keep=keep,
        width=len(readout.sites) if has_readout else None,
        ends=has_readout and problem.times[-1] == len(circuit or ()),
    )  # fmt: skip
    tally = Tally(problem.times, measurements.layout, measurements.width, keep, record)
    record_width = schedule.jumps if record == "currents" else 0
    fitting = _trajectories_that_fit(problem, keep, record_width, count, target)
    stopping = Target(target, fitting, problem.reach(schedule, whole) if target else 0)
    result = Ensemble(sampler, tally, stopping, saved, workers, pool, settings).run(progbar)
    if target is not None and not result.converged:
        warn(
            f"`target_stderr` = {target:g} was not reached within the cap of {fitting} "
            f"trajectories{' that fit in memory' if fitting < count else ''}. "
            f"It needs about {stopping.needed(tally.moments):.3g}."
        )
    if target is None:
        warn_of_undrawn(result, schedule, chosen, measurements, sampler.replay)
    doubts.of_truncation(result, doubts.KET_BIASING, problem, schedule, options)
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


def _trajectories_that_fit(
    problem: Problem, keep: Keep, record_width: int, count: int, target: float | None
) -> int:
    """Return the cap on trajectories. Refuse a run that could not hold what it is to keep."""
    values = len(problem.times) * (problem.measurements.width * keep.samples + record_width)
    if not values:
        return count
    each = values * _BYTES_OF_A_KEPT_VALUE
    least = count if target is None else min(count, FEWEST)
    memory.check_memory(
        f"`{'keep_samples' if keep.samples else 'keep_record'}` for {least:,} trajectories",
        least * each,
        "Ask for fewer `trajectories`, `times` or `observables`.",
    )
    return int(min(count, max(memory.available_bytes() / each, least)))


def _salt(parent: Result | None) -> int:
    """Keeps a run from repeating its parent's random numbers, even with the same seed."""
    if parent is None:
        return 0
    return int(digest([str(parent.settings[key]) for key in ("seeds", "salt")])[:15], 16)


def _readout(problem: Problem, shots: int, record: bool) -> Readout:
    circuit, every_site = problem.dynamics, Readout(range(len(problem.dims)))
    if shots and max(problem.dims) > 10:
        raise ValueError("`shots_per_trajectory` writes one digit a site; the limit is 10 levels.")
    if not isinstance(circuit, NoisyCircuit):
        return every_site
    readout = final_readout(circuit)
    writers = [(n, c) for n, layer in enumerate(circuit.layers) for c in layer if c.bit is not None]
    if (record or (shots and readout)) and any(n < problem.t0 for n, _ in writers):
        name = "keep_record" if record else "shots_per_trajectory"
        raise ValueError(f"`{name}` needs bits that are measured before `t0`.")
    if shots and readout and any(len(channel.kraus) > 10 for _, channel in writers):
        raise ValueError("`shots_per_trajectory` writes one digit a bit; the limit is 10 outcomes.")
    return readout or every_site
