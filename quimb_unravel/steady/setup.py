"""The checked arguments of `steady_state` travel together, to whichever method solves it."""

from dataclasses import dataclass

from ..dynamics.lindblad import Lindblad
from ..evolution.problem import Problem
from ..states.initial import InitialState
from .estimate import fully_mixed_state


@dataclass(frozen=True, kw_only=True)
class SteadySetup:
    """This asks for the steady state of ``model``, to within ``tolerance``."""

    problem: Problem
    model: Lindblad
    has_initial_state: bool
    tolerance: float
    max_bond: int | None
    seconds: float
    keep_state: bool

    def initial_state(self) -> InitialState:
        """Return the user's state, or else the fully mixed one."""
        if self.has_initial_state:
            return self.problem.initial_state()
        return fully_mixed_state(self.problem.dims)
