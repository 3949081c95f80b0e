"""Means, probabilities and quantiles under a posterior."""

from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, log_uniform, normals, whole
from bench.problems.families.references import gauss_rule, quadrature, root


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


def better_of_two_rates(rng):
    """The posterior probability that one rate of success beats another, after 50 to 3,000 trials of each."""
    trials = log_uniform(rng, 50, 3000, 2).astype(int)
    wins = rng.binomial(trials, log_uniform(rng, 0.02, 0.5))
    losses = trials - wins
    log_likelihood = lambda p: (special.xlogy(wins, p) + special.xlog1py(losses, -p)).sum(axis=1)
    first, second = map(stats.beta, wins + 1, losses + 1)
    posterior = xpmc.Posterior(xpmc.Uniform(0, np.ones(2)), log_likelihood)
    call = partial(xpmc.probability, lambda p: p[:, 0] > p[:, 1], posterior)
    return Case(call, quadrature(lambda p: first.pdf(p) * second.cdf(p), [0, 1], 200), 1e-11, unit=1)


def banana(rng):
    """A posterior mean when only y − bx² is measured, so the mass lies along a thin parabola."""
    bend, noise, seen = rng.uniform(0.3, 2), log_uniform(rng, 0.02, 0.5), rng.uniform(-2, 1)
    log_likelihood = lambda x: -(((x[:, 1] - bend * x[:, 0] ** 2 - seen) / noise) ** 2) / 2
    nodes, weights = gauss_rule([0, 10], 40)
    ridge, variance = seen + bend * nodes**2, 1 + noise**2
    exact = np.average(ridge / variance, weights=weights * np.exp(-(nodes**2 + ridge**2 / variance) / 2))
    posterior = xpmc.Posterior(normals(whole(rng, 2, 5)), log_likelihood)
    return Case(partial(xpmc.expect, lambda x: x[:, 1], posterior), exact, unit=1)


def lighthouse(rng):
    """The median or a credible limit of a location, from a few Cauchy readings. Outliers give it further modes."""
    scale, p = log_uniform(rng, 0.1, 1), rng.choice([0.025, 0.5, 0.975])
    data = rng.uniform(-5, 5) + scale * rng.standard_cauchy(whole(rng, 2, 6))
    log_likelihood = lambda x: -np.log1p(((x[:, None] - data) / scale) ** 2).sum(axis=1)
    mass_below = lambda t: quadrature(lambda x: np.exp(log_likelihood(x)), [-10, t], 200)
    wanted = p * mass_below(10)
    call = partial(xpmc.quantile, lambda x: x, xpmc.Posterior(xpmc.Uniform(-10, 10), log_likelihood), p)
    return Case(call, root(lambda t: mass_below(t) - wanted, -10, 10), 1e-10, unit=1)


FAMILIES = [two_modes, better_of_two_rates, banana, lighthouse]
