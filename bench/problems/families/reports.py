"""Quantiles, shortfalls and histograms."""

from functools import partial
from operator import itemgetter

import numpy as np
from scipy import stats

import xpmc
from bench.problems.families.case import Case, direction, log_uniform, normals, picking, whole


def shortfall_of_a_count(rng):
    """The expected shortfall of a Poisson count, which has an atom at its quantile."""
    rate, p = log_uniform(rng, 0.5, 30), rng.uniform(0.6, 0.995)
    counts, quantile = np.arange(500), stats.poisson.ppf(p, rate)
    exact = quantile + np.maximum(counts - quantile, 0) @ stats.poisson.pmf(counts, rate) / (1 - p)
    return Case(partial(xpmc.shortfall, lambda k: k, xpmc.Poisson(rate), p), exact)


def quantile_of_a_total(rng):
    """An upper quantile of a sum of gamma claims, from the median to one in 10,000."""
    shapes, p = rng.uniform(0.5, 3, whole(rng, 1, 6)), 1 - log_uniform(rng, 1e-4, 0.5)
    call = partial(xpmc.quantile, lambda x: x.sum(axis=1), xpmc.Gamma(shapes), p)
    return Case(call, stats.gamma.isf(1 - p, shapes.sum()))


def bin_of_a_projection(rng):
    """One bin of the histogram of a linear function of normal inputs."""
    d, count = whole(rng, 1, 8), whole(rng, 4, 20)
    axis, edges = direction(rng, d), np.linspace(-rng.uniform(1, 2.5), rng.uniform(1, 2.5), count + 1)
    k = rng.integers(count)
    call = picking(itemgetter(k), xpmc.expect, lambda z: 1.0, normals(d), bins=(lambda z: z @ axis, edges))
    return Case(call, np.diff(stats.norm.cdf(edges))[k], unit=1)


FAMILIES = [shortfall_of_a_count, quantile_of_a_total, bin_of_a_projection]
