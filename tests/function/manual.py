"""The examples of the page on optimising, and their gene's master equation."""

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import expm_multiply

from tests.test_docs import ROOT, blocks

PAGE = ROOT / "docs" / "optimising.md"


def names_after(framework=None):
    code = blocks(PAGE, "python") + [b for b in blocks(PAGE, "py") if f"import {framework}" in b]
    names = {}
    exec("\n".join(code), names)
    return names


def exact_mean_and_cv(threshold, translation):
    m, p = np.indices((22, 130), float).reshape(2, -1)
    rates = 10 / (1 + (p / threshold) ** 2) * (m < 21), translation * m * (p < 129), 2 * m, p
    moves = zip(rates, (130, 1, -130, -1), strict=True)
    inflow = sum(diags_array(r[:-n] if n > 0 else r[-n:], offsets=-n) for r, n in moves)
    chances = expm_multiply(8 * (inflow - diags_array(sum(rates))).tocsc(), 1.0 * (m + p == 0))
    mean = chances @ p
    return mean, np.sqrt(chances @ p**2 - mean**2) / mean


def assert_has_least_noise(x):
    """The least cv is 0.2935, and its standard error 0.0009. The losses trade 0.2 of the mean."""
    mean, cv = exact_mean_and_cv(*x)
    assert abs(mean - 30) < 0.5
    assert cv < 0.297
