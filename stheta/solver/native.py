"""Compiles with Numba, and caches the result on disk under a name that says what it holds.

Numba's own cache key sees only the file that defines a function. So each equation, version of the
source and processor has a name of its own. NUMBA_CACHE_DIR chooses the folder.
"""

import hashlib
import types as python_types
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, register_jitable

from stheta.jit import cached_cfunc, cached_njit, numba
from stheta.solver.lanes import REAL, WORD, Pool, Simd
from stheta.sources import code_digest

_CONFIG: Any = numba.config
_POINTER = types.CPointer(types.float64)
_ROUTINE = types.int64(_POINTER, _POINTER, _POINTER, types.int64)

# For a function that allocates nothing: counting references would double the time to compile it.
lean: Any = register_jitable(_nrt=False, error_model="numpy")


@cache
def processor_features() -> str:
    return _CONFIG.CPU_FEATURES or get_host_cpu_features()


def _renamed(function: Callable[..., Any], identity: str, code: str, **names: Any) -> Any:
    target = (_CONFIG.CPU_NAME, processor_features(), numba.__version__)
    text = repr((identity, code_digest(code), target))
    copy = python_types.FunctionType(function.__code__, {**function.__globals__, **names})
    copy.__qualname__ = f"{function.__name__}_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    return copy


def compile_function(function: Callable[..., Any]) -> Any:
    renamed = _renamed(function, "", function.__module__.removeprefix("stheta."))
    return cached_njit(renamed, error_model="numpy")


_body: Any = None  # each routine gets its own, in a copy of these globals


def _routine(first: Any, second: Any, third: Any, count: int) -> int:
    return _body(first, second, third, count)


def compile_routine(
    emit: Callable[..., Any], width: int, identity: str, skip: int | None = None
) -> Any:
    """A C function of three float pointers and a count, whose body `emit` writes.

    The driver calls routines by address, so it is compiled once for all equations.
    """

    @intrinsic
    def body(_: Any, first: Any, second: Any, third: Any, count: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.call(_emitted(builder.module, emit, width, skip, []), arguments)

        return _ROUTINE, generate

    return cached_cfunc(_renamed(_routine, f"{identity} {width}", "solver", _body=body), _ROUTINE)


_shared: dict[str, Any] = {}


def compile_shared(emit: Callable[..., Any], width: int, skip: int) -> tuple[Any, list[float]]:
    """A routine that reads its numbers from before its third pointer; and those numbers.

    It is known by its instructions, so equations that differ in numbers alone share it.
    """
    module, numbers = ir.Module(), list[float]()
    _emitted(module, emit, width, skip, numbers)
    identity = hashlib.sha256(str(module).encode()).hexdigest()
    if identity not in _shared:
        _shared[identity] = compile_routine(emit, width, identity, skip)
    return _shared[identity], numbers


def _emitted(
    module: Any, emit: Callable[..., Any], width: int, skip: int | None, numbers: list[float]
) -> Any:
    """A function of its own, so that the body may return early."""
    function = ir.Function(module, _routine_type(), module.get_unique_name("body"))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    pool = None if skip is None else Pool(function.args[2], skip, numbers)
    builder.ret(emit(Simd(builder, width, pool), *function.args))
    return function


def _routine_type() -> Any:
    return ir.FunctionType(WORD, [*[REAL.as_pointer()] * 3, WORD])


@intrinsic
def _call(_: Any, address: Any, arrays: Any, offsets: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, arrays, offsets, count = arguments
        pointers = []
        for i, array_type in enumerate(signature.args[1]):
            view = context.make_array(array_type)(
                context, builder, builder.extract_value(arrays, i)
            )
            pointers.append(builder.gep(view.data, [builder.extract_value(offsets, i)]))
        function = builder.inttoptr(address, _routine_type().as_pointer())
        return builder.call(function, [*pointers, count])

    return types.int64(types.int64, arrays, types.UniTuple(types.int64, 3), types.int64), generate


# call_routine(address, three arrays, an offset into each, count), for use in compiled code.
call_routine: Any = _call
