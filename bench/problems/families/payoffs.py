"""Prices of options and of insurance."""

from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, log_uniform, whole
from bench.problems.families.references import lognormal_excess, quadrature


def asian_option(rng):
    """A call on the geometric average of 4 to 48 prices, from in the money to three deviations out of it."""
    times = np.linspace(0, rng.uniform(0.25, 3), whole(rng, 4, 48) + 1)[1:]
    volatility = rng.uniform(0.1, 0.6)
    drift = 0.03 - volatility**2 / 2
    mu, sigma = drift * times.mean(), volatility * np.sqrt(np.minimum.outer(times, times).mean())
    strike = np.exp(mu + sigma * rng.uniform(-1, 3))
    paths = xpmc.BrownianMotion(times, drift=drift, volatility=volatility)
    call = partial(xpmc.expect, lambda w: np.maximum(np.exp(w.mean(axis=1)) - strike, 0), paths)
    return Case(call, lognormal_excess(mu, sigma, strike), 1e-12)


def excess_of_loss(rng):
    """What a reinsurer pays above a retention, on a Pareto claim whose variance is finite, though perhaps barely."""
    alpha = rng.uniform(2.2, 5)
    retention = log_uniform(rng, 0.005, 0.5) ** (-1 / alpha)
    claim = xpmc.Inverse(lambda u: (1 - u) ** (-1 / alpha))
    call = partial(xpmc.expect, lambda x: np.maximum(x - retention, 0), claim)
    return Case(call, retention ** (1 - alpha) / (alpha - 1))


def exchange_option(rng):
    """The right to swap one lognormal asset for another, when a Gaussian copula ties the two."""
    (first, second), correlation = rng.uniform(0.1, 0.8, 2), rng.uniform(-0.8, 0.97)
    sigma = np.sqrt((first - second) ** 2 + 2 * (1 - correlation) * first * second)
    gap = sigma * rng.uniform(-2.5, 1)
    assets = xpmc.Joint(
        xpmc.LogNormal(gap - first**2 / 2, first), xpmc.LogNormal(-(second**2) / 2, second), correlation=correlation
    )
    call = partial(xpmc.expect, lambda x: np.maximum(x[:, 0] - x[:, 1], 0), assets)
    return Case(call, lognormal_excess(gap - sigma**2 / 2, sigma, 1), 1e-12)


def lookback_option(rng):
    """The right to sell at the highest price seen at the start or on 3 to 40 later dates."""
    count, volatility, rate = whole(rng, 3, 40), rng.uniform(0.1, 0.7), rng.uniform(0, 0.08)
    times, drift = np.linspace(0, rng.uniform(0.25, 3), count + 1)[1:], rate - volatility**2 / 2
    spreads = volatility * np.sqrt(times)
    scores = drift * times / spreads
    floored = special.ndtr(-scores) + np.exp(rate * times) * special.ndtr(scores + spreads)
    # Spitzer's identity gives the mean of the highest price from those of the prices floored at 1.
    highest = [1.0]
    for k in range(1, count + 1):
        highest.append(floored[:k] @ highest[::-1] / k)
    paths = xpmc.BrownianMotion(times, drift=drift, volatility=volatility)
    payoff = lambda w: np.exp(np.maximum(w.max(axis=1), 0)) - np.exp(w[:, -1])
    return Case(partial(xpmc.expect, payoff, paths), highest[-1] - np.exp(rate * times[-1]), 1e-12)


def up_and_out_call(rng):
    """A call that dies at a barrier. Each of 2 to 8 steps is weighted by the chance that its bridge stays below."""
    count, volatility, rate = whole(rng, 2, 8), rng.uniform(0.1, 0.5), rng.uniform(0, 0.06)
    maturity, drift = rng.uniform(0.25, 2), rate - volatility**2 / 2
    spread = volatility * np.sqrt(maturity)
    barrier = spread * rng.uniform(0.3, 2.5)
    strike = barrier - spread * rng.uniform(0.4, 2)
    call_value = lambda end: np.exp(-rate * maturity) * np.maximum(np.exp(end) - np.exp(strike), 0)

    def payoff(w):
        value, before = call_value(w[:, -1]), barrier
        for column in w.T:
            room = np.maximum(barrier - column, 0)
            value, before = -value * np.expm1(-2 * count / spread**2 * before * room), room
        return value

    # One bridge over the whole life gives the same price.
    alive = lambda end: -np.expm1(-2 * barrier * (barrier - end) / spread**2)
    density = lambda end: stats.norm.pdf(end, drift * maturity, spread)
    exact = quadrature(lambda end: call_value(end) * alive(end) * density(end), [strike, barrier], 8)
    paths = xpmc.BrownianMotion(maturity * np.arange(1, count + 1) / count, drift=drift, volatility=volatility)
    return Case(partial(xpmc.expect, payoff, paths), exact)


FAMILIES = [asian_option, excess_of_loss, exchange_option, lookback_option, up_and_out_call]
