"""The times at which all paths leap."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from sensdask.stats.moments import Floats
from sensdask.symbolic.tape import IntList


class TimeGrid:
    """Equal steps between each two `stops`: observations, timed events and turns of rates."""

    def __init__(self, stops: Floats, counts: IntList, times: Sequence[float]) -> None:
        self._stops, self.counts, self._times = stops, counts, times
        self.steps, ends = int(counts.sum()), counts.cumsum()
        self.spans = np.repeat(np.diff(stops) / counts, counts)
        taken = np.arange(self.steps) - np.repeat(ends - counts, counts)
        self.begins = np.repeat(stops[:-1], counts) + taken * self.spans
        # By the step that ends there: a stop's time, and its place among the observations.
        self.stop_after = dict(zip((ends - 1).tolist(), stops[1:].tolist(), strict=True))
        slots = {time: n for n, time in enumerate(times)}
        self.slot_after = {n: slots[time] for n, time in self.stop_after.items() if time in slots}

    @classmethod
    def of(cls, stops: Floats, longest: float, times: Sequence[float]) -> Self:
        counts = np.maximum(np.ceil(np.diff(stops) / longest - 1e-9), 1)
        return cls(stops, counts.astype(np.int64), times)

    def halved(self, times: int) -> "TimeGrid":
        return TimeGrid(self._stops, self.counts << times, self._times)
