"""Means, probabilities and quantiles under a posterior."""

from functools import partial

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.families.case import Case, log_uniform, normals, whole
from bench.problems.families.references import NODES, WEIGHTS, gauss_rule, quadrature, root


def two_modes(rng):
    """The mean of a posterior with a broad mode and a narrow one, neither with under a tenth of the mass.

    A problem is drawn again unless each mode outweighs the other at 20 or more of 8,000 points from the prior.
    """
    d, broad = whole(rng, 1, 7), rng.uniform(0.1, 0.9)
    masses, widths = np.array([broad, 1 - broad]), rng.uniform([0.2, 0.05], [0.5, 0.2])
    centres = rng.uniform(-1.5, 1.5, (2, d))
    overlaps = stats.norm.logpdf(centres.T, scale=np.sqrt(1 + widths**2)).sum(axis=0)
    tops = np.log(masses / widths**d) - overlaps

    def modes(x):
        return [tops[k] - ((x - centres[k]) ** 2).sum(axis=1) / (2 * widths[k] ** 2) for k in (0, 1)]

    if not 20 <= np.greater(*modes(rng.standard_normal((8000, d)))).sum() <= 7980:
        return two_modes(rng)
    posterior = xpmc.Posterior(normals(d), lambda x: np.logaddexp(*modes(x)))
    exact = (masses * centres[:, 0] / (1 + widths**2)).sum()
    return Case(partial(xpmc.expect, lambda x: x[:, 0], posterior), exact, unit=1)


def better_of_two_rates(rng):
    """The posterior probability that one rate of success beats another, after 50 to 3,000 trials of each."""
    trials = log_uniform(rng, 50, 3000, 2).astype(int)
    wins = rng.binomial(trials, log_uniform(rng, 0.02, 0.5))
    losses = trials - wins
    log_likelihood = lambda p: (special.xlogy(wins, p) + special.xlog1py(losses, -p)).sum(axis=1)
    first, second = map(stats.beta, wins + 1, losses + 1)
    posterior = xpmc.Posterior(xpmc.Uniform(0, np.ones(2)), log_likelihood)
    call = partial(xpmc.probability, lambda p: p[:, 0] > p[:, 1], posterior)
    return Case(call, quadrature(lambda p: first.pdf(p) * second.cdf(p), [0, 1], 200), 1e-11, unit=1)


def banana(rng):
    """A posterior mean when only y − bx² is measured, so the mass lies along a thin parabola."""
    bend, noise, seen = rng.uniform(0.3, 2), log_uniform(rng, 0.02, 0.5), rng.uniform(-2, 1)
    log_likelihood = lambda x: -(((x[:, 1] - bend * x[:, 0] ** 2 - seen) / noise) ** 2) / 2
    nodes, weights = gauss_rule([0, 10], 40)
    ridge, variance = seen + bend * nodes**2, 1 + noise**2
    exact = np.average(ridge / variance, weights=weights * np.exp(-(nodes**2 + ridge**2 / variance) / 2))
    posterior = xpmc.Posterior(normals(whole(rng, 2, 5)), log_likelihood)
    return Case(partial(xpmc.expect, lambda x: x[:, 1], posterior), exact, unit=1)


def lighthouse(rng):
    """The median or a credible limit of a location, from a few Cauchy readings. Outliers give it further modes."""
    scale, p = log_uniform(rng, 0.1, 1), rng.choice([0.025, 0.5, 0.975])
    data = rng.uniform(-5, 5) + scale * rng.standard_cauchy(whole(rng, 2, 6))
    log_likelihood = lambda x: -np.log1p(((x[:, None] - data) / scale) ** 2).sum(axis=1)
    mass_below = lambda t: quadrature(lambda x: np.exp(log_likelihood(x)), [-10, t], 200)
    wanted = p * mass_below(10)
    call = partial(xpmc.quantile, lambda x: x, xpmc.Posterior(xpmc.Uniform(-10, 10), log_likelihood), p)
    return Case(call, root(lambda t: mass_below(t) - wanted, -10, 10), 1e-10, unit=1)


