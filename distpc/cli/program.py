"""The program: its commands, its signals, and the errors that end it with a message."""

import errno
import os
import signal
import sys
import warnings
from typing import Annotated, NoReturn

import typer

import distpc
from distpc.cli import commands
from distpc.cli.commands import fail
from distpc.core.errors import ConvergenceWarning, DistpcError
from distpc.runtime import s3
from distpc.runtime.logs import log_to_stderr, never_silent

app = typer.Typer(
    help="Estimate how metro riders choose paths, from smart card taps and train times.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # they would print local variables, card numbers among them
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"distpc {distpc.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    log_to_stderr()


for command in (
    commands.demo,
    commands.init,
    commands.check,
    commands.run,
    commands.predict,
    commands.advise,
    commands.export,
    commands.report,
    commands.compare,
    commands.trend,
    commands.paths,
    commands.simulate,
    commands.study,
):
    app.command()(command)


class _Stopped(BaseException):
    """Unwinds like KeyboardInterrupt, which Typer would swallow without a word."""


def _stop(number: int, _: object) -> NoReturn:
    raise _Stopped(number)


def main() -> None:
    # The driver's matrices are small, and idle threads would spin on the workers' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, _stop)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    warnings.simplefilter("ignore", ConvergenceWarning)  # the printout and the exit status say it
    try:
        with never_silent():
            app()
    except _Stopped as stopped:
        fail("Stopped. Repeat the command to resume a run.", 128 + stopped.args[0])
    except DistpcError as error:
        fail(str(error), error.exit_status)
    except MemoryError:
        fail("Out of memory. Raise cluster.shards, or give the job more memory; it resumes.", 1)
    except OSError as error:
        if ours := s3.explanation(error):
            fail(str(ours), ours.exit_status)
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            fail("The disk is full. Free some space or choose another --out; the run resumes.", 1)
        if (
            error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST)
            and error.filename
        ):
            fail(f"{error.filename}: {error.strerror}. Choose a place that can be written.", 2)
        raise
