"""What a user should be told about results."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from sensdask.results.grid import Grid
from sensdask.results.record import Record
from sensdask.results.text import round_to_error
from sensdask.simulation.job import STEADY
from sensdask.stats.reliability import is_reliable

NOTABLE_CLAMPED_SHARE = 0.01
_EXAMPLES = 3


def cautions(grid: Grid, records: Iterable[Record]) -> list[str]:
    """At most one message of each kind, however many jobs there are."""
    records = list(records)
    sampled = [record for record in records if record.total and not record.failure]
    found = (
        _unreliable(grid, sampled),
        _missed(grid, sampled),
        _short_of_target(sampled),
        _clamped(sampled),
        _examples([record for record in records if record.is_flagged], Record.describe_failure),
    )
    return [message for message in found if message]


def out_of_reach(grid: Grid, record: Record) -> str | None:
    """For a running job: the estimate that, as it stands, will keep it going to its cap."""
    moments, target = record.total and record.total.sensitivity, record.target
    if not (moments and target.has_tolerance) or record.done:
        return None
    shortfall = target.shortfall(moments)
    if shortfall.max() <= target.samples / moments.count:
        return None
    cell = np.unravel_index(shortfall.argmax(), shortfall.shape)
    mean, stderr = float(moments.mean[cell]), float(moments.stderr[cell])
    # The atol at which it would end together with the estimates that are within reach.
    others = shortfall[shortfall <= target.samples / moments.count].max(initial=1.0)
    atol = np.max(moments.stderr / np.sqrt(max(others, 1.0)) - target.tolerance(moments.mean))
    return (
        f"{_cell_name(grid, record, cell)} is {' ± '.join(round_to_error(mean, stderr))} so far, "
        f"and looks set to use all {target.samples:,} samples without meeting the tolerance. To "
        f"end sooner, give atol = {1.1 * atol + (target.atol or 0.0):.2g}, or leave it out."
    )


def _cell_name(grid: Grid, record: Record, cell: Iterable[np.integer]) -> str:
    theta, output, time = map(int, cell)
    when = "at the steady state" if grid.times == STEADY else f"at time {grid.times[time]:g}"
    return (
        f"d {grid.outputs[output]} / d {record.thetas[theta]} {when} "
        f"by {record.method}{record.details()}"
    )


def _unreliable(grid: Grid, records: Sequence[Record]) -> str | None:
    count = 0
    examples: list[str] = []
    for record in records:
        assert record.total is not None and record.tuning is not None
        if record.total.sensitivity is None:
            continue
        cells = np.argwhere(~is_reliable(record.total.sensitivity, record.checks))
        count += len(cells)
        if len(cells) and len(examples) < _EXAMPLES:
            examples.append(_cell_name(grid, record, cells[0]))
    if not count:
        return None
    has_means = any(record.checks.statistics for record in records)
    curved = ", or a denominator is too near 0" if has_means else ""
    return (
        f"{_counted(count, 'estimate is', 'estimates are')} not reliable "
        f"({'; '.join(examples)}{'; ...' if count > len(examples) else ''}): too few samples are "
        f"non-zero or carry the variance{curved}, so the error bar may be far too small. Use more "
        "samples or another method; `reliable` is false in those cells."
    )


def _missed(grid: Grid, records: Sequence[Record]) -> str | None:
    for record in records:
        assert record.total is not None and record.tuning is not None
        for statistic, moments in record.total.moments.items():
            for cell in np.argwhere(record.checks.missed(statistic, moments))[:1]:
                mean = f"the mean of {grid.outputs[cell[-2]]} by {record.method}"
                return (
                    "A reaction or crossing that is too rare for this run to sample could move "
                    f"{_cell_name(grid, record, cell) if len(cell) == 3 else mean} by about "
                    f"{record.checks.missed(statistic, moments)[tuple(cell)]:.2g}. Such a "
                    "sensitivity is not reliable, and such a mean has that in its standard error. "
                    "Use more samples" + (", or auto." if record.method != "auto" else ".")
                )
    return None


def _short_of_target(records: Sequence[Record]) -> str | None:
    def is_short(record: Record) -> bool:
        assert record.total is not None and record.tuning is not None
        moments = record.total.sensitivity
        if moments is None or not record.target.has_tolerance:
            return False
        met = record.target.is_met(moments, record.total.bias_size())
        return not (met & is_reliable(moments, record.checks)).all()

    short = [record for record in records if is_short(record)]
    if not short:
        return None
    return (
        f"{_counted(len(short), 'job', 'jobs')} used all samples without meeting rtol or atol "
        f"({_examples(short, Record.describe)}); `converged` is false there. Raise samples, or "
        "give atol for sensitivities near zero."
    )


def _clamped(records: Sequence[Record]) -> str | None:
    def share(record: Record) -> float:
        assert record.total is not None
        return record.total.clamped_share("leaps", "paths", "auxiliaries")

    notable = [record for record in records if share(record) > NOTABLE_CLAMPED_SHARE]
    if not notable:
        return None
    notable.sort(key=share, reverse=True)
    listed = _examples(notable, lambda record: f"{share(record):.1%} in {record.describe()}")
    return (
        f"A notable share of paths had a leap that overshot and was clamped at zero ({listed}), "
        "which biases the estimates. Lower tau_max, or use the adaptive scheme or exact paths."
    )


def _examples(records: Sequence[Record], describe: Callable[[Record], str]) -> str:
    return "; ".join(map(describe, records[:_EXAMPLES])) + ("; ..." if records[_EXAMPLES:] else "")


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
