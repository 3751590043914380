"""Helpers of compiled functions, at a fraction of the time that Numba would take over them.

Numba would optimise each helper and make machine code for it, only to do both again in the caller.
It would also pass a named tuple as all the fields of all its arrays, hundreds of arguments at each
call. Here a helper stays unoptimised until it is in its caller, and gets tuples by reference, which
inlining then removes. This leans on Numba's internals, hence the upper limit on its version.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from numba.core import cgutils, compiler, cpu_options, types
from numba.core.imputils import impl_ret_borrowed
from numba.core.registry import cpu_target
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from distpc.core.pipeline import Library, Pipeline


def register_helper(function: Callable[..., Any], fastmath: set[str]) -> None:
    @cache
    def compiled_for(*kinds: Any) -> Any:
        flags, target = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.forceinline, flags.nrt, flags.error_model = True, False, "numpy"
        flags.fastmath = cpu_options.FastMathOptions(fastmath)
        library = _Unfinished(target.codegen(), function.__qualname__)
        return compiler.compile_extra(
            cpu_target.typing_context, target, function, kinds, None, flags, {}, library, Pipeline
        )

    @wraps(function)
    def signature(*kinds: Any) -> Any:
        return compiled_for(*map(_passed_as, kinds)).signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        helper = compiled_for(*signature.args)
        context.add_linking_libs([helper.library])
        value = context.call_internal(builder, helper.fndesc, signature, arguments)
        return impl_ret_borrowed(context, builder, signature.return_type, value)

    type_callable(function)(lambda context: signature)
    lower_builtin(function, types.VarArg(types.Any))(call)


def _passed_as(kind: Any) -> Any:
    """Integers are widened, so that one version serves all callers."""
    kind = types.unliteral(kind)
    if isinstance(kind, types.BaseNamedTuple):
        return _Reference(kind)
    return types.int64 if isinstance(kind, types.Integer) and kind != types.uint64 else kind


class _Unfinished(Library):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")

    @property
    def key(self) -> Any:
        return self.target  # tuples of two modules may have the same name

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.target else None

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.target.instance_class.__name__, ()  # Numba numbers the versions itself


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return dict(zip(kind.target.fields, kind.target.types, strict=True)).get(name)


def _refer(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)


def _field(context: Any, builder: Any, kind: Any, pointer: Any, name: str) -> Any:
    fields = builder.bitcast(pointer, context.get_value_type(kind.target).as_pointer())
    return builder.load(cgutils.gep_inbounds(builder, fields, 0, kind.target.fields.index(name)))


lower_cast(types.BaseNamedTuple, _Reference)(_refer)
lower_getattr_generic(_Reference)(_field)
