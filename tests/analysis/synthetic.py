"""Results Datasets with known contents, laid out as a sweep lays them out."""

import itertools

import numpy as np
import xarray as xr

from sensdask.results.dataset import SWEEP_VARIABLES

USES = {
    "eipa": {"M0"},
    "auto": set(),
    "tauipa": {"M0", "tau_max", "scheme", "epsilon"},
    "ecfd": {"h"},
    "ecrp": {"h"},
    "taucfd": {"h", "tau_max", "scheme", "epsilon"},
    "taucrp": {"h", "tau_max", "scheme", "epsilon"},
}
SETTINGS = set().union(*USES.values())


def first_order(cell):
    return -100 + 20 * cell.get("tau_max", 0) + 3 * ("h" in cell)


def synthetic(mean=first_order, stderr=lambda cell: 0.5, noise=None, **given):
    """`mean` and `stderr` see a cell's labels, without the settings that its method ignores.

    A list is a dimension and anything else a scalar coordinate. `noise` is a random generator.
    """
    axes = {"method": ["eipa"], "theta": ["k"], "tau_max": [np.inf], "M0": [10]}
    axes |= {"scheme": "euler", "h": 0.1, "output": ["X"], "time": [10.0]} | given
    dims = {name: labels for name, labels in axes.items() if isinstance(labels, list)}
    jobs, rows = {}, []
    for labels in itertools.product(*dims.values()):
        cell = axes | dict(zip(dims, labels, strict=True))
        ignored = SETTINGS - USES[cell["method"]]
        ignored |= {"epsilon"} if cell["scheme"] != "adaptive" else set()
        cell = {name: label for name, label in cell.items() if name not in ignored}
        key = tuple(cell.items())
        if key not in jobs:
            value = mean(cell) + (noise.normal(0, stderr(cell)) if noise else 0)
            jobs[key] = _variables(cell, value, stderr(cell), cost=1e-6 * (1 + len(jobs) % 97))
        rows.append(jobs[key])
    shape = [len(labels) for labels in dims.values()]
    variables = {
        name: (list(dims), np.reshape([row[name] for row in rows], shape)) for name in rows[0]
    }
    results = xr.Dataset(variables, coords=axes)
    results["choice"] = results.choice.astype(object)
    results["theta_value"] = ("theta", 2.0 + np.arange(len(axes["theta"])))
    return results.assign_coords(estimator=results.method)


def _variables(cell, value, stderr, cost):
    rsd = stderr * 100 / abs(value) if value else np.nan
    found = {"sensitivity": float(value), "stderr": float(stderr), "samples": 10_000}
    found |= {"reliable": True, "done": True, "cost": cost, "rsd": rsd, "rsdcc": rsd**2 * cost}
    if "h" in cell:
        found["step"] = cell["h"]
    else:
        found |= {"expectation": 50.0 + 10 * cell.get("tau_max", 0), "expectation_stderr": 0.1}
    if "M0" in cell:
        found |= {"C": 1.0, "aux_paths": float(cell["M0"])}
    if "tau_max" in cell:
        found["clamped"] = 0.0
    if cell["method"] == "auto":
        found["choice"] = "cgt"
    return SWEEP_VARIABLES | found


def changed(results, where, **values):
    """A copy with other values in the cells at `where`, a mapping of labels."""
    results = results.copy(deep=True)
    for name, value in values.items():
        results[name].loc[where] = value
    return results


def unstarted(results, **where):
    return changed(results, where, **SWEEP_VARIABLES)
