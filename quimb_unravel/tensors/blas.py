"""Compiled code calls SciPy's BLAS and LAPACK through these functions, with no copy of an operand.

Numba's own ``@`` would need an adjoint in memory, and knows no triangular or Hermitian matrix. Our
matrices are in row-major order, so Fortran sees the transpose of each.
"""

from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ..runtime.jit import inner
from .types import Array

#: These say how an operand is read. They are the letters that BLAS takes.
PLAIN, ADJOINT = b"NC"
_UPPER, _RIGHT = b"UR"
_PREFIXES = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}
_LIBRARIES = {"gemm": "blas", "herk": "blas", "trmm": "blas", "potrf": "lapack", "trtri": "lapack"}


def _symbol(prefix: str, routine: str) -> str:
    return f"quimb_unravel_{prefix}{routine}"


def _register() -> None:
    """Tell the linker where the routines are. Code on disk knows them only by name."""
    for routine, library in _LIBRARIES.items():
        for prefix in _PREFIXES.values():
            own = "syrk" if routine == "herk" and prefix in "sd" else routine
            address = get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + own)
            llvmlite.binding.add_symbol(_symbol(prefix, routine), address)


def _fortran(routine: str, kinds: str) -> Any:
    """Return what calls a routine from compiled code, with a tuple of arguments.

    ``kinds`` has a letter for each: "c" a character, "i" an integer, "a" an array, "x" a number of
    the arrays' type, and "r" a real one. A last "?" is LAPACK's status, which is returned.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        (types,) = signature.args
        dtype = types[kinds.index("a")].dtype
        real = getattr(dtype, "underlying_float", dtype)
        scalars = {"c": numba.int8, "i": numba.int32, "x": dtype, "r": real}
        pointers = []
        for kind, own, value in zip(
            kinds, types, cgutils.unpack_tuple(builder, given[0]), strict=False
        ):
            if kind == "a":
                pointers.append(context.make_array(own)(context, builder, value).data)
            else:
                cast = context.cast(builder, value, own, scalars[kind])
                pointers.append(cgutils.alloca_once_value(builder, cast))
        status = cgutils.alloca_once_value(builder, cgutils.int32_t(0))
        if kinds.endswith("?"):
            pointers.append(status)
        function = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers)),
            _symbol(_PREFIXES[dtype.name], routine),
        )
        builder.call(function, [builder.bitcast(at, cgutils.voidptr_t) for at in pointers])
        return builder.load(status)

    def call(context: Any, arguments: Any) -> Any:
        return numba.int32(arguments), generate

    return intrinsic(call)


_register()
_gemm = _fortran("gemm", "cciiixaiaixai")
_herk = _fortran("herk", "cciirairai")
_trmm = _fortran("trmm", "cccciixaiai")
_potrf = _fortran("potrf", "ciai?")
_trtri = _fortran("trtri", "cciai?")


@inner
def product(A: Array, B: Array, read_a: int = PLAIN, read_b: int = PLAIN) -> Array:
    """Return ``A B``, with each read as it is or as its adjoint. Both must be contiguous."""
    rows = A.shape[0] if read_a == PLAIN else A.shape[1]
    inside = A.shape[1] if read_a == PLAIN else A.shape[0]
    columns = B.shape[1] if read_b == PLAIN else B.shape[0]
    out = np.empty((rows, columns), A.dtype)
    _gemm((read_b, read_a, columns, rows, inside, 1, B, B.shape[1], A, A.shape[1], 0, out, columns))
    return out


@inner
def gram(A: Array, of_rows: bool) -> Array:
    """Return the lower triangle of ``A A†``, or else of ``A†A``, and zeros above it."""
    size = A.shape[0] if of_rows else A.shape[1]
    out = np.zeros((size, size), A.dtype)
    read = ADJOINT if of_rows else PLAIN
    _herk((_UPPER, read, size, A.size // size, 1, A, A.shape[1], 0, out, size))
    return out


@inner
def invert_cholesky_(lower: Array) -> bool:
    """Turn the `gram` ``L L†`` into ``L⁻¹``, and return whether it was positive definite."""
    size = len(lower)
    if _potrf((_UPPER, size, lower, size)):
        return False
    return not _trtri((_UPPER, PLAIN, size, lower, size))


@inner
def times_lower(lower: Array, B: Array) -> Array:
    """Return ``L B``, for a lower triangular ``L``."""
    out = B.copy()
    columns = B.shape[1]
    _trmm((_RIGHT, _UPPER, PLAIN, PLAIN, columns, len(B), 1, lower, len(B), out, columns))
    return out
