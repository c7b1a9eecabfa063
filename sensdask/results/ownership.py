"""Keep two runs from writing to one store, without ever shutting out the next after a kill."""

import json
import os
import secrets
import socket
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import psutil

from sensdask.locking import has_locks

LOCK = "sensdask.lock"
_OWNER = "sensdask.owner"


class Ownership:
    """The system's lock, which ends with its process, and a note of who holds it.

    Without locks the note alone decides. A live run on this machine keeps the store. One on
    another machine cannot be told from a killed one, so it loses the store, and learns so from
    `is_held` before it writes again. That also covers locks that hold on one node only.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = filelock.FileLock(folder / LOCK, thread_local=False)
        self._token = secrets.token_hex(8)
        self.displaced: str | None = None  # the machine of a run that may still be alive

    def acquire(self) -> bool:
        """False if another run is known to be writing."""
        if self.is_held():
            return True
        self._folder.mkdir(exist_ok=True)
        host = socket.gethostname()
        if has_locks(self._folder):
            try:
                self._lock.acquire(timeout=0.5)
            except filelock.Timeout:
                return False
        else:
            (self._folder / LOCK).touch()
            owner = self.owner()
            if owner.get("folder") == str(self._folder):  # a copy of a store has no owner
                if owner["host"] != host:
                    self.displaced = owner["host"]
                elif _start_of(owner["pid"]) == owner["start"]:
                    return False
        pid = os.getpid()
        note = {"host": host, "pid": pid, "start": _start_of(pid), "folder": str(self._folder)}
        (self._folder / _OWNER).write_text(json.dumps(note | {"token": self._token}))
        return True

    def is_held(self) -> bool:
        return self.owner().get("token") == self._token

    def owner(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self._folder / _OWNER).read_bytes()))
        except (FileNotFoundError, ValueError):
            return {}

    def release(self) -> None:
        with suppress(OSError):
            if self.is_held():
                (self._folder / _OWNER).unlink()
        self._lock.release(force=True)


def _start_of(pid: int) -> float | None:
    """When a live process started, which tells it from a later one with the same number."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except psutil.Error:
        return None
