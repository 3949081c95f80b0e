"""Smooth problems of other families than those in models.py. Most couple axes that are not neighbours."""

import math

import numpy as np
from scipy import integrate, special, stats

from bench.problems.cube import Problem, squares


def mean(f, a=0.0, b=1.0) -> float:
    return integrate.quad(f, a, b, epsabs=0, epsrel=1e-13)[0]


def wing_weight() -> Problem:
    """Forrester, Sóbester and Keane (2008)."""
    low = np.array([150, 220, 6, -math.radians(10), 16, 0.5, 0.08, 2.5, 1700, 0.025])
    high = np.array([200, 300, 10, math.radians(10), 45, 1, 0.18, 6, 2500, 0.08])
    powers = np.array([0.758, 0.0035, 0.6, -0.9, 0.006, 0.04, -0.3, 0.49, 0.49])

    def weight(u: np.ndarray) -> np.ndarray:
        x = low + (high - low) * u
        x[:, 3] = np.cos(x[:, 3])
        return 0.036 * 100**-0.3 * np.exp(np.log(x[:, :9]) @ powers) + x[:, 0] * x[:, 9]

    factors = [
        mean(lambda x, i=i: (math.cos(x) if i == 3 else x) ** powers[i], low[i], high[i]) / (high[i] - low[i])
        for i in range(9)
    ]
    return Problem("wing weight", 10, weight, 0.036 * 100**-0.3 * math.prod(factors) + 175 * 0.0525)


def smooth() -> list[Problem]:
    loads, couplings = np.array([0.3, 2, 0.7, 1.1, 0.2, 1.6]), np.array([1.5, -1, 0.8, 2])

    def friedman(x: np.ndarray) -> np.ndarray:
        return 10 * np.sin(math.pi * x[:, 0] * x[:, 4]) + 20 * (x[:, 1] - 0.5) ** 2 + 10 * x[:, 2] + 5 * x[:, 3]

    def ring(x: np.ndarray) -> np.ndarray:
        return np.exp(0.4 * np.cos(2 * math.pi * (x - np.roll(x, 1, axis=1))).sum(axis=1))

    def hub(x: np.ndarray) -> np.ndarray:
        return np.prod(np.cos(x[:, 3:4] * x[:, [0, 1, 2, 4, 5, 6]]), axis=1)

    def of_logarithm(t: float) -> float:
        return math.exp(-t) * (1 - np.prod(special.exprel(-t * loads))) / t

    return [
        wing_weight(),
        Problem("Friedman", 5, friedman, 10 * mean(lambda x: (1 - math.cos(math.pi * x)) / (math.pi * x)) + 55 / 6),
        Problem(
            "mirrored pairs",
            8,
            lambda x: np.exp((x[:, :4] * x[:, :3:-1]) @ couplings),
            math.prod(mean(lambda x, c=c: special.exprel(c * x)) for c in couplings),
        ),
        Problem("ring of rotors", 6, ring, float(np.sum(special.iv(np.arange(-12, 13), 0.4) ** 6))),
        Problem("hub", 7, hub, mean(lambda x: (math.sin(x) / x) ** 6)),
        Problem("log of a sum", 6, lambda x: np.log1p(x @ loads), mean(of_logarithm, 0, 50)),
        Problem(
            "normal inputs",
            5,
            lambda x: 1 / (1 + squares(special.ndtri(x)) / 10),
            mean(lambda s: stats.chi2.pdf(s, 5) / (1 + s / 10), 0, 120),
        ),
        Problem(
            "two groups",
            8,
            lambda x: (1 + x[:, ::2].sum(axis=1)) ** -1 * np.cos(x[:, 1::2].sum(axis=1)),
            mean(lambda t: math.exp(-t) * special.exprel(-t) ** 4, 0, 50) * math.cos(2) * (2 * math.sin(0.5)) ** 4,
        ),
    ]
