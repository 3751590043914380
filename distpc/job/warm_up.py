"""Importing this module loads all that a worker will need."""

import importlib

from distpc.core.memory import import_for_good, reuse_memory

reuse_memory()
import_for_good("distpc.job.run", "distpc.runtime.connect")
# Else the first compiled call pays for it.
importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
