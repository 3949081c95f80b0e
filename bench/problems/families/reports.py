"""Quantiles, shortfalls and histograms."""

from functools import partial
from operator import itemgetter

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import (
    Case,
    direction,
    equicorrelation,
    log_uniform,
    normals,
    over_cube,
    picking,
    whole,
)
from bench.problems.families.references import root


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


def quantile_between_regimes(rng):
    """The value at risk of a loss with a calm regime and a crash. It may fall in the thin stretch between them."""
    crash, size, spread = log_uniform(rng, 0.005, 0.1), rng.uniform(3, 9), rng.uniform(0.5, 2)
    p = 1 - crash * log_uniform(rng, 0.3, 3)
    loss = xpmc.Mixture([xpmc.Normal(), xpmc.Normal(size, spread)], [1 - crash, crash])
    beyond = lambda t: (1 - crash) * special.ndtr(-t) + crash * special.ndtr((size - t) / spread)
    return Case(partial(xpmc.quantile, lambda x: x, loss, p), root(lambda t: beyond(t) - (1 - p), -5, 30), 1e-11)


def bin_of_a_spectrum(rng):
    """One bin of an integral, split by the product of the coordinates. Each bin holds at least 1% of the cube."""
    d, count, power = whole(rng, 2, 5), whole(rng, 4, 16), rng.uniform(-0.3, 1.5)
    volumes = np.cumsum(0.01 + (0.99 - 0.01 * count) * rng.dirichlet(np.ones(count + 1)))[:-1]
    edges = np.append(np.exp(-stats.gamma.isf(volumes, d)), 1)
    product, total, k = lambda x: x.prod(axis=1), (1 + power) ** -d, rng.integers(count)
    call = picking(itemgetter(k), over_cube(lambda x: product(x) ** power, d), bins=(product, edges))
    return Case(call, total * np.diff(special.gammaincc(d, -(1 + power) * np.log(edges)))[k], unit=total)


def shortfall_of_a_portfolio(rng):
    """The expected shortfall of a few assets with Student's tails, which Student's copula makes fall together."""
    d, df, p = whole(rng, 2, 3), rng.uniform(3, 10), 1 - log_uniform(rng, 1e-3, 0.05)
    holdings, matrix = rng.uniform(0.2, 1, d), equicorrelation(d, rng.uniform(0, 0.8))
    losses = xpmc.Joint(*[xpmc.StudentT(df)] * d, correlation=matrix, df=df)
    quantile = stats.t.isf(1 - p, df)
    of_one = stats.t.pdf(quantile, df) * (df + quantile**2) / ((df - 1) * (1 - p))
    call = partial(xpmc.shortfall, lambda x: x @ holdings, losses, p)
    return Case(call, of_one * np.sqrt(holdings @ matrix @ holdings), 1e-11)


def weakest_link(rng):
    """A low quantile of the strength of a chain of Weibull links, down to one in 100,000."""
    shape, scales, p = log_uniform(rng, 1, 12), rng.uniform(1, 1.5, whole(rng, 1, 6)), log_uniform(rng, 1e-5, 0.1)
    call = partial(xpmc.quantile, lambda x: x.min(axis=1), xpmc.Weibull(shape, scales), p)
    return Case(call, (-np.log1p(-p) / (scales**-shape).sum()) ** (1 / shape))


FAMILIES = [
    shortfall_of_a_count,
    quantile_of_a_total,
    bin_of_a_projection,
    quantile_between_regimes,
    bin_of_a_spectrum,
    shortfall_of_a_portfolio,
    weakest_link,
]
