"""`distpc run`."""

import enum
from typing import Annotated

import typer

import distpc
from distpc.cli.options import NOT_CONVERGED, AsOf, ConfigFile, Force, Out, Overrides
from distpc.core.memory import import_for_good
from distpc.core.progress import log
from distpc.runtime import fork_server
from distpc.runtime.logs import log_to_stderr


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
    import_for_good("distpc.api", "distpc.runtime.connect")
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
