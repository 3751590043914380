"""The parameters of a model: their names, and their places in the likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distpc.choice.quadrature import FIRST_NODES
from distpc.config import Panel
from distpc.core.arrays import Array, BoolArray, FloatArray, IntArray
from distpc.data.products import Products


class Blocks(NamedTuple):
    """Values laid out as the likelihood reads them. A shared parameter stands in several places."""

    beta: Array  # class, attribute
    sigma: Array  # class
    theta: Array  # class, feature


@dataclass(frozen=True)
class Specification:
    """One model: its terms, classes and panel effect, and so its parameters."""

    attributes: list[str]  # the columns of a shard's z
    features: list[str]  # the columns of a shard's x
    shared: list[str]
    by_class: list[str]
    classes: int = 1
    panel: Panel | None = None
    nodes: int = FIRST_NODES
    fixed: Mapping[str, float] = field(default_factory=dict)
    products: Products = field(default_factory=Products)
    # What the effects add to the utility of each pattern of paths; empty if there are none.
    offsets: FloatArray = field(default_factory=lambda: np.zeros(0), compare=False)

    @property
    def terms(self) -> list[str]:
        """The columns of z, and then the panel's loading unless it is one of them."""
        return list(dict.fromkeys(self.attributes + ([self.panel.loading] if self.panel else [])))

    @property
    def path_attributes(self) -> list[str]:
        """The path attributes that the terms are made of."""
        return self.products.attributes(self.terms)

    @cached_property
    def _layout(self) -> tuple[list[str], Blocks]:
        names: list[str] = []
        places = Blocks(
            np.full((self.classes, len(self.attributes)), -1),
            np.full(self.classes, -1),
            np.full((self.classes, len(self.features)), -1),
        )

        def number(name: str) -> int:
            names.append(name)
            return len(names) - 1

        for name in self.shared:
            places.beta[:, self.attributes.index(name)] = number(name)
        for k in range(self.classes):
            for name in self.by_class:
                places.beta[k, self.attributes.index(name)] = number(f"{name}[{k + 1}]")
        if self.panel and self.panel.by_class:
            places.sigma[:] = [number(f"sigma[{k + 1}]") for k in range(self.classes)]
        elif self.panel:
            places.sigma[:] = number("sigma")
        for k in range(self.classes - 1):
            places.theta[k] = [number(f"membership.{name}[{k + 1}]") for name in self.features]
        return names, places

    @property
    def names(self) -> list[str]:
        return self._layout[0]

    @property
    def places(self) -> Blocks:
        """The parameter in each place, or -1 where the place holds 0."""
        return self._layout[1]

    @cached_property
    def free(self) -> BoolArray:
        return np.array([name not in self.fixed for name in self.names], bool)

    def offsets_of(self, pattern: IntArray) -> FloatArray:
        return self.offsets[pattern] if len(self.offsets) else np.zeros(len(pattern))

    def spread(self, values: FloatArray) -> Blocks:
        """Put parameter values in their places."""
        padded = np.append(values, 0.0)
        return Blocks(*(padded[place] for place in self.places))

    def collect(self, blocks: Blocks) -> FloatArray:
        """The reverse of `spread`."""
        values = np.zeros(len(self.names) + 1)
        for place, block in zip(self.places, blocks, strict=True):
            values[place] = block
        return values[:-1]

    @cached_property
    def chain(self) -> FloatArray:
        """The matrix that sums derivatives by place into derivatives by parameter."""
        places = np.concatenate([place.ravel() for place in self.places])
        return np.asarray(places[:, None] == np.arange(len(self.names)), float)

    def assign(self, values: FloatArray, given: Mapping[str, float] | None = None) -> FloatArray:
        """`values` with some given by name, and the fixed ones set."""
        named = {**(given or {}), **self.fixed}
        return np.array([named.get(n, v) for n, v in zip(self.names, values, strict=True)], float)

    def canonical(self, values: FloatArray) -> FloatArray:
        """The same model with sigma positive, and classes by descending first coefficient."""
        beta, sigma, theta = self.spread(values)
        sigma, order = np.abs(sigma), np.arange(self.classes)
        if not any(name.endswith("]") for name in self.names if name in self.fixed):
            first = beta[:, self.attributes.index(self.by_class[0])] if self.by_class else sigma
            order = np.argsort(-first, kind="stable")
        return self.assign(
            self.collect(Blocks(beta[order], sigma[order], theta[order] - theta[order[-1]]))
        )
