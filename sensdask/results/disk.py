"""File operations that behave differently from one file system to the next."""

import errno
import os
import tempfile
import time
from pathlib import Path

PATIENCE_SECONDS = 5.0


class InUse(OSError):
    """A file could not be replaced, probably because another program has it open."""


def write_atomically(
    path: Path, content: bytes, *, durable: bool = True, draft_in: Path | None = None
) -> None:
    """Readers see the old file or the new one. A full disk shows by the time of the fsync."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = (draft_in or path.parent) / "draft"
    try:
        with draft.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        move(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def move(source: Path, target: Path) -> None:
    """Windows and SMB shares refuse while a reader or a virus scanner has either open."""
    deadline, pause = time.monotonic() + PATIENCE_SECONDS, 0.005
    while True:
        try:
            source.replace(target)
            return
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
            if time.monotonic() >= deadline:
                raise InUse(error.errno, error.strerror or str(error), str(target)) from error
        time.sleep(pause)
        pause = min(2 * pause, 0.25)


def ignores_case(path: Path) -> bool:
    """Whether the disk that holds `path`, or would hold it, takes `k` and `K` for one name."""
    folder = next(folder for folder in (path, *path.parents) if folder.exists())
    with tempfile.TemporaryDirectory(prefix=".sensdask-", dir=folder) as probe:
        Path(probe, "k").touch()
        return Path(probe, "K").exists()
