"""Allowances for mass in regions that the run samples so rarely that none of its points fell there."""

from xpmc._backends import Array, Backend, Record, Static
from ..moments import pool_groups
from ..summary import Summary, exponent_of
from .tails import NO_VARIANCE

_STEEP_RANK, _USUAL_RISE, _STEEP_FACTOR = 8, 3.0, 2.0  # set by simulation
MATERIAL_UNSAMPLED = 0.01
"""A larger share of the answer is too much to rest on an audit's rough figure for it."""
_EXPLORING = 1 / 32  # about so many of the points of any learned weights still fall as plain ones do
_UNEVEN = 15.0  # the largest term against the mean
_TELLING, _TELLING_ROWS = 1000, 8192  # with fewer effective points, and fewer in all, a tail cannot show its end


class Audit(Record):
    """For each column (P, K), selected order statistics of the sizes of an audit's terms, as logs to base 2."""

    is_remainder: Static[bool] = False
    """Whether the terms are the residuals of a learned control, measured from their mean, wherever one is in use."""
    terms: Array
    """(P, K, ranks). The size of the term that the point would give if the run drew it."""
    masses: Array
    """The part of the mean at such points, and at all with larger terms."""


def unseen_masses(be: Backend, audit: Audit, summary: Summary, has_control: Array | None = None) -> Array:
    """For each column, in the summary's units: the audit's mass at terms over twice the largest that the run saw."""
    xp, powers = be.xp, exponent_of(be, summary)[..., None]
    largest = xp.max(xp.maximum(summary.highs, -summary.lows), axis=-1, keepdims=True)
    if audit.is_remainder and has_control is not None:
        span = xp.max(summary.highs, axis=-1, keepdims=True) - xp.min(summary.lows, axis=-1, keepdims=True)
        largest = xp.where(xp.any(has_control), span / 2 + be.tiny, largest)
    is_unseen = (audit.terms - powers > xp.log2(largest) + 1) & (largest > 0)
    return xp.max(xp.where(is_unseen, 2 ** be.clip(audit.masses - powers, -be.huge, be.max_exponent / 4), 0.0), axis=-1)


def steep_remainder(be: Backend, summary: Summary, spread: Array) -> Array:
    """(P, K). An allowance for the terms beyond the largest, from how far that stands above the next few.

    A fitted control has its largest errors in a small region, so its residuals are skewed even if they are tiny. A gap
    of a few standard deviations (`spread`) is usual for any smooth function, and is not counted.
    """
    xp = be.xp
    top = be.largest(xp.stack([summary.highs, -summary.lows]), min(_STEEP_RANK, summary.highs.shape[-1]))
    rise = xp.max(xp.where(top[..., -1] > -xp.inf, top[..., 0] - top[..., -1], 0.0), axis=0)
    return _STEEP_FACTOR * be.clip(rise - _USUAL_RISE * spread, 0.0, be.huge)


def fits_poorly(be: Backend, summary: Summary, index: Array, rows: Array) -> Array:
    """(P, K). Whether weights that were learned for a peaked f leave terms with a tail of this `index` that may go on.

    The flanks of a peak can look like a power law, so plain terms are given the benefit of that doubt. Under learned
    weights the peak is gone, and the tail is mass that they fail to reach. How much of it lies beyond the largest term
    no run can tell, and least of all one that drew no large term. A short run cannot even judge the index.
    """
    xp, (mean, spread) = be.xp, pool_groups(be, summary.points or summary.units)
    assert summary.plain is not None
    variance, plain = xp.linalg.diagonal(spread), xp.linalg.diagonal(summary.plain.spread[:, 0, ...])
    lowest, highest = xp.min(summary.lows, axis=-1), xp.max(summary.highs, axis=-1)
    is_uneven = (xp.maximum(highest, -lowest) > _UNEVEN * xp.abs(mean)) & ((lowest >= 0) | (highest <= 0))
    is_short = (rows < _TELLING_ROWS) & (rows * mean * mean < _TELLING * (variance + mean * mean))
    is_heavy = is_short | (index > NO_VARIANCE)
    is_out_of_reach = plain > _EXPLORING * rows * mean * mean  # those points alone would not be worth one on the peak
    return is_heavy & is_uneven & is_out_of_reach & (plain > 2 * variance)
