"""How much the levels that were not run would still add, if their means go on shrinking as the last ones do."""

from typing import Any, NamedTuple

import numpy as np

_FITTED, _CLEAR = 4, 3.0  # the last levels whose means are so many standard errors from 0 show the rate
_SLOWEST, _UNKNOWN, _FASTEST = 0.2, 0.5, 1.0
"""Halvings of the mean from one level to the next. A quicker rate on a few levels may be a change of sign."""
_READ, _MARGIN = 3, 1.25  # more than the last level, whose mean may be small by chance


class Extrapolation(NamedTuple):
    bounds: Any
    """(levels, *out). What each of the last levels, with its error, says that the bias may be; 0 for the others."""
    least: Any
    """The bias that there is even if the errors flatter the means."""
    is_noisy: Any
    """(levels, *out). Whether a level's error is so large a part of its mean that more points would tell."""
    diverges: Any
    """Whether the means clearly fail to shrink."""


def extrapolate(means: Any, errors: Any) -> Extrapolation:
    """For NumPy arrays (levels, *out)."""
    sizes, back = np.abs(means), np.arange(len(means))[::-1].reshape(-1, *[1] * (means.ndim - 1))
    is_correction = back < len(means) - 1
    is_clear = (sizes > _CLEAR * errors) & is_correction
    is_clear &= np.cumsum(is_clear[::-1], axis=0)[::-1] <= _FITTED
    # Even exact means stray from a straight line, so none may count for too much.
    weights = np.where(is_clear, 1 / ((errors / sizes / np.log(2)) ** 2 + 0.05**2), 0.0)
    centered = back - np.sum(weights * back, axis=0) / np.sum(weights, axis=0)
    spread = np.sum(weights * centered**2, axis=0)
    fitted = np.sum(weights * centered * np.log2(np.where(is_clear, sizes, 1.0)), axis=0) / spread
    is_known = (is_clear.sum(axis=0) > 1) & (is_clear[-1] | (fitted > _UNKNOWN))
    rate = np.where(is_known, np.clip(fitted - spread**-0.5, _SLOWEST, _FASTEST), _UNKNOWN)
    turns = np.any(is_clear & (means > 0), axis=0) & np.any(is_clear & (means < 0), axis=0)
    rate = np.where(turns, np.minimum(rate, _UNKNOWN), rate)
    factors = np.where((back < _READ) & is_correction, _MARGIN * 2.0 ** (-rate * back) / (2**rate - 1), 0.0)
    least = np.max(factors * (sizes - _CLEAR * errors), axis=0)
    return Extrapolation(factors * (sizes + errors), least, 6 * errors > sizes, is_known & (fitted < _SLOWEST))
