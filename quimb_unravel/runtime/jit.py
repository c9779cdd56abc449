"""How kernels are compiled, and kept on disk."""

import contextlib
import functools
import hashlib
import inspect
import pickle
import types
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, cgutils, codegen, compiler, serialize
from numba.extending import intrinsic, register_jitable

from .progress import say

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
# The files that hold compiled functions. A change to any of them outdates every kernel.
_MODULES: dict[str, Any] = {}
# `_Lean` reaches into Numba, so it is used only with the versions that it was tried on.
_LEAN_VERSIONS = {(0, 68)}


def kernel(function: F) -> F:
    """Compile ``function`` on first use, and keep the machine code on disk.

    Numba writes beside the source, or else in the user's cache folder. With nowhere to write,
    each process compiles for itself.
    """
    compiled = numba.njit(**_OPTIONS, nogil=True, no_cfunc_wrapper=True)(_noted(function))
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(F, compiled)


def inner(function: F) -> F:
    """Let kernels call ``function``. It compiles with them, and runs in Python if called there."""
    lean = {"pipeline_class": _Lean} if numba.version_info.short in _LEAN_VERSIONS else {}
    return cast(F, register_jitable(**_OPTIONS, **lean)(_noted(function)))


def address(compiled: Any, signature: Any) -> int:
    """Where the machine code of a kernel is, for `caller`. It is compiled now if need be."""
    compiled.compile(signature.args)
    result = compiled.overloads[signature.args]
    assert result.signature == signature
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def caller(signature: Any) -> Any:
    """``call(address, arguments)``, by which one kernel runs others that were compiled apart."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        convention, returns = context.call_conv, signature.return_type
        kind = convention.get_function_type(returns, signature.args).as_pointer()
        values = cgutils.unpack_tuple(builder, given[1])
        status, answer = convention.call_function(
            builder, builder.inttoptr(given[0], kind), returns, signature.args, values
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return answer

    def call(context: Any, at: Any, arguments: Any) -> Any:
        return signature.return_type(numba.int64, numba.types.Tuple(signature.args)), generate

    return intrinsic(call)


class _Unfinished(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into a kernel.

    Numba would optimise it and make machine code of it, and do both again for each function above
    it. Leaving that to the kernel halves the time that compilation takes.
    """

    codegen = types.SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Lean(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "inner")


def _noted(function: F) -> F:
    _MODULES[function.__module__] = inspect.getmodule(function)
    return function


@functools.cache
def _sources() -> str:
    ours = (module for name, module in sorted(_MODULES.items()) if name.startswith("quimb_unravel"))
    return hashlib.sha256("".join(map(inspect.getsource, ours)).encode()).hexdigest()


@functools.cache
def _announce() -> None:
    say("quimb-unravel is compiling. That takes up to half a minute, once on each machine.")


class _Checked(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code would crash the process, so it is stored with a checksum."""

    def reduce(self, result: Any) -> tuple[bytes, int]:
        data = serialize.dumps(super().reduce(result))
        return data, zlib.crc32(data)

    def rebuild(self, context: Any, payload: tuple[bytes, int]) -> Any:
        data, checksum = payload
        whole = zlib.crc32(data) == checksum
        return super().rebuild(context, pickle.loads(data)) if whole else None


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache whose failures cost a compilation, and never the run."""

    _impl_class = _Checked

    def _index_key(self, signature: Any, target: Any) -> Any:
        return *super()._index_key(signature, target), _sources()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:
            found = None
            self._forget()
        # Two processes that compile at once can leave one's code under the other's signature.
        if found is not None and tuple(found.signature.args) == tuple(signature):
            return found
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:
            self._forget()  # The index may by now name a file of older code.

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            self.flush()
