"""The parts of compiled loops, and the machine code that is kept."""

import heapq
import os
import shutil
import subprocess
import sys

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from distpc.core.compiler import compiled
from distpc.core.elementary import exp
from distpc.core.heap import Heap, drop_first, push
from tests.helpers import ROOT


@compiled
def exponentiate(values):
    for at in range(len(values)):
        values[at] = exp(values[at])


def test_exp_has_thirteen_digits():
    values = np.linspace(-700, 700, 100_001)
    expected = np.exp(values)
    exponentiate(values)
    np.testing.assert_allclose(values, expected, rtol=1e-13)


@given(st.lists(st.none() | st.tuples(st.integers(0, 5), st.integers(0, 5)), max_size=60))
def test_the_heap_agrees_with_heapq(steps):
    heap, size, plain = Heap.with_room(60), 0, []
    for step in steps:
        if step:
            size = push(heap, size, *step)
            heapq.heappush(plain, step)
        elif plain:
            assert (heap.key[0], heap.item[0]) == heapq.heappop(plain)
            size = drop_first(heap, size)
    assert size == len(plain)


def test_a_change_to_a_helper_in_another_file_reaches_the_kept_loop(tmp_path):
    package = shutil.copytree(
        ROOT / "distpc", tmp_path / "distpc", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "loop.py").write_text(
        "from distpc.core.compiler import compiled\nfrom distpc.factor import FACTOR\n"
        "@compiled\ndef scaled(x): return FACTOR * x\n"
    )
    script = "from distpc.loop import scaled; print(scaled(1), len(scaled.stats.cache_hits))"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kept"), "PYTHONPATH": str(tmp_path)}

    def value_and_hits(factor):
        (package / "factor.py").write_text(f"FACTOR = {factor}")
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split()

    assert [value_and_hits(factor) for factor in (2, 2, 30)] == [
        ["2", "0"],
        ["2", "1"],
        ["30", "0"],
    ]
    assert len(list((tmp_path / "kept").rglob("*.nbc"))) == 1
