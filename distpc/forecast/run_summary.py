"""A run's results.json with types, for the code that reads it. docs/results.md lists every key.

What an earlier format or a run on a `choices` table lacks is filled in here, and nowhere else.
"""

import datetime as dt
import math
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from distpc.choice.inference import Z_95
from distpc.core.errors import Notice

# The file has null for any number that is not finite.
Number = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]


class Record(BaseModel):
    """A part of the file. Keys that nothing reads are ignored."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Estimate(Record):
    """Its errors are None or 0 if it is fixed or not identified."""

    estimate: Number
    std_error: float | None  # from sampling alone
    robust_std_error: float | None = None
    change_error: float | None = None  # against which a change between runs is tested
    lower_95: float | None = None
    upper_95: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_sampling_errors(cls, entry: dict[str, Any]) -> dict[str, Any]:
        """Before format 3 a value in minutes had no interval, and nothing had a `change_error`,
        which a run on `choices` still lacks."""
        if not (error := entry["std_error"]):
            return entry
        return {
            "change_error": max(error, entry.get("robust_std_error") or 0),
            "lower_95": entry["estimate"] - Z_95 * error,
            "upper_95": entry["estimate"] + Z_95 * error,
        } | entry

    @property
    def interval(self) -> tuple[float, float] | None:
        if not self.std_error or self.lower_95 is None or self.upper_95 is None:
            return None
        return self.lower_95, self.upper_95


class Parameter(Estimate):
    fixed: bool
    t_value: Number
    p_value: Number
    range: tuple[Number, Number] | None = None  # format 2's forerunner of the full interval


class Model(Record):
    """The terms, as the config's `model` spells them."""

    shared: list[str]
    by_class: list[str]
    membership: list[str]
    panel: dict[str, Any] | None
    products: dict[str, list[str]] = {}  # each one's factors
    card_features: list[str] = []  # the factors that belong to cards, not paths

    @property
    def attributes(self) -> list[str]:
        return self.shared + self.by_class

    @property
    def factors(self) -> list[str]:
        """Of all the products."""
        return list(dict.fromkeys(name for own in self.products.values() for name in own))

    @property
    def panel_loading(self) -> str | None:
        return self.panel["loading"] if self.panel else None


class RestrictedModel(Record):
    """A simpler model, and the likelihood-ratio test against it."""

    log_likelihood: Number
    chi2: Number
    df: int
    p_value: Number
    parameters: dict[str, Parameter] = {}


class ClassCount(Record):
    """The fit with one number of classes."""

    classes: int
    log_likelihood: Number
    bic: Number
    gain_per_trip: Number  # in log-likelihood, over the next smaller model
    smallest_class: Number
    flags: list[str]  # the codes of its warnings


class Convergence(Record):
    iterations: int
    distance: Number  # from the optimum, in standard errors
    eigenvalues: list[Number]  # of minus the Hessian; none if all parameters are fixed
    starts: int
    starts_at_best: int
    trace: list[Number]  # the log-likelihood at each iteration


class Validation(Record):
    """Mean log densities of the held-out cards' trips."""

    mean_log_density: Number
    baseline_mean_log_density: Number
    null_mean_log_density: Number


class Habit(Record):
    found: bool = False
    share: float | None = None  # of trips that keep the usual path; None if it was not tested
    std_error: float | None = None
    routines: int | None = None  # the (card, origin, destination) groups that the fit used


class TripAccount(Record):
    read: int
    used: int
    dropped: dict[str, int]  # by reason


class TapAccount(Record):
    read: int
    pairs: int
    joined: int  # pairs that continue the trip before
    dropped: dict[str, int]  # by reason


class Moments(Record):
    mean: Number
    sd: Number
    min: Number
    max: Number


class Descriptives(Record):
    attributes: dict[str, Moments]  # of paths
    features: dict[str, Moments]  # of cards


class InterchangeCost(Record):
    """In minutes aboard."""

    station: str
    trips: Number
    minutes: Number
    lower_95: Number
    upper_95: Number


class Effects(Record):
    """The random effects of lines, interchanges and passages."""

    found: bool = False
    sd: dict[str, Number] = {}  # by kind
    interchanges: list[InterchangeCost] = []  # the costliest first


class LineCapacity(Record):
    riders: Number
    source: str

    @property
    def is_known(self) -> bool:
        """Otherwise the line's highest load stands in for it."""
        return self.source != "highest_load"


class Loads(Record):
    expansion: Number  # from the trips used to all riders, for link loads and transfers
    train_expansion: Number  # the same for train loads
    share_of_riders: Number
    all_pairs: bool  # False if data.select kept only some
    left_behind: Number  # denied boardings in all
    capacity: dict[str, LineCapacity]  # by line


class CalibrationStep(Record):
    """A round of calibration, or the trial of a part, as the held-out cards scored it."""

    round: int
    part: str
    log_density: float
    gain: float
    std_error: float
    kept: bool


class CalibrationRecord(Record):
    options: dict[str, float] = {}
    history: list[CalibrationStep] = []


class Disruption(Record):
    line: str
    start: dt.datetime  # on the city's clock
    end: dt.datetime
    riders_delayed: int
    minutes_lost: int
    found_in: str  # trains or taps


