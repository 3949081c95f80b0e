"""Means of functions of random inputs."""

from functools import partial

import numpy as np

import xpmc
from bench.problems.families.case import Case, whole


def few_values(rng):
    """The mean square root of an input that takes two to eleven values."""
    count = whole(rng, 2, 11)
    values, probs = rng.uniform(0, 10, count), rng.dirichlet([4] * count)
    return Case(partial(xpmc.expect, np.sqrt, xpmc.Discrete(values, probs)), np.sqrt(values) @ probs)


FAMILIES = [few_values]
