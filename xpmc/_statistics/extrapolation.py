"""How much the levels that were not run would still add, if their means go on shrinking as the last ones do."""

from typing import Any, NamedTuple

import numpy as np

_FITTED, _CLEAR = 4, 3.0  # the rate is fitted to the last 4 levels whose means are 3 standard errors from 0
_SLOWEST, _UNKNOWN, _FASTEST = 0.2, 0.5, 1.0
"""Rates, in halvings of the mean per level. The cap is there as means that are about to change sign shrink faster."""
_READ, _MARGIN = 3, 1.25  # the bias is bounded from each of the last 3 levels, as one mean may be small by chance


class Extrapolation(NamedTuple):
    bounds: Any
    """(levels, *out). The bound on the bias from each of the last levels' mean plus its error; 0 for the others."""
    least: Any
    """The bias that remains if each mean is `_CLEAR` standard errors nearer to 0 than it seems."""
    is_noisy: Any
    """(levels, *out). Whether a level's error is so large against its mean that more points could lower its bound."""
    diverges: Any
    """Whether the means clearly fail to shrink."""


def extrapolate(means: Any, errors: Any) -> Extrapolation:
    """For NumPy arrays (levels, *out)."""
    sizes, back = np.abs(means), np.arange(len(means))[::-1].reshape(-1, *[1] * (means.ndim - 1))
    is_correction = back < len(means) - 1
    is_clear = (sizes > _CLEAR * errors) & is_correction
    is_clear &= np.cumsum(is_clear[::-1], axis=0)[::-1] <= _FITTED
    # Weighted least squares on log₂ |mean|. Even exact means are not quite geometric, so the weights are capped.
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
