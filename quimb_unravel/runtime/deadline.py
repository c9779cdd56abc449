"""The solvers heed a time limit as they go."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_DEADLINE = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """A time limit has passed."""


@contextlib.contextmanager
def within(seconds: float) -> Iterator[None]:
    """Limit the work inside to ``seconds``, or to what is left of an outer limit."""
    token = _DEADLINE.set(min(_DEADLINE.get(), time.perf_counter() + seconds))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def check(seconds_needed: float = 0) -> None:
    """Stop if the time is up, or would be after a step that cannot be interrupted."""
    if time.perf_counter() + seconds_needed > _DEADLINE.get():
        raise OutOfTime
