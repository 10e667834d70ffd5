"""A vector type for Numba, so that kernels are vectorised by construction and need not rely on the optimiser.

In float32, LLVM maps a vector to one AVX-512 or AVX2 register, or two NEON ones. Vectors mix with scalars in
arithmetic, and a scalar takes the vector's precision. They have no unary minus, so kernels write ``0 - x``. Nothing
here checks bounds.

A function marked `intrinsic` is called without its first argument. Its body receives the types of the others, and
returns its signature and a function that generates its code.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from . import simd_ir
from .simd_ir import FIRST_HALVES, INT32, LANES, SECOND_HALVES, Memory, Vector, lanewise, select_greater, shuffle

TILE = LANES * LANES
"""The values in a square block, which is what `transpose` turns."""

Vec: TypeAlias = Any
"""A vector of `LANES` numbers. It exists only inside compiled code."""
Flat: TypeAlias = Any
"""A contiguous 1-D array. An empty one stands for an argument that is absent."""
Four: TypeAlias = tuple[Vec, Vec, Vec, Vec]

# The factors between natural and binary logarithms, since the vector functions are `log2` and `exp2`.
LN_2 = 0.6931471805599453
LOG2_E = 1.4426950408889634

OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
"""Compiled code holds no GIL, does not raise on a division by zero, and neither allocates nor counts references."""


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call.

    Numba compiles it again for each constant that it is passed. Callers prevent that by wrapping constants in
    ``np.intp`` or ``np.bool_``.
    """
    return numba.njit(no_cpython_wrapper=True, **OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function of vectors, which must be inlined to keep them in registers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **OPTIONS)(function)


# Arithmetic, lane by lane


def _define_operators() -> None:
    """Give vectors +, -, * and /, and their forms with an equals sign."""
    operators = {
        "fadd": (operator.add, operator.iadd),
        "fsub": (operator.sub, operator.isub),
        "fmul": (operator.mul, operator.imul),
        "fdiv": (operator.truediv, operator.itruediv),
    }
    for instruction, functions in operators.items():
        for function in functions:
            lanewise(2, simd_ir.arithmetic(instruction), function)


_define_operators()

if_greater = lanewise(4, select_greater)
"""``if_greater(a, b, yes, no)`` is `yes` in the lanes where a > b, and `no` in the others."""
maximum = lanewise(2, lambda builder, a, b: select_greater(builder, a, b, a, b))
minimum = lanewise(2, lambda builder, a, b: select_greater(builder, b, a, a, b))
magnitude = lanewise(1, simd_ir.math("fabs"))
sqrt = lanewise(1, simd_ir.math("sqrt"))
log2 = lanewise(1, simd_ir.log2)
exp2 = lanewise(1, simd_ir.exp2)

# Two vectors seen as one run of values: those in its even places, and those in its odd places.
evens = lanewise(2, lambda builder, a, b: shuffle(builder, a, b, range(0, 2 * LANES, 2)))
odds = lanewise(2, lambda builder, a, b: shuffle(builder, a, b, range(1, 2 * LANES, 2)))
# The reverse: the first and the second half of the run a0 b0 a1 b1 ...
zip_first = lanewise(2, lambda builder, a, b: shuffle(builder, a, b, FIRST_HALVES))
zip_second = lanewise(2, lambda builder, a, b: shuffle(builder, a, b, SECOND_HALVES))


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of the array or vector `like`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        _, scalar = values
        return simd_ir.in_every_lane(builder, context.cast(builder, scalar, value, like.dtype))

    return Vector(like.dtype)(like, value), emit


# Across the lanes


@intrinsic
def total(typing: Any, vector: Any, count: Any) -> Any:
    """The sum of at most `count` lanes, as a float64."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        lanes, wanted = values
        all_lanes = wanted.type(LANES)
        wanted = builder.select(builder.icmp_signed("<", wanted, all_lanes), wanted, all_lanes)
        lanes = builder.select(simd_ir.first_lanes(builder, wanted), lanes, ir.Constant(lanes.type, None))
        for halving in range(1, LANES.bit_length()):
            width = LANES >> halving
            lower = shuffle(builder, lanes, lanes, range(width))
            upper = shuffle(builder, lanes, lanes, range(width, 2 * width))
            lanes = builder.fadd(lower, upper)
        return context.cast(builder, builder.extract_element(lanes, INT32(0)), vector.dtype, types.float64)

    return types.float64(vector, types.intp), emit


@intrinsic
def any_positive(typing: Any, vector: Any) -> Any:
    """1 if any lane is above zero, and otherwise 0."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        (lanes,) = values
        bits = builder.bitcast(builder.fcmp_ordered(">", lanes, simd_ir.constant(lanes, 0)), ir.IntType(LANES))
        return builder.zext(builder.icmp_unsigned("!=", bits, bits.type(0)), ir.IntType(64))

    return types.int64(vector), emit


