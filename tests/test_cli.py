import csv
import io
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr

import sensdask as sd
from sensdask.cli import main
from tests import toys as toy_module
from tests.toys import MODEL, assert_same_estimates, start_command

toys, toy_client = toy_module.toys, toy_module.toy_client
SWEEP = 'model = "m.ant"\ntimes = 1\ntheta = "k"\nmethods = ["eipa", "ecfd"]\nsamples = 2e4\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ant").write_text(MODEL)
    (tmp_path / "s.toml").write_text(SWEEP)
    return tmp_path


def test_run_show_and_plot(toys, capsys, folder):
    assert main(["run", "s.toml", "--workers", "1"]) == 0
    table, messages = capsys.readouterr()
    assert "eipa" in table and "ecfd" in table
    assert "http://127.0.0.1:" in messages and "40,000 samples" in messages

    assert main(["show", "s.zarr"]) == 0
    assert capsys.readouterr().out.strip() == table.strip()
    assert main(["show", "s.zarr", "--csv"]) == 0
    rows = csv.DictReader(capsys.readouterr().out.splitlines())
    assert [float(row["sensitivity"]) for row in rows] == list(
        sd.open_results("s.zarr").sensitivity.values.ravel()
    )
    assert main(["plot", "s.zarr", "--out", "p.png"]) == 0
    assert (folder / "p.png").read_bytes().startswith(b"\x89PNG")


def test_an_ascii_terminal_gets_readable_signs_in_straight_columns(toys, monkeypatch):
    toys.sweep(store="s.zarr")
    out, err = (io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True) for _ in "12")
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    assert main(["show", "s.zarr"]) == 0 and main(["show", "θ±Λ.zarr"]) == 2
    header, row = out.buffer.getvalue().decode().splitlines()[:2]
    assert " +/- " in row and header.index("samples") == row.rindex("250")
    assert b"theta+/-Lambda.zarr" in err.buffer.getvalue()


def test_a_failed_job_prints_the_table_and_its_cause(toys, capsys):
    def overflow(job, block, stop):
        if job.method == "ecfd":
            raise sd.SimulationError("Overflow.")

    toys.before_block = overflow
    assert main(["run", "s.toml", "--store", "other.zarr"]) == 2
    table, messages = capsys.readouterr()
    assert "eipa" in table and "ecfd for k (h = 1) failed: Overflow." in messages
    assert main(["show", "other.zarr"]) == 0
    assert "Overflow." in capsys.readouterr().err


def test_check_prints_the_model(capsys):
    assert main(["check", "m.ant"]) == 0
    assert capsys.readouterr().out.strip() == sd.load_model("m.ant").describe().strip()


@pytest.mark.parametrize(
    "arguments",
    [
        "run gone.toml",
        "run .",
        "run m.ant",
        "run m.ant --time soon",
        "run m.ant --time 1 --set k",
        "run m.ant --time 1 --set kk=1",
        "run m.ant --time 1 --plot picture.doc",
        "run s.toml --time 1",
        "run s.toml --signed-rates",
        "run s.toml --workers 0",
        "run s.toml --workers many",
        "run s.toml --jobs 2",
        "run s.toml --cluster slrum",
        "run s.toml --store m.ant",
        "show gone.zarr",
        "show .",
        "plot gone.zarr --out p.png",
        "check gone.xml",
    ],
)
def test_bad_input_exits_with_2_and_a_message(arguments, capsys, folder):
    assert main(arguments.split()) == 2
    output, messages = capsys.readouterr()
    assert not output and messages.startswith("error: ")
    assert not list(folder.glob("*.zarr"))


@pytest.mark.parametrize("source", ["slow.ant --time steady", "slow.toml"])
def test_a_run_without_any_estimate_does_not_exit_with_0(source, capsys, folder, monkeypatch):
    monkeypatch.undo()  # the real estimators
    monkeypatch.chdir(folder)
    (folder / "slow.ant").write_text("X => ; k*X\n X = 5; k = 0")
    (folder / "slow.toml").write_text('model = "slow.ant"\ntimes = "steady"')
    assert main(["run", *source.split()]) == 2
    assert "no derivative by k" in (messages := capsys.readouterr().err)
    assert "error: The run ended with no estimate" in messages


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "sensdask", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "usage: sensdask" in done.stdout and "numpy" not in done.stderr


def test_every_export_exists():
    assert all(getattr(sd, name) for name in sd.__all__)
    assert not hasattr(sd, "sweeep")


def test_a_killed_run_resumes_to_the_result_of_an_unbroken_one(toys, folder):
    store = folder / "s.zarr"
    with start_command("run", "s.toml", "--workers", 1, block_seconds=0.1) as process:
        try:
            while not (store.exists() and sd.open_results(store).samples.any()):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.2)
            with pytest.raises(sd.StoreError, match="Another run"):
                toys.sweep(store=store)
        finally:
            process.send_signal(signal.SIGKILL)
    partial = xr.open_zarr(store).load()
    assert not partial.done.any()

    keywords = {"methods": ["eipa", "ecfd"], "samples": 20_000}
    resumed = toys.sweep(store=store, seed=None, **keywords)
    assert toys.drawn() == 40_000 - partial.samples.sum()
    assert_same_estimates(resumed, toys.sweep(seed=partial.attrs["seed"], **keywords))


def test_check_takes_signed_rates(folder, capsys):
    (folder / "net.ant").write_text("=> X; k - g*X^2; X = 0; k = 10; g = 0.1")
    described = []
    for flags in ([], ["--signed-rates"]):
        assert main(["check", "net.ant", *flags]) == 0
        described.append(capsys.readouterr().out.strip())
    with pytest.warns(sd.SensdaskWarning):
        signed = sd.load_model("net.ant", signed_rates=True)
    assert described[0] != described[1] == signed.describe().strip()
