"""The kinds of theta. Elsewhere a theta is its name, from which `theta_of` tells the kind."""

from dataclasses import dataclass, replace

from sensdask.model.network import Network
from sensdask.model.structure import initial_state
from sensdask.symbolic.expr import const


@dataclass(frozen=True)
class Parameter:
    """Its sensitivity is a derivative."""

    name: str
    species = ""

    def value_in(self, network: Network) -> float:
        return network.parameters[self.name]


@dataclass(frozen=True)
class InitialCount:
    """init(X). Its sensitivity is the finite change from one more X, and takes a job of its own."""

    species: str

    @property
    def name(self) -> str:
        return f"init({self.species})"

    def value_in(self, network: Network) -> float:
        return initial_state(network)[self.species]

    def with_one_more(self, network: Network) -> Network:
        more = {self.species: const(self.value_in(network) + 1)}
        return replace(network, species={**network.species, **more})


def theta_of(name: str) -> Parameter | InitialCount:
    is_count = name.startswith("init(") and name.endswith(")")
    return InitialCount(name[5:-1]) if is_count else Parameter(name)