# Memory


@intrinsic
def broadcast(typing: Any, array: Any, index: Any) -> Any:
    """One element of an array in every lane."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data, at = values
        return Memory(context, builder, array, data).broadcast(at)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The `LANES` elements from an index on."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data, at = values
        return Memory(context, builder, array, data).load(at)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a whole vector from an index on."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        data, at, lanes = values
        Memory(context, builder, array, data).store(at, lanes)

    return types.void(array, types.intp, Vector(array.dtype)), emit


@intrinsic
def load_some(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Load at most `count` lanes and zero the rest, touching no memory past them."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data, at, wanted = values
        memory = Memory(context, builder, array, data)
        vector_type = context.get_value_type(signature.return_type)
        result = cgutils.alloca_once(builder, vector_type)
        is_whole = builder.icmp_signed(">=", wanted, wanted.type(LANES))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(memory.load(at), result)
            with part:
                name = f"llvm.masked.load.{simd_ir.suffix(vector_type)}.p0"
                mask = simd_ir.first_lanes(builder, wanted)
                alignment = INT32(4)
                zeros = ir.Constant(vector_type, None)
                lanes = simd_ir.call(builder, name, vector_type, memory.address(at), alignment, mask, zeros)
                builder.store(lanes, result)
        return builder.load(result)

    return Vector(array.dtype)(array, types.intp, types.intp), emit


@intrinsic
def store_some(typing: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """Store at most `count` lanes."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        data, at, wanted, lanes = values
        memory = Memory(context, builder, array, data)
        is_whole = builder.icmp_signed(">=", wanted, wanted.type(LANES))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                memory.store(at, lanes)
            # A masked store is slow on AMD's processors, so an empty one is skipped.
            with part, builder.if_then(builder.icmp_signed(">", wanted, wanted.type(0))):
                name = f"llvm.masked.store.{simd_ir.suffix(lanes.type)}.p0"
                mask = simd_ir.first_lanes(builder, wanted)
                alignment = INT32(4)
                simd_ir.call(builder, name, ir.VoidType(), lanes, memory.address(at), alignment, mask)

    return types.void(array, types.intp, types.intp, Vector(array.dtype)), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for a cache line. The index may lie outside the array."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        data, at = values
        address = builder.bitcast(Memory(context, builder, array, data).address(at), cgutils.voidptr_t)
        for_reading = INT32(0)
        locality = INT32(2)  # on LLVM's scale from 0, for none, to 3
        data_cache = INT32(1)
        simd_ir.call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, locality, data_cache)

    return types.void(array, types.intp), emit


@intrinsic
def transpose(
    typing: Any, source: Any, source_at: Any, source_pitch: Any, target: Any, target_at: Any, target_pitch: Any
) -> Any:
    """Copy a square block of `LANES` rows to its transpose, which may be in the same place."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        def row_starts(first: ir.Value, pitch: ir.Value) -> list[ir.Value]:
            return [builder.add(first, builder.mul(pitch, pitch.type(row))) for row in range(LANES)]

        read_data, read_at, read_pitch, write_data, write_at, write_pitch = values
        read = Memory(context, builder, source, read_data)
        written = Memory(context, builder, target, write_data)
        rows = [read.load(at) for at in row_starts(read_at, read_pitch)]
        for _ in range(LANES.bit_length() - 1):  # so many perfect shuffles swap the row and lane numbers
            pairs = zip(rows[: LANES // 2], rows[LANES // 2 :])
            rows = [shuffle(builder, a, b, lanes) for a, b in pairs for lanes in (FIRST_HALVES, SECOND_HALVES)]
        for row, at in zip(rows, row_starts(write_at, write_pitch)):
            written.store(at, row)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit
