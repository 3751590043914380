"""Workers as jobs in the queue of Slurm, PBS, SGE or LSF."""

import getpass
import logging
import math
import re
import shutil
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import dask
import dask_jobqueue

from distpc.core.errors import ClusterError, ConfigError
from distpc.core.progress import log
from distpc.runtime.queue_requests import job_options, setting
from distpc.runtime.signals import signals_deferred

_GONE_SECONDS = 10  # without a worker; a nanny that is still alive brings one back sooner
_LIST_SECONDS = 30  # between looks at the queue, while some job has not connected
_LISTINGS = {  # of the user's jobs that are waiting or running
    "slurm": "squeue --all --noheader --format=%i --user={}",
    "pbs": "qselect -s EHQRSTW -u {}",
    "sge": "qstat -u {}",
    "lsf": "bjobs -u {}",
}


class JobQueue:
    def __init__(self, kind: str, cluster: Any, workers: int, per_job: int) -> None:
        self._kind, self.cluster, self._jobs = kind, cluster, math.ceil(workers / per_job)
        self._last_seen: dict[str, float] = {}
        self._is_listed = False  # whether the queue's listing has shown any of our jobs
        self._listing_due = 0.0

    def submit(self) -> None:
        """Queue the jobs that are lacking. Dask alone would only log a refusal."""
        if not shutil.which(command := self.cluster.job_cls.submit_command.split()[0]):
            raise ClusterError(
                f"cluster.kind is {self._kind}, but {command} is not on the PATH. Run this on a "
                "node that can submit jobs."
            )
        try:
            with signals_deferred():  # a job whose number is not yet known cannot be cancelled
                self.cluster.scale(jobs=self._jobs)
                self.cluster.sync(self._submitted)
        except (RuntimeError, ValueError) as error:
            said = " ".join(str(error).rpartition("stderr:")[2].split()) or "it gave no reason"
            raise ClusterError(
                f"The queue refused the workers' jobs ({said}). Correct cluster.options."
            ) from None
        ours = {str(job.job_id) for job in self.cluster.workers.values()}
        self._is_listed |= bool(ours & (self._queued() or set()))
        self._listing_due = time.monotonic() + _LIST_SECONDS

    async def _submitted(self) -> None:
        await self.cluster
        for job in list(self.cluster.workers.values()):
            await job

    def replace_lost(self) -> None:
        """Submit a job for each that has ended, at its walltime or otherwise."""
        now = time.monotonic()
        present = {str(worker.name) for worker in list(self.cluster.scheduler.workers.values())}
        for job, spec in self.cluster.worker_spec.items():
            if present & {f"{job}{suffix}" for suffix in spec.get("group", [""])}:
                self._last_seen[job] = now
        lost = [job for job, seen in self._last_seen.items() if now - seen > _GONE_SECONDS]
        if lost := lost + self._ended_unseen():
            log.info("Replacing %d ended %s job(s)", len(lost), self._kind)
            self.cluster.sync(self.cluster.scale_down, lost)
            self._last_seen = {job: t for job, t in self._last_seen.items() if job not in lost}
            self.submit()

    def _ended_unseen(self) -> list[str]:
        """The jobs that left the queue before any of their workers connected."""
        jobs = {n: str(job.job_id) for n, job in self.cluster.workers.items()}
        unseen = {name: number for name, number in jobs.items() if name not in self._last_seen}
        if not unseen or time.monotonic() < self._listing_due:
            return []
        self._listing_due = time.monotonic() + _LIST_SECONDS
        # If it has never shown any of them, the listing may be of another cluster.
        if (queued := self._queued()) is None or not self._is_listed:
            return []
        return [name for name, number in unseen.items() if number not in queued]

    def _queued(self) -> set[str] | None:
        """The ids of the user's jobs, or None if the queue does not say."""
        words = [word.format(getpass.getuser()) for word in _LISTINGS[self._kind].split()]
        try:
            listing = subprocess.run(
                words, capture_output=True, text=True, check=True, timeout=_LIST_SECONDS
            )
        except (OSError, subprocess.SubprocessError):
            return None
        return set(re.findall(r"(?m)^\s*(\d+)", listing.stdout))


def arguments(kind: str, options: Mapping[str, Any], env: Mapping[str, str]) -> dict[str, Any]:
    """The keywords for dask-jobqueue's cluster class for this kind of queue."""
    exports = [f"export {name}={value}" for name, value in env.items()]
    return {"silence_logs": logging.CRITICAL, **job_options(kind, options)} | {
        "job_script_prologue": exports + setting(kind, options, "job_script_prologue", []),
        "scheduler_options": {"dashboard_address": "127.0.0.1:0"}
        | setting(kind, options, "scheduler_options", {}),
    }


@contextmanager
def job_queue(
    kind: str, workers: int, options: Mapping[str, Any], env: Mapping[str, str]
) -> Iterator[JobQueue]:
    """The jobs are cancelled on the way out, whatever happened."""
    # Dask's own watch on lost workers misses jobs of several, and would cancel replacements.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10000h"}):
        try:
            given = arguments(kind, options, env)
            cluster = getattr(dask_jobqueue, f"{kind.upper()}Cluster")(**given)
        except (TypeError, ValueError, RuntimeError, AttributeError) as error:
            said = str(error).splitlines()[0]
            raise ConfigError(f"cluster.options: dask-jobqueue refused them ({said}).") from None
        try:
            queue = JobQueue(kind, cluster, workers, given["processes"])
            queue.submit()
            log.info("Submitted jobs for %d workers to %s", workers, kind)
            yield queue
        finally:
            # The assertion is Dask's, about a job that was never accepted.
            with signals_deferred(), suppress(AssertionError):
                cluster.close()
