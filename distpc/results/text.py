"""Results as plain text."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd
from rich.cells import cell_len

from distpc.core.errors import GRAVE
from distpc.core.text import counted, listing
from distpc.data.tally import REASONS, TAP_REASONS, unpaired_trips
from distpc.forecast.run_summary import Delays, Loads, RunSummary, TapAccount, TripAccount
from distpc.results.headline import service_sentences

_ALL_ERRORS = (
    "Each interval allows for sampling, for differences across the network, for the error of the "
    "learnt walks and crowding, and for the bias that is left on simulated riders."
)
_SAMPLING_ALONE = (
    "An earlier version made this run. Its intervals are for sampling alone, and on large samples "
    "far too narrow: run its inputs again for ones that can be quoted."
)
_CAPACITIES = {
    "given": "Capacity as given: {}.",
    "ceiling": "Capacity, read off the loads of trains that leave riders behind: {}.",
    "highest_load": "Capacity is unknown, so the highest load stands in for it: {}.",
}
_RANGES = (
    "A range also spans the estimates with each part of the network left out, and with journeys "
    "learnt from other cards."
)


def number(value: float | None, style: str = ".4f") -> str:
    if value is None or value != value:
        return "-"
    # Attributes in seconds or cents have tiny coefficients.
    return f"{value:.2e}" if style == ".4f" and 0 < abs(value) < 1e-3 else f"{value:{style}}"


def columns(rows: Iterable[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    """Rows as aligned columns. Those in `left` are text, the others numbers."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(position: int, cell: str) -> str:
        padding = " " * (widths[position] - cell_len(cell))
        return cell + padding if position in left else padding + cell

    return "\n".join(
        ("  " + "  ".join(padded(*c) for c in enumerate(row))).rstrip() for row in cells
    )


