"""Integrals over balls, simplices and regions with curved limits."""

from functools import partial

import numpy as np
from scipy import special

import xpmc
from bench.problems.families.case import Case, direction, rotation, whole


def growth_in_a_ball(rng):
    """The exponential of a linear function, over a ball away from the origin."""
    d, radius = whole(rng, 2, 6), rng.uniform(0.5, 2)
    centre, rate = rng.uniform(-1, 1, d), rng.uniform(0.3, 2)
    slopes = rate * direction(rng, d)
    exact = np.exp(slopes @ centre) * (2 * np.pi * radius / rate) ** (d / 2) * special.iv(d / 2, rate * radius)
    return Case(partial(xpmc.integrate, lambda x: np.exp(x @ slopes), xpmc.Ball(centre, radius)), exact)


def overlap_of_discs(rng):
    """The area that two discs share. The inner limits have a corner, and the range is empty over part of the way."""
    first, second = rng.uniform(0.5, 2, 2)
    apart = abs(first - second) + 2 * min(first, second) * rng.uniform(0.1, 0.9)

    def half_chord(x):
        return np.sqrt(np.maximum(np.minimum(first**2 - x[:, 0] ** 2, second**2 - (x[:, 0] - apart) ** 2), 0))

    def segment(radius, other):
        angle = 2 * np.arccos((apart**2 + radius**2 - other**2) / (2 * apart * radius))
        return radius**2 * (angle - np.sin(angle)) / 2

    region = xpmc.Region((-first, first), (lambda x: -half_chord(x), half_chord))
    return Case(partial(xpmc.integrate, lambda x: 1.0, region), segment(first, second) + segment(second, first), 1e-12)


def moment_of_a_simplex(rng):
    """A product of fractional powers of the barycentric coordinates, over a skewed simplex."""
    d = whole(rng, 2, 6)
    stretches, corner, powers = rng.uniform(0.5, 2, d), rng.uniform(-1, 1, d), rng.uniform(0, 2, d + 1)
    edges = rotation(rng, d) * stretches @ rotation(rng, d)
    inverse = np.linalg.inv(edges)

    def f(x):
        shares = (x - corner) @ inverse
        return np.prod(abs(np.column_stack([shares, 1 - shares.sum(axis=1)])) ** powers, axis=1)

    exact = stretches.prod() * special.gamma(powers + 1).prod() / special.gamma(d + 1 + powers.sum())
    return Case(partial(xpmc.integrate, f, xpmc.Simplex(np.vstack([corner, corner + edges]))), exact)


FAMILIES = [growth_in_a_ball, overlap_of_discs, moment_of_a_simplex]
