"""How long paths take to reach their steady state, and to forget where they were in it.

The pilot doubles its horizon until, in the second half, the means are still, no combination of
counts keeps its correlation, and paths that were pushed away have come back.
"""

import math
from dataclasses import dataclass, replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.errors import SimulationError, SlowMixing
from sensdask.model.dynamics import Dynamics
from sensdask.model.structure import influence, initial_state
from sensdask.simulation.faults import StepLimitError
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import lower
from sensdask.simulation.runs import PathRun, substream
from sensdask.stats.moments import Floats
from sensdask.symbolic.algebra import all_of, apply, evaluate, mul, select
from sensdask.symbolic.expr import ONE, TIME, Expr, const, symbol

_PATHS, _INSTANTS = 256, 64
_SHARE_OF_MAX_STEPS = 0.1  # the samples' paths are several times longer than the pilot's
_MOST_DOUBLINGS = 80
_STILL = 0.35  # standard deviations: about five standard errors of a mean
_FORGOTTEN = 0.12  # a correlation that is about four times its noise
_LAGS = (1, 2, 3, 4, 6, 8, 12, 16)
_PUSHES, _PUSHED_PATHS, _SLOWED = 12, 8, 0.03
_FORCED_PATHS = 32
_QUIET = 0.3  # a spread below which ordinary paths say little of a count's relaxation
_TRACE = 1e-30


@dataclass(frozen=True)
class Relaxation:
    settled: float  # from when the means are within a fraction of their spread
    time: float  # in which any correlation falls by e
    sharpness: float  # the largest count, in its standard deviations


