"""Which lines, interchanges and passages each path uses (docs/method.md, Effects)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from distpc.core.arrays import FloatArray, IntArray, examples_of, members, owners, scramble
from distpc.network.legs import Legs

KINDS = ("line", "interchange", "passage")
LINE, INTERCHANGE, PASSAGE = range(len(KINDS))
KEYS = ["kind", "line", "station", "from_line", "towards"]


@dataclass(frozen=True)
class Incidence:
    """Paths that ride the same lines and make the same changes share a *pattern*. A large network
    has far fewer patterns than paths, so the likelihood takes one offset for each pattern."""

    keys: IntArray  # effect, KEYS; -1 where a key does not apply
    pattern: IntArray  # of each path
    starts: IntArray  # the entries of each pattern, in the two arrays below
    effect: IntArray
    weight: FloatArray

    @property
    def kind(self) -> IntArray:
        return self.keys[:, 0]

    @property
    def matrix(self) -> sparse.csr_array:
        """The incidence matrix, with a row for each pattern and a column for each effect."""
        shape = len(self.starts) - 1, len(self.keys)
        return sparse.csr_array((self.weight, self.effect, self.starts), shape)

    def offsets(self, effects: FloatArray) -> FloatArray:
        """What the effects add to the utility of each pattern."""
        return np.asarray(self.matrix @ effects)


def incidence_of(
    legs: Legs, links: IntArray, step_starts: IntArray, step_leg: IntArray
) -> Incidence:
    """A leg on track that several lines share takes the mean of their effects. They share their
    platforms too, so the first of them names a passage."""
    group, groups = pd.factorize(pd.Series(map(tuple, legs.lines)))
    first_line = np.array([lines[0] for lines in groups])[group]
    from_line = np.roll(first_line[step_leg], 1)
    from_line[step_starts[:-1]] = -1
    link = np.where(from_line < 0, 0, legs.link[step_leg])
    boarding = (group[step_leg] * len(links) + link) * (first_line.max() + 2) + from_line + 1
    boarding = pd.factorize(boarding)[0]

    # A boarding is a step without its last station. There are few, so a plain loop will do.
    entries = []
    for number, step in enumerate(examples_of(boarding).tolist()):
        lines, (station, towards) = legs.lines[step_leg[step]], links[link[step]]
        entries += [(number, 1 / len(lines), LINE, line, -1, -1, -1) for line in lines]
        if from_line[step] >= 0:
            entries.append((number, 1, INTERCHANGE, -1, station, -1, -1))
            entries.append((number, 1, PASSAGE, lines[0], station, from_line[step], towards))
    table = np.array(entries)
    keys, effect = np.unique(table[:, 2:].astype(np.int64), axis=0, return_inverse=True)
    by_boarding = sparse.csr_array((table[:, 1], (table[:, 0].astype(int), effect.ravel())))

    pattern = pd.factorize(np.add.reduceat(scramble(boarding), step_starts[:-1]))[0]
    steps, starts = members(step_starts, examples_of(pattern))
    matrix = (
        sparse.csr_array((np.ones(len(steps)), (owners(starts), boarding[steps]))) @ by_boarding
    )
    rows = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    return Incidence(keys, pattern.astype(np.int32), *rows)
