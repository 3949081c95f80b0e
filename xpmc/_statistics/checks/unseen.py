"""Mass that lies where the run draws so few points that it met none of them."""

from xpmc._backends.base import Backend
from xpmc._backends.trees import Array, Record
from ..summary import Summary, exponent_of

_STEEP_RANK, _USUAL_RISE, _STEEP_FACTOR = 8, 3.0, 2.0  # set by simulation


class Audit(Record):
    """For each column (P, K), some ranks of an audit's points by the size of their terms. Sizes are logs to base 2."""

    _static = ("is_remainder",)
    is_remainder: bool = False
    """Whether the terms are what a control leaves, and are measured from their mean."""
    terms: Array
    """(P, K, ranks). What a point would weigh if the run drew it."""
    masses: Array
    """The part of the mean at such points, and at all with larger terms."""


def unseen_mass(be: Backend, audit: Audit, summary: Summary, loads: Array | None) -> Array:
    """For each output. `loads` weighs the columns, if there are several."""
    masses = unseen_masses(be, audit, summary)
    return masses[:, 0] if loads is None else be.xp.sum(masses * loads, axis=-1)


def unseen_masses(be: Backend, audit: Audit, summary: Summary) -> Array:
    """For each column, in the units of the summary: the mass at terms over twice as large as any that it holds."""
    xp, powers = be.xp, exponent_of(be, summary)[..., None]
    largest = xp.max(xp.maximum(summary.highs, -summary.lows), axis=-1, keepdims=True)
    if audit.is_remainder:
        largest = (xp.max(summary.highs, axis=-1, keepdims=True) - xp.min(summary.lows, axis=-1, keepdims=True)) / 2
        largest = largest + be.tiny
    is_unseen = (audit.terms - powers > xp.log2(largest) + 1) & (largest > 0)
    return xp.max(xp.where(is_unseen, 2 ** be.clip(audit.masses - powers, -be.huge, be.max_exponent / 4), 0.0), axis=-1)


def steep_remainder(be: Backend, summary: Summary, spread: Array) -> Array:
    """(P, K). An allowance for the terms beyond the largest, from how far that stands above the next few.

    A fit errs most in some corner, so what it leaves is skewed, however small it is against f. A rise of a few
    times the terms' `spread` is usual for any smooth function, and is left out.
    """
    xp = be.xp
    top = be.largest(xp.stack([summary.highs, -summary.lows]), min(_STEEP_RANK, summary.highs.shape[-1]))
    rise = xp.max(xp.where(top[..., -1] > -xp.inf, top[..., 0] - top[..., -1], 0.0), axis=0)
    return _STEEP_FACTOR * be.clip(rise - _USUAL_RISE * spread, 0.0, be.huge)
