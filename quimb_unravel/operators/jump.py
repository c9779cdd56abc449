"""A jump operator."""

from collections.abc import Callable
from typing import Any

from . import checks, limits
from .channel import Channel
from .checks import Where
from .dissipator import jump_kraus
from .local import LocalOperator, check_size


class Jump(LocalOperator):
    """The dissipator ``rate · (c ρ c† − ½{c†c, ρ})`` on the sites ``where``.

    Parameters
    ----------
    op : matrix, str or sequence of matrices
        The operator ``c``, in any form that `Term` takes.
    where : int or sequence of int
        The sites, in the order in which ``op`` acts on them.
    rate : float or callable
        A number that is not negative, or a function of time.

    Examples
    --------
    >>> decay = Jump([[0, 1], [0, 0]], 0, rate=0.5)
    >>> decay.channel(0.1).kraus.shape
    (2, 2, 2)
    """

    def __init__(self, op: Any, where: Where, rate: float | Callable[[float], float] = 1) -> None:
        super().__init__(op, where)
        limit = limits.JUMP_LEVELS if len(self.where) == 1 else limits.JUMP_SIZE
        check_size("op", self._size, self.where, limit)
        self.rate = rate if callable(rate) else checks.real("rate", rate, 0)

    def channel(self, dt: float, *, t: float | None = None) -> Channel:
        """The exact channel of this jump over ``dt``.

        Its first operator is "no jump", and its second is close to ``√(rate · dt) c``.
        A rate that depends on time is read at ``t``.
        """
        dt = checks.positive("dt", dt)
        rate = self.rate
        if callable(rate):
            if t is None:
                raise ValueError("`rate` is a function of time, so `channel` needs `t`.")
            rate = checks.real(f"rate({t})", rate(checks.real("t", t)), 0)
        return Channel(jump_kraus(self.matrix, rate * dt), self.where)

    def __repr__(self) -> str:
        return f"Jump(<{self._size} × {self._size}>, where={self.where}, rate={self.rate!r})"
