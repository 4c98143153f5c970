"""Four floats that are computed as one, for the loops over a row.

Rows are short, and a compiler's own vector loops then spend their time on remainders. Arithmetic
and comparisons work lane by lane, and a float stands for itself in every lane. Nothing here
branches, so the processor can start on the next row before this one is done.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from .bounds import guarded

WIDTH = 4
Lanes: TypeAlias = Any
instruction: Callable[[Callable[..., Any]], Any] = intrinsic

FLOATS, BITS, INDEX = (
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
for _kind, _vector in ((_Lanes, FLOATS), (_Mask, ir.VectorType(ir.IntType(1), WIDTH))):
    register_model(_kind)(lambda manager, x, v=_vector: models.PrimitiveModel(manager, x, v))


def _splat(builder: Any, value: Any) -> Any:
    kind = ir.VectorType(value.type, WIDTH)
    single = builder.insert_element(kind(None), value, INDEX.element(0))
    return builder.shuffle_vector(single, single, INDEX([0] * WIDTH))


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
    """A minimum or a maximum. Like Python's own, it keeps its first argument beside a NaN."""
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
            value = emit(builder, value, builder.shuffle_vector(value, value, INDEX(order)))
        return builder.extract_element(value, INDEX.element(0))

    return instruction(lambda _, value: (types.float64(lanes), generate))


minimum, maximum = _pairwise(_extreme("<")), _pairwise(_extreme(">"))
sum_of = _across(lambda builder, a, b: builder.fadd(a, b))
min_of, max_of = _across(_extreme("<")), _across(_extreme(">"))


@instruction
def magnitude(_: Any, value: Any) -> Any:
    """The absolute value of each lane."""

    def generate(_: Any, builder: Any, __: Any, x: Any) -> Any:
        without_sign = builder.and_(builder.bitcast(x[0], BITS), BITS([2**63 - 1] * WIDTH))
        return builder.bitcast(without_sign, FLOATS)

    return lanes(lanes), generate


@instruction
def first_lanes(_: Any, count: Any) -> Any:
    """A mask of the first so many lanes."""

    def generate(_: Any, builder: Any, __: Any, x: Any) -> Any:
        return builder.icmp_signed("<", BITS(list(range(WIDTH))), _splat(builder, x[0]))

    return mask(types.int64), generate


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    return guarded(builder, builder.bitcast(builder.gep(pointer, [index]), FLOATS.as_pointer()))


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
        result = FLOATS(None)
        for lane, value in enumerate(values):
            result = builder.insert_element(result, value, INDEX.element(lane))
        return result

    return lanes(*[types.float64] * WIDTH), generate
