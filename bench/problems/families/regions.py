"""Integrals over balls, simplices and regions with curved limits."""

from functools import partial

import numpy as np
from scipy import special

import xpmc
from bench.problems.families.case import Case, direction, whole


def growth_in_a_ball(rng):
    """The exponential of a linear function, over a ball away from the origin."""
    d, radius = whole(rng, 2, 6), rng.uniform(0.5, 2)
    centre, rate = rng.uniform(-1, 1, d), rng.uniform(0.3, 2)
    slopes = rate * direction(rng, d)
    exact = np.exp(slopes @ centre) * (2 * np.pi * radius / rate) ** (d / 2) * special.iv(d / 2, rate * radius)
    return Case(partial(xpmc.integrate, lambda x: np.exp(x @ slopes), xpmc.Ball(centre, radius)), exact)


FAMILIES = [growth_in_a_ball]
