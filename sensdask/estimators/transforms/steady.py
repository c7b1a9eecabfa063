"""The steady state, as the average over a window that each path reaches after a burn-in.

The burn-in grows from stage to stage, so that the bias stays a small share of the standard error.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from threading import Event

import numpy as np

from sensdask.estimators.pilot import Arrays, Block, Pilot, Stage
from sensdask.estimators.steady.limit import late_output
from sensdask.estimators.steady.relaxation import find_relaxation
from sensdask.estimators.transforms.accumulators import plain_values, with_accumulators
from sensdask.estimators.transforms.transform import Transform, own_stream
from sensdask.simulation.job import JOBS_CACHED, STEADY, Job
from sensdask.simulation.outputs import outputs_of
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.tally import Tally
from sensdask.symbolic.algebra import apply, mul, select
from sensdask.symbolic.expr import TIME, ZERO, const
from sensdask.symbolic.printing import to_text
from sensdask.symbolic.statistics import averaged

_BIAS_SHARE = 0.15  # of the standard error, at the end of a stage
_WINDOW = 16.0  # in relaxation times
_BURN_INS = np.arange(3.0, 36.0, 0.5)  # the choices, in relaxation times after settling
_FIRST_STAGE, _GROWTH, _TRIAL = 16_384, 16, 256  # in samples


class LateInstant(Transform):
    """The same question at a time by which paths have about settled."""

    @staticmethod
    def applies(job: Job, kept: Arrays) -> bool:
        return job.times == STEADY

    @staticmethod
    def learn(job: Job, kept: dict[str, Floats], stage: Stage, stop: Event) -> None:
        if "relaxation" not in kept:
            parts = averaged(late_output(output, job.network) for output in job.outputs.values())
            job = replace(job, outputs={f"{to_text(f)[:200]} #{n}": f for n, f in enumerate(parts)})
            kept["relaxation"] = np.array(find_relaxation(job, own_stream(stage, 0), stop))

    def plainer(self) -> Job:
        job, (settled, time, _) = self.asked, self.kept["relaxation"].tolist()
        outputs = {name: late_output(output, job.network) for name, output in job.outputs.items()}
        return replace(job, outputs=outputs, times=(settled + 4.0 * time,))


class AveragingWindow(Transform):
    """Each of those outputs, averaged over the window."""

    @staticmethod
    def applies(job: Job, kept: Arrays) -> bool:
        return "relaxation" in kept

    @staticmethod
    def learn(job: Job, kept: dict[str, Floats], stage: Stage, stop: Event) -> None:
        if "spread" not in kept:
            values = plain_values(job, list(job.outputs.values()), own_stream(stage, 2), stop)
            kept["spread"] = values[:, 0].std(axis=-1)
        kept["burn_in"] = _burn_in(kept, stage)

    def plainer(self) -> Job:
        job, (settled, time, _) = self.asked, self.kept["relaxation"].tolist()
        start = settled + float(self.kept["burn_in"]) * time
        end, is_open = start + _WINDOW * time, apply("le", const(start), TIME)
        outputs = {
            name: mul(const(end / (end - start)), apply("time_average", select(is_open, f, ZERO)))
            if f.symbols - job.network.parameters.keys()
            else f
            for name, f in job.outputs.items()
        }
        return replace(job, outputs=outputs, times=(end,))

    @property
    def _scales(self) -> Floats:
        """By (theta, output): the spread per relative change of a parameter, or else per unit."""
        sizes = np.ones(1) if self.job.added else self.job.theta_sizes(1.0)
        return self.kept["spread"] / sizes[:, None]

    def reconsider(
        self, kept: dict[str, Floats], stage: Stage, trial: Callable[[Block], Tally]
    ) -> bool:
        """If the stage will be more precise than was thought, burn in for longer."""
        late = Block(own_stream(stage, 3), _TRIAL, stage.samples(_FIRST_STAGE, _GROWTH))
        if moments := trial(late).sensitivity:
            spread, scale = np.sqrt(moments.variance[..., 0]), self._scales
            varies = (spread > 0) & (scale > 0)
            kept["noise"] = np.array(np.min(spread[varies] / scale[varies], initial=1.0))
        if is_longer := bool(_burn_in(kept, stage) > kept["burn_in"] + 0.5):
            kept["burn_in"] = _burn_in(kept, stage)
        return is_longer

    def restored_pilot(self, pilot: Pilot, stage: Stage) -> Pilot:
        samples = stage.samples(_FIRST_STAGE, _GROWTH)
        return replace(pilot, schedule=pilot.schedule.ending(stage, samples, stage.number))

    def restored_tally(self, tally: Tally) -> Tally:
        in_mean, in_slope = _biases(self.kept["relaxation"], self.kept["burn_in"])
        biases = {"expectation_bias": in_mean * self.kept["spread"]}
        if self.job.thetas:
            biases["bias"] = in_slope * self._scales * ~outputs_of(_accumulating(self.job)).certain
        moments = {
            name: Moments.of_constant(tally.count, x[..., None]) for name, x in biases.items()
        }
        return replace(tally, moments={**tally.moments, **moments})


_accumulating = lru_cache(JOBS_CACHED)(with_accumulators)


def _biases(relaxation: Floats, burn_in: Floats) -> tuple[Floats, Floats]:
    """Of a mean and of a sensitivity, in an output's spread and that per relative theta.

    Theta may change the pace of the approach, and move the state that is approached.
    """
    settled, time, sharpness = relaxation
    in_mean, moved = 0.5 * np.exp(-burn_in) / _WINDOW, 2 * sharpness * np.exp(-settled / time)
    return in_mean, in_mean * (1 + settled / time + burn_in) * (1 + moved)


def _burn_in(kept: Arrays, stage: Stage) -> Floats:
    """The shortest for the smallest standard error that the stage may end with."""
    error = kept.get("noise", 1.0) / np.sqrt(stage.samples(_FIRST_STAGE, _GROWTH))
    is_enough = _biases(kept["relaxation"], _BURN_INS)[1] <= _BIAS_SHARE * error
    return np.array(_BURN_INS[is_enough].min(initial=_BURN_INS[-1]))
