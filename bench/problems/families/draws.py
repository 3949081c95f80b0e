"""Error bars for draws that were made elsewhere, and for results that are put together from others."""

import numpy as np
from scipy import signal, special, stats

import xpmc
from bench.problems.families.case import Case, from_draws, log_uniform, picking


def mean_of_skewed_draws(rng):
    """The mean of independent lognormal draws."""
    sigma = rng.uniform(0.2, 1.3)
    return Case(from_draws(lambda source, n: xpmc.mean(source.lognormal(0, sigma, n))), np.exp(sigma**2 / 2))


def mean_of_a_chain(rng):
    """The mean of a stationary autoregressive chain, which forgets its past in 1 to 50 steps."""
    memory, centre = 1 - log_uniform(rng, 0.02, 1), rng.uniform(1, 5)

    def estimate(source, n):
        shocks = source.standard_normal(n)
        shocks[1:] *= np.sqrt(1 - memory**2)
        return xpmc.mean(centre + signal.lfilter([1], [1, -memory], shocks), chain=True)

    return Case(from_draws(estimate), centre)


def empirical_distribution(rng):
    """The distribution function of gamma draws at one point, or one of their quantiles."""
    shape, p, inverse = log_uniform(rng, 0.5, 10), rng.uniform(0.02, 0.98), rng.random() < 0.5
    point = stats.gamma.ppf(p, shape)

    def estimate(source, n):
        function = xpmc.ecdf(source.gamma(shape, size=n))
        return function.quantile(p) if inverse else function(point)

    return Case(from_draws(estimate), point if inverse else p)


def merged_runs(rng):
    """The mean of a logarithm of a gamma input, from two runs that share the budget and are then merged."""
    shape = rng.uniform(2, 10)

    def call(n, rng, **options):
        seeds = np.random.SeedSequence(rng).spawn(2)
        return xpmc.merge(*(xpmc.expect(np.log, xpmc.Gamma(shape), n=n // 2, rng=seed, **options) for seed in seeds))

    return Case(call, special.digamma(shape))


def variance_by_formula(rng):
    """The variance of a Weibull input, as a formula of two moments from one run."""
    shape = rng.uniform(0.8, 4)
    variance = lambda est: est.apply(lambda moments: moments[1] - moments[0] ** 2)
    call = picking(variance, xpmc.expect, lambda x: x[:, None] ** [1, 2], xpmc.Weibull(shape), cov=True)
    return Case(call, stats.weibull_min.var(shape))


def sticky_chain(rng):
    """The mean of a noisy chain that hops between two modes, and stays in one for 5 to 100 steps on average."""
    stays, noise = log_uniform(rng, 5, 100, 2), log_uniform(rng, 0.1, 2)
    share = stays[1] / stays.sum()

    def estimate(source, n):
        modes = (np.arange(n) + (source.random() < share)) % 2
        changes = source.geometric(1 / stays[modes]).cumsum()
        path = modes[np.searchsorted(changes, np.arange(n), side="right")]
        return xpmc.mean(path + source.normal(0, noise, n), chain=True)

    return Case(from_draws(estimate), share, unit=1)


def reweighted_draws(rng):
    """Normal draws that are weighted to stand for a shifted normal. The weights are lognormal."""
    shift = rng.uniform(0.3, 1.5)

    def estimate(source, n):
        z = source.standard_normal(n)
        return xpmc.mean(z**2, log_weights=shift * z)

    return Case(from_draws(estimate), 1 + shift**2)


FAMILIES = [
    mean_of_skewed_draws,
    mean_of_a_chain,
    empirical_distribution,
    merged_runs,
    variance_by_formula,
    sticky_chain,
    reweighted_draws,
]
