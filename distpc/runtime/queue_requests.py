"""One way to ask for cores, memory and time, in the words of each queue.

dask-jobqueue passes a walltime on as it is, asks SGE for neither cores nor memory, and limits an
LSF job's memory without reserving it.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import dask
import dask.utils
from dask_jobqueue.lsf import lsf_detect_units, lsf_format_bytes_ceil

from distpc.core.errors import ConfigError

_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)")


def job_options(kind: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options over the site's Dask config, over a thread and 4 GB for each worker."""
    cores = setting(kind, options, "cores", 1)
    if not isinstance(cores, int):
        raise ConfigError(f"cluster.options.cores should be a whole number, not {cores!r}.")
    given = {
        **options,
        "cores": cores,
        "processes": setting(kind, options, "processes", cores),
        "memory": setting(kind, options, "memory", f"{4 * cores}GB"),
        "job_extra_directives": list(setting(kind, options, "job_extra_directives", [])),
    }
    if walltime := setting(kind, options, "walltime"):
        given["walltime"] = _walltime(kind, str(walltime))
    if kind == "sge":
        _ask_sge(given)
    elif kind == "lsf":
        _ask_lsf(given)
    return given


def setting(kind: str, options: Mapping[str, Any], name: str, default: Any = None) -> Any:
    site = dask.config.get(f"jobqueue.{options.get('config_name', kind)}", {})
    return options.get(name) or site.get(name.replace("_", "-")) or default


def _walltime(kind: str, text: str) -> str:
    """[DAYS-]HH:MM:SS means the same everywhere. Any other form is the queue's own."""
    if kind == "slurm" or not (match := _WALLTIME.fullmatch(text)):
        return text
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    hours += 24 * days
    if kind == "lsf":  # [hour:]minute
        return "{}:{:02}".format(*divmod(60 * hours + minutes + math.ceil(seconds / 60), 60))
    return f"{hours:02}:{minutes:02}:{seconds:02}"


def _ask_sge(given: dict[str, Any]) -> None:
    """Memory is by slot. It is not h_vmem, a limit on address space that Python would pass."""
    cores, environment = given["cores"], given.pop("parallel_environment", "smp")
    _add_directive(given, "-S ", "/bin/bash")  # a queue's default is often csh
    if cores > 1:
        _add_directive(given, "-pe ", f"{environment} {cores}")
    if account := given.pop("account", None):
        _add_directive(given, "-A ", account)
    by_slot = math.ceil(dask.utils.parse_bytes(given["memory"]) / cores / 2**20)
    given["resource_spec"] = setting("sge", given, "resource_spec", f"mem_free={by_slot}M")


def _ask_lsf(given: dict[str, Any]) -> None:
    if account := given.pop("account", None):
        given.setdefault("project", account)
    # "kb" is what is detected where the site has set no unit. Reservations are then in MB.
    unit = setting("lsf", given, "lsf_units") or lsf_detect_units().replace("kb", "mb")
    memory = setting("lsf", given, "mem") or dask.utils.parse_bytes(given["memory"])
    if not any("rusage[" in directive for directive in given["job_extra_directives"]):
        given["job_extra_directives"].append(
            f'-R "rusage[mem={lsf_format_bytes_ceil(memory, unit)}]"'
        )


def _add_directive(given: dict[str, Any], flag: str, value: str) -> None:
    """Add a line to the job's script, unless the user has given one with that flag."""
    if not any(own.startswith(flag) for own in given["job_extra_directives"]):
        given["job_extra_directives"].append(f"{flag}{value}")
