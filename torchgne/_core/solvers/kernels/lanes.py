"""Four floats that are computed as one, for the loops over a row.

Rows are short, and a compiler's own vector loops then spend their time on remainders. Arithmetic
and comparisons work lane by lane, and a float stands for itself in every lane. Nothing here
branches, so the processor can start on the next row before this one is done.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

WIDTH = 4
Lanes: TypeAlias = Any
instruction: Callable[[Callable[..., Any]], Any] = intrinsic

_FLOATS, _BITS, _INDEX = (
    ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.IntType(64), ir.IntType(32))
)


class _Lanes(types.Type):
    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float) else None

    def unify(self, _: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float) else None


class _Mask(types.Type):
    pass


lanes, mask = _Lanes("torchgne.lanes"), _Mask("torchgne.mask")
for _kind, _vector in ((_Lanes, _FLOATS), (_Mask, ir.VectorType(ir.IntType(1), WIDTH))):
    register_model(_kind)(lambda manager, x, v=_vector: models.PrimitiveModel(manager, x, v))


def _splat(builder: Any, value: Any) -> Any:
    kind = ir.VectorType(value.type, WIDTH)
    single = builder.insert_element(kind(None), value, _INDEX.element(0))
    return builder.shuffle_vector(single, single, _INDEX([0] * WIDTH))


@lower_cast(types.Float, _Lanes)
def _from_float(_: Any, builder: Any, __: Any, ___: Any, value: Any) -> Any:
    return _splat(builder, value)


def _define(function: Any, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, _: Any) -> Any:
            return result(operand, operand) if operand in arguments else None

    infer_global(function)(Template)
    lower_builtin(function, operand, operand)(lambda _, builder, __, x: emit(builder, *x))


# Products may fuse with sums. Nothing is reordered, which would undo guards against rounding.
for _functions, _name in {
    (operator.add, operator.iadd): "fadd",
    (operator.sub, operator.isub): "fsub",
    (operator.mul, operator.imul): "fmul",
    (operator.truediv,): "fdiv",
}.items():
    for _function in _functions:
        _define(
            _function, lanes, lanes, lambda b, *x, op=_name: getattr(b, op)(*x, flags=["contract"])
        )
for _function, _name in {operator.lt: "<", operator.gt: ">", operator.ge: ">="}.items():
    _define(_function, lanes, mask, lambda b, *x, op=_name: b.fcmp_ordered(op, *x))
_define(operator.xor, mask, mask, lambda builder, *x: builder.xor(*x))


def _widest(*kinds: Any) -> Any:
    return lanes if lanes in kinds or mask in kinds else types.float64


@instruction
def where(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    kind = _widest(condition, yes, no)
    return kind(condition, kind, kind), lambda _, builder, __, x: builder.select(*x)


def _extreme(comparison: str) -> Callable[..., Any]:
    """As Python's own, it keeps its first argument if either is NaN."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, b, a), b, a)


def _pairwise(emit: Callable[..., Any]) -> Any:
    def typer(_: Any, a: Any, b: Any) -> Any:
        kind = _widest(a, b)
        return kind(kind, kind), lambda _, builder, __, x: emit(builder, *x)

    return instruction(typer)


def _across(emit: Callable[..., Any]) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        (value,) = values
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            value = emit(builder, value, builder.shuffle_vector(value, value, _INDEX(order)))
        return builder.extract_element(value, _INDEX.element(0))

    return instruction(lambda _, value: (types.float64(lanes), generate))


minimum, maximum = _pairwise(_extreme("<")), _pairwise(_extreme(">"))
sum_of = _across(lambda builder, a, b: builder.fadd(a, b))
min_of, max_of = _across(_extreme("<")), _across(_extreme(">"))


@instruction
def first_lanes(_: Any, count: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, x: Any) -> Any:
        return builder.icmp_signed("<", _BITS(list(range(WIDTH))), _splat(builder, x[0]))

    return mask(types.int64), generate


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _FLOATS.as_pointer())


