"""Rare events with too many inputs for a mixture's search, though few enough to be cheap."""

from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, log_uniform, normals, whole
from bench.problems.families.references import quadrature


def wide_series_system(rng):
    """One to three members, dense or sparse, that may fail on either side. Each has its own units, or none has any."""
    d, members, sides = whole(rng, 130, 260), whole(rng, 1, 3), whole(rng, 1, 2)
    loads = np.zeros((d, members))
    used = rng.permutation(d)[: rng.choice([8, d])]
    loads[used] = np.linalg.qr(rng.standard_normal((len(used), members))).Q
    strengths, units = rng.uniform(3, 4.8) + rng.uniform(0, 0.8, members), log_uniform(rng, 0.03, 30, members)
    margin = lambda z: np.min(units * (strengths - (abs(z @ loads) if sides == 2 else z @ loads)), axis=1)
    event, options = (margin, {"below": 0}) if rng.random() < 0.7 else (lambda z: margin(z) < 0, {})
    exact = -np.expm1(np.log1p(-sides * special.ndtr(-strengths)).sum())
    return Case(partial(xpmc.probability, event, normals(d), **options), exact)


def large_portfolio(rng):
    """Many defaults among 130 to 260 loans with a common factor."""
    loans, correlation = whole(rng, 130, 260), rng.uniform(0.02, 0.4)
    barrier, common, own = special.ndtri(log_uniform(rng, 0.005, 0.05)), np.sqrt(correlation), np.sqrt(1 - correlation)
    counts, defaults = np.arange(loans)[:, None], lambda z: (common * z[:, :1] + own * z[:, 1:] < barrier).sum(axis=1)
    given_factor = lambda t: (
        stats.norm.pdf(t) * stats.binom.sf(counts, loans, special.ndtr((barrier - common * t) / own))
    )
    tails = quadrature(lambda t: given_factor(t).T, [-9, 9])
    most = abs(np.log(tails / log_uniform(rng, 1e-7, 1e-3) + 1e-300)).argmin()
    return Case(partial(xpmc.probability, defaults, normals(loans + 1), above=most + 0.5), tails[most], 1e-9)


def long_sum(rng):
    """A far quantile of a sum of squares, whose tail is a shell; or of a sum of exponentials."""
    d, tail = whole(rng, 130, 260), log_uniform(rng, 1e-6, 1e-3)
    p = rng.choice([tail, 1 - tail])
    if rng.random() < 0.5:
        return Case(partial(xpmc.quantile, lambda z: (z * z).sum(axis=1), normals(d), p), stats.chi2.ppf(p, d), 1e-10)
    terms = xpmc.Exponential(np.ones(d))
    return Case(partial(xpmc.quantile, lambda x: x.sum(axis=1), terms, p), stats.gamma.ppf(p, d), 1e-10)


FAMILIES = [wide_series_system, large_portfolio, long_sum]
