"""One store and several nodes, whose locks do not reach each other."""

import json
import shutil
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import sensdask as sd
from sensdask.results import checkpoint, ownership
from sensdask.results.store import Store
from tests.results.test_store import results_at, save

HOLD = """
import pathlib, socket, sys
from sensdask.results import ownership
ownership.PULSE_SECONDS = 0.02
socket.gethostname = lambda: sys.argv[2]
print(ownership.Ownership(pathlib.Path(sys.argv[1])).acquire(), flush=True)
input()
"""


@pytest.fixture(autouse=True, params=["locks of one node", "no locks"])
def file_system(request, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", lambda *arguments: None)
    monkeypatch.setattr(ownership, "has_locks", lambda folder: request.param != "no locks")
    monkeypatch.setattr(ownership, "PULSE_SECONDS", 0.02)


@pytest.fixture
def patient(monkeypatch):
    """So that a busy machine cannot make a live run look killed."""
    monkeypatch.setattr(ownership, "_SILENT_PULSES", 3000)


@pytest.fixture
def path(tmp_path):
    path = tmp_path.resolve() / "s.zarr"
    save(path, results_at(2))
    return path


def run_on(host, path):
    command = [sys.executable, "-c", HOLD, path / "resume", host]
    other = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert other.stdout.readline().strip() == b"True"
    return other


def amend_note(path, **fields):
    note = path / "resume" / "sensdask.owner"
    note.write_text(json.dumps(json.loads(note.read_text()) | fields))


@pytest.mark.parametrize(
    "seen_as",
    [
        {},
        {"folder": "/another/mount/s.zarr/resume"},
        {"host": socket.gethostname(), "system": "another node of this name", "start": 0.0},
    ],
    ids=["another host", "another mount point", "the same host name"],
)
def test_a_live_run_on_another_node_keeps_its_store(path, patient, seen_as):
    with run_on("node17", path) as other:
        try:
            amend_note(path, **seen_as)
            host = seen_as.get("host", "node17")
            with pytest.raises(sd.StoreError, match=f"Another run is writing.*from {host}"):
                save(path, results_at(3))
        finally:
            other.kill()
    assert sd.open_results(path).samples.max() == 2


def test_a_run_killed_on_another_node_is_taken_over(path):
    with run_on("node17", path) as other:
        other.kill()
    copy = shutil.copytree(path, path.with_name("copy.zarr"))
    with pytest.warns(sd.SensdaskWarning, match="node17 .* no sign of life"):
        save(path, results_at(3))
    assert sd.open_results(path).samples.max() == 3
    assert [file.name for file in path.glob("resume/sensdask.*")] == ["sensdask.lock"]
    with Store(copy) as store:
        assert store.load() and store._ownership.displaced is None


def test_a_run_killed_on_this_node_is_not_waited_for(path, monkeypatch):
    with run_on(socket.gethostname(), path) as other:
        other.kill()
    monkeypatch.setattr(ownership, "_SILENT_PULSES", None)  # a wait would raise
    with Store(path) as store:
        assert store.load() and store._ownership.displaced is None


def test_a_run_that_is_taken_over_within_a_checkpoint_writes_no_more(path, monkeypatch):
    write = checkpoint.write_atomically

    def suspended_after_a_file(*arguments, **options):
        write(*arguments, **options)
        monkeypatch.setattr(checkpoint, "write_atomically", write)
        amend_note(path, host="node17")
        with pytest.warns(sd.SensdaskWarning, match="node17"):
            save(path, results_at(5))

    monkeypatch.setattr(ownership.Ownership, "_beat", lambda self: None)
    monkeypatch.setattr(checkpoint, "write_atomically", suspended_after_a_file)
    with pytest.raises(sd.StoreError, match="taken over"):
        save(path, results_at(3))
    assert sd.open_results(path).samples.max() == 5


def test_of_runs_that_start_together_one_gets_the_store(path, patient):
    runs, ready = [ownership.Ownership(path / "resume") for _ in range(4)], threading.Barrier(4)

    def start(run):
        ready.wait()
        return run.acquire()

    with ThreadPoolExecutor(4) as nodes:
        outcomes = list(nodes.map(start, runs))
    for run in runs:
        run.release()
    assert sum(outcomes) == 1
