"""Log likelihoods of everyday Bayesian models under a standard normal prior, with the log evidence.

They were written without sight of the default method. All the data are synthetic.
"""

import math

import numpy as np
from scipy import special, stats

from bench.problems.cube import Problem, squares
from bench.problems.workloads import log_normal_density

LOG_TWO_PI = math.log(2 * math.pi)


def normal_rule(count: int, low: float = -7, high: float = 7) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and log weights of the trapezoid rule for a standard normal axis."""
    nodes, step = np.linspace(low, high, count, retstep=True)
    return nodes, log_normal_density(nodes, 0, 1) + math.log(step)


def log_normal_errors(sum_of_squares: np.ndarray, count: int, sd: np.ndarray) -> np.ndarray:
    """The log density of so many independent errors."""
    return -sum_of_squares / (2 * sd**2) - count * (np.log(sd) + LOG_TWO_PI / 2)


def log_odds_kernel(hits: np.ndarray, trials: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """The log chance of one sequence of trials with so many hits."""
    return hits * log_odds - trials * np.logaddexp(0, log_odds)


def dose_trial(sites: int = 24, seed: int = 101) -> Problem:
    """A logistic regression on an intercept, a dose and the site. Each site gives three doses to 10 to 40 people."""
    generator = np.random.default_rng(seed)
    doses, trials = np.arange(3.0), generator.integers(10, 41, (sites, 3))
    hits = generator.binomial(trials, special.expit(-1.2 + generator.normal(0, 0.7, (sites, 1)) + 0.6 * doses))

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        bases, slope = 2 * z[:, :1] + z[:, 2:], z[:, 1:2]
        return sum(log_odds_kernel(hits[:, k], trials[:, k], bases + slope * doses[k]).sum(axis=1) for k in range(3))

    # Given the intercept and the slope, each site's log odds integrates out alone.
    (intercepts, first), (slopes, second) = normal_rule(201, -3, 3), normal_rule(121, -0.5, 1.5)
    bases, step = np.linspace(-8, 6, 201, retstep=True)
    kernel = step * stats.norm.pdf(bases[:, None] - 2 * intercepts)
    logs = second[:, None] + first
    for seen, tried in zip(hits, trials, strict=True):
        fits = log_odds_kernel(seen, tried, bases[:, None] + slopes[:, None, None] * doses).sum(axis=2)
        logs = logs + np.log(np.exp(fits) @ kernel)
    return Problem("dose trial", sites + 2, log_likelihood, special.logsumexp(logs))


def weekly_cases(weeks: int = 100, seed: int = 102) -> Problem:
    """Poisson counts, smoothed by a random walk in the log rate. The parameters are its start and its steps."""
    generator = np.random.default_rng(seed)
    times, drift = np.arange(weeks), 0.15
    cases = generator.poisson(np.exp(2.3 + 0.9 * np.sin(2 * np.pi * times / 52) + 0.004 * times))
    scales, constant = np.r_[1, np.full(weeks - 1, drift)], special.gammaln(cases + 1).sum()

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        log_rates = 2 + np.cumsum(z * scales, axis=1)
        return log_rates @ cases - np.exp(log_rates).sum(axis=1) - constant

    # A filter on a grid of log rates.
    grid, step = np.linspace(-3, 6, 451, retstep=True)
    move = step * stats.norm.pdf(grid[:, None], grid, drift)
    belief, exact = step * stats.norm.pdf(grid, 2), 0.0
    for count in cases:
        belief = belief * stats.poisson.pmf(count, np.exp(grid))
        exact += math.log(belief.sum())
        belief = move @ belief / belief.sum()
    return Problem("weekly cases", weeks, log_likelihood, exact)


def cooling_rod(cells: int = 48, seed: int = 103) -> Problem:
    """The conductivity, the noise and the first temperatures of a chain of cells, from 8 sensors read 20 times."""
    generator = np.random.default_rng(seed)
    places, times = np.arange(1, cells + 1), np.linspace(1, 20, 20)
    angles = np.pi * places / (cells + 1)
    modes, decays = math.sqrt(2 / (cells + 1)) * np.sin(np.outer(places, angles)), 2 - 2 * np.cos(angles)
    profile = 3 * np.linalg.cholesky(np.exp(-abs(places[:, None] - places) / 8)).T @ modes
    sensors = modes[2::6].T
    conductivity, noise = lambda t: np.exp(0.3 * t), lambda t: 0.2 * np.exp(0.5 * t)

    def readings(rate: np.ndarray, scores: np.ndarray):
        """The sensors' temperatures at each time in turn. The times are 1 apart."""
        amplitudes, fading = scores @ profile, np.exp(-rate * decays)
        for _ in times:
            amplitudes = amplitudes * fading
            yield amplitudes @ sensors

    data = np.array(list(readings(1.2, generator.standard_normal(cells))))
    data += generator.normal(0, 0.15, data.shape)

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        pairs = zip(readings(conductivity(z[:, :1]), z[:, 2:]), data, strict=True)
        return log_normal_errors(sum(squares(fit - seen) for fit, seen in pairs), data.size, noise(z[:, 1]))

    # Given the conductivity and the noise, the model is linear.
    (nodes, weights), (others, other_weights) = normal_rule(141), normal_rule(281)
    noises, logs = noise(others), []
    for node in nodes:
        design = np.hstack(list(readings(conductivity(node), np.eye(cells))))
        _, sizes, axes = np.linalg.svd(design, full_matrices=False)
        along = axes @ data.ravel()
        inside = log_normal_density(along, 0, np.hypot(sizes, noises[:, None])).sum(axis=1)
        logs.append(inside + log_normal_errors((data**2).sum() - along @ along, data.size - cells, noises))
    return Problem("cooling rod", cells + 2, log_likelihood, special.logsumexp(weights[:, None] + logs + other_weights))


