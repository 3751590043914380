"""Who gains and who loses, for a day and a year (docs/forecasts.md, Benefits)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from distpc.config.scenario import Year
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import DAY_TYPES
from distpc.forecast.assignment import COUNTS, Outcome
from distpc.forecast.baseline import Baseline
from distpc.forecast.services import Services
from distpc.forecast.surplus import Figure, Surplus, revenue
from distpc.forecast.travellers import Market

_A_DAY = ("a_weekday", "a_weekend_day")


@dataclass(frozen=True)
class Benefits:
    """Of all riders, and not only of the trips that the run used. Arrays are by type of day."""

    outcome: Outcome
    services: Services
    surplus: Surplus | None
    expansion: float
    days: FloatArray  # of the run; 0 if it has none, or did not keep them
    days_a_year: FloatArray

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        services: Services,
        surplus: Surplus | None,
        run: Baseline,
        market: Market,
        year: Year,
    ) -> "Benefits":
        days = np.zeros(len(DAY_TYPES))
        if run.summary.days:
            # A day that has no entries lacked some taps, for which the run has already made up.
            shares = market.entries.whole_shares(run.clock).reindex(run.ridden, fill_value=1)
            days += np.bincount(run.clock.is_weekend(run.ridden), shares, len(days))
        days_a_year = np.array([year.weekdays, year.weekends])
        return cls(outcome, services, surplus, market.expansion, days, days_a_year)

    @property
    def _a_day(self) -> FloatArray:
        return np.divide(1, self.days, out=np.zeros(len(self.days)), where=self.days > 0)

    def figures(self, *, has_fares: bool) -> dict[str, Figure]:
        """A year has only the types of day that the run has."""
        spans = {
            f"_{name}": own
            for name, own in zip(_A_DAY, np.diag(self._a_day), strict=True)
            if own.any()
        }
        spans |= {"_a_year": self._a_day * self.days_a_year} if spans else {}
        found = {}
        for name, weights in ({"": np.ones(len(DAY_TYPES))} | spans).items():
            if self.surplus:
                found[f"minutes{name}"] = self.surplus.figure(self.expansion * weights[:, None])
            if has_fares:
                found[f"revenue{name}"] = revenue(
                    self.outcome, self.services, self.expansion * weights
                )
        return dict(sorted(found.items(), key=lambda item: item[0].startswith("revenue")))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Half of a trip counts at each of its ends, so that the stations add up to the whole."""
        by_pair, before = self.outcome.by_pair.sort_index(), self.services.before
        by_station = pd.concat([by_pair.droplevel(1), by_pair.droplevel(2)]).groupby(level=[0, 1])
        names, windows = before.network.stations.text, before.attributes.windows.table()
        found = {}
        for name, table, keys in (
            ("pair", by_pair, {"origin": names, "destination": names}),
            ("station", by_station.sum() / 2, {"station": names}),
            ("period", self.outcome.by_period, {}),
        ):
            table = table[table["trips"] > 0]
            kind, *codes = (table.index.get_level_values(n) for n in range(table.index.nlevels))
            columns = {
                key: text(own) for (key, text), own in zip(keys.items(), codes, strict=False)
            }
            columns = columns or {
                end: windows[end].to_numpy()[codes[0]] for end in ("start", "end")
            }
            found[f"benefits_by_{name}"] = pd.DataFrame(
                columns | self._columns(table, kind.to_numpy(int))
            )
        return found

    def _columns(self, table: pd.DataFrame, kind: IntArray) -> dict[str, FloatArray]:
        trips, lost, new, never = self.expansion * table[COUNTS].to_numpy().T
        minutes = np.full(len(table), np.nan)
        if surplus := self.surplus:
            gains = self.expansion * table.drop(columns=COUNTS).to_numpy()
            minutes = gains @ (1 / surplus.minute[0]) + np.sum(surplus.of_paths(lost, new), axis=0)
        a_day = minutes * np.where(self.days > 0, self._a_day, np.nan)[kind]
        return {
            "days": np.array(DAY_TYPES)[kind],
            "trips": trips - never,
            "trips_without_path": lost,
            "trips_with_new_path": new,
            "minutes": minutes,
            "minutes_a_trip": minutes / np.maximum(trips - never, 1e-9),
            "minutes_a_day": a_day,
            "minutes_a_year": a_day * self.days_a_year[kind],
        }
