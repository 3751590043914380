"""`distpc demo`."""

from pathlib import Path
from typing import Annotated

import typer

import distpc
from distpc.cli.options import NOT_CONVERGED, Overrides
from distpc.core.memory import import_for_good
from distpc.core.progress import log
from distpc.runtime.ahead import compiling_ahead


def demo(
    out: Annotated[
        str | None, typer.Option("--out", metavar="DIR", help="Keep the files here.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Simulate a city, estimate its model, and print the estimates beside the truth."""
    log.info("Starting. The first demo also compiles distpc's loops, for all later commands")
    with compiling_ahead():
        import_for_good("distpc.api", "distpc.runtime.connect")
        found = distpc.demo(out, overrides=overrides or [])
    where = "Add --out DIR to keep the files."
    if out is not None:
        city, report = Path(out, "city"), Path(out, "run/report.html")
        where = f"The inputs are in {city} and the report is {report}."
    print(f"{found}\n\n{where}")
    raise typer.Exit(0 if found.results.converged else NOT_CONVERGED)