def yearly_index(years: int = 30, seed: int = 104) -> Problem:
    """A latent AR(1) read with noise. Its persistence, its shocks' scale and the noise come before the shocks."""
    generator = np.random.default_rng(seed)

    def natural(first, second, third):
        return np.tanh(0.8 + 0.5 * first), 0.5 * np.exp(0.7 * second), 0.5 * np.exp(0.7 * third)

    def states(persistence, shocks):
        state = shocks[0] / np.sqrt(1 - persistence**2)
        yield state
        for shock in shocks[1:]:
            state = persistence * state + shock
            yield state

    data = np.array(list(states(0.8, generator.normal(0, 0.6, years)))) + generator.normal(0, 0.4, years)

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        persistence, scale, noise = natural(*z.T[:3])
        pairs = zip(states(persistence, scale * z.T[3:]), data, strict=True)
        return log_normal_errors(sum((state - seen) ** 2 for state, seen in pairs), years, noise)

    # A Kalman filter at each node.
    nodes, weights = normal_rule(71)
    persistence, scale, noise = natural(*np.ix_(nodes, nodes, nodes))
    mean, variance, logs = 0, scale**2 / (1 - persistence**2), sum(np.ix_(weights, weights, weights))
    for seen in data:
        total = variance + noise**2
        logs = logs + log_normal_density(seen, mean, np.sqrt(total))
        mean = persistence * (mean + variance / total * (seen - mean))
        variance = persistence**2 * variance * noise**2 / total + scale**2
    return Problem("yearly index", years + 3, log_likelihood, special.logsumexp(logs))


def hospitals(count: int = 18, seed: int = 105) -> Problem:
    """Deaths in 30 to 600 operations at each hospital. The log odds are a mean plus a spread times a score."""
    generator = np.random.default_rng(seed)
    trials = np.geomspace(30, 600, count).astype(int)
    deaths = generator.binomial(trials, special.expit(generator.normal(-2.6, 0.5, count)))
    log_odds = lambda mean, spread, score: -2 + 1.5 * mean + 0.5 * np.exp(0.8 * spread) * score

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        return log_odds_kernel(deaths, trials, log_odds(z[:, :1], z[:, 1:2], z[:, 2:])).sum(axis=1)

    # Given the mean and the spread, each score integrates out alone.
    (means, first), (spreads, second) = normal_rule(81, -1.8, 1), normal_rule(51, -7, 3)
    scores, third = normal_rule(281)
    grid = log_odds(*np.ix_(means, spreads, scores))
    softplus, logs = np.logaddexp(0, grid), first[:, None] + second
    for seen, tried in zip(deaths, trials, strict=True):
        fits = seen * grid - tried * softplus + third
        top = fits.max(axis=2)
        logs = logs + top + np.log(np.exp(np.maximum(fits - top[..., None], -100)).sum(axis=2))
    return Problem("hospitals", count + 2, log_likelihood, special.logsumexp(logs))


