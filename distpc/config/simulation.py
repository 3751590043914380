"""The `simulation` section."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveInt,
    field_validator,
    model_validator,
)

from distpc.config.section import AnyCase, Date, Section, Share
from distpc.core import limits
from distpc.core.clock import minute_of_day

Spread = Annotated[float, Field(ge=0, le=10)]


class Tastes(Section):
    line: Spread = 0
    """The sd of the utility that each line has for all riders."""
    interchange: Spread = 0
    """The same for changing trains at each station."""
    passage: Spread = 0
    """The same for each change from one line to a platform of another."""
    path: Spread = 0
    """The same for each path and its way back, which the estimator has no effect for."""


def _as_tastes(value: Any) -> Any:
    return value if isinstance(value, Mapping | Tastes) else {"line": value, "interchange": value}


class Hold(Section):
    line: str
    """The line that stands still."""
    day: PositiveInt = 1
    """On which of the simulated days, from 1."""
    start: str = "08:00"
    """From this time of day."""
    minutes: Annotated[float, Field(gt=0, le=120)] = 40
    """For this long."""

    @field_validator("start")
    @classmethod
    def _time_of_day(cls, start: str) -> str:
        minute_of_day(start)
        return start


class Simulation(Section):
    """What `distpc simulate` makes. The built-in city is used when `data` names no trains."""

    city: Annotated[Literal["grid", "paper"], AnyCase] = "grid"
    """The built-in city, if `data` names no trains: `grid`, or the 7 stations of the `paper`."""
    size: Annotated[int, Field(ge=2, le=12)] = 3
    """The grid's lines each way: 57 stations at 3, and 301 at 7."""
    start: Date | None = None
    """The first day. If left out, the first with trains."""
    days: Annotated[int, Field(ge=1, le=366)] = 1
    """How many days."""
    cards: PositiveInt = 5_000
    """How many cards."""
    trips_per_card: Annotated[float, Field(ge=1, le=10_000)] = 6
    """The mean trips of a card. With `commuters`, commutes come on top, and a commuter makes one
    fewer of these other trips."""
    crowding: Annotated[Literal["none", "steady", "peak", "capacity"], AnyCase] = "peak"
    """A built-in city's: `none`, `steady` or `peak`. With `capacity`, on any network, trains fill
    up, first come first served."""
    capacity: PositiveInt | None = None
    """Riders a train. If left out, so many that 1.5% of departures would be over it."""
    push_in: Annotated[int, Field(ge=1, le=limits.TIMES_LEFT_BEHIND)] | None = None
    """A rider who has been left this many times boards a full train."""
    squeeze: Annotated[float, Field(ge=0, le=0.3)] = 0
    """The sd of a train's own capacity, as a share of `capacity`."""
    mingle: bool = False
    """Riders do not queue, so a full train leaves any of them behind."""
    seat_seekers: Share = 0
    """The share of cards that let one half-full train go. They do not count as left behind."""
    commuters: Share = 0
    """The share of cards that go to work and back on nine weekdays in ten, at their own usual
    times."""
    habit: Share = 0
    """The chance that a rider reuses their usual likings for the paths between two stations, in
    either direction, and does not choose afresh. One trip alone stays a logit choice with the true
    coefficients."""
    habit_form: Annotated[Literal["keep", "by_card", "drift", "taste"], AnyCase] = "keep"
    """`keep`; `by_card`, where that chance differs between cards; `drift`, where the usual path is
    chosen again every 8 days or so; or `taste`, a liking for each path that is only correlated from
    day to day."""
    pace: Annotated[float, Field(ge=0, le=0.9)] = 0
    """The share of the variance of log walks that belongs to the card."""
    passages: Annotated[float, Field(ge=0, le=1)] = 0
    """The sd of the log of each pair of platforms' transfer walk about its station's."""
    queues: Annotated[float, Field(ge=0, le=600)] = 0
    """Mean seconds added at the gates at the top of a peak. Each station has 0.3 to 1.7 times
    that."""
    own_ways: Share = 0
    """The share of the rest of a walk's variance that a card repeats at a station: it keeps to one
    of two ways in and out, and to its car."""
    stairs: Annotated[float, Field(ge=0, le=10)] = 0
    """Seconds that each rider who leaves a train adds to the queue at its stairs."""
    running: Annotated[float, Field(ge=0, le=120)] = 0
    """The most seconds that a rider gains by running for a train."""
    gate_clocks: Annotated[float, Field(ge=0, le=600)] = 0
    """The sd, in seconds, of the errors of the stations' gate clocks."""
    linger: Annotated[float, Field(ge=0, le=0.5)] = 0
    """The share of riders who linger."""
    delays: Annotated[float, Field(ge=0, le=60)] = 0
    """The sd, in seconds, of the change in a run's delay from stop to stop, in a built-in city.
    `trains` is then what ran, and `timetable` the plan."""
    held: Hold | None = None
    """A line of a built-in city that stands still once. `timetable` is then the plan."""
    tastes: Annotated[Tastes, BeforeValidator(_as_tastes)] = Tastes()
    """Likings that no attribute holds. One number is the sd for lines and for interchanges."""
    headways: dict[str, Annotated[float, Field(ge=0.25, le=10)]] = {}
    """Factors on the grid's headways, by line, such as `{Red: 1.5}`."""
    parameters: dict[str, float] = {}
    """True values, by name; the paper's if left out. Riders mind `crowding` (-0.16) if `model` has
    it, which needs `crowding: capacity`."""
    seed: NonNegativeInt = 0
    """Of riders and trains."""
    card_seed: NonNegativeInt | None = None
    """Of what lasts in a card: its features, class, panel effect, commute, habits and pace. Two
    simulations with one `card_seed` and different `seed`s are two periods of the same riders."""
    changed_class: Share = 0
    """The share of cards that have left their own class for the next. It needs `card_seed`, and a
    larger share includes the cards of a smaller one."""
    city_seed: NonNegativeInt = 0
    """Of the layout and the `tastes`."""
    format: Annotated[Literal["csv", "parquet"], AnyCase] = "csv"
    """`csv` or `parquet`."""

    @model_validator(mode="after")
    def _changes_from_something(self) -> Self:
        if self.changed_class and self.card_seed is None:
            raise ValueError("`changed_class` needs a `card_seed`")
        return self

    @property
    def trips(self) -> int:
        """A rough upper limit on the number of trips that will be made."""
        return round(self.cards * (self.trips_per_card + 2 * self.commuters * self.days))
