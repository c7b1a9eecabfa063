"""Whether a file system has locks. Some Lustre, NFS and FUSE mounts have none."""

import sys
import tempfile
from pathlib import Path


def has_locks(folder: Path) -> bool:
    """Ask before using filelock, whose own fallback is a file that outlives a killed process."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # ENOSYS, ENOLCK or EOPNOTSUPP, depending on the file system
            return False
    return True
