import pytest

import sensdask as sd
from tests import master_equation
from tests.direct import assert_agrees, run

EXACT = [{"method": method} for method in ("eipa", "cgt", "auto")]
EXACT += [{"method": "tauipa", "scheme": "adaptive"}]


def final(events, outputs, times, **settings):
    model = f"=> X; 0\n X = 0; a = 0; b = 0; c = 0\n {events}"
    return run(model, "simulate", outputs, times, samples=20, **settings).expectation.mean.tolist()


@pytest.mark.parametrize("leaps", [{}, {"scheme": "euler", "tau_max": 0.7}])
def test_the_instant_of_a_timed_event(leaps):
    events = "at (time >= 1): a = 1\n at (time > 1): b = 1\n at (time == 1): c = time"
    assert final(events, ["a", "b", "c"], [0.5, 1, 2], **leaps) == [[0, 1, 1], [0, 0, 1], [0, 1, 1]]


def test_an_event_at_time_zero_fires_only_if_it_was_not_true_before():
    events = "at (X == 0), t0 = false: a = 1\n at (X == 0), t0 = true: b = 1"
    assert final(events, ["a", "b"], [0, 1]) == [[1, 1], [0, 0]]


def test_assignments_are_simultaneous():
    assert final("at (time >= 1): a = b + 1, b = a + 2", ["a", "b"], 2) == [[1], [2]]


@pytest.mark.parametrize(("flag", "seen"), [("true", 0), ("false", 5)])
def test_values_from_the_trigger_time(flag, seen):
    events = f"""
    at (time >= 1), priority = 2: a = 5
    at (time >= 1), priority = 1, fromTrigger = {flag}: b = a
    """
    assert final(events, "b", 2) == [[seen]]


@pytest.mark.parametrize(("flag", "fired"), [("true", 1), ("false", 0)])
def test_persistence(flag, fired):
    events = f"""
    at (time >= 1), priority = 2: a = 5
    at (time >= 1 && a < 1), priority = 1, persistent = {flag}: b = 1
    """
    assert final(events, "b", 2) == [[fired]]


def test_a_cascade_overtakes_an_event_of_lower_priority():
    events = """
    at (time >= 1), priority = 3: a = 1
    at (a > 0), priority = 2, fromTrigger = false: c = 10*c + 1
    at (time >= 1), priority = 1, fromTrigger = false: c = 10*c + 2
    """
    assert final(events, "c", 2) == [[12]]


def test_periodic_doses():
    assert final("at (time >= a + 1): X = X + 3, a = a + 1", "X", [0.5, 4.5]) == [[0, 12]]


@pytest.mark.parametrize("settings", EXACT, ids=str)
def test_a_rate_that_an_event_switches(settings):
    model = "=> X; k\n X = 0; k = 4\n at (time >= 1.5): k = 1"
    tally = run(model, outputs="X", times=[1, 3], thetas="k", samples=30_000, **settings)
    assert_agrees(tally.sensitivity, [1, 1.5], power=0.1)
    assert_agrees(tally.expectation, [4, 7.5], power=0.02)


@pytest.mark.parametrize("method", ["tauipa", "taucfd", "taucrp"])
def test_leaps_stop_where_a_rate_steps(method):
    model = "=> X; piecewise(k, time < 1.3, 0)\n X = 0; k = 4"
    tally = run(model, method, "X", 3, "k", samples=30_000, tau_max=1, h=1)
    assert_agrees(tally.sensitivity, 1.3, power=0.03)


@pytest.mark.parametrize("settings", [*EXACT, {"method": "ecfd"}, {"method": "ecrp"}], ids=str)
def test_a_reset_against_the_master_equation(settings):
    model = "=> X; k\n X => ; X\n X = 0; k = 6\n at (X >= 5): X = 1"
    reactions = [((1,), lambda x, p: p["k"]), ((-1,), lambda x, p: x[0])]
    h = 1.0 if settings["method"] in ("ecfd", "ecrp") else 1e-5
    truth = master_equation.difference(
        reactions,
        [0],
        {"k": 6},
        lambda x, p: x[0],
        0.5,
        "k",
        h,
        settle=lambda x: (1,) if x[0] >= 5 else x,
    )
    tally = run(model, outputs="X", times=0.5, thetas="k", samples=100_000, h=h, **settings)
    assert_agrees(tally.sensitivity, truth, power=0.1)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ("half: at (X >= 3): X = X/2", "Event half sets X to 1.5"),
        ("drain: at (X >= 3): X = X - 5", "Event drain sets X to -2"),
        ("up: at (X == 3): X = 4\n down: at (X == 4): X = 3", "trigger one another"),
    ],
)
def test_impossible_events_are_named(event, words):
    with pytest.raises(sd.SimulationError, match=words):
        run(f"=> X; 5\n X = 0\n {event}", "simulate", "X", 5, samples=100)


