import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sensdask.stats.moments import Moments
from sensdask.stats.tally import Stack, Tally


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.integers(3, 30), min_size=2, max_size=8), st.integers(0, 100))
def test_running_totals_are_the_moments_of_all_samples_however_stacked(counts, seed):
    rng = np.random.default_rng(seed)
    blocks = [rng.poisson(1.0, (2, 3, 2, count)) * np.pi for count in counts]
    tallies = [
        Tally(
            block.shape[-1],
            {"sensitivity": Moments.of(block), "expectation": Moments.of(block[1])},
            {"pairs": np.ones((2, 2)), "any name": 2.0},
        )
        for block in blocks
    ]
    at_once = Stack.of(tallies).running_totals(None)[-1]
    cut = rng.integers(1, len(counts))
    start = Stack.of(tallies[:cut]).running_totals(None)[-1]
    in_two = Stack.of(tallies[cut:]).running_totals(start)[-1]

    expected = Moments.of(np.concatenate(blocks, axis=-1))
    for name in ("count", "mean", "m2", "m3", "m4", "nonzero"):
        found = getattr(at_once.sensitivity, name)
        assert np.array_equal(found, getattr(in_two.sensitivity, name))
        assert name == "count" or np.array_equal(found[1], getattr(in_two.expectation, name))
        assert np.allclose(found, getattr(expected, name), rtol=1e-12, atol=1e-9)
    assert (in_two.sums["pairs"] == len(counts)).all()
    assert in_two.sums["any name"] == 2 * len(counts)


def test_an_older_tally_may_lack_a_sum_or_have_one_more():
    moments = {"expectation": Moments.of(np.ones((1, 3)))}
    total = Tally(3, moments, {"old": 1.0, "both": 1.0}) + Tally(
        3, moments, {"both": 2.0, "new": 4.0}
    )
    assert total.sums == {"both": 3, "new": 4}
