"""Poisson and binomial probabilities that keep their digits however large the parameters are.

The usual formulas subtract logarithms of factorials, and round 1 − p. Here each is written in the distance from the
mean, as in Loader's method. A tail is then an integral of a gamma or beta density, taken by Gauss's rule.
"""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from .continuous import LOG_ROOT_TWO_PI

_DROP = 36.0  # a density that has fallen by e**36 adds less than round-off
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)  # enough for any of the densities over such a range
_STIRLING_FROM = 16.0  # from here, five terms of Stirling's series are exact


def _bend(be: Backend, x: Array, ratio: Array) -> Array:
    """log(1 + x) − x, to full relative precision. `ratio` is 1 + x."""
    is_near = be.xp.abs(x) < 0.1
    near = be.xp.where(is_near, x, 0.0)
    r = near / (2 + near)
    s = r * r
    series = r * (s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * (2 / 9 + s * (2 / 11))))) - near)
    return be.xp.where(is_near, series, be.xp.log(ratio) - x)


def _log_peak(be: Backend, k: Array) -> Array:
    """The log probability of k, from 1 up, for a Poisson count whose mean is k."""
    xp, small, r = be.xp, be.clip(k, 1.0, _STIRLING_FROM), 1 / k
    s = r * r
    series = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    direct = small * (xp.log(small) - 1) - be.special("gammaln", small + 1)
    return xp.where(k < _STIRLING_FROM, direct, -LOG_ROOT_TWO_PI - xp.log(k) / 2 - series)


def log_poisson(be: Backend, k: Array, mean: Array, gap: Array) -> Array:
    """The log probability of `k`. `gap` is mean − k, which the caller may know to more digits."""
    xp, count = be.xp, be.clip(k, 1.0, math.inf)
    bend = _bend(be, gap / count, xp.where(k == 0, 1.0, mean / count))
    return xp.where(k == 0, -mean, count * bend + _log_peak(be, count))


def log_binomial(be: Backend, k: Array, failures: Array, p: Array) -> Array:
    """As two Poisson counts, given their sum."""
    trials, gap = k + failures, failures * p - k * (1 - p)
    both = log_poisson(be, k, trials * p, gap) + log_poisson(be, failures, trials * (1 - p), -gap)
    return both - log_poisson(be, trials, trials, 0 * trials)


class _Density(NamedTuple):
    """height · (1 + qv)**k · (1 − pv)**m, whose integral is P(X ≤ k) over v > 0 and P(X > k) over v < 0."""

    height: Array
    slope: Array
    """Of its logarithm at 0. For a Poisson count p is 0, and this is all that remains of the last factor."""
    k: Array
    q: Array
    m: Array
    p: Array


def poisson_tail(be: Backend, k: Array, rate: Array, upper: bool) -> Array:
    """P(X ≤ k), or P(X > k) if `upper`."""
    height, zero = rate * be.xp.exp(log_poisson(be, k, rate, rate - k)), be.constant(0.0)
    return _integral(be, _Density(height, k - rate, k, zero + 1, zero, zero), upper)


def binomial_tail(be: Backend, k: Array, failures: Array, p: Array, upper: bool) -> Array:
    """P(X ≤ k), or P(X > k) if `upper`, in k + `failures` trials."""
    height = failures * p * be.xp.exp(log_binomial(be, k, failures, p))
    return _integral(be, _Density(height, k * (1 - p) - (failures - 1) * p, k, 1 - p, failures - 1, p), upper)


def _integral(be: Backend, density: _Density, upper: bool) -> Array:
    """The side away from the density's mean is integrated, as it is the smaller, and the other is its complement."""
    xp, (height, slope, k, q, m, p) = be.xp, density
    is_upper = slope + q - p > 0
    length = 1 / xp.maximum(xp.where(is_upper, q, p), be.stop_gradient(_steepness(be, density, is_upper)))
    reach, nodes, weights = xp.where(is_upper, -length, length), be.asarray((_NODES + 1) / 2), be.asarray(_WEIGHTS / 2)

    # One node at a time, so that the memory is that of the points.
    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        node, total = state
        v = reach * be.lookup(nodes, node)
        logs = slope * v + k * _bend(be, q * v, 1 + q * v)
        if not be.surely(m == 0):
            logs = logs + m * _bend(be, -p * v, 1 - p * v)
        return node + 1, total + be.lookup(weights, node) * xp.exp(logs)

    smaller = height * length * be.repeat(add, (be.integers(0), xp.zeros_like(reach)), len(_NODES))[1]
    return xp.where(is_upper == upper, smaller, 1 - smaller)


def _steepness(be: Backend, density: _Density, is_upper: Array) -> Array:
    """1/v for a v by which the log density has fallen by `_DROP`. It falls by at least av + cv²/(2 + 2wv)."""
    xp, (_, slope, k, q, m, p) = be.xp, density
    a, c, w = be.clip(xp.where(is_upper, slope, -slope), 0.0, math.inf), k * q * q + m * p * p, xp.where(is_upper, p, q)
    half = (a / _DROP - w) / 2
    return half + xp.hypot(half, xp.sqrt((a * w + c / 2) / _DROP))
