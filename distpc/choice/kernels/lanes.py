"""Eight doubles as one value in compiled code, with the usual arithmetic.

The kernels' loops are too short for the compiler to vectorise well: the set-up would cost more
than the work. Lanes stay in registers, and LLVM picks whatever vector instructions the processor
has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from distpc.core.arrays import FloatArray
from distpc.core.elementary import FUSED, emit_exp

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_STORED = {types.float64: _VECTOR, types.float32: ir.VectorType(ir.FloatType(), WIDTH)}


def empty(groups: int) -> FloatArray:
    """Room for some groups of lanes, none of which straddles two cache lines."""
    room = np.empty((groups + 1) * WIDTH)
    return room[-room.ctypes.data // room.itemsize % WIDTH :][: groups * WIDTH]


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _select(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _as_lanes(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return _select(builder, first, [0] * WIDTH)


def _address(context: Any, builder: Any, kind: Any, array: Any, group: Any) -> Any:
    data, stored = context.make_array(kind)(context, builder, array).data, _STORED[kind.dtype]
    return builder.gep(builder.bitcast(data, stored.as_pointer()), [group], source_etype=stored)


def _load(_: Any, array: Any, group: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        value = builder.load(address, align=4, typ=_STORED[array.dtype])
        return value if value.type == _VECTOR else builder.fpext(value, _VECTOR)

    fits = array.dtype in _STORED and array.layout == "C"
    return (_LANES(array, types.intp), emit) if fits else None


def _store(_: Any, array: Any, group: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        builder.store(_as_lanes(builder, args[2]), address, align=8)

    fits = array.dtype == types.float64 and array.layout == "C"
    return (types.none(array, types.intp, value), emit) if fits else None


def _full(_: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, _, args: _as_lanes(builder, args[0])


def _dot(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Four at a time, so that each product fuses with its addition.
        quads = [
            [_select(builder, a, [*range(i, i + 4)]) for a in args] for i in range(0, WIDTH, 4)
        ]
        vector, *products = (builder.fmul(*pair, flags=FUSED) for pair in quads)
        for product in products:
            vector = builder.fadd(vector, product, flags=FUSED)
        for low, high in (([0, 1], [2, 3]), ([0], [1])):
            vector = builder.fadd(_select(builder, vector, low), _select(builder, vector, high))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_LANES, _LANES), emit


def _least(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while half := vector.type.count // 2:
            low, high = (_select(builder, vector, [*range(i, i + half)]) for i in (0, half))
            vector = builder.select(builder.fcmp_ordered("<", low, high), low, high)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_LANES), emit


def _maximum(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (_as_lanes(builder, value) for value in args)
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _LANES(_LANES, right), emit


def _exp(_: Any, lanes: Any) -> Any:
    return _LANES(_LANES), lambda context, builder, _, args: emit_exp(builder, *args)


def _define(operators: tuple[Any, Any], instruction: str) -> None:
    operands = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)

    def result_type(left, right):  # type: ignore[no-untyped-def]
        return _LANES if (left, right) in operands else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_as_lanes(builder, a) for a in args), flags=FUSED)

    for function in operators:
        type_callable(function)(lambda context: result_type)
        for pair in operands:
            lower_builtin(function, *pair)(emit)


load: Callable[..., Any] = intrinsic(_load)  # load(array, n): its nth group, however shaped
store: Callable[..., None] = intrinsic(_store)  # store(array, n, lanes or one number)
full: Callable[[float], Any] = intrinsic(_full)
dot: Callable[[Any, Any], float] = intrinsic(_dot)
least: Callable[[Any], float] = intrinsic(_least)
maximum: Callable[[Any, Any], Any] = intrinsic(_maximum)
exp: Callable[[Any], Any] = intrinsic(_exp)
_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")
