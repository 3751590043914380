"""Simulated cities, the reference cases, and runs on them."""

from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from distpc import Results
from distpc.core.workers import Workers
from distpc.jobs.run import run_with
from distpc.read.config_file import load_config
from distpc.simulation.simulation import simulate

ROOT = Path(__file__).resolve().parents[1]
CASES = ROOT.parent / "shared/cases"
NOTHING_GIVEN = ["data.walks=", "data.left_behind=", "data.capacity=", "journey=", "left_behind="]
PAPERS_MODEL = ["model.habit=false", "model.effects=false"]
PAPERS_MODEL += ["journey.detail=station", "left_behind.by=window"]
PLAIN = {"cards": 40_000, "days": 12, "commuters": 0.5, "trips_per_card": 2.5, "format": "parquet"}
PLAIN |= {"crowding": "capacity", "push_in": 3}  # twelve days hold ten weekdays
REAL = {"habit": 0.8, "pace": 0.5, "passages": 0.35, "queues": 25, "linger": 0.02}
UNTIDY = {"own_ways": 0.6, "stairs": 3, "gate_clocks": 30, "running": 25, "mingle": True}
UNTIDY |= {"squeeze": 0.1, "tastes": 0.5, "delays": 12, "held": {"line": "Red", "day": 2}}
ONE_CLASS = {"shared": ["in_vehicle", "log_path_size", "out_of_vehicle", "transfers"]}
HABIT_FORMS = ("by_card", "drift", "taste", "keep")


class World(NamedTuple):
    """A config that simulates it, or else the name of a reference case."""

    name: str
    config: dict | None = None

    def folder(self, scratch: Path) -> Path:
        """It is simulated unless it is there."""
        if self.config is None:
            return CASES / self.name
        if not (scratch / self.name / "config.yaml").exists():
            simulate(load_config(self.config), scratch / self.name)
        return scratch / self.name

    def run(self, scratch: Path, label: str = "run", settings=()) -> Results:
        """With only the taps, the trains and the card features given."""
        config = load_config(self.folder(scratch) / "config.yaml", [*NOTHING_GIVEN, *settings])
        return run_here(config, scratch / f"{self.name}, {label}")


def commuters(name: str, seed: int, sections: dict | None = None, **simulation) -> World:
    """By default about 440,000 trips in 57 stations, with habits, paces, passages and queues."""
    own = {"seed": seed, "city_seed": seed, "habit_form": HABIT_FORMS[seed % len(HABIT_FORMS)]}
    return World(name, {"simulation": PLAIN | REAL | own | simulation} | (sections or {}))


def in_process(*_):
    return nullcontext(Workers())


def run_here(config, out: Path | None = None) -> Results:
    """In this process: the trials are what is spread over the cores."""
    return run_with(in_process, config, out)
