import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sensdask.analysis.tables import format_csv, format_table
from tests.analysis.synthetic import changed, synthetic, unstarted


def rows(results):
    """The table's rows by column name, cut where the header's words start."""
    header, *lines = format_table(results).split("\n\n")[0].splitlines()
    starts = {word[0]: word.start() for word in re.finditer(r"\S+", header)}
    ends = [*list(starts.values())[1:], None]
    spans = list(zip(starts.items(), ends, strict=True))
    return [{name: line[start:end].strip() for (name, start), end in spans} for line in lines]


def test_an_estimate_repeated_along_an_axis_appears_once():
    results = synthetic(
        method=["eipa", "ecfd", "taucfd"],
        tau_max=[0.5],
        M0=[5, 10],
        scheme=["euler", "adaptive"],
        epsilon=[0.03, 0.1],
    )
    shown = [(r["method"], r["scheme"], r["epsilon"], r["M0"], r["h"]) for r in rows(results)]
    assert shown == [
        ("eipa", "", "", "5", ""),
        ("eipa", "", "", "10", ""),
        ("ecfd", "", "", "", "0.1"),
        ("taucfd", "euler", "", "", "0.1"),
        ("taucfd", "adaptive", "0.03", "", "0.1"),
        ("taucfd", "adaptive", "0.1", "", "0.1"),
    ]


def test_estimates_that_differ_are_never_merged():
    results = changed(synthetic(method=["auto"], M0=[5, 10]), {"M0": 5}, sensitivity=-1.0)
    assert [row["M0"] for row in rows(results)] == ["5", "10"]


def test_doubtful_cells_are_marked_and_the_marks_explained():
    results = synthetic(theta=["good", "shaky", "running", "waiting"])
    assert "\n\n" not in format_table(results)
    results = changed(results, {"theta": "shaky"}, reliable=False)
    results = unstarted(changed(results, {"theta": "running"}, done=False), theta="waiting")
    shown = [row["sensitivity"] for row in rows(results)]
    assert shown == ["-100.00 ± 0.50", "-100.00 ± 0.50 ?", "-100.00 ± 0.50 *", "- *"]
    assert [line[0] for line in format_table(results).splitlines()[-2:]] == ["?", "*"]


def test_what_auto_chose_and_notable_clamping_are_shown():
    results = synthetic(method=["auto", "tauipa"], tau_max=[0.5])
    assert "clamped" not in rows(results)[0]
    auto, leaps = rows(changed(results, {"method": "tauipa"}, clamped=0.25))
    assert (auto["choice"], leaps["choice"], leaps["clamped"]) == ("cgt", "", "25%")


def test_bias_is_measured_against_an_unbiased_method():
    shown = rows(synthetic(method=["tauipa", "ecfd", "eipa"], tau_max=[0.5]))
    assert [(row["bias"], row["against"]) for row in shown] == [
        ("10.00 ± 0.71", "eipa"),
        ("3.00 ± 0.71", "eipa"),
        ("", ""),
    ]


def test_bias_is_extrapolated_without_one():
    results = synthetic(method=["taucfd"], tau_max=[0.25, 0.5])
    fine, coarse, limit = rows(results)
    assert (fine["bias"], coarse["bias"]) == ("5.00 ± 0.71", "10.0 ± 1.4")
    assert (limit["tau_max"], limit["sensitivity"]) == ("->0", "-97.0 ± 1.1")
    assert "unchecked" in format_table(results)
    assert "bias from h remains" in format_table(results)
    assert "bias" not in rows(results.isel(tau_max=[0]))[0]


def test_an_unreliable_reference_gives_way_to_the_fit_or_is_marked():
    results = synthetic(method=["tauipa", "eipa"], tau_max=[0.25, 0.5])
    results = changed(results, {"method": "eipa"}, reliable=False)
    assert rows(results)[0]["against"] == "tau->0"
    assert rows(results.isel(tau_max=0))[0]["bias"].endswith("?")


def test_names_stay_text():
    names = ["[bold]k[/bold]", "a\x1b[2J\nb\u202e", "=1+1", "@x", "-k"]
    results = synthetic(theta=names)
    assert all(line.isprintable() for line in format_table(results).split("\n"))
    assert [row["theta"] for row in rows(results)][:2] == [names[0], r"a\x1b[2J\nb\u202e"]
    table = pd.read_csv(io.StringIO(format_csv(results)))
    assert list(table.theta[2:]) == ["'=1+1", "'@x", "'-k"]
    assert (table.sensitivity == -100).all()


def test_csv_holds_every_cell_at_full_precision():
    results = synthetic(noise=np.random.default_rng(1), method=["eipa", "ecfd"], M0=[5, 10])
    table = pd.read_csv(io.StringIO(format_csv(results)), dtype=str)
    assert set(table) == {*results.dims, *results.data_vars, "h", "scheme"}
    assert list(map(float, table.sensitivity)) == list(results.sensitivity.values.ravel())


@pytest.mark.parametrize(
    ("select", "count"),
    [
        (lambda r: r.sel(estimator="eipa"), 2),
        (lambda r: r.sel(estimator="eipa", theta="a").isel(tau_max=0).squeeze(drop=True), 1),
        (lambda r: r.swap_dims(method="estimator").transpose(), 8),
        (lambda r: r[["sensitivity", "stderr"]], 6),
        (lambda r: r.sel(estimator="eipa").where(r.theta == "a"), 2),
        (lambda r: xr.concat([r, r], "run"), 16),
        (lambda r: r.isel(theta=[]), 0),
    ],
)
def test_any_selection_prints(select, count):
    results = synthetic(method=["eipa", "tauipa"], theta=["a", "b"], tau_max=[0.25, 0.5])
    assert len(rows(select(results))) == count
