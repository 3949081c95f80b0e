"""How much the levels that were not run would still add, if their means go on shrinking as the last ones do."""

from typing import Any

import numpy as np

_FITTED, _CLEAR = 4, 3.0  # the last levels whose means are so many standard errors from 0 show the rate
_SLOWEST, _UNKNOWN, _FASTEST = 0.2, 0.5, 1.0
"""Halvings of the mean from one level to the next. A quicker rate on a few levels may be a change of sign."""
_MARGIN = 1.25


def remaining_bias(means: Any, errors: Any) -> tuple[Any, Any]:
    """For NumPy arrays (levels, *out): a bound on the bias, and whether the means clearly fail to shrink."""
    sizes, errors = np.abs(means[1:]), errors[1:]
    back = np.arange(len(sizes))[::-1].reshape(-1, *[1] * (sizes.ndim - 1))
    is_clear = (sizes > _CLEAR * errors) & (sizes > 0) & (back < _FITTED)
    with np.errstate(all="ignore"):
        # Even exact means stray from a straight line, so none may count for too much.
        weights = np.where(is_clear, 1 / ((errors / sizes / np.log(2)) ** 2 + 0.05**2), 0.0)
        centered = back - np.sum(weights * back, axis=0) / np.sum(weights, axis=0)
        spread = np.sum(weights * centered**2, axis=0)
        rate = np.sum(weights * centered * np.log2(np.where(is_clear, sizes, 1.0)), axis=0) / spread
        is_known = is_clear.sum(axis=0) > 1
        diverges = is_known & is_clear[-1] & (rate < _SLOWEST)
        rate = np.where(is_known, np.clip(rate - spread**-0.5, _SLOWEST, _FASTEST), _UNKNOWN)
    last = np.max(np.where(back < 3, (sizes + errors) * 2.0 ** (-rate * back), 0.0), axis=0)
    return _MARGIN * last / (2**rate - 1), diverges
