"""Checkpoint files."""

import numpy as np
import pytest

from distpc.core.arrays import FloatArray
from distpc.core.errors import FolderError
from distpc.runtime.folder_store import FolderStore
from distpc.runtime.storage import Location


@pytest.mark.parametrize(
    "damage", [lambda held: held[:5000] + b"\xff" + held[5001:], lambda held: held[:5000]]
)
def test_a_damaged_checkpoint_is_named(tmp_path, damage):
    store, file = FolderStore(Location.at(tmp_path)), tmp_path / "fit.npz"
    store.save("fit", np.zeros(1000))
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(FolderError, match=r"fit\.npz is damaged.*to start afresh"):
        store.load("fit", FloatArray)