def oral_doses(subjects: int = 10, seed: int = 106) -> Problem:
    """A drug passes from gut to blood and is cleared. Each subject has a volume, and gives nine samples.

    The parameters are the two rates, the noise, the spread and the mean of the log volumes, and a score a subject.
    """
    generator = np.random.default_rng(seed)
    times = np.array([0.25, 0.5, 1, 2, 3.5, 5, 8, 12, 24])
    noise, spread = lambda t: 0.2 * np.exp(0.6 * t), lambda t: 0.3 * np.exp(0.6 * t)

    def log_curve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        absorption, clearance = np.exp(0.7 * first)[..., None], 0.15 * np.exp(0.7 * second)[..., None]
        gap = abs(absorption - clearance) + 1e-100
        return np.log(-np.expm1(-gap * times) * absorption / gap) - np.minimum(absorption, clearance) * times

    data = log_curve(np.array(0.5), np.array(-0.7)) + generator.normal(0.4, 0.25, (subjects, 1))
    data += generator.normal(0, 0.18, data.shape)
    by_time, by_subject = data.mean(axis=0), data.mean(axis=1)
    leftover = ((data - by_time - by_subject[:, None] + data.mean()) ** 2).sum()

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        curve, levels = log_curve(z[:, 0], z[:, 1]), z[:, 4:5] + spread(z[:, 3:4]) * z[:, 5:]
        misfit = sum(squares(curve + levels[:, [k]] - data[k]) for k in range(subjects))
        return log_normal_errors(misfit, data.size, noise(z[:, 2]))

    # Given the rates and the scales, this is a balanced analysis of variance. The grid holds the swapped rates too.
    (nodes, weights), (scales, scale_weights) = normal_rule(251, -5, 5), normal_rule(81, -6, 6)
    gaps = by_time - log_curve(*np.ix_(nodes, nodes))
    within, offsets = leftover + data.size * gaps.var(axis=2), gaps.mean(axis=2)
    near = within < 2 * within.min()
    noises = noise(scales)[:, None]
    variances = spread(scales) ** 2 + noises**2 / len(times)
    fixed = log_normal_errors(subjects * by_subject.var(), subjects - 1, np.sqrt(variances))
    fixed += scale_weights[:, None] + scale_weights - math.log(subjects) / 2 - subjects * math.log(len(times)) / 2
    width = np.sqrt(1 + variances / subjects)
    logs = [
        special.logsumexp(fixed + log_normal_errors(w, data.size - subjects, noises) + log_normal_density(m, 0, width))
        for w, m in zip(within[near], offsets[near], strict=True)
    ]
    exact = special.logsumexp(logs + (weights[:, None] + weights)[near])
    return Problem("oral doses", subjects + 5, log_likelihood, exact)


