"""Sobol's sensitivity indices."""

import numpy as np

import xpmc
from bench.problems.families.case import Case, log_uniform, picking, whole


def index_of_a_power(rng):
    """The first-order index of x in xᵖ + cy. At x = 0 the slope is infinite, and for p < 0 so is the value."""
    power, slope = rng.uniform(-0.22, 0.6), rng.uniform(0.3, 2)
    of_x, of_y = (power / (1 + power)) ** 2 / (1 + 2 * power), slope**2 / 12
    f = lambda x: x[:, 0] ** power + slope * x[:, 1]
    call = picking(lambda indices: indices.first[0], xpmc.sensitivity, f, xpmc.Uniform(0, np.ones(2)))
    return Case(call, of_x / (of_x + of_y), unit=1)


def _any_index(rng, f, inputs, first, total):
    """One index, chosen at random."""
    k = rng.integers(len(first))
    kind, exact = ("first", first[k]) if rng.random() < 0.5 else ("total", total[k])
    return Case(picking(lambda indices: getattr(indices, kind)[k], xpmc.sensitivity, f, inputs), exact, unit=1)


def index_of_a_kinked_product(rng):
    """Sobol's g-function of three to eight inputs, with each kink moved off the middle."""
    d = whole(rng, 3, 8)
    kinks, slopes = rng.uniform(0.1, 0.9, d), log_uniform(rng, 0.1, 4, d)
    means = (kinks**2 + (1 - kinks) ** 2) / 2
    variances = slopes**2 * ((kinks**3 + (1 - kinks) ** 3) / 3 - means**2)
    growth = np.log1p(variances).sum()
    first = variances / np.expm1(growth)
    f = lambda x: np.prod(1 + slopes * (abs(x - kinks) - means), axis=1)
    return _any_index(rng, f, xpmc.Uniform(0, np.ones(d)), first, first * np.exp(growth) / (1 + variances))


def index_of_a_switch(rng):
    """A coin decides whether the output follows a normal input or an exponential one."""
    chance, shift = rng.uniform(0.05, 0.95), rng.uniform(-2, 3)
    chances, scales = np.array([chance, 1 - chance]), log_uniform(rng, 0.3, 3, 2)
    f = lambda x: np.where(x[:, 0] > 0.5, shift + scales[0] * x[:, 1], scales[1] * x[:, 2])
    of_coin, within = chances.prod() * (shift - scales[1]) ** 2, chances * scales**2
    alone, variance = chances * within, of_coin + within.sum()
    first, total = np.append(of_coin, alone), np.append(variance - alone.sum(), within)
    inputs = [xpmc.Binomial(1, chance), xpmc.Normal(), xpmc.Exponential()]
    return _any_index(rng, f, inputs, first / variance, total / variance)


FAMILIES = [index_of_a_power, index_of_a_kinked_product, index_of_a_switch]
