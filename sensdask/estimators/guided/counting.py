"""Paths that record, by period, all that a guide and the scores need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensdask.estimators.girsanov import score_entries
from sensdask.estimators.outputs import Outputs
from sensdask.kernels.guiding import Columns
from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import Entry, Lowered, lower
from sensdask.simulation.runs import PathRun
from sensdask.stats.moments import Floats


@dataclass(frozen=True)
class Counting:
    lowered: Lowered
    columns: Columns  # of the scored entries, in their order

    @classmethod
    def of(
        cls,
        job: Job,
        dynamics: Dynamics,
        outputs: Outputs,
        scored: Sequence[Entry],
        paired: Sequence[Entry] = (),
    ) -> "Counting":
        """A slope that is a constant times the rate needs no columns of its own.

        Unless the rate varies with time: both integrals then have noise, which must not be shared.
        """
        entries = score_entries(job, dynamics, scored)
        own = [e for e in entries if e.gain.op != "const" or dynamics.laws[e.channel].uses_time]
        lowered = lower(
            job, dynamics, outputs.recorded, entries=paired, score_entries=own, counted=True
        )
        integrals, firings, slopes, gains = (
            lowered.layout[name] - lowered.layout["state"]
            for name in ("integral", "firings", "score", "gain")
        )
        places = {(entry.theta, entry.channel): n for n, entry in enumerate(own)}
        table, scales = [], []
        for entry in entries:
            p, k = entry.theta, entry.channel
            if (n := places.get((p, k))) is None:
                table.append((p, k, integrals + k, firings + k))
                scales.append((entry.gain.value, entry.gain.value))
            else:
                table.append((p, k, slopes + n, gains + n))
                scales.append((-1.0, 1.0))
        columns = Columns(
            integrals,
            firings,
            entries=np.array(table, np.int64).reshape(-1, 4),
            scales=np.array(scales, float).reshape(-1, 2),
            scored=np.empty((0, 0)),
            initial=lowered.path.initial[
                : lowered.path.species + len(job.network.integrands)
            ].copy(),
        )
        return cls(lowered, columns)

    @property
    def width(self) -> int:
        """Of one period's record."""
        return self.lowered.scores.end_row - self.lowered.scores.first_row

    def states(self, paths: PathRun) -> Floats:
        """By (state row, goal with time 0 first, path)."""
        initial = self.lowered.path.initial
        later = paths.records[:, :, : len(initial)].T
        first = np.broadcast_to(initial[:, None, None], (len(initial), 1, later.shape[-1]))
        return np.concatenate([first, later], axis=1)

    def integrals(self, records: Floats) -> Floats:
        """By channel, along the last axis of the records. The next two likewise."""
        return records[..., self.columns.integrals : self.columns.firings]

    def firings(self, records: Floats) -> Floats:
        return records[..., self.columns.firings :][..., : self.lowered.path.channels]

    def slopes_and_scores(self, records: Floats) -> tuple[Floats, Floats]:
        """By entry."""
        entries, scales = self.columns.entries, self.columns.scales
        slopes = records[..., entries[:, 2]] * scales[:, 0]
        return slopes, records[..., entries[:, 3]] * scales[:, 1] - slopes
