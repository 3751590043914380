"""A scenario: part of a config, to lay over a run's, and a list of changes to the service."""

from operator import attrgetter
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BeforeValidator, Field, field_validator

from distpc.config.changes import Change
from distpc.config.data import SERVICE_TABLES, TRAIN_TABLES, Data, Source
from distpc.config.journeys import Journey, Paths
from distpc.config.running import Cluster
from distpc.config.section import AnyCase, Section, merged
from distpc.config.whole import Config
from distpc.core.errors import ConfigError
from distpc.core.text import listing, without_credentials

OTHERS = "others"  # in `demand.growth`: the stations that are not named
_Growth = Annotated[float, Field(ge=0, le=10)]
_Days = Annotated[float, Field(ge=0, le=366)]
_Worth = Annotated[float, Field(ge=0, le=1440)]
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


def _by_station(value: Any) -> Any:
    return value if isinstance(value, dict) else {OTHERS: value}


def _place(source: Source) -> str:
    return ", ".join(map(without_credentials, source.path)) or "a DataFrame"


class Demand(Section):
    growth: Annotated[dict[str, _Growth], BeforeValidator(_by_station)] = {}
    """A factor on the run's trips, or one for each of some stations and for the `others`."""
    trips: Source | None = None
    """Trips a day by origin, destination and time of day, as from a regional model."""

    def sentences(self) -> list[str]:
        named = {name: by for name, by in self.growth.items() if name != OTHERS}
        said = [f"There are {by:g} times as many trips to and from {n}." for n, by in named.items()]
        if (by := self.growth.get(OTHERS, 1)) != 1:
            said.append(f"There are {by:g} times as many {'other ' if named else ''}trips.")
        if self.trips:
            said.append(f"Where it has rows, the trips are those of {_place(self.trips)}.")
        return said


class Year(Section):
    weekdays: _Days = 250
    """The days that are like the run's weekdays."""
    weekends: _Days = 115
    """Those that are like its weekend days, with the holidays."""


class Scenario(Section):
    data: Data = Data()
    """Tables that replace the run's, such as new trains."""
    journey: Journey = Journey()
    """Keys that replace the run's, such as a transfer's walk."""
    paths: Paths = Paths()
    """Keys that replace the run's."""
    changes: tuple[Change, ...] = ()
    """Closures, new lines, and changes to lines."""
    demand: Demand = Demand()
    """How the trips differ from the run's."""
    minutes_without_path: _Worth = 60
    """What a trip that loses its path counts as a loss, in minutes aboard."""
    minutes_with_new_path: _Worth = 0
    """What a trip that had no path before counts as a gain."""
    days_a_year: Year = Year()
    """By which a day's benefits become a year's."""
    crowding: Annotated[Literal["responsive", "fixed"] | None, AnyCase] = None
    """`responsive` fills the changed trains; `fixed` keeps the run's crowding."""
    cluster: Cluster = Cluster()
    """Where the workers run."""

    @field_validator("changes", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        return [value] if isinstance(value, dict) else value

    @property
    def changes_service(self) -> bool:
        return bool(
            self.changes
            or any(own.model_fields_set for own in (self.data, self.journey, self.paths))
        )

    def require_possible(self, place: str) -> None:
        """Refuse keys that a forecast cannot act on. `place` names the scenario in messages."""
        for name in _OF_THE_RIDERS:
            if attrgetter(name)(self.data) != attrgetter(name)(Data()):
                raise ConfigError(
                    f"{place}: a forecast keeps the run's riders, and `demand` says how many "
                    f"travel. Take out `data.{name}`."
                )
        for name in ("left_behind_by_departure", "delays"):
            if getattr(self.data, name):
                raise ConfigError(
                    f"{place}: single trains follow from the run's and from the changes. Take out "
                    f"`data.{name}`."
                )
        for name in self.data.sources().keys() & SERVICE_TABLES:
            raise ConfigError(
                f"{place}: a forecast does not read `data.{name}`. Take it out. New trains go in "
                "`data.trains` or `data.gtfs`, and a fare in `changes`."
            )
        for name in self.data.sources().keys() & {"lines", "learnt_trains"}:
            raise ConfigError(
                f"{place}: a forecast has no taps from which to learn trains. Take out "
                f"`data.{name}`, and give a new line or other headways in `changes`."
            )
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
        said = [f"The {name} table is {_place(own)}." for name, own in self.data.sources().items()]
        shown: Any = {
            "data": {"period", "select"},
            "journey": True,
            "paths": True,
            "crowding": True,
            "minutes_without_path": True,
            "minutes_with_new_path": True,
            "days_a_year": True,
        }
        settings = pd.json_normalize(
            self.model_dump(mode="json", include=shown, exclude_unset=True)
        )
        said += [
            f"{key} is {listing(value, 99) if isinstance(value, list) else value}."
            for key, (value,) in settings.items()
        ]
        return [*map(str, self.changes), *self.demand.sentences(), *said]


def laid_over(config: Config, scenario: Scenario) -> Config:
    """A table of the scenario replaces the run's whole; other keys replace it one by one."""
    data: dict[str, Any] = {n: getattr(scenario.data, n) for n in scenario.data.model_fields_set}
    if scenario.data.has_trains:
        data = dict.fromkeys(TRAIN_TABLES) | data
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
