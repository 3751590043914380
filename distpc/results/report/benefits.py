"""What a forecast's page shows of who gains and who loses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

TABLES = ("station", "pair", "period")
_COLOURS = {"gain": "#1a9850", "lose": "#c51b7d"}
_ROWS, _WIDEST = 10, 24


def who_gains(by: Mapping[str, pd.DataFrame], network: Mapping[str, Any]) -> dict[str, Any] | None:
    """`by` has the benefit tables, and `network` is the map. None if nobody gains or loses."""
    has_days = by["station"]["minutes_a_year"].notna().all()
    column, span = ("minutes_a_year", "a year") if has_days else ("minutes", "in the run's period")

    def totals(table: pd.DataFrame, names: pd.Series) -> pd.DataFrame:
        sums = table.groupby(names, sort=False)[["minutes", "trips"]].sum()
        shown = table.groupby(names, sort=False)[column].sum()
        found = pd.DataFrame({"minutes": shown, "each": sums["minutes"] / sums["trips"]})
        return found[sums["minutes"].abs() >= 0.5]

    def largest(table: pd.DataFrame) -> pd.DataFrame:
        """Those who gain most, and those who lose most."""
        ranked = table.sort_values("minutes", ascending=False)
        return pd.concat(
            [ranked.query("minutes > 0")[:_ROWS], ranked.query("minutes < 0")[-_ROWS:]]
        )

    pair, period = by["pair"], by["period"]
    if (stations := totals(by["station"], by["station"]["station"])).empty:
        return None
    places, most = (
        dict(zip(network["names"], network["places"], strict=True)),
        stations["minutes"].abs().max(),
    )
    tables = {
        "Stations": largest(stations),
        "Pairs": largest(totals(pair, pair["origin"] + " → " + pair["destination"])),
        "Tap-ins": totals(period, period["days"] + ", " + period["start"] + " to " + period["end"]),
    }
    return {
        "span": span,
        "most": most,
        "legend": {f"riders {verb}": colour for verb, colour in _COLOURS.items()},
        "circles": [
            {"station": name, "minutes": minutes, "x": places[name][0], "y": places[name][1]}
            | {"radius": round(max(_WIDEST * np.sqrt(abs(minutes) / most), 2), 1)}
            | {"colour": _COLOURS["gain" if minutes > 0 else "lose"]}
            for name, minutes in stations["minutes"].sort_values(key=abs, ascending=False).items()
            if name in places
        ],
        "tables": {title: list(table.itertuples(name=None)) for title, table in tables.items()},
    }


def stranded(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The pairs with most trips that lose their path."""
    lost = table.groupby(["origin", "destination"], observed=True)["trips_without_path"].sum()
    return list(lost[lost >= 0.5].nlargest(_ROWS).reset_index().to_dict("records"))
