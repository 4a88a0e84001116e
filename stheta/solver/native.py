"""This module compiles functions and routines with Numba, and caches them on disk.

A routine is a C function `int64 f(double *, double *, double *, int64)` whose body is emitted as
LLVM instructions. The driver calls routines by address, so it is compiled once for all equations.

Numba's own cache key sees only the file that defines a function. So each equation, version of the
source and kind of processor gets a function name of its own. NUMBA_CACHE_DIR chooses the folder.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, register_jitable

from stheta.jit import cached_cfunc, cached_njit, numba
from stheta.solver.lanes import FLOAT64, INT64, ConstantPool, Simd
from stheta.sources import code_digest

_NUMBA_CONFIG: Any = numba.config
_FLOAT_POINTER = types.CPointer(types.float64)
_ROUTINE_SIGNATURE = types.int64(_FLOAT_POINTER, _FLOAT_POINTER, _FLOAT_POINTER, types.int64)

# This decorator makes a function that allocates nothing callable from compiled code. It turns off
# reference counting, which would double the time to compile the function.
jitable_without_allocation: Any = register_jitable(_nrt=False, error_model="numpy")

_shared_routines: dict[
    str, Any
] = {}  # the routines that have a constant pool, by the digest of their IR


@cache
def processor_features() -> str:
    """Return the features of the processor that Numba compiles for, such as "+avx2,+fma"."""
    return _NUMBA_CONFIG.CPU_FEATURES or get_host_cpu_features()


def _copy_with_unique_name(
    function: Callable[..., Any], identity: str, source_module: str, **extra_globals: Any
) -> Any:
    """Return a copy of `function` under a name that keeps it apart in Numba's disk cache.

    The name holds a digest of `identity`, of the code of `source_module` and all it imports, of
    the processor and of Numba's version. The copy also sees `extra_globals`.
    """
    target = (_NUMBA_CONFIG.CPU_NAME, processor_features(), numba.__version__)
    description = repr((identity, code_digest(source_module), target))
    digest = hashlib.sha256(description.encode()).hexdigest()
    copy = FunctionType(function.__code__, {**function.__globals__, **extra_globals})
    copy.__qualname__ = f"{function.__name__}_{digest[:24]}"
    return copy


def compile_function(function: Callable[..., Any], signature: Any = None) -> Any:
    """Return a function under Numba, cached on disk until its module or an imported one changes.

    Given a signature, it is compiled at once as a C function, which has an address.
    """
    source_module = function.__module__.removeprefix("stheta.")
    copy = _copy_with_unique_name(function, identity="", source_module=source_module)
    if signature is not None:
        return cached_cfunc(copy, signature, error_model="numpy")
    return cached_njit(copy, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)


_routine_body: Any = (
    None  # each copy of `_routine_template` has its own, in its copy of the globals
)


def _routine_template(first: Any, second: Any, third: Any, count: int) -> int:
    """Pass three float pointers and a count on to a routine's emitted body, and return its result.

    Numba needs a Python function to compile and cache, so each routine is a copy of this one.
    """
    return _routine_body(first, second, third, count)


def compile_routine(
    emit: Callable[..., Any], width: int, identity: str, pool_skip: int | None = None
) -> Any:
    """Return a compiled C function of three float pointers and a count, whose body `emit` writes.

    `emit(simd, first, second, third, count)` emits vector code of `width` lanes, and returns the
    integer result. `identity` is the cache key, so it must determine that code. If `pool_skip` is
    given, the code reads its numerical constants from memory, as for `compile_shared_routine`.
    """

    @intrinsic
    def body(_typing_context: Any, first: Any, second: Any, third: Any, count: Any) -> Any:
        """Return the signature and code generator of a Numba intrinsic for the routine's body."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            """Emit the routine's body as an LLVM function, and a call to it with the arguments."""
            function = _emit_function(builder.module, emit, width, pool_skip, pool_values=[])
            return builder.call(function, arguments)

        return _ROUTINE_SIGNATURE, generate

    routine = _copy_with_unique_name(
        _routine_template, f"{identity} {width}", source_module="solver", _routine_body=body
    )
    return cached_cfunc(routine, _ROUTINE_SIGNATURE)


def compile_shared_routine(
    emit: Callable[..., Any], width: int, pool_skip: int
) -> tuple[Any, list[float]]:
    """Return a compiled routine that reads its numerical constants from memory, and the constants.

    The routine is cached by its instructions, so equations that differ only in their constants
    share it. It reads constant k from `pool_skip + 1 + k` floats before its third pointer.
    """
    module = ir.Module()
    pool_values: list[float] = []
    _emit_function(module, emit, width, pool_skip, pool_values)
    identity = hashlib.sha256(str(module).encode()).hexdigest()
    if identity not in _shared_routines:
        _shared_routines[identity] = compile_routine(emit, width, identity, pool_skip)
    return _shared_routines[identity], pool_values


def _emit_function(
    module: Any,
    emit: Callable[..., Any],
    width: int,
    pool_skip: int | None,
    pool_values: list[float],
) -> Any:
    """Add to the LLVM module a function whose body `emit` writes, and return that function.

    Being a function of its own lets the body return early. Unless `pool_skip` is None, the body
    loads its numerical constants from memory, and they are appended to `pool_values`.
    """
    function = ir.Function(module, _routine_llvm_type(), module.get_unique_name("body"))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    pool = None
    if pool_skip is not None:
        pool = ConstantPool(origin=function.args[2], skip=pool_skip, values=pool_values)
    builder.ret(emit(Simd(builder, width, pool), *function.args))
    return function


def _routine_llvm_type() -> Any:
    """Return the LLVM type of the C function int64 f(double *, double *, double *, int64)."""
    pointer = FLOAT64.as_pointer()
    return ir.FunctionType(INT64, [pointer, pointer, pointer, INT64])


@intrinsic
def _call_routine_intrinsic(
    _typing_context: Any, address: Any, arrays: Any, offsets: Any, count: Any
) -> Any:
    """Define the Numba intrinsic that calls the compiled routine at an integer address.

    The routine gets a pointer into each of the three `arrays`, at its offset, and then `count`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit an indirect call to `address`, with a pointer into each array and then the count."""
        address, arrays, offsets, count = arguments
        pointers = []
        for i, array_type in enumerate(signature.args[1]):
            array_value = builder.extract_value(arrays, i)
            array = context.make_array(array_type)(context, builder, array_value)
            pointer = builder.gep(array.data, [builder.extract_value(offsets, i)])
            pointers.append(builder.bitcast(pointer, FLOAT64.as_pointer()))
        function = builder.inttoptr(address, _routine_llvm_type().as_pointer())
        return builder.call(function, [*pointers, count])

    offsets_type = types.UniTuple(types.int64, 3)
    return types.int64(types.int64, arrays, offsets_type, types.int64), generate


# Compiled code calls this as call_routine(address, arrays, offsets, count).
call_routine: Any = _call_routine_intrinsic
