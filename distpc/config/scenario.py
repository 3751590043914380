"""A scenario: part of a config, to lay over a run's, and a list of changes to the service."""

from operator import attrgetter
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import Field, field_validator, model_validator

from distpc.config.data import Data
from distpc.config.journeys import Journey, Paths
from distpc.config.running import Cluster
from distpc.config.section import AnyCase, Section, merged
from distpc.config.whole import Config
from distpc.core.errors import ConfigError
from distpc.core.text import listing, without_credentials

Factor = Annotated[float, Field(ge=0.1, le=10)]
_OF_THE_RIDERS = (
    *(
        "trips",
        "taps",
        "choices",
        "passengers",
        "join_within",
        "share_of_riders",
        "holidays",
        "timezone",
    ),
    *("select.origins", "select.destinations", "select.cards", "period.dates"),
    *("period.hours", "period.days", "period.exclude"),
)


class Change(Section):
    line: str | None = None
    """The line that the change applies to."""
    close_line: str | None = None
    """A line that does not run."""
    close_station: str | None = None
    """A station at which trains do not stop."""
    close_link: tuple[str, str] | None = None
    """Two stations between which no train runs."""
    headway: Factor | None = None
    """A factor on the line's headways."""
    run_time: Factor | None = None
    """A factor on its run times."""
    capacity: Factor | None = None
    """A factor on the riders that its trains hold."""

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        scales = self.headway or self.run_time or self.capacity
        if sum(map(bool, (self.close_line, self.close_station, self.close_link, scales))) != 1:
            raise ValueError(
                "each change is one of {close_line: L}, {close_station: A}, {close_link: [A, B]} "
                "and {line: L, headway: FACTOR, run_time: FACTOR, capacity: FACTOR}"
            )
        if scales and not self.line:
            raise ValueError("`headway`, `run_time` and `capacity` need a `line`")
        return self

    def __str__(self) -> str:
        on = f" on line {self.line}" if self.line else ""
        if self.close_line:
            return f"Line {self.close_line} does not run."
        if self.close_station:
            return f"Trains{on} do not stop at {self.close_station}."
        if self.close_link:
            return "No train{} runs between {} and {}.".format(on, *self.close_link)
        scaled = {"headways": self.headway, "run times": self.run_time}
        parts = [f"{name} are {by:g} times as long" for name, by in scaled.items() if by]
        parts += [f"trains hold {self.capacity:g} times as many"] if self.capacity else []
        return f"On line {self.line}, {' and '.join(parts)}."


class Scenario(Section):
    data: Data = Data()
    """Tables that replace the run's, such as new trains."""
    journey: Journey = Journey()
    """Keys that replace the run's, such as a transfer's walk."""
    paths: Paths = Paths()
    """Keys that replace the run's."""
    changes: tuple[Change, ...] = ()
    """Closures, and changes to lines."""
    crowding: Annotated[Literal["responsive", "fixed"] | None, AnyCase] = None
    """`responsive` fills the changed trains; `fixed` keeps the run's crowding."""
    cluster: Cluster = Cluster()
    """Where the workers run."""

    @field_validator("changes", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        return [value] if isinstance(value, dict) else value

    def require_possible(self, place: str) -> None:
        """Refuse keys that a forecast cannot act on. `place` names the scenario in messages."""
        for name in _OF_THE_RIDERS:
            if attrgetter(name)(self.data) != attrgetter(name)(Data()):
                raise ConfigError(
                    f"{place}: a forecast keeps the run's riders. Take out `data.{name}`."
                )
        if self.data.stairs:
            raise ConfigError(f"{place}: no attribute holds the stairs. Take out `data.stairs`.")
        for name in ("left_behind_by_departure", "delays"):
            if getattr(self.data, name):
                raise ConfigError(f"{place}: a forecast works by window. Take out `data.{name}`.")
        if self.data.left_behind and self.crowding == "responsive":
            raise ConfigError(
                f"{place}: `data.left_behind` says who is left behind, and `crowding: responsive` "
                "would work it out. Take one of them out."
            )
        if "walk_speed" in self.journey.model_fields_set and not self.data.walks:
            raise ConfigError(
                f"{place}: the run's walks are in seconds, so journey.walk_speed needs "
                "`data.walks` in metres. Add that, or set journey.transfer.median."
            )

    def sentences(self) -> list[str]:
        """What changes, in words."""
        said = [
            f"The {name} table is "
            f"{', '.join(map(without_credentials, source.path)) or 'a DataFrame'}."
            for name, source in self.data.sources().items()
        ]
        shown: Any = {
            "data": {"period", "select"},
            "journey": True,
            "paths": True,
            "crowding": True,
        }
        settings = pd.json_normalize(
            self.model_dump(mode="json", include=shown, exclude_unset=True)
        )
        said += [
            f"{key} is {listing(value, 99) if isinstance(value, list) else value}."
            for key, (value,) in settings.items()
        ]
        return said + [str(change) for change in self.changes]


def laid_over(config: Config, scenario: Scenario) -> Config:
    """A table of the scenario replaces the run's whole; other keys replace it one by one."""
    data: dict[str, Any] = {n: getattr(scenario.data, n) for n in scenario.data.model_fields_set}
    if scenario.data.has_trains:
        data = {"trains": None, "gtfs": None, "runs": None, "added_runs": None} | data
    if "period" in data:  # what the run left out is no typical service in a forecast either
        data["period"] = data["period"].model_copy(update={"exclude": config.data.period.exclude})
    sections = {"data": config.data.model_copy(update=data)}
    # Gate clocks only matter to taps, and may name a station that the scenario closes.
    config = config.model_copy(
        update={"journey": config.journey.model_copy(update={"gate_clocks": None})}
    )
    for name in ("journey", "paths"):
        ours, theirs = getattr(config, name), getattr(scenario, name)
        tree = merged(ours.model_dump(), theirs.model_dump(exclude_unset=True))
        sections[name] = type(ours).model_validate(tree)
    return config.model_copy(update=sections)
