"""Immigration and death from 0, whose count is Poisson at every time."""

import numpy as np
from scipy.stats import poisson

import sensdask as sd

MODEL = sd.Model.from_antimony("=> X; k\n X => ; g*X\n X = 0; k = 10; g = 0.5")
X = np.array([10.0, 0.5])


def mean(x, times):
    return x[0] / x[1] * (1 - np.exp(-x[1] * np.asarray(times, float)))


def chances(x, counts, times):
    return poisson.pmf(np.asarray(counts)[:, None], mean(x, times))


def jacobian(function, x):
    steps = 1e-6 * np.diag(x)
    return np.stack([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps], axis=-1)


def assert_within(found, truth, *, power):
    """Four standard errors, which are at most `power` of the largest true value."""
    assert np.all(np.abs(found.value - truth) <= 4 * found.stderr + 1e-7), (found, truth)
    assert np.all(4 * found.stderr <= power * np.max(np.abs(truth))), (found, truth)


def assert_mean_is(samples, truth, *, power):
    stderr = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(np.mean(samples, axis=0) - truth) <= 4 * stderr), (samples.mean(0), truth)
    assert np.all(4 * stderr <= power), stderr
