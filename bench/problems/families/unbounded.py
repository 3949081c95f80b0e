"""Integrals over infinite ranges, and infinite sums."""

from functools import partial

import numpy as np

import xpmc
from bench.problems.families.case import Case, log_uniform


def two_scales(rng):
    """Two exponential decays of like mass, whose lifetimes differ by one to nine orders of magnitude."""
    short = log_uniform(rng, 1e-6, 1e3)
    long, mass = short * log_uniform(rng, 10, 1e9), rng.uniform(0.1, 3)
    f = lambda t: np.exp(-t / short) / short + mass / long * np.exp(-t / long)
    return Case(partial(xpmc.integrate, f, 0, np.inf), 1 + mass)


def logarithmic_series(rng):
    """The sum of xᵏ/k, with a geometric proposal that falls off more slowly than xᵏ."""
    x = rng.uniform(0.2, 0.97)
    proposal = xpmc.Geometric((1 - x) * rng.uniform(0.3, 1))
    return Case(partial(xpmc.series, lambda k: x**k / k, proposal), -np.log1p(-x))


FAMILIES = [two_scales, logarithmic_series]
