import importlib.util
import sys

import numba
import numpy as np
import pytest

from sensdask.kernels.numba_support import compiling
from sensdask.kernels.numba_support.compiling import CACHE_VARIABLE, load

SOURCES = ["kernels/numba_support/compiling.py", "kernels/callee.py", "symbolic/tape.py"]
SOURCE = """
from sensdask.kernels.numba_support.compiling import Kernel
from sensdask.symbolic.tape import FloatList

@Kernel
def first(values: FloatList) -> float:
    return 2 * values[0]
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Load a small kernel as a new process would; gives its result and whether it compiled."""
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "cache"))
    (tmp_path / "small.py").write_text(SOURCE)

    def start(values=(4.0,)):
        spec = importlib.util.spec_from_file_location("small", tmp_path / "small.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "small", module)
        spec.loader.exec_module(module)
        said = []
        load([module.first], said.append)
        compiled = bool(module.first._dispatcher.stats.cache_misses)
        assert len(said) == compiled
        return module.first.bind(np.array(values))(), compiled

    return start


def test_it_compiles_once_and_says_so(start):
    assert [start(), start()] == [(8.0, True), (8.0, False)]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(start, tmp_path, pattern):
    start()
    (file,) = (tmp_path / "cache").rglob(pattern)
    file.write_bytes(file.read_bytes()[:-40])
    assert [start(), start()] == [(8.0, True), (8.0, False)]


def test_a_flipped_byte_of_machine_code_is_noticed(start, tmp_path):
    start()
    (file,) = (tmp_path / "cache").rglob("*.nbc")
    content = bytearray(file.read_bytes())
    content[content.index(b"\x7fELF") + 70 if b"\x7fELF" in content else 200] ^= 0xFF
    file.write_bytes(content)
    assert start() == (8.0, True)


@pytest.mark.parametrize("changed", SOURCES)
def test_a_change_in_any_kernel_file_compiles_anew(changed, start, tmp_path, monkeypatch):
    (tmp_path / "kernels" / "numba_support").mkdir(parents=True)
    (tmp_path / "symbolic").mkdir()
    for name in SOURCES:
        (tmp_path / name).write_text("")
    monkeypatch.setattr(compiling, "__file__", str(tmp_path / SOURCES[0]))
    start()
    (tmp_path / changed).write_text("changed = True")
    assert start() == (8.0, True)


def test_a_cache_that_cannot_be_made(start, tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    assert start() == (8.0, True)
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_read_only_cache_is_still_read(start, monkeypatch):
    start()
    monkeypatch.setattr(compiling, "_can_write", lambda folder: False)  # modes do not bind root
    assert start() == (8.0, False)


def test_without_locks_the_cache_is_filled_mended_and_never_waited_for(
    start, tmp_path, no_flock, monkeypatch
):
    monkeypatch.setattr(compiling, "_lock", lambda *_: pytest.fail("waited for a lock"))
    assert [start(), start()] == [(8.0, True), (8.0, False)]
    (file,) = (tmp_path / "cache").rglob("*.nbc")
    file.write_bytes(b"")
    assert [start(), start()] == [(8.0, True), (8.0, False)]


def test_an_index_out_of_bounds_is_caught_when_numba_checks_bounds(start, monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", True)
    with pytest.raises(IndexError):
        start(values=[])


def test_an_array_of_another_type_is_refused(start):
    with pytest.raises(TypeError, match="contiguous"):
        start(values=[4])
