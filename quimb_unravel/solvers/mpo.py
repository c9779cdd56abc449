"""The MPO solver."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..chain import forms
from ..chain.convert import to_mpo
from ..chain.traces import Traces
from ..dynamics.lindblad import Lindblad
from ..dynamics.schedule import Dynamics
from ..ensemble import deadline
from ..ensemble.progress import progress
from ..ensemble.threads import one_thread
from ..operators import checks, limits
from ..operators.checks import Array
from ..results.result import Result
from .engines import Engine, warn_if_truncated
from .problem import Problem
from .start import density
from .vectorised import Frame, Vectoriser

# An MPO's error goes with the square root of its discarded weight, or worse.
_BIASING = 1e-6
# The most sites in an observable's term for which reweighting is safe by default.
_FEW_BODY = 4
# Up to this bond, more BLAS threads only get in each other's way.
_SMALL_BOND = 128


def evolve_mpo(
    dynamics: Dynamics,
    state: Any,
    times: ArrayLike,
    observables: Mapping[str, Any] | None,
    *,
    dt: float | None = None,
    max_bond: int | None = None,
    cutoff: float = 1e-16,
    reweight: float | None = None,
    keep_final_states: bool = False,
    t0: float = 0,
    dims: int | Sequence[int] | None = None,
    engine: str = "auto",
    precision: str = "double",
    progbar: bool | None = None,
) -> Result:
    """Evolve ``ρ`` itself as a matrix product operator, by TEBD.

    The arguments are those of `evolve_trajectories`. ``state`` may also be a quimb MPO, and
    `Entropy` is the operator entanglement.

    Parameters
    ----------
    reweight : float, optional
        Before truncating, divide each factor of a Pauli string that is not the identity by this.
        It favours few-body observables, and harms long strings. 1 is the plain MPO. The default
        is 2 for a `Lindblad` with ``max_bond`` set, no term of an observable on more than four
        sites, and no state kept. Otherwise it is 1.

    Examples
    --------
    >>> import quimb_unravel as qun
    >>> decay = qun.Lindblad(None, [qun.Jump([[0, 1], [0, 0]], 0)])
    >>> qun.evolve_mpo(decay, "1", [0, 1], {"n": qun.Term([[0, 0], [0, 1]], 0)}).mean["n"].round(4)
    array([1.    , 0.3679])
    """
    started = time.perf_counter()
    problem = Problem(dynamics, state, times, observables, t0, dims, limits.MPO_OPERATOR_SIZE)
    measurements, keep = problem.measurements, checks.flag("keep_final_states", keep_final_states)
    schedule, start = problem.schedule(dt), problem.start()
    maker = Engine(engine, max_bond, cutoff, precision, start.like, real=True)
    if reweight is None:
        few_body = all(len(string.sites) <= _FEW_BODY for string in measurements.strings)
        reweight = 2 if isinstance(dynamics, Lindblad) and max_bond and few_body and not keep else 1
    frame = Frame(problem.dims, checks.real("reweight", reweight, 1))

    small = (maker.max_bond or 0) <= _SMALL_BOND
    with one_thread() if small else contextlib.nullcontext():
        # The first cut is generous: it does not know what the reweighted truncation will favour.
        arrays, lost = density(start, maker.max_bond and max(4 * maker.max_bond, 256))
        initial = frame.enter(arrays, maker.max_bond)
        chain, vectoriser = maker.chain(initial.arrays), Vectoriser(schedule, maker.dtype, frame)
        chain.discarded = lost + initial.discarded
        rows, outputs = [], range(len(problem.times))
        layers = sum(1 for output in outputs for _ in schedule.keys(output))
        with progress(progbar, layers, " layers") as bar:
            for output in outputs:
                for key in schedule.keys(output):
                    vectoriser.advance(chain, key)
                    bar.update()
                deadline.check()
                rho = frame.leave(chain.arrays())
                rows.append((*_measure(rho, problem), max(map(len, rho)), chain.discarded))

    expectations, entropies, bond, discarded = map(np.array, zip(*rows, strict=True))
    result = problem.result(
        expectations,
        entropies,
        discarded=discarded,
        bond=bond,
        final_states=[to_mpo(maker.native(_with_unit_trace(rho)))] if keep else [],
        settings=problem.settings(
            "mpo", dt=schedule.dt, reweight=float(reweight), **maker.settings
        ),
        seconds=time.perf_counter() - started,
    )
    warn_if_truncated(result, _BIASING)
    return result


def _measure(rho: Sequence[Array], problem: Problem) -> tuple[list[complex], list[float]]:
    """The expectation of each string, and the operator entanglement at each cut."""
    traces, strings, cuts = Traces(rho), problem.measurements.strings, problem.measurements.cuts
    # Heavy truncation can remove the whole trace, and then there is nothing to divide by.
    traceless = traces.log_trace == -np.inf
    expectations = [np.nan if traceless else traces.expectation(string) for string in strings]
    spectra = forms.canonical(rho).spectra if cuts else []
    return expectations, [forms.entropy(spectra[cut - 1]) for cut in cuts]


def _with_unit_trace(rho: Sequence[Array]) -> list[Array]:
    return Traces(rho).normalised(0, len(rho) - 1)