def period_search(rng):
    """The mean frequency of a sinusoid of unknown size and phase, seen on a few nights. Aliases give many modes."""
    span, count, noise = whole(rng, 16, 36), whole(rng, 6, 12), rng.uniform(0.4, 1)
    nights = rng.choice(span, count, replace=False)
    data = rng.uniform(0.7, 2) * np.cos(rng.uniform(0.3, 2.8) * nights + rng.uniform(0, 2 * np.pi))
    data += rng.normal(0, noise, count)
    readings, window = np.bincount(nights, data)[::-1] / noise**2, np.bincount(nights)[::-1] / noise**2
    precision = count / noise**2

    def transforms(frequency):
        turn = np.exp(1j * frequency)
        return np.polyval(readings, turn), np.polyval(window, turn**2)

    def log_likelihood(x):
        (signal, leak), amplitude = transforms(x[:, 0]), x[:, 1] + 1j * x[:, 2]
        return (amplitude * signal - amplitude * (precision * amplitude.conj() + amplitude * leak) / 4).real

    # Given the frequency, the two parts of the amplitude integrate out.
    nodes, weights = gauss_rule([0.1, 3], 300)
    (signal, leak), diagonal = transforms(nodes), 1 + precision / 2
    determinant = diagonal**2 - abs(leak) ** 2 / 4
    logs = (diagonal * abs(signal) ** 2 - (leak.conj() * signal**2).real / 2) / (2 * determinant)
    exact = np.average(nodes, weights=weights * np.exp(logs - logs.max()) / np.sqrt(determinant))
    posterior = xpmc.Posterior([xpmc.Uniform(0.1, 3), normals(2)], log_likelihood)
    return Case(partial(xpmc.expect, lambda x: x[:, 0], posterior), exact, 1e-12, unit=1)


def upper_limit_on_a_signal(rng):
    """A credible upper limit from one count, with an uncertain background and efficiency. Its tail is a bent ridge."""
    background, shape, sigma = log_uniform(rng, 0.5, 10), log_uniform(rng, 2, 50), rng.uniform(0.1, 0.6)
    seen, most = rng.poisson(background + rng.uniform(0, 5)), log_uniform(rng, 100, 2000)
    p = rng.choice([0.9, 0.95, 0.99, 0.999])

    def log_likelihood(x):
        expected = x[:, 0] * x[:, 1] + x[:, 2]
        return special.xlogy(seen, expected) - expected

    # Given how many of the events are signal, the signal times the efficiency has a gamma law.
    signal = np.arange(seen + 1)
    splits = stats.nbinom.pmf(seen - signal, shape, shape / (shape + background))
    nodes, weights = gauss_rule([-9, 9], 8)
    efficiencies = np.exp(sigma * nodes)
    weights = weights * np.exp(-(nodes**2) / 2) / efficiencies
    mass_above = lambda t: splits @ special.gammaincc(signal[:, None] + 1, t * efficiencies) @ weights
    cut_off = mass_above(most)
    wanted = cut_off + (1 - p) * (mass_above(0) - cut_off)
    exact = np.exp(root(lambda log_limit: mass_above(np.exp(log_limit)) - wanted, 0, np.log(most)))
    prior = [xpmc.Uniform(0, most), xpmc.LogNormal(0, sigma), xpmc.Gamma(shape, shape / background)]
    return Case(partial(xpmc.quantile, lambda x: x[:, 0], xpmc.Posterior(prior, log_likelihood), p), exact, 1e-11)


