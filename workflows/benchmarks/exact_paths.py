"""Exact paths against rebop, on small networks and on growing ones.

    pip install ".[benchmark]" && python workflows/benchmarks/exact_paths.py

rebop is called below its xarray wrapper, with mass action wherever the law is that, and in the
faster of its dense and sparse modes.
"""

from pathlib import Path

import numpy as np
import rebop
from timing import Cost, one_core, row, side_by_side, summary, table, timed

import sensdask as sd
from sensdask.symbolic.derivative import derivative

SECONDS = 1.5
TOGGLE = [
    ("50 / (1 + V^2.5)", [], ["U"]),
    (1.0, ["U"], []),
    ("16 / (1 + U)", [], ["V"]),
    (1.0, ["V"], []),
]
REPRESSILATOR = [
    reaction
    for i, j in ("12", "23", "31")
    for reaction in [
        (f"1 + 100 / (1 + P{j})", [], [f"M{i}"]),
        (1.0, [f"M{i}"], []),
        (50.0, [f"M{i}"], [f"M{i}", f"P{i}"]),
        (0.1, [f"P{i}"], []),
    ]
]
DIMERS = [
    (25.0, ["G"], ["G", "M"]),
    (1000.0, ["M"], ["M", "P"]),
    (0.001, ["P", "P"], ["D"]),
    (0.1, ["M"], []),
    (1.0, ["P"], []),
]
SMALL = {
    "toggle_switch": ("toggle_switch", TOGGLE, {}, "U", 10),
    "repressilator": ("repressilator", REPRESSILATOR, {}, "P1", 10),
    "dimers": (Path(__file__).parent / "models" / "dimers.ant", DIMERS, {"G": 1}, "D", 1),
}


def rebop_paths(reactions, initial, output, time, sparse):
    system = rebop.Gillespie()
    for reaction in reactions:
        system.add_reaction(*reaction)
    system.gillespie.set_init(initial)

    def run(samples, steps=1):
        options = {"params": {}, "sparse": sparse, "var_names": [output]}
        paths = (system.gillespie.run(time, steps, seed=n, **options) for n in range(samples))
        return [path[1][output][-1] if steps else len(path[0]) for path in paths]

    return run


def compare(model, reactions, initial, output, time, options):
    """Our set-up in seconds, then nanoseconds per event: ours, rebop dense, rebop sparse."""
    peers = [rebop_paths(reactions, initial, output, time, sparse) for sparse in (False, True)]
    ours = Cost(
        lambda n: sd.simulate(model, outputs=output, times=time, samples=n, **options), SECONDS
    )
    costs = [ours, *(Cost(peer, SECONDS / 2) for peer in peers)]
    seconds = side_by_side(*costs)
    theirs = np.array(costs[2].result)
    gap = abs(ours.result.expectation.item() - theirs.mean())
    assert gap < 5 * np.hypot(ours.result.stderr.item(), theirs.std() / len(theirs) ** 0.5)
    events = np.mean(peers[1](min(len(theirs), 2000), steps=0))
    return ours.set_up, *(1e9 * cost / events for cost in seconds)


def ring(size):
    """Half conversions and half catalysed conversions, as Antimony and for rebop."""
    names = [f"S{n}" for n in range(size // 2)]
    lines, reactions = [f"{name} = 20" for name in names], []
    for n, name in enumerate(names):
        after, catalyst = names[(n + 1) % len(names)], names[(n + 3) % len(names)]
        lines += [f"{name} => {after}; a{n}*{name}; a{n} = 1"]
        lines += [f"{after} => {name}; b{n}*{after}*{catalyst}; b{n} = 0.05"]
        reactions += [(1.0, [name], [after]), (0.05, [after, catalyst], [name, catalyst])]
    return "\n".join(lines), reactions, dict.fromkeys(names, 20)


def load_and_differentiate(text):
    model = sd.Model.from_antimony(text)
    for channel in model.network.channels:
        for name in channel.propensity.symbols & model.network.parameters.keys():
            derivative(channel.propensity, name)
    return model


def main():
    with one_core() as options:
        table("model", "our set-up, s", "ours, ns/event", "rebop, ns/event", "ratio")
        ratios = []
        for name, (source, *peer) in SMALL.items():
            set_up, ours, *theirs = compare(sd.load_model(source), *peer, options)
            ratios.append(min(theirs) / ours)
            row(name, set_up, ours, min(theirs), ratios[-1])
        summary(ratios)

        table("reactions", "load and differentiate, s", "ours, ns/event", "rebop sparse", "ratio")
        for size in (10, 100, 300, 1000):
            text, reactions, initial = ring(size)
            loading, model = timed(load_and_differentiate, text)
            _, ours, _, sparse = compare(model, reactions, initial, "S0", 100 / size, options)
            row(size, loading, ours, sparse, sparse / ours)


if __name__ == "__main__":
    main()
