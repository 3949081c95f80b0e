"""Log evidences of Bayesian models."""

from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, equicorrelation, log_uniform, normals, whole
from bench.problems.families.references import gauss_rule, quadrature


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


def label_switching(rng):
    """The means of a mixture of two or three normals. Each way to label the clusters is a mode, of unequal mass."""
    d, count, width = whole(rng, 2, 3), whole(rng, 6, 8), rng.uniform(2, 6)
    shares = rng.dirichlet(np.full(d, 8.0))
    data = rng.normal(0, width, d)[np.arange(count) % d] + rng.standard_normal(count)
    constant = count * np.log(2 * np.pi) / 2

    def log_likelihood(x):
        means, total = np.ascontiguousarray(x.T), -constant
        for reading in data:
            logs = -((means - reading) ** 2) / 2
            top = logs.max(axis=0)
            total = total + top + np.log(shares @ np.exp(logs - top))
        return total

    # Given the cluster of each reading, the means integrate out.
    labels = np.indices([d] * count).reshape(count, -1).T
    members = 1.0 * (labels == np.arange(d)[:, None, None])
    sizes, sums = members.sum(axis=2), members @ data
    gains = (sums**2 / (sizes + width**-2) - np.log1p(sizes * width**2)).sum(axis=0) / 2
    exact = special.logsumexp(np.log(shares) @ sizes + gains) - data @ data / 2 - constant
    return Case(partial(xpmc.expect, log_likelihood, xpmc.Normal(np.zeros(d), width), log=True), exact, 1e-12, unit=1)


def guaranteed_lifetimes(rng):
    """One to four groups of parts wear out at one rate, each after a safe period. The peak is at a cliff's corner."""
    groups = whole(rng, 1, 4)
    counts = rng.integers(3, 25, groups)
    lives = [rng.uniform(3, 9) + rng.exponential(1, count) for count in counts]
    earliest, total = np.array([life.min() for life in lives]), sum(life.sum() for life in lives)

    def log_likelihood(x):
        rate, safe = x[:, 0], x[:, 1:]
        logs = counts.sum() * np.log(rate) - rate * (total - safe @ counts)
        return np.where((safe < earliest).all(axis=1), logs, -np.inf)

    # Given the rate, each safe period integrates out.
    longest = np.minimum(earliest, 10)
    nodes, weights = gauss_rule([0, 5, 200], 40)
    slopes = nodes[:, None] * counts
    logs = (counts.sum() + 1) * np.log(nodes) - nodes * (1 + total - longest @ counts)
    logs += np.log(-np.expm1(-slopes * longest) / (10 * slopes)).sum(axis=1)
    prior = [xpmc.Gamma(2), xpmc.Uniform(0, np.full(groups, 10.0))]
    call = partial(xpmc.expect, log_likelihood, prior, log=True)
    return Case(call, special.logsumexp(logs, b=weights), 1e-12, unit=1)


def spike_and_slab(rng):
    """A regression on two to six correlated predictors. Under the prior, each slope is either tiny or broad."""
    d, rows, included = whole(rng, 2, 6), whole(rng, 10, 30), rng.uniform(0.2, 0.5)
    spike, slab = log_uniform(rng, 0.01, 0.1), rng.uniform(1, 3)
    design = rng.standard_normal((rows, d)) @ np.linalg.cholesky(equicorrelation(d, rng.uniform(0.3, 0.95))).T
    data = design @ (rng.uniform(-1.5, 1.5, d) * (rng.random(d) < 0.5)) + rng.standard_normal(rows)
    gram, moments = design.T @ design, design.T @ data
    at_zero = stats.norm.logpdf(data).sum()
    log_likelihood = lambda x: at_zero + ((moments - x @ gram / 2) * x).sum(axis=1)
    # Each choice of the broad slopes is a normal linear model.
    broad = np.indices([2] * d).reshape(d, -1).T
    scales = np.where(broad, slab, spike)
    precisions, pulls = np.eye(d) + scales[:, :, None] * gram * scales[:, None], scales * moments
    fits = (pulls * np.linalg.solve(precisions, pulls[..., None])[..., 0]).sum(axis=1)
    chances = np.where(broad, included, 1 - included).prod(axis=1)
    exact = at_zero + special.logsumexp((fits - np.linalg.slogdet(precisions)[1]) / 2, b=chances)
    prior = [xpmc.Mixture([xpmc.Normal(0, spike), xpmc.Normal(0, slab)], [1 - included, included])] * d
    return Case(partial(xpmc.expect, log_likelihood, prior, log=True), exact, 1e-11, unit=1)


