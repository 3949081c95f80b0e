"""Exact answers that several families need, worked out without xpmc."""

import itertools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from scipy import optimize, special

NODES, WEIGHTS = special.roots_legendre(24)


def gauss_rule(edges: Sequence[float], pieces: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss's rule, on so many equal pieces between each pair of edges."""
    cuts = np.unique([np.linspace(a, b, pieces + 1) for a, b in itertools.pairwise(edges)])
    halves = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + halves * (1 + NODES)).ravel(), (halves * WEIGHTS).ravel()


def quadrature(f: Callable, edges: Sequence[float], pieces: int = 40) -> float:
    """The integral of an f that is smooth between the edges."""
    nodes, weights = gauss_rule(edges, pieces)
    return weights @ f(nodes)


def root(f: Callable, low: float, high: float) -> float:
    """To round-off."""
    return optimize.brentq(f, low, high, xtol=1e-300, rtol=1e-15, maxiter=500)


def ramp_moment(slopes: Sequence[float], level: float, power: int) -> float:
    """The integral of (slopes·x − level)^power over the part of the unit cube where slopes·x > level.

    The slopes are positive. The sum over the corners cancels heavily, so it is made in fractions.
    """
    slopes = [Fraction(float(slope)) for slope in slopes]
    corners = [(1, sum(slopes) - Fraction(float(level)))]
    for slope in slopes:
        corners += [(-sign, height - slope) for sign, height in corners if height > slope]
    order = len(slopes) + power
    total = sum(sign * height**order for sign, height in corners if height > 0)
    return float(total / (math.perm(order, len(slopes)) * math.prod(slopes)))


def lognormal_excess(mu: float, sigma: float, strike: float) -> float:
    """The mean of max(X − strike, 0) for a lognormal X. Black's formula cancels far out, so this integrates."""
    start = (math.log(strike) - mu) / sigma
    excess = lambda t: strike * np.expm1(sigma * t) * np.exp(-((start + t) ** 2) / 2)
    return quadrature(excess, [0, 12 + sigma + max(-start, 0)]) / math.sqrt(2 * math.pi)
