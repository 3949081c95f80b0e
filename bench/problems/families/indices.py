"""Sobol's sensitivity indices."""

import numpy as np

import xpmc
from bench.problems.families.case import Case, picking


def index_of_a_power(rng):
    """The first-order index of x in xᵖ + cy. At x = 0 the slope is infinite, and for p < 0 so is the value."""
    power, slope = rng.uniform(-0.22, 0.6), rng.uniform(0.3, 2)
    of_x, of_y = (power / (1 + power)) ** 2 / (1 + 2 * power), slope**2 / 12
    f = lambda x: x[:, 0] ** power + slope * x[:, 1]
    call = picking(lambda indices: indices.first[0], xpmc.sensitivity, f, xpmc.Uniform(0, np.ones(2)))
    return Case(call, of_x / (of_x + of_y), unit=1)


FAMILIES = [index_of_a_power]
