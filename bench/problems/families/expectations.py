"""Means of functions of random inputs."""

from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, direction, log_uniform, normals, whole
from bench.problems.families.references import quadrature


def few_values(rng):
    """The mean square root of an input that takes two to eleven values."""
    count = whole(rng, 2, 11)
    values, probs = rng.uniform(0, 10, count), rng.dirichlet([4] * count)
    return Case(partial(xpmc.expect, np.sqrt, xpmc.Discrete(values, probs)), np.sqrt(values) @ probs)


def share_of_a_large_total(rng):
    """The mean of one gamma claim, given that the total of several is as large as one in 10 to one in a million."""
    shapes = rng.uniform(0.5, 4, whole(rng, 2, 6))
    total = shapes.sum()
    level = stats.gamma.isf(log_uniform(rng, 1e-6, 0.1), total)
    call = partial(xpmc.expect, lambda x: x[:, 0], xpmc.Gamma(shapes), given=lambda x: x.sum(axis=1) > level)
    return Case(call, shapes[0] * special.gammaincc(total + 1, level) / special.gammaincc(total, level))


def limited_stock(rng):
    """The takings from Poisson demand in a few shops that share one stock, at a price with a triangular law."""
    rates, usual = log_uniform(rng, 0.3, 30, whole(rng, 1, 5)), rng.uniform(1.1, 1.9)
    demand = stats.poisson(rates.sum())
    stock = max(demand.ppf(rng.uniform(0.1, 0.99)), 1)
    takings = lambda x: x[:, 0] * np.minimum(x[:, 1:].sum(axis=1), stock)
    call = partial(xpmc.expect, takings, [xpmc.Triangular(1, usual, 2), xpmc.Poisson(rates)])
    return Case(call, (1 + usual / 3) * demand.sf(np.arange(stock)).sum())


def distance_in_many_dimensions(rng):
    """The mean distance from a fixed point to a normal vector of 20 to 100 coordinates."""
    d, offset = whole(rng, 20, 100), rng.uniform(0, 8)
    point, counts = offset * direction(rng, d), np.arange(150)
    weights = stats.poisson.pmf(counts, offset**2 / 2)
    exact = np.sqrt(2) * np.average(special.poch(d / 2 + counts, 0.5), weights=weights)
    return Case(partial(xpmc.expect, lambda z: np.linalg.norm(z - point, axis=1), normals(d)), exact, 1e-12)


def occasional_breakdown(rng):
    """A smooth running cost, plus a large lognormal repair bill if two faults coincide, in 0.3% to 5% of cases."""
    d, chance, split = whole(rng, 1, 5), log_uniform(rng, 0.003, 0.05), rng.uniform(0.2, 0.8)
    rates, bill, sigma = rng.uniform(0.05, 0.4, d), log_uniform(rng, 1, 1000), rng.uniform(0.2, 0.8)
    inputs = [normals(d), xpmc.Binomial(1, chance ** np.array([split, 1 - split])), xpmc.LogNormal(0, sigma)]
    cost = lambda x: np.exp(x[:, :d] @ rates) + bill * x[:, d:].prod(axis=1)
    return Case(partial(xpmc.expect, cost, inputs), np.exp(rates @ rates / 2) + chance * bill * np.exp(sigma**2 / 2))


def entropy_of_shares(rng):
    """The mean entropy of Dirichlet shares, some of which are often close to 0."""
    alpha = log_uniform(rng, 0.2, 5, whole(rng, 2, 6))
    exact = special.digamma(alpha.sum() + 1) - np.average(special.digamma(alpha + 1), weights=alpha)
    return Case(partial(xpmc.expect, lambda p: special.entr(p).sum(axis=1), xpmc.Dirichlet(alpha)), exact)


