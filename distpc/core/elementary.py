"""exp and polynomials for compiled loops, as plain arithmetic. Unlike libm's, they vectorise."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

FUSED = ("contract",)  # the only freedom that LLVM gets: these rely on the order of their sums
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in a double's lowest bits
_TAYLOR = [1 / math.factorial(power) for power in range(12)]


def _fused(builder: Any, x: Any, factor: Any, term: Any) -> Any:
    return builder.fadd(builder.fmul(x, factor, flags=FUSED), term, flags=FUSED)


def _emit_polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    value = x.type(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = _fused(builder, value, x, x.type(coefficient))
    return value


def emit_exp(builder: Any, x: Any) -> Any:
    """Of a double or a vector of them: to 14 digits for |x| < 700, as 2 ** n times a Taylor series
    of what is left."""
    real, whole = x.type, ir.IntType(64)
    if isinstance(real, ir.VectorType):
        whole = ir.VectorType(whole, real.count)
    rounded = _fused(builder, x, real(1 / math.log(2)), real(_ROUNDER))
    rest = _fused(
        builder, builder.fsub(rounded, real(_ROUNDER), flags=FUSED), real(-math.log(2)), x
    )
    series = builder.bitcast(_emit_polynomial(builder, rest, _TAYLOR), whole)
    n = builder.shl(builder.bitcast(rounded, whole), whole(52))
    return builder.bitcast(builder.add(series, n), real)


def _of_a_double(emit: Callable[[Any, Any], Any]) -> Callable[[float], float]:
    def typing(_: Any, x: Any) -> Any:
        return types.float64(types.float64), lambda _, builder, __, args: emit(builder, *args)

    return intrinsic(typing)  # type: ignore[no-any-return]


def polynomial(coefficients: Sequence[float]) -> Callable[[float], float]:
    """The function with these coefficients, the constant first."""
    return _of_a_double(lambda builder, x: _emit_polynomial(builder, x, coefficients))


exp = _of_a_double(emit_exp)