def soil_transect(count: int = 22, seed: int = 107) -> Problem:
    """A Matérn 3/2 process, read twice at each place. Its amplitude, length and noise precede its whitened values."""
    generator = np.random.default_rng(seed)
    places = (np.arange(count) + generator.uniform(-0.35, 0.35, count)) * 10 / count
    distances = math.sqrt(3) * abs(places[:, None] - places)
    amplitude, length = lambda t: np.exp(0.7 * t), lambda t: 1.5 * np.exp(0.6 * t)
    noise = lambda t: 0.3 * np.exp(0.7 * t)

    def correlation(reach):
        scaled = distances / reach
        return (1 + scaled) * np.exp(-scaled) + 1e-8 * np.eye(count)

    data = 1.3 * np.linalg.cholesky(correlation(2)) @ generator.standard_normal(count)
    data = data + generator.normal(0, 0.3, (2, count))
    means, scatter = data.mean(axis=0), 2 * data.var(axis=0).sum()

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        # Small blocks keep the matrices in the cache.
        blocks = np.array_split(z, 1 + len(z) // 128)
        shapes = [np.linalg.cholesky(correlation(length(b[:, 1, None, None]))) @ b[:, 3:, None] for b in blocks]
        values = amplitude(z[:, :1]) * np.concatenate(shapes)[..., 0]
        return log_normal_errors(scatter + 2 * squares(values - means), data.size, noise(z[:, 2]))

    # Given the length, the eigenvectors of the correlation make the means independent.
    nodes, weights = normal_rule(113)
    noises, logs = noise(nodes), []
    fixed = weights[:, None] + weights + log_normal_errors(scatter, count, noises) - count * math.log(2) / 2
    for node in nodes:
        sizes, axes = np.linalg.eigh(correlation(length(node)))
        sds = np.sqrt(amplitude(nodes)[:, None, None] ** 2 * sizes + noises[:, None] ** 2 / 2)
        logs.append(special.logsumexp(fixed + log_normal_density(means @ axes, 0, sds).sum(axis=2)))
    return Problem("soil transect", count + 3, log_likelihood, special.logsumexp(weights + logs))


def three_suppliers(lots: int = 14, seed: int = 108) -> Problem:
    """Each lot is from one of three unnamed suppliers, and two sizes are measured on five of its parts.

    Each supplier has two means, a noise and a share. The shares are uniform on the simplex, so the labels switch.
    """
    generator = np.random.default_rng(seed)
    parts, width, noise = 5, 2.0, lambda t: 0.7 * np.exp(0.5 * t)
    source = np.array([0, 1, 2, 0, 1, 0])[np.arange(lots) % 6]
    centres, noises = np.array([[-1, 0.2], [0.4, 1.1], [1.2, -0.9]]), np.array([0.6, 0.9, 0.5])
    data = generator.normal(centres[source, None], noises[source, None, None], (lots, parts, 2))
    sums, powers = data.sum(axis=1), (data**2).sum(axis=(1, 2))

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        amounts, logs = -special.log_ndtr(z[:, 9:]) + 1e-300, []
        shares = amounts / amounts.sum(axis=1, keepdims=True)
        for k in range(3):
            mean = width * z[:, 2 * k : 2 * k + 2]
            misfits = powers - 2 * mean @ sums.T + parts * squares(mean)[:, None]
            logs.append(np.log(shares[:, [k]]) + log_normal_errors(misfits, 2 * parts, noise(z[:, [6 + k]])))
        return np.logaddexp.reduce(logs).sum(axis=1)

    # Each subset of the lots has an evidence as one supplier's. The sum is over all splits into three subsets.
    members = (np.arange(2**lots)[:, None] >> np.arange(lots)) & 1
    sizes, (nodes, weights) = members.sum(axis=1), normal_rule(141)
    counts, sds = parts * sizes[:, None], noise(nodes)
    misfits = (members @ powers)[:, None] - squares(members @ sums)[:, None] / (counts + (sds / width) ** 2)
    logs = log_normal_errors(misfits, 2 * counts, sds) - np.log1p(counts * (width / sds) ** 2)
    subsets = special.logsumexp(logs + weights, axis=1) + special.gammaln(sizes + 1)
    first = second = np.zeros(1, np.int32)
    for lot in range(1, lots):
        first, second = np.r_[first, first + 2**lot, first], np.r_[second, second, second + 2**lot]
    # Lot 0 stays with the third supplier, which counts a third of the splits.
    splits = subsets[first] + subsets[second] + subsets[2**lots - 1 - first - second]
    exact = special.logsumexp(splits) + math.log(3 * 2 / math.factorial(lots + 2))
    return Problem("three suppliers", 12, log_likelihood, exact)


def nearly_normal() -> list[Problem]:
    return [dose_trial(), cooling_rod(), weekly_cases()]


def hierarchies() -> list[Problem]:
    return [yearly_index(), hospitals(), oral_doses(), soil_transect(), three_suppliers()]
