"""What surrounds the kernels: Dask and the store, a second worker, memory and start-up.

python workflows/benchmarks/overhead.py        (on Linux, with two idle cores or more)
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from threading import Event

from timing import PAPER, row, table, timed

import sensdask as sd
from sensdask.estimators.registry import load_kernels
from sensdask.execution.plan import Work
from sensdask.execution.runner import run_here
from sensdask.kernels.numba_support.compiling import CACHE_VARIABLE
from sensdask.results.record import Record, Target
from sensdask.simulation.job import SAMPLER_VERSION, Job

SAMPLES = 1_200_000  # of eipa on the toggle switch: 20 s or more
LONG_SWEEP = {"outputs": "U", "times": 10, "theta": "gamma", "seed": 1, "progress": False}
TIMED_SWEEP = f"""
import sys, time, sensdask as sd
sd.simulate("birth_death", times=1, samples=10, progress=False)
began = time.perf_counter()
sd.sweep("toggle_switch", samples=int(sys.argv[2]), workers=int(sys.argv[1]), **{LONG_SWEEP})
print(time.perf_counter() - began)
"""


def bare_kernels():
    model = sd.load_model("toggle_switch")
    settings = {"M0": 10.0, "pilot_paths": 256}
    job = Job("eipa", model.network, {"U": model.parse_output("U")}, (10.0,), ("gamma",), settings)
    record = Record(job.method, job.thetas, settings, {}, Target(SAMPLES), SAMPLER_VERSION)
    run_here(Work(job, (0, 0), record), Event())


def dask_and_store(folder):
    # The last column is within one run, so a machine whose speed drifts does not move it.
    headings = "sweep with its cluster and store, s", "on top, %", "on top of its own kernels, %"
    table("bare kernels, s", *headings)
    sd.simulate("birth_death", times=1, samples=10, progress=False)
    for turn in range(3):
        bare = timed(bare_kernels)[0]
        options = LONG_SWEEP | {"samples": SAMPLES, "workers": 1, "store": folder / f"{turn}.zarr"}
        whole, results = timed(sd.sweep, "toggle_switch", **options)
        own = results.cost.item() * SAMPLES
        row(bare, whole, 100 * (whole / bare - 1), 100 * (whole / own - 1))


def two_workers():
    def start(workers, samples):
        command = [sys.executable, "-c", TIMED_SWEEP, str(workers), str(samples)]
        return subprocess.Popen(command, stdout=subprocess.PIPE)

    table("two runs at once, samples/s", "one run with two workers", "share, %")
    for _ in range(3):
        apart = sum(
            SAMPLES / float(run.communicate()[0]) for run in [start(1, SAMPLES) for _ in "ab"]
        )
        together = 2 * SAMPLES / float(start(2, 2 * SAMPLES).communicate()[0])
        row(apart, together, 100 * together / apart)


def command_line(*arguments, **environment):
    """Seconds and peak megabytes of one `sensdask` command."""

    def run():
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = [sys.executable, "-m", "sensdask", *map(str, arguments)]
        _, status, usage = os.wait4(
            subprocess.Popen(command, env=os.environ | environment, **quiet).pid, 0
        )
        assert status == 0
        return usage.ru_maxrss / 1024

    return timed(run)


def sweep_file(folder, model, samples, time):
    settings = PAPER[model] | {"model": model, "times": time, "samples": samples, "h": 0.1}
    settings["methods"] = ["eipa", "tauipa", "ecfd", "ecrp", "taucfd", "taucrp"]
    settings["store"] = "sweep.zarr"  # beside the file, so that no run resumes another
    path = Path(tempfile.mkdtemp(dir=folder)) / "sweep.toml"
    path.write_text("".join(f"{key} = {value!r}\n" for key, value in settings.items()))
    return path


def memory(folder):
    table("six methods, all parameters", "peak MB", "10 × the samples", "10 × the horizon")
    for model, samples in zip(PAPER, (100_000, 10_000, 200), strict=True):
        sizes = [(samples, 10), (10 * samples, 10), (samples, 100)]
        row(model, *(command_line("run", sweep_file(folder, model, *size))[1] for size in sizes))


def start_up(folder):
    def small_sweep(**environment):
        return command_line("run", sweep_file(folder, "birth_death", 1000, 10), **environment)[0]

    def first_of_auto():
        job = "birth_death", "--time", 10, "--samples", 1000, "--store", folder / "auto.zarr"
        return command_line("run", *job, **{CACHE_VARIABLE: str(folder / "empty-too")})[0]

    table("--help, s", "small sweep, s", "the first one, which compiles, s", "the first of auto, s")
    row(
        median(command_line("--help")[0] for _ in range(5)),
        median(small_sweep() for _ in range(3)),
        small_sweep(**{CACHE_VARIABLE: str(folder / "empty")}),
        first_of_auto(),
    )


def main():
    load_kernels()
    with tempfile.TemporaryDirectory() as name:
        # First, since a child's peak memory counts what it inherits from this process.
        memory(Path(name))
        start_up(Path(name))
        dask_and_store(Path(name))
        two_workers()


if __name__ == "__main__":
    main()
