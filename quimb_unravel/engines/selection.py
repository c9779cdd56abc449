"""Choosing an engine and how it truncates, and making its states."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import autoray as ar
import numpy as np

from ..adapters.quimb_networks import to_mps
from ..dynamics.schedule import Schedule
from ..operators import checks, limits
from ..operators.checks import Array, Sites
from ..operators.mpo_exponential import allowed_in_a_step
from ..states.initial import Ket, Start, density
from ..tensors import chains as forms
from ..tensors.probes import Region
from ..tensors.truncation import CAPPED, DISCARDED
from .density import Density
from .mpo_ops import Widened
from .mps.measure import easier_side
from .mps.quimb_engine import QuimbMPS
from .mps.sweep import Sweep
from .protocol import Kets, State
from .vector.engine import Vectors

#: The default cutoff of a short run, for kets and for a density matrix.
KET_CUTOFF, DENSITY_CUTOFF = 1e-10, 1e-16
# A split may lose an amplitude of √cutoff, and a weak coupling loses it again in every step. So
# past this many steps, the default cutoff falls with the square of their number.
_SHORT_RUN = 100
# Up to the first size a vector is always the faster, and past the second it is never picked.
_SMALL, _LARGE = 2**12, 2**16
# A mixture that is only to be measured is cut to this bond dimension, which takes about a second.
_PLAIN_BOND = 128


@dataclasses.dataclass(frozen=True)
class EngineOptions:
    """``like`` is an array of the library that the states are to be in, or None."""

    engine: str
    max_bond: int | None
    cutoff: float
    precision: str
    like: Any

    @property
    def settings(self) -> dict[str, Any]:
        """Its part of a result's settings."""
        return {name: value for name, value in vars(self).items() if name != "like"}

    @property
    def least_cutoff(self) -> float:
        """What a split really uses. Below the square of rounding, singular values are noise."""
        return self.cutoff and max(self.cutoff, 4 * float(np.finfo(self.dtype(True)).eps) ** 2)

    def dtype(self, real: bool) -> np.dtype:
        """Of the states."""
        bits = 64 if self.precision == "double" else 32
        return np.dtype(f"float{bits}" if real else f"complex{2 * bits}")


def native(arrays: Sequence[Array], like: Any) -> list[Any]:
    """NumPy arrays in the library of ``like``, if there is one."""
    if like is None:
        return list(arrays)
    return [ar.do("asarray", np.array(array), like=like) for array in arrays]


def default_cutoff(short: float, schedule: Schedule) -> float:
    """The cutoff at which a run can lose no more amplitude than a short one."""
    return short * (_SHORT_RUN / max(schedule.steps, _SHORT_RUN)) ** 2


def read_options(
    engine: Any, max_bond: Any, cutoff: Any, precision: Any, default: float,
    like: Any, levels: Sites, vector_pays: bool,
) -> EngineOptions:  # fmt: skip
    """Check a solver's arguments, and settle the engine. A state's sites have ``levels``."""
    max_bond = None if max_bond is None else checks.integer("max_bond", max_bond)
    given = None if cutoff is None else checks.real("cutoff", cutoff, 0, 1)
    engine = checks.choice("engine", engine, ("auto", "vector", "sweep", "quimb"))
    precision = checks.choice("precision", precision, ("double", "single"))
    if like is not None and engine not in ("auto", "quimb"):
        raise ValueError(f"`engine` {engine!r} needs a state of NumPy arrays. Use 'quimb'.")
    could_bind = max_bond is not None and max_bond < forms.full_bond(levels)
    if engine == "auto":
        vector = vector_pays and given is None and not could_bind
        engine = "quimb" if like is not None else "vector" if vector else "sweep"
    elif engine == "vector" and math.prod(levels) > limits.VECTOR_SIZE:
        raise ValueError(
            f"`engine` 'vector' needs 2^{math.log2(math.prod(levels)):.3g} amplitudes; the limit "
            f"is {limits.VECTOR_SIZE:,}. Use 'sweep'."
        )
    elif engine == "vector" and could_bind:
        raise ValueError("`max_bond` cannot be kept by `engine` 'vector', which never truncates.")
    return EngineOptions(engine, max_bond, default if given is None else given, precision, like)


