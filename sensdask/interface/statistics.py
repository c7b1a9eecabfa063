"""Which methods can estimate which kinds of output."""

from collections.abc import Iterable, Mapping, Sequence

from sensdask.errors import SettingsError
from sensdask.estimators.estimator import Estimator
from sensdask.estimators.settings import Trait
from sensdask.simulation.job import STEADY
from sensdask.simulation.schemes import IMPLICIT
from sensdask.symbolic.expr import Expr
from sensdask.symbolic.statistics import has, is_function_of_means


def check_statistics(
    estimators: Iterable[Estimator],
    schemes: Sequence[str],
    outputs: Mapping[str, Expr],
    times: tuple[float, ...],
) -> None:
    for estimator in estimators:
        own = schemes if Trait.LEAPS in estimator.traits else ()
        is_joint = estimator.tallies_jointly and IMPLICIT not in own
        is_exact = not own and (is_joint or Trait.DIFFERENCES in estimator.traits)
        beyond = ['times = "steady"'] * (times == STEADY and not (is_joint and is_exact))
        for text, output in outputs.items():
            if is_function_of_means(output) and not is_joint:
                beyond.append(f"{text}, a function of means")
            if has(["time_average"], output) and not is_exact:
                beyond.append(f"{text}, a time average")
        if beyond:
            leaps = f" with {IMPLICIT if IMPLICIT in own else own[0]} leaps" if own else ""
            remedy = "exact paths" if estimator.name == "simulate" else "auto or eipa"
            raise SettingsError(f"{estimator.name}{leaps} cannot do {beyond[0]}. Use {remedy}.")
