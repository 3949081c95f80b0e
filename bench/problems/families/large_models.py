"""Evidences and posterior summaries of models with many parameters. Slopes lead to every peak."""

from functools import partial

import numpy as np
from scipy import special

import xpmc
from bench.problems.families.case import Case, direction, log_uniform, normals, rotation, whole


def _normal_rule(count, reach=9):
    """The nodes and log weights of the trapezoid rule for a standard normal axis."""
    nodes, step = np.linspace(-reach, reach, count, retstep=True)
    return nodes, np.log(step) - (nodes**2 + np.log(2 * np.pi)) / 2


def _evidence(log_likelihood, prior, exact):
    return Case(partial(xpmc.expect, log_likelihood, prior, log=True), exact, 1e-11, unit=1)


def _evidence_or_mean(rng, log_likelihood, log_evidence, means):
    """Asks for the log evidence or for the first parameter's mean, under a standard normal prior."""
    prior = normals(len(means))
    if rng.random() < 0.5:
        return _evidence(log_likelihood, prior, log_evidence)
    return Case(partial(xpmc.expect, lambda x: x[:, 0], xpmc.Posterior(prior, log_likelihood)), means[0], 1e-11, unit=1)


def wide_regression(rng):
    """The evidence of a regression with unknown noise and 14 to 79 correlated predictors in unlike units."""
    count, noise, width = whole(rng, 14, 79), log_uniform(rng, 0.4, 2.5), log_uniform(rng, 0.3, 2)
    rows, factors = int(count * rng.uniform(4, 10)), whole(rng, 1, 4)
    shared = rng.standard_normal((rows, factors)) @ rng.normal(0, rng.uniform(0.2, 1), (factors, count))
    design = (shared + rng.standard_normal((rows, count))) * log_uniform(rng, 0.3, 3, count)
    data = design @ rng.normal(0, width, count) + rng.normal(0, noise, rows)
    sizes, axes = np.linalg.eigh(design.T @ design)
    fitted = axes @ (data @ design @ axes / sizes)
    root, least = axes * np.sqrt(sizes), ((data - design @ fitted) ** 2).sum()

    def log_likelihood(x):
        misfit = least + (((x[:, 1:] - fitted) @ root) ** 2).sum(axis=1)
        return -misfit / (2 * x[:, 0] ** 2) - rows * np.log(2 * np.pi * x[:, 0] ** 2) / 2

    # Given the noise, the slopes integrate out.
    nodes, weights = _normal_rule(701, 7)
    noises = np.exp(nodes)
    variances = noises[:, None] ** 2 + width**2 * sizes
    inside = ((fitted @ root) ** 2 / variances + np.log(variances)).sum(axis=1)
    logs = -(inside + least / noises**2 + rows * np.log(2 * np.pi)) / 2 - (rows - count) * nodes
    prior = [xpmc.LogNormal(0, 1), xpmc.Normal(np.zeros(count), width)]
    return _evidence(log_likelihood, prior, special.logsumexp(logs + weights))


def centred_hierarchy(rng):
    """The evidence of 5 to 15 groups. The effects lie in a wide box, and their density is in the log likelihood."""
    count, doubt = whole(rng, 5, 15), rng.uniform(0.4, 1)
    noises = log_uniform(rng, 0.15, 1) * rng.uniform(0.6, 1.6, count)
    data = rng.normal(rng.normal(0, 1.5), log_uniform(rng, 0.3, 2), count) + rng.normal(0, noises)
    edge = np.ceil(abs(data).max() + 9 * noises.max())
    constant = count * np.log(edge / np.pi) - np.log(noises).sum()

    def log_likelihood(x):
        mean, spread, effects = x[:, :1], x[:, 1], x[:, 2:]
        density = -((effects - mean) ** 2).sum(axis=1) / (2 * spread**2) - count * np.log(spread)
        return constant + density - (effects - data) ** 2 @ noises**-2 / 2

    # Given the spread, the effects and their mean integrate out. The box cuts off less than round-off.
    nodes, weights = _normal_rule(401)
    precisions = 1 / (np.exp(2 * doubt * nodes)[:, None] + noises**2)
    total = precisions.sum(axis=1) + 1 / 9
    logs = np.log(precisions / (2 * np.pi)).sum(axis=1) - np.log(9 * total)
    logs += (precisions @ data) ** 2 / total - precisions @ data**2
    prior = [xpmc.Normal(0, 3), xpmc.LogNormal(0, doubt), xpmc.Uniform(-edge, np.full(count, edge))]
    return _evidence(log_likelihood, prior, special.logsumexp(logs / 2 + weights))


