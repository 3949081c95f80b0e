"""Probabilities of events, most of them rare."""

import math
from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, direction, equicorrelation, log_uniform, normals, rotation, whole
from bench.problems.families.references import gauss_rule, quadrature, root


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


def one_big_jump(rng):
    """A sum of two to eight Cauchy errors of unlike scales is huge. Any one of them can cause that alone."""
    scales, chance = log_uniform(rng, 0.05, 1, whole(rng, 2, 8)), log_uniform(rng, 1e-7, 3e-3)
    level = scales.sum() / np.tan(np.pi * chance)
    return Case(partial(xpmc.probability, lambda x: x.sum(axis=1), xpmc.Cauchy(0, scales), above=level), chance)


def no_pile_up(rng):
    """No two of three to nine arrivals fall within a dead time of each other. Each order of arrival is an island."""
    count, chance, window = whole(rng, 3, 9), log_uniform(rng, 1e-5, 0.03), log_uniform(rng, 1e-6, 1e3)
    dead_time = window * (1 - chance ** (1 / count)) / (count - 1)
    least_gap = lambda t: np.diff(np.sort(t, axis=1), axis=1).min(axis=1)
    return Case(partial(xpmc.probability, least_gap, xpmc.Uniform(0, np.full(count, window)), above=dead_time), chance)


def tiny_p_value(rng):
    """A two-sided t test on 4 to 20 readings passes a strict level. The event is two thin cones that meet at 0."""
    count, shift = whole(rng, 4, 20), rng.uniform(0, 0.8)
    critical = stats.t.isf(log_uniform(rng, 1e-8, 1e-3), count - 1)
    statistic = lambda x: np.sqrt(count) * abs(x.mean(axis=1)) / x.std(axis=1, ddof=1)
    slope = critical / np.sqrt(count - 1)
    passes = lambda r: special.ndtr(shift - slope * r) + special.ndtr(-shift - slope * r)
    exact = quadrature(lambda r: stats.chi.pdf(r, count - 1) * passes(r), [0, min(16, 16 / slope)])
    readings = xpmc.Normal(np.full(count, shift / np.sqrt(count)))
    return Case(partial(xpmc.probability, statistic, readings, above=critical), exact, 1e-12)


def long_wait(rng):
    """A customer waits very long behind 3 to 15 others at one server. The backlog may have begun with any of them."""
    ahead, load, chance = whole(rng, 3, 15), rng.uniform(0.3, 0.95), log_uniform(rng, 1e-8, 1e-3)

    def wait(x):
        backlog = 0.0
        for service, gap in zip(x.T[:ahead], x.T[ahead:], strict=True):
            backlog = np.maximum(backlog + service - gap, 0)
        return backlog

    # The number that each arrival finds is a Markov chain. Given that number, the wait has a gamma law.
    counts, served = np.arange(ahead + 1), 1 / (1 + load)
    departures = counts[:, None] + 1 - counts
    moves = np.where(departures >= 0, served**departures, 0) * np.where(counts > 0, 1 - served, 1)
    found = np.linalg.matrix_power(moves, ahead)[0]
    level = root(lambda t: found[1:] @ special.gammaincc(counts[1:], t) - chance, 0, 100)
    return Case(partial(xpmc.probability, wait, xpmc.Exponential(np.repeat([1, load], ahead)), above=level), chance)


def false_acceptance(rng):
    """A part is out of tolerance, given that it passed one to four noisy checks. The event is two thin wedges."""
    checks, tolerance, bias = whole(rng, 1, 4), rng.uniform(1.5, 3.5), rng.uniform(0, 0.4)
    noise = tolerance * log_uniform(rng, 0.03, 0.25)
    guarded = tolerance - noise * rng.uniform(0, 2) / checks
    passed = lambda x: (abs(x[:, :1] + x[:, 1:]) < guarded).all(axis=1)

    def density(error):
        passes = special.ndtr((guarded - error) / noise) - special.ndtr((-guarded - error) / noise)
        return (stats.norm.pdf(error - bias) + stats.norm.pdf(error + bias)) * passes**checks

    good, bad = quadrature(density, [0, tolerance]), quadrature(density, [tolerance, tolerance + 10 * noise])
    inputs = [xpmc.Normal(bias), xpmc.Normal(np.zeros(checks), noise)]
    call = partial(xpmc.probability, lambda x: abs(x[:, 0]), inputs, above=tolerance, given=passed)
    return Case(call, bad / (good + bad), 1e-12)


