"""What a multilevel estimate has not seen: the rare terms that a level missed, and the levels that were not run.

The means of the first corrections can be small by accident, as when two errors cancel or a barrier is seldom crossed.
The size of their terms cannot cancel. So it decides whether the levels have begun to converge, and how fast the means
may be trusted to go on shrinking.
"""

from typing import Any, NamedTuple

import numpy as np

from .jump_allowance import JUMP_FACTOR

_FITTED, _CLEAR = 4, 3.0  # a rate is fitted to the last 4 levels; for means, to those 3 standard errors from 0
_SLOWEST, _UNKNOWN, _FASTEST = 0.2, 0.5, 1.0
"""Rates, in halvings of the mean per level. The cap is there as means that are about to change sign shrink faster."""
_READ, _MARGIN = 3, 1.25  # the bias is bounded from each of the last 3 levels, as one mean may be small by chance
_SHRUNK = 0.9  # of their largest size; a digital's or a barrier's terms fall by no more than a sixth with each level
_SUDDEN = 0.93  # a mean below this share of what the two before it predict may be about to change sign
_CANCELLING = 1.5  # the means of a first-order scheme start out faster than 1, but not by so much
_USUAL = 6.0  # a term that is more times the root mean square is a rare one
_FADING = 2**-0.25  # the rare terms of a level are expected on the next, at this share of their size
_MOST_OUTLYING = 32.0  # standard deviations; a mean that is smaller still against them has probably cancelled
_SILENT = 2.0**-12  # corrections below this share of level 0 that do not shrink are round-off, even in float32


class Levels(NamedTuple):
    """What each level's run showed, as NumPy arrays that broadcast to (levels, *out)."""

    means: Any
    errors: Any
    spreads: Any
    """The standard deviation of one term."""
    largest: Any
    """The size of the largest term."""
    counts: Any


class Extrapolation(NamedTuple):
    unseen: Any
    """(levels, *out). A standard error for the rare terms that a level may have drawn too few of."""
    bounds: Any
    """(levels, *out). The bound on the bias from each of the last levels' mean plus its error; 0 for the others."""
    least: Any
    """(levels, *out). What more points on a level could plausibly lower its bound to."""
    noise: Any
    """(levels, *out). For a mean that is not yet clear of its error, what that adds to a bound at the usual rate."""
    is_early: Any
    """Whether the terms are not yet seen to shrink, so that a finer level may still bring something new."""
    diverges: Any
    """Whether the means clearly fail to shrink."""


def extrapolate(levels: Levels) -> Extrapolation:
    means, sizes = levels.means, np.abs(levels.means)
    back = np.arange(len(means))[::-1].reshape(-1, *[1] * (means.ndim - 1))
    is_correction, typical = back < len(means) - 1, np.hypot(means, levels.spreads)
    rare = _rare_terms(levels.largest, typical)
    # A root mean square is in doubt by about half of what its largest term adds, or the next rare one would.
    doubts = np.maximum(levels.largest, rare / 2) / np.sqrt(levels.counts) / 2
    shrinks, of_terms = _trend(typical, doubts, is_correction, back)
    # Until two levels have differed at some point, they may differ by as much as the values themselves do.
    is_silent = (np.cumsum(is_correction & (levels.largest > _SILENT * typical[0]), axis=0) == 0) & is_correction
    is_silent &= ~(shrinks & is_silent[-1])
    # If level 0 is mostly 0, its other values lie far more than a standard deviation out.
    value = levels.spreads[0] * np.fmin(np.maximum(levels.spreads[0] / sizes[0], 1.0), _MOST_OUTLYING)
    unseen = JUMP_FACTOR * np.where(is_silent, value, rare) / levels.counts
    errors = np.hypot(levels.errors, unseen)

    is_clear = _latest((sizes > _CLEAR * errors) & is_correction)
    fitted, error = _rate(sizes, errors, is_clear, back)
    is_known = (is_clear.sum(axis=0) > 1) & (is_clear[-1] | (fitted > _UNKNOWN))
    turns = np.any(is_clear & (means > 0), axis=0) & np.any(is_clear & (means < 0), axis=0)
    low, high = sizes - _CLEAR * errors, sizes + _CLEAR * errors
    # Means that outrun both the squares of their terms and a first-order scheme show two errors that cancel.
    # The slower error is then hidden for some levels.
    cancels = turns | (fitted - error > np.maximum(2 * of_terms, _CANCELLING))
    cancels &= np.any(is_clear & (back <= _FITTED), axis=0)
    speeds_up = high[-1] < _SUDDEN * low[-2] * np.minimum(low[-2] / high[-3], 2**-_FASTEST)
    fastest = np.where(speeds_up, _UNKNOWN, np.clip(2 * of_terms, _UNKNOWN, _FASTEST))
    rate = np.where(is_known, np.clip(_UNKNOWN, fitted - error, fitted + error), _UNKNOWN)
    rate = np.where(shrinks & ~cancels, np.clip(rate, _SLOWEST, fastest), _SLOWEST)
    is_read = (back < _READ) & is_correction & ~is_silent
    factors, usual = (np.where(is_read, _MARGIN * 2.0 ** (-r * back) / (2**r - 1), 0.0) for r in (rate, _UNKNOWN))
    return Extrapolation(
        unseen=unseen,
        bounds=factors * (sizes + errors),
        least=factors * np.where(2 * _CLEAR * errors > sizes, sizes - errors, sizes + errors),
        noise=np.where(low > 0, 0.0, usual * errors),
        is_early=~shrinks | (low[-1] > high[-2]) | (is_read.sum(axis=0) < _READ),
        diverges=is_known & (fitted + error < _SLOWEST) & ~is_silent[-1],
    )


def _rare_terms(largest: Any, typical: Any) -> Any:
    """For each correction, how far its largest terms stand out, or those that the coarser ones lead us to expect."""
    rare = np.maximum(largest - _USUAL * typical, 0.0)
    rare[0] = 0.0
    for i in range(2, len(rare)):
        rare[i] = np.maximum(rare[i], _FADING * rare[i - 1])
    return rare


def _trend(typical: Any, errors: Any, is_correction: Any, back: Any) -> tuple[Any, Any]:
    """Whether the last two levels' terms are clearly smaller than the largest before; and their least recent rate."""
    peak = np.max(np.where(is_correction, typical - errors, 0.0), axis=0)
    latest = (np.hypot(*typical[-2:]) + np.hypot(*errors[-2:]) / np.sqrt(2)) / np.sqrt(2)
    rate, error = _rate(typical, errors, _latest(is_correction & (typical > 0)), back)
    return latest < _SHRUNK * peak, np.nan_to_num(rate - error)


def _latest(flags: Any) -> Any:
    return flags & (np.cumsum(flags[::-1], axis=0)[::-1] <= _FITTED)


def _rate(sizes: Any, errors: Any, is_used: Any, back: Any) -> tuple[Any, Any]:
    """The halvings per level of the `sizes` that are used, by weighted least squares; and its standard error."""
    # Even exact sizes are not quite geometric, so the weights are capped.
    weights = np.where(is_used, 1 / ((errors / sizes / np.log(2)) ** 2 + 0.05**2), 0.0)
    centered = back - np.sum(weights * back, axis=0) / np.sum(weights, axis=0)
    spread = np.sum(weights * centered**2, axis=0)
    return np.sum(weights * centered * np.log2(np.where(is_used, sizes, 1.0)), axis=0) / spread, spread**-0.5
