"""The cities on which the allowance for bias is set, and those on which intervals are tested."""

from validation.worlds import World, commuters

TASTES = {
    "none": {},
    "lines": {"line": 0.5, "interchange": 0.5},
    "all": {"line": 0.5, "interchange": 0.5, "passage": 0.3, "path": 0.3},
}


def _city(
    seed: int, thousands: int, lines: int, tastes: str, habit: float, days: int = 12
) -> World:
    """A card makes 11 trips in twelve days. Over fewer, there are more cards and no commuters, so
    that the crowding differs from day to day."""
    riders = {"cards": round(1000 * thousands / 11)}
    if days < 12:
        riders = {"cards": 1000 * thousands // 4, "commuters": 0, "trips_per_card": 4}
    own = {"size": lines, "tastes": TASTES[tastes], "habit": habit, "days": days}
    return commuters(f"city {seed}", seed, **riders, **own)


def size(city: World) -> int:
    """The largest are run first, so that the cores finish together."""
    return city.config["simulation"]["size"]


# Thousands of trips, lines each way, tastes, habit, and days if not twelve.
_FOR_THE_ALLOWANCE = [
    (1500, 5, "lines", 0.8),
    (1500, 5, "none", 0),
    (1000, 3, "none", 0.8),
    (1000, 3, "lines", 0),
    (400, 4, "none", 0.8),
    (400, 4, "all", 0),
    (400, 3, "none", 0),
    (400, 3, "all", 0.8),
    (300, 3, "none", 0, 1),
    (300, 3, "lines", 0, 1),
    (300, 3, "none", 0, 2),
    (300, 3, "lines", 0, 4),
    (1500, 7, "none", 0),
]
_FOR_THE_TEST = [
    (3000, 7, "lines", 0.8),
    (3000, 5, "none", 0),
    (1000, 4, "all", 0.8),
    (1000, 4, "none", 0.8),
    *((420, 3, tastes, habit) for tastes in TASTES for habit in (0.8, 0)),
    *((420, 4, tastes, habit) for tastes in ("none", "lines") for habit in (0.8, 0)),
    (420, 3, "lines", 0, 1),
    (420, 3, "none", 0, 3),
    *((150, 3, tastes, habit) for tastes, habit in (("none", 0.8), ("lines", 0), ("all", 0.8))),
    *((50, 3, tastes, habit) for tastes in ("none", "lines") for habit in (0.8, 0)),
    (50, 2, "none", 0),
]
FOR_THE_ALLOWANCE = [_city(seed, *own) for seed, own in enumerate(_FOR_THE_ALLOWANCE, 101)]
FOR_THE_TEST = [_city(seed, *own) for seed, own in enumerate(_FOR_THE_TEST, 1)]
