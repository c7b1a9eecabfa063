"""Keep two runs from writing to one store, without ever shutting out the next after a kill."""

import itertools
import json
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import psutil

from sensdask.locking import has_locks

LOCK = "sensdask.lock"
_OWNER, _PULSE = "sensdask.owner", "sensdask.pulse"
PULSE_SECONDS = 0.5
_SILENT_PULSES = 12  # after so many are missed, a run counts as killed


class Ownership:
    """The system's lock, a note of who holds the store, and that run's pulse.

    A lock may be missing, or hold on one node only, so to get it proves nothing of other nodes.
    A run that cannot be looked up among the processes is alive while its pulse changes, which
    needs no common clock. One that was only suspended loses the store, and learns so from
    `is_held` before it writes again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = filelock.FileLock(folder / LOCK, thread_local=False)
        self._token = secrets.token_hex(8)
        self._released = threading.Event()
        self._pulse: threading.Thread | None = None
        self.rival: str | None = None  # the machine of a run that has a pulse
        self.displaced: str | None = None  # the machine of a run that has none

    def acquire(self) -> bool:
        """False if another run is writing."""
        if self.is_held():
            return True
        self._folder.mkdir(exist_ok=True)
        if has_locks(self._folder):
            try:
                self._lock.acquire(timeout=0.5)
            except filelock.Timeout:
                return False
        else:
            (self._folder / LOCK).touch()
        pid = os.getpid()
        note = {"host": socket.gethostname(), "system": _system(), "folder": str(self._folder)}
        note_text = json.dumps(note | {"pid": pid, "start": _start_of(pid), "token": self._token})
        try:
            with (self._folder / _OWNER).open("x") as file:
                file.write(note_text)
        except FileExistsError:
            if self._has_live_owner():
                return False
            (self._folder / _OWNER).write_text(note_text)
            time.sleep(PULSE_SECONDS)  # of runs that take over at once, the last to write stays
            if not self.is_held():
                return False
        self._released.clear()
        self._pulse = threading.Thread(target=self._beat, name="sensdask-pulse", daemon=True)
        self._pulse.start()
        return True

    def is_held(self) -> bool:
        return self.owner().get("token") == self._token

    def owner(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._read(_OWNER)))
        except (TypeError, ValueError):
            return {}

    def release(self) -> None:
        self._released.set()
        if self._pulse:
            self._pulse.join()
        with suppress(OSError):
            if self.is_held():
                (self._folder / _PULSE).unlink(missing_ok=True)
                (self._folder / _OWNER).unlink()
        self._lock.release(force=True)

    def _has_live_owner(self) -> bool:
        owner = self.owner()
        is_same_path = owner.get("folder") == str(self._folder)  # else a copy, or another mount
        here = socket.gethostname(), _system()
        if (owner.get("host"), owner.get("system", _system())) == here:
            if _start_of(owner["pid"]) != owner["start"]:
                return False
            if is_same_path and not self._lock.is_locked:
                return True
        before = self._read(_OWNER), self._read(_PULSE)
        for _ in range(_SILENT_PULSES):
            time.sleep(PULSE_SECONDS)
            if not (self._folder / _OWNER).exists():
                return False
            if (self._read(_OWNER), self._read(_PULSE)) != before:
                self.rival = self.owner().get("host")
                return True
        self.displaced = owner.get("host") if is_same_path else None
        return False

    def _read(self, name: str) -> bytes:
        """Opened anew each time, which makes NFS ask its server."""
        try:
            return (self._folder / name).read_bytes()
        except FileNotFoundError:
            return b""

    def _beat(self) -> None:
        for count in itertools.count():
            if self._released.wait(PULSE_SECONDS):
                return
            with suppress(OSError):  # the next checkpoint reports a disk that fails
                if self.is_held():  # in place, since NFS clients remember which file a name means
                    (self._folder / _PULSE).write_text(f"{self._token} {count}")


def _system() -> str:
    """Where process numbers hold. Nodes and containers can share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _start_of(pid: int) -> float | None:
    """When a live process started, which tells it from a later one with the same number."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except psutil.Error:
        return None