def paragraph(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        text,
        100,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def bullets(heading: str, sentences: Iterable[str]) -> str:
    """A list under a heading, or nothing if there are no sentences."""
    lines = [paragraph(sentence, "  - ", "    ") for sentence in sentences]
    return "\n".join([heading, *lines]) if lines else ""


def warnings(notices: Iterable[Mapping[str, str]]) -> str:
    return bullets("Warnings", (notice["message"] for notice in notices))


def describe(summary: RunSummary) -> str:
    """Reasons for doubt first, then the evidence of convergence, the estimates and the rest."""
    grave = [notice.message for notice in summary.warnings if notice.code in GRAVE]
    others = [notice.message for notice in summary.warnings if notice.code not in GRAVE]
    sections = [
        "\n".join(paragraph(message, "Warning: ", "  ") for message in grave),
        _heading(summary),
        _estimates(summary),
        _effects(summary),
        _fit(summary),
        _class_counts(summary),
        _journey(summary),
        bullets("Service", service_sentences(summary)),
        bullets("Trains and loads", train_sentences(summary)),
        tap_account(summary.taps),
        trip_account(summary.trips, summary.dropped_examples, summary.taps),
        bullets("Other warnings" if grave else "Warnings", others),
    ]
    return "\n\n".join(section for section in sections if section)


def habit_sentence(summary: RunSummary) -> str:
    """Which likelihood the figures belong to. Runs of format 1, and on `choices`, say nothing."""
    habit = summary.habit
    if not summary.reports_habit:
        return ""
    if not habit.found:
        tested = "" if habit.share is None else "No habit was found. "
        return f"{tested}The likelihood takes every trip as a choice of its own."
    kept = (
        ""
        if habit.share is None
        else f"Riders keep their usual path {habit.share:.0%} of the time. "
    )
    return (
        f"{kept}To allow for habit, the estimates, errors and tests rest on one trip of each of "
        f"{habit.routines:,} routines (a card's trips between two stations)."
    )


def product_sentences(summary: RunSummary) -> list[str]:
    if not (alone := [name for name in summary.model.factors if name in summary.model.attributes]):
        return []
    return [
        f"Products also have {listing(alone)} in them. The coefficient of such an attribute, and "
        "any worth in minutes that rests on it, holds only where the other factors are 0."
    ]


def span(ends: Sequence[float] | None, style: str = "#.3g") -> str:
    return " to ".join(number(end, style) for end in ends) if ends else ""


def interval_sentence(summary: RunSummary) -> str:
    if summary.is_sampling_alone:
        return f"{_SAMPLING_ALONE} {_RANGES}" if summary.has_ranges else _SAMPLING_ALONE
    return _ALL_ERRORS if summary.has_network else "The intervals are for sampling alone."


def effects_sentence(summary: RunSummary) -> str:
    if not (sd := summary.effects.sd):
        return ""
    return (
        "Riders like some lines and interchanges for reasons that no attribute holds, and the "
        f"model allows for that. The utilities of lines have an sd of {sd['line']:.2f}, of "
        f"interchanges {sd['interchange']:.2f}, and of the passages in them {sd['passage']:.2f}. "
        "A transfer's worth is that of a typical one."
    )


def model_name(summary: RunSummary) -> str:
    classes, loading = summary.classes, summary.model.panel_loading
    name = "Logit" if classes == 1 else f"Latent-class logit, {classes} classes"
    return name + (f", panel effect on {loading}" if loading else "")


def trip_account(trips: TripAccount, examples: Mapping[str, str], taps: TapAccount | None) -> str:
    heading = f"Trips: {trips.read:,} read, {trips.used:,} used."
    if taps and (unpaired := unpaired_trips(taps.dropped)):
        heading = (
            f"Trips: {trips.read + unpaired:,} in the taps, {trips.read:,} with both ends, "
            f"{trips.used:,} used."
        )
    reasons = {
        r: text + f" (such as {examples[r]})" if r in examples else text
        for r, text in REASONS.items()
    }
    return _account(heading, trips.dropped, reasons)


def tap_account(taps: TapAccount | None) -> str:
    if not taps or not taps.read:
        return ""
    joined = f", {taps.joined:,} of them joined to the one before" if taps.joined else ""
    return _account(
        f"Taps: {taps.read:,} read, {taps.pairs:,} pairs{joined}.",
        taps.dropped,
        TAP_REASONS,
    )


def _account(heading: str, dropped: Mapping[str, int], reasons: Mapping[str, str]) -> str:
    rows = [(f"{count:,}", reason, reasons.get(reason, "")) for reason, count in dropped.items()]
    return f"{heading} Dropped:\n{columns(rows, left=(1, 2))}" if rows else heading


def _heading(summary: RunSummary) -> str:
    state, eigenvalues = summary.convergence, summary.convergence.eigenvalues
    lines = [
        f"{model_name(summary)}: {summary.trips.used:,} trips of {summary.passengers:,} passengers"
    ]
    if not eigenvalues:
        return f"{lines[0]}\nAll parameters are fixed."
    verdict = "Converged" if summary.converged else "NOT CONVERGED"
    lines.append(
        f"{verdict} after {state.iterations} iterations: {number(state.distance, '.1g')} "
        f"standard errors from the optimum, Hessian eigenvalues {-eigenvalues[-1]:.3g} to "
        f"{-eigenvalues[0]:.3g}."
    )
    if state.starts > 1:
        lines.append(f"{state.starts_at_best} of {state.starts} starts reached the best value.")
    lines += filter(None, [paragraph(habit_sentence(summary))])
    return "\n".join(lines)


def _estimates(summary: RunSummary) -> str:
    worth = summary.in_vehicle_minutes
    rows = [
        ["", "estimate", "95% interval", "range", "t", "p", "in-vehicle minutes" if worth else ""]
    ]
    for name, entry in summary.parameters.items():
        minutes = worth.get(name)
        rows.append(
            [
                name,
                number(entry.estimate),
                "fixed" if entry.fixed else span(entry.interval) or "-",
                span(entry.range),
                number(entry.t_value, ".1f"),
                number(entry.p_value, ".3f"),
                f"{minutes.estimate:.2f} ({span(minutes.interval, '.2f') or '-'})"
                if minutes
                else "",
            ]
        )
    lines = ["Estimates", columns(row if summary.has_ranges else row[:3] + row[4:] for row in rows)]
    if summary.classes > 1:
        shares = ", ".join(f"{k}: {share:.1%}" for k, share in enumerate(summary.class_shares, 1))
        lines.append(f"Passengers by class: {shares}.")
    sentences = [*multiplier_sentences(summary), *product_sentences(summary)]
    return "\n".join([*lines, *map(paragraph, [*sentences, interval_sentence(summary)])])


def _effects(summary: RunSummary) -> str:
    if not (sentence := effects_sentence(summary)):
        return (
            "No effects of lines or interchanges are in the model."
            if summary.reports_effects
            else ""
        )
    lines = ["Lines and interchanges", paragraph(sentence)]
    if costs := summary.effects.interchanges:
        rows = [
            [
                own.station,
                f"{own.minutes:.1f}",
                span([own.lower_95, own.upper_95], ".1f"),
            ]
            for own in costs[:5]
        ]
        lines.append(columns([["Costliest changes", "in-vehicle minutes", "95% interval"], *rows]))
    return "\n".join(lines)


def _fit(summary: RunSummary) -> str:
    unit = "routine" if summary.habit.found else "trip"
    per_trip = f"{summary.mean_log_density:.4f} a {unit}"
    criteria = f"AIC {summary.aic:,.1f}, BIC {summary.bic:,.1f}"
    rows = [("Log-likelihood", f"{summary.log_likelihood:,.3f}", f"{per_trip}, {criteria}")]
    tests = {"null model": summary.null}
    if summary.classes > 1:
        tests["one class"] = summary.baseline
    for name, test in tests.items():
        verdict = f"chi2 {test.chi2:,.1f} on {test.df} df, p {number(test.p_value, '.3f')}"
        caveat = " (a guide only, for classes)" if name == "one class" else ""
        note = verdict + caveat if test.df > 0 else ""
        rows.append((f"  {name}", f"{test.log_likelihood:,.3f}", note))
    if held_out := summary.validation:
        ours, simple = number(held_out.mean_log_density), number(held_out.baseline_mean_log_density)
        null = number(held_out.null_mean_log_density)
        rows.append(("Held-out cards", ours, f"a {unit}; one class {simple}, null model {null}"))
    return f"Fit\n{columns(rows, left=(0, 2))}"


def _class_counts(summary: RunSummary) -> str:
    counts = summary.class_counts
    if len(counts) < 2 or (len(counts) == 2 and summary.classes > 1):
        return ""
    rows = [["classes", "log-likelihood", "BIC", "gain a trip", "smallest class", ""]]
    for row in counts:
        marks = ["chosen", *row.flags] if row.classes == summary.classes else row.flags
        rows.append(
            [
                str(row.classes),
                f"{row.log_likelihood:,.1f}",
                f"{row.bic:,.1f}",
                f"{row.gain_per_trip:.5f}",
                f"{row.smallest_class:.1%}",
                ", ".join(marks),
            ]
        )
    advice = "On huge samples BIC always wants more classes: weigh the gain and the smallest class."
    return f"Number of classes\n{columns(rows, left=(5,))}\n{advice}"


def _peaks(peaks: Mapping[str, Mapping[str, float]], *, dated: bool) -> list[str]:
    return [
        f"{f'On {days}, the' if dated else 'The'} ways in and out take "
        f"{min(factors.values()):.2f} to {factors[slowest]:.2f} times their median, and "
        f"longest at {slowest}."
        for days, factors in peaks.items()
        for slowest in [max(factors, key=factors.__getitem__)]
    ]


def _journey(summary: RunSummary) -> str:
    if not summary.has_network:
        return ""
    journey, crowding = summary.journey, summary.left_behind
    parts = [
        _journey_setting(name, value)
        for name, value in journey.items()
        if value
        and name not in ("max_journey", "phases")
        and (name != "linger_time" or journey["linger_share"])
    ]
    lines = [
        f"At a typical station: {', '.join(parts)}.",
        *_peaks(summary.peaks, dated=summary.is_dated),
        f"Riders are left behind at {crowding.crowded_platforms} of {crowding.platforms} "
        "platforms.",
        *summary.assumptions,
    ]
    return bullets("Journeys, and what was assumed", lines)


def _journey_setting(name: str, value: float | dict[str, float]) -> str:
    if isinstance(value, dict):
        return f"{name} {value['median']:.0f} s (spread {value['spread']:.2f})"
    unit = "" if name.endswith(("_share", "_spread")) else " s"
    return f"{name} {value:.3g}{unit}"


def describe_paths(paths: pd.DataFrame) -> str:
    rows = [
        [name, *(f"{value:.2f}" for value in values), route]
        for name, *values, route in paths.itertuples(index=False)
    ]
    note = "Mean minutes over the day. Walks and crowding are as given or assumed, not calibrated."
    return f"{columns([list(paths), *rows], left=(0, paths.shape[1] - 1))}\n{note}"


def train_sentences(summary: RunSummary) -> list[str]:
    """Runs of format 1, and on `choices`, have none."""
    if not (loads := summary.loads):
        return []
    said = [_disruptions(summary), _delays(summary.delays), expansion_sentence(loads)]
    if loads.left_behind >= 0.5:
        is_clear = summary.left_behind.crowded_platforms
        where = "" if is_clear else ", at platforms with too few trips to be sure of it"
        times = counted(loads.left_behind, "{time|times}")
        said.append(f"A rider was refused a train about {times}{where}.")
    for source, sentence in _CAPACITIES.items() if not summary.journey.get("phases") else ():
        lines = [
            f"{entry.riders:,.0f} on line {line}"
            for line, entry in loads.capacity.items()
            if entry.source == source
        ]
        if lines:
            said.append(sentence.format(listing(lines, 6)))
    if loads.share_of_riders == 1 and all(e.source != "ceiling" for e in loads.capacity.values()):
        said.append("If the trips are only a sample of the riders, set data.share_of_riders.")
    return [sentence for sentence in said if sentence]


def expansion_sentence(loads: Loads) -> str:
    said = []
    if abs(loads.expansion - 1) >= 0.0005:
        said.append(
            f"Link loads and transfers are scaled up by {loads.expansion:.3f}, for trips that "
            "were sampled out, held out or dropped."
        )
    if abs(loads.train_expansion - 1) >= 0.0005:
        said.append(
            "Train loads count every trip, used or not, that could be put on a train, and are "
            f"scaled up by {loads.train_expansion:.3f} for the others."
        )
    if not loads.all_pairs:
        said.append("Link loads and transfers are those of the pairs in data.select alone.")
    return " ".join(said)


def multiplier_sentences(summary: RunSummary) -> list[str]:
    said = []
    for name, entry in (summary.crowding_multiplier or {}).items():
        group = name.rstrip("]").partition("[")[2]
        whose = f" of class {group}" if group and summary.classes > 1 else ""
        ends = entry.interval
        error = f" (95% interval {ends[0]:.2f} to {ends[1]:.2f})" if ends else ""
        said.append(
            f"The crowding multiplier{whose} is {entry.estimate:.2f}{error}: a minute aboard a "
            "train at capacity is as bad as that many aboard an empty one."
        )
    return said


def _disruptions(summary: RunSummary) -> str:
    if not (found := summary.disruptions):
        return "" if found is None else "No disruption was found."
    date = "%Y-%m-%d " if summary.is_dated else ""
    worst = [
        f"line {own.line} from {own.start:{date}%H:%M} to {own.end:%H:%M}"
        for own in sorted(found, key=lambda own: -own.minutes_lost)
    ]
    riders = counted(sum(own.riders_delayed for own in found), "{rider|riders}")
    minutes = sum(own.minutes_lost for own in found)
    loads = "the loads"
    if any(own.found_in == "taps" for own in found):
        loads = "link loads, and in train loads unless only the taps show the disruption"
    return (
        f"{counted(len(found), '{disruption|disruptions}')} delayed {riders} by {minutes:,} "
        f"minutes in all (disruptions.csv): {listing(worst, 3)}. Nothing is learnt from those "
        f"times, and their riders count in {loads}."
    )


def _delays(delays: Delays) -> str:
    if delays.gain is None:
        return ""
    gain = (
        f"changes the log density of other cards' trips by {delays.gain:+.3f} a trip (standard "
        f"error {delays.gain_std_error:.3f})"
    )
    if not (delays.used and delays.mean is not None):
        return f"Trains are taken to keep the times given: learning their delays {gain}."
    return (
        f"Delays were learnt from the taps, which {gain}. Their mean is {delays.mean:.0f} s and "
        f"their standard deviation {delays.sd:.0f} s. A train with few riders is given the "
        "usual delay, not its own."
    )
