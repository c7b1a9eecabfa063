"""How kernels are compiled, and kept on disk from one run to the next.

Numba's cache misses changes in functions called from other files and takes no lock. So each
combination of kernel source, numba and CPU gets a folder of its own, used under a file lock.
Where there are no locks, a process works on a copy, and adds what it compiled by a rename.
"""

import gc
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from time import thread_time
from typing import Any, get_type_hints

import filelock
import numba
import platformdirs
from numba.core.registry import cpu_target

from sensdask.kernels.numba_support.pipeline import HelperCompiler, KernelCompiler
from sensdask.kernels.numba_support.records import as_argument, numba_type
from sensdask.locking import has_locks

CACHE_VARIABLE = "SENSDASK_CACHE_DIR"
_LOCK_WAIT_SECONDS = 300

# Kernels allocate nothing, so they need no reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_HELPER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler}
routine: Any = numba.njit(forceinline=False, **_HELPER_OPTIONS)  # or it takes its caller's
inline: Any = numba.njit(forceinline=True, **_HELPER_OPTIONS)

COMPILING = "Compiling kernels, which takes some seconds and is done once for this installation."
listeners: list[Callable[[str], None]] = []  # these hear of it where `load` is given no `announce`

_loading = threading.Lock()
_spent = threading.local()


class Kernel:
    """A function that Python calls, compiled once for the types in its annotations.

    Closures of one function each need a `variant`, which names their place on disk.
    """

    def __init__(self, function: Callable[..., Any], variant: str = "") -> None:
        if variant:
            function.__name__ = function.__qualname__ = f"{function.__name__}_{variant}"
        self._function = function
        hints = get_type_hints(function, include_extras=True)
        self._types = tuple(numba_type(hint) for name, hint in hints.items() if name != "return")
        self._compiled: Callable[..., Any] | None = None

    def bind(self, *args: Any) -> Callable[..., Any]:
        """The compiled function with its leading arguments checked and fixed."""
        load([self])
        assert self._compiled is not None
        bound = partial(self._compiled, *map(as_argument, args, self._types))
        vars(bound)["arrays"] = args  # records hold only their addresses
        return bound

    def _load(self, folder: Path | None, announce: Callable[[], None]) -> None:
        """A receipt holds the checksum of numba's files, which it would run unchecked."""
        if folder is not None:
            # Numba compiles anew for a source file at another path or of another age.
            source = Path(self._function.__code__.co_filename)
            installation = _digest([f"{source} {source.stat().st_mtime}".encode()])
            own = folder / f"{self._function.__name__}-{installation}"
            receipt = own / "receipt"
            with suppress(OSError):  # a full disk, say
                if not _is_whole(own):
                    announce()
                    shutil.rmtree(own, ignore_errors=True)
                    own.mkdir()
                self._compile(own)
                if not receipt.exists():
                    receipt.write_bytes(_checksum(own))
        if self._compiled is None:
            announce()
            self._compile(None)

    def _compile(self, folder: Path | None) -> None:
        config: Any = numba.config
        users_folder, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
        try:
            jit = numba.njit(
                nogil=True, cache=folder is not None, pipeline_class=KernelCompiler, **_OPTIONS
            )
            self._dispatcher = jit(self._function)
        finally:
            config.CACHE_DIR = users_folder
        self._compiled = self._dispatcher.compile(self._types)


def load(kernels: Sequence[Kernel], announce: Callable[[str], None] | None = None) -> None:
    """Compile the kernels or read them from disk; `announce` hears once if they must compile."""
    if all(kernel._compiled for kernel in kernels):
        return
    unaware = [announce] if announce else listeners.copy()

    def announce_once() -> None:
        while unaware:
            unaware.pop()(COMPILING)

    began = thread_time()
    with _loading, _locked_cache(announce_once) as folder, _seldom_collecting():
        for kernel in kernels:
            if kernel._compiled is None:
                kernel._load(folder, announce_once)
    _spent.seconds = seconds_loading() + thread_time() - began


def seconds_loading() -> float:
    """The CPU time that this thread has spent in `load`."""
    return getattr(_spent, "seconds", 0.0)


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """The compiler makes so many objects that the collector would take a fifth of its time."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _checksum(folder: Path) -> bytes:
    return _digest(file.read_bytes() for file in sorted(folder.rglob("*.nb[ic]"))).encode()


def _is_whole(folder: Path) -> bool:
    receipt = folder / "receipt"
    return receipt.exists() and receipt.read_bytes() == _checksum(folder)


def _cache_name() -> str:
    kernels = Path(__file__).parents[1]
    sources = [*sorted(kernels.rglob("*.py")), kernels.parent / "symbolic" / "tape.py"]
    cpu = cpu_target.target_context.codegen().magic_tuple()
    checked = bool(numba.config.BOUNDSCHECK)
    tools = repr((numba.__version__, sys.version_info[:2], cpu, checked)).encode()
    return f"kernels-{_digest([tools, *map(Path.read_bytes, sources)])}"


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@contextmanager
def _locked_cache(on_wait: Callable[[], None]) -> Iterator[Path | None]:
    """A folder that only we write to for now, or None if there is none."""
    root = os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("sensdask")
    folder = Path(root) / _cache_name()
    with ExitStack() as stack:
        can_write = _can_write(folder)
        if can_write and not has_locks(folder):
            copy = _private_copy(folder, stack)
            yield copy
            if copy:
                _publish(copy, folder)
        elif can_write and _lock(folder, stack, on_wait):
            yield folder
        else:
            yield _private_copy(folder, stack)


def _lock(folder: Path, stack: ExitStack, on_wait: Callable[[], None]) -> bool:
    lock = filelock.FileLock(folder / "lock")
    with suppress(OSError):  # a time-out, or a lock file of another user
        with suppress(filelock.Timeout):
            return bool(stack.enter_context(lock.acquire(timeout=5)))
        on_wait()
        return bool(stack.enter_context(lock.acquire(timeout=_LOCK_WAIT_SECONDS)))
    return False


def _private_copy(folder: Path, stack: ExitStack) -> Path | None:
    """Numba will not read from a folder that it cannot write to."""
    try:
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for file in filter(Path.is_file, folder.glob("[!.]*/**/*")):
            target = copy / file.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
    except OSError:
        return None
    return copy


def _publish(copy: Path, folder: Path) -> None:
    """Add the kernels that `folder` lacks. Whoever loses a race finds the same ones there."""
    for kernel in copy.iterdir():
        with suppress(OSError):
            target = folder / kernel.name
            if _is_whole(kernel) and not _is_whole(target):
                with tempfile.TemporaryDirectory(prefix=".", dir=folder) as draft:
                    whole = shutil.copytree(kernel, Path(draft, kernel.name))
                    shutil.rmtree(target, ignore_errors=True)
                    whole.rename(target)
