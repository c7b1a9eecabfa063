"""What each estimate is compared with, and where a missing expectation is borrowed."""

from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from sensdask.analysis.cells import (
    all_cells,
    column,
    flag,
    is_unbiased,
    labels_of,
    most_precise,
    problem_labels,
    require,
)
from sensdask.errors import SettingsError, unknown_name
from sensdask.estimators.settings import Trait, used_with

Reference: TypeAlias = float | str | Mapping[str, float] | xr.DataArray | xr.Dataset | None
LEAP_SETTINGS = sorted(used_with(Trait.LEAPS))


def reference_for(cells: pd.DataFrame, labels: list[str], reference: Reference) -> pd.DataFrame:
    """Per cell: the reference's `sensitivity`, `stderr` and `reliable`, or NaN without one."""
    problem = problem_labels(labels)
    if reference is None:
        offers = cells[is_unbiased(cells)]
        if offers.empty:
            raise SettingsError(
                "These results hold no estimate by an unbiased method to compare with. Add eipa "
                "or auto to the sweep, or pass reference=."
            )
        return most_precise(cells, offers, problem)
    if isinstance(reference, str):
        methods = column(cells, "method")
        if not methods.eq(reference).any():
            raise SettingsError(unknown_name("method", reference, methods.dropna().unique()))
        return most_precise(cells, cells[methods.eq(reference)], problem)
    given = _as_dataset(reference)
    offers = all_cells(given).dropna(subset="sensitivity")
    if is_unbiased(offers).any():
        offers = offers[is_unbiased(offers)]
    return _matched(cells, problem, offers, problem_labels(labels_of(given)), "reference")


def _as_dataset(reference: Reference) -> xr.Dataset:
    if isinstance(reference, xr.Dataset):
        require(reference, "sensitivity", "stderr")
        return reference[[name for name in reference if not str(name).startswith("bias")]]
    if isinstance(reference, Mapping) and all(isinstance(x, Real) for x in reference.values()):
        reference = xr.DataArray(list(reference.values()), coords={"theta": list(reference)})
    elif isinstance(reference, Real):
        reference = xr.DataArray(float(reference))
    if not isinstance(reference, xr.DataArray) or reference.dtype.kind not in "fiu":
        raise SettingsError(
            "reference must be a number, a mapping from theta to a number, a DataArray of "
            "numbers, other results, or the name of a method in these results."
        )
    given = xr.Dataset({"sensitivity": reference.astype(float), "stderr": 0.0})
    labels = labels_of(given)
    if len(all_cells(given).drop_duplicates(problem_labels(labels) or "stderr")) < reference.size:
        raise SettingsError(
            "reference has several values for one sensitivity. Select one method and setting."
        )
    unlabelled = [str(dim) for dim in reference.dims if dim not in reference.coords]
    if unlabelled:
        raise SettingsError(f"reference needs a coordinate for {', '.join(unlabelled)}.")
    return given


def _matched(
    cells: pd.DataFrame, problem: list[str], offers: pd.DataFrame, offered: list[str], what: str
) -> pd.DataFrame:
    """Line up outside values with the cells, refusing to guess where either side has several."""
    for name in problem:
        if name not in offered and cells[name].nunique() > 1:
            raise SettingsError(
                f"The results vary along {name} but the {what} does not. Select one {name}, or "
                f"give the {what} that coordinate."
            )
    for name in offered:
        if name not in problem and offers[name].nunique() > 1:
            raise SettingsError(
                f"The {what} varies along {name} but the results do not. Select one {name} of it."
            )
    shared = [name for name in problem if name in offered]
    found = most_precise(cells, offers, shared)
    if len(cells) and found.stderr.isna().all():
        raise SettingsError(
            f"The {what} has a value for none of these cells. Check its "
            f"{', '.join(shared) or 'value'}."
        )
    return found


def expectation_for(
    cells: pd.DataFrame, labels: list[str], simulated: xr.Dataset | None = None
) -> pd.DataFrame:
    """Per cell: E[output] as `expectation`, `stderr`, its `source`, and whether it is its `own`.

    A finite difference takes the expectation of leaps like its own, else that of exact paths.
    An exact method never takes that of leaps, which would bring in a bias that it does not have.
    """
    problem = [name for name in problem_labels(labels) if name != "theta"]
    leaps = column(cells, "clamped").notna()
    own = cells[labels].assign(
        expectation=column(cells, "expectation"),
        stderr=column(cells, "expectation_stderr"),
        source=column(cells, "method").astype(object).fillna(""),
    )
    has_own = own.expectation.notna()
    alike = [*problem, *(name for name in LEAP_SETTINGS if name in labels)]
    candidates = [
        most_precise(cells, own[has_own & leaps], alike)[leaps],
        most_precise(cells, own[has_own & is_unbiased(cells)], problem),
    ]
    if simulated is not None:
        require(simulated, "expectation", "variance", "stderr")
        offers = all_cells(simulated).assign(source="simulate")
        offered = problem_labels(labels_of(simulated))
        candidates.insert(0, _matched(cells, problem, offers, offered, "expectation"))
    names = ["expectation", "stderr", "source"]
    found = own[names].copy()
    for candidate in candidates:
        lacking = candidate.index[found.expectation[candidate.index].isna()]
        found.loc[lacking] = candidate.loc[lacking, names]
    usable = found.expectation.notna() & cells.sensitivity.notna()
    return found.assign(source=found.source.where(usable, ""), own=has_own)


def is_same(cells: pd.DataFrame, reference: pd.DataFrame) -> pd.Series:
    """Independent estimates with any noise do not agree to the last bit."""
    agree = cells.sensitivity.eq(reference.sensitivity) & cells.stderr.eq(reference.stderr)
    return agree & (cells.stderr > 0)


def difference_from(cells: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """`bias` and `bias_stderr` from an independent reference; NaN where a cell is its own."""
    bias = (cells.sensitivity - reference.sensitivity).mask(is_same(cells, reference))
    return pd.DataFrame(
        {
            "bias": bias,
            "bias_stderr": np.hypot(cells.stderr, reference.stderr).where(bias.notna()),
            "reliable": flag(cells, "reliable") & flag(reference, "reliable") & bias.notna(),
        }
    )
