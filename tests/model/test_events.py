import pytest

from sensdask.errors import ModelError, SensdaskWarning, SettingsError
from sensdask.interface.request import simulation_request
from sensdask.model.model import Model
from sensdask.model.structure import initial_state
from sensdask.symbolic.algebra import evaluate
from sensdask.symbolic.derivative import derivative
from sensdask.symbolic.expr import COMPARISONS, TIME, walk

BASE = "make: => X; k\nX => Y; g*X\nX = 0; Y = 0; k = 10; g = 1; T = 5\n"


def build(text):
    return Model.from_antimony(BASE + text)


@pytest.mark.parametrize(
    "condition, before, after",
    [
        ("time >= T", 4.999, 5),
        ("T < time", 5, 5.001),
        ("time - 2 >= T", 6.999, 7),
        ("time/60 >= 31", 1859.9999999999998, 1860),
        ("T - 2*time <= 1", 1.999, 2),
        ("g*time > X + 1", 4, 4.001),
        ("-g*time < -T", 5, 5.001),
        ("2*time > time + T && X > 1", 5, 5.001),
    ],
)
def test_comparisons_are_solved_for_time(condition, before, after):
    network = build(f"at ({condition}): X = 0\n=> Y; piecewise(1, {condition}, 0)").network
    for expr in (network.events[0].trigger, network.channels[-1].propensity):
        state = {**network.parameters, "X": 3}
        assert [evaluate(expr, state, time=t) for t in (before, after)] == [0, 1]
        for node in walk(expr):
            if TIME in node.args:
                assert node.op in COMPARISONS
                assert sum(arg.uses_time for arg in node.args) == 1


@pytest.mark.parametrize(
    "text, cause",
    [
        ("e: at (time^2 == 4): X = 0", "event e tests a continuous function of time for equality"),
        ("e: at (X > 1 && max(sin(time), 0) != 0.5): X = 0", "event e .* equality"),
        ("e: at 2 after (X > 4): X = 0", "Event e has a delay"),
        ("e: at (X > 4), priority = Y: X = 0", "priority of event e, which changes"),
        ("e: at (X > 4): X = 0.5", "event e gives X is 0.5"),
        ("e: at (X > 4): X = -1", "event e gives X is -1"),
    ],
)
def test_what_cannot_be_timed_or_assigned_is_refused(text, cause):
    with pytest.raises(ModelError, match=cause):
        build(text)


def test_a_parameter_that_an_event_sets_is_differentiated_until_then():
    model = build("twice = 2*k\nat (time >= T): k = 3 + time")
    network = model.network
    law, (event,) = network.channels[0].propensity, network.events
    state = {**network.parameters, **initial_state(network)}
    later = state | {n: evaluate(value, state, time=5) for n, value in event.assignments.items()}
    expressions = law, derivative(law, "k"), model.parse_output("k"), model.parse_output("twice")
    assert [evaluate(expr, state) for expr in expressions] == [10, 1, 10, 20]
    assert [evaluate(expr, later) for expr in expressions] == [8, 0, 8, 20]
    assert model.default_thetas()[0] == ("k", "g")


def test_events_are_sorted_and_keep_their_flags():
    model = build(
        "low: at (X > 5), priority = 1, persistent = false: Y = 1\n"
        "high: at (X > 5), priority = T, t0 = false, fromTrigger = false: Y = 2"
    )
    assert [
        (e.name, e.initially_true, e.persistent, e.values_from_trigger_time)
        for e in model.network.events
    ] == [("high", False, True, False), ("low", True, False, True)]
    with pytest.raises(SettingsError, match="T sets the priority of event high"):
        model.with_values({"T": 0})


