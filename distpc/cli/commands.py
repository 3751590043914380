"""The commands. Each calls its function in `distpc`, and prints."""

import enum
import sys
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

import distpc
from distpc.core.errors import DistpcError
from distpc.core.progress import log
from distpc.runtime import fork_server
from distpc.runtime.logs import log_to_stderr

NOT_CONVERGED = 3  # an exit status
ConfigFile = Annotated[str, typer.Argument(metavar="CONFIG", help="A YAML config.")]
Out = Annotated[str, typer.Option("--out", metavar="DIR", help="The folder or s3:// URL to write.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a config key, such as model.classes=3."
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Replace what the folder holds.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
AsOf = Annotated[
    str | None,
    typer.Option(metavar="DATE", help="The day that last_month or last_week counts from."),
]


def fail(message: str, status: int) -> NoReturn:
    log.error("Error: %s", message, extra={"facts": {"exit_status": status}})
    sys.exit(status)


def json_text(summary: dict[str, Any]) -> str:
    from distpc.results.stored import to_json  # slow to import, for `--help`

    return to_json(summary).rstrip()


def demo(
    out: Annotated[
        str | None, typer.Option("--out", metavar="DIR", help="Keep the files here.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Simulate a city, estimate its model, and print the estimates beside the truth."""
    log.info("Starting")
    fork_server.start_fork_server()
    found = distpc.demo(out, overrides=overrides or [])
    where = "Add --out DIR to keep the files."
    if out is not None:
        city, report = Path(out, "city"), Path(out, "run/report.html")
        where = f"The inputs are in {city} and the report is {report}."
    print(f"{found}\n\n{where}")
    raise typer.Exit(0 if found.results.converged else NOT_CONVERGED)


def init(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Taps, trains, a feed.")],
) -> None:
    """Look at your files, and print a config with its guesses marked."""
    print(distpc.init(*files))


def check(
    config: ConfigFile,
    overrides: Overrides = None,
    as_json: AsJson = False,
    as_of: AsOf = None,
) -> None:
    """Read everything, estimate nothing, and report every problem. Exits 2 if a run would fail."""
    found = distpc.check(config, as_of=as_of, overrides=overrides or [])
    print(json_text(found.summary) if as_json else found)
    if found.errors:
        fail(found.errors[0], DistpcError.exit_status)


class LogFormat(enum.StrEnum):
    TEXT = "text"
    JSON = "json"


def run(
    config: ConfigFile,
    out: Out,
    overrides: Overrides = None,
    force: Force = False,
    warm_start: Annotated[
        str | None, typer.Option(metavar="DIR", help="Start from an earlier run's estimates.")
    ] = None,
    trend: Annotated[
        str | None, typer.Option(metavar="DIR", help="Add the finished run to this trend.")
    ] = None,
    as_of: AsOf = None,
    log_format: Annotated[LogFormat, typer.Option(help="Of what goes to stderr.")] = LogFormat.TEXT,
) -> None:
    """Estimate the model. Repeat the command to resume an interrupted run."""
    log_to_stderr(as_json=log_format is LogFormat.JSON)
    log.info("Starting")
    fork_server.start_fork_server()
    results = distpc.run(
        config,
        out,
        force=force,
        warm_start=warm_start,
        trend=trend,
        as_of=as_of,
        overrides=overrides or [],
    )
    facts = {key: results.summary[key] for key in ("converged", "trips", "warnings", "timing")}
    log.info("Finished", extra={"facts": facts | {"out": results.folder}})
    print(f"{results}\n\nWritten to {results.folder}. Open report.html there.")
    raise typer.Exit(0 if results.converged else NOT_CONVERGED)


def predict(
    run: Annotated[str, typer.Argument(metavar="DIR", help="A finished run.")],
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="What changes, as YAML.")],
    out: Out,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Forecast path shares, loads and benefits after a change of service or demand."""
    fork_server.start_fork_server()
    forecast = distpc.predict(run, scenario, out, force=force, overrides=overrides or [])
    print(f"{forecast}\n\nWritten to {out}. Open report.html there.")


def advise(
    run: Annotated[str, typer.Argument(metavar="DIR", help="A finished run.")],
    origin: Annotated[str, typer.Argument(help="The station of the tap-in.")],
    destination: Annotated[str, typer.Argument(help="The station of the tap-out.")],
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Of the tap-in, such as 08:15. By default the whole day."
        ),
    ] = None,
    days: Annotated[str | None, typer.Option(help="weekdays or weekends.")] = None,
    feature: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A card feature of the model's products."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Rank the paths between two stations for each class of rider."""
    features = dict(text.rpartition("=")[::2] for text in feature or [])
    found = distpc.advise(run, origin, destination, at, days=days, features=features)
    print(json_text(found.summary) if as_json else found)


def export(
    run: Annotated[str, typer.Argument(metavar="DIR", help="A finished run.")],
    out: Out,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Other periods, as outputs.periods."),
    ] = None,
    force: Force = False,
) -> None:
    """Write demand and skims between all stations, as OMX and as tables."""
    print(f"Written to {distpc.export(run, out, force=force, overrides=overrides or [])}")


def report(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A run, a forecast or a trend.")],
    trend: Annotated[
        str | None, typer.Option(metavar="DIR", help="Show a run's change within this trend.")
    ] = None,
) -> None:
    """Draw report.html again from the stored results."""
    print(f"Written to {distpc.report(folder, trend=trend)}")


def compare(
    before: Annotated[str, typer.Argument(metavar="DIR", help="The earlier run, or a forecast.")],
    after: Annotated[
        str, typer.Argument(metavar="DIR2", help="The later run, or another forecast.")
    ],
    least_change: Annotated[
        float, typer.Option(min=0, help="The share by which a parameter must change to matter.")
    ] = 0.1,
    as_json: AsJson = False,
) -> None:
    """Show what moved between two runs, or the difference between two forecasts."""
    found = distpc.compare(before, after, least_change)
    print(json_text(found.summary) if as_json else found)


def trend(
    runs: Annotated[list[str], typer.Argument(metavar="RUN...", help="Finished runs, in order.")],
    out: Out,
    add: Annotated[bool, typer.Option("--add", help="Add them to the trend in DIR.")] = False,
    least_change: Annotated[
        float | None,
        typer.Option(
            min=0, help="The share by which a figure must change to matter; 0.1 at first."
        ),
    ] = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Follow coefficients, habit and classes over several runs."""
    found = distpc.trend(*runs, out=out, add=add, least_change=least_change, force=force)
    written = f"{found}\n\nWritten to {out}. Open report.html there."
    print(json_text(found.summary) if as_json else written)


def paths(config: ConfigFile, origin: str, destination: str, overrides: Overrides = None) -> None:
    """Show the paths between two stations, and their attributes."""
    from distpc.results.text import describe_paths  # slow to import, for `--help`

    print(describe_paths(distpc.paths(config, origin, destination, overrides=overrides or [])))


def simulate(
    config: ConfigFile, out: Out, overrides: Overrides = None, force: Force = False
) -> None:
    """Make taps with known choices, on a built-in network or the config's own.

    In place of CONFIG, the folder of a finished run gives riders like that run's.
    """
    print(distpc.simulate(config, out, force=force, overrides=overrides or []))


def study(
    name: Annotated[
        str, typer.Argument(help="recovery, starts, surface, walking, crowding or coverage.")
    ],
    out: Out,
    samples: Annotated[
        int | None, typer.Option(min=1, help="How many samples to simulate.")
    ] = None,
    scenario: Annotated[
        list[str] | None, typer.Option(help="Only this scenario; repeatable.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Repeat one of the paper's experiments over many samples."""
    fork_server.start_fork_server()
    found = distpc.study(
        name, out, samples=samples, scenarios=scenario or [], overrides=overrides or []
    )
    print(f"{found}\n\nWritten to {out}")
