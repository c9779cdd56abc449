"""A steady state with its error, and finding that of a small system directly."""

import time
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.lindblad import Lindblad
from ..dynamics.liouvillian import Generator
from ..engines.dense import DenseDensity
from ..engines.protocol import Reading
from ..evolution.integrate import advanced
from ..evolution.problem import Problem
from ..operators.checks import Array
from ..states.initial import Start
from ..tensors import chains as forms
from .dense_limit import DenseLimits
from .resolvent import Resolvent

# No value is claimed to more digits than this.
_ROUNDING = 1e-12
# In a tilted start, each level has this share of the amplitude of the one below.
_TILT = 0.3


class Settled(NamedTuple):
    """The values and their errors: with no observables, those of ``ρ``."""

    values: Array
    error: Array
    reading: Reading
    tensors: list[Array]
    settings: dict[str, Any]
    #: Whether another start led to the same state, and whether this one swings for ever.
    unique: bool
    restless: bool
    #: Whether starts ended apart with nothing conserved to explain it, so that a mode may be slow.
    unexplained: bool = False


def product_start(dims: tuple[int, ...], populations: Any) -> Start:
    """Each site of ``d`` levels has ``populations(d)``, and no coherence."""
    arrays = [np.diag(p / p.sum()).reshape(1, -1, 1) + 0j for p in map(populations, dims)]
    return Start([], [(1.0, arrays)], dims, None, None)


def tilted_start(dims: tuple[int, ...]) -> Start:
    """Return a product of kets near the lowest level, each tilted its own way.

    It differs from the fully mixed state in every one-site operator, so it shows any slow mode.
    """
    rng = np.random.default_rng(0)
    tensors = []
    for d in dims:
        ket = _TILT ** np.arange(d) * np.exp(2j * np.pi * rng.random(d))
        tensors.append(np.outer(ket, ket.conj()).reshape(1, -1, 1) / np.vdot(ket, ket))
    return Start([], [(1.0, tensors)], dims, None, None)


def directly(
    problem: Problem, model: Lindblad, given: bool, tolerance: float, keep: bool
) -> Settled:
    """Return the steady state of a dense ρ. With no ``given`` state it starts from the identity."""
    generator = Generator(model, problem.dims, 0, problem.times, None)
    state = DenseDensity(problem.start() if given else product_start(problem.dims, np.ones))
    initial = state.rho
    measurements = problem.measurements

    def values(rho: Array) -> Array:
        state.rho = rho
        return measurements.values([measurements.read(state)])[0, 0] if measurements.width else rho

    limits = DenseLimits(Resolvent(generator, problem.dims))
    rho, rho_error = limit = limits.of(initial)
    found = values(rho)
    reading = measurements.read(state)
    error = np.abs(values(rho + rho_error) - found) + _ROUNDING * np.abs(found)
    other = limits.other_than(limit)
    unexplained = other is not None and limits.leaks_between(rho, other)
    if other is not None and unexplained:
        error += np.abs(values(other) - found)
    # A state that is the only steady one attracts all others. If not, it may be a mean over swings.
    restless = (
        other is not None
        and given
        and _swings(generator, initial - rho, lambda x: values(rho + x) - found, tolerance)
    )
    tensors = forms.unfactorised(rho, problem.dims) if keep else []
    settings = {"method": "direct"}
    return Settled(found, error, reading, tensors, settings, other is None, restless, unexplained)


def _swings(generator: Generator, rest: Array, shown: Any, tolerance: float) -> bool:
    """Whether what is left beside the steady state keeps its size, and shows in the values."""
    span, end = 10 / generator.norm, time.perf_counter() + 3
    while np.linalg.norm(rest) > 1e-3 * tolerance and time.perf_counter() < end:
        before, largest = np.linalg.norm(rest), 0.0
        for share in (0.17, 0.32, 0.51):
            rest = advanced(generator, rest, 0, share * span, None)
            largest = max(largest, np.abs(shown(rest)).max())
        if abs(np.linalg.norm(rest) / before - 1) < 1e-9 and span * generator.norm > 100:
            return largest > tolerance
        span *= 2
    return False
