"""`distpc simulate`: a folder of taps with known choices, and a config that estimates them."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml

from distpc.config import Config
from distpc.core.clock import date_of
from distpc.core.errors import FolderError
from distpc.core.progress import counting
from distpc.jobs.fitted_config import frame_files, write_frames
from distpc.journey.boarding import UNLIMITED
from distpc.journey.riding import Outcome
from distpc.read.tables.files import input_files
from distpc.results import tables, train_tables
from distpc.results.csv_files import write_csv
from distpc.runtime.overwriting import read_record, require_free
from distpc.runtime.storage import Location
from distpc.simulation import demand
from distpc.simulation.cities import City
from distpc.simulation.like_run import LikeRun
from distpc.simulation.world import PAPER_MODEL, World, build_world, observed_crowding

_TRIPS_PER_FILE = 1_000_000
_TRUTH, _EFFECTS = "truth.json", "true_effects.csv"


def simulate(
    config: Config,
    out: str | Path,
    *,
    force: bool = False,
    source: str | None = None,
    like: LikeRun | None = None,
) -> str:
    """Write the folder, and return a few lines about it. `source` is the config's own file."""
    folder, options = Location.at(out, config.data.storage_options), config.simulation
    inputs = [*input_files(config.data), *([Location.at(source).url] if source else [])]
    config = config.model_copy(update={"model": config.own_model or PAPER_MODEL})
    world, city = build_world(config, like)
    network, suffix = world.supply.network, options.format
    files = {"trips": f"trips.{suffix}", "passengers": f"passengers.{suffix}"}
    files |= {n: f"{n}.{suffix if n in ('trains', 'timetable') else 'csv'}" for n in city.tables}
    parts = -(-options.trips // _TRIPS_PER_FILE)
    if options.crowding == "capacity":
        parts = 1  # all riders compete for the same trains
    if parts > 1:
        files |= {"trips": "trips", "passengers": "passengers"}
    frames = frame_files(config.data, files)
    written = [*files.values(), *frames.values(), _TRUTH, "config.yaml", "true_path_shares.csv"]
    if options.crowding == "capacity":
        written += ["left_behind.csv", "capacity.csv", "true_departures.parquet"]
    written += ["walks.csv", "true_transfers.csv"] if options.passages else []
    written += [_EFFECTS] if world.effects["utility"].any() else []
    _clear(folder, written, inputs, force=force)
    write_frames(config.data, frames, folder)
    for name, frame in city.tables.items():
        _write(folder / files[name], frame)
    files.pop("timetable", None)

    taken, trips, lost = np.zeros(network.paths), 0, 0
    with counting("Simulating", parts) as advance:
        for part, cards in enumerate(np.array_split(np.arange(options.cards), parts)):
            travel, tastes, path, outcome = world.live(len(cards), [options.seed, 2, part])
            numbers = pc.utf8_lpad(pa.array(cards).cast(pa.string()), 8, "0").to_pandas()
            names = {n: files[n] if parts == 1 else f"{n}/part-{part:04}.{suffix}" for n in files}
            _write(folder / names["trips"], _trips(world, numbers, travel, outcome))
            people = tastes.features.assign(card=numbers, true_class=tastes.member + 1)
            _write(folder / names["passengers"], people[["card", *tastes.features, "true_class"]])
            taken += np.bincount(path[outcome.finished], minlength=network.paths)
            trips += int(outcome.finished.sum())
            lost += int((~outcome.finished).sum())
            advance()
    if options.crowding == "capacity":
        files["left_behind"] = "left_behind.csv"
        write_csv(
            folder / files["left_behind"],
            tables.left_behind(network, observed_crowding(world, outcome.boarded.denials)),
        )
        files["capacity"] = "capacity.csv"
        _write(
            folder / "capacity.csv",
            pd.DataFrame({"line": network.lines.names, "riders": world.capacity}),
        )
        _write(folder / "true_departures.parquet", _departures(world, city, outcome))
    if options.passages:
        files["walks"] = "walks.csv"
        walks = world.journey.walks
        write_csv(folder / files["walks"], tables.walks(network, world.supply.walk_table, walks))
        made = tables.walk_rows(
            network, walks.table().assign(trips=walks.trips(network, taken))[walks.is_passage]
        )
        write_csv(folder / "true_transfers.csv", made)
    if _EFFECTS in written:
        write_csv(folder / _EFFECTS, world.effects)
    write_csv(folder / "true_path_shares.csv", tables.path_shares(network, taken))
    (folder / "config.yaml").write(
        yaml.safe_dump(
            _estimating(config, world, files, frames), sort_keys=False, allow_unicode=True
        )
    )
    truth: dict[str, Any] = {"parameters": world.truth, "trips": trips, "files": sorted({*written})}
    if world.capacity < UNLIMITED:
        truth["capacity"] = world.capacity
    if clocks := world.journey.clocks.tolist():
        truth["gate_clocks"] = dict(zip(network.stations.names, clocks, strict=True))
    (folder / _TRUTH).write(json.dumps(truth, indent=2))
    first, last = (date_of(day) for day in world.market.days[[0, -1]])
    why = f" Another {lost:,} were left out, as no train got them to their destination in time."
    return (
        f"Simulated {trips:,} trips of {options.cards:,} cards at {len(network.stations)} "
        f"stations, {first} to {last}.{why if lost else ''}\n"
        f"Estimate them with: distpc run {folder / 'config.yaml'} --out DIR"
    )


def _trips(
    world: World, numbers: pd.Series, travel: demand.Travel, outcome: Outcome
) -> pd.DataFrame:
    rows = np.flatnonzero(outcome.finished)
    rows = rows[np.argsort(outcome.tap_in[rows], kind="stable")]
    stations, local = world.supply.network.stations.names, world.market.clock.local
    return pd.DataFrame(
        {
            "card": numbers.array.take(travel.card[rows]),
            "origin": pd.Categorical.from_codes(travel.origin[rows], stations),
            "destination": pd.Categorical.from_codes(travel.destination[rows], stations),
            "tap_in": local(outcome.tap_in[rows]).astype("datetime64[s]"),
            "tap_out": local(outcome.tap_out[rows]).astype("datetime64[s]"),
        }
    )


def _departures(world: World, city: City, outcome: Outcome) -> pd.DataFrame:
    """The truth about each call."""
    network, calls = world.supply.network, world.calls
    by_call = np.zeros((2, len(network.departures.arrival)), int)
    by_call[:, network.departures.call] = outcome.boarded.load, outcome.boarded.left_behind
    load, left = by_call[:, calls.train_call]
    load[calls.run_starts[1:] - 1] = left[calls.run_starts[1:] - 1] = 0
    time = world.market.clock.local(calls.departure + np.int64(network.epoch))
    frame = train_tables.call_columns(network, calls).assign(
        departure=time.astype("datetime64[s]"), load=load, left_behind=left
    )
    if "timetable" not in city.tables:
        return frame.assign(delay=0)
    ran, plan = city.tables["trains"], city.tables["timetable"]
    late = ran.assign(delay=(ran["departure"] - plan["departure"]).dt.total_seconds())
    return frame.merge(late.drop(columns="arrival"))


def _write(file: Location, frame: pd.DataFrame) -> None:
    if file.name.endswith(".csv"):
        write_csv(file, frame)
    else:
        with file.writing() as stream:
            pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), stream)