def fibre_bundle(rng):
    """A bundle of 3 to 12 Weibull fibres breaks. The survivors share the load, so they may fail in any order."""
    count, shape, chance = whole(rng, 3, 12), log_uniform(rng, 2, 12), log_uniform(rng, 1e-8, 1e-3)
    survivors, factorials = np.arange(count, 0, -1), special.factorial(np.arange(count + 1))
    strength = lambda x: (np.sort(x, axis=1) * survivors).max(axis=1)

    def breaks(load):
        # At least k fibres must be weaker than the k-th stress. The state counts those that are so far.
        state = np.ones(1)
        for k, step in enumerate(np.diff(-np.expm1(-((load / survivors) ** shape)), prepend=0), 1):
            state = np.convolve(state, step ** np.arange(count + 1) / factorials)[: count + 1]
            state[:k] = 0
        return math.factorial(count) * state[-1]

    load = root(lambda load: np.log(breaks(load) / chance), chance ** (1 / (count * shape)), count)
    call = partial(xpmc.probability, strength, xpmc.Weibull(shape, np.ones(count)), below=load)
    return Case(call, chance, 1e-12)


def nearly_singular_matrix(rng):
    """A normal matrix of two to four rows has a tiny determinant. The event is a thin, curved sheet in the bulk."""
    size, limit = whole(rng, 2, 4), log_uniform(rng, 1e-4, 0.03)

    def volume(z):
        a = np.ascontiguousarray(z.T).reshape(size, size, -1)
        minor = lambda row, i, j: a[row, i] * a[row + 1, j] - a[row, j] * a[row + 1, i]
        if size == 2:
            return abs(minor(0, 0, 1))
        if size == 3:
            return abs(sum(a[2, k] * minor(0, (k + 1) % 3, (k + 2) % 3) for k in range(3)))
        splits = [(0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2)]
        return abs(sum(minor(0, i, j) * minor(2, k, m) + minor(0, k, m) * minor(2, i, j) for i, j, k, m in splits))

    # The volume is an exponential variable times 1, a chi variable or a gamma variable.
    logs, weights = gauss_rule([-25, 5], 60)
    factors = np.exp(logs)
    weights = weights * factors**3 * np.exp(-(factors**2) / 2 if size == 3 else -factors)
    exact = -np.expm1(-limit) if size == 2 else np.average(-np.expm1(-limit / factors), weights=weights)
    return Case(partial(xpmc.probability, volume, normals(size**2), below=limit), exact)


def network_cut(rng):
    """A ladder network of 5 to 11 links is cut before its mission ends. The event is boolean, with many cut sets."""
    d = 3 * whole(rng, 1, 3) + 2
    chances = log_uniform(rng, 5e-4, 0.03) * log_uniform(rng, 0.3, 3, d)
    shape = rng.uniform(1, 3)

    def is_cut(works):
        top, bottom = works[:, 0], works[:, 1]
        for k in range(2, d, 3):
            crossed = (top | bottom) & works[:, k]
            top, bottom = (top | crossed) & works[:, k + 1], (bottom | crossed) & works[:, k + 2]
        return ~(top | bottom)

    states = (np.arange(2**d)[:, None] >> np.arange(d)) % 2 == 1
    exact = np.where(states, 1 - chances, chances).prod(axis=1) @ is_cut(states)
    lifetimes = xpmc.Weibull(shape, (-np.log1p(-chances)) ** (-1 / shape))
    return Case(partial(xpmc.probability, lambda t: is_cut(t > 1), lifetimes), exact)


def radio_outage(rng):
    """A fading link from two antennas to up to four cannot carry its rate. Its matrix is weak, or nearly of rank 1."""
    count, power = whole(rng, 2, 4), log_uniform(rng, 1, 300)
    wanted = log_uniform(rng, 1e-7, 1e-2)

    def capacity(z):
        a, b, c, d = np.ascontiguousarray(z.T).reshape(4, count, -1)
        first, second = (a * a + b * b).sum(axis=0) / 2, (c * c + d * d).sum(axis=0) / 2
        overlap = ((a * c + b * d).sum(axis=0) ** 2 + (a * d - b * c).sum(axis=0) ** 2) / 4
        return np.log2(1 + power * (first + second) + power**2 * np.maximum(first * second - overlap, 0))

    def outage(rate):
        """The eigenvalues have Wishart's density. The integral over one of them gives gamma functions."""
        bits, weights = gauss_rule([0, rate], 12)
        one, other = np.expm1(np.log(2) * bits) / power, np.expm1(np.log(2) * (rate - bits)) / power
        moment = lambda k: special.gamma(count - 1 + k) * special.gammainc(count - 1 + k, other)
        inner = one**2 * moment(0) - 2 * one * moment(1) + moment(2)
        total = weights @ (np.log(2) * (one + 1 / power) * one ** (count - 2) * np.exp(-one) * inner)
        return total / (2 * special.gamma(count) * special.gamma(count - 1))

    rates = np.linspace(0.02, 2, 30) * np.log2(1 + power * count)
    rate = next(rate for rate in rates if outage(rate) > wanted)
    return Case(partial(xpmc.probability, capacity, normals(4 * count), below=rate), outage(rate), 1e-12)


FAMILIES = [
    series_system,
    all_at_once,
    walk_stays_positive,
    curved_limit_state,
    many_defaults,
    collision,
    one_big_jump,
    no_pile_up,
    tiny_p_value,
    long_wait,
    false_acceptance,
    fibre_bundle,
    nearly_singular_matrix,
    network_cut,
    radio_outage,
]