@instruction
def load(_: Any, floats: Any, index: Any) -> Any:
    """``floats[index:index + WIDTH]``."""
    return lanes(floats, types.int64), lambda _, b, __, x: b.load(_address(b, *x), align=8)


@instruction
def store(_: Any, floats: Any, index: Any, value: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, x: Any) -> None:
        builder.store(x[2], _address(builder, *x[:2]), align=8)

    return types.void(floats, types.int64, lanes), generate


@instruction
def join(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        result = _FLOATS(None)
        for lane, value in enumerate(values):
            result = builder.insert_element(result, value, _INDEX.element(lane))
        return result

    return lanes(*[types.float64] * WIDTH), generate


_MANTISSA_BITS, _BIAS = 52, 1023
# Adding this to a float rounds it to a whole number, which its lowest bits then hold.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
# log 2 in two parts, the first so short that whole multiples of it are exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LEAST_EXPONENT = -708.0  # Below it, exp is not a normal number.


class _Emitter:
    """Arithmetic on lanes at compile time, with Python's floats as constants."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def __call__(self, name: str, *operands: Any, **options: Any) -> Any:
        kinds = {float: _FLOATS, int: _BITS}
        values = [kinds[type(x)]([x] * WIDTH) if type(x) in kinds else x for x in operands]
        return getattr(self.builder, name)(*values, **options)

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self("fadd", self("fmul", a, b, flags=["contract"]), c, flags=["contract"])

    def polynomial(self, x: Any, coefficients: list[Any]) -> Any:
        """By Estrin's scheme, whose chain of dependent steps is short."""
        while len(coefficients) > 1:
            pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
            last = coefficients[-1:] if len(coefficients) % 2 else []
            coefficients, x = [self.fma(b, x, a) for a, b in pairs] + last, self("fmul", x, x)
        return coefficients[0]


@instruction
def log(_: Any, value: Any) -> Any:
    """Of finite values that are not negative. Subnormal ones count as zero."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        # x = 2^k f with f within a factor sqrt(2) of 1, and log f = 2 atanh((f - 1) / (f + 1)).
        do, bits = _Emitter(builder), builder.bitcast(values[0], _BITS)
        least_f = builder.bitcast(_FLOATS([math.sqrt(0.5)] * WIDTH), _BITS)
        k = do("ashr", do("sub", bits, least_f), _MANTISSA_BITS)
        f = builder.bitcast(do("sub", bits, do("shl", k, _MANTISSA_BITS)), _FLOATS)
        s = do("fdiv", do("fsub", f, 1.0), do("fadd", f, 1.0))
        series = do.polynomial(do("fmul", s, s), [2 / (2 * n + 1) for n in range(11)])
        whole = builder.sitofp(builder.trunc(k, _INDEX), _FLOATS)
        result = do.fma(s, series, do("fmul", whole, math.log(2)))
        return do("select", do("fcmp_ordered", "<", values[0], 2.0**-1022), -math.inf, result)

    return lanes(lanes), generate


@instruction
def exp(_: Any, value: Any) -> Any:
    """Of values up to 709. Results that would be subnormal are zero."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        # exp x = 2^k exp r, with |r| at most half of log 2.
        do, (x,) = _Emitter(builder), values
        rounded = do.fma(x, 1 / math.log(2), _ROUNDER)
        k = do("fsub", rounded, _ROUNDER)
        r = do.fma(k, -_LOG2_LOW, do.fma(k, -_LOG2_HIGH, x))
        series = do.polynomial(r, [1 / math.factorial(n) for n in range(14)])
        exponent = do("shl", do("add", builder.bitcast(rounded, _BITS), _BIAS), _MANTISSA_BITS)
        result = do("fmul", series, builder.bitcast(exponent, _FLOATS))
        return do("select", do("fcmp_ordered", "<", x, _LEAST_EXPONENT), 0.0, result)

    return lanes(lanes), generate
