"""Real servers for the tests, on loopback only. Each is stopped by its own process id."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import distributed
import psutil
import pytest

from tests.helpers import ROOT, until

BIN = Path(sys.executable).parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def started(*command, port=None, **options):
    """A process that ends with the block, as do its children."""
    with psutil.Popen(list(map(str, command)), **options) as process:
        try:
            if port:
                until(lambda: listens(port) or process.poll() is not None)
                assert process.poll() is None, command
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for member in [process, *process.children(recursive=True)]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()


@contextmanager
def s3_server():
    port = free_port()
    with (
        mock.patch.dict(os.environ, AWS_ENDPOINT_URL=f"http://127.0.0.1:{port}"),
        started(sys.executable, "-m", "tests.s3_server", port, port=port, cwd=ROOT),
    ):
        yield


def certificate(folder):
    """A self-signed certificate, as `cluster.tls` names it."""
    made = distributed.Security.temporary()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "cert.pem").write_text(made.tls_client_cert)
    (folder / "key.pem").write_text(made.tls_client_key)
    cert = str(folder / "cert.pem")
    return {"ca_file": cert, "cert": cert, "key": str(folder / "key.pem")}


def slurm_says(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


@contextmanager
def slurm_node():
    host = socket.gethostname().partition(".")[0]
    if not (shutil.which("slurmctld") and os.geteuid() == 0):
        pytest.skip("needs Slurm's daemons, and root to start them")
    if socket.gethostbyname(host) != "127.0.0.1":
        pytest.skip("Slurm would listen beyond loopback, at the address of the host's name")
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)  # munged demands it
        settings = {
            "ClusterName": "distpc",
            "SlurmctldHost": f"{host}(127.0.0.1)",
            "SlurmctldPort": free_port(),
            "SlurmdPort": free_port(),
            "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
            "AuthInfo": f"socket={home}/socket",
            "StateSaveLocation": home / "state",
            "SlurmdSpoolDir": home / "spool",
            **{f"Slurm{d}PidFile": home / f"{d}.pid" for d in ("ctld", "d")},
            "ProctrackType": "proctrack/linuxproc",
            "TaskPlugin": "task/none",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU",
            "SchedulerParameters": "batch_sched_delay=0",
            "KillWait": 2,
            "SlurmdParameters": "config_overrides",
            "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000",
            "PartitionName": "all Nodes=ALL Default=YES State=UP",
        }
        (home / "slurm.conf").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        stack.enter_context(mock.patch.dict(os.environ, SLURM_CONF=str(home / "slurm.conf")))
        subprocess.run(["mungekey", "--create", f"--keyfile={home}/key"], check=True)
        files = [f"--{name}-file={home}/{name}" for name in ("key", "pid", "seed")]
        quiet = {"stderr": subprocess.DEVNULL}
        stack.enter_context(started("munged", "-F", f"--socket={home}/socket", *files, **quiet))
        until((home / "socket").exists)
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(started(daemon, "-D", **quiet))
        until(lambda: time.sleep(0.2) or slurm_says("sinfo", "-ho", "%T") == ["idle"], 60)
        try:
            yield
        finally:
            subprocess.run(["scancel", "--partition=all"], check=True)
            until(lambda: time.sleep(0.2) or not slurm_says("squeue", "-h"), 60)
