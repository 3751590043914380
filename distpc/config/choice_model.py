"""The sections on the choice model and its estimation."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from distpc.config.section import AnyCase, AutoFlag, Names, Section, as_list, auto_as_none
from distpc.core import limits


def factors_of(term: str) -> list[str]:
    """The names that a term multiplies: one, unless it is a product such as `a * b`."""
    return [re.sub(r"\s*=\s*", "=", name.strip()) for name in term.split("*")]


class Panel(Section):
    loading: str = "fastest"
    """The attribute that the panel effect multiplies."""
    by_class: bool = False
    """Give each class its own sigma."""
    rule: Annotated[Literal["grid", "hermite", "midpoint"], AnyCase] = "grid"
    """How to integrate: `grid`, `hermite`, or the paper's `midpoint`."""
    nodes: Annotated[int, Field(ge=2, le=limits.NODES)] | None = None
    """For `grid` and `hermite`. If left out, 16, doubled while that matters."""
    lower: float = -3
    """For `midpoint`: the lowest panel effect."""
    upper: float = 3
    """For `midpoint`: the highest."""
    step: PositiveFloat = 1
    """For `midpoint`: the step between nodes."""

    @model_validator(mode="after")
    def _fits_the_rule(self) -> Self:
        if self.rule != "midpoint":
            if self.model_fields_set & {"lower", "upper", "step"}:
                raise ValueError("`lower`, `upper` and `step` need `rule: midpoint`")
        elif self.nodes is not None:
            raise ValueError("the midpoint rule takes `lower`, `upper` and `step`, not `nodes`")
        elif not 2 <= (self.upper - self.lower) / self.step <= limits.NODES:
            raise ValueError(f"from `lower` to `upper` must be 2 to {limits.NODES} steps")
        return self


class Model(Section):
    classes: Annotated[
        list[Annotated[int, Field(ge=1, le=limits.CLASSES)]],
        BeforeValidator(as_list),
        Field(min_length=1),
    ] = [1]
    """The number of classes, or a list: each is fitted, and the best BIC kept."""
    shared: Names = []
    """Terms with one coefficient for all classes: attributes, or products such as `transfers *
    in_vehicle` and `in_vehicle * age`."""
    by_class: Names = []
    """Terms with a coefficient for each class."""
    membership: Names = ["constant"]
    """What predicts a card's class: card features, columns of `passengers` or `trips`, or products
    of those."""
    panel: Panel | None = None
    """A card's own lasting leaning. None if left out."""
    start: dict[str, float] = {}
    """Starting values, as `parameter: value`."""
    fixed: dict[str, float] = {}
    """Values that are not estimated. With all fixed, the run reports the log-likelihood there."""
    habit: AutoFlag = None
    """`true` takes one trip of each routine, and `false` every trip. `auto` tests for habit."""
    effects: AutoFlag = None
    """Whether each line, interchange and passage has a utility of its own. `auto` keeps those
    effects if the data clearly shows them."""

    @property
    def names_terms(self) -> bool:
        """A section that only sets `habit` or `effects` keeps the default model."""
        return not self.model_fields_set or bool(self.model_fields_set - {"habit", "effects"})

    @model_validator(mode="after")
    def _is_a_model(self) -> Self:
        attributes = self.shared + self.by_class
        if not attributes and self.names_terms:
            raise ValueError(
                "name the attributes under `shared` or `by_class`: when this section is there, "
                "it is the whole model"
            )
        for names in (attributes, self.membership):
            terms = [sorted(factors_of(name)) for name in names]
            twice = {name for name, t in zip(names, terms, strict=True) if terms.count(t) > 1}
            if twice:
                raise ValueError(f"{', '.join(sorted(twice))} is listed twice")
        if max(self.classes) > 1 and not (self.by_class or (self.panel and self.panel.by_class)):
            raise ValueError("several classes need something to differ in: fill `by_class`")
        return self

    @property
    def columns(self) -> list[str]:
        """The terms of the utility, and the panel's loading."""
        loading = [self.panel.loading] if self.panel else []
        return list(dict.fromkeys(self.shared + self.by_class + loading))

    @property
    def variables(self) -> list[str]:
        """The `columns`, and the factors of those that are products."""
        return list(
            dict.fromkeys(n for term in self.columns for n in (term, *factors_of(term)) if n)
        )

    @property
    def card_variables(self) -> list[str]:
        """The names that may stand for a column about cards."""
        products = [term for term in (*self.membership, *self.columns) if "*" in term]
        factors = (name.partition("=")[0] for term in products for name in factors_of(term))
        return list(dict.fromkeys([*self.membership, *filter(None, factors)]))

    def as_given(self) -> dict[str, Any]:
        given = super().as_given()
        return given | {n: "auto" for n in ("habit", "effects") if given.get(n, False) is None}


DEFAULT_MODEL = Model(
    classes=[2],
    shared=["in_vehicle", "log_path_size"],
    by_class=["out_of_vehicle", "transfers", "denied_wait"],
    membership=["constant", "days_per_week", "first_departure_sd", "stations_70"],
    panel=Panel(),
)


class Estimation(Section):
    starts: Annotated[
        Annotated[int, Field(ge=1, le=10_000)] | None, BeforeValidator(auto_as_none)
    ] = None
    """Starting points for several classes. `auto` takes 12 to 64, more on less data."""
    seed: NonNegativeInt = 0
    """Of the starts and of every sample."""
    hessian: Annotated[Literal["gradient", "fornberg"], AnyCase] = "gradient"
    """`gradient` for differences of the gradient, or `fornberg` for the paper's stencil."""
    max_iterations: PositiveInt = 500
    """The most iterations of BFGS."""
    holdout: Annotated[float, Field(ge=0, le=0.9)] = 0
    """The share of cards kept out, to score the model on."""
    calibration_moves: list[dict[str, float]] = []
    """How far each estimate moved with the walks and crowding of each half of the cards. A run
    writes this into its `config.fitted.yaml`, so that a refit's intervals still allow for it."""
