"""A plan is a method and its settings, with the reasons for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..results.result import Result
from .methods import Task, check_option_names
from .tables import as_html, as_text


@dataclass(repr=False, eq=False, kw_only=True)
class Plan:
    """This is what `recommend` chose. It prints its reasons, and the runners-up.

    Attributes
    ----------
    method : str or None
        None if no method could be shown to converge. ``max_bond``, ``trajectories`` and
        ``seconds`` are then None too.
    max_bond : int
        The bond dimension to run it at.
    dt : float or None
        The time step. A circuit has none.
    trajectories : int
        Zero for an MPO.
    seconds : float
        The predicted time of `run`.
    """

    method: str | None = None
    max_bond: int | None = None
    dt: float | list[float] | None = None
    trajectories: int | None = None
    seconds: float | None = None
    _reason: str
    _rows: Sequence[Mapping[str, Any]] = ()
    _task: Task | None = None
    _method: Any = None

    def run(self, **options: Any) -> Result:
        """Carry the plan out. ``options`` go to the solver, if it takes them."""
        if self._task is None:
            raise RuntimeError(f"There is no plan to run. {self._reason}")
        check_option_names("Plan.run", options)
        planned = {"max_bond": self.max_bond, "dt": self.dt, "trajectories": self.trajectories}
        return self._task.run(self._method, **planned | options)

    def __repr__(self) -> str:
        table = [as_text(self._rows, list(self._rows[0]))] if self._rows else []
        return "\n\n".join([self._reason, *table])

    def _repr_html_(self) -> str:
        return as_html(self._rows, list(self._rows[0]) if self._rows else [], self._reason)
