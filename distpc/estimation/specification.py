"""From the config's `model` section to a specification that the data can support."""

from dataclasses import replace

import numpy as np

from distpc.choice.observations import Totals
from distpc.choice.parameters import Specification
from distpc.choice.quadrature import FIRST_NODES
from distpc.choice.scales import Scales
from distpc.config import Config
from distpc.core.errors import ConfigError
from distpc.core.text import listing, suggestion
from distpc.estimation.default_model import as_one_class, without_term
from distpc.estimation.shards import Prepared

_ENOUGH_REPEATS, _ENOUGH_REPEATS_SHARE = 100, 0.05  # cards that choose more than once


def has_few_repeats(totals: Totals) -> bool:
    """Classes and the panel effect show in how a card's choices go together."""
    return totals.repeat_choosers < max(_ENOUGH_REPEATS, _ENOUGH_REPEATS_SHARE * totals.cards)


def specify(config: Config, prepared: Prepared) -> dict[int, Specification]:
    """The model's specification for one class, and for each number asked for."""
    options = config.choice_model
    base = Specification(
        options.shared + options.by_class,
        [regressor.name for regressor in prepared.membership],
        options.shared,
        options.by_class,
        panel=options.panel,
        nodes=(options.panel and options.panel.nodes) or FIRST_NODES,
        fixed=options.fixed,
        products=prepared.products,
    )
    known = replace(base, classes=max(options.classes)).names
    for key, named in (("start", options.start), ("fixed", options.fixed)):
        for name in named:
            if name not in known:
                raise ConfigError(
                    f"model.{key}: {name!r} is not a parameter. {suggestion(name, known)}"
                )
    models = {classes: replace(base, classes=classes) for classes in sorted({1, *options.classes})}
    if 1 not in options.classes:  # the baseline has no class 1 whose values could be fixed
        models[1] = replace(base, fixed={n: v for n, v in options.fixed.items() if "[" not in n})
    return models


def scales_of(prepared: Prepared) -> Scales:
    totals = prepared.used
    *attribute_sd, loading_sd = np.sqrt(totals.within_squares / max(totals.trips_with_choice, 1))
    features = [regressor.statistics for regressor in prepared.membership]
    return Scales(
        np.array(attribute_sd),
        0.0 if totals.binary_loading else loading_sd,
        np.array([statistics.mean for statistics in features]),
        np.array([statistics.sd for statistics in features]),
    )


def largest_default(config: Config, prepared: Prepared) -> tuple[Specification, list[str]]:
    """The default model less what is not worth trying, and what that is."""
    options, dropped = config.choice_model, []
    model = specify(config, prepared)[max(options.classes)]
    for name, squares in zip(model.attributes, prepared.used.within_squares, strict=False):
        if not squares:
            model = without_term(model, name)
            dropped.append(f"{name}, which is the same on every path of a trip")
    if has_few_repeats(prepared.used) or not model.by_class:
        model = replace(as_one_class(model), panel=None)
        dropped.append("the classes and the panel effect, as too few cards choose more than once")
    elif constant := set(options.membership) - {r.column for r in prepared.membership}:
        dropped.append(f"{listing(sorted(constant))}, the same for every card")
    return model, dropped
