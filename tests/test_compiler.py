"""Loops compiled by distpc's shorter way give what plain Python gives."""

import heapq
import math
import os
import shutil
import subprocess
import sys
import threading
import time
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpc.core.compiler import in_place, inlined, unsigned
from distpc.core.elementary import exp
from distpc.core.heap import Heap, drop_first, push
from distpc.core.turns import in_turn
from tests.helpers import ROOT


class Tables(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    shift: tuple[int, float]
    doubles: bool


@inlined
def item(tables, row, column):
    return tables.source[row, unsigned(column), -1] * (1 + tables.doubles)


@in_place
def mirror(tables):
    for row in range(len(tables.source)):
        for column in range(tables.source.shape[1]):
            value = item(tables, row - tables.shift[0], column) + tables.source[row][column][0]
            tables.target[-1 - row, column] += value + tables.shift[1]


@pytest.mark.parametrize("layout", ["C", "F", "strided"])
@pytest.mark.parametrize("kind", [np.float32, np.int16, bool])
def test_any_index_into_any_layout(layout, kind):
    source = np.random.default_rng(0).integers(3, size=(8, 10, 3)).astype(kind)
    source = source[::-2, 1::2] if layout == "strided" else source[:4, :5].copy(layout)
    found, expected = (np.ones((4, 5), order=layout.replace("strided", "C")) for _ in range(2))
    mirror(Tables(source, found, (2, 0.5), True))
    mirror.py_func(Tables(source, expected, (2, 0.5), True))
    np.testing.assert_array_equal(found, expected)


@in_place
def visit(start, stop, step, seen):
    count = 0
    for value in range(start, stop, step):
        seen[count], count = value, count + 1
    return count


@settings(deadline=None)
@given(*[st.integers(-9, 9)] * 2, st.integers(-4, 4).filter(bool))
def test_ranges(start, stop, step):
    seen = np.zeros(20, int)
    assert list(seen[: visit(start, stop, step, seen)]) == list(range(start, stop, step))


@in_place
def extremes(a, b, c):
    return min(a, b), max(a, b, c), int(c)


@pytest.mark.parametrize(
    "numbers", [(1, 2.5, -7.9), (np.int8(-3), -4, 2), (math.nan, 1.0, 3.5), (1.0, math.nan, 0.5)]
)
def test_min_max_and_int(numbers):
    np.testing.assert_array_equal(extremes(*numbers), extremes.py_func(*numbers))


@in_place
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


def test_the_second_to_need_a_loop_waits_for_the_first(tmp_path):
    order = []

    def second():
        with in_turn(tmp_path / "lock", patience=600):
            order.append("second")

    with in_turn(tmp_path / "lock"):
        (thread := threading.Thread(target=second)).start()
        time.sleep(0.2)
        order.append("first")
    thread.join()
    assert order == ["first", "second"]


@pytest.mark.parametrize("name", ["lock", "no such folder/lock"])
def test_work_goes_ahead_if_the_lock_is_kept_or_cannot_be_made(tmp_path, name):
    with in_turn(tmp_path / "lock"), in_turn(tmp_path / name, patience=0.05):
        assert [file.name for file in tmp_path.iterdir()] == ["lock"]


def test_a_change_to_a_helper_in_another_file_reaches_the_kept_loop(tmp_path):
    package = shutil.copytree(
        ROOT / "distpc", tmp_path / "distpc", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "loop.py").write_text(
        "from distpc.core.compiler import in_place\nfrom distpc.factor import FACTOR\n"
        "@in_place\ndef scaled(x): return FACTOR * x\n"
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
