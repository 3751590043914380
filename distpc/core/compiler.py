"""How loops are compiled. A first run waits for all of them, so they are written to compile fast:
Python makes the arrays, and helpers are `inlined`."""

import hashlib
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from distpc.core.arrays import Array
from distpc.core.inlining import register_helper
from distpc.core.pipeline import Pipeline
from distpc.core.turns import in_turn

Function = TypeVar("Function", bound=Callable[..., Any])

# An index that compiled code need not test for being negative.
unsigned = cast(Callable[[Any], int], np.uint64)

# Sums may be reordered so that loops vectorise; infinities and NaN keep their meaning.
_LONG_LOOPS = {"reassoc", "contract", "nsz"}
_SHORT_LOOPS = {"contract", "nsz"}  # vectorising a few turns would cost more than it saves


def in_place(function: Function) -> Function:
    """Compile a loop that makes no array, and keep the machine code for later processes."""
    # Numba names its files after the loop, and only sees a change to the loop's own module. After
    # an upgrade it would go on running the old helpers and constants of other modules.
    name = function.__qualname__
    function.__qualname__ = f"{name}_at_{_package_digest()}"
    compile_and_keep = numba.njit(
        cache=True,
        nogil=True,
        error_model="numpy",
        fastmath=_LONG_LOOPS,
        no_cfunc_wrapper=True,  # nothing calls them from C
        pipeline_class=Pipeline,
        _nrt=False,
    )
    try:
        loop = compile_and_keep(function)
    except RuntimeError:  # neither the install nor the home folder can be written
        numba.config.CACHE_DIR = tempfile.mkdtemp(prefix="distpc-numba-")
        loop = compile_and_keep(function)
    module = function.__module__.rpartition(".")[2]
    for file in Path(loop.stats.cache_path).glob(f"{module}.{name}_at_*"):
        if _package_digest() not in file.name:
            file.unlink(missing_ok=True)
    # Of processes that need it at once, one compiles it, and the others then find it kept.
    lock = Path(loop.stats.cache_path, f"{function.__module__}.{function.__name__}.lock")
    loop.compile = in_turn(lock)(loop.compile)
    return cast(Function, loop)


@cache
def _package_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16]


def inlined(function: Function) -> Function:
    """Compile into each caller. It must make no array, and takes its arguments by position. Of a
    named tuple it may only read fields by name. From Python it runs as plain Python."""
    register_helper(function, _SHORT_LOOPS)
    return function


def vectorised(function: Function) -> Function:
    """`inlined`, for a function whose loops are long."""
    register_helper(function, _LONG_LOOPS)
    return function


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        address = builder.bitcast(builder.gep(data, [args[1]]), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep, data

    return numba.types.none(array, numba.types.intp), emit


# In compiled code: start to bring array.flat[index] into the cache. Any index is safe.
prefetch: Callable[[Array, int], None] = intrinsic(_prefetch)


def _copy_items(_: Any, target: Any, at: Any, source: Any, start: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [index])
            for kind, array, index in ((target, *args[:2]), (source, *args[2:4]))
        )
        cgutils.raw_memcpy(builder, *places, args[4], target.dtype.bitwidth // 8)

    index = numba.types.intp
    fits = target.dtype == source.dtype and target.layout == source.layout == "C"
    return (numba.types.none(target, index, source, index, index), emit) if fits else None


# In compiled code: target[at : at + count] = source[start : start + count], for two arrays.
copy_items: Callable[[Array, int, Array, int, int], None] = intrinsic(_copy_items)
