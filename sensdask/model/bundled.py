"""The models that come with the package. They are in Python, as antimony may be absent.

The order of species, parameters and reactions is part of a model's identity, which stores keep.
"""

from sensdask.model.reading.reaction import Reaction

_GENES = ((1, 2), (2, 3), (3, 1))  # each with its repressor

BUNDLED: dict[str, tuple[dict[str, float], dict[str, float], list[Reaction]]] = {
    "birth_death": (
        {"X": 0},
        {"theta1": 10, "theta2": 0.1},
        [Reaction("birth: => X", "theta1"), Reaction("death: X =>", "theta2*X")],
    ),
    "repressilator": (
        {"M1": 0, "P2": 0, "M2": 0, "P3": 0, "M3": 0, "P1": 0},
        {"alpha1": 1, "alpha2": 1, "alpha3": 1, "gamma1": 0.1, "gamma2": 0.1, "gamma3": 0.1},
        [
            *(Reaction(f"=> M{i}", f"1 + 100/(1 + P{j}^alpha{i})") for i, j in _GENES),
            *(Reaction(f"M{i} =>", f"M{i}") for i, _ in _GENES),
            *(Reaction(f"M{i} => M{i} + P{i}", f"50*M{i}") for i, _ in _GENES),
            *(Reaction(f"P{i} =>", f"gamma{i}*P{i}") for i, _ in _GENES),
        ],
    ),
    "toggle_switch": (
        {"U": 0, "V": 0},
        {"alpha1": 50, "beta": 2.5, "alpha2": 16, "gamma": 1},
        [
            Reaction("=> U", "alpha1/(1 + V^beta)"),
            Reaction("U =>", "U"),
            Reaction("=> V", "alpha2/(1 + U^gamma)"),
            Reaction("V =>", "V"),
        ],
    ),
}
