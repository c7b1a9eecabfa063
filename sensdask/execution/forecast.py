"""An early word on exact paths that will take very long, or pass the step limit."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from sensdask.errors import SensdaskError
from sensdask.estimators.registry import estimator_of
from sensdask.execution.plan import Work
from sensdask.simulation.engines import engine_of
from sensdask.simulation.faults import LEAP_REMEDY
from sensdask.simulation.job import DEFAULT_MAX_STEPS, STEADY
from sensdask.simulation.projection import projected_steps
from sensdask.symbolic.expr import ZERO

_LONG_PATH = 1e5  # steps: below this, the remedy for a long run is not a different method
_LONG_RUN = 120.0  # seconds
_FEWEST_TO_CONVERGE = 500  # samples
_MOST_NETWORKS = 3


def forecast(works: Sequence[Work], threads: int) -> str | None:
    by_network = defaultdict(list)
    for work in works:
        job = work.job
        if not (job.scheme or estimator_of(job.method).needs_tolerance or job.times == STEADY):
            by_network[id(job.network)].append(work)
    groups = list(by_network.values())
    looked_at = groups[:: max(-(-len(groups) // _MOST_NETWORKS), 1)]
    longest = seconds = 0.0
    for group in looked_at:
        job = replace(group[0].job, outputs={"0": ZERO}, max_steps=DEFAULT_MAX_STEPS)
        try:
            step_work = engine_of(job).step_work()
        except SensdaskError:  # the job itself will say why
            continue
        if (steps := projected_steps(job)) > _LONG_PATH:
            longest = max(longest, steps)
            seconds += 1e-9 * steps * step_work * sum(map(_paths_left, group))
    if not longest:
        return None
    seconds *= len(groups) / len(looked_at) / max(threads, 1)
    max_steps = works[0].job.max_steps
    if longest < max_steps and seconds < _LONG_RUN:
        return None
    limit = f", which is past max_steps = {max_steps:,}" if longest >= max_steps else ""
    return (
        f"An exact path of this model takes about {longest:.1e} steps{limit}. The projected time "
        f"is at least {_duration(seconds)} on {max(threads, 1):,} thread{'s' * (threads > 1)}. "
        f"{LEAP_REMEDY}"
    )


def _paths_left(work: Work) -> float:
    target, settings = work.record.target, work.job.settings
    samples = min(target.samples, _FEWEST_TO_CONVERGE) if target.has_tolerance else target.samples
    paths = 1 + ("h" in settings) + settings.get("M0", 0) / 2  # a pair may meet early
    pilot = settings.get("pilot_paths", 0) * work.record.needs_pilot
    return float(max(samples - work.record.count, 0) * paths + pilot)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
