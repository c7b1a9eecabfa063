"""Means of time-dependent BioModels at a large system size, against roadrunner's ODE solution.

    pip install libroadrunner
    python workflows/check_ode_limit.py FOLDER [NUMBER:TIME ...]

FOLDER holds files such as BIOMD0000000262.xml. Each model gets the system size at which an exact
path has about FIRINGS firings. The gap is the worst over species and times, as a share of that
species' peak, among the species that reach LEAST_PEAK molecules. The exit status is 1 if any gap
exceeds TOLERANCE by more than 4 standard errors.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import roadrunner

import sensdask as sd

MODELS = ["262:1800", "616:20", "982:100", "1010:20", "1026:50", "1030:20"]
FIRINGS, SAMPLES, LOOKS = 1e6, 64, 12
LEAST_PEAK, TOLERANCE = 200, 0.01
SCHEMES = {"exact": {}, "adaptive": {"scheme": "adaptive", "epsilon": 0.003}}


def solve(path, time):
    """The species' amounts at the looks, and the firings per unit of system size."""
    solver = roadrunner.RoadRunner(str(path))
    solver.integrator.relative_tolerance, solver.integrator.absolute_tolerance = 1e-9, 1e-14
    species, reactions = solver.model.getFloatingSpeciesIds(), solver.model.getReactionIds()
    table = np.array(solver.simulate(0, time, 1000 * LOOKS + 1, species + reactions))
    amounts = dict(zip(species, table[1000::1000].T, strict=False))
    return amounts, np.abs(table[:, len(species) :]).sum(axis=1).mean() * time


def compare(path, time):
    amounts, firings = solve(path, time)
    size = float(f"{FIRINGS / firings:.1g}")
    model = sd.load_model(path, system_size=size, signed_rates=True)
    names = [n for n in model.network.species if size * amounts[n].max() >= LEAST_PEAK]
    truth = size * np.array([amounts[name] for name in names])
    peaks, times = truth.max(axis=1, keepdims=True), np.linspace(0, time, LOOKS + 1)[1:]
    cells, agrees = [], True
    for leaps in SCHEMES.values():
        found = sd.simulate(
            model, outputs=names, times=times, samples=SAMPLES, seed=1, progress=False, **leaps
        ).transpose("output", "time")
        gaps, errors = np.abs(found.expectation.values - truth) / peaks, found.stderr.values / peaks
        agrees &= bool(np.all(gaps <= TOLERANCE + 4 * errors))
        cells.append(f"{gaps.max():.2%} ± {errors.flat[gaps.argmax()]:.2%}")
    print(f"| {path.stem} | {time:g} | {size:g} | {len(names)} | {' | '.join(cells)} |", flush=True)
    return agrees


def main(folder, *models):
    warnings.simplefilter("ignore", sd.SensdaskWarning)
    print(f"| model | time | system size | species | {' | '.join(SCHEMES)} |\n{'|---' * 6}|")
    cases = (model.split(":") for model in models or MODELS)
    verdicts = [compare(Path(folder, f"BIOMD{int(n):010}.xml"), float(time)) for n, time in cases]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
