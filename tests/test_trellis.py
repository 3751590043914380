"""Calibration's graphs against the forward pass, and its derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest

from distpc.calibration.walks.gradient import pruner, table_gradient
from distpc.calibration.walks.trellis import SearchMargin, Trellis
from distpc.journey.densities import tap_out_densities
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import tabulate
from distpc.journey.terms import MeasurementErrors
from distpc.journey.walk_tables import row_gradient, walk_tables
from distpc.journey.walks import ACCESS, EGRESS, TRANSFER
from tests.test_densities import MORNING, journeys_of, random_path


def some_trips(**terms):
    supply, _, _ = random_path(5, 3, trains=30, stray_share=0.01, **terms)
    rng = np.random.default_rng(0)
    tap_in = MORNING + rng.integers(0, 900, 200)
    journeys = journeys_of(supply, tap_in, tap_in + rng.integers(1200, 1900, 200))
    return supply.network, supply.journey, TripsWithPriors(journeys, np.ones(200))


@pytest.mark.parametrize(
    "moved", [{}, {"entry_offset": -25}, {"exit_offset": -30}, {"train_time_error": 2}]
)
def test_graphs_serve_any_terms_within_their_search_margin(moved):
    network, model, trips = some_trips()
    margin = SearchMargin.around(model.terms)
    graphs = Trellis(network, tabulate(model, network.platforms), trips, margin)
    model = replace(model, terms=replace(model.terms, **moved))
    assert margin.suits(model.terms)
    lookup = tabulate(model, network.platforms)
    exact = np.log(tap_out_densities(network, lookup, trips.journeys)).sum()
    assert table_gradient(lookup, graphs).totals[0] == pytest.approx(exact, rel=1e-7)
    assert not margin.suits(replace(model.terms, entry_offset=-60))


def test_trips_past_the_limit_on_memory_count_all_the_same():
    network, model, trips = some_trips()
    lookup = tabulate(model, network.platforms)
    whole = table_gradient(lookup, Trellis(network, lookup, trips, SearchMargin(0, 0)))
    # Some trips have more edges than fit into one chunk.
    in_pieces = Trellis(network, lookup, trips, SearchMargin(0, 0), most_bytes=5000, chunk_edges=32)
    assert sum(len(graphs.starts) - 1 for graphs in in_pieces) == 200
    assert len(list(in_pieces)) > 20
    for ours, theirs in zip(table_gradient(lookup, in_pieces), whole, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_pruned_graphs_still_serve_walks_a_fifth_longer():
    network, model, trips = some_trips()
    lookup = tabulate(model, network.platforms)
    whole, pruned = (
        Trellis(network, lookup, trips, SearchMargin(0, 0), prune)
        for prune in (None, pruner(lookup))
    )
    assert sum(len(g.edges) for g in pruned) < 0.9 * sum(len(g.edges) for g in whole)
    slower = replace(model, walks=replace(model.walks, median=1.2 * model.walks.median))
    ours, exact = (table_gradient(tabulate(slower, network.platforms), t) for t in (pruned, whole))
    assert ours.totals[0] == pytest.approx(exact.totals[0], abs=1e-3)


@pytest.mark.parametrize("resolution", [0, 30])
@pytest.mark.parametrize("error", [0, 12])
def test_the_gradient_of_the_tables_matches_differences(resolution, error):
    kind, median, spread = (
        np.array([ACCESS, TRANSFER, EGRESS]),
        np.array([60.0, 120, 80]),
        np.full(3, 0.4),
    )
    terms, step = (
        MeasurementErrors(-8.3, 5.2, resolution, resolution, error, linger_share=0.1),
        1e-5,
    )
    d_table = np.random.default_rng(0).normal(size=(3, 1001))

    def difference(median=median, spread=spread, **moved):
        other = walk_tables(kind, median, spread, replace(terms, **moved), 200, 800)
        return ((other - walk_tables(kind, *plain, terms, 200, 800)) * d_table).sum(axis=1) / step

    plain = median, spread
    found = row_gradient(kind, median, spread, terms, 200, d_table)
    d_offsets = difference(entry_offset=-8.3 + step, exit_offset=5.2 + step)
    np.testing.assert_allclose(found.d_offset[::2], d_offsets[::2], rtol=1e-3)
    np.testing.assert_allclose(found.d_median, difference(median * np.exp(step)), rtol=1e-3)
    np.testing.assert_allclose(found.d_spread, difference(spread=spread * np.exp(step)), rtol=1e-3)
    np.testing.assert_allclose(found.d_error, difference(train_time_error=error + step), rtol=1e-3)
