"""What the model reads of each card: its membership features, and its factors of products."""

from collections.abc import Collection, Mapping

from distpc.config import Config, Model, factors_of
from distpc.core.errors import ConfigError, DataError, Notice
from distpc.core.text import counted, suggestion
from distpc.data.features import NO_VALUE, Regressor, Statistics, indicator, regressors
from distpc.data.products import Products
from distpc.data.trip_counts import TripCounts


def card_columns_of(model: Model, products: Products, present: Collection[str]) -> list[str]:
    """The cards' columns that a model needs. `present` are those that a table gives.

    A product among the membership features comes after its factors.
    """
    membership = [name for name in model.membership if name != "constant"]
    names = [
        name
        for term in (membership if max(model.classes) > 1 else [])
        for name in ([term] if term in present else [*factors_of(term), term])
    ]
    return list(dict.fromkeys([*names, *(name.partition("=")[0] for name in products.features)]))


def membership_features(
    config: Config, counts: TripCounts, notices: list[Notice]
) -> list[Regressor]:
    """The columns of x, the matrix from which class membership follows."""
    model, columns = config.choice_model, []
    for name in model.membership if max(model.classes) > 1 else ():
        found = regressors(name, counts.features.get(name, Statistics()), notices)
        if not found and config.own_model:
            raise DataError(
                f"model.membership: {name} is the same for every card, so it cannot tell the "
                "classes apart. Drop it; `constant` is the intercept."
            )
        columns += found
    return columns


def product_features(counts: TripCounts, notices: list[Notice]) -> list[Regressor]:
    """The card features that multiply attributes, in the order of `Products.features`."""
    return [_factor(name, counts.features, notices) for name in counts.products.features]


def _factor(name: str, known: Mapping[str, Statistics], notices: list[Notice]) -> Regressor:
    column, has_level, level = name.partition("=")
    statistics = known[column]
    found, levels = regressors(column, statistics, notices), statistics.levels
    if not found:
        raise DataError(
            f"model: {column} is the same for every card, so a product with it adds nothing. "
            "Drop that term."
        )
    if levels and level not in levels:
        raise ConfigError(
            f"model: {column} is text, so a product must name one of its values, as in "
            f"`in_vehicle * {found[0].name}`. {suggestion(level, levels)}"
        )
    if has_level and not levels:
        raise ConfigError(f"model: {column} holds numbers. Write it without `={level}`.")
    if levels.get(NO_VALUE) and level != NO_VALUE:
        cards = counted(levels[NO_VALUE], "{card, which counts|cards, which count}")
        message = f"{column} is empty for {cards} as not {level}."
        notices.append(Notice("feature_filled", message))
    return indicator(column, level, statistics) if levels else found[0]
