"""The contract between a method and the code that plans and runs it."""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Event

from numpy.random import SeedSequence

from sensdask.estimators.settings import Trait, used_with
from sensdask.simulation.job import Job
from sensdask.simulation.schemes import IMPLICIT, SCHEMES
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning


@dataclass(frozen=True)
class Estimator:
    """Both functions are pure, and raise `SimulationError` or `Stopped`."""

    name: str
    prepare: Callable[[Job, SeedSequence, Event], Tuning]
    sample: Callable[[Job, Tuning, int, SeedSequence, Event], Tally]  # one block
    traits: Trait = Trait.NONE
    unbiased: bool = False
    needs_fixed_steps: bool = False
    needs_tolerance: bool = False
    leaps_implicitly: bool = False  # it goes with the implicit scheme
    tallies_jointly: bool = False  # its tallies have the co-moments of `Joint`
    shares_paths: bool = False  # one job serves several thetas
    # Its paths are the same for any thetas, so a store that gains one equals a fresh sweep.
    ignores_thetas: bool = False

    @property
    def settings(self) -> frozenset[str]:
        return used_with(self.traits)

    @property
    def schemes(self) -> tuple[str, ...]:
        suited = (n for n, s in SCHEMES.items() if s.needs_tau_max or not self.needs_fixed_steps)
        suited = (name for name in suited if name != IMPLICIT or self.leaps_implicitly)
        return tuple(suited) if Trait.LEAPS in self.traits else ()