class _Pilot:
    def __init__(self, job: Job, start: float, stop: Event) -> None:
        # A derivative at 0 rests on what a trace of theta would set off.
        values = job.network.parameters
        traces = {theta: _TRACE for theta in job.thetas if values.get(theta) == 0}
        job = replace(job, network=replace(job.network, parameters={**values, **traces}))
        network, outputs = job.network, list(job.outputs.values())
        state = [*network.species, *network.variables]
        matters = map(any, influence(network, outputs, state))
        shown = set().union(*(output.symbols for output in outputs))
        names = [name for name, flag in zip(state, matters, strict=True) if flag or name in shown]
        self.watched = {f"{name} ": output for name, output in job.outputs.items()}
        self.watched |= {name: symbol(name) for name in names}
        most = max(int(job.max_steps * _SHARE_OF_MAX_STEPS), 1)
        self.job = replace(job, thetas=(), max_steps=most)
        self.start, self.stop, self.dynamics = start, stop, Dynamics(network)
        self._has_strayed = False

    def first_horizon(self) -> float:
        state = initial_state(self.job.network)
        total = np.nansum([evaluate(law, state) for law in self.dynamics.laws])
        return 16 / total if 0 < total < np.inf else self.start or 1.0

    def run(
        self, job: Job, formulas: dict[str, Expr], times: Floats, paths: int, seed: SeedSequence
    ) -> Floats:
        """By (formula, time after the start, path)."""
        job = replace(job, outputs=formulas, times=tuple(self.start + times))
        lowered = lower(job, Dynamics(job.network), list(formulas.values()))
        return PathRun(lowered, paths, seed).finish(self.stop).outputs

    def pushed(
        self, horizon: float, rates: Floats, late: Floats, seed: SeedSequence
    ) -> float | None:
        """The time in which a rare firing's effect fades, or None if paths do not come back.

        For a while, common channels are slowed at random, and rare ones are made to fire. What
        cannot fire still cannot, so a path stays among the states that it would visit in the end.
        """
        chance, firings = np.random.default_rng(seed), rates * horizon / 4
        is_rare, within = (firings > 0) & (firings < 1), np.sqrt(late.var(axis=1).mean(axis=-1))
        forced = np.where(is_rare, 2 / np.maximum(firings, 1e-300), 1.0)
        # A route may pass through fleeting states, so once all seldom channels get even chances.
        able = self._rates_if_present(late) * horizon / 4
        even = np.where((firings < 1) & (able > 0), 4 / np.maximum(able, 1e-300), 1.0)
        pushes = [(factors, _FORCED_PATHS) for factors in (forced, even) if np.any(factors != 1)]
        for _ in range(_PUSHES):
            chosen = chance.random(len(rates)) < 0.5
            pushes.append(
                (np.where(chosen, np.where(is_rare, forced, _SLOWED), 1.0), _PUSHED_PATHS)
            )
        longest, is_quiet = 0.0, within < _QUIET
        for number, (factors, paths) in enumerate(pushes):
            try:
                gaps = self._gaps(horizon, factors, paths, substream(seed, number))
            except SimulationError:  # other rates may well lead where the model breaks down
                if self._has_strayed:  # but paths that strayed before must be seen to come back
                    return None
                continue
            moved = np.abs(gaps[:, _INSTANTS // 2 :].mean(axis=1)).mean(axis=1)
            # Outputs follow the state, in which one molecule on one path must count.
            if np.any((moved > 1.5 * within + 0.5 / _FORCED_PATHS)[len(self.job.outputs) :]):
                self._has_strayed = True
                return None
            if paths == _FORCED_PATHS and is_quiet.any():
                sizes = np.abs(gaps[is_quiet].mean(axis=-1))
                level = np.maximum(0.1 * sizes.max(axis=1), within[is_quiet] + 1e-9)
                longest = max(longest, _fading(sizes / level[:, None])[1] * horizon / _INSTANTS)
        return longest

    def _rates_if_present(self, late: Floats) -> Floats:
        """At the mean counts, or with a molecule or two of what is absent, whichever is more."""
        state = initial_state(self.job.network)
        state |= dict(zip(self.watched, late.mean(axis=(1, 2)), strict=True))
        states = {name: np.maximum(state[name], [0, 1, 2]) for name in self.job.network.species}
        rates = (evaluate(law, state | states) for law in self.dynamics.laws)
        return np.array([np.max(rate, where=np.isfinite(rate), initial=0.0) for rate in rates])

    def _gaps(self, horizon: float, factors: Floats, paths: int, seed: SeedSequence) -> Floats:
        """After the rates had these factors for a while: each value less its mean before."""
        begin, end = const(self.start + horizon), const(self.start + 1.25 * horizon)
        during = all_of(apply("le", begin, TIME), apply("lt", TIME, end))
        channels = tuple(
            replace(c, propensity=mul(select(during, const(factor), ONE), c.propensity))
            for c, factor in zip(self.job.network.channels, factors, strict=True)
        )
        job = replace(self.job, network=replace(self.job.network, channels=channels))
        job = replace(job, max_steps=4 * job.max_steps)
        times = horizon * np.r_[np.linspace(0.5, 1, 16), np.linspace(1.25, 2.25, _INSTANTS + 1)]
        found = self.run(job, self.watched, times, paths, seed)
        return found[:, 16:] - found[:, :16].mean(axis=1, keepdims=True)


def find_relaxation(job: Job, start: float, seed: SeedSequence, stop: Event) -> Relaxation:
    """The outputs are formulas of the state, and no event is due by the clock after `start`."""
    pilot = _Pilot(job, start, stop)
    horizon, watched = pilot.first_horizon(), len(pilot.watched)
    rates = {f"rate {k}": pilot.dynamics.rate(k, True) for k in range(len(job.network.channels))}
    sizes: list[Floats] = []
    trouble = "it takes more steps than that to move at all"
    for doubling in range(_MOST_DOUBLINGS):
        times = np.linspace(0, horizon, _INSTANTS + 1)
        times[0] = 1e-6 * horizon
        try:
            found = pilot.run(
                pilot.job, pilot.watched | rates, times, _PATHS, substream(seed, 2 * doubling)
            )
        except StepLimitError:
            break
        values, late = found[:watched], found[:watched, _INSTANTS // 2 :]
        sizes.append(np.sqrt(np.mean(late**2, axis=(1, 2))))
        settled, fading = _settling(values)
        memory = _memory(late) if settled <= _INSTANTS / 2 else None
        trouble = f"at time {start + horizon:.3g} the paths were still drifting or far from mixed"
        if memory is not None:
            late_rates = found[watched:, _INSTANTS // 2 :].mean(axis=(1, 2))
            lasting = pilot.pushed(horizon, late_rates, late, substream(seed, 2 * doubling + 1))
            if lasting is not None:
                unit, spread = horizon / _INSTANTS, late.std(axis=(1, 2))
                sharpness = np.abs(late.mean(axis=(1, 2))) / np.where(spread > 0, spread, np.inf)
                time = max(unit * memory, unit * fading, lasting)
                return Relaxation(start + unit * settled, time, float(sharpness.max()))
            trouble = (
                f"paths that were pushed away had not come back by time {start + 2 * horizon:.3g}, "
                "as in a switch with several wells, or a population that dies out in the end"
            )
        horizon *= 2
    raise _failure(pilot, np.array(sizes), trouble)


def _failure(pilot: _Pilot, sizes: Floats, trouble: str) -> SimulationError:
    limit = f"{pilot.job.max_steps:,} steps a path, a tenth of max_steps"
    remedy = "Ask for fixed times, or raise max_steps."
    last = sizes[-4:]
    if len(last) > 2 and (growing := np.all(last[1:] > 1.25 * last[:-1], axis=0)).any():
        name = list(pilot.watched)[np.flatnonzero(growing)[-1]].strip()
        return SimulationError(
            f"No steady state was found: {name} shows unbounded growth throughout {limit}. {remedy}"
        )
    return SlowMixing(
        f"The model mixes too slowly to find its steady state in {limit}: {trouble}. {remedy}"
    )


def _settling(values: Floats) -> tuple[float, float]:
    """In instants: when the means last differed from their final ones, and their time to fade."""
    last = values[:, -_INSTANTS // 4 :]
    # What has stopped for good is settled only once the last path has.
    spread = np.hypot(last.std(axis=(1, 2)), 0.5 * np.ptp(values, axis=(1, 2)).clip(max=1) / _PATHS)
    gaps = np.abs(values.mean(axis=-1) - last.mean(axis=(1, 2))[:, None])
    gaps /= _STILL * spread[:, None] + 1e-12 * np.abs(last).max(axis=(1, 2))[:, None] + 1e-300
    return _fading(gaps)


def _fading(gaps: Floats) -> tuple[float, float]:
    """In instants: when any row was last above 1, and the longest time of a fall by e."""
    settled = np.max((gaps > 1) * np.arange(1, gaps.shape[1] + 1), axis=1)
    return float(settled.max()), float(
        np.max(settled / np.log(np.maximum(gaps.max(axis=1), math.e)))
    )


def _memory(values: Floats) -> float | None:
    """In instants: the time in which the largest correlation falls by e. None if it is too long.

    What differs between paths and never changes along one, as after an absorption, is left out.
    """
    moves = np.ptp(values, axis=1).any(axis=-1)
    moving = values[moves] - values[moves].mean(axis=(1, 2), keepdims=True)
    fixed = values[~moves, 0] - values[~moves, 0].mean(axis=-1, keepdims=True)
    if not moves.any():
        return 0.5
    if fixed.any():
        explained = fixed.T @ np.linalg.lstsq(fixed.T, moving.mean(axis=1).T, rcond=1e-9)[0]
        moving -= explained.T[:, None]
    moving /= moving.std(axis=(1, 2), keepdims=True)
    flat = moving.reshape(len(moving), -1)
    sizes, axes = np.linalg.eigh(flat @ flat.T / flat.shape[1])
    white = np.tensordot((axes[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8])).T, moving, 1)
    found = np.array([_correlation(moving, white, lag) for lag in _LAGS])
    if found[-1] > _FORGOTTEN:
        return None
    times = np.array(_LAGS) / -np.log(found.clip(_FORGOTTEN, 0.99))
    return float(times[found > _FORGOTTEN].max(initial=0.5))


def _correlation(plain: Floats, white: Floats, lag: int) -> float:
    """The largest of any combinations of the counts, chosen on half of the paths."""
    parts = np.split(white, 2, axis=-1)
    halves = [np.tensordot(part[:, lag:], part[:, :-lag], ((1, 2), (1, 2))) for part in parts]
    held_out = []
    for own, other in (halves, halves[::-1]):
        left, _, right = np.linalg.svd(own)
        held_out.append(np.diag(left[:, :3].T @ other @ right[:3].T))
    combined = np.sum(held_out, axis=0) / white[0, lag:].size
    return float(
        max(combined.max(), np.abs(np.mean(plain[:, lag:] * plain[:, :-lag], (1, 2))).max())
    )
