"""One block of each method and scheme, pinned. A stream may change only with SAMPLER_VERSION.

After raising that, pin again with `python -m tests.estimators.test_streams`.
"""

import hashlib
import json
from pathlib import Path

import pytest

from sensdask.estimators.registry import ESTIMATORS, PLAIN
from sensdask.simulation.job import SAMPLER_VERSION
from tests.direct import job_for, run_job

PINNED = Path(__file__).with_name("streams.json")
MODEL = """
    => X; k/(1 + (Y/300)^n)
    X => X + Y; 40*X
    X => ; X
    Y => ; 0.5*Y
    at (time >= 1): X = X + 3
    X = 20; Y = 400; k = 30; n = 1.5
"""
METHODS = {**ESTIMATORS, PLAIN.name: PLAIN}
STREAMS = [f"{name} {scheme}" for name, method in METHODS.items() for scheme in method.schemes]
STREAMS += [name for name, method in METHODS.items() if not method.schemes or method is PLAIN]


def digest(stream):
    """Of six digits: CPUs with and without fused multiplication differ in the last bits."""
    name, _, scheme = stream.partition(" ")
    thetas = () if name == PLAIN.name else ["k", "n"][: 1 + METHODS[name].shares_paths]
    leaps = {"scheme": scheme, "tau_max": 0.1} if scheme else {}
    job = job_for(MODEL, name, ["X", "Y"], [0.5, 2], thetas, h=3.0, **leaps)
    tuning, tally = run_job(job, 32)
    moments = tally.expectation if name == PLAIN.name else tally.sensitivity
    numbers = [tuning.block_size, *moments.mean.flat, *moments.m2.flat]
    return hashlib.sha256(" ".join(f"{x:.5e}" for x in numbers).encode()).hexdigest()[:16]


@pytest.mark.parametrize("stream", STREAMS)
def test_a_stream_changes_only_with_the_sampler_version(stream):
    pinned = json.loads(PINNED.read_text())
    assert (SAMPLER_VERSION, digest(stream)) == (pinned["version"], pinned["digests"][stream])


if __name__ == "__main__":
    old, new = json.loads(PINNED.read_text()), {stream: digest(stream) for stream in STREAMS}
    changed = [stream for stream in new if old["digests"].get(stream, new[stream]) != new[stream]]
    if changed and old["version"] == SAMPLER_VERSION:
        raise SystemExit(f"Raise SAMPLER_VERSION first: these streams changed: {changed}")
    PINNED.write_text(json.dumps({"version": SAMPLER_VERSION, "digests": new}, indent=2) + "\n")
