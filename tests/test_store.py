"""Checkpoint files: NumPy's format in both directions, and damage that is noticed."""

import numpy as np
import pytest

from distpc.core.arrays import FloatArray
from distpc.core.errors import FolderError
from distpc.journey.journeys import TRAITS
from distpc.runtime.folder_store import FolderStore
from distpc.runtime.npz import read_arrays, write_arrays
from distpc.runtime.storage import Location

TABLE = np.arange(24.0).reshape(4, 6)
ARRAYS = {
    "rows": TABLE,
    "columns": np.asfortranarray(TABLE),
    "strided": TABLE[::2, ::-3],
    "empty": np.zeros((0, 3), np.int32),
    "single": np.array(7),
    "flags": TABLE > 9,
    "text": np.array(["Ash", "西直门"]),
    "records": np.ones(3, TRAITS),
}


def ours(file):
    with file.open("rb") as stream:
        return read_arrays(stream, str(file))


@pytest.mark.parametrize(
    ("write", "read"),
    [(write_arrays, np.load), (lambda stream, arrays: np.savez(stream, **arrays), ours)],
)
def test_numpy_reads_our_files_and_we_read_its(tmp_path, write, read):
    with (tmp_path / "file.npz").open("wb") as stream:
        write(stream, ARRAYS)
    found = dict(read(tmp_path / "file.npz"))
    assert found.keys() == ARRAYS.keys()
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(found[name], array, strict=True)
        assert found[name].flags.writeable  # else Numba would compile its loops again
    assert found["columns"].flags.f_contiguous


@pytest.mark.parametrize(
    "damage", [lambda held: held[:5000] + b"\xff" + held[5001:], lambda held: held[:5000]]
)
def test_a_damaged_checkpoint_is_named(tmp_path, damage):
    store, file = FolderStore(Location.at(tmp_path)), tmp_path / "fit.npz"
    store.save("fit", np.zeros(1000))
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(FolderError, match=r"fit\.npz is damaged.*to start afresh"):
        store.load("fit", FloatArray)
