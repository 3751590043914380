"""The sections on where a run works, and what it must meet and write."""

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


class Outputs(Section):
    trip_posteriors: bool = False
    """Write each trip's path probabilities, as trips.parquet."""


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
