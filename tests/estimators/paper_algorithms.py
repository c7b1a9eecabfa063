"""The three algorithms of Gupta, Rathinam and Khammash, one path at a time, in their symbols.

They share no code with the package, and tests compare the kernels with them. With a step τ_max
they are τIPA with Euler leaps; without one, eIPA.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Process(NamedTuple):
    ζ: list[tuple[int, ...]]  # ζ[k] is the change of state when reaction k fires
    λ: Callable  # λ(z)[k] is its propensity in state z
    dλ: Callable  # and dλ(z)[k] the derivative of that by θ
    f: Callable  # the output
    τ_max: float | None
    rng: np.random.Generator


def get_tau(p, rates, t, T):
    """The next step: a leap, or the wait for the next jump. The last one ends at T."""
    if p.τ_max:
        return min(p.τ_max, T - t)
    return min(p.rng.exponential() / sum(rates), T - t) if any(rates) else T - t


def get_reaction_firings(p, rates, τ, ends_in_a_jump):
    """How often each reaction fires within τ. An exact path moves only at the end of its step."""
    if p.τ_max:
        return [p.rng.poisson(rate * τ) for rate in rates]
    R = [0] * len(rates)
    if ends_in_a_jump:
        k, target = 0, p.rng.random() * sum(rates)
        while (target := target - rates[k]) >= 0:
            k += 1
        R[k] = 1
    return R


def fire(p, z, R):
    """z + Σ_k R_k ζ_k"""
    for R_k, ζ_k in zip(R, p.ζ, strict=True):
        if R_k:
            z = [count + R_k * change for count, change in zip(z, ζ_k, strict=True)]
    return z


def clamp(z):
    """A leap may overshoot zero."""
    return [max(count, 0) for count in z]


def select_normalizing_constant(p, x0, M0, T, N0):
    """The C with which a sample starts about M0 pairs."""
    S = 0.0
    for _ in range(N0):
        z, t = x0, 0.0
        while t < T:
            τ = get_tau(p, p.λ(z), t, T)
            S += τ * sum(map(abs, p.dλ(z)))
            t = T if τ == T - t else t + τ
            z = clamp(fire(p, z, get_reaction_firings(p, p.λ(z), τ, t < T)))
    return S / (N0 * M0)


def generate_sample(p, x0, T, C):
    """One sample s of the sensitivity, and how many pairs it started."""
    z, t, s, pairs = x0, 0.0, 0.0, 0
    while t < T:
        λ = p.λ(z)
        τ = get_tau(p, λ, t, T)
        η = max(math.ceil(sum(map(abs, p.dλ(z))) * τ / C), 1)
        σ = [t, *sorted(t + p.rng.random() * τ for _ in range(η))]
        ẑ = z
        for j in range(1, η + 1):
            ẑ = fire(p, ẑ, get_reaction_firings(p, λ, σ[j] - σ[j - 1], False))
            ẑ_j = clamp(ẑ)  # a copy, or the main path would depend on C
            for ζ_k, dλ_k in zip(p.ζ, p.dλ(ẑ_j), strict=True):
                R = dλ_k * τ
                P = min(abs(R) / (C * η), 1.0)
                if p.rng.random() < P:
                    fired = [count + change for count, change in zip(ẑ_j, ζ_k, strict=True)]
                    s += R / (P * η) * evaluate_coupled_difference(p, ẑ_j, fired, σ[j], T)
                    pairs += 1
        t = T if τ == T - t else t + τ
        z = clamp(fire(p, ẑ, get_reaction_firings(p, λ, t - σ[η], t < T)))
    return s, pairs


def evaluate_coupled_difference(p, z1, z2, t, T):
    """One sample of f(z2) - f(z1) at T, by the split coupling.

    Unlike in print, t advances once a step, and all propensities are those at the step's start.
    """
    while z1 != z2 and t < T:
        A = []  # for each reaction: the rate in common, that of z1 alone, and that of z2 alone
        for λ1, λ2 in zip(p.λ(z1), p.λ(z2), strict=True):
            A_k1 = min(λ1, λ2)
            A += [A_k1, λ1 - A_k1, λ2 - A_k1]
        τ = get_tau(p, A, t, T)
        t = T if τ == T - t else t + τ
        R = get_reaction_firings(p, A, τ, t < T)
        z1 = clamp(fire(p, fire(p, z1, R[0::3]), R[1::3]))
        z2 = clamp(fire(p, fire(p, z2, R[0::3]), R[2::3]))
    return p.f(z2) - p.f(z1)
