"""Problems of other shapes than those in workloads.py. They were written after the learners were tuned."""

import math

import numpy as np
from scipy import special, stats

from bench.problems.cube import Problem, squares
from bench.problems.workloads import Q, either, log_normal_density, normal_mean, quadrature


def rare_events() -> list[Problem]:
    """Margins g of standard normal inputs, with P(g < 0)."""
    turn = np.linalg.qr(np.random.default_rng(11).normal(size=(12, 12)))[0]

    def three_planes(z: np.ndarray) -> np.ndarray:
        return (np.array([4.2, 4.4, 4.9]) - z @ turn[:, :3]).min(axis=1)

    def largest_of_gumbels(z: np.ndarray) -> np.ndarray:
        return 14 + np.log(-special.log_ndtr(z)).min(axis=1)

    def chord(t: float) -> float:
        half = math.sqrt(max(0.36 - (t - 3) ** 2, 0))
        return Q(2 - half) - Q(2 + half)

    return [
        Problem(
            "paraboloid",
            6,
            lambda z: 3.5 + squares(z[:, 1:]) / 4 - z[:, 0],
            quadrature(lambda s: stats.chi2.pdf(s, 5) * Q(3.5 + s / 4), 0, 80),
        ),
        Problem(
            "saddle", 3, lambda z: 5.5 - 0.15 * z[:, 1] ** 2 - z[:, 0], normal_mean(lambda t: Q(5.5 - 0.15 * t * t))
        ),
        Problem(
            "wavy front",
            2,
            lambda z: 4.5 + np.sin(3 * z[:, 1]) - z[:, 0],
            normal_mean(lambda t: Q(4.5 + math.sin(3 * t))),
        ),
        Problem("island", 2, lambda z: squares(z - [3, 2]) - 0.36, normal_mean(chord, 2.4, 3.6)),
        Problem("three planes", 12, three_planes, either(Q(4.2), Q(4.4), Q(4.9))),
        Problem("parallel system", 4, lambda z: 2.2 - z.min(axis=1), Q(2.2) ** 4),
        Problem("largest of Gumbels", 3, largest_of_gumbels, -math.expm1(-3 * math.exp(-14))),
        Problem("thin slab", 5, lambda z: np.abs(z.sum(axis=1) / math.sqrt(5) - 4) - 0.05, Q(3.95) - Q(4.05)),
        Problem(
            "lognormal load", 60, lambda z: math.exp(0.1 * 7.03 * math.sqrt(60)) - np.exp(0.1 * z.sum(axis=1)), Q(7.03)
        ),
    ]


def evidences() -> list[Problem]:
    """Log likelihoods under a standard normal prior, with the log evidence."""
    counts, loads = np.array([0, 3, 12, 40, 7, 1]), np.linalg.qr(np.random.default_rng(12).normal(size=(6, 6)))[0]

    def poisson(z: np.ndarray) -> np.ndarray:
        log_rates = 1.5 + 1.5 * z @ loads
        return (counts * log_rates - np.exp(log_rates) - special.gammaln(counts + 1)).sum(axis=1)

    def of_count(count: int) -> float:
        return normal_mean(lambda t: stats.poisson.pmf(count, math.exp(1.5 + 1.5 * t)), -8, 8, [0, 1, 1.5])

    def funnel(z: np.ndarray) -> np.ndarray:
        return log_normal_density(z[:, 1:], 0.0, np.exp(z[:, :1] - 1)).sum(axis=1)

    of_funnel = normal_mean(lambda t: (2 * math.pi * (1 + math.exp(2 * t - 2))) ** -1.5)
    of_ring = quadrature(lambda r: r * math.exp(-r * r / 2) * stats.norm.pdf(r, 1.5, 0.03), 1, 2)
    of_product = quadrature(lambda s: special.k0(s) / math.pi * stats.norm.pdf(s, 1.5, 0.05), 1, 2)
    of_laplace = normal_mean(lambda t: math.exp(-abs(t - 0.7) / 0.05), -3, 3, [0.7])

    def probit(z: np.ndarray) -> np.ndarray:
        return 30 * special.log_ndtr(z).sum(axis=1) + 10 * special.log_ndtr(-z).sum(axis=1)

    return [
        Problem("Poisson counts", 6, poisson, sum(math.log(of_count(count)) for count in counts)),
        Problem("funnel", 4, funnel, math.log(of_funnel)),
        Problem("ring", 2, lambda z: log_normal_density(np.sqrt(squares(z)), 1.5, 0.03), math.log(of_ring)),
        Problem("hyperbola", 2, lambda z: log_normal_density(z.prod(axis=1), 1.5, 0.05), math.log(of_product)),
        Problem("Laplace errors", 6, lambda z: -np.abs(z @ loads - 0.7).sum(axis=1) / 0.05, 6 * math.log(of_laplace)),
        Problem("probit", 15, probit, 15 * special.betaln(31, 11)),
    ]


def peaked() -> list[Problem]:
    """Integrals over the unit cube. The last two have singular corners, and infinite variance."""
    places = np.array([[0.2, 0.7, 0.3], [0.8, 0.25, 0.6]])
    of_lorentz = sum(np.prod(np.arctan(place / 0.01) + np.arctan((1 - place) / 0.01)) for place in places)
    tilt = np.linalg.qr(np.random.default_rng(13).normal(size=(5, 5)))[0] / [0.004, 0.01, 0.02, 0.04, 0.06]
    cones = np.array([[0.3, 0.3, 0.7, 0.5], [0.7, 0.4, 0.3, 0.3], [0.5, 0.75, 0.5, 0.7]])
    return [
        Problem(
            "two resonances", 3, lambda x: sum((0.01 / (1e-4 + (x - p) ** 2)).prod(axis=1) for p in places), of_lorentz
        ),
        Problem(
            "needle",
            5,
            lambda x: np.exp(-squares((x - 0.5) @ tilt) / 2),
            (2 * math.pi) ** 2.5 / abs(np.linalg.det(tilt)),
        ),
        Problem(
            "circle", 2, lambda x: np.exp(log_normal_density(np.sqrt(squares(x - 0.5)), 0.3, 0.005)), 2 * math.pi * 0.3
        ),
        Problem(
            "three cones",
            4,
            lambda x: sum(np.maximum(1 - np.sqrt(squares(x - c)) / 0.15, 0) for c in cones),
            0.3 * math.pi**2 * 0.15**4,
        ),
        Problem("1/(x + y)", 2, lambda x: 1 / x.sum(axis=1), 2 * math.log(2)),
        Problem("(xy)^(−1/2) e^z", 3, lambda x: np.exp(x[:, 2]) / np.sqrt(x[:, 0] * x[:, 1]), 4 * (math.e - 1)),
    ]
