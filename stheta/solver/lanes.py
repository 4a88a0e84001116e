"""SIMD values for writing kernels as ordinary arithmetic.

Operating on `Lanes` emits LLVM vector instructions, one lane for each path, into the function that
Numba is compiling. Leaving vectorisation to the optimiser was rejected: it gives up on calls and
inner loops without a word, and its scalar remainder loops can round differently from the vector
body. No fast-math flag is set, so a lane's result never depends on its neighbours or on the width.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

REAL, WORD, FLAG = ir.DoubleType(), ir.IntType(64), ir.IntType(1)


class _Splat(ir.Value):
    """A constant vector in LLVM's short notation, which llvmlite lacks."""

    def __init__(self, vector: Any, scalar: Any) -> None:
        self.type, self.scalar = vector, scalar

    def get_reference(self) -> str:
        return f"splat ({self.scalar})"


@dataclass(frozen=True)
class Pool:
    """Keeps a routine's numbers out of its code. They lie backwards from `skip` before `origin`."""

    origin: Any
    skip: int
    numbers: list[float]

    def load(self, builder: Any, number: float) -> Any:
        self.numbers.append(number)
        return builder.load(builder.gep(self.origin, [WORD(-self.skip - len(self.numbers))]))


@dataclass(frozen=True)
class Simd:
    """Where instructions go, and how many lanes they have."""

    builder: Any
    width: int
    pool: Pool | None = None

    def vector(self, element: Any) -> Any:
        return ir.VectorType(element, self.width)

    def lanes(self, value: Any, element: Any = REAL) -> Lanes:
        """A Python number, or a scalar known at run time, in every lane."""
        if isinstance(value, Lanes):
            return value
        is_number = not isinstance(value, ir.Value)
        if is_number and self.pool and element == REAL and 0 < abs(value) < float("inf"):
            value = self.pool.load(self.builder, float(value))
        elif is_number:
            scalar = element(float(value) if element == REAL else int(value))
            return Lanes(self, _Splat(self.vector(element), scalar))
        empty = self.vector(value.type)(ir.Undefined)
        first = self.builder.insert_element(empty, value, WORD(0))
        zeros = self.vector(ir.IntType(32))(None)
        return Lanes(self, self.builder.shuffle_vector(first, empty, zeros))

    def lane_numbers(self) -> Lanes:
        return Lanes(self, self.vector(WORD)(list(range(self.width))))

    def address(self, pointer: Any, offset: Any) -> Any:
        return self.builder.gep(pointer, [WORD(offset) if isinstance(offset, int) else offset])

    def load(self, pointer: Any, offset: Any = 0) -> Lanes:
        start = self.builder.bitcast(self.address(pointer, offset), self.vector(REAL).as_pointer())
        return Lanes(self, self.builder.load(start, align=8))

    def store(self, value: Lanes, pointer: Any, offset: Any = 0) -> None:
        start = self.builder.bitcast(self.address(pointer, offset), self.vector(REAL).as_pointer())
        self.builder.store(value.ir, start, align=8)

    def call(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)

    def outlined(self, name: str, function: Callable[[Lanes], Lanes], x: Lanes) -> Lanes:
        """Call one copy of the function: a hundred copies take LLVM seconds."""
        module, name = self.builder.module, f"{name}.v{self.width}"
        if name not in module.globals:
            body = ir.Function(module, ir.FunctionType(x.ir.type, [x.ir.type]), name)
            body.linkage = "internal"
            body.attributes.add("noinline")
            inner = Simd(ir.IRBuilder(body.append_basic_block()), self.width)
            inner.builder.ret(function(Lanes(inner, body.args[0])).ir)
        return Lanes(self, self.builder.call(module.globals[name], [x.ir]))

    @contextmanager
    def loop(self, start: Any, stop: Any) -> Iterator[Any]:
        start, stop = (WORD(end) if isinstance(end, int) else end for end in (start, stop))
        with cgutils.for_range(self.builder, stop, start=start) as loop:
            yield loop

    def any(self, mask: Lanes) -> Any:
        return self.call(f"llvm.vector.reduce.or.v{self.width}i1", FLAG, [mask.ir])

    @contextmanager
    def if_any(self, mask: Lanes, likely: bool | None = False) -> Iterator[None]:
        with self.builder.if_then(self.any(mask), likely=likely):
            yield


