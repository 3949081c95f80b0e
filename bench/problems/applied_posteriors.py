"""Eight more log likelihoods of everyday Bayesian models under a standard normal prior, with the log evidence.

They were written from the manual alone, and not chosen by how any method does on them. All the data are synthetic.
The shared parameters come first in z. Each grid spans the posterior of these data, so other data need other grids.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import interpolate, linalg, signal, special

from bench.problems.cube import Problem, squares
from bench.problems.held_out_posteriors import LOG_TWO_PI, log_normal_errors, log_odds_kernel, normal_rule


def half_normal(z: np.ndarray) -> np.ndarray:
    """The half-normal quantile at a normal score."""
    return -special.ndtri_exp(special.log_ndtr(-z) - math.log(2))


def half_cauchy(z: np.ndarray) -> np.ndarray:
    """The half-Cauchy quantile at a normal score."""
    return 1 / np.tan(math.pi / 2 * special.ndtr(-z))


def product_rule(*rules: tuple[np.ndarray, np.ndarray]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The nodes of each rule along an axis of its own, and the log weights of the whole grid."""
    nodes, logs = zip(*rules, strict=True)
    return np.ix_(*nodes), sum(np.ix_(*logs))


def log_mixture(logs: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The logarithm of `exp(logs) @ kernel`."""
    peak = logs.max(axis=-1, keepdims=True)
    return peak + np.log(np.exp(logs - peak) @ kernel + 1e-300)


def shifted_weights(nodes: np.ndarray, means: np.ndarray, sd: float) -> np.ndarray:
    """The trapezoid weights of even nodes under normal laws, with a column for each mean."""
    return (nodes[1] - nodes[0]) * np.exp(log_normal_errors((nodes[:, None] - means) ** 2, 1, sd))


def in_blocks(f: Callable[[np.ndarray], np.ndarray], rows: int = 256) -> Callable[[np.ndarray], np.ndarray]:
    """The same function, on so few rows at a time that its arrays stay in the cache."""
    return lambda z: np.concatenate([f(z[start : start + rows]) for start in range(0, max(len(z), 1), rows)])


def enzyme_assay() -> Problem:
    """The Michaelis–Menten equation for the substrate in 24 wells, by Runge–Kutta steps between six readings.

    The parameters are the typical top rate, the Michaelis constant, the noise, and the enzyme in each well.
    """
    generator = np.random.default_rng(201)
    starts, times = np.tile([0.5, 1.0, 2.0, 4.0], 6), 6

    def solve(rate: np.ndarray, constant: np.ndarray):
        slope = lambda s: rate * s / (constant + np.abs(s))
        substrate = starts
        for _ in range(times):
            first = slope(substrate)
            second = slope(substrate - first / 2)
            third = slope(substrate - second / 2)
            substrate = substrate - (first + 2 * (second + third) + slope(substrate - third)) / 6
            yield substrate

    truth = np.array(list(solve(0.5 * generator.lognormal(0, 0.15, len(starts)), 1.3)))
    readings = generator.normal(truth, 0.025)

    def misfits(log_rate: np.ndarray, constant: np.ndarray) -> np.ndarray:
        path = solve(0.4 * np.exp(log_rate), constant)
        return sum((substrate - seen) ** 2 for substrate, seen in zip(path, readings, strict=True))

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        total = misfits(0.5 * z[:, :1] + 0.15 * z[:, 3:], np.exp(0.7 * z[:, 1:2])).sum(axis=1)
        return log_normal_errors(total, readings.size, 0.04 * np.exp(0.7 * z[:, 2]))

    # Given the shared parameters, each well's log rate integrates out alone.
    (constants, noises, rates), logs = product_rule(
        normal_rule(71, -1.1, 1.2), normal_rule(41, -1.6, 0.4), normal_rule(71, -0.7, 1.6)
    )
    log_rates, _ = normal_rule(701, -1, 1.5)
    kernel = shifted_weights(log_rates, 0.5 * rates.ravel(), 0.15)
    for well in np.moveaxis(misfits(log_rates[:, None], np.exp(0.7 * constants)), 2, 0):
        logs += log_mixture(log_normal_errors(well[:, None], times, 0.04 * np.exp(0.7 * noises)), kernel)
    return Problem("enzyme assay", len(starts) + 3, in_blocks(log_likelihood), special.logsumexp(logs))


def hourly_demand() -> Problem:
    """A regression of half a year's hourly log demand on the hour, the week and the temperature, with AR(1) errors.

    The parameters are the errors' correlation and scale, and 85 coefficients.
    """
    generator = np.random.default_rng(202)
    weeks = 26
    hours = np.arange(weeks * 168)
    weather = signal.lfilter([1], [1, -0.98], generator.normal(0, 0.6, len(hours)))
    warmth = 12 - 7 * np.cos(2 * math.pi * hours / 8760) - 4 * np.cos(2 * math.pi * (hours - 3) / 24) + weather
    knots = np.quantile(warmth, np.linspace(0, 1, 10))
    hats = np.column_stack([np.interp(warmth, knots, row) for row in np.eye(len(knots))])
    slots = np.eye(48)[hours % 24 + 24 * (hours % 168 >= 120)]
    design = np.column_stack([np.ones(len(hours)), 0.3 * slots, 0.1 * np.eye(weeks)[hours // 168], 0.2 * hats])
    size = design.shape[1]
    errors = signal.lfilter([1], [1, -0.7], generator.normal(0, 0.06, len(hours)))
    table = np.column_stack([design, design @ generator.normal(0, 0.7, size) + errors])

    # The innovations' sum of squares is quadratic in the correlation. The first hour is taken as given.
    now, before = table[1:], table[:-1]
    grams = np.array([now.T @ now, -now.T @ before - before.T @ now, before.T @ before])

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        correlation, signs = np.tanh(0.7 * z[:, 0]), np.column_stack([z[:, 2:], -np.ones(len(z))])
        total = sum(correlation**k * np.einsum("ij,ij->i", signs @ gram, signs) for k, gram in enumerate(grams))
        return log_normal_errors(total, len(now), 0.1 * np.exp(z[:, 1]))

    (correlations, noises), logs = product_rule(normal_rule(41, 0.95, 1.55), normal_rule(41, -0.65, -0.38))
    noise = 0.1 * np.exp(noises.ravel())
    for row, correlation in zip(logs, np.tanh(0.7 * correlations.ravel()), strict=True):
        gram = np.tensordot(correlation ** np.arange(3), grams, 1)
        values, vectors = linalg.eigh(gram[:-1, :-1])
        ridged = values + noise[:, None] ** 2
        total = gram[-1, -1] - ((gram[-1, :-1] @ vectors) ** 2 / ridged).sum(axis=1)
        row += log_normal_errors(total, len(now), noise) + size * np.log(noise) - np.log(ridged).sum(axis=1) / 2
    return Problem("hourly demand", size + 2, in_blocks(log_likelihood), special.logsumexp(logs))


def cancer_registry() -> Problem:
    """Proportional hazards for 6,000 patients, some lost to follow-up, with a constant hazard in each of 48 months.

    The parameters are the effects of treatment and of stage, the typical log hazard, and each month's departure.
    """
    generator = np.random.default_rng(203)
    months, patients = 48, 6000
    traits = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    kinds = generator.choice(4, patients, p=[0.35, 0.3, 0.15, 0.2])
    lives = 45 * (generator.exponential(size=patients) / np.exp(traits[kinds] @ [-0.3, 0.7])) ** (1 / 0.85)
    ends = np.minimum(lives, generator.uniform(12, 120, patients))
    members, edges = np.eye(4)[kinds], np.arange(months)
    exposure = members.T @ np.clip(ends[:, None] - edges, 0, 1)
    deaths = members.T @ ((lives == ends)[:, None] & (np.floor(ends)[:, None] == edges))
    by_kind, by_month = deaths.sum(axis=1), deaths.sum(axis=0)

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        effects, bases = z[:, :2] @ traits.T, -3.5 + z[:, 2:3] + 0.5 * z[:, 3:]
        return effects @ by_kind + bases @ by_month - (np.exp(effects) @ exposure * np.exp(bases)).sum(axis=1)

    # Given the effects and the typical level, each month's log hazard integrates out alone.
    (treatment, stage, levels), logs = product_rule(
        normal_rule(33, -0.65, 0.05), normal_rule(33, 0.35, 1.05), normal_rule(41, -1.2, 0.4)
    )
    effects = treatment * traits[:, 0] + stage * traits[:, 1]
    bases, _ = normal_rule(241, -6.5, -2)
    kernel = shifted_weights(bases, levels.ravel() - 3.5, 0.5)
    logs += (effects @ by_kind)[..., None]
    for count, at_risk in zip(by_month, exposure.T, strict=True):
        logs += log_mixture(count * bases - (np.exp(effects) @ at_risk)[..., None] * np.exp(bases), kernel)
    return Problem("cancer registry", months + 3, log_likelihood, special.logsumexp(logs))


def monthly_volatility() -> Problem:
    """Stochastic volatility: 21 daily returns in each of 30 months, whose log variance is a stationary AR(1).

    The parameters are its persistence, mean and spread, and its innovations.
    """
    generator = np.random.default_rng(204)
    months, days = 30, 21

    def path(persistence: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        states, fresh = shocks.copy(), np.sqrt(1 - persistence**2)
        for month in range(1, months):
            states[month] = persistence * states[month - 1] + fresh * shocks[month]
        return states

    realised = np.exp(0.2 + 0.7 * path(0.8, generator.standard_normal(months))) * generator.chisquare(days, months)

    def fit(total: np.ndarray, log_variance: np.ndarray) -> np.ndarray:
        return -(total * np.exp(-log_variance) + days * (log_variance + LOG_TWO_PI)) / 2

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        states = path(np.tanh(0.8 + 0.5 * z[:, 0]), z[:, 3:].T)
        return fit(realised[:, None], z[:, 1] + half_normal(z[:, 2]) * states).sum(axis=0)

    # A grid filter on the standardised state, whose moves depend on the persistence alone.
    (persistences, means, spreads), logs = product_rule(
        normal_rule(23, -4.5, 4.5), normal_rule(71, -3.5, 3.5), normal_rule(31, -2, 3.5)
    )
    states, start = normal_rule(121, -6, 6)
    log_variances = means.reshape(-1, 1, 1) + half_normal(spreads.reshape(-1, 1)) * states
    peaks = fit(realised, np.log(realised / days))
    # The floors keep the products clear of subnormal numbers, which are slow.
    fits = [
        np.exp(fit(total, log_variances) - peak).reshape(-1, len(states)) + 1e-60
        for total, peak in zip(realised, peaks, strict=True)
    ]
    for sheet, persistence in zip(logs, np.tanh(0.8 + 0.5 * persistences.ravel()), strict=True):
        moves = shifted_weights(states, persistence * states, math.sqrt(1 - persistence**2)).T + 1e-60
        belief = np.exp(start)
        for chances in fits:
            belief = belief * chances
            mass = belief.sum(axis=1, keepdims=True)
            sheet += np.log(mass).reshape(sheet.shape)
            belief = belief / mass @ moves
    return Problem("monthly volatility", months + 3, log_likelihood, special.logsumexp(logs) + peaks.sum())


def pooled_trials() -> Problem:
    """A logistic meta-analysis of 13 two-arm trials with 30 to 400 patients an arm.

    The parameters are the mean log odds ratio and its spread, each trial's baseline, and each trial's own effect.
    """
    generator = np.random.default_rng(205)
    trials = 13
    sizes = np.round(np.exp(generator.uniform(math.log(30), math.log(400), trials)))
    risks = generator.normal(-1.7, 0.6, trials)
    control = generator.binomial(sizes.astype(int), special.expit(risks))
    treated = generator.binomial(sizes.astype(int), special.expit(risks + generator.normal(-0.4, 0.3, trials)))

    def fit(baseline: np.ndarray, effect: np.ndarray) -> np.ndarray:
        log_odds = -1 + 1.5 * baseline
        return log_odds_kernel(control, sizes, log_odds) + log_odds_kernel(treated, sizes, log_odds + effect)

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        effects = z[:, :1] + 0.5 * half_normal(z[:, 1:2]) * z[:, 2 + trials :]
        return fit(z[:, 2 : 2 + trials], effects).sum(axis=1)

    # Without its baseline, a trial's log likelihood is a smooth curve in its effect, which a spline holds.
    (baselines, weights), (knots, _) = normal_rule(241, -5, 3), normal_rule(481, -12, 12)
    curves = [special.logsumexp(fit(baselines[:, None], knot) + weights[:, None], axis=0) for knot in knots]
    (means, spreads), logs = product_rule(normal_rule(81, -2, 1.2), normal_rule(61, -6, 4))
    own, weights = normal_rule(141)
    effects = np.clip(means[..., None] + 0.5 * half_normal(spreads[..., None]) * own, knots[0], knots[-1])
    for curve in np.transpose(curves):
        logs += log_mixture(interpolate.CubicSpline(knots, curve)(effects), np.exp(weights)[:, None])[..., 0]
    return Problem("pooled trials", 2 * trials + 2, log_likelihood, special.logsumexp(logs))


def soil_survey() -> Problem:
    """A squared-exponential Gaussian process at 20 places in a field, with two noisy cores from each.

    The parameters are the length, the amplitude, the noise, the mean, and the whitened latent values.
    """
    generator = np.random.default_rng(206)
    places = 20
    spots = generator.random((places, 2))
    gaps, jitter = ((spots[:, None] - spots) ** 2).sum(axis=2), 1e-6 * np.eye(places)

    def correlations(length: np.ndarray) -> np.ndarray:
        return np.exp(np.maximum(np.multiply.outer(-0.5 / length**2, gaps), -60)) + jitter

    truth = 0.4 + 0.9 * np.linalg.cholesky(correlations(0.25)) @ generator.standard_normal(places)
    cores = generator.normal(truth, 0.4, (2, places))
    averages, within = cores.mean(axis=0), places * 2 * cores.var(axis=0).mean()

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        roots = np.linalg.cholesky(correlations(0.3 * np.exp(0.5 * z[:, 0])))
        field = z[:, 3:4] + half_normal(z[:, 1:2]) * np.einsum("ijk,ik->ij", roots, z[:, 4:])
        return log_normal_errors(within + 2 * squares(field - averages), cores.size, 0.5 * np.exp(0.7 * z[:, 2]))

    # The averages are normal. In the correlations' eigenvectors, their covariance is diagonal but for the mean's part.
    (lengths, amplitudes, noises), logs = product_rule(
        normal_rule(81), normal_rule(81, -7, 5), normal_rule(61, -2.2, 2.3)
    )
    noise = 0.5 * np.exp(0.7 * noises[0])
    logs += log_normal_errors(within, places, noise) - places * math.log(2) / 2
    for sheet, length in zip(logs, 0.3 * np.exp(0.5 * lengths.ravel()), strict=True):
        values, vectors = linalg.eigh(correlations(length))
        variances = half_normal(amplitudes[0, ..., None]) ** 2 * values + noise[..., None] ** 2 / 2
        seen, ones = averages @ vectors, vectors.sum(axis=0)
        precision = 1 + (1 / variances) @ ones**2
        total = (1 / variances) @ seen**2 - ((1 / variances) @ (seen * ones)) ** 2 / precision
        sheet -= (total + np.log(precision) + np.log(variances).sum(axis=2) + places * LOG_TWO_PI) / 2
    return Problem("soil survey", places + 4, in_blocks(log_likelihood), special.logsumexp(logs))


def reading_scores() -> Problem:
    """Straight growth lines for 12 pupils over five terms, with correlated intercepts and slopes.

    The parameters are two spreads, a correlation with an LKJ(2) prior, the noise, the mean line, and each pupil's line.
    """
    generator = np.random.default_rng(207)
    pupils, terms = 12, 5
    design = np.column_stack([np.ones(terms), np.arange(terms)])
    lines = generator.multivariate_normal([-0.5, 0.35], [[0.64, 0.06], [0.06, 0.04]], pupils, method="cholesky")
    scores = generator.normal(lines @ design.T, 0.4)

    def scales(first: np.ndarray, second: np.ndarray, tie: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
        correlation = 2 * np.sin(np.arcsin(special.erf(tie / math.sqrt(2))) / 3)
        return half_normal(first), 0.5 * half_normal(second), correlation, 0.5 * np.exp(0.7 * noise)

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        first, second, correlation, noise = scales(*z.T[:4, :, None])
        one, other = z[:, 6 : 6 + pupils], z[:, 6 + pupils :]
        intercepts = 2 * z[:, 4:5] + first * one
        slopes = z[:, 5:6] + second * (correlation * one + np.sqrt(np.maximum(1 - correlation**2, 0)) * other)
        total = sum(squares(intercepts + term * slopes - scores[:, term]) for term in range(terms))
        return log_normal_errors(total, scores.size, noise[:, 0])

    # The pupils' least-squares lines are normal, and their mean is independent of their scatter.
    inverse = np.linalg.inv(design.T @ design)
    fitted = scores @ design @ inverse
    centre = fitted.mean(axis=0)
    nodes, logs = product_rule(
        normal_rule(49, -4, 4.5), normal_rule(57, -6, 4), normal_rule(33, -5.5, 5.5), normal_rule(33, -1.6, 1.4)
    )
    first, second, correlation, noise = scales(*nodes)

    def log_pairs(scatter: np.ndarray, count: int, extra: tuple[float, float]) -> np.ndarray:
        a, c = first**2 + noise**2 * inverse[0, 0] + extra[0], second**2 + noise**2 * inverse[1, 1] + extra[1]
        b = correlation * first * second + noise**2 * inverse[0, 1]
        determinant = a * c - b**2
        total = (c * scatter[0, 0] - 2 * b * scatter[0, 1] + a * scatter[1, 1]) / determinant
        return -(total + count * np.log(determinant)) / 2 - count * LOG_TWO_PI

    logs += log_pairs((fitted - centre).T @ (fitted - centre), pupils - 1, (0, 0))
    logs += log_pairs(pupils * np.outer(centre, centre), 1, (4 * pupils, pupils))
    logs += log_normal_errors(squares(scores - fitted @ design.T).sum(), pupils * (terms - 2), noise)
    exact = special.logsumexp(logs) + pupils * math.log(np.linalg.det(inverse)) / 2
    return Problem("reading scores", 2 * pupils + 6, log_likelihood, exact)


def gauge_study() -> Problem:
    """Crossed random effects: four operators measure each of ten parts twice.

    The parameters are the two spreads, with half-Cauchy priors, the noise, the mean, the parts and the operators.
    """
    generator = np.random.default_rng(208)
    parts, operators, repeats = 10, 4, 2
    truth = 0.6 + generator.normal(0, 1, (parts, 1)) + generator.normal(0, 0.3, operators)
    readings = generator.normal(truth, 0.4, (repeats, parts, operators))
    mean = readings.mean()
    by_part, by_operator = readings.mean(axis=(0, 2)) - mean, readings.mean(axis=(0, 1)) - mean
    rest = ((readings - mean - by_part[:, None] - by_operator) ** 2).sum()

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        sizes = 2 * z[:, 3:4] + half_cauchy(z[:, :1]) * z[:, 4 : 4 + parts]
        biases = half_cauchy(z[:, 1:2]) * z[:, 4 + parts :]
        total = sum(squares(sizes + biases[:, [k]] - seen) for table in readings for k, seen in enumerate(table.T))
        return log_normal_errors(total, readings.size, 0.5 * np.exp(0.7 * z[:, 2]))

    # The design is balanced, so the sums of squares of the analysis of variance are independent.
    (first, second, noises), logs = product_rule(
        normal_rule(101, -2, 3), normal_rule(141, -7, 4), normal_rule(41, -1.4, 1)
    )
    noise = (0.5 * np.exp(0.7 * noises)) ** 2
    of_parts = repeats * operators * half_cauchy(first) ** 2
    of_operators = repeats * parts * half_cauchy(second) ** 2
    for total, count, variance in [
        (rest, readings.size - parts - operators + 1, noise),
        (repeats * operators * by_part @ by_part, parts - 1, noise + of_parts),
        (repeats * parts * by_operator @ by_operator, operators - 1, noise + of_operators),
        (readings.size * mean**2, 1, noise + of_parts + of_operators + 4 * readings.size),
    ]:
        logs += log_normal_errors(total, count, np.sqrt(variance))
    return Problem("gauge study", parts + operators + 4, log_likelihood, special.logsumexp(logs))


def nearly_normal() -> list[Problem]:
    """Models with so much data that the posterior is close to normal."""
    return [enzyme_assay(), cancer_registry(), hourly_demand()]


def hierarchies() -> list[Problem]:
    """Models with unknown scales or correlations, and ordinary amounts of data."""
    return [gauge_study(), soil_survey(), pooled_trials(), reading_scores(), monthly_volatility()]
