"""What can go wrong, named after what is at fault."""

from dataclasses import dataclass


class DistpcError(Exception):
    """A fault that the message explains in full, so that no traceback is needed."""

    exit_status = 2


class ConfigError(DistpcError):
    """The config or a command's arguments are wrong."""


class DataError(DistpcError):
    """An input table is missing, unreadable or inconsistent."""


class StorageError(DataError):
    """A key or a bucket is at fault, and not the data."""


class FolderError(DistpcError):
    """The output folder holds something else than the command needs."""


class ClusterError(DistpcError):
    """The workers or the storage could not do the work."""

    exit_status = 1


class GuessWarning(UserWarning):
    """Columns were matched by guessing, and nobody has looked at the guesses."""


class ConvergenceWarning(UserWarning):
    """A fit did not reach a maximum, so its estimates mean little."""


# Warnings that fail a run, unless its config accepts them.
FAILING = frozenset({"most_dropped", "trains_do_not_fit"})
# Those after which no estimate can be relied on.
FATAL = FAILING | {"not_converged"}
# Those after which the classes cannot.
WEAK_CLASSES = frozenset({"few_routines", "empty_class", "duplicate_classes"})
# Warnings that put the estimates in doubt, gravest first.
GRAVE = (
    *("most_dropped", "not_converged", "trains_do_not_fit", "wrong_sign"),
    *("calibration_at_limit", "few_starts_agree", "few_routines"),
)


@dataclass(frozen=True)
class Notice:
    """A warning that is kept with the results. Programs match on `code`."""

    code: str
    message: str