def _binary(on_reals: str, on_words: str, swapped: bool = False) -> Callable[[Lanes, Any], Lanes]:
    def operate(self: Lanes, other: Any) -> Lanes:
        instruction = getattr(self.simd.builder, on_reals if self.element == REAL else on_words)
        operands = (self.ir, self.like(other).ir)
        return Lanes(self.simd, instruction(*(operands[::-1] if swapped else operands)))

    return operate


def _comparison(sign: str) -> Callable[[Lanes, Any], Lanes]:
    def compare(self: Lanes, other: Any) -> Lanes:
        builder = self.simd.builder
        instruction = builder.fcmp_ordered if self.element == REAL else builder.icmp_signed
        return Lanes(self.simd, instruction(sign, self.ir, self.like(other).ir))

    return compare


class Lanes:
    """A vector of floats, 64-bit words or flags. Every comparison with NaN is false."""

    def __init__(self, simd: Simd, value: Any) -> None:
        self.simd, self.ir, self.element = simd, value, value.type.element

    def like(self, other: Any) -> Lanes:
        return self.simd.lanes(other, self.element)

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _binary("fdiv", ""), _binary("fdiv", "", swapped=True)
    __and__, __or__, __xor__ = _binary("", "and_"), _binary("", "or_"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    equals = _comparison("==")

    def __neg__(self) -> Lanes:
        return Lanes(self.simd, self.simd.builder.fneg(self.ir))

    def __invert__(self) -> Lanes:
        return self ^ 1 if self.element == FLAG else self ^ -1

    def __abs__(self) -> Lanes:
        return self._intrinsic("fabs")

    def sqrt(self) -> Lanes:
        return self._intrinsic("sqrt")

    def floor(self) -> Lanes:
        return self._intrinsic("floor")

    def fma(self, factor: Any, addend: Any) -> Lanes:
        """self * factor + addend, fused where the processor can."""
        return self._intrinsic("fmuladd", factor, addend)

    def copysign(self, source: Lanes) -> Lanes:
        return self._intrinsic("copysign", source)

    def is_number(self) -> Lanes:
        return self.equals(self)

    def is_finite(self) -> Lanes:
        return abs(self) < float("inf")

    def bits(self) -> Lanes:
        return Lanes(self.simd, self.simd.builder.bitcast(self.ir, self.simd.vector(WORD)))

    def as_real(self) -> Lanes:
        return Lanes(self.simd, self.simd.builder.bitcast(self.ir, self.simd.vector(REAL)))

    def choose(self, if_set: Any, otherwise: Any) -> Lanes:
        options = (self.simd.lanes(if_set).ir, self.simd.lanes(otherwise).ir)
        return Lanes(self.simd, self.simd.builder.select(self.ir, *options))

    def _intrinsic(self, name: str, *others: Any) -> Lanes:
        arguments = [self.ir, *(self.like(other).ir for other in others)]
        full_name = f"llvm.{name}.v{self.simd.width}f64"
        return Lanes(self.simd, self.simd.call(full_name, self.ir.type, arguments))


class Variables:
    """Lanes that loops and branches may assign. LLVM keeps them in registers where they fit."""

    def __init__(self, initial: Sequence[Lanes]) -> None:
        self.simd = initial[0].simd
        self.slots = [cgutils.alloca_once(self.simd.builder, value.ir.type) for value in initial]
        self.set(initial)

    def get(self) -> list[Lanes]:
        return [Lanes(self.simd, self.simd.builder.load(slot)) for slot in self.slots]

    def set(self, values: Sequence[Lanes]) -> None:
        for slot, value in zip(self.slots, values, strict=True):
            self.simd.builder.store(value.ir, slot)
