"""One entry of a scenario's `changes`."""

import itertools
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from distpc.config.section import AnyCase, Names, Section, as_list
from distpc.core import limits
from distpc.core.clock import minute_of_day
from distpc.core.text import fold, listing

Factor = Annotated[float, Field(ge=0.1, le=10)]
_Hop = Annotated[float, Field(ge=0.1, le=120)]
# Each kind of change, by the key that marks it: the other keys that it needs, and those that it
# may have.
_KINDS: dict[str, tuple[set[str], set[str]]] = {
    "close_line": (set(), {"line"}),
    "close_station": (set(), {"line"}),
    "close_link": (set(), {"line"}),
    "new_line": ({"stations", "minutes", "headway"}, {"hours", "days", "capacity", "fare"}),
    "extend": ({"stations", "minutes"}, {"headway"}),
    "line": (set(), {"headway", "run_time", "capacity", "fare"}),
}
_FORMS = (
    "each change is one of {close_line: L}, {close_station: A}, {close_link: [A, B]}, "
    "{line: L, headway: FACTOR, run_time: FACTOR, capacity: FACTOR, fare: AMOUNT}, "
    "{new_line: L, stations: [A, B], minutes: [2], headway: MINUTES} and "
    "{extend: L, stations: [A, B], minutes: [2]}"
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
    new_line: str | None = None
    """The name of a line to add, in both directions."""
    extend: str | None = None
    """A line whose trains go on from one of its ends."""
    stations: Names | None = None
    """The stops of a new line or an extension, in order."""
    minutes: Annotated[list[_Hop] | None, BeforeValidator(as_list)] = None
    """From each stop to the next, with the time at the platform; or one figure for all."""
    hours: tuple[str, str] | None = None
    """When a new line's first and last trains set out."""
    days: Annotated[Literal["all", "weekdays", "weekends"] | None, AnyCase] = None
    """On which a new line runs."""
    headway: float | None = None
    """A factor on a line's headways. For a new line or an extension, minutes."""
    run_time: Factor | None = None
    """A factor on its run times."""
    capacity: float | None = None
    """A factor on the riders that its trains hold. For a new line, riders."""
    fare: float | None = None
    """Added to the fare of each trip that uses the line."""

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        given = {name for name, value in self if value is not None}
        if given and given <= _KINDS["line"][1]:
            raise ValueError("`headway`, `run_time`, `capacity` and `fare` need a `line`")
        if not (kind := next((kind for kind in _KINDS if kind in given), None)):
            raise ValueError(_FORMS)
        needed, optional = _KINDS[kind]
        if lacking := needed - given:
            raise ValueError(f"`{kind}` also needs {listing(f'`{n}`' for n in sorted(lacking))}")
        if given - {kind} - needed - optional or given == {"line"}:
            raise ValueError(_FORMS)
        return self

    @model_validator(mode="after")
    def _is_in_range(self) -> Self:
        ranges = dict.fromkeys(("headway", "capacity"), ("a factor", 0.1, 10.0))
        if self.stations is not None:
            ranges["headway"] = "in minutes", 0.5, 120
            ranges["capacity"] = "in riders", 1, limits.TRAIN_CAPACITY
        for name, (unit, least, most) in ranges.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise ValueError(f"`{name}` is {unit} here, from {least:g} to {most:g}")
        for text in self.hours or ():
            minute_of_day(text)
        return self

    @model_validator(mode="after")
    def _is_a_route(self) -> Self:
        if self.stations is None or self.minutes is None:
            return self
        stops = [fold(name) for name in self.stations]
        once = stops[1:] if self.new_line and len(stops) > 3 and stops[0] == stops[-1] else stops
        if len(stops) < 2 or "" in stops or len(set(once)) < len(once):
            raise ValueError(
                "`stations` needs two names or more, each once. Only a loop ends where it starts"
            )
        if len(self.minutes) not in (1, len(stops) - 1):
            raise ValueError(
                f"`minutes` needs {len(stops) - 1} figures, from each stop to the next, or one "
                "for all"
            )
        return self

    @property
    def hops(self) -> list[float]:
        """The minutes from each of `stations` to the next."""
        return list(itertools.islice(itertools.cycle(self.minutes or []), len(self.stops) - 1))

    @property
    def stops(self) -> list[str]:
        return self.stations or []

    @property
    def edits_trains(self) -> bool:
        return bool(self.model_fields_set - {"line", "capacity", "fare"})

    def __str__(self) -> str:
        on = f" on line {self.line}" if self.line else ""
        if self.close_line:
            return f"Line {self.close_line} does not run."
        if self.close_station:
            return f"Trains{on} do not stop at {self.close_station}."
        if self.close_link:
            return "No train{} runs between {} and {}.".format(on, *self.close_link)
        if self.stations:
            return self._about_the_route()
        scaled = {"headways": self.headway, "run times": self.run_time}
        parts = [f"{name} are {by:g} times as long" for name, by in scaled.items() if by]
        parts += [f"trains hold {self.capacity:g} times as many"] if self.capacity else []
        parts += [self._about_the_fare()] if self.fare is not None else []
        return f"On line {self.line}, {' and '.join(parts)}."

    def _about_the_route(self) -> str:
        first, *between, last = self.stops
        said = f"A new line, {self.new_line}, runs" if self.new_line else ""
        said = (said or f"Line {self.extend} is extended") + f" from {first} to {last}"
        said += f" by way of {listing(between, 99)}" if between else ""
        said += f", in {' + '.join(f'{hop:g}' for hop in self.hops)} minutes"
        said += f", with a train every {self.headway:g} minutes" if self.headway else ""
        said += " from {} to {}".format(*self.hours) if self.hours else ""
        said += f" on {self.days}" if self.days not in (None, "all") else ""
        said += f". Its trains hold {self.capacity:g}" if self.capacity else ""
        return said + (f". On it, {self._about_the_fare()}." if self.fare else ".")

    def _about_the_fare(self) -> str:
        fare = self.fare or 0
        return f"a trip costs {abs(fare):g} {'less' if fare < 0 else 'more'}"
