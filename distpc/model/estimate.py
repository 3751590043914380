"""The whole estimator on arrays. `job/run.py` takes the same steps on a cluster."""

from dataclasses import replace

import numpy as np
import pandas as pd

from distpc.choice.products import Products
from distpc.config import Config, factors_of
from distpc.core.clock import DAY
from distpc.inputs.choices import Choices
from distpc.inputs.features import FEATURES
from distpc.inputs.tally import Tally
from distpc.inputs.trips import Trips
from distpc.model.added_runs import find_added_runs, looks_for_runs
from distpc.model.card_variables import card_columns_of
from distpc.model.choice_fit import Estimates, fit_choices
from distpc.model.metro import learn_metro, share_supply
from distpc.model.shards import prepare_shards
from distpc.model.supply import Metro, MetroTables
from distpc.model.trip_counts import TripCounts, keep_shard
from distpc.model.workspace import Workspace


def estimate(
    config: Config,
    trips: Trips | Choices,
    cards: pd.DataFrame | None = None,
    tables: MetroTables | None = None,
) -> Estimates:
    """Fit the config's model with no file, folder or cluster.

    Parameters
    ----------
    config
        Its `model`, `journey`, `left_behind`, `paths` and `estimation` sections are read.
    trips
        Clean trips, or choices whose attributes are those that the model names, in that order.
    cards
        Features for `model.membership` and for products, with a row for each card.
    tables
        The trains, which `Trips` need.

    Returns
    -------
    Estimates
        Its `fit.values` are in the order of its `model.names`.
    """
    work, model = Workspace(config), config.choice_model
    keys = np.zeros(trips.card.max() + 1, np.uint64)
    keys[trips.card] = trips.key
    cards = pd.DataFrame(index=range(len(keys))) if cards is None else cards
    factors = [name for term in model.columns for name in factors_of(term)]
    of_cards = {*cards, *FEATURES}
    attributes = [name for name in factors if name.partition("=")[0] not in of_cards]
    products, days = Products.among(model.columns, attributes), []
    if isinstance(trips, Trips):
        days = np.unique(config.data.clock.local(trips.tap_in) // DAY).tolist()
    counts = keep_shard(
        work.shards(1)[0],
        trips,
        cards,
        keys,
        config,
        stations=len(tables.schedule.stations) if tables else 0,
        days=days,
        wanted=card_columns_of(model, products, list(cards)),
    )
    counts = replace(counts, tally=Tally(read=len(trips.card)), products=products)
    return estimate_shards(work, counts, tables)


def estimate_shards(work: Workspace, counts: TripCounts, tables: MetroTables | None) -> Estimates:
    """The same, from trips that are already in the workspace's shards."""
    metro = metro_of(work, counts, tables)
    return fit_choices(work, prepare_shards(work, counts, metro), metro).as_reported()


def metro_of(work: Workspace, counts: TripCounts, tables: MetroTables | None) -> Metro | None:
    """The paths, the journey model and the attributes. Choices have none."""
    if not (tables and (traffic := counts.traffic)):
        return None
    if looks_for_runs(work, tables):
        tables = find_added_runs(work, counts, tables).added_to(tables)
    shared = share_supply(work, traffic, tables.timetable(traffic.days), tables.given_tables)
    return learn_metro(work, counts, shared)
