"""The ranked view says no more than the estimates bear out, and fits a screen."""

import re

import numpy as np
import pytest
import xarray as xr
from rich.cells import cell_len

import sensdask as sd
from sensdask.analysis.ranked_text import format_ranked
from sensdask.analysis.ranking import rankings

DIMS = ("method", "theta", "output", "time")


def results(rows, outputs=("X",), level=(10.0, 0.0), bias=0.0):
    """`rows` gives each theta's value, sensitivity, stderr and whether that is reliable."""
    shape = (1, len(rows), len(outputs), 1)
    at, *columns = (np.array(each) for each in zip(*rows.values(), strict=True))
    by_theta = dict(zip(("sensitivity", "stderr", "reliable"), columns, strict=True))
    shared = {"expectation": level[0], "expectation_stderr": level[1], "bias_estimate": bias}
    variables = {name: each[:, None, None] for name, each in by_theta.items()}
    variables |= shared | {"samples": 1000, "done": True}
    return xr.Dataset(
        {name: (DIMS, np.broadcast_to(each, shape)) for name, each in variables.items()}
        | {"theta_value": ("theta", at)},
        {"method": ["auto"], "theta": list(rows), "output": list(outputs), "time": [5.0]},
        {"model_name": "m"},
    )


def line_of(text, name):
    (line,) = [line for line in text.splitlines() if re.search(rf"\b{name}\b", line)]
    return line


ROWS = {
    "weak": (1.0, 2.0, 0.1, True),
    "strong": (100.0, -0.3, 0.001, True),
    "idle": (1.0, 0.2, 0.1, True),
    "shaky": (1.0, 9.0, 0.1, False),
    "unseen": (1.0, 0.0, 0.0, False),
    "off": (0.0, 7.0, 0.1, True),
    "apart": (1.0, 0.0, 0.0, True),
    "lost": (1.0, np.nan, np.nan, False),
}


def test_each_kind_of_estimate_has_its_place():
    text = format_ranked(results(ROWS))
    assert re.findall(r"^  (\w+) +\d+ +([-+]\S+)", text, re.M) == [
        ("strong", "-3.000"),
        ("shaky", "+0.900"),
        ("weak", "+0.200"),
    ]
    assert line_of(text, "shaky").count("?") == 2 and "?" not in line_of(text, "weak")
    assert re.fullmatch(r"  cannot be told from 0 \(within ±0.051?\): idle", line_of(text, "idle"))
    assert line_of(text, "unseen") == "  not reliable, so of unknown size: unseen"
    assert line_of(text, "off").endswith("plain sensitivity: off +7.00 ± 0.10")
    assert line_of(text, "apart") == "  no effect: apart"
    assert line_of(text, "lost") == "  no estimate: lost"


def test_an_undefined_statistic_is_named():
    data = results(ROWS, outputs=("X", "cv(Y)"))
    data["sensitivity"] = data.sensitivity.where(data.output == "X")
    for part in (data, data.sel(output=["cv(Y)"])):
        assert line_of(format_ranked(part), "Undefined").endswith(": cv(Y)")


def test_the_numbers_are_those_of_relative_sensitivity():
    data = results({name: ROWS[name] for name in ("strong", "weak")}, level=(-10.0, 0.5))
    (ranking,), expected = rankings(data), sd.relative_sensitivity(data).squeeze()
    np.testing.assert_allclose(ranking.rows.value, expected.relative_sensitivity)
    np.testing.assert_allclose(ranking.rows.noise, expected.stderr)


@pytest.mark.parametrize("level", [(0.0, 0.0), (0.1, 0.2), (np.nan, np.nan)])
def test_an_output_that_cannot_divide_is_ranked_without_it(level):
    text = format_ranked(results(ROWS, level=level))
    assert "-30.00 ± 0.10 *" in line_of(text, "strong") and "* Value × sensitivity" in text


def test_a_bias_widens_errors_and_bounds_or_is_said_to_be_left_out():
    rows = {name: ROWS[name] for name in ("weak", "strong")}
    assert "(within ±4.2): strong" not in format_ranked(results(rows))
    text = format_ranked(results(rows, bias=0.4))
    assert "(within ±7.1): strong" in text and "+2.00 ± 0.41" in line_of(text, "weak")
    assert "leave out the bias" in format_ranked(results(rows, bias=np.nan))


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
@pytest.mark.parametrize("outputs", [1, 2, 60])
@pytest.mark.parametrize("stem", ["k", "reaction_with_a_long_name_" * 4, "θ漢" * 20])
def test_a_large_model_fits_a_screen(stem, outputs, encoding):
    kinds = list(ROWS.values())
    rows = {f"{stem}{n}": kinds[n % len(kinds)] for n in range(200)}
    text = format_ranked(results(rows, [f"{stem}_{n}" for n in range(outputs)]), encoding)
    text.encode(encoding)
    assert max(map(cell_len, text.splitlines())) <= 100 and len(text.splitlines()) <= 32
    assert "not reliable" in text and ("--output" in text) == (outputs == 60)
