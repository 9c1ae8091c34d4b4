"""How the engine's kernels are compiled, and the few LLVM intrinsics that they use."""

import hashlib
import pickle
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import caching, cgutils, event, types
from numba.extending import intrinsic, overload, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_SOURCE_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]
_CACHE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)
_CODE_BY_VARIANT: dict[Hashable, Callable[..., Any]] = {}


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """numba's cache, made to survive a full disk and the truncated files that one leaves.

    A hit also does not import the compiler, which is not needed. numba offers neither publicly.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(*_CACHE_ERRORS):
            return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(*_CACHE_ERRORS):
            super().save_overload(signature, compiled)


def source_digest() -> str:
    """Return a hash of the engine's source code."""
    return _SOURCE_DIGEST


def kernel(function: Function) -> Function:
    """Compile a serial function that releases the GIL and allocates nothing.

    Callers run kernels under a thread pool and hand them every array. Without numba's
    reference counting, a call from one kernel to another is as cheap as a call in C.
    """
    # numba's cache notices a change to a kernel's own file, but not to a kernel that it calls.
    # Cache entries are named after the function, so this ties them to the whole engine.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    dispatcher: Any = numba.njit(nogil=True, **_SETTINGS)(function)
    with suppress(RuntimeError):  # No cache directory is writable: compile once in each process.
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def call_without_dispatch(function: Callable[..., Any], variant: Hashable, *arguments: Any) -> Any:
    """Call a kernel without numba's search for the code that suits its arguments' types.

    That search takes half a microsecond for each array. Here it is made once for each ``variant``,
    which must therefore determine every array's type, and all arrays must be contiguous.
    """
    if (code := _CODE_BY_VARIANT.get((function, variant))) is None:
        signature = tuple(map(numba.typeof, arguments))
        code = _CODE_BY_VARIANT[function, variant] = cast(Any, function).compile(signature)
    return code(*arguments)


def inner_kernel(function: Function) -> Function:
    """Compile a kernel for other kernels alone. Called from Python, it runs as Python.

    It needs no code to unpack Python's arguments, which takes longer to compile than most bodies.
    """
    return cast(Function, register_jitable(**_SETTINGS)(function))


def inline_kernel(function: Function) -> Function:
    """Compile an `inner_kernel` into the body of each of its callers."""
    return cast(Function, register_jitable(forceinline=True, **_SETTINGS)(function))


@contextmanager
def on_compiling(notify: Callable[[], object]) -> Iterator[None]:
    """Call ``notify``, once, if some kernel is not in the cache and has to be compiled."""

    class Listener(event.Listener):  # type: ignore[misc]
        has_notified = False

        def on_start(self, _event: object) -> None:
            if not self.has_notified:
                self.has_notified = True
                notify()

        def on_end(self, _event: object) -> None: ...

    with event.install_listener("numba:compile", Listener()):
        yield


def _lowest_set_bit(_context: Any, word: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.Constant(ir.IntType(1), 1))

    return types.int64(word), generate


def _count_set_bits(_context: Any, word: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(word), generate


def _prefetch(_context: Any, array: Any, index: Any) -> Any:
    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = target.make_array(array)(target, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        read, keep_in_all_caches, is_data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        prototype = ir.FunctionType(ir.VoidType(), [address.type] + [cgutils.int32_t] * 3)
        instruction = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(instruction, [address, read, keep_in_all_caches, is_data])

    return types.void(array, types.int64), generate


def _choose(_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return if_true(types.boolean, if_true, if_true), generate


_select = intrinsic(_choose)


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Select one of two values. In a kernel, this compiles without a branch."""
    return if_true if condition else if_false


@overload(choose, jit_options={"forceinline": True, **_SETTINGS})  # type: ignore[untyped-decorator]
def _compiled_choice(condition: Any, if_true: Any, if_false: Any) -> Any:
    def choice(condition: Any, if_true: Any, if_false: Any) -> Any:
        return _select(condition, if_true, if_false)

    return choice


lowest_set_bit: Callable[[Any], int] = intrinsic(_lowest_set_bit)
"""The position of the lowest set bit of a non-zero int64."""

count_set_bits: Callable[[Any], int] = intrinsic(_count_set_bits)
"""The number of set bits in an int64."""

prefetch: Callable[[Any, Any], None] = intrinsic(_prefetch)
"""Start loading the element at a flat index of a contiguous array. Any index is safe."""