LEAPS = [{}, {"scheme": "euler", "tau_max": 0.7}, {"scheme": "adaptive"}]


@pytest.mark.parametrize("leaps", LEAPS, ids=str)
@pytest.mark.parametrize(("sign", "late"), [(">=", 0), ("==", 0), (">", 1)])
def test_summed_rounding_does_not_move_a_dose_past_an_observation(sign, late, leaps):
    """The sums of 0.1 fall on either side of these times."""
    events = f"due = 0.1\n at (time {sign} due): X = X + 1, due = due + 0.1"
    doses = [3, 8, 10, 30, 31, 1000]
    assert final(events, "X", [n / 10 for n in doses], **leaps) == [[n - late for n in doses]]


def test_an_event_that_is_moved_to_an_observation_fires_once():
    events = "due = 1\n at (time >= 0.1): due = 0.1 + 0.2\n at (time >= due): X = X + 1"
    assert final(events, "X", [0.3, 0.3 + 1e-13, 0.3 + 1e-12, 2]) == [[1, 1, 1, 1]]


def test_a_constant_instant_moves_by_rounding_only():
    events = "at (time >= 3*0.1): a = 1\n at (time > 0.7 - 0.4): b = 1"
    assert final(events, ["a", "b"], [0.3 - 1e-13, 0.3, 0.3 + 1e-13]) == [[0, 1, 1], [0, 0, 1]]


@pytest.mark.parametrize("leaps", LEAPS, ids=str)
@pytest.mark.parametrize(
    ("trigger", "late"),
    [
        ("rem(time, 0.1) < 0.05", 0),
        ("rem(time, 0.1) == 0", 0),
        ("time - 0.1*floor(time/0.1) <= 0.01", 0),
        ("floor(time/0.1) > X", 0),
        ("ceil(time/0.1) > X + 1", 1),
    ],
)
def test_periodic_triggers(trigger, late, leaps):
    doses = [3, 6, 7, 12, 500]
    found = final(f"at ({trigger}): X = X + 1", "X", [n / 10 for n in doses], **leaps)
    assert found == [[n - late for n in doses]]


@pytest.mark.parametrize("settings", [*EXACT, {"method": "ecfd"}, {"method": "ecrp"}], ids=str)
def test_both_paths_of_a_pair_see_a_dose_at_an_observation(settings):
    model = "=> X; k\n X = 0; k = 1; due = 0.1\n at (time >= due): X = 2*X, due = due + 0.1"
    tally = run(model, outputs="X", times=0.3, thetas="k", samples=30_000, h=1, **settings)
    assert_agrees(tally.sensitivity, 0.1 * (8 + 4 + 2), power=0.2)


def toggles(times):
    """Events that turn `a` on so many times, while `b` counts, before any other has its turn."""
    return f"""
    at (time >= 1 && a == 0 && b < {times}), priority = 3: a = 1, b = b + 1
    at (a == 1), priority = 2: a = 0
    """


@pytest.mark.parametrize(
    ("flags", "formula", "times", "expected"),
    [
        ("fromTrigger = false", "c + 1", 20, 20),
        ("fromTrigger = true", "c + 1", 3, 1),
        ("fromTrigger = true", "b", 8, 8),
        ("persistent = false", "c + 1", 3, 0),
    ],
)
def test_an_event_is_queued_once_for_each_triggering(flags, formula, times, expected):
    events = toggles(times) + f"at (a > 0), priority = 1, {flags}: c = {formula}"
    assert final(events, "c", 2) == [[expected]]


def test_each_triggering_keeps_its_own_values():
    events = """
    at (a > 0), priority = 1: c = b
    at (c > 0), priority = 5, fromTrigger = false: X = 10*X + c, c = 0
    """
    assert final(toggles(4) + events, "X", 2) == [[1234]]


def test_too_many_waiting_values_are_refused():
    with pytest.raises(sd.SimulationError, match="Event late is triggered more than 8 times"):
        final(toggles(9) + "late: at (a > 0), priority = 1: c = b", "c", 2)
