"""Integrals over a finite box."""

import math
from functools import partial

import numpy as np
from scipy import optimize, special

import xpmc
from bench.problems.families.case import Case, direction, log_uniform, over_cube, whole
from bench.problems.families.references import ramp_moment


def _growth(rng, d):
    """The exponential of a random linear function, and its integral over the cube."""
    rates = rng.choice([-1, 1], d) * rng.uniform(0.1, 1, d)
    return lambda x: np.exp(x @ rates), np.prod(np.expm1(rates) / rates)


def smooth(rng):
    """The exponential of a linear function of up to twelve variables."""
    d = whole(rng, 1, 12)
    f, integral = _growth(rng, d)
    return Case(over_cube(f, d), integral)


def slanted_edge(rng):
    """A smooth function with a step or a ramp added, beyond a plane that cuts off part of the cube."""
    d = whole(rng, 2, 5)
    base, integral = _growth(rng, d)
    slopes, volume = rng.uniform(0.3, 1, d), log_uniform(rng, 0.005, 0.5)
    height, power = log_uniform(rng, 0.1, 10), whole(rng, 0, 1)
    level = optimize.brentq(lambda t: ramp_moment(slopes, t, 0) - volume, 0, slopes.sum(), xtol=1e-3)

    def f(x):
        beyond = x @ slopes - level
        return base(x) + height * np.where(beyond > 0, beyond**power, 0)

    return Case(over_cube(f, d), integral + height * ramp_moment(slopes, level, power))


def softened_pole(rng):
    """√(xy) up to some height z, and above it 1/√(xy + ε), which is nearly singular along two faces."""
    height, epsilon = rng.uniform(0.2, 0.8), log_uniform(rng, 1e-7, 1e-3)
    low, high = np.sqrt(epsilon), np.sqrt(1 + epsilon)
    above = 4 * (high - low - low * np.log((high + low) / (2 * low)))

    def f(p):
        x, y, z = p.T
        return np.where(z > height, (x * y + epsilon) ** -0.5, np.sqrt(x * y))

    return Case(over_cube(f, 3), height * 4 / 9 + (1 - height) * above)


def plane_wave(rng):
    """A cosine that runs through one to fifty periods across the cube, in a random direction. It nearly cancels."""
    d, phase = whole(rng, 1, 5), rng.uniform(0, 2 * np.pi)
    wave = log_uniform(rng, 6, 300) * direction(rng, d)
    exact = np.cos(phase + wave.sum() / 2) * np.prod(np.sinc(wave / (2 * np.pi)))
    return Case(over_cube(lambda x: np.cos(phase + x @ wave), d), exact, unit=1)


def inclusion(rng):
    """A polynomial, plus a round bump on 0.4% to 10% of the cube. Outside its rim, the bump leaves no trace."""
    d, power, height = whole(rng, 1, 4), whole(rng, 0, 3), log_uniform(rng, 0.05, 20)
    volume, bends = log_uniform(rng, 0.004, 0.1), rng.uniform(0.2, 2, d)
    radius = (volume * special.gamma(1 + d / 2)) ** (1 / d) / np.sqrt(np.pi)
    centre = rng.uniform(radius, 1 - radius, d)

    def f(x):
        depth = 1 - ((x - centre) ** 2).sum(axis=1) / radius**2
        return np.prod(1 + bends * x**2, axis=1) + height * np.where(depth > 0, depth**power, 0)

    return Case(over_cube(f, d), np.prod(1 + bends / 3) + height * volume / special.binom(power + d / 2, power))


def lookup_tables(rng):
    """A product of one to three tabulated curves of 5 to 200 cells, read as steps or by straight lines."""
    d, stepped = whole(rng, 1, 3), rng.random() < 0.5
    sizes = log_uniform(rng, 5, 200, d).astype(int)
    tables = [np.exp(rng.normal(0, 0.7 / np.sqrt(size), size + 1).cumsum()) for size in sizes]

    def read(table, x):
        place = x * (len(table) - 1)
        return np.interp(np.floor(place) if stepped else place, np.arange(len(table)), table)

    means = [(table[:-1] if stepped else (table[:-1] + table[1:]) / 2).mean() for table in tables]
    return Case(over_cube(lambda x: math.prod(map(read, tables, x.T)), d), math.prod(means))


def singular_kernel(rng):
    """The interaction |x − y|⁻ᵖ of a rod with itself, or with one that overlaps it. Its variance is finite."""
    power = rng.uniform(0.05, 0.4)
    low, high = (0, 1) if rng.random() < 0.5 else rng.uniform([-0.5, 0.6], [0.4, 1.5])
    twice_integrated = lambda gap: abs(gap) ** (2 - power) / ((1 - power) * (2 - power))
    exact = twice_integrated(np.array([1 - low, high, 1 - high, low])) @ [1, 1, -1, -1]
    return Case(partial(xpmc.integrate, lambda x: abs(x[:, 0] - x[:, 1]) ** -power, [(0, 1), (low, high)]), exact)


def order_statistic(rng):
    """A power of the k-th smallest of up to twelve coordinates, which has a kink wherever two of them cross."""
    d, power = whole(rng, 2, 12), rng.uniform(0.5, 4)
    k = whole(rng, 1, d)
    ranks = np.arange(k, d + 1)
    return Case(over_cube(lambda x: np.sort(x, axis=1)[:, k - 1] ** power, d), np.prod(ranks / (ranks + power)))


FAMILIES = [smooth, slanted_edge, softened_pole, plane_wave, inclusion, lookup_tables, singular_kernel, order_statistic]
