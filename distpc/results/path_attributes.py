"""path_attributes.csv, which has millions of rows and so is written in parts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from distpc.core.arrays import IntArray, changes, members, owners
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network
from distpc.results.csv_files import write_csv_in_parts
from distpc.results.tables import path_keys
from distpc.runtime.storage import Location

_CELLS_AT_ONCE = 20_000


def write_path_attributes(
    file: Location, network: Network, attributes: Attributes, names: Sequence[str], cells: IntArray
) -> None:
    """The attributes for some cells (pair * windows + window, ascending)."""
    timed = attributes.vary_in_time(names)
    pair, window = np.divmod(cells, len(attributes.windows))
    if not timed:
        pair, window = pair[changes(pair)], window[changes(pair)]
    keys, spans = path_keys(network), attributes.windows.table().astype("category")

    def rows(first: int) -> pd.DataFrame:
        path, starts = members(network.pair_starts, pair[first : first + _CELLS_AT_ONCE])
        own = window[first + owners(starts)]
        columns = {name: keys[name].array.take(path) for name in keys}
        columns |= {name: spans[name].array.take(own) for name in spans if timed}
        # Single precision is what the likelihood uses, and it prints in half the digits.
        values = attributes.values(network, names, path, own).astype(np.float32)
        return pd.DataFrame(columns | dict(zip(names, values.T, strict=True)), copy=False)

    write_csv_in_parts(file, rows, range(0, len(pair), _CELLS_AT_ONCE))