def next_flood(rng):
    """The predictive chance of a record far above 5 to 40 past years. It comes from the posterior's own tail."""
    count, width = whole(rng, 5, 40), rng.uniform(2, 10)
    data = rng.normal(rng.uniform(-2, 2), log_uniform(rng, 0.3, 2), count)
    mean, variance = data.mean(), data.var()
    level = mean + np.sqrt(variance) * stats.t.isf(log_uniform(rng, 1e-6, 1e-2), count + 2)
    log_likelihood = lambda x: -count * (x[:, 1] + (variance + (x[:, 0] - mean) ** 2) * np.exp(-2 * x[:, 1]) / 2)
    # Given the spread, the mean integrates out and the next year is normal.
    nodes, weights = gauss_rule([-8, 10], 100)
    noise = np.exp(2 * nodes)
    spread = width**2 + noise / count
    logs = -(nodes**2 + count * variance / noise + mean**2 / spread + np.log(spread)) / 2 - (count - 1) * nodes
    trust = width**2 / spread
    beyond = special.ndtr((trust * mean - level) / np.sqrt(noise * (1 + trust / count)))
    posterior = xpmc.Posterior(xpmc.Normal(0, [width, 1, 1]), log_likelihood)
    call = partial(xpmc.probability, lambda x: x[:, 0] + np.exp(x[:, 1]) * x[:, 2], posterior, above=level)
    return Case(call, np.average(beyond, weights=weights * np.exp(logs - logs.max())), 1e-12)


def unknown_population(rng):
    """The mean size of a herd from a few counts, if the chance to see an animal is unknown. The size is discrete."""
    usual, surveys = log_uniform(rng, 30, 500), whole(rng, 3, 6)
    counts = rng.binomial(int(usual * rng.uniform(0.3, 1.5)), rng.uniform(0.15, 0.7), surveys)
    a, b, seen = rng.uniform(1, 2), rng.uniform(1, 3), counts.sum()

    def log_ways(size):
        return surveys * special.gammaln(size + 1) - sum(special.gammaln(size - count + 1) for count in counts)

    def log_likelihood(x):
        size, chance = np.maximum(x[:, 0], counts.max()), x[:, 1]
        logs = log_ways(size) + special.xlogy(seen, chance) + special.xlog1py(surveys * size - seen, -chance)
        return np.where(x[:, 0] >= counts.max(), logs, -np.inf)

    sizes = max(counts.max(), 1) + np.arange(40 * usual)
    logs = log_ways(sizes) + special.betaln(a + seen, b + surveys * sizes - seen) + sizes * np.log1p(-1 / usual)
    posterior = xpmc.Posterior([xpmc.Geometric(1 / usual), xpmc.Beta(a, b)], log_likelihood)
    return Case(partial(xpmc.expect, lambda x: x[:, 0], posterior), sizes @ special.softmax(logs), 1e-10)


def ordered_doses(rng):
    """A credible limit for the top dose's effect, if effects must rise with dose. The data may break that order."""
    d, p = whole(rng, 3, 5), rng.choice([0.025, 0.05, 0.5, 0.95, 0.975])
    noises = log_uniform(rng, 0.1, 0.5, d)
    data = rng.uniform(-1, 0.5) + np.linspace(0, rng.uniform(0, 1.2), d) + rng.normal(0, noises)

    def log_likelihood(x):
        return np.where((x[:, 1:] >= x[:, :-1]).all(axis=1), -((x - data) ** 2) @ noises**-2 / 2, -np.inf)

    # This matrix integrates from the start of a piece to each of its nodes.
    legendre = np.polynomial.legendre
    running = legendre.legval(NODES, legendre.legint(np.linalg.inv(legendre.legvander(NODES, 23)), lbnd=-1))

    def mass_below(top):
        nodes, below = gauss_rule([-7, top], 80)[0].reshape(80, -1), 1.0
        for reading, noise in zip(data, noises, strict=True):
            density = below * np.exp(-(nodes**2 + ((nodes - reading) / noise) ** 2) / 2) * (top + 7) / 160
            totals = np.append(0, np.cumsum(density @ WEIGHTS))
            below = totals[:-1, None] + density @ running
        return totals[-1]

    share = p * mass_below(8)
    call = partial(xpmc.quantile, lambda x: x[:, -1], xpmc.Posterior(normals(d), log_likelihood), p)
    return Case(call, root(lambda top: mass_below(top) - share, -4, 5), 1e-12, unit=1)


