"""What `distpc check` found, for programs, terminals and notebooks."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from distpc.core.text import counted
from distpc.data.tally import REASONS
from distpc.forecast.run_summary import TapAccount, TripAccount
from distpc.results import plots, text
from distpc.results.display import notebook_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Check:
    """What `distpc.check` found. Print it for the whole account.

    Attributes
    ----------
    summary : dict
        What `distpc check --json` prints.
    """

    def __init__(self, summary: dict[str, Any]) -> None:
        self.summary = summary

    def __repr__(self) -> str:
        return _describe(self.summary)

    def _repr_html_(self) -> str:
        trips = self.summary["trips"]
        verdict = "Ready to run" if self.ready else "Not ready"
        heading = f"{verdict}: {trips['used']:,} of {trips['read']:,} trips can be used."
        sentences = [f"{p['severity'].capitalize()}: {p['message']}" for p in self.problems]
        return notebook_html(heading, [self.dropped], sentences, repr(self))

    @property
    def ready(self) -> bool:
        """Whether no problem is an error."""
        return bool(self.summary["ready"])

    @property
    def problems(self) -> list[dict[str, str]]:
        """Errors, then warnings. Each has a `severity`, a `code` and a `message`."""
        return list(self.summary["problems"])

    @property
    def errors(self) -> list[str]:
        """The messages of the problems at which a run would fail."""
        return [p["message"] for p in self.problems if p["severity"] == "error"]

    @property
    def dropped(self) -> pd.DataFrame:
        """The trips that a run would drop, by reason."""
        counts, examples = self.summary["trips"]["dropped"], self.summary["dropped_examples"]
        rows = [(why, n, REASONS[why], examples.get(why, "")) for why, n in counts.items()]
        frame = pd.DataFrame(rows, columns=["reason", "trips", "meaning", "example"])
        return frame.set_index("reason")

    def plot_trips(self) -> "Figure":
        """The trips that a run would use, and those that it would drop for each reason."""
        trips = self.summary["trips"]
        return plots.bars(pd.Series({"used": trips["used"]} | trips["dropped"]), "trips")


def _describe(report: dict[str, Any]) -> str:
    network, trips = report["network"], TripAccount(**report["trips"])
    taps = TapAccount(**report["taps"]) if report["taps"] else None
    runs = "no train times" if network["runs"] is None else counted(network["runs"], "{run|runs}")
    sections = [
        f"Network: {network['stations']:,} stations, {counted(network['lines'], '{line|lines}')}, "
        f"{runs}.",
        _pairs(
            "Stops taken for one station, as they are near and alike in name",
            network.get("inferred"),
        ),
        _pairs(
            "Near stops of other names. If a passage joins them, say so in data.stations",
            network.get("suggested"),
        ),
        text.tap_account(taps),
        text.trip_account(trips, report["dropped_examples"], taps),
        *(
            text.bullets(
                heading, (p["message"] for p in report["problems"] if p["severity"] == severity)
            )
            for severity, heading in (("warning", "Warnings"), ("error", "Errors"))
        ),
        "Ready to run." if report["ready"] else "Not ready.",
    ]
    return "\n\n".join(section for section in sections if section)


def _pairs(heading: str, pairs: list[dict[str, Any]] | None) -> str:
    rows = [(*pair["stops"], f"{pair['metres']} m") for pair in pairs or ()]
    return f"{heading}:\n{text.columns(rows, left=(0, 1))}" if rows else ""
