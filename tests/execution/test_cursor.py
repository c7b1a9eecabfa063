import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sensdask.checks.unseen import Diagnostics
from sensdask.errors import SimulationError
from sensdask.estimators.pilot import Pilot, Schedule
from sensdask.execution.cursor import Cursor
from sensdask.results.record import Record, Target
from sensdask.simulation.job import SAMPLER_VERSION
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Stack, Tally

BLOCK = 50


def normal(rng, count):
    return rng.normal(1, 1, count)


def cursor_for(target, certain=False):
    record = Record("eipa", ("k",), {}, {}, target, SAMPLER_VERSION)
    return Cursor(record, Pilot(Schedule(BLOCK), Diagnostics(np.array([[certain]]))))


def tallies_of(span, draw=normal, seconds=0.1):
    tallies = []
    for block, start in enumerate(range(0, span.samples, BLOCK), span.first):
        count = min(BLOCK, span.samples - start)
        samples = draw(np.random.default_rng(block), count).reshape(1, 1, 1, count)
        tallies.append(Tally(count, {"sensitivity": Moments.of(samples)}, {"seconds": seconds}))
    return Stack.of(tallies)


def finish_in_order(cursor, draw=normal):
    while not cursor.finished:
        span = cursor.next_span(1, 1, speculate=True)
        cursor.absorb(span.first, tallies_of(span, draw, seconds=10))
    return cursor.record


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(1, 3000), st.none() | st.floats(0.02, 0.2), st.integers(0, 2**32))
def test_the_result_does_not_depend_on_timing(samples, rtol, seed):
    rng = np.random.default_rng(seed)
    cursor, flying = cursor_for(Target(samples, rtol)), []
    while not cursor.finished:
        for _ in range(rng.integers(1, 5)):
            span = cursor.next_span(rng.integers(1, 4), 6, speculate=rng.random() < 0.5)
            flying += [span] if span else []
        assert 0 < len(flying) <= 6
        span = flying.pop(rng.integers(len(flying)))
        cursor.absorb(span.first, tallies_of(span, seconds=rng.exponential(0.2)))

    found, expected = (
        cursor.record.sampled,
        finish_in_order(cursor_for(Target(samples, rtol))).sampled,
    )
    assert found.count == expected.count and (rtol or found.count == samples)
    assert found.sensitivity.mean == expected.sensitivity.mean
    assert found.sensitivity.m4 == expected.sensitivity.m4


def test_tasks_hold_about_a_second_of_blocks():
    cursor = cursor_for(Target(10**6))
    first = cursor.next_span(1, 9)
    assert first.samples == BLOCK
    cursor.absorb(0, tallies_of(first, seconds=0.1))
    assert cursor.next_span(1, 9).samples == 10 * BLOCK


def test_zeros_stop_a_job_only_where_they_are_certain():
    def zeros(rng, count):
        return np.zeros(count)

    target = Target(1000, atol=1.0)
    assert finish_in_order(cursor_for(target), zeros).count == 1000
    assert finish_in_order(cursor_for(target, certain=True), zeros).count == BLOCK


def test_a_failure_past_the_stopping_point_does_not_count():
    cursor = cursor_for(Target(1000, atol=1.0), certain=True)
    first, second = (cursor.next_span(1, 9, speculate=True) for _ in range(2))
    cursor.absorb(second.first, Stack.of([]), SimulationError("Overflow."))
    cursor.absorb(first.first, tallies_of(first))
    assert cursor.record.done and not cursor.record.failure
