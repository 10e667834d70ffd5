"""How the vector type of `simd` is represented in LLVM, and the code generators behind its functions.

Everything here runs while a kernel is being compiled. A `builder` is llvmlite's, a `context` is Numba's, and the
values that pass between the functions are LLVM values.
"""

from collections.abc import Callable, Sequence
from math import factorial, log
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, codegen, types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial

_FEATURES = codegen.get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8
"""The values in a vector. Wider vectors than the registers would spill. Numba keys its cache by the same features."""

INT32 = ir.IntType(32)

# The shuffles that interleave the first halves of two vectors, and their second halves.
FIRST_HALVES = [lane // 2 + LANES * (lane % 2) for lane in range(LANES)]
SECOND_HALVES = [lane + LANES // 2 for lane in FIRST_HALVES]

# The bit patterns of √½.
_ROOT_HALF_FLOAT32 = 0x3F3504F3
_ROOT_HALF_FLOAT64 = 0x3FE6A09E667F3BCD


class Vector(types.Type):
    """Numba's type for `LANES` numbers of one precision."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to hold a `Vector` in an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: Sequence[int]) -> ir.Value:
    """Pick lanes from two vectors. Those of the second are numbered on from those of the first."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes)))


def in_every_lane(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """Repeat a scalar across a vector."""
    blank = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return shuffle(builder, builder.insert_element(blank, scalar, INT32(0)), blank, [0] * LANES)


def constant(like: ir.Value, value: float) -> ir.Value:
    """A constant vector of the same type as `like`."""
    return ir.Constant(like.type, [value] * LANES)


def first_lanes(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    """The mask of the first `count` lanes, which is empty if the count is negative."""
    zero = count.type(0)
    count = builder.select(builder.icmp_signed("<", count, zero), zero, count)
    lanes = ir.Constant(ir.VectorType(INT32, LANES), list(range(LANES)))
    return builder.icmp_signed("<", lanes, in_every_lane(builder, builder.trunc(count, INT32)))


def suffix(vector_type: ir.VectorType) -> str:
    """How the names of LLVM's intrinsics spell a vector type, such as ``v8f32``."""
    bits = 32 if vector_type.element == ir.FloatType() else 64
    return f"v{LANES}f{bits}"


def call(builder: ir.IRBuilder, name: str, result_type: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Call one of LLVM's intrinsics by name."""
    signature = ir.FunctionType(result_type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def math(name: str) -> Callable[..., ir.Value]:
    """The generator for a mathematical intrinsic of LLVM, such as ``sqrt``."""
    return lambda builder, x, *rest: call(builder, f"llvm.{name}.{suffix(x.type)}", x.type, x, *rest)


def arithmetic(instruction: str) -> Callable[..., ir.Value]:
    """The generator for an instruction such as ``fadd``. LLVM may fuse a product with a sum, but reorders nothing."""
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def select_greater(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, yes: ir.Value, no: ir.Value) -> ir.Value:
    """In each lane, `yes` if a > b, and otherwise `no`. A NaN is not greater."""
    return builder.select(builder.fcmp_ordered(">", a, b), yes, no)


def lanewise(arity: int, emit: Callable[..., ir.Value], function: Any = None) -> Any:
    """Teach Numba a function of vectors and scalars, and return it. Without a `function`, make a new one.

    At least one operand must be a vector. The scalars are broadcast, so `emit` receives only vectors.
    """
    if function is None:

        def function(*operands: Any) -> Any:
            raise NotImplementedError("vector functions exist only inside kernels")

    def result_type(*operands: types.Type) -> Vector | None:
        if all(isinstance(operand, Vector | types.Number) for operand in operands):
            return next((operand for operand in operands if isinstance(operand, Vector)), None)
        return None

    # Numba reads the number of operands from the typer's signature.
    typers = {
        1: lambda a: result_type(a),
        2: lambda a, b: result_type(a, b),
        4: lambda a, b, c, d: result_type(a, b, c, d),
    }
    type_callable(function)(lambda context: typers[arity])

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        dtype = signature.return_type.dtype
        operands = [
            value if isinstance(kind, Vector) else in_every_lane(builder, context.cast(builder, value, kind, dtype))
            for kind, value in zip(signature.args, values)
        ]
        return emit(builder, *operands)

    for first_vector in range(arity):
        before = [types.Number] * first_vector
        after = [types.Any] * (arity - first_vector - 1)
        lower_builtin(function, *before, Vector, *after)(lower)
    return function


# Logarithms and powers


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: Sequence[float]) -> ir.Value:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    value = constant(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = math("fmuladd")(builder, value, x, constant(x, coefficient))
    return value


def _economised(series: Sequence[float], span: tuple[float, float], degree: int) -> list[float]:
    """The polynomial of a lower degree that is about the nearest to a power series over a span."""
    nearest = Polynomial(series).convert(span, Chebyshev).truncate(degree + 1).convert(kind=Polynomial)
    return list(map(float, nearest.coef))


def _is_single(x: ir.Value) -> bool:
    return x.type.element == ir.FloatType()


def _bit_layout(x: ir.Value) -> tuple[ir.VectorType, int]:
    """The integer vector of the same width as `x`, and the number of bits in a mantissa."""
    if _is_single(x):
        return ir.VectorType(ir.IntType(32), LANES), 23
    return ir.VectorType(ir.IntType(64), LANES), 52


def log2(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """The binary logarithm of a positive normal x: its exponent, plus the atanh series of a mantissa in [√½, √2)."""
    integers, mantissa_bits = _bit_layout(x)
    bits = builder.bitcast(x, integers)
    root_half = constant(bits, _ROOT_HALF_FLOAT32 if _is_single(x) else _ROOT_HALF_FLOAT64)
    shift = constant(bits, mantissa_bits)
    exponent = builder.ashr(builder.sub(bits, root_half), shift)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), x.type)

    one = constant(x, 1)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    coefficients = [2 / log(2) / n for n in range(1, 20, 2)]
    if _is_single(x):
        coefficients = _economised(coefficients, (0, 0.0295), 2)  # the span of the ratio's square
    series = _polynomial(builder, builder.fmul(ratio, ratio), coefficients)
    return math("fmuladd")(builder, ratio, series, builder.sitofp(exponent, x.type))


def exp2(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """2^x for |x| < 126: a series of the fraction, with the nearest integer added to its exponent."""
    integers, mantissa_bits = _bit_layout(x)
    rounder = constant(x, 1.5 * 2**mantissa_bits)
    whole = builder.fadd(x, rounder)  # which leaves the nearest integer in the lowest bits
    fraction = builder.fsub(x, builder.fsub(whole, rounder))

    coefficients = [log(2) ** n / factorial(n) for n in range(14)]
    if _is_single(x):
        coefficients = [1.0, *_economised(coefficients[1:], (-0.5, 0.5), 4)]
    bits = builder.bitcast(_polynomial(builder, fraction, coefficients), integers)
    exponent = builder.shl(builder.bitcast(whole, integers), constant(bits, mantissa_bits))
    return builder.bitcast(builder.add(bits, exponent), x.type)


# Memory


class Term:
    """A vector in code that is being generated, with Python's arithmetic."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    def _apply(self, instruction: str, other: "Term | float") -> "Term":
        operand = other.value if isinstance(other, Term) else constant(self.value, other)
        return Term(self.builder, arithmetic(instruction)(self.builder, self.value, operand))

    def __add__(self, other: "Term | float") -> "Term":
        return self._apply("fadd", other)

    def __sub__(self, other: "Term | float") -> "Term":
        return self._apply("fsub", other)

    def __mul__(self, other: "Term | float") -> "Term":
        return self._apply("fmul", other)

    def __neg__(self) -> "Term":
        return Term(self.builder, self.builder.fneg(self.value))


class Memory:
    """A flat array in code that is being generated. Its vectors need only be aligned as its elements are."""

    def __init__(self, context: Any, builder: ir.IRBuilder, array_type: types.Array, array: ir.Value) -> None:
        self._builder = builder
        self._data = context.make_array(array_type)(context, builder, array).data
        self._vector_pointer = context.get_value_type(Vector(array_type.dtype)).as_pointer()
        self._alignment = array_type.dtype.bitwidth // 8

    def address(self, index: ir.Value) -> ir.Value:
        """A pointer to the vector that starts at an element."""
        return self._builder.bitcast(self._builder.gep(self._data, [index]), self._vector_pointer)

    def load(self, index: ir.Value) -> ir.Value:
        return self._builder.load(self.address(index), align=self._alignment)

    def broadcast(self, index: ir.Value) -> ir.Value:
        """One element in every lane."""
        return in_every_lane(self._builder, self._builder.load(self._builder.gep(self._data, [index])))

    def store(self, index: ir.Value, vector: ir.Value) -> None:
        self._builder.store(vector, self.address(index), align=self._alignment)
