"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile ``function`` on first use, and keep the machine code on disk.

    Numba writes beside the source, or else in the user's cache folder. With nowhere to write,
    each process compiles for itself.
    """
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(F, numba.njit(**options)(function))


def inner(function: F) -> F:
    """Let kernels call ``function``. It compiles faster than a kernel, and is stored with them."""
    return cast(F, register_jitable(**_OPTIONS)(function))
