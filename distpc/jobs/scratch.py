"""Temporary folders for results that were given no place of their own."""

import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Made = TypeVar("Made")
_PREFIX = "distpc-results-"


def is_in_scratch_folder(path: str) -> bool:
    return path.startswith(str(Path(tempfile.gettempdir(), _PREFIX)))


def in_scratch_folder(
    make: Callable[[str], Made], owner: Callable[[Made], object] = lambda made: made
) -> Made:
    """What `make` returns for a new folder. The folder lasts as long as the `owner` of that."""
    scratch = tempfile.mkdtemp(prefix=_PREFIX)
    try:
        made = make(scratch)
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(owner(made), shutil.rmtree, scratch, ignore_errors=True)
    return made