def flip_flop_kinetics(rng):
    """The mean log rate at which a drug is cleared. Absorption and clearance can swap, so there are two bent modes."""
    times, noise = np.geomspace(0.15, rng.uniform(2.5, 4), whole(rng, 4, 5)), rng.uniform(0.15, 0.35)
    centres, spread = rng.uniform(0.1, 0.6) * np.array([1, -1]), 0.7

    def log_level(absorption, clearance, time):
        slower, gap = np.minimum(absorption, clearance), abs(absorption - clearance) + 1e-100
        return np.log(-np.expm1(-gap * time) * absorption / gap) - slower * time

    data = log_level(rng.uniform(1.5, 5), rng.uniform(0.3, 0.8), times) + rng.normal(0, noise, len(times))

    def log_likelihood(x):
        rates = np.exp(x[:, 0]), np.exp(x[:, 1])
        misfits = (reading - log_level(*rates, time) - x[:, 2] for reading, time in zip(data, times, strict=True))
        return -sum(misfit**2 for misfit in misfits) / (2 * noise**2)

    # Given the rates, the log volume integrates out. The trapezoid rule does the rest.
    grid = np.linspace(-6, 6, 321)
    first, second = centres[0] + grid[:, None], centres[1] + grid
    sums = squares = 0
    for reading, time in zip(data, times, strict=True):
        misfit = reading - log_level(np.exp(first), np.exp(second), time)
        sums, squares = sums + misfit, squares + misfit**2
    logs = (sums**2 / (len(times) + noise**2) - squares) / noise**2 - (grid[:, None] ** 2 + grid**2) / spread**2
    exact = np.average(second, weights=np.exp(np.maximum((logs - logs.max()) / 2, -100)).sum(axis=0))
    posterior = xpmc.Posterior(xpmc.Normal([*centres, 0], [spread, spread, 1]), log_likelihood)
    return Case(partial(xpmc.expect, lambda x: x[:, 1], posterior), exact, 1e-10, unit=1)


def prevalence_by_faulty_test(rng):
    """The mean prevalence from a survey, with a test that was checked on few people. Zero may fit the data too."""
    surveyed, sick, healthy = whole(rng, 100, 800), whole(rng, 10, 120), whole(rng, 20, 400)
    prevalence, sensitivity, alarm = log_uniform(rng, 0.005, 0.2), rng.uniform(0.6, 0.97), log_uniform(rng, 0.005, 0.08)
    positive = rng.binomial(surveyed, prevalence * sensitivity + (1 - prevalence) * alarm)
    found, alarms, negative = rng.binomial(sick, sensitivity), rng.binomial(healthy, alarm), surveyed - positive
    binomial = lambda p, hits, trials: special.xlogy(hits, p) + special.xlog1py(trials - hits, -p)

    def log_likelihood(x):
        survey = binomial(np.minimum(x[:, 0] * x[:, 1] + (1 - x[:, 0]) * x[:, 2], 1), positive, surveyed)
        return survey + binomial(x[:, 1], found, sick) + binomial(x[:, 2], alarms, healthy)

    # Given the numbers of sick people who tested each way, the three rates have beta posteriors.
    caught, missed = np.ogrid[: positive + 1, : negative + 1]
    factorials = special.gammaln(np.arange(1, surveyed + sick + healthy + 3))
    beta = lambda a, b: factorials[a] + factorials[b] - factorials[a + b + 1]
    logs = beta(caught + missed, surveyed - caught - missed) + beta(found + caught, sick - found + missed)
    logs += beta(alarms + positive - caught, healthy - alarms + negative - missed)
    logs -= beta(caught, positive - caught) + beta(missed, negative - missed)
    exact = np.average((caught + missed + 1) / (surveyed + 2), weights=np.exp(logs - logs.max()))
    posterior = xpmc.Posterior(xpmc.Uniform(0, np.ones(3)), log_likelihood)
    return Case(partial(xpmc.expect, lambda x: x[:, 0], posterior), exact, 1e-11)


FAMILIES = [
    two_modes,
    better_of_two_rates,
    banana,
    lighthouse,
    period_search,
    upper_limit_on_a_signal,
    next_flood,
    unknown_population,
    ordered_doses,
    flip_flop_kinetics,
    prevalence_by_faulty_test,
]
