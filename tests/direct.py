"""Run an estimator in this thread, without Dask."""

from dataclasses import replace
from threading import Event

import numpy as np

import sensdask as sd
from sensdask.estimators import registry
from sensdask.estimators.settings import SETTINGS, completed
from sensdask.simulation.job import Job


def job_for(model, method, outputs, times, thetas=(), **settings):
    if isinstance(model, str):
        model = sd.Model.from_antimony(model) if ">" in model else sd.load_model(model)
    options = {name: settings.pop(name) for name in ("max_steps", "has_rtol") if name in settings}
    is_exact_simulation = method == "simulate" and "scheme" not in settings
    used = () if is_exact_simulation else registry.estimator_of(method).settings
    labels = {name: settings.get(name, SETTINGS[name].default) for name in used}
    return Job(
        method,
        model.network,
        {text: model.parse_output(text) for text in np.atleast_1d(outputs).tolist()},
        tuple(np.atleast_1d(times).astype(float).tolist()),
        tuple(np.atleast_1d(thetas).tolist()),
        completed(labels, 1.0),
        **options,
    )


def run_job(job, samples, seed=1):
    """The last tuning and the tally."""
    stop, total, block, tuning = Event(), None, 0, None
    while (drawn := total.count if total else 0) < samples:
        if tuning is None or drawn == tuning.until:
            job = replace(job, stage=tuning.next_stage if tuning else 0, drawn=drawn)
            pilot = np.random.SeedSequence([seed, 0], spawn_key=[job.stage] * bool(job.stage))
            tuning = registry.prepare(job, pilot, stop)
        size, block = min(tuning.block_size, samples - drawn), block + 1
        tuning = replace(tuning, drawn=drawn)
        tally = registry.sample(job, tuning, size, np.random.SeedSequence([seed, block]), stop)
        total = tally if total is None else total + tally
    return tuning, total


def run(model, method, outputs, times, thetas=(), *, samples, seed=1, **settings):
    return run_job(job_for(model, method, outputs, times, thetas, **settings), samples, seed)[1]


def assert_agrees(moments, truth, *, truth_stderr=0.0, power=None):
    """Within 4 standard errors, which `power` requires to be at most that share of the truth.

    Where under 10 samples are not 0, the standard error says nothing. The truth must then be as
    small as a mean of that many events of size 1.
    """
    truth = np.reshape(truth, moments.mean.shape) if np.size(truth) > 1 else truth
    stderr = np.hypot(moments.stderr, truth_stderr)
    allowed = 4 * stderr + 1e-6 * np.abs(truth) + 1e-9
    allowed = np.where(moments.nonzero < 10, np.maximum(allowed, 10 / moments.count), allowed)
    assert np.all(np.abs(moments.mean - truth) <= allowed), (moments.mean, truth, stderr)
    if power is not None:
        assert np.all(4 * stderr <= power * np.abs(truth)), (truth, stderr)