@pytest.mark.parametrize(
    "text",
    [
        "at (time >= 5): k = 1\nat (time > T): k = 2",
        "at (X > 5), priority = 1: k = 1\nat (X >= 6), priority = 1: k = 2",
        "at (X > 5), priority = 1: k = 1\nat (X >= 6): k = 2",
        "at (X < 5 && Y > 0): k = 1\nat (Y > 3): k = 2",
        "at (X > 5): k = 1\nat (X > 6): k = 2\n=> 2 X; 1",
        "at (X > 5): k = 1\nat (X > 60): k = 2\nat (time > 1): X = 100",
        "at (X*Y > 3): k = 1\nat (X*Y > 4): k = 2",
        "at (X + 2*Y > 3): k = 1\nat (2*X + 4*Y > 7): k = 2",
        "at (time > X): k = 1\nat (time > 3): k = 2",
        "at (X > Y): k = 1\nat (X > 2*Y): k = 2",
        "at (X > 5): Y = 1\nat (X > 5), fromTrigger = false: k = Y",
        "at (X > 5): X = 0\nat (X > 5), persistent = false: Y = 0",
        "at (X < 1), t0 = false: k = 1\nat (time < 1), t0 = false: k = 2",
    ],
)
def test_a_tie_whose_order_matters_is_refused(text):
    with pytest.raises(ModelError, match=r"_E0 and _E1 .* different priorities"):
        build(text)


@pytest.mark.parametrize(
    "text",
    [
        "at (time >= 5): k = 1\nat (time >= 10): k = 2",
        "at (time >= 5): k = 1\nat (time >= 5): g = 2",
        "at (time >= 5): k = 1\nat (time >= 5): k = 1",
        "at (time >= 5): X = 0\nat (X > 100): X = 50",
        "at (X > 10): k = 0\nat (X < 5 && X > 0): k = 10",
        "at (X > 5): k = 1\nat (X > 6): k = 2",
        "at (X > 5): Y = 1\nat (X > 5): k = Y",
        "on = 0\nat (X > Y + 9 && on == 0): on = 1\nat (X < Y && on == 1): on = 0",
        "at (X*Y > 30): k = 0\nat (X*Y < 3 && X > 0): k = 10",
        "at (X + Y > 30): k = 0\nat (X + Y > 32): k = 10",
        "at (X > Y + 2): k = 0\nat (X < Y): k = 10",
        "due = 24\nat (time >= due): k = 1, due = due + 24\nat (time >= due - 12): k = 2",
    ],
)
def test_events_that_cannot_clash_need_no_priorities(text):
    assert len(build(text).network.events) == 2


@pytest.mark.parametrize(
    "second",
    [
        "time > due",
        "time >= 48",
        "time >= due && X > 2",
        "time <= due - 12 && X > 2 || time == due",
    ],
)
def test_a_due_time_can_tie(second):
    with pytest.raises(ModelError, match="same instant"):
        build(f"due = 24\nat (time >= due): k = 1, due = due + 24\nat ({second}): k = 2")


def test_moving_a_due_time_can_bring_about_a_tie():
    pair = "due = 24\nat (time >= due): k = 1\nat (time >= due + 5): k = 2\nat (X > 50): due = due"
    build(f"{pair} + 10")
    with pytest.raises(ModelError, match="same instant"):
        build(f"{pair} - 10")


def test_new_values_can_bring_about_a_tie():
    model = build("at (time >= T): k = 1\nat (time >= 10): k = 2")
    with pytest.raises(ModelError, match="same instant"):
        model.with_values({"T": 10})


def test_an_event_that_misses_time_zero_is_reported():
    with pytest.warns(SensdaskWarning, match="event e already holds at time 0"):
        build("e: at (time >= 0): X = 5")


@pytest.mark.filterwarnings("ignore:The trigger of event")
def test_events_that_recur_are_checked_up_to_the_last_time():
    recurring = "at (rem(time, {}) == 0): k = 1\nat ({}): k = 2".format
    build(recurring(24, "rem(time, 24) == 12")).check_until(1000)
    with pytest.raises(ModelError, match="same instant"):
        build(recurring(6, "rem(time, 4) == 2"))
    late = build(recurring(2, "time >= 1000"))
    late.check_until(999)
    with pytest.raises(ModelError, match="same instant"):
        simulation_request(late, {"times": [1, 1000]})
