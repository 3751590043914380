"""Terms that are products, as `transfers * in_vehicle` (docs/method.md, Products)."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from distpc.config import factors_of
from distpc.core.arrays import FloatArray


@dataclass(frozen=True)
class Products:
    """The factors of each term that is a product, and which of those describe the card."""

    factors: dict[str, list[str]] = field(default_factory=dict)
    features: list[str] = field(default_factory=list)

    @classmethod
    def among(cls, terms: Sequence[str], attributes: Collection[str]) -> "Products":
        """A factor that is not one of the `attributes` is a card feature."""
        factors = {t: factors_of(t) for t in terms if "*" in t and t not in attributes}
        features = (name for own in factors.values() for name in own if name not in attributes)
        return cls(factors, list(dict.fromkeys(features)))

    def attributes(self, terms: Sequence[str]) -> list[str]:
        """The path attributes that some terms read."""
        names = (name for term in terms for name in self.factors.get(term, [term]))
        return [name for name in dict.fromkeys(names) if name not in self.features]

    def values(self, terms: Sequence[str], z: FloatArray, x: FloatArray) -> FloatArray:
        """The terms by row, from each row's `attributes(terms)` in z and its `features` in x."""
        if not self.factors:
            return z
        columns = dict(zip([*self.attributes(terms), *self.features], [*z.T, *x.T], strict=True))
        return np.column_stack(
            [np.prod([columns[n] for n in self.factors.get(t, [t])], axis=0) for t in terms]
        )
