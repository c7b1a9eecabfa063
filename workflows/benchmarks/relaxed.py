"""Gradients against those of stochastix, which relaxes the choice of reaction to differentiate it.

    pip install ".[benchmark]" && python workflows/benchmarks/relaxed.py

The error is that of the relative sensitivities together, over their size, and exact values are from
the master equation. Times are CPU seconds on one core. Compiling counts on neither side; our pilot
does. stochastix runs in forward mode, which ends with each path, and in double precision.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import stochastix as stx
from scipy.sparse import coo_array
from scipy.sparse.linalg import expm_multiply
from stochastix.kinetics import Constant, HillRepressor, MassAction
from timing import one_core, row, table

import sensdask as sd

TARGET, RUNS = 0.01, 16
BATCH, PATHS = 500, 20_000
TEMPERATURES = 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0  # its default is 1


def constant(rate):
    return Constant(1.0, lambda _: rate)  # its own checks cannot take a traced value


def mass_action(rate):
    return MassAction(1.0, lambda _: rate)


def repressed(by, rate, power):
    return HillRepressor(by, 1.0, 1.0, transform_v=lambda _: rate, transform_n=lambda _: power)


def birth_death(k, g):
    return {"0 -> X": constant(k), "X -> 0": mass_action(g)}


def telegraph(on, off, k, g):
    rates = {"I -> A": on, "A -> I": off, "A -> A + X": k, "X -> 0": g}
    return {reaction: mass_action(rate) for reaction, rate in rates.items()}


def toggle_switch(a1, a2, beta, gm):
    made = {"0 -> X": repressed("V", a1, beta), "0 -> V": repressed("X", a2, gm)}
    return made | {"X -> 0": mass_action(1.0), "V -> 0": mass_action(1.0)}


# Each has its values, its time, each species' start and greatest count, and its channels.
CASES = {
    birth_death: ({"k": 10, "g": 0.1}, 10, {"X": (0, 150)}, {"=> X": "k", "X =>": "g*X"}),
    telegraph: (
        {"on": 0.5, "off": 1, "k": 20, "g": 1},
        10,
        {"I": (1, 1), "A": (0, 1), "X": (0, 70)},
        {"I => A": "on*I", "A => I": "off*A", "A => A + X": "k*A", "X =>": "g*X"},
    ),
    toggle_switch: (
        {"a1": 50, "a2": 16, "beta": 2.5, "gm": 1},
        10,
        {"X": (0, 110), "V": (0, 55)},
        {"=> X": "a1/(1 + V^beta)", "=> V": "a2/(1 + X^gm)", "X =>": "X", "V =>": "V"},
    ),
}


def exact_mean(values, end, species, channels):
    shape = [most + 1 for _, most in species.values()]
    counts, flows = np.indices(shape).reshape(len(shape), -1), []
    names = values | dict(zip(species, counts.astype(float), strict=True))
    for reaction, law in channels.items():
        used, made = (side.split() for side in reaction.split("=>"))
        after = counts + np.array([[made.count(s) - used.count(s)] for s in species])
        source = np.flatnonzero(((after >= 0) & (shape > after.T).T).all(axis=0))
        rate = np.broadcast_to(eval(law.replace("^", "**"), {}, names), counts.shape[1])[source]
        target = np.ravel_multi_index(after[:, source], shape)
        flows += [(rate, target, source), (-rate, source, source)]
    rates, *places = map(np.concatenate, zip(*flows, strict=True))
    start = np.all([first for first, _ in species.values()] == counts.T, axis=1)
    generator = coo_array((rates, places), shape=(len(start),) * 2, dtype=float).tocsc()
    return expm_multiply(generator * end, start.astype(float)) @ names["X"]


def exact_slopes(values, *question):
    def moved(name, factor):
        return exact_mean(values | {name: values[name] * factor}, *question)

    return np.array([(moved(name, 1 + 1e-4) - moved(name, 1 - 1e-4)) / 2e-4 for name in values])


def cpu_timed(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return time.process_time() - began, result


def theirs(kinetics, values, end, species, temperature):
    """Each path's relative sensitivities, and the seconds of one path."""
    start = {name: float(first) for name, (first, _) in species.items()}
    solver = stx.DifferentiableDirect(logits_scale=temperature)

    def count(logarithms, key):
        reactions = kinetics(*(jnp.array([*values.values()]) * jnp.exp(logarithms)))
        network = stx.ReactionNetwork([stx.Reaction(*each) for each in reactions.items()])
        options = {"T": float(end), "solver": solver, "save_propensities": False}
        return stx.faststochsimsolve(key, network, start, **options).x["X"][-1]

    slopes = jax.jit(jax.vmap(lambda key: jax.jacfwd(count)(jnp.zeros(len(values)), key)))
    keys = jax.random.split(jax.random.key(0), (PATHS // BATCH, BATCH))
    slopes(keys[0]).block_until_ready()
    seconds, found = cpu_timed(lambda: np.concatenate([slopes(own) for own in keys]))
    return found, seconds / PATHS


def ours(values, end, species, channels, exact):
    """At the fewest samples that reach the target: their number, the bias, and both times."""
    lines = [f"{reaction}; {law}" for reaction, law in channels.items()]
    lines += [
        f"{name} = {x}" for name, x in (values | {n: s[0] for n, s in species.items()}).items()
    ]
    model, x = sd.Model.from_antimony("\n".join(lines)), np.array([*values.values()], float)
    for samples in (round(32 * 2 ** (n / 2)) for n in itertools.count()):
        question = {"outputs": "X", "times": end, "theta": list(values), "samples": samples}
        fresh = [sd.differentiable(model, **question, workers=1) for _ in range(RUNS)]
        first, found = zip(*(cpu_timed(f.jacobian, x, n) for n, f in enumerate(fresh)), strict=True)
        errors = np.array([x * each.value.ravel() - exact for each in found])
        if np.mean(np.sum(errors**2, axis=1)) <= TARGET**2 * np.sum(exact**2):
            later = [cpu_timed(f.jacobian, 1.003 * x, 0)[0] for f in fresh]
            return samples, percentages(errors, exact), np.median(first), np.median(later)


def percentages(errors, exact):
    stderrs = errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    pairs = zip(100 * errors.mean(axis=0) / exact, 100 * stderrs / np.abs(exact), strict=True)
    return ", ".join(f"{bias:+.1f} ± {stderr:.1f}" for bias, stderr in pairs)


def compare(kinetics, values, end, species, channels):
    exact = exact_slopes(values, end, species, channels)
    size = np.linalg.norm(exact)
    table(
        kinetics.__name__, f"bias, %: {', '.join(values)}", "whole bias, %", "seconds if unbiased"
    )
    for temperature in TEMPERATURES:
        slopes, seconds = theirs(kinetics, values, end, species, temperature)
        variance = slopes.var(axis=0).sum() / size**2
        bias = np.linalg.norm(slopes.mean(axis=0) - exact) / size
        whole = f"{100 * bias:.1f} ± {100 * np.sqrt(variance / PATHS):.1f}"
        needed = float(seconds * variance / TARGET**2)
        row(f"stochastix at {temperature}", percentages(slopes - exact, exact), whole, needed)
    samples, biases, first, later = ours(values, end, species, channels, exact)
    row(f"sensdask, {samples} samples", biases, "", f"{first:.3g}, or {later:.2g} once tuned")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with one_core():
        for kinetics, case in CASES.items():
            compare(kinetics, *case)