class Delays(Record):
    used: bool = False
    gain: float | None = None  # in the log density of a held-out trip; None if it was not tested
    gain_std_error: float | None = None
    mean: float | None = None  # seconds
    sd: float | None = None


class LeftBehind(Record):
    platforms: int = 0
    crowded_platforms: int = 0
    by: str = "window"  # or "departure"
    cells: dict[str, int] = {}  # how many (platform, window) cells each method gave


class Headline(Record):
    """The figures that a board reads. Minutes are those of the mean trip."""

    trips_a_day: float | None = None
    passenger_km_a_day: float | None = None
    journey_minutes: float | None = None
    excess_minutes: float | None = None
    on_time: float | None = None  # the share of trips with five minutes of excess at most
    buffer_minutes: float | None = None
    left_behind: float | None = None  # a share of trips


class LineService(Record):
    """For the mean rider who boards it."""

    trips_a_day: Number
    wait_minutes: Number
    excess_minutes: float | None
    buffer_minutes: float | None
    left_behind: float | None


class OperatorRevenue(Record):
    operator: str
    passenger_km: Number
    revenue: Number
    lower_95: Number
    upper_95: Number
    share: Number


class CountFit(Record):
    given: int
    compared: int
    ratio: Number  # of the estimated riders to the counted
    mean_error: Number  # as a share of the mean count
    good_geh: Number  # the share of counts


class Service(Headline):
    dates: list[dt.date]  # the service days that have trips, and not just an evening's last
    minutes: dict[str, Number]  # by part of the journey
    share_in_reliability: Number
    lines: dict[str, LineService]
    clearing: list[OperatorRevenue] = []
    counts: CountFit | None = None
    lacking: list[str]  # what to give for the figures that were left out
    cautions: list[str]

    @property
    def headline(self) -> dict[str, float | None]:
        return self.model_dump(include=set(Headline.model_fields))


class RunSummary(Record):
    format_version: int
    inputs: dict[str, dict[str, str]]  # by table, each file's fingerprint
    versions: dict[str, str]
    warnings: list[Notice]
    accepted: list[str] = []  # the config's quality.accept

    passengers: int
    trips: TripAccount
    trips_with_choice: int
    dropped_examples: dict[str, str]  # by reason
    taps: TapAccount | None = None
    descriptives: Descriptives

    model: Model
    parameters: dict[str, Parameter]
    in_vehicle_minutes: dict[str, Estimate]  # each attribute's worth
    crowding_multiplier: dict[str, Estimate] | None = None
    classes: int
    class_shares: list[Number]
    class_share_errors: list[float | None] = []
    class_profiles: dict[str, list[Number]]  # each feature's mean in each class
    habit: Habit = Habit()
    effects: Effects = Effects()

    converged: bool
    convergence: Convergence
    log_likelihood: Number
    null_log_likelihood: Number
    mean_log_density: Number
    aic: Number
    bic: Number
    null: RestrictedModel  # all paths equally likely
    baseline: RestrictedModel  # one class
    class_counts: list[ClassCount]
    validation: Validation | None = None

    # A run on `choices` has none of the rest, and one of format 1 has no loads, delays or days.
    journey: dict[str, Any] = {}  # typical walks and measurement errors, as the config spells them
    peaks: dict[str, dict[str, Number]] = {}  # factors on walks, by type of day and time
    gate_clocks: dict[str, float] = {}  # the seconds that a station's gates are fast
    calibration: CalibrationRecord = CalibrationRecord()
    assumptions: list[str] = []
    left_behind: LeftBehind = LeftBehind()
    loads: Loads | None = None
    service: Service | None = None  # a run before format 3 has none
    delays: Delays = Delays()
    disruptions: list[Disruption] | None = None  # None if the run did not look for any
    days: list[str] = []  # ISO dates, in order
    coordinates: dict[str, list[float]] = {}  # each station's latitude and longitude

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "RunSummary":
        return cls.model_validate(record)

    @property
    def codes(self) -> set[str]:
        """Of the warnings."""
        return {notice.code for notice in self.warnings}

    @property
    def has_network(self) -> bool:
        """False for a run on a `choices` table."""
        return bool(self.journey)

    @property
    def is_before_format_3(self) -> bool:
        return self.format_version < 3

    @property
    def is_sampling_alone(self) -> bool:
        """Whether a run on taps is from before intervals allowed for more than sampling."""
        return self.has_network and self.is_before_format_3

    @property
    def has_ranges(self) -> bool:
        return any(entry.range for entry in self.parameters.values())

    @property
    def reports_habit(self) -> bool:
        """Whether the run could have allowed for habit, as those on taps can since format 2."""
        return self.has_network and "habit" in self.model_fields_set

    @property
    def reports_effects(self) -> bool:
        """Whether the run could have had effects, as those on taps can since format 3."""
        return "effects" in self.model_fields_set

    @property
    def is_crowding_from_loads(self) -> bool:
        """Otherwise a `crowding` term is the user's own attribute, in any unit."""
        return self.crowding_multiplier is not None

    @property
    def is_dated(self) -> bool:
        """False for trips that have only times of day, which are laid on a Monday in 1970."""
        return not self.days or self.days[-1] > "1971"

    @property
    def independent_choices(self) -> int:
        """With habit, all of a card's trips between two stations count as one."""
        return self.habit.routines or self.trips.used
