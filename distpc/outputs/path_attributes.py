"""path_attributes.csv. It has millions of rows, so what they repeat is spelt only once."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from distpc.core.arrays import IntArray, changes, members, owners
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network
from distpc.outputs.csv_files import Spelt, spelt, spelt_numbers, write_spelt
from distpc.outputs.tables import path_keys
from distpc.runtime.storage import Location

_CELLS_AT_ONCE = 20_000


def write_path_attributes(
    file: Location, network: Network, attributes: Attributes, names: Sequence[str], cells: IntArray
) -> None:
    """The attributes for some cells (pair * windows + window, ascending)."""
    timed = [name for name in names if attributes.vary_in_time([name])]
    pair, window = np.divmod(cells, len(attributes.windows))
    if not timed:
        pair, window = pair[changes(pair)], window[changes(pair)]
    keys, spans = path_keys(network), attributes.windows.table()
    key_text, span_text = spelt(keys), spelt(spans)

    def values(names: Sequence[str], path: IntArray, window: IntArray) -> pd.DataFrame:
        # Single precision is what the likelihood uses, and it prints in half the digits.
        found = attributes.values(network, names, path, window).astype(np.float32)
        return pd.DataFrame(found, columns=names, copy=False)

    def fields(cells: slice) -> list[Spelt]:
        path, starts = members(network.pair_starts, pair[cells])
        own_window = window[cells][owners(starts)]
        paths, place = np.unique(path, return_inverse=True)
        found, varying = [Spelt(key_text.take(paths), place)], values(timed, path, own_window)
        found += [Spelt(span_text, own_window)] if timed else []
        for is_timed, beside in itertools.groupby(names, timed.__contains__):
            if is_timed:
                found += [spelt_numbers(varying[name].to_numpy()) for name in beside]
            else:
                found.append(Spelt(spelt(values([*beside], paths, 0 * paths)), place))
        return found

    parts = [slice(start, start + _CELLS_AT_ONCE) for start in range(0, len(pair), _CELLS_AT_ONCE)]
    write_spelt(file, [*keys, *(spans if timed else []), *names], fields, parts)
