"""Allowances for mass in regions that the run samples so rarely that none of its points fell there."""

from xpmc._backends import Array, Backend, Record, Static
from ..summary import Summary, exponent_of

_STEEP_RANK, _USUAL_RISE, _STEEP_FACTOR = 8, 3.0, 2.0  # set by simulation


class Audit(Record):
    """For each column (P, K), selected order statistics of the sizes of an audit's terms, as logs to base 2."""

    is_remainder: Static[bool] = False
    """Whether the terms are the residuals of a learned control, measured from their mean, wherever one is in use."""
    terms: Array
    """(P, K, ranks). The size of the term that the point would give if the run drew it."""
    masses: Array
    """The part of the mean at such points, and at all with larger terms."""


def unseen_masses(be: Backend, audit: Audit, summary: Summary, has_control: Array | None) -> Array:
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
