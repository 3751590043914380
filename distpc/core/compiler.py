"""Compiling loops with Numba. They make no arrays: Python passes in their results and working
memory. So they need no reference counts, which would make the densities ten times slower."""

import hashlib
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from distpc.core.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# An index that compiled code need not test for being negative.
unsigned = cast(Callable[[Any], int], np.uint64)

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
# Sums may be reordered so that loops vectorise; infinities and NaN keep their meaning.
_LONG_LOOPS = {"reassoc", "contract", "nsz"}
_SHORT_LOOPS = {"contract", "nsz"}  # vectorising a few turns would cost more than it saves
_cache_folders: set[Path] = set()


def compiled(function: Function) -> Function:
    """Compile a loop that Python calls, and keep the machine code for later processes."""
    # Numba names its files after the loop, and only sees a change to the loop's own module. After
    # an upgrade it would go on running the old helpers and constants of other modules.
    name = function.__qualname__
    function.__qualname__ = f"{name}_at_{_package_digest()}"
    compile_and_keep = numba.njit(cache=True, nogil=True, fastmath=_LONG_LOOPS, **_OPTIONS)
    try:
        loop = compile_and_keep(function)
    except RuntimeError:  # neither the install nor the home folder can be written
        numba.config.CACHE_DIR = tempfile.mkdtemp(prefix="distpc-numba-")
        loop = compile_and_keep(function)
    _cache_folders.add(folder := Path(loop.stats.cache_path))
    for file in folder.glob(f"{function.__module__.rpartition('.')[2]}.{name}_at_*"):
        if _package_digest() not in file.name:
            file.unlink(missing_ok=True)
    return cast(Function, loop)


def inlined(function: Function) -> Function:
    """Compile a helper into each loop that calls it. From Python it runs as plain Python."""
    register = register_jitable(forceinline=True, fastmath=_SHORT_LOOPS, **_OPTIONS)
    return cast(Function, register(function))


def vectorised(function: Function) -> Function:
    """For a helper with long loops, which only a `compiled` loop calls. Its source is put in the
    caller's: compiled apart, it would sum in one order at first, and in another once cached."""
    return cast(Function, numba.njit(inline="always")(function))


def is_first_run() -> bool:
    """Whether the loops of some package that has been imported are still to be compiled."""
    return not all(any(folder.glob(f"*_at_{_package_digest()}*")) for folder in _cache_folders)


@cache
def _package_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16]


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
