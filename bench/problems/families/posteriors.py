"""Means, probabilities and quantiles under a posterior."""

from functools import partial

import numpy as np
from scipy import stats

import xpmc
from bench.problems.families.case import Case, normals, whole


def two_modes(rng):
    """The mean of a posterior with a broad mode and a narrow one, neither with under a tenth of the mass.

    A problem is drawn again unless each mode outweighs the other at 20 or more of 8,000 points from the prior.
    """
    d, broad = whole(rng, 1, 7), rng.uniform(0.1, 0.9)
    masses, widths = np.array([broad, 1 - broad]), rng.uniform([0.2, 0.05], [0.5, 0.2])
    centres = rng.uniform(-1.5, 1.5, (2, d))
    overlaps = stats.norm.logpdf(centres.T, scale=np.sqrt(1 + widths**2)).sum(axis=0)
    tops = np.log(masses / widths**d) - overlaps

    def modes(x):
        return [tops[k] - ((x - centres[k]) ** 2).sum(axis=1) / (2 * widths[k] ** 2) for k in (0, 1)]

    if not 20 <= np.greater(*modes(rng.standard_normal((8000, d)))).sum() <= 7980:
        return two_modes(rng)
    posterior = xpmc.Posterior(normals(d), lambda x: np.logaddexp(*modes(x)))
    exact = (masses * centres[:, 0] / (1 + widths**2)).sum()
    return Case(partial(xpmc.expect, lambda x: x[:, 0], posterior), exact, unit=1)


FAMILIES = [two_modes]
