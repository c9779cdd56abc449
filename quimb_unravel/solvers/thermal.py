"""A thermal state is found by cooling the identity: ``ρ ∝ exp(−βH/2) 1 exp(−βH/2)``.

That is TEBD in imaginary time, as in M. Zwolak and G. Vidal, Phys. Rev. Lett. 93, 207205 (2004).
"""

import math
from collections.abc import Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from ..adapters.quimb_networks import to_mpo
from ..convergence import step_error
from ..dynamics.imaginary_time import ImaginaryTime
from ..dynamics.lindblad import Lindblad, is_time_dependent, last_site
from ..dynamics.liouvillian import frequency_bound
from ..engines import selection as engines
from ..engines.protocol import Reading
from ..evolution.layers import Layers
from ..evolution.loop import run_layers
from ..evolution.problem import Problem
from ..operators import checks, limits
from ..results.result import TruncationWarning
from ..runtime.progress import warn
from ..runtime.threads import one_thread
from ..steady.estimate import fully_mixed_state
from ..tensors.probes import Probes
from ..tensors.types import Array, Sites

# The first step is so long, in units of one over the largest local energy difference.
_FIRST_STEP = 0.5
# The step is halved at most so many times.
_MOST_HALVINGS = 10
# The splits of a bond may together lose this share of the tolerance, as an amplitude.
_CUTOFF_SHARE = 0.1
_FINEST_CUTOFF = 1e-26
# Up to this dimension, the error is that of the reduced states of pairs. Beyond, they cost more.
_PAIRS_UP_TO = 16


class _Cooled(NamedTuple):
    """This is a thermal MPO, with the entries of its local reduced states."""

    tensors: list[Array]
    local: Array
    reading: Reading


def thermal_state(
    H: Any,
    beta: float,
    *,
    dims: int | Sequence[int] | None = None,
    tolerance: float = 1e-4,
    max_bond: int | None = None,
) -> Any:
    """Return ``exp(−βH) / Z`` as a quimb MPO, which `evolve`, `evolve_mpo` and `correlate` take.

    Parameters
    ----------
    H : Hamiltonian
        Anything that `Lindblad` takes, with constant coefficients.
    beta : float
        The inverse temperature.
    dims : int or sequence of int, optional
        With no list, the chain ends at the last site of ``H``.
    tolerance : float
        The largest error of an entry of the reduced state of two neighbours. It warns if it is
        missed.
    max_bond : int, optional
        The largest bond dimension of the MPO.

    Examples
    --------
    >>> import quimb_unravel as qun
    >>> qun.thermal_state([qun.Term("Z", 0)], 1).to_dense().diagonal().real.round(4)
    array([0.1192, 0.8808])
    """
    model = Lindblad(H)
    beta = checks.real("beta", beta, 0)
    tolerance = checks.positive("tolerance", tolerance)
    max_bond = None if max_bond is None else checks.integer("max_bond", max_bond)
    length = len(dims) if isinstance(dims, Sized) else last_site(model) + 1
    sites = Problem(model, "0" * length, [0], None, 0, dims, limits.MPO_OPERATOR_SIZE).dims
    if is_time_dependent(model, sites):
        raise ValueError("`H` must not depend on time, to have a thermal state.")
    with one_thread():
        found, error, cure = _refined(model, sites, beta, tolerance, max_bond)
    if error > tolerance:
        warn(
            f"The thermal state's error may be {error:.2g}, over `tolerance` = {tolerance:g}. "
            f"Raise {cure}.",
            TruncationWarning,
        )
    return to_mpo(found.tensors)


def _refined(
    model: Lindblad, dims: Sites, beta: float, tolerance: float, max_bond: int | None
) -> tuple[_Cooled, float, str]:
    """Return the state at a fine enough step, its error, and the argument that would lower that."""
    steps = max(math.ceil(beta / 2 * frequency_bound(model, dims) / _FIRST_STEP), 1)
    runs = [_cooled(model, dims, beta, steps, tolerance, max_bond)]
    for _ in range(_MOST_HALVINGS):
        steps *= 2
        runs = [runs[-1], _cooled(model, dims, beta, steps, tolerance, max_bond)]
        error = float(step_error.error_of_finest([run.local for run in runs]).max())
        of_bond = 0.0
        if max_bond and runs[-1].reading.capped:
            smaller = _cooled(model, dims, beta, steps, tolerance, max(max_bond // 2, 1))
            change = float(np.abs(runs[-1].local - smaller.local).max())
            of_bond = max(change, float(runs[-1].reading.discarded[0]))
        if error + of_bond <= tolerance or error < of_bond / 2:
            break
    return runs[-1], error + of_bond, "`max_bond`" if of_bond > error else "`tolerance`"


def _cooled(
    model: Lindblad, dims: Sites, beta: float, steps: int, tolerance: float, max_bond: int | None
) -> _Cooled:
    cutoff = max((_CUTOFF_SHARE * tolerance / steps) ** 2, _FINEST_CUTOFF)
    options = engines.EngineOptions("sweep", max_bond, cutoff, "double", None)
    rho = engines.new_density(options, fully_mixed_state(dims), 1)
    if beta:
        schedule = ImaginaryTime(model, dims, beta / 2, steps)
        no_probes = Probes([], [], [])
        for _ in run_layers(
            rho, schedule, Layers(schedule), lambda state: state.measure(no_probes)
        ):
            pass
    reading = rho.measure(Probes.of_neighbours(dims, _PAIRS_UP_TO))
    return _Cooled(rho.copy(0), np.concatenate(reading.matrices, axis=None), reading)
