"""How far sensdask gets with each SBML file in a folder.

    python workflows/benchmarks/census.py FOLDER [--every N] [--load-only]

A model is tried as written, then with a system size that makes its largest amount 1,000, then with
signed_rates. It is run to a time that takes at most 3,000 firings, for its noisiest species.

    loads     load_model takes it
    runs      auto gives the whole gradient from 1,000 samples, for two seeds, within two minutes
    resolved  the standard errors of theta * sensitivity are under a tenth of that vector, in norm,
              and the second seed's vector is within three tenths of it

The second seed also counts the estimates marked reliable that are over 4 standard errors apart.
"""

import argparse
import multiprocessing
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import libsbml
import numpy as np
import xarray as xr
from distributed import Client

import sensdask as sd

SECONDS = 120
STAGES = ("refused", "loads", "runs", "resolved")


@dataclass(frozen=True)
class Outcome:
    stage: str
    note: str = ""
    compared: int = 0
    apart: int = 0
    crashed: bool = False


@cache
def client() -> Client:
    return Client(
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        n_workers=1,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    )


def largest_amount(path: Path) -> float:
    document = libsbml.readSBMLFromFile(str(path))
    model, amounts = document.getModel(), [0.0]
    for species in model.getListOfSpecies() if model else ():
        size = np.nan_to_num(model.getCompartment(species.getCompartment()).getSize(), nan=1)
        if not species.getBoundaryCondition():
            by_size = species.getInitialConcentration() * size
            amounts.append(species.getInitialAmount() if species.isSetInitialAmount() else by_size)
    return float(np.nanmax(amounts)) or 1.0


def short_paths(model: sd.Model) -> xr.Dataset:
    horizon = 100.0
    while True:
        try:
            options = {"samples": 16, "max_steps": 3000, "seed": 1, "progress": False}
            return sd.simulate(model, times=horizon, client=client(), **options)
        except sd.SimulationError as error:
            if "max_steps" not in str(error) or horizon < 1e-9:
                raise
            horizon /= 10


def gradient(model: sd.Model) -> Outcome:
    paths = short_paths(model)
    output = paths.output[int(np.argmax(paths.variance.values))].item()
    options = {"outputs": output, "times": paths.time.item(), "methods": "auto", "samples": 1000}
    a, b = (sd.sweep(model, seed=n, client=client(), progress=False, **options) for n in (1, 2))
    difference = a.sensitivity - b.sensitivity
    size, error, gap = (
        float(np.sqrt(((a.theta_value * x) ** 2).sum()))
        for x in (a.sensitivity, a.stderr, difference)
    )
    compared = a.reliable & b.reliable & (a.stderr > 0)
    allowed = 4 * np.hypot(a.stderr, b.stderr) + 1e-9 * abs(a.sensitivity)
    return Outcome(
        "resolved" if max(error, gap / 3) < size / 10 else "runs",
        f"{a.theta.size} thetas, error {error / (size or np.nan):.2g}",
        int(compared.sum()),
        int((compared & (abs(difference) > allowed)).sum()),
    )


def look_at(path: Path, load_only: bool) -> Outcome:
    warnings.simplefilter("ignore")
    stage, reason = "refused", ""
    for signed_rates in (False, True):
        for size in (None, 1000 / largest_amount(path)):
            try:
                model = sd.load_model(path, system_size=size, signed_rates=signed_rates)
            except sd.SensdaskError as error:
                reason = str(error).removeprefix(f"{path}: ")
                continue
            stage = "loads"
            try:
                return Outcome(stage) if load_only else gradient(model)
            except sd.SensdaskError as error:
                reason = str(error)
                break
    return Outcome(stage, " ".join(reason.split())[:300])


def census(paths: list[Path], load_only: bool) -> Counter[str]:
    """The number of models that reach each stage, and of estimates compared and found apart."""
    counts = Counter(dict.fromkeys(("models", *STAGES[1:]), 0))
    pool = multiprocessing.Pool(1)  # so that a slow model can be given up
    for path in paths:
        began = time.perf_counter()
        try:
            outcome = pool.apply_async(look_at, (path, load_only)).get(SECONDS)
        except Exception as error:
            is_slow = isinstance(error, multiprocessing.TimeoutError)
            stage = "loads" if is_slow and not load_only else "refused"
            outcome = Outcome(stage, repr(error)[:300], crashed=not is_slow)
            pool.terminate()
            pool = multiprocessing.Pool(1)
        counts.update(["models", *STAGES[1 : STAGES.index(outcome.stage) + 1]])
        counts.update(compared=outcome.compared, apart=outcome.apart, crashed=int(outcome.crashed))
        took, apart = f"{time.perf_counter() - began:.1f} s", f"{outcome.apart} apart"
        print(path.stem, outcome.stage, took, apart, outcome.note, sep="\t", flush=True)
    pool.terminate()
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="holds the models, as *.xml")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth model")
    parser.add_argument("--load-only", action="store_true", help="do not run the models")
    arguments = parser.parse_args()
    if arguments.every < 1:
        parser.error("--every must be 1 or more")
    paths = sorted(arguments.folder.glob("*.xml"))[:: arguments.every]
    if not paths:
        parser.error(f"{arguments.folder} holds no *.xml file")
    print(dict(census(paths, arguments.load_only)))


if __name__ == "__main__":
    main()
