"""The parameters that give a family a stated mean and standard deviation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, backend_of
from ..parameters import POSITIVE, Rule, checked, common_shape, require

_SERIES_BELOW, _TERMS = 0.125, 28  # each term is then at most a quarter of the last
_STEPS = 12  # each leaves under 4% of the error


def matched(
    formula: Callable[[Backend, Array, Array], tuple[Array, ...]], mean: Any, std: Any, rule: Rule = POSITIVE
) -> list[Any]:
    """`formula(be, mean, std)`, for a mean that follows the `rule`. Plain numbers give plain numbers."""
    mean, std = checked("mean", mean, rule), checked("std", std, POSITIVE)
    common_shape(mean=mean, std=std)
    with (be := backend_of(mean, std)).scope():
        parameters = formula(be, be.asarray(mean), be.asarray(std))
    return [float(each) if type(mean) is type(std) is float else each for each in parameters]


def of_lognormal(be: Backend, mean: Array, std: Array) -> tuple[Array, Array]:
    variance = be.xp.log1p((std / mean) ** 2)
    return be.xp.log(mean) - variance / 2, be.xp.sqrt(variance)


def of_gumbel(be: Backend, mean: Array, std: Array) -> tuple[Array, Array]:
    scale = std * (math.sqrt(6) / math.pi)
    return mean - float(np.euler_gamma) * scale, scale


def of_gamma(be: Backend, mean: Array, std: Array) -> tuple[Array, Array]:
    return (mean / std) ** 2, mean / std / std


def of_beta(be: Backend, mean: Array, std: Array) -> tuple[Array, Array]:
    std = require(std, lambda s, m: s * s < m * (1 - m), "std must be below sqrt(mean * (1 - mean))", mean)
    total = mean / std * (1 - mean) / std - 1
    return mean * total, (1 - mean) * total


def of_weibull(be: Backend, mean: Array, std: Array) -> tuple[Array, Array]:
    """It solves for t = 1/shape by Newton's method on logarithms, with a close guess at the slope."""
    xp, wanted = be.xp, be.xp.log1p((std / mean) ** 2)

    def improve(t: Array) -> Array:
        return t * (wanted / _log_moment_ratio(be, t)) ** (1 / (1 + 1 / (1 + 1.25 * t)))

    t = be.repeat(improve, xp.sqrt(wanted), _STEPS)
    return 1 / t, mean * xp.exp(-be.special("gammaln", 1 + t))


def _log_moment_ratio(be: Backend, t: Array) -> Array:
    """log(Γ(1 + 2t) / Γ(1 + t)²). For a small t the logarithms cancel, so their series is summed."""
    small = be.clip(t, 0.0, _SERIES_BELOW)
    series = small * small * functools.reduce(lambda total, term: total * small + term, _coefficients())
    return be.xp.where(t < _SERIES_BELOW, series, be.special("gammaln", 1 + 2 * t) - 2 * be.special("gammaln", 1 + t))


@functools.cache
def _coefficients() -> list[float]:
    """From the highest power down to the square."""
    from scipy.special import zeta

    return [(-1) ** k * float(zeta(k)) * (2**k - 2) / k for k in range(_TERMS, 1, -1)]
