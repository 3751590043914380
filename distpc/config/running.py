"""The sections on where a run works, and what it must meet and write."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from distpc.config.section import AnyCase, Section, as_list
from distpc.core.clock import MINUTES, Periods, minute_of_day

_PERIODS = {
    "early": "03:00",
    "am_peak": "07:00",
    "midday": "10:00",
    "pm_peak": "16:00",
    "evening": "19:00",
}


class Outputs(Section):
    trip_posteriors: bool = False
    """Write each trip's path probabilities, as trips.parquet."""
    journeys: bool = False
    """Write each trip's trains, parts and excess time, as journeys.parquet. It holds card
    numbers."""
    periods: dict[str, str] = _PERIODS
    """The periods of the service tables and of `export`: each name, and when it starts."""

    @field_validator("periods")
    @classmethod
    def _divide_the_day(cls, periods: dict[str, str]) -> dict[str, str]:
        starts = {minute_of_day(start) % MINUTES for start in periods.values()}
        if not periods or len(starts) < len(periods):
            raise ValueError(
                "give each period a start of its own, as in {day: 06:00, night: 22:00}"
            )
        for name in periods:
            if not re.fullmatch(r"\w[\w -]*", name):  # it goes into the names of matrices
                raise ValueError(f"{name!r} may only have letters, digits, spaces, - and _")
        return periods

    @property
    def day_parts(self) -> Periods:
        starts = {name: minute_of_day(start) % MINUTES for name, start in self.periods.items()}
        return Periods(sorted(starts, key=starts.__getitem__), sorted(starts.values()))


class Quality(Section):
    least_share_used: Annotated[float, Field(ge=0, le=1)] = 0
    """Fail the run if it can use a smaller share of the trips."""
    every_day: bool = False
    """Fail the run if a day of the period has hardly a usable trip."""
    accept: Annotated[
        list[Literal["most_dropped", "trains_do_not_fit"]], BeforeValidator(as_list)
    ] = []
    """Publish a run that has these warnings, at which it would otherwise fail."""


class Tls(Section):
    ca_file: str
    """The PEM file of the authority that signed every certificate."""
    cert: str
    """The PEM file of the certificate."""
    key: str = Field(repr=False)
    """The PEM file of its key."""

    @field_validator("*")
    @classmethod
    def _is_a_path(cls, text: str) -> str:
        if "-----BEGIN" in text:
            raise ValueError("give the file's path, not its content")
        return text


class Cluster(Section):
    kind: Annotated[
        Literal["local", "scheduler", "slurm", "pbs", "sge", "lsf", "kubernetes"], AnyCase
    ] = "local"
    """`local`, `scheduler`, `slurm`, `pbs`, `sge`, `lsf` or `kubernetes`."""
    address: str | None = None
    """For `scheduler`: its address, such as `tcp://HOST:8786`."""
    workers: PositiveInt | None = None
    """Processes of one thread. If left out, one a core; on a queue or Kubernetes, 4."""
    shards: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """If left out, about one for a million rows, and at least one for each worker. More shards need
    less memory at a time."""
    timeout: PositiveFloat = 600
    """Seconds to wait when no worker takes tasks, or the cluster does not answer."""
    tls: Tls | None = None
    """Your own certificate, for a `scheduler`. A cluster that distpc starts gets a new one."""
    options: dict[str, Any] = Field(default={}, repr=False)
    """Passed to Dask's class for the kind, such as `memory_limit` or `walltime`."""

    @model_validator(mode="after")
    def _fits_the_kind(self) -> Self:
        if self.address and self.kind != "scheduler":
            raise ValueError("`address` needs `kind: scheduler`")
        if self.tls and self.kind == "kubernetes":
            raise ValueError("leave `tls` out: the pods get a certificate of their own")
        return self
