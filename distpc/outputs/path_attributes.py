"""path_attributes.csv. It has millions of rows, so what they repeat is spelt only once."""

from collections.abc import Sequence

import numpy as np

from distpc.core.arrays import IntArray, changes, members, owners
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network
from distpc.outputs.long_csv import Column, Spelt, spelt, write_long_csv
from distpc.outputs.tables import path_keys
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
    keys, spans = path_keys(network), attributes.windows.table()
    key_text, span_text = spelt(keys), spelt(spans)

    def fields(cells: slice) -> list[Column]:
        path, starts = members(network.pair_starts, pair[cells])
        own_window, first = window[cells][owners(starts)], path[0]
        found: list[Column] = [Spelt(key_text[first : path[-1] + 1], path - first)]
        found += [Spelt(span_text, own_window)] if timed else []
        # Single precision is what the likelihood uses, and it prints in half the digits.
        return found + list(attributes.values(network, names, path, own_window).T)

    parts = [slice(start, start + _CELLS_AT_ONCE) for start in range(0, len(pair), _CELLS_AT_ONCE)]
    write_long_csv(file, [*keys, *(spans if timed else []), *names], fields, parts)
