"""The sections on walks, being left behind and paths."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    field_validator,
    model_validator,
)

from distpc.config.section import AnyCase, AutoFlag, Minutes, Offset, Resolution, Section
from distpc.core import limits
from distpc.core.clock import minute_of_day


class WalkSpeed(Section):
    mean: PositiveFloat = 1.2
    """The mean speed, in m/s."""
    sd: PositiveFloat = 0.5
    """Its standard deviation, in m/s."""


class Walk(Section):
    median: Annotated[float, Field(ge=1, le=3600)] | None = None
    """Seconds. Calibrated, or else 90 for access, 120 for a transfer and 70 for egress."""
    spread: Annotated[float, Field(ge=0.01, le=3)] | None = None
    """The sd of the log of the time. Calibrated, or else 0.5."""


class Peaks(Section):
    """Factors on the ways in and out, by time of day. Between two times they are interpolated."""

    weekdays: dict[str, Annotated[float, Field(ge=0.2, le=5)]] = {}
    """Factors by time of day, such as `{"06:00": 1, "08:00": 1.3, "10:00": 1}`."""
    weekends: dict[str, Annotated[float, Field(ge=0.2, le=5)]] = {}
    """The same for weekends and holidays."""

    @field_validator("*")
    @classmethod
    def _times_of_day(cls, factors: dict[str, float]) -> dict[str, float]:
        if len({minute_of_day(time) % 1440 for time in factors}) < len(factors):
            raise ValueError("a time of day is given twice. Keep one")
        return factors


class Journey(Section):
    """None stands for a value that is calibrated, or else takes its default."""

    calibrate: bool = True
    """Fit whatever is not given here or in `data.walks`."""
    detail: Annotated[Literal["full", "station"], AnyCase] = "full"
    """`full`, or `station` to learn no gate clocks, paces, passages, peaks, stairs, lingering,
    delays or missing runs."""
    walk_speed: WalkSpeed = WalkSpeed()
    """For walks that are given in metres."""
    access: Walk = Walk()
    """From the gate to the platform, at stations that `data.walks` lacks."""
    transfer: Walk = Walk()
    """From one platform to another, at such stations."""
    egress: Walk = Walk()
    """From the platform to the gate, at such stations."""
    entry_offset: Offset | None = None
    """Seconds added to every access walk, for clocks that differ. Calibrated, or else 0."""
    exit_offset: Offset | None = None
    """The same for every egress walk."""
    gate_clocks: dict[str, Annotated[float, Field(ge=-7200, le=7200)]] | None = None
    """By station, the seconds that its gates are fast, such as `{Elm: 300}`. Calibrated, or else
    0."""
    tap_in_resolution: Resolution | None = None
    """Seconds to which the gates round a tap-in down. Calibrated, or else 0."""
    tap_out_resolution: Resolution | None = None
    """The same for a tap-out."""
    train_time_error: Annotated[float, Field(ge=0, le=600)] | None = None
    """The scale, in seconds, of the error in the trains' times. Calibrated, or else 0."""
    stray_share: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The share of trips that no path explains. Calibrated, or else 0."""
    max_journey: Annotated[int, Field(ge=60, le=limits.JOURNEY_SECONDS)] = 10_800
    """Seconds. Longer trips are dropped and counted."""
    pace_spread: Annotated[float, Field(ge=0, le=1)] | None = None
    """The sd of the log of a card's walking pace. Calibrated, or else 0."""
    peaks: Peaks | None = None
    """How much longer the ways in and out take through the day. Calibrated, or else none."""
    linger_share: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """The share of riders who linger before they tap out. Calibrated, or else 0."""
    linger_time: Annotated[float, Field(ge=120, le=3600)] | None = None
    """The mean seconds that they linger; 600 if left out."""
    phases: Annotated[int, Field(ge=0, le=limits.TIMES_LEFT_BEHIND)] | None = None
    """With 2 or more, the trains' times are not believed: each wait is spread over the headway, in
    so many steps. For a line map or frequencies, it is chosen from the taps."""
    delays: AutoFlag = None
    """`auto` learns the trains' delays if they help to predict other cards' trips. `true` learns
    them without that test. Both need `calibrate: true`, `detail: full` and no `data.delays`.
    `false` never learns them, nor looks for missing runs."""

    @property
    def learns_detail(self) -> bool:
        return self.calibrate and self.detail == "full"

    @field_validator("phases")
    @classmethod
    def _not_one(cls, phases: int | None) -> int | None:
        if phases == 1:
            raise ValueError("give 0 to believe the trains' times, or else 2 or more")
        return phases

    @property
    def spreads_waits(self) -> bool:
        return bool(self.phases)

    @property
    def learns_delays(self) -> bool:
        return self.learns_detail and self.delays is not False and not self.spreads_waits


class CalibrationOptions(Section):
    """The defaults suit any size of data."""

    trips: Annotated[int, Field(ge=1000)] = 400_000
    """The size of the sample on which walks are learnt."""
    round_trips: Annotated[int, Field(ge=1000)] = 60_000
    """How many of those the walks are fitted to before the last round."""
    left_behind_trips: Annotated[int, Field(ge=1000)] = 1_500_000
    """The size of the last sample, where riders are left behind by window."""
    day_trips: Annotated[int, Field(ge=1000)] = 500_000
    """Until the last round, full trains are looked for on the busiest days that have this many
    trips, and on at least two."""
    held_out: Annotated[float, Field(ge=0.05, le=0.5)] = 0.2
    """The share of the sample's cards that only score the model, until the last round."""
    least_gain: PositiveFloat = 0.002
    """The rise in their mean log density for which a part is kept, or another round is made."""
    most_rounds: Annotated[int, Field(ge=3, le=100)] = 10
    """The most rounds before the last."""


class LeftBehind(Section):
    estimate: bool = True
    """Estimate who is left behind, unless `data.left_behind` says so."""
    refine: bool = True
    """`false` stops at the paper's mixture."""
    by: Annotated[Literal["auto", "departure", "window"], AnyCase] = "auto"
    """`departure` or `window`. `auto` takes the one that the trips support."""
    window: Minutes = 30
    """Minutes in a window."""
    most: Annotated[int, Field(ge=1, le=limits.TIMES_LEFT_BEHIND)] = 3
    """The most times that one rider is left behind."""

    @model_validator(mode="after")
    def _can_be_refined(self) -> Self:
        if self.by == "departure" and not self.refine:
            raise ValueError("`by: departure` needs `refine: true`")
        return self


class Paths(Section):
    most: Annotated[int, Field(ge=1, le=limits.PATHS_PER_PAIR)] = 5
    """The most paths between two stations. Services for part of the day may add to them."""
    slack: NonNegativeFloat = 15
    """The most minutes by which a path may be slower than the best."""
    max_transfers: Annotated[int, Field(ge=0, le=limits.TRANSFERS)] = 4
    """The most transfers on a path."""
    transfer_penalty: NonNegativeFloat = 2
    """Minutes for each transfer. It only ranks paths in the search."""
    attributes: Annotated[Literal["period", "trip"], AnyCase] = "period"
    """`period` averages attributes over a window; `trip` follows each trip's actual trains."""
    window: Minutes = 60
    """Minutes over which attributes are averaged."""
