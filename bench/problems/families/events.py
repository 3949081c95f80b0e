"""Probabilities of events, most of them rare."""

from functools import partial

import numpy as np
from scipy import special

import xpmc
from bench.problems.families.case import Case, normals, rotation, whole


def series_system(rng):
    """A system fails when any of its two to five members does. They are independent, and of nearly equal strength."""
    d = whole(rng, 3, 14)
    members = whole(rng, 2, min(d, 5))
    loads, strengths = rotation(rng, d)[:, :members], rng.uniform(3, 4.8) + rng.uniform(0, 0.5, members)
    margin = lambda z: np.min(strengths - z @ loads, axis=1)
    return Case(partial(xpmc.probability, margin, normals(d), below=0), -np.expm1(special.log_ndtr(strengths).sum()))


FAMILIES = [series_system]
