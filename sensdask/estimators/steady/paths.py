"""The pilot's paths, which go on from any states and record what their channels did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import lower
from sensdask.simulation.runs import PathRun
from sensdask.stats.moments import Floats

States = Mapping[str, Floats]  # by the name of each state row, with the paths as the last axis


@dataclass(frozen=True)
class Track:
    """Arrays are by (instant, path), after the channel if they have one."""

    states: States
    integrals: Floats  # of each channel's rate since the instant before
    firings: Floats

    def rows(self, names: Sequence[str]) -> Floats:
        shape = (len(names), *self.firings.shape[1:])
        return np.reshape([self.states[name] for name in names], shape)

    def during(self, instants: slice) -> "Track":
        states = {name: values[instants] for name, values in self.states.items()}
        return Track(states, self.integrals[:, instants], self.firings[:, instants])

    def at(self, instant: int, paths: slice = slice(None)) -> dict[str, Floats]:
        return {name: values[instant, paths] for name, values in self.states.items()}


class Paths:
    def __init__(self, job: Job, stop: Event) -> None:
        job = replace(job, outputs={}, thetas=())
        self._lowered, self._stop = lower(job, Dynamics(job.network), [], counted=True), stop

    def run(self, origins: States, times: Floats, paths: int, seed: SeedSequence) -> Track:
        """What `origins` leaves out starts at its initial value."""
        lowered, names = self._lowered, self._lowered.state_names
        states = np.tile(lowered.path.initial, (paths, 1))
        for row, name in enumerate(names):
            states[:, row] = origins.get(name, states[:, row])
        lowered = replace(lowered, job=replace(lowered.job, times=tuple(times.tolist())))
        records = PathRun(lowered, paths, seed, origins=states).finish(self._stop).records.T
        integrals, firings = (
            records[lowered.layout[name] - lowered.layout["state"] :][: lowered.path.channels]
            for name in ("integral", "firings")
        )
        return Track(dict(zip(names, records, strict=False)), integrals, firings)
