"""Log evidences of Bayesian models."""

from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, equicorrelation, normals, whole
from bench.problems.families.references import quadrature


def _evidence(log_likelihood, prior, exact, accuracy=1e-13):
    return Case(partial(xpmc.expect, log_likelihood, prior, log=True), exact, accuracy, unit=1)


def nearly_a_product(rng):
    """A narrow normal density well inside the unit cube, whose axes are independent but for one to three pairs."""
    d = whole(rng, 6, 30)
    first, second = rng.choice(d, (2, whole(rng, 1, 3)), replace=False)
    matrix = np.eye(d)
    matrix[first, second] = matrix[second, first] = rng.uniform(0.2, 0.9, len(first))
    peak = stats.multivariate_normal(rng.uniform(0.45, 0.55, d), matrix * rng.uniform(0.02, 0.05) ** 2)
    return _evidence(peak.logpdf, xpmc.Uniform(0, np.ones(d)), 0.0)


def hierarchy(rng):
    """Four to ten well measured groups with normal effects, each written as a mean plus a spread times a score."""
    count, noise = whole(rng, 4, 10), rng.uniform(0.15, 0.5)
    data = rng.normal(1, 0.6, count)
    prior = [xpmc.Normal(0, 5), xpmc.Truncated(xpmc.Normal(0, 2), 0, np.inf), normals(count)]

    def log_likelihood(x):
        misfit = (x[:, [0]] + x[:, [1]] * x[:, 2:] - data) / noise
        return -(misfit**2).sum(axis=1) / 2 - count * np.log(2 * np.pi * noise**2) / 2

    def joint_density(spread):
        variance = spread**2 + noise**2
        scatter = np.exp(-count * data.var() / (2 * variance)) / (2 * np.pi * variance) ** ((count - 1) / 2)
        average = stats.norm.pdf(data.mean(), scale=np.sqrt(25 + variance / count)) / np.sqrt(count)
        return scatter * average * stats.halfnorm.pdf(spread, scale=2)

    return _evidence(log_likelihood, prior, np.log(quadrature(joint_density, [0, 2, 20])))


def collinear_regression(rng):
    """A linear regression on two to eight correlated predictors, so the posterior is a thin, slanted ellipsoid."""
    d, rows, noise = whole(rng, 2, 8), whole(rng, 15, 60), rng.uniform(0.3, 1)
    design = rng.standard_normal((rows, d)) @ np.linalg.cholesky(equicorrelation(d, rng.uniform(0.5, 0.99))).T
    data = design @ rng.standard_normal(d) + rng.normal(0, noise, rows)
    factor = np.linalg.qr(np.column_stack([design, data]) / noise, mode="r")
    constant = rows * np.log(2 * np.pi * noise**2) / 2
    log_likelihood = lambda x: -((x @ factor[:, :d].T - factor[:, d]) ** 2).sum(axis=1) / 2 - constant
    exact = stats.multivariate_normal.logpdf(data, cov=design @ design.T + noise**2 * np.eye(rows))
    return _evidence(log_likelihood, normals(d), exact, 1e-11)


def change_point(rng):
    """A series whose level shifts at an unknown time. The likelihood is a staircase in that time."""
    count, noise = whole(rng, 15, 80), rng.uniform(0.4, 1)
    shifted = np.arange(count) >= count * rng.uniform(0.15, 0.85)
    data = rng.normal(0, 0.7) + rng.uniform(-1.5, 1.5) * shifted + rng.normal(0, noise, count)
    sums = np.append(0, data.cumsum()) / noise**2
    precisions = np.arange(count + 1) / noise**2
    sides = [(sums, precisions), (sums[-1] - sums, precisions[::-1])]
    at_zero = stats.norm.logpdf(data, scale=noise).sum()

    def log_likelihood(x):
        k = (x[:, 0] * count).astype(int)
        return at_zero + sum(m * s[k] - m**2 * p[k] / 2 for m, (s, p) in zip(x.T[1:], sides, strict=True))

    by_time = sum(s**2 / (1 + p) - np.log1p(p) for s, p in sides)[:-1] / 2
    exact = at_zero + special.logsumexp(by_time) - np.log(count)
    return _evidence(log_likelihood, [xpmc.Uniform(), normals(2)], exact, 1e-12)


FAMILIES = [nearly_a_product, hierarchy, collinear_regression, change_point]
