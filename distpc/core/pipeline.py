"""Numba's compiler, less the work that loops over numbers do not need.

By default it rewrites array expressions and closures, optimises every function three times, and
compiles each use of `min`, `max` and `int` as a function of its own. This leans on Numba's
internals, hence the upper limit on its version.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, ir, typed_passes, types
from numba.core import untyped_passes as untyped
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from distpc.core.lowering import Lowering


class Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Optimised once, when all its parts are linked."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:  # so it goes once it is inlined
                function.linkage = binding.Linkage.internal
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = False
        builder = binding.create_pass_builder(self.codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """For functions that make no array and hold no closure, `with` or `raise`."""

    def define_pipelines(self) -> list[Any]:
        if self.state.library is None:
            self.state.library = Library(
                self.state.targetctx.codegen(), self.state.func_id.func_name
            )
            self.state.library.enable_object_caching()
        self.state.typingctx = _Remembering(self.state.typingctx)
        passes = compiler_machinery.PassManager("loops")
        for step in (
            *(untyped.TranslateByteCode, untyped.FixupArgs, untyped.IRProcessing),
            *(untyped.GenericRewrites, _SwapBuiltins, untyped.ReconstructSSA),
            *(typed_passes.NopythonTypeInference, typed_passes.PreLowerStripPhis),
            *(typed_passes.IRLegalization, typed_passes.AnnotateTypes),
            *(_ToLlvm, typed_passes.NoPythonBackend),
        ):
            passes.add_pass(step, step.name())
        passes.finalize()
        return [passes]


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _ToLlvm(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "distpc_to_llvm", Lowering


class _Remembering:
    """A typing context that works out each operator's result once for each kind of operands."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, kinds: Any, named: Any) -> Any:
        if named:
            return self._context.resolve_function_type(function, kinds, named)
        return _signature(self._context, function, tuple(kinds))


@cache
def _signature(context: Any, function: Any, kinds: tuple[Any, ...]) -> Any:
    return context.resolve_function_type(function, kinds, {})


def _stand_in(builtin: Callable[..., Any], result: Callable[..., Any], beats: Any) -> Any:
    """A function that casts its numbers to one type, and keeps the first that no other `beats`."""

    def stand_in(*numbers: Any) -> Any:
        return builtin(*numbers)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        best, *others = (
            context.cast(builder, value, own, kind)
            for value, own in zip(values, signature.args, strict=True)
        )
        for other in others:
            wins = context.get_function(beats, types.boolean(kind, kind))(builder, (other, best))
            best = builder.select(wins, other, best)
        return best

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = stand_in

        def generic(self, kinds: Any, _: Any) -> Any:
            if all(isinstance(kind, types.Number | types.Boolean) for kind in kinds):
                return result(self.context, *map(types.unliteral, kinds))(*kinds)
            return None

    infer_global(stand_in, types.Function(Typing))
    lower_builtin(stand_in, types.VarArg(types.Any))(emit)
    return stand_in


_STAND_INS = {
    "min": _stand_in(min, lambda context, *kinds: context.unify_types(*kinds), operator.lt),
    "max": _stand_in(max, lambda context, *kinds: context.unify_types(*kinds), operator.gt),
    "int": _stand_in(
        int, lambda _, kind: kind if kind in types.integer_domain else types.intp, None
    ),
}


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _SwapBuiltins(compiler_machinery.FunctionPass):  # type: ignore[misc]
    _name = "distpc_swap_builtins"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if isinstance(used := statement.value, ir.Global) and used.name in _STAND_INS:
                    statement.value = ir.Global(used.name, _STAND_INS[used.name], used.loc)
        return True
