import errno
import itertools
import json
import os
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sensdask as sd
from sensdask.checks.unseen import Diagnostics
from sensdask.estimators.pilot import Pilot, Schedule, Tuning
from sensdask.results.dataset import Results
from sensdask.results.grid import Grid
from sensdask.results.record import Record, Target
from sensdask.results.store import FORMAT_VERSION, Store
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally


def results_at(count, thetas=("k",)):
    """Each estimate equals its count of samples, so that a mixture of checkpoints shows."""
    axes = {"method": ("eipa",), "theta": thetas, "M0": (10,), "scheme": ("euler",)}
    grid = Grid(axes, frozenset(["method", "theta"]), ("X", "é/2"), (1.0,), {"k": 1, "shape": 2})
    moments = Moments.of(np.full((1, 2, 1, count), float(count)))
    sums = {"pairs": np.ones((1, 1)), "leaps": 3.0, "clamped_leaps": 1.0, "seconds": 0.5}
    tally = Tally(count, {"sensitivity": moments}, sums)
    diagnostics = Diagnostics(np.array([[True, False]]), [], ("cgt",), np.array([[2.5]]))
    pilot = Pilot(Schedule(5), diagnostics, Tuning({"C": np.array([[2.5]])}))
    records = [
        Record("eipa", (theta,), {"M0": 10.0}, {"shape": 3.0}, Target(9, 0.1), 1, pilot, 1, tally)
        for theta in thetas
    ]
    return Results(grid, {"format_version": FORMAT_VERSION, "sensdask_version": "0"}, records)


def save(path, results):
    with Store(path) as store:
        store.load()
        store.save(results)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "s.zarr"


@pytest.mark.parametrize("options", [{}, {"consolidated": False}])
def test_plain_xarray_opens_the_same_dataset_without_warnings(path, options):
    save(path, results_at(3))
    save(path, results := results_at(4, ("k", "shape")))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        xr.testing.assert_identical(xr.open_zarr(path, **options).load(), results.dataset())
        xr.testing.assert_identical(sd.open_results(path), results.dataset())


def test_records_come_back_as_they_were_saved(path):
    save(path, results := results_at(3, ("k", "shape")))
    with Store(path) as store:
        stored = store.load()
    assert stored.grid == results.grid
    assert repr(stored.records) == repr(list(results.records.values()))


def test_a_write_that_breaks_off_anywhere_leaves_one_whole_checkpoint(path, monkeypatch):
    old, new = results_at(3), results_at(4, ("shape", "k"))
    replace, outcomes = Path.replace, set()
    for allowed in itertools.count():
        save(path, old)
        calls = itertools.count()

        def fill_the_disk(source, target, calls=calls, allowed=allowed):
            if next(calls) >= allowed:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return replace(source, target)

        with monkeypatch.context() as patch, pytest.raises(sd.StoreError, match="No space left"):
            patch.setattr(Path, "replace", fill_the_disk)
            save(path, new)
        found = xr.open_zarr(path, chunks=None).load()
        outcomes.add(found.identical(new.dataset()))
        if True in outcomes:
            break
        assert found.identical(old.dataset())
    assert outcomes == {False, True}
    assert sd.open_results(path).identical(new.dataset())


def test_it_can_be_read_while_it_is_written(path):
    save(path, results_at(2))
    finished = threading.Event()

    def write():
        with Store(path) as store:
            store.load()
            for count in itertools.count(3):
                store.save(results_at(count))
                if finished.wait(0.002):
                    return

    writer = threading.Thread(target=write)
    writer.start()
    try:
        counts = set()
        while len(counts) < 5 and writer.is_alive():
            found = sd.open_results(path)
            assert (found.sensitivity == found.samples).all()
            counts.add(int(found.samples.max()))
    finally:
        finished.set()
        writer.join()
    assert len(counts) == 5 and len(contents(path)) < 80


def test_a_second_writer_is_refused(path):
    with Store(path) as first, Store(path) as late:
        assert first.load() is None and late.load() is None
        first.save(results_at(2))
        with pytest.raises(sd.StoreError, match="Another run"):
            late.save(results_at(3))
        with pytest.raises(sd.StoreError, match="Another run"):
            save(path, results_at(3))
    save(path, results_at(3))


@pytest.mark.parametrize("kind", ["file", "folder", "zarr", "copy"])
def test_something_else_is_never_overwritten(tmp_path, path, kind):
    if kind == "file":
        path.write_text("notes")
    elif kind == "folder":
        (path / "resume").mkdir(parents=True)
        (path / "resume" / "cv.txt").write_text("notes")
    else:
        other = xr.Dataset({"a": 1}) if kind == "zarr" else results_at(2).dataset()
        other.to_zarr(path, consolidated=False)
    before = contents(tmp_path)
    with pytest.raises(sd.StoreError, match=r"other than a sensdask store|did not write"):
        save(path, results_at(2))
    assert contents(tmp_path) == before


def test_an_empty_folder_or_a_deep_path_will_do(tmp_path):
    for path in (tmp_path, tmp_path / "a" / "b" / "s.zarr"):
        save(path, results_at(2))
        assert sd.open_results(path).samples.max() == 2


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(b"")])
def test_damage_is_noticed(path, damage):
    save(path, results_at(2))
    damage(next((path / "stderr").glob("c.*")))
    with pytest.raises(sd.StoreError, match="damaged"):
        sd.open_results(path)


def test_a_newer_format_is_refused(path):
    save(path, results_at(2))
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(sd.StoreError, match="Upgrade sensdask"):
        sd.open_results(path)


@pytest.mark.parametrize("store", ["missing.zarr", "", 5])
def test_what_is_no_store_is_named(store):
    with pytest.raises(sd.StoreError):
        sd.open_results(store)
