"""The logarithm and the exponential of four lanes at once, to about one ulp.

LLVM would call the C library for each lane. These reduce the argument by a power of two, which is
arithmetic on its bits, and sum a series for the rest.
"""

import math
from typing import Any

from .lanes import BITS, FLOATS, INDEX, WIDTH, instruction, lanes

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
        kinds = {float: FLOATS, int: BITS}
        values = [kinds[type(x)]([x] * WIDTH) if type(x) in kinds else x for x in operands]
        return getattr(self.builder, name)(*values, **options)

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self("fadd", self("fmul", a, b, flags=["contract"]), c, flags=["contract"])

    def polynomial(self, x: Any, coefficients: list[Any]) -> Any:
        """The polynomial by Estrin's scheme, whose chain of dependent steps is short."""
        while len(coefficients) > 1:
            pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
            last = coefficients[-1:] if len(coefficients) % 2 else []
            coefficients, x = [self.fma(b, x, a) for a, b in pairs] + last, self("fmul", x, x)
        return coefficients[0]


@instruction
def log(_: Any, value: Any) -> Any:
    """The logarithm of finite values. Negative and subnormal ones count as zero."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        # x = 2^k f with f within a factor sqrt(2) of 1, and log f = 2 atanh((f - 1) / (f + 1)).
        do, bits = _Emitter(builder), builder.bitcast(values[0], BITS)
        least_f = builder.bitcast(FLOATS([math.sqrt(0.5)] * WIDTH), BITS)
        k = do("ashr", do("sub", bits, least_f), _MANTISSA_BITS)
        f = builder.bitcast(do("sub", bits, do("shl", k, _MANTISSA_BITS)), FLOATS)
        s = do("fdiv", do("fsub", f, 1.0), do("fadd", f, 1.0))
        series = do.polynomial(do("fmul", s, s), [2 / (2 * n + 1) for n in range(11)])
        whole = builder.sitofp(builder.trunc(k, INDEX), FLOATS)
        result = do.fma(s, series, do("fmul", whole, math.log(2)))
        return do("select", do("fcmp_ordered", "<", values[0], 2.0**-1022), -math.inf, result)

    return lanes(lanes), generate


@instruction
def exp(_: Any, value: Any) -> Any:
    """The exponential of values up to 709. Results that would be subnormal are zero."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        # exp x = 2^k exp r, with |r| at most half of log 2.
        do, (x,) = _Emitter(builder), values
        rounded = do.fma(x, 1 / math.log(2), _ROUNDER)
        k = do("fsub", rounded, _ROUNDER)
        r = do.fma(k, -_LOG2_LOW, do.fma(k, -_LOG2_HIGH, x))
        series = do.polynomial(r, [1 / math.factorial(n) for n in range(14)])
        exponent = do("shl", do("add", builder.bitcast(rounded, BITS), _BIAS), _MANTISSA_BITS)
        result = do("fmul", series, builder.bitcast(exponent, FLOATS))
        return do("select", do("fcmp_ordered", "<", x, _LEAST_EXPONENT), 0.0, result)

    return lanes(lanes), generate
