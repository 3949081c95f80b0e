"""Events with too many inputs for a mixture's search. Each is a margin g of standard normal inputs, with P(g < 0)."""

import math

import numpy as np
from scipy import special, stats

from bench.problems.cube import Problem, squares
from bench.problems.workloads import Q, either, normal_mean, quadrature


def portfolio(name: str, obligors: int, chance: float, loading: float, losses: int) -> Problem:
    """Over `losses` defaults under one common factor, which is the last input."""
    own, level = math.sqrt(1 - loading**2), stats.norm.isf(chance)
    margin = lambda z: losses + 0.5 - np.sum(loading * z[:, -1:] + own * z[:, :-1] > level, axis=1)
    given_factor = lambda t: stats.binom.sf(losses, obligors, Q((level - loading * t) / own))
    return Problem(name, obligors + 1, margin, normal_mean(given_factor, breaks=[2, 3, 4, 5]))


def tuned() -> list[Problem]:
    return [
        Problem("plane-1000", 1000, lambda z: 4.5 - z.sum(axis=1) / math.sqrt(1000), Q(4.5)),
        portfolio("1,000 obligors", 1000, 0.01, 0.4, 200),
    ]


def held_out() -> list[Problem]:
    """Of other shapes, written after the learner was tuned. The last then led to a change in how scales are fitted."""
    d = 400
    turn = np.linalg.qr(np.random.default_rng(23).normal(size=(d, 6)))[0]
    fading = 1 / np.arange(1, d + 1) / math.sqrt(np.sum(1 / np.arange(1, d + 1) ** 2))

    def three_members(z: np.ndarray) -> np.ndarray:
        """Each has its margin in units of its own."""
        return ((np.array([4.0, 4.2, 4.6]) - z @ turn[:, :3]) * [1, 30, 0.02]).min(axis=1)

    def heavy_factor(z: np.ndarray) -> np.ndarray:
        """A t copula with 6 degrees of freedom, which the first input sets."""
        shock = np.sqrt(stats.chi2.isf(special.ndtr(-z[:, :1]), 6) / 6)
        return 100.5 - np.sum(z[:, 1:] > 3.5 * shock, axis=1)

    def bowl(z: np.ndarray) -> np.ndarray:
        along = z @ turn
        return 3.5 + squares(along[:, 1:]) / 10 - along[:, 0]

    many_defaults = lambda s: stats.chi2.pdf(s, 6) * stats.binom.sf(100, d - 1, Q(3.5 * math.sqrt(s / 6)))
    return [
        Problem("fading weights", d, lambda z: np.exp(2.5) - np.exp(z @ fading / 2), Q(5)),
        Problem("three members", d, three_members, either(Q(4), Q(4.2), Q(4.6))),
        Problem("t copula", d, heavy_factor, quadrature(many_defaults, 0, 2, [0.1, 0.2, 0.3, 0.5])),
        Problem("bowl", d, bowl, quadrature(lambda s: stats.chi2.pdf(s, 5) * Q(3.5 + s / 10), 0, 80)),
        Problem("votes", d, lambda z: 245.5 - np.sum(z > 0, axis=1), stats.binom.sf(245, d, 0.5)),
        Problem("half a shell", d, lambda z: 305 - squares(z[:, ::2]), stats.chi2.sf(305, d // 2)),
    ]