def vector_pays(start: Start, schedule: Schedule, adaptive: bool, needed: bool) -> bool:
    """Whether dense kets should be faster than an MPS at the bond that the run can reach.

    They are ``needed`` if an MPS could not measure what is asked.
    """
    size = math.prod(start.dims)
    if needed:
        return size <= limits.VECTOR_SIZE
    if size > _LARGE or adaptive or (schedule.random and size < _SMALL):
        return False
    # For each site, an MPS of bond χ costs about as much as a vector of 3000 + 4 χ³ amplitudes.
    bond = min(start.bond * 2 ** min(schedule.growth, 20), forms.full_bond(start.dims))
    return bool(size <= _SMALL or size < 3000 + 4 * bond**3)


def too_scattered(regions: Sequence[Region], levels: Sites) -> ValueError | None:
    """The refusal of a chain to give the entropy of one of these regions, if it has to refuse."""
    for region in regions:
        if region.cut is None and easier_side(region.sites, levels) is None:
            return ValueError(
                f"`observables` ask for the entropy of sites {tuple(region.sites)}. On an MPS or "
                "MPO they, or the other sites, must be one block or have at most "
                f"{limits.REGION_ROWS} states. evolve_trajectories takes any set with `engine` "
                "'vector', and evolve_exact does too."
            )
    return None


def new_kets(options: EngineOptions, kets: Sequence[Ket], dims: Sites, schedule: Schedule) -> Kets:
    """A state with these members. Only the vector engine takes more than one."""
    if options.engine == "vector":
        vectors = Vectors(np.array([ket.vector for ket in kets], options.dtype(False)), dims)
        return Widened(vectors) if schedule.wide else vectors
    (ket,) = kets
    chain = ket.within(options.max_bond)
    state = _chain(options, chain.arrays, False)
    state.ledger[DISCARDED] = chain.discarded
    if schedule.long_range:
        fine = max(math.sqrt(options.cutoff) / 100, 1e-13)
        return Widened(state, min(allowed_in_a_step(schedule.steps), fine))
    return Widened(state) if schedule.wide else state


def carrier(options: EngineOptions) -> Callable[[list[Array]], Any]:
    """What makes a state of a density matrix's real tensors."""

    def carry(arrays: list[Array]) -> Any:
        if options.engine != "vector":
            return _chain(options, arrays, True)
        vector = forms.to_dense(arrays)[None].astype(options.dtype(True))
        return Vectors(vector, tuple(array.shape[1] for array in arrays))

    return carry


def new_density(options: EngineOptions, start: Start, reweight: float) -> Density:
    """The state of the MPO solver."""

    # The first cut is generous: it does not know what the reweighted truncation will favour.
    arrays, lost = density(start, options.max_bond and max(4 * options.max_bond, 256))
    state = Density(
        arrays, reweight, options.max_bond, options.least_cutoff, carrier(options), start.hidden
    )
    state.ledger[[DISCARDED, CAPPED]] += lost, lost * (lost > 1e-24)
    return state


def plain_state(start: Start) -> State:
    """Return the initial state itself, to be measured."""
    options = EngineOptions("sweep", None, 0.0, "double", None)
    if len(start.kets) == 1 and not start.operators:
        return _chain(options, start.kets[0][1].chain.arrays, False)
    return new_density(dataclasses.replace(options, max_bond=_PLAIN_BOND), start, 1.0)


def _chain(options: EngineOptions, arrays: Sequence[Array], real: bool) -> Sweep | QuimbMPS:
    dtype, cutoff = options.dtype(real), options.least_cutoff
    if options.engine == "sweep":
        return Sweep(arrays, dtype, options.max_bond, cutoff)
    psi = to_mps(native([array.astype(dtype) for array in arrays], options.like))
    return QuimbMPS(psi, (0, 0), {"max_bond": options.max_bond, "cutoff": cutoff})
