"""A steady state with its error, and finding that of a small system directly."""

import time
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.generator import Generator
from ..dynamics.lindblad import Lindblad
from ..operators import forms
from ..operators.checks import Array
from ..states.dense import DenseDensity
from ..states.protocol import Reading
from ..states.start import Start
from .integrate import advanced
from .problem import Problem
from .resolvent import Resolvent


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


def product_start(dims: tuple[int, ...], populations: Any) -> Start:
    """Each site of ``d`` levels has ``populations(d)``, and no coherence."""
    arrays = [np.diag(p / p.sum()).reshape(1, -1, 1) + 0j for p in map(populations, dims)]
    return Start([], [(1.0, arrays)], dims, None, None)


def directly(problem: Problem, model: Lindblad, given: bool, tolerance: float) -> Settled:
    """With no ``given`` state it starts from the identity."""
    generator = Generator(model, problem.dims, 0, problem.times, None)
    state = DenseDensity(problem.start() if given else product_start(problem.dims, np.ones))
    resolvent, first, measurements = Resolvent(generator), state.rho, problem.measurements

    def values(rho: Array) -> Array:
        state.rho = rho
        return measurements.values([measurements.read(state)])[0, 0] if measurements.width else rho

    rho, change = resolvent.settled(first)
    ket = np.random.default_rng(0).normal(size=(len(rho), 2)).view(complex)
    other, doubt = resolvent.settled(ket @ ket.conj().T / np.vdot(ket, ket).real, 1e-5)
    unique = np.linalg.norm(other - rho) < 1e-4 / len(rho) + np.linalg.norm(doubt) + np.linalg.norm(
        change
    )
    # A state that is the only steady one attracts all others. If not, it may be a mean over swings.
    restless = (
        not unique
        and given
        and _swings(generator, first - rho, lambda x: values(rho + x) - values(rho), tolerance)
    )
    error = np.abs(values(rho - change) - (found := values(rho))) + 1e-12 * np.abs(found)
    tensors = forms.unfactorised(rho, problem.dims)
    return Settled(
        found,
        error,
        measurements.read(state),
        tensors,
        {"method": "direct"},
        bool(unique),
        restless,
    )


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
