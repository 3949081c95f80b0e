"""Log likelihoods of 4 to 100 parameters under a standard normal prior, with the log evidence."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from bench.problems.cube import Problem, squares
from bench.problems.workloads import linear_model, log_normal_density, normal_modes


def log_normal_mean(log_f: Callable, *nodes: int) -> float:
    """Over a standard normal axis for each count of `nodes`, by the trapezoid rule."""
    lines = [np.linspace(-6, 6, count) for count in nodes]
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(nodes))
    cell = math.prod(line[1] - line[0] for line in lines)
    return float(special.logsumexp(log_f(*grid.T[..., None]) + log_normal_density(grid, 0, 1).sum(axis=1), b=cell))


def unknown_noise(d: int, rows: int, seed: int) -> Problem:
    """A regression, with the log of its noise first."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, d - 1)) + 0.5 * generator.normal(size=(rows, 1))
    y = x @ generator.normal(size=d - 1) + 0.7 * generator.normal(size=rows)
    root, (variances, axes) = np.linalg.qr(np.column_stack([x, y]), mode="r"), np.linalg.eigh(x @ x.T)

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        misfit = squares(z[:, 1:] @ root[:, :-1].T - root[:, -1])
        return -misfit / (2 * np.exp(2 * z[:, 0])) - rows * (z[:, 0] + math.log(2 * math.pi) / 2)

    given_noise = lambda t: log_normal_density(y @ axes, 0, np.sqrt(np.abs(variances) + np.exp(2 * t))).sum(axis=1)
    return Problem(f"unknown noise-{d}", d, log_likelihood, log_normal_mean(given_noise, 4001))


def counts(d: int, seed: int) -> Problem:
    """Poisson counts, whose log rates are the parameters after a random rotation."""
    generator = np.random.default_rng(seed)
    seen, turn = generator.poisson(20 * np.exp(generator.normal(size=d))), stats.ortho_group.rvs(d, random_state=seed)
    log_chance = lambda k, t: k * (t + math.log(20)) - 20 * np.exp(t) - special.gammaln(k + 1)
    exact = sum(log_normal_mean(lambda t, k=k: log_chance(k, t[:, 0]), 12001) for k in seen)
    return Problem(f"counts-{d}", d, lambda z: log_chance(seen, z @ turn).sum(axis=1), exact)


def groups(count: int, seed: int, is_centred: bool = False) -> Problem:
    """An overall mean, the logs of the groups' spread and of the noise, and a parameter for each group.

    That is the group's standardised effect; or if the model `is_centred`, a third of its mean.
    """
    generator = np.random.default_rng(seed)
    sizes = generator.integers(1, 20, count)
    truths = 1 + 0.5 * generator.normal(size=count)
    data = [truth + 0.8 * generator.normal(size=size) for truth, size in zip(truths, sizes, strict=True)]
    averages, within = np.array([y.mean() for y in data]), sum(((y - y.mean()) ** 2).sum() for y in data)

    def within_groups(log_variance: np.ndarray) -> np.ndarray:
        freedom = sizes.sum() - count
        return (
            -(freedom * (log_variance + math.log(2 * math.pi)) + within / np.exp(log_variance) + np.log(sizes).sum())
            / 2
        )

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        center, spread, own = 2 * z[:, :1], np.exp(z[:, 1:2] - 1), z[:, 3:]
        means = 3 * own if is_centred else center + spread * own
        logs = log_normal_density(averages, means, np.sqrt(np.exp(z[:, 2:3]) / sizes))
        if is_centred:  # the effects' own density takes the place of their prior
            logs += log_normal_density(means, center, spread) - log_normal_density(means, 0, 3)
        return logs.sum(axis=1) + within_groups(z[:, 2])

    def given_scales(of_spread: np.ndarray, of_noise: np.ndarray) -> np.ndarray:
        variances = np.exp(2 * of_spread - 2) + np.exp(of_noise) / sizes
        precision = 1 / 4 + (1 / variances).sum(axis=1)
        apart = log_normal_density(averages, 0, np.sqrt(variances)).sum(axis=1) + within_groups(of_noise[:, 0])
        return apart + (averages / variances).sum(axis=1) ** 2 / (2 * precision) - np.log(4 * precision) / 2

    name = f"{count} groups{', centred' * is_centred}"
    return Problem(name, count + 3, log_likelihood, log_normal_mean(given_scales, 401, 401))


def nearly_normal() -> list[Problem]:
    return [linear_model(50, 300, 2), linear_model(100, 500, 3), unknown_noise(30, 200, 4), counts(40, 1)]


def hierarchies() -> list[Problem]:
    """The last is no hierarchy. It has a mode for each order of four labels."""
    orders = list(itertools.permutations([-1.5, -0.4, 0.5, 1.4]))
    return [groups(20, 5), groups(20, 5, is_centred=True), normal_modes("labels-4", orders, [0.06] * 24, [1 / 24] * 24)]


def large_hierarchies() -> list[Problem]:
    return [groups(85, 6)]
