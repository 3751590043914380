"""Short LLVM code for indexing, `range` and unpacking arguments.

Numba writes some 40 instructions for an index and 100 for a loop, for LLVM to remove again. That
was more than half of all that it wrote. Anything but the plain cases is left to Numba.
"""

from typing import Any

from llvmlite import ir
from numba.core import callwrapper, cgutils, lowering, types
from numba.extending import NativeValue

_DATA, _SHAPE, _STRIDES = 4, 5, 6  # the fields of an array


class Lowering(lowering.Lower):  # type: ignore[misc]
    """For functions that count no references."""

    def lower_expr(self, kind: Any, expr: Any) -> Any:
        if expr.op in ("pair_first", "pair_second"):
            pair, place = self.typeof(expr.value.name), int(expr.op == "pair_second")
            value = self.builder.extract_value(self.loadvar(expr.value.name), place)
            return self.context.cast(self.builder, value, pair.key[place], kind)
        if expr.op == "getiter" and self.typeof(expr.value.name) == types.range_state64_type:
            return self._start_range(self.loadvar(expr.value.name), kind)
        if expr.op == "iternext" and self.typeof(expr.value.name) == types.range_iter64_type:
            return self._step_range(self.loadvar(expr.value.name), kind)
        return super().lower_expr(kind, expr)

    def lower_getitem(self, kind: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_getitem(kind, expr, array, index, signature)
        stored = self.typeof(array.name).dtype
        value = self.context.unpack_value(self.builder, stored, address)
        return self.context.cast(self.builder, value, stored, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        if (address := self._address(array, index)) is None:
            super().lower_setitem(array, index, value, signature)
            return
        stored = self.typeof(array.name).dtype
        self.context.pack_value(self.builder, stored, self._cast_var(value, stored), address)

    def delvar(self, name: str) -> None:
        if name not in self._blk_local_varmap:  # it is used in several blocks, so needs a place
            self._singly_assigned_vars.discard(name)

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        module, own = self.context.create_module("wrapper"), self.fndesc
        kind = self.context.call_conv.get_function_type(own.restype, own.argtypes)
        function = ir.Function(module, kind, own.llvm_func_name)
        how = own, self.env, self.call_helper, release_gil
        wrapper, _ = _Wrapper(self.context, module, function, *how).build()
        for attribute in ("noinline", "optnone"):  # it runs once a call, and is long
            wrapper.attributes.add(attribute)
        self.library.add_ir_module(module)

    def _address(self, array: Any, index: Any) -> Any:
        """Of one item, if the index is an integer for each axis."""
        builder, kind, by = self.builder, self.typeof(array.name), self.typeof(index.name)
        kinds = list(by) if isinstance(by, types.BaseTuple) else [by]
        is_plain = isinstance(kind, types.Array) and kind.aligned and kind.ndim == len(kinds)
        if not (is_plain and all(isinstance(own, types.Integer) for own in kinds)):
            return None
        fields, given, offset = self.loadvar(array.name), self.loadvar(index.name), None
        for axis, own in enumerate(kinds):
            at = given if own is by else builder.extract_value(given, axis)
            at = self.context.cast(builder, at, own, types.intp if own.signed else types.uintp)
            size = builder.extract_value(fields, [_SHAPE, axis])
            if own.signed:
                at = builder.select(
                    builder.icmp_signed("<", at, at.type(0)), builder.add(at, size), at
                )
            if kind.layout != "C":
                at = builder.mul(at, builder.extract_value(fields, [_STRIDES, axis]))
            elif offset is not None:
                offset = builder.mul(offset, size)
            offset = at if offset is None else builder.add(offset, at)
        data = builder.extract_value(fields, _DATA)
        if kind.layout == "C":
            return builder.gep(data, [offset])
        return cgutils.pointer_add(builder, data, offset)

    def _start_range(self, bounds: Any, kind: Any) -> Any:
        start, stop, step = cgutils.unpack_tuple(self.builder, bounds, 3)
        return self._record(kind, cgutils.alloca_once_value(self.builder, start), stop, step)

    def _step_range(self, iterator: Any, kind: Any) -> Any:
        builder = self.builder
        place, stop, step = cgutils.unpack_tuple(builder, iterator, 3)
        value = builder.load(place)
        builder.store(builder.add(value, step, flags=["nsw"]), place)
        before, after = (builder.icmp_signed(sign, value, stop) for sign in "<>")
        rises = builder.icmp_signed(">", step, step.type(0))
        return self._record(kind, value, builder.select(rises, before, after))

    def _record(self, kind: Any, *fields: Any) -> Any:
        record = self.context.get_value_type(kind)(ir.Undefined)
        for place, field in enumerate(fields):
            record = self.builder.insert_value(record, field, place)
        return record


class _Wrapper(callwrapper.PyCallWrapper):  # type: ignore[misc]
    """What Python calls. Numba has by then matched the arguments' types, so it tests none again."""

    def build_wrapper(self, api: Any, builder: Any, *arguments: Any) -> None:
        unpack = api.to_native_value

        def fill(place: Any, kind: Any, value: Any) -> Any:
            """Returns whether it failed."""
            if isinstance(kind, types.Array):
                error = api.numba_array_adaptor(value, builder.bitcast(place, api.voidptr))
                return cgutils.is_not_null(builder, error)
            if not isinstance(kind, types.BaseTuple):
                native = unpack(kind, value)
                builder.store(native.value, place)
                return native.is_error
            failed = cgutils.false_bit
            for number, own in enumerate(kind):
                field = cgutils.gep_inbounds(builder, place, 0, number)
                failed = builder.or_(failed, fill(field, own, api.tuple_getitem(value, number)))
            return failed

        def to_native_value(kind: Any, value: Any) -> Any:
            place = cgutils.alloca_once(builder, self.context.get_value_type(kind))
            failed = fill(place, kind, value)
            return NativeValue(builder.load(place), is_error=failed)

        api.to_native_value = to_native_value
        super().build_wrapper(api, builder, *arguments)
