"""The one list of methods."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from threading import Event
from time import thread_time

from numpy.random import SeedSequence

from sensdask.estimators import finite_difference as fd
from sensdask.estimators import girsanov, implicit, initial_count, ipa, plain
from sensdask.estimators.auto import sampling as auto
from sensdask.estimators.estimator import Estimator
from sensdask.estimators.guided import sampling as guided
from sensdask.estimators.multilevel import sampling as multilevel
from sensdask.estimators.settings import Trait
from sensdask.estimators.statistics.sampling import for_statistics, has_statistics
from sensdask.estimators.time_zero import from_time_zero
from sensdask.kernels.guiding import apply_guide
from sensdask.kernels.lanes import EXACT, LEAPING, THINNING
from sensdask.kernels.numba_support.compiling import Kernel, load, seconds_loading
from sensdask.kernels.pairs import ADVANCE_PAIRS
from sensdask.kernels.paths import ADVANCE_PATHS
from sensdask.model.network import started_species
from sensdask.simulation.job import Job
from sensdask.simulation.schemes import IMPLICIT
from sensdask.simulation.windows import varying_parts
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning

_IPA = ipa.prepare, ipa.sample
_CFD = partial(fd.prepare, keyed=False), fd.sample_cfd
_CRP = partial(fd.prepare, keyed=True), fd.sample_crp
_GT = partial(girsanov.prepare, centred=False), girsanov.sample
_CGT = partial(girsanov.prepare, centred=True), girsanov.sample
_JOINT = partial(Estimator, tallies_jointly=True)
_SHARED = partial(_JOINT, unbiased=True, shares_paths=True)

PLAIN = _JOINT("simulate", plain.prepare, plain.sample, Trait.LEAPS, leaps_implicitly=True)
_INITIAL_COUNT = _JOINT("init", initial_count.prepare, initial_count.sample, Trait.LEAPS)
_IMPLICIT = Estimator(IMPLICIT, implicit.prepare, implicit.sample)
_MULTILEVEL = Estimator(
    "multilevel",
    multilevel.prepare,
    multilevel.sample,
    Trait.PILOT,
    needs_tolerance=True,
    shares_paths=True,
)

ESTIMATORS = {
    estimator.name: estimator
    for estimator in [
        _JOINT("tauipa", *_IPA, Trait.PILOT | Trait.THINS | Trait.LEAPS, leaps_implicitly=True),
        _JOINT("eipa", *_IPA, Trait.PILOT | Trait.THINS, unbiased=True),
        Estimator("ecfd", *_CFD, Trait.DIFFERENCES),
        Estimator("ecrp", *_CRP, Trait.DIFFERENCES),
        Estimator("eifd", partial(fd.prepare, keyed=False), fd.sample_ifd, Trait.DIFFERENCES),
        Estimator("taucfd", *_CFD, Trait.DIFFERENCES | Trait.LEAPS),
        # Common uniforms couple two paths only while they leap at the same times.
        Estimator("taucrp", *_CRP, Trait.DIFFERENCES | Trait.LEAPS, needs_fixed_steps=True),
        _SHARED("gt", *_GT, ignores_thetas=True),
        _SHARED("cgt", *_CGT, Trait.PILOT, ignores_thetas=True),
        _SHARED("guided", guided.prepare, guided.sample, Trait.PILOT),
        _SHARED("auto", auto.prepare, auto.sample, Trait.PILOT),
        _MULTILEVEL,
    ]
}
# These only say what is worth compiling ahead.
_WITH_PAIRS = {"tauipa", "eipa", "ecfd", "ecrp", "taucrp", "taucfd", "auto"}
_WITH_GUIDE = {"guided", "auto"}


def estimator_of(method: str, thetas: Sequence[str] = ()) -> Estimator:
    """One estimator serves every method for init(X), which is a job's only theta."""
    if any(map(started_species, thetas)):
        return _INITIAL_COUNT
    return PLAIN if method == PLAIN.name else ESTIMATORS[method]


def _estimator_for(job: Job) -> Estimator:
    estimator = estimator_of(job.method, job.thetas)
    if job.scheme == IMPLICIT:  # these two have pairs of their own for init(X)
        estimator = _IMPLICIT
    elif job.method == _MULTILEVEL.name:
        estimator = ESTIMATORS[job.method]
    if job.thetas and job.times[0] == 0:
        estimator = from_time_zero(estimator)
    return for_statistics(estimator) if has_statistics(job) else estimator


def load_kernels(
    announce: Callable[[str], None] | None = None, jobs: Sequence[Job] | None = None
) -> None:
    """Have the kernels ready that `jobs` begin with, or all. Any other is loaded on first use.

    `announce` hears of it if they must be compiled first.
    """
    if jobs is None:
        return load([*ADVANCE_PATHS.values(), *ADVANCE_PAIRS.values(), apply_guide], announce)
    kinds = {(job.method, job.scheme): job for job in jobs}
    return load([kernel for job in kinds.values() for kernel in _kernels_of(job)], announce)


def _kernels_of(job: Job) -> list[Kernel]:
    if job.scheme == IMPLICIT:
        return []
    family = LEAPING if job.scheme else THINNING if varying_parts(job.network) else EXACT
    kernels = [ADVANCE_PATHS[family]]
    if job.method in _WITH_PAIRS:
        kernels.append(ADVANCE_PAIRS[family])
    return [*kernels, apply_guide] if job.method in _WITH_GUIDE else kernels


def _seconds_at_work() -> float:
    return thread_time() - seconds_loading()


def prepare(job: Job, seed: SeedSequence, stop: Event) -> Tuning:
    """The pilot of the job's method."""
    return _estimator_for(job).prepare(job, seed, stop)


def sample(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    """One block by the job's method, with its cost."""
    began = _seconds_at_work()
    tally = _estimator_for(job).sample(job, tuning, samples, seed, stop)
    return replace(tally, sums={"seconds": _seconds_at_work() - began, **tally.sums})
