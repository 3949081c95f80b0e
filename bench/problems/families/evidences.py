"""Log evidences of Bayesian models."""

from functools import partial

import numpy as np
from scipy import stats

import xpmc
from bench.problems.families.case import Case, normals, whole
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


FAMILIES = [nearly_a_product, hierarchy]
