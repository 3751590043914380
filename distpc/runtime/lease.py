"""A lock on a run's folder that outlives its holder by seconds only."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import psutil

from distpc.core.errors import FolderError, StorageError
from distpc.core.progress import log
from distpc.runtime.storage import Location

RENEW_SECONDS, EXPIRY_SECONDS = 3.0, 20.0


class Lease:
    """The holder rewrites the file every few seconds. Others watch it change, so no clocks
    need agree."""

    def __init__(self, file: Location) -> None:
        self._file = file
        self._holder = {"token": uuid.uuid4().hex, "host": _host(), "pid": os.getpid()}
        self._released = threading.Event()

    @contextmanager
    def held(self) -> Iterator["Lease"]:
        self._acquire()
        renewer = threading.Thread(target=self._renew, daemon=True)
        renewer.start()
        try:
            yield self
        finally:
            self._released.set()
            renewer.join()
            with suppress(OSError, StorageError):  # a lock that stays soon expires
                if self._is_ours():
                    self._file.remove()

    def confirm(self) -> None:
        """Before a write that matters: a stalled run may have been taken for dead."""
        if not self._is_ours():
            raise FolderError(f"Another run has taken over {self._file}. This one stops.")

    def _is_ours(self) -> bool:
        return (self._read() or {}).get("token") == self._holder["token"]

    def _read(self) -> dict[str, Any] | None:
        try:
            return dict(json.loads(self._file.read()))
        except FileNotFoundError:
            return None
        except ValueError:  # just made, and not yet written
            return {}

    def _acquire(self) -> None:
        if (seen := self._read()) is None:
            with suppress(FileExistsError):
                self._file.create(json.dumps(self._holder))
        else:
            self._wait_for_expiry(seen)
            self._take_over(seen)
        if not self._is_ours():
            raise self._busy(self._read() or {})

    def _take_over(self, seen: dict[str, Any]) -> None:
        """Only if the file is still as it was seen. A lease on the takeover keeps a rival from
        writing between that look and our write, on any storage that can create a file once."""
        with Lease(replace(self._file, url=f"{self._file.url}-takeover")).held():
            if (now := self._read()) is None:
                with suppress(FileExistsError):
                    self._file.create(json.dumps(self._holder))
            elif now == seen:
                self._file.write(json.dumps(self._holder))

    def _wait_for_expiry(self, seen: dict[str, Any]) -> None:
        if seen.get("host") == _host() and not _is_running(seen["pid"]):
            return
        log.info("%s is locked; checking whether its run is alive", self._file)
        deadline = time.monotonic() + EXPIRY_SECONDS
        while time.monotonic() < deadline and (now := self._read()) is not None:
            if now != seen:
                raise self._busy(now)
            time.sleep(0.5)

    def _busy(self, holder: dict[str, Any]) -> FolderError:
        folder = str(self._file).removesuffix(f"/{self._file.name}")
        host = str(holder.get("host")).partition(" ")[0]
        return FolderError(
            f"{folder} is in use by a live run (process {holder.get('pid')} on {host}). Wait for "
            "it, stop it, or choose another --out."
        )

    def _renew(self) -> None:
        beat = 0
        while not self._released.wait(RENEW_SECONDS):
            beat += 1
            with suppress(Exception):  # a passing fault of the storage: try again next time
                if not self._is_ours():
                    return
                self._file.write(json.dumps(self._holder | {"beat": beat}))


def _host() -> str:
    """Containers can share a host name, but then not their process ids."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.stat('/proc/self/ns/pid').st_ino}"  # noqa: PTH116
    return socket.gethostname()


def _is_running(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
