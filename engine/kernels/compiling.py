"""How the engine's kernels are compiled, and the few machine instructions that they borrow."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_SOURCE_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]


def source_digest() -> str:
    """What identifies this engine's code."""
    return _SOURCE_DIGEST


def kernel(function: Function) -> Function:
    """Compile a serial function that releases the GIL and allocates nothing.

    Callers run kernels under a thread pool and hand them every array. Without numba's
    reference counting, a call from one kernel to another is as cheap as a call in C.
    """
    return _compile(function)


def inline_kernel(function: Function) -> Function:
    """Compile a kernel into the body of each of its callers."""
    return _compile(function, forceinline=True)


def _compile(function: Function, **options: bool) -> Function:
    # numba's cache notices a change to a kernel's own file, but not to a kernel that it calls.
    # Cache entries are named after the function, so this ties them to the whole engine.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, **options}
    try:
        return cast(Function, numba.njit(cache=True, **settings)(function))
    except RuntimeError:  # No cache directory is writable: compile once in each process.
        return cast(Function, numba.njit(**settings)(function))


def _lowest_set_bit(_context: Any, word: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.Constant(ir.IntType(1), 1))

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


choose: Callable[[Any, Any, Any], Any] = intrinsic(_choose)
"""``if_true if condition else if_false``, without a branch."""

lowest_set_bit: Callable[[Any], int] = intrinsic(_lowest_set_bit)
"""The position of the lowest set bit of a non-zero int64."""

prefetch: Callable[[Any, Any], None] = intrinsic(_prefetch)
"""Start loading the element at a flat index of a contiguous array. Any index is safe."""
