"""Six everyday Bayesian models: log likelihoods under a standard normal prior, with the log evidence.

They were written without sight of the estimators, and none was chosen by its result. All the data are synthetic.
The ranges of the quadrature rules suit these data only.
"""

import math

import numpy as np
from scipy import interpolate, special

from bench.problems.cube import Problem, squares
from bench.problems.held_out_posteriors import LOG_TWO_PI, log_normal_errors, log_odds_kernel, normal_rule


def half_normal(z: np.ndarray, scale: float) -> np.ndarray:
    """The half-normal quantile that matches a standard normal z, with its digits kept in both tails."""
    tail = special.ndtr(-np.abs(z))
    return scale * np.where(z < 0, math.sqrt(2) * special.erfinv(tail), -special.ndtri(tail / 2))


def log_total(log_values: np.ndarray, *log_weights: np.ndarray) -> float:
    """The log of a tensor rule's sum, given the log weights of each axis."""
    return float(special.logsumexp(log_values + sum(np.ix_(*log_weights))))


def league_ratings() -> Problem:
    """Winning margins in 1,400 games, from 70 teams' strengths, a home advantage and an unknown noise."""
    rng = np.random.default_rng(4101)
    teams, games = 70, 1400
    home = rng.integers(teams, size=games)
    away = (home + rng.integers(1, teams, size=games)) % teams
    design = np.c_[8 * (np.eye(teams)[home] - np.eye(teams)[away]), np.full(games, 5.0)]
    margins = design @ np.r_[0.8 * rng.normal(size=teams), 0.6] + 11 * rng.normal(size=games)
    gram, moments, total = design.T @ design, design.T @ margins, margins @ margins

    def noise(z: np.ndarray) -> np.ndarray:
        return 10 * np.exp(0.7 * z)

    def f(z: np.ndarray) -> np.ndarray:
        effects = z[:, :-1]
        misfit = total + np.einsum("ij,ij->i", effects @ gram - 2 * moments, effects)
        return log_normal_errors(misfit, games, noise(z[:, -1]))

    # Given the noise, the model is conjugate.
    nodes, weights = normal_rule(201, -1, 1)
    values, vectors = np.linalg.eigh(gram)
    variance = noise(nodes)[:, None] ** 2
    misfit = total - ((moments @ vectors) ** 2 / (values + variance)).sum(axis=1)
    marginal = log_normal_errors(misfit, games, noise(nodes)) - np.log1p(values / variance).sum(axis=1) / 2
    return Problem("league ratings", teams + 2, f, log_total(marginal, weights))


def price_elasticities() -> Problem:
    """Poisson sales of 20 products, each with its own level and elasticity, and one shared effect of promotion."""
    rng = np.random.default_rng(4102)
    products, weeks = 20, 12
    promoted = 1.0 * (rng.random((products, weeks)) < 0.3)
    log_price = 0.15 * rng.normal(size=(products, weeks)) - 0.15 * promoted

    def log_rate(level: np.ndarray, slope: np.ndarray, lift: np.ndarray) -> np.ndarray:
        return 4 + 1.5 * level[..., None] + (slope[..., None] - 1.5) * log_price + 0.5 * lift * promoted

    sales = rng.poisson(np.exp(log_rate(0.5 * rng.normal(size=products), 0.6 * rng.normal(size=products), 0.5)))
    constant = -special.gammaln(sales + 1).sum()

    def by_product(level: np.ndarray, slope: np.ndarray, lift: np.ndarray) -> np.ndarray:
        eta = log_rate(level, slope, lift)
        return (sales * eta - np.exp(eta)).sum(axis=-1)

    def f(z: np.ndarray) -> np.ndarray:
        return constant + by_product(z[:, :products], z[:, products:-1], z[:, -1, None, None]).sum(axis=1)

    # Given the lift, each product is a double integral: a Gauss-Hermite rule about its mode.
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    grid_weights = np.log(np.outer(weights, weights).ravel()) + squares(grid) / 2 - LOG_TWO_PI
    design = np.stack([np.full_like(log_price, 1.5), log_price], axis=-1)

    def marginal(lift: float) -> float:
        mode = np.c_[(np.log(sales.mean(axis=1)) - 4) / 1.5, np.zeros(products)]
        for _ in range(12):
            rate = np.exp(log_rate(*mode.T, lift))
            covariance = np.linalg.inv(np.eye(2) + np.einsum("pw,pwi,pwj->pij", rate, design, design))
            mode += np.einsum("pij,pj->pi", covariance, np.einsum("pw,pwi->pi", sales - rate, design) - mode)
        root = np.linalg.cholesky(covariance)
        points = mode + np.einsum("pij,gj->gpi", root, grid)
        terms = by_product(points[..., 0], points[..., 1], lift) - (points**2).sum(axis=-1) / 2
        return special.logsumexp(terms + grid_weights[:, None], axis=0).sum() + np.linalg.slogdet(root)[1].sum()

    lifts, lift_weights = normal_rule(81, -0.2, 1.2)
    exact = constant + log_total(np.array([marginal(lift) for lift in lifts]), lift_weights)
    return Problem("price elasticities", 2 * products + 1, f, float(exact))