def latent_level(rng):
    """A latent AR(1) or random walk with two unknown scales. It asks for one level's mean, or a tail probability."""
    count, persistence, doubt = whole(rng, 6, 23), min(rng.uniform(0.5, 1.2), 1), rng.uniform(0.3, 0.6)
    usual, times = log_uniform(rng, 0.3, 1, 2), np.arange(count)
    response = np.tril(persistence ** abs(times[:, None] - times))
    shock, noise = usual * np.exp(doubt * rng.uniform(-1.5, 1.5, 2))
    data = response @ rng.normal(0, shock, count) + rng.normal(0, noise, count)
    row = response[whole(rng, count // 2, count - 1)]
    level = lambda x: x[:, 0] * (x[:, 2:] @ row)

    def log_likelihood(x):
        misfit = ((x[:, :1] * (x[:, 2:] @ response.T) - data) ** 2).sum(axis=1)
        return -misfit / (2 * x[:, 1] ** 2) - count * np.log(x[:, 1])

    # Given the scales, the level is normal.
    left, sizes, right = np.linalg.svd(response)
    (nodes, weights), along, loads = _normal_rule(101, 7.5), data @ left, right @ row
    shocks, noises = np.ix_(*(usual[:, None] * np.exp(doubt * nodes)) ** 2)
    precisions = 1 / (shocks[..., None] * sizes**2 + noises[..., None])
    chances = special.softmax((np.log(precisions).sum(axis=2) - precisions @ along**2) / 2 + weights[:, None] + weights)
    means, variances = shocks * (precisions @ (loads * sizes * along)), shocks * noises * (precisions @ loads**2)
    mean = (chances * means).sum()
    posterior = xpmc.Posterior([xpmc.LogNormal(np.log(usual), doubt), normals(count)], log_likelihood)
    if rng.random() < 0.5:
        return Case(partial(xpmc.expect, level, posterior), mean, 1e-8, unit=1)
    limit = mean + rng.uniform(0.5, 3) * np.sqrt((chances * (variances + (means - mean) ** 2)).sum())
    exact = (chances * special.ndtr((means - limit) / np.sqrt(variances))).sum()
    return Case(partial(xpmc.probability, level, posterior, above=limit), exact, 1e-7)


def lost_signs(rng):
    """Of 4 to 20 contrasts, one to three are read squared by a bent sensor, and the rest have Student's errors.

    So there are two to eight skewed modes of unequal mass and width. Each one's basin has over 2% of the prior.
    """
    d, lost = whole(rng, 4, 20), whole(rng, 1, 3)
    axes, zeros, bends = rotation(rng, d), rng.uniform(-0.5, 0.5, lost), rng.uniform(0.05, 0.3, lost)
    sizes = rng.uniform(0.7, 1.5, lost)
    blurs = 2 * sizes**2 * log_uniform(rng, 0.05, 0.2, lost)
    data, noises, freedom = rng.standard_normal(d - lost), log_uniform(rng, 0.15, 1, d - lost), rng.uniform(4, 20)

    def terms(u):
        squared = (np.expm1(bends * (u[:, :lost] - zeros)) / bends) ** 2
        plain = np.log1p(((u[:, lost:] - data) / noises) ** 2 / freedom)
        return -np.hstack([((squared - sizes**2) / blurs) ** 2, (freedom + 1) * plain]) / 2

    # The contrasts are independent.
    nodes, weights = _normal_rule(1801)
    masses = np.exp(terms(np.tile(nodes[:, None], d)) + weights[:, None])
    totals = masses.sum(axis=0)
    log_likelihood = lambda x: terms(x @ axes).sum(axis=1)
    return _evidence_or_mean(rng, log_likelihood, np.log(totals).sum(), axes @ (nodes @ masses / totals))


def twisted_ridge(rng):
    """Of 5 to 15 contrasts, two or more are measured against curves in the first. The mass follows a twisted line."""
    d = whole(rng, 5, 15)
    count, axes = whole(rng, 2, d - 1), rotation(rng, d)
    bends, waves = rng.uniform(0.3, 1.2) * direction(rng, count), rng.uniform(0, 1.2) * direction(rng, count)
    pace, noises = rng.uniform(0.7, 2), log_uniform(rng, 0.05, 0.3) * rng.uniform(0.7, 1.5, count)
    curve = lambda t: bends * t**2 + waves * np.sin(pace * t)
    data = rng.standard_normal(count) - curve(rng.uniform(-1.5, 1.5)) + rng.normal(0, noises)

    def log_likelihood(x):
        u = x @ axes[:, : count + 1]
        return -((u[:, 1:] - curve(u[:, :1]) - data) ** 2) @ noises**-2 / 2

    # Given the first contrast, the others integrate out.
    nodes, weights = _normal_rule(901)
    ridge, variances = curve(nodes[:, None]) + data, 1 + noises**2
    logs = weights - (ridge**2 / variances + np.log(variances / noises**2)).sum(axis=1) / 2
    means = axes[:, : count + 1] @ (special.softmax(logs) @ np.column_stack([nodes, ridge / variances]))
    return _evidence_or_mean(rng, log_likelihood, special.logsumexp(logs), means)


FAMILIES = [wide_regression, centred_hierarchy, latent_level, lost_signs, twisted_ridge]