def ring_of_rotors(rng):
    """The log partition function of three to ten coupled angles in a twisted ring. The ridge wraps round the box."""
    d = whole(rng, 3, 10)
    couplings, twists = log_uniform(rng, 1, 15) * rng.uniform(0.7, 1.3, d), rng.uniform(-np.pi, np.pi, d)
    log_weight = lambda angles: np.cos(angles - np.roll(angles, 1, axis=1) - twists) @ couplings
    # The ring is a convolution of its bonds, so their Fourier coefficients multiply.
    orders = np.arange(-60, 61)
    series = special.ive(orders[:, None], couplings).prod(axis=1) @ np.cos(orders * twists.sum())
    if series < 1e-3 * special.ive(0, couplings).prod():
        return ring_of_rotors(rng)  # The series has cancelled, and lost its digits.
    call = partial(xpmc.expect, log_weight, xpmc.Uniform(0, np.full(d, 2 * np.pi)), log=True)
    return Case(call, couplings.sum() + np.log(series), 1e-11, unit=1)


def unknown_gain(rng):
    """One to five signals are read through one gain of unknown size and sign. The mass lies on two curved branches."""
    count, noise, usual = whole(rng, 1, 5), log_uniform(rng, 0.03, 0.4), rng.uniform(0, 1)
    data = rng.choice([-1, 1]) * rng.uniform(0.7, 2) * rng.standard_normal(count) + rng.normal(0, noise, count)
    log_likelihood = lambda x: -((x[:, :1] * x[:, 1:] - data) ** 2).sum(axis=1) / (2 * noise**2)
    # Given the gain, the signals integrate out.
    gains, weights = gauss_rule([-14, -1, 1, 14], 60)
    variances = gains**2 + noise**2
    logs = -((gains - usual) ** 2 + data @ data / variances + count * np.log(variances / noise**2)) / 2
    exact = special.logsumexp(logs, b=weights) - np.log(2 * np.pi) / 2
    prior = xpmc.Normal(np.append(usual, np.zeros(count)))
    return Case(partial(xpmc.expect, log_likelihood, prior, log=True), exact, unit=1)


def mean_field_magnet(rng):
    """The log partition function of 8 to 20 coupled spins in random fields. When cold, it has two opposite modes."""
    d, coupling = whole(rng, 8, 20), rng.uniform(0.8, 2.5)
    fields = rng.normal(0, log_uniform(rng, 0.05, 0.6), d)
    log_weight = lambda ups: coupling * (2 * ups.sum(axis=1) - d) ** 2 / (2 * d) + 2 * ups @ fields - fields.sum()
    # A product of polynomials sorts the states by their number of up spins.
    by_count = np.ones(1)
    for field in fields:
        by_count = np.convolve(by_count, np.exp([-field, field]) / 2)
    exact = special.logsumexp(coupling * (2 * np.arange(d + 1) - d) ** 2 / (2 * d), b=by_count)
    spins = [xpmc.Discrete([0, 1], [0.5, 0.5])] * d
    return Case(partial(xpmc.expect, log_weight, spins, log=True), exact, unit=1)


FAMILIES = [
    nearly_a_product,
    hierarchy,
    collinear_regression,
    change_point,
    label_switching,
    guaranteed_lifetimes,
    spike_and_slab,
    ring_of_rotors,
    unknown_gain,
    mean_field_magnet,
]