def local_linear_trend() -> Problem:
    """A yearly index whose level and slope both wander, seen with noise. All three scales are unknown."""
    rng = np.random.default_rng(4103)
    years = 15

    def path(levels: np.ndarray, slopes: np.ndarray, level_sd: np.ndarray, slope_sd: np.ndarray) -> np.ndarray:
        slope = np.cumsum(np.c_[3 * slopes[:, :1], slope_sd * slopes[:, 1:]], axis=1)
        return 100 + np.cumsum(np.c_[10 * levels[:, :1], slope + level_sd * levels[:, 1:]], axis=1)

    def scales(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return half_normal(a, 2), half_normal(b, 1), 2 * np.exp(0.6 * c)

    seen = path(rng.normal(size=(1, years)), rng.normal(size=(1, years - 1)), 1.0, 0.6)[0]
    seen += 1.8 * rng.normal(size=years)

    def f(z: np.ndarray) -> np.ndarray:
        level_sd, slope_sd, noise = scales(z[:, :1], z[:, 1:2], z[:, 2])
        fitted = path(z[:, 3 : 3 + years], z[:, 3 + years :], level_sd, slope_sd)
        return log_normal_errors(squares(fitted - seen), years, noise)

    # A Kalman filter at each node of a grid over the scales.
    nodes, weights = normal_rule(71)
    level_sd, slope_sd, noise = scales(*np.ix_(nodes, nodes, nodes))
    level, slope, level_var, cross, slope_var, marginal = 100.0, 0.0, 100.0, 0.0, 9.0, 0.0
    for y in seen:
        miss, variance = y - level, level_var + noise**2
        marginal = marginal + log_normal_errors(miss**2, 1, np.sqrt(variance))
        level, slope = level + level_var * miss / variance, slope + cross * miss / variance
        kept = noise**2 / variance
        level_var, cross, slope_var = level_var * kept, cross * kept, slope_var - cross**2 / variance
        level, level_var = level + slope, level_var + 2 * cross + slope_var + level_sd**2
        cross, slope_var = cross + slope_var, slope_var + slope_sd**2
    return Problem("local linear trend", 2 * years + 2, f, log_total(marginal, weights, weights, weights))


def nested_pass_rates() -> Problem:
    """Passes in three classes at each of seven schools, with an unknown spread of log odds at both levels."""
    rng = np.random.default_rng(4104)
    schools, classes = 7, 3
    pupils = rng.integers(16, 33, size=(schools, classes))
    truth = 0.7 + 0.7 * rng.normal(size=(schools, 1)) + 0.4 * rng.normal(size=pupils.shape)
    passes = rng.binomial(pupils, special.expit(truth))
    constant = np.log(special.comb(pupils, passes)).sum()

    def f(z: np.ndarray) -> np.ndarray:
        school = 1.5 * z[:, :1] + half_normal(z[:, 1:2], 1) * z[:, 3 : 3 + schools]
        within = (half_normal(z[:, 2:3], 1) * z[:, 3 + schools :]).reshape(-1, schools, classes)
        return constant + log_odds_kernel(passes, pupils, school[..., None] + within).sum(axis=(1, 2))

    # For each spread of classes, a spline of each school's likelihood in its own log odds is integrated in turn.
    means, mean_weights = normal_rule(101, -4, 4.5)
    spreads, spread_weights = normal_rule(41, -6, 4.8)
    effects, effect_weights = normal_rule(141)
    knots = np.linspace(-6, 7, 201)
    school = np.clip(1.5 * means[:, None, None] + half_normal(spreads, 1)[:, None] * effects, knots[0], knots[-1])
    marginal = []
    for spread in half_normal(spreads, 1):
        kernel = log_odds_kernel(passes[..., None, None], pupils[..., None, None], knots[:, None] + spread * effects)
        table = np.log(np.exp(kernel) @ np.exp(effect_weights)).sum(axis=1)
        likelihood = np.exp(interpolate.CubicSpline(knots, table.T)(school))
        marginal.append(np.log(np.exp(effect_weights) @ likelihood).sum(axis=-1))
    exact = constant + log_total(np.array(marginal), spread_weights, mean_weights, spread_weights)
    return Problem("nested pass rates", 3 + schools * (classes + 1), f, float(exact))


def yeast_cultures() -> Problem:
    """Ten cultures follow x' = r x (1 - x / K), each at its own rate, with one capacity and lognormal errors."""
    rng = np.random.default_rng(4105)
    cultures, hours, start = 10, np.array([2.0, 4, 6, 9, 12, 24]), 0.05

    def log_density(log_rate: np.ndarray, capacity: np.ndarray) -> np.ndarray:
        left = np.exp(-np.exp(log_rate)[..., None] * hours)
        return -np.log(left / start + (1 - left) / capacity)

    def population(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return math.log(0.3) + 0.7 * a, half_normal(b, 0.5)

    def shared(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(0.7 * a), half_normal(b, 0.3)

    seen = log_density(math.log(0.4) + 0.25 * rng.normal(size=cultures), 1.4)
    seen += 0.12 * rng.normal(size=seen.shape)

    def f(z: np.ndarray) -> np.ndarray:
        mean, spread = population(z[:, :1], z[:, 1:2])
        capacity, noise = shared(z[:, 2, None, None], z[:, 3])
        misfit = ((log_density(mean + spread * z[:, 4:], capacity) - seen) ** 2).sum(axis=(1, 2))
        return log_normal_errors(misfit, seen.size, noise)

    # Given the four shared parameters, each culture is one integral over its log rate.
    rules = normal_rule(25, 0.13, 0.87), normal_rule(25, -1.1, 0.5), normal_rule(121, -2.5, 3.3), normal_rule(41, -2, 4)
    capacities, noises = shared(rules[0][0], rules[1][0])
    mean, spread = population(rules[2][0][:, None, None], rules[3][0][:, None])
    log_rates, step = np.linspace(-2.2, 0.4, 201, retstep=True)
    prior = step * np.exp(log_normal_errors((log_rates - mean) ** 2, 1, spread)).reshape(-1, len(log_rates))
    marginal = []
    for capacity in capacities:
        misfit = ((log_density(log_rates, capacity) - seen[:, None]) ** 2).sum(axis=-1)
        likelihood = np.exp(log_normal_errors(misfit, len(hours), noises[:, None, None]))
        # Dropping negligible terms avoids subnormal numbers, which are slow.
        each = (likelihood * (likelihood > 1e-100)) @ (prior * (prior > 1e-100)).T
        marginal.append(np.log(each + 1e-300).sum(axis=1))
    exact = log_total(np.reshape(marginal, [len(rule[0]) for rule in rules]), *(rule[1] for rule in rules))
    return Problem("yeast cultures", cultures + 4, f, exact)


def response_surface() -> Problem:
    """A squared-exponential Gaussian process in two factors, with a length for each, run twice at 16 settings."""
    rng = np.random.default_rng(4106)
    count = 16
    settings = (np.c_[rng.permutation(count), rng.permutation(count)] + rng.random((count, 2))) / count
    gaps = (settings.T[:, :, None] - settings.T[:, None, :]).reshape(2, -1) ** 2
    seen = np.sin(4 * settings[:, 0]) + 1.5 * settings.prod(axis=1) - 0.6 + 0.25 * rng.normal(size=(2, count))
    means = seen.mean(axis=0)
    scatter = ((seen - means) ** 2).sum()

    def correlation(z: np.ndarray) -> np.ndarray:
        lengths = 0.5 * np.exp(0.7 * z)
        return np.exp((-0.5 / lengths**2) @ gaps).reshape(-1, count, count) + 1e-6 * np.eye(count)

    def f(z: np.ndarray) -> np.ndarray:
        shape = np.einsum("ijk,ik->ij", np.linalg.cholesky(correlation(z[:, :2])), z[:, 4:])
        misfit = scatter + 2 * squares(half_normal(z[:, 2:3], 1) * shape - means)
        return log_normal_errors(misfit, seen.size, half_normal(z[:, 3], 0.5))

    # The latent values integrate out in the eigenvectors of each correlation matrix.
    nodes, weights = normal_rule(61, -6, 6)
    amplitudes, amplitude_weights = normal_rule(45, -3.5, 5.3)
    noises, noise_weights = normal_rule(41, -1.6, 2.4)
    signal, noise = 2 * half_normal(amplitudes, 1)[:, None, None] ** 2, half_normal(noises, 0.5)
    values, vectors = np.linalg.eigh(correlation(np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)))
    marginal = [
        log_normal_errors(2 * projection**2, 1, np.sqrt(signal * value + noise[:, None] ** 2)).sum(axis=-1)
        for value, projection in zip(values, means @ vectors, strict=True)
    ]
    marginal = np.array(marginal) + log_normal_errors(scatter, count, noise)
    exact = log_total(marginal, np.add.outer(weights, weights).ravel(), amplitude_weights, noise_weights)
    return Problem("response surface", count + 4, f, exact)


def nearly_normal() -> list[Problem]:
    """Many parameters and ample data."""
    return [league_ratings(), price_elasticities()]


def hierarchies() -> list[Problem]:
    """Latent values with unknown scales, written in the non-centered form."""
    return [local_linear_trend(), nested_pass_rates(), yeast_cultures(), response_surface()]
