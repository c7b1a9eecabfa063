"""The package's version and source digest, apart so that any module and the build can read them."""

import hashlib
from pathlib import Path

__version__ = "0.1.0"


def source_digest(package: Path) -> str:
    """The same for the same code, wherever it is installed and whatever its line endings."""
    digest = hashlib.sha256()
    modules = {file.relative_to(package).with_suffix("").parts for file in package.rglob("*.py")}
    for parts in sorted(modules):
        if all(part.isidentifier() for part in parts):  # editors leave other files
            source = package.joinpath(*parts).with_suffix(".py").read_bytes()
            digest.update(repr(parts).encode() + source.replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


# Taken on import, since a process keeps running the code that it loaded after the files change.
SOURCE_DIGEST = source_digest(Path(__file__).parent)
