"""A method's own estimate of its bias, from its tally to tables and intervals."""

import numpy as np
import pytest

import sensdask as sd
from sensdask.analysis.plots.panels import _measured
from sensdask.analysis.tables import format_table
from sensdask.checks.unseen import Diagnostics
from sensdask.estimators.pilot import Pilot, Schedule
from sensdask.results.record import Record, Target
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally
from tests.analysis.synthetic import synthetic


@pytest.mark.parametrize(("bias", "done"), [(0.0, True), (0.02, True), (-0.04, False)])
def test_the_bias_counts_towards_the_tolerance(bias, done):
    samples = np.resize([0.0, 2.0], (1, 1, 1, 900)) + 1  # a standard error of 1/30
    moments = {"sensitivity": Moments.of(samples), "bias": Moments.of(0 * samples + bias)}
    pilot, target = (
        Pilot(Schedule(900), Diagnostics(np.zeros((1, 1), bool))),
        Target(10_000, atol=0.05),
    )
    record = Record("any", ("k",), {}, {}, target, 0, pilot, whole=Tally(900, moments))
    assert record.done is done


def test_intervals_and_tables_show_it():
    results = synthetic()
    biased = results.assign(bias_estimate=0 * results.stderr + 0.25)
    wider = sd.confidence_interval(biased).upper - sd.confidence_interval(results).upper
    assert wider.item() == pytest.approx(0.25)
    assert "~0.25" in format_table(biased)
    assert "bias_estimate" not in format_table(results)


def test_it_is_scaled_with_a_relative_sensitivity():
    results = synthetic()
    scaled = sd.relative_sensitivity(results.assign(bias_estimate=abs(results.sensitivity) / 10))
    assert scaled.bias_estimate.item() == pytest.approx(
        abs(scaled.relative_sensitivity.item()) / 10
    )


def test_a_plotted_relative_error_is_not_widened_by_it():
    results = synthetic()
    biased = results.assign(bias_estimate=0 * results.stderr + 7)
    plain, other = (_measured(x, "relative_error", 0.95, -90.0)[0] for x in (results, biased))
    assert other.upper.item() == plain.upper.item()