def _clear(folder: Location, names: list[str], inputs: list[str], *, force: bool) -> None:
    """Make room for these files, and list them in a truth.json that has no parameters yet."""
    held, ours = read_record(folder / _TRUTH, "parameters"), list[str]()
    if held:  # an earlier version's has no list, and wrote what this one would
        ours = [name for name in held.get("files", names) if Path(name).name == name != ".."]
    require_free(folder, names, ours, inputs)
    if held and held["parameters"] and not force:
        raise FolderError(
            f"{folder} already holds a simulation. Choose another --out, or add --force."
        )
    (folder / _TRUTH).write(json.dumps({"parameters": {}, "files": sorted({*ours, *names})}))
    for name in set(ours) - {_TRUTH}:
        (folder / name).remove()


def _estimating(
    config: Config, world: World, files: dict[str, str], frames: dict[str, str]
) -> dict[str, Any]:
    """The config that estimates the model with walks and crowding as they really were."""
    tree = config.model_dump(mode="json", exclude={"simulation"}, exclude_defaults=True)
    tree["data"] = {k: v for k, v in tree.get("data", {}).items() if k != "taps"} | files
    for name in frames.keys() - files.keys():
        tree["data"][name]["path"] = frames[name]
    if config.choice_model.panel:
        tree["model"]["panel"] = {"loading": config.choice_model.panel.loading} | tree["model"][
            "panel"
        ]
    terms = {
        n: v for n in ("pace_spread", "linger_share") if (v := getattr(world.journey.terms, n))
    }
    options = config.simulation  # no table has these, so they must be learnt
    calibrate = bool(options.queues or options.stairs or options.gate_clocks)
    tree["journey"] = tree.get("journey", {}) | terms | {"calibrate": calibrate}
    if config.data.gtfs:  # riders took the nominal runs of any frequencies
        tree["journey"] |= {"phases": 0}
    tree["left_behind"] = tree.get("left_behind", {}) | {"estimate": False}
    return {key: tree[key] for key in Config.model_fields if key in tree}
