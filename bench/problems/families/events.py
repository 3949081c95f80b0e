"""Probabilities of events, most of them rare."""

import math
from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, direction, equicorrelation, log_uniform, normals, rotation, whole
from bench.problems.families.references import gauss_rule, quadrature


def series_system(rng):
    """A system fails when any of its two to five members does. They are independent, and of nearly equal strength."""
    d = whole(rng, 3, 14)
    members = whole(rng, 2, min(d, 5))
    loads, strengths = rotation(rng, d)[:, :members], rng.uniform(3, 4.8) + rng.uniform(0, 0.5, members)
    margin = lambda z: np.min(strengths - z @ loads, axis=1)
    return Case(partial(xpmc.probability, margin, normals(d), below=0), -np.expm1(special.log_ndtr(strengths).sum()))


def all_at_once(rng):
    """Two to eight correlated normal loads all exceed one level. The event is boolean, and its region is a corner."""
    d, correlation, level = whole(rng, 2, 8), rng.uniform(0.3, 0.9), rng.uniform(1.5, 3.5)
    each = lambda common: special.ndtr((np.sqrt(correlation) * common - level) / np.sqrt(1 - correlation))
    loads = xpmc.MultivariateNormal(np.zeros(d), equicorrelation(d, correlation))
    call = partial(xpmc.probability, lambda x: (x > level).all(axis=1), loads)
    return Case(call, quadrature(lambda z: stats.norm.pdf(z) * each(z) ** d, [-12, 14]))


def walk_stays_positive(rng):
    """A walk of 3 to 40 symmetric steps never falls below its start. The chance does not depend on the steps' law."""
    count, scale = whole(rng, 3, 40), log_uniform(rng, 0.1, 10)
    ones = np.full(count, scale)
    steps = [xpmc.Normal(0, ones), xpmc.Uniform(-ones, ones), xpmc.Cauchy(0, ones)][rng.integers(3)]
    call = partial(xpmc.probability, lambda x: (x.cumsum(axis=1) > 0).all(axis=1), steps)
    return Case(call, math.comb(2 * count, count) / 4**count)


def curved_limit_state(rng):
    """Failure beyond a paraboloid, which bends away from the origin or wraps around it."""
    d, distance, curvature = whole(rng, 2, 10), rng.uniform(3, 5), rng.uniform(-0.3, 0.3)
    axis = direction(rng, d)

    def margin(z):
        along = z @ axis
        return distance - along + curvature / 2 * ((z**2).sum(axis=1) - along**2)

    exact = quadrature(lambda r: stats.chi.pdf(r, d - 1) * special.ndtr(-distance - curvature / 2 * r**2), [0, 16])
    return Case(partial(xpmc.probability, margin, normals(d), below=0), exact)


def many_defaults(rng):
    """A large number of defaults among 10 to 40 loans with a common factor. The margin is a count, so it is flat."""
    loans, correlation = whole(rng, 10, 40), rng.uniform(0.1, 0.5)
    barrier, common, own = special.ndtri(log_uniform(rng, 0.005, 0.05)), np.sqrt(correlation), np.sqrt(1 - correlation)
    nodes, weights = gauss_rule([-12, 12], 40)
    given_factor = stats.binom.sf(np.arange(loans)[:, None], loans, special.ndtr((barrier - common * nodes) / own))
    tails = given_factor @ (weights * stats.norm.pdf(nodes))
    most = abs(np.log(tails / log_uniform(rng, 1e-6, 1e-2))).argmin()
    defaults = lambda z: (common * z[:, :1] + own * z[:, 1:] < barrier).sum(axis=1, dtype=float)
    return Case(partial(xpmc.probability, defaults, normals(loans + 1), above=most + 0.5), tails[most], 1e-12)


def collision(rng):
    """A normal position falls within a small ball. The event is an island in the bulk, and not a far tail."""
    d, radius, offset = whole(rng, 2, 4), log_uniform(rng, 0.02, 0.5), rng.uniform(0.2, 3.5)
    target = offset * direction(rng, d)
    call = partial(xpmc.probability, lambda z: np.linalg.norm(z - target, axis=1), normals(d), below=radius)
    return Case(call, stats.ncx2.cdf(radius**2, d, offset**2), 1e-12)


FAMILIES = [series_system, all_at_once, walk_stays_positive, curved_limit_state, many_defaults, collision]
