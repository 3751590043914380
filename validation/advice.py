"""How near `advise` comes to the probabilities by which simulated riders really choose."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import distpc
from distpc.core.clock import minute_of_day
from distpc.read.config_file import load_config
from distpc.results.tables import routes
from distpc.simulation.habits import path_offsets
from distpc.simulation.world import PAPER_MODEL, World, build_world
from validation import worlds
from validation.markdown import table as markdown

_IRREGULAR = {"cards": 30_000, "trips_per_card": 10, "days": 5, "format": "parquet"}
_WORLDS = {
    "300,000 trips without habit": worlds.World("irregular", {"simulation": _IRREGULAR}),
    "440,000 commuters' trips, with full trains": worlds.commuters("advised", 0),
    "the same, with tastes of sd 0.5": worlds.commuters("advised, tastes", 0, tastes=0.5),
}
_PAIRS = 60


def world_of(simulation: dict) -> World:
    config = load_config({"simulation": simulation})
    return build_world(config.model_copy(update={"model": PAPER_MODEL}))[0]


def beside_the_truth(run: distpc.Results, world: World, pairs: pd.DataFrame) -> pd.DataFrame:
    """`Advice.by_window` for each pair from 06:00 to 22:00, with the `true` probability and
    `true_denied_wait`. A path that either lacks has probability 0 there."""
    names = routes(world.supply.network)
    parts = []
    for origin, destination in pairs[["origin", "destination"]].to_numpy():
        advised = distpc.advise(run, origin, destination).by_window
        advised = advised[advised["start"].between("06:00", "21:00")]
        true = [
            _true_choices(world, origin, destination, start, names)
            for start in advised["start"].unique()
        ]
        both = advised.merge(pd.concat(true), "outer", ["class", "start", "route"])
        parts.append(both.assign(pair=f"{origin} to {destination}"))
    return pd.concat(parts, ignore_index=True).fillna({"probability": 0, "true": 0})


def _true_choices(
    world: World, origin: str, destination: str, start: str, routes: list[str]
) -> pd.DataFrame:
    """The logit by hand, from the attributes and the coefficients that the simulator used."""
    network, model, truth = world.supply.network, world.config.choice_model, world.truth
    pair = network.pair_of(*(np.array(network.stations.code(end)) for end in (origin, destination)))
    paths, terms = np.arange(*network.pair_starts[pair : pair + 2]), model.shared + model.by_class
    window = np.full(len(paths), world.attributes.windows.of_day_minute[minute_of_day(start)])
    z = world.attributes.values(network, [*terms, "fastest"], paths, window)
    nodes, weights = special.roots_hermitenorm(40)
    leaning, parts = truth["sigma"] * np.outer(nodes, z[:, -1]), []
    offsets = path_offsets(network, world.config.simulation, world.effects)[paths]
    for k in (1, 2):
        utility = z[:, :-1] @ [truth.get(f"{name}[{k}]", truth.get(name)) for name in terms]
        true = np.average(special.softmax(utility + offsets + leaning, axis=1), 0, weights)
        keys = {"class": k, "start": start, "route": [routes[path] for path in paths]}
        denied = z[:, terms.index("denied_wait")]
        parts.append(pd.DataFrame(keys | {"true": true, "true_denied_wait": denied}))
    return pd.concat(parts)


def score(table: pd.DataFrame) -> dict:
    """A ranking is one class's paths for one pair and hour. Its error is its worst path's."""
    table = table.assign(error=(table["probability"] - table["true"]).abs())
    rankings = table.groupby(["pair", "class", "start"])
    errors = rankings["error"].max()
    first = table.loc[rankings["probability"].idxmax(), "true"].to_numpy()
    by_hour = table.pivot_table(["probability", "true"], ["pair", "class", "route"], "start")
    swing = by_hour.xs("08:00", axis=1, level=1) - by_hour.xs("12:00", axis=1, level=1)
    large = swing[swing["true"].abs() >= 0.1].dropna()
    return {
        "rankings": len(errors),
        "mean error": errors.mean(),
        "worst error": errors.max(),
        "within 0.05": (errors <= 0.05).mean(),
        "first is the likeliest": (first == rankings["true"].max()).mean(),
        "swings of 0.1 from noon to 08:00": len(large),
        "  in the right direction": (
            np.sign(large["probability"]) == np.sign(large["true"])
        ).mean(),
        "  their size, over the truth": large["probability"].abs().sum()
        / large["true"].abs().sum(),
    }


def trial(world: worlds.World, scratch: Path) -> dict:
    run = world.run(scratch)
    sizes = run.path_shares.groupby(["origin", "destination"], as_index=False).size()
    asked = sizes[sizes["size"] > 1].sample(_PAIRS, random_state=0)
    return score(beside_the_truth(run, world_of(world.config["simulation"]), asked))


TRIALS = {name: partial(trial, world) for name, world in _WORLDS.items()}


def tables(found: dict) -> dict[str, str]:
    styles = {"mean error": ".3f", "worst error": ".2f", "within 0.05": ".1%"}
    styles["first is the likeliest"] = ".1%"
    rows = [[name, *(format(own[k], s) for k, s in styles.items())] for name, own in found.items()]
    return {"advice": markdown(["riders", *styles], rows)}
