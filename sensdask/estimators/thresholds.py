"""Thresholds in an output's formula that paths come near, and that a run may never cross."""

from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.model.dynamics import Dynamics
from sensdask.model.structure import influence
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import lower
from sensdask.simulation.probes import cheap_paths
from sensdask.simulation.runs import PathRun
from sensdask.stats.unseen import Unseen
from sensdask.symbolic.algebra import apply, evaluate
from sensdask.symbolic.expr import COMPARISONS, ONE, ZERO, Expr, symbol, walk

_FEWEST_PATHS = 32
_FEW_CROSSINGS = 5
_CHANCES = np.array([10.0**-n for n in range(1, 13)])


def uncrossed(
    job: Job, dynamics: Dynamics, steps: float, seed: SeedSequence, stop: Event
) -> dict[str, Unseen]:
    """For a tuning. The chance of a crossing is not known, so each plausible one is a route."""
    network, outputs = job.network, list(job.outputs.values())
    state = {*network.species, *network.variables}
    conditions = [
        (n, node)
        for n, output in enumerate(outputs)
        for node in walk(output)
        if node.op in COMPARISONS and node.symbols & state and node != output
    ]
    if not conditions:
        return {}
    names = sorted({name for n, _ in conditions for name in outputs[n].symbols & state})
    lowered = lower(job, dynamics, [symbol(name) for name in names])
    paths = max(cheap_paths(steps * lowered.step_work), _FEWEST_PATHS)
    counts = PathRun(lowered, paths, seed).finish(stop).outputs
    values = {**network.parameters, **dict(zip(names, counts, strict=True))}
    times = np.array(job.times)[:, None]

    effects, elastic = np.zeros((2, len(_CHANCES), len(outputs), len(times)))
    for n, condition in conditions:
        holds, left, right, on, off = np.broadcast_arrays(
            *(evaluate(f, values, times) for f in (condition, *condition.args)),
            *(evaluate(_replaced(outputs[n], condition, x), values, times) for x in (ONE, ZERO)),
        )
        crossings = np.minimum(holds.sum(axis=1), paths - holds.sum(axis=1))
        with np.errstate(all="ignore"):
            jump = np.nan_to_num(np.abs(on - off), posinf=0.0).mean(axis=1)
            gap = left - right
            distance = np.nan_to_num(np.abs(gap.mean(axis=1)) / gap.std(axis=1), nan=1e3)
        distance = np.clip(distance, 1.0, 1e3)
        tail = np.exp(-(distance**2) / (2 + distance / 3))  # Bernstein's, heavier than a normal's
        most = np.minimum(tail, _FEW_CROSSINGS / paths) * (crossings < _FEW_CROSSINGS)
        part = np.where(_CHANCES[:, None] <= 3 * most, _CHANCES[:, None] * jump, 0.0)
        effects[:, n] += part
        elastic[:, n] += part * distance  # a far tail moves faster than in proportion to theta

    found = {"expectation": Unseen(_CHANCES, effects)}
    if job.thetas:
        sizes = np.abs([network.parameters[t] or 1 / job.times[-1] for t in job.thetas])
        shares = influence(network, outputs, job.thetas) / sizes[:, None]
        found["sensitivity"] = Unseen(_CHANCES, shares[..., None] * elastic[:, None])
    return found if effects.any() else {}


def _replaced(formula: Expr, old: Expr, new: Expr) -> Expr:
    nodes = {old: new}
    for node in walk(formula):
        if node != old:
            nodes[node] = apply(node.op, *(nodes[a] for a in node.args)) if node.args else node
    return nodes[formula]