def winners_curse(rng):
    """The mean true effect, given that a two-sided test on a few sites is significant. The two sides pull apart."""
    sites, spread, score = whole(rng, 1, 8), log_uniform(rng, 0.3, 2), rng.uniform(2, 5.5)
    noises = rng.uniform(0.5, 2, sites)
    sigma = np.sqrt(spread**2 + noises @ noises / sites**2)
    usual, level = sigma * rng.uniform(0, 0.6), sigma * score
    significant = lambda x: abs(x[:, 0] + x[:, 1:].mean(axis=1)) > level
    ends = np.array([level - usual, level + usual]) / sigma
    exact = usual + spread**2 / sigma * (stats.norm.pdf(ends) @ [1, -1]) / special.ndtr(-ends).sum()
    inputs = [xpmc.Normal(usual, spread), xpmc.Normal(0, noises)]
    return Case(partial(xpmc.expect, lambda x: x[:, 0], inputs, given=significant), exact, unit=spread)


def fatigue_damage(rng):
    """Miner's sum over 2 to 12 sea states. Stress does harm as a high power, and none below an endurance limit."""
    d, power, shape = whole(rng, 2, 12), rng.uniform(3, 10), rng.uniform(0.9, 2)
    scales, cycles = rng.uniform(0.6, 1, d), log_uniform(rng, 0.1, 1, d)
    limit = (-np.log(log_uniform(rng, 1e-3, 0.5))) ** (1 / shape)
    damage = lambda stress: np.where(stress > limit, stress**power, 0) @ cycles
    order = 1 + power / shape
    each = scales**power * special.gamma(order) * special.gammaincc(order, (limit / scales) ** shape)
    return Case(partial(xpmc.expect, damage, xpmc.Weibull(shape, scales)), each @ cycles)


def approximate_bayes(rng):
    """The mean rate, given that 2 to 12 simulated waits add up to nearly the total seen. That is a thin, bent slab."""
    count, shape, accepted = whole(rng, 2, 12), rng.uniform(1, 5), log_uniform(rng, 0.004, 0.05)
    # The total t has a beta law in t/(1 + t).
    shares = special.betaincinv(count, shape, rng.uniform(0.002, 0.998 - accepted) + np.array([0, accepted]))
    low, high = shares / (1 - shares)
    density = lambda t: t ** (count - 1) * (1 + t) ** -(count + shape)
    exact = quadrature(lambda t: density(t) * (count + shape) / (1 + t), [low, high], 200)
    exact /= quadrature(density, [low, high], 200)
    matches = lambda x: abs(x[:, 1:].sum(axis=1) / x[:, 0] - (low + high) / 2) < (high - low) / 2
    inputs = [xpmc.Gamma(shape), xpmc.Exponential(np.ones(count))]
    return Case(partial(xpmc.expect, lambda x: x[:, 0], inputs, given=matches), exact, 1e-12)


def gap_risk(rng):
    """The mean loss of an insured portfolio, given that it falls through its floor on one of 4 to 12 dates.

    It holds a multiple of its cushion in shares, so a late loss is scaled by all the gains before it.
    """
    count, multiple = whole(rng, 4, 12), rng.uniform(3, 7)
    crash = np.log1p(-1 / multiple)
    spreads = -crash / rng.uniform(2.2, 3.6) * rng.uniform(0.85, 1.15, count)
    means = rng.uniform(0, 0.015) - spreads**2 / 2

    def loss(returns):
        cushion = np.ones(len(returns))
        for column in returns.T:
            cushion = np.where(cushion > 0, cushion * (1 + multiple * np.expm1(column)), cushion)
        return -cushion

    # The periods are independent, so the sum runs over the date of the first crash.
    scores, growths = (crash - means) / spreads, multiple * np.exp(means + spreads**2 / 2)
    losses = (multiple - 1) * special.ndtr(scores) - growths * special.ndtr(scores - spreads)
    cushions = np.cumprod(np.append(1, (growths + 1 - multiple + losses)[:-1]))
    exact = cushions @ losses / -np.expm1(special.log_ndtr(-scores).sum())
    breached = lambda returns: (returns < crash).any(axis=1)
    return Case(partial(xpmc.expect, loss, xpmc.Normal(means, spreads), given=breached), exact, 1e-12)


FAMILIES = [
    few_values,
    share_of_a_large_total,
    limited_stock,
    distance_in_many_dimensions,
    occasional_breakdown,
    entropy_of_shares,
    winners_curse,
    fatigue_damage,
    approximate_bayes,
    gap_risk,
]
