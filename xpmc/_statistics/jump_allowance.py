"""An allowance for a jump in f. Evenly spread replicates may have equally many points on each side, and so agree."""

from xpmc._backends import Array, Backend, Record
from .moments import pool_groups
from .summary import Summary, over_columns

# If all replicates of n points agree about a jump of height J, their variance is 0, but the error is still about J/n.
# This factor makes the interval cover whenever such a tie is at all likely.
JUMP_FACTOR = 1.25
_NEXT, _CLEAR = 8, 2.0  # a smooth tail seldom has a gap so many times as wide as the next few gaps together
_SHOWN = 3  # so few points beyond a gap cannot be shared out evenly, so the units' own spread shows it
_LEAST_GAP = 0.25  # standard deviations; evenly spread points leave smaller gaps among the extremes of a smooth f
_EDGE_SCORE = 4.0  # standard deviations; f is not known at an edge that few points cross, which often lies in its tail


def jump_variance(
    be: Backend, summary: Summary, rows: Array, variance: Array, floor: Array, loads: Array | None, replicated: bool
) -> Array:
    """For a jump that was found, or else for a step function. `floor` is the round-off, and `loads` weighs columns."""
    allowance = (JUMP_FACTOR * _step_height(be, summary, variance <= (floor / 8) ** 2, loads is None) / rows) ** 2
    if replicated and summary.plain is not None and loads is None:
        allowance = allowance + _mapped_step_variance(be, summary, rows, variance + allowance)
    if summary.jump is None:
        return allowance
    found = over_columns(be, summary.jump, loads)
    return be.xp.where(found > 0, (JUMP_FACTOR * found / rows) ** 2, allowance)


class Edges(Record):
    """What points other than the run's terms have shown of a jump."""

    were_met: Array
    """Whether the model failed at a few points, or a point of the pilot lay outside the condition."""
    extremes: Array | None = None
    """(2, P, K). The pilot's largest term and minus its least, in the units of the summary."""


def rare_jump_variance(
    be: Backend, summary: Summary, rows: Array, edges: Edges, std: Array, loads: Array | None, ratio: bool
) -> Array:
    """For a jump into a region that is too small for one block to show, or that only the pilot met.

    It leaves a gap among the extremes, unless it is the edge of a condition or of the failures. `std` is the terms'.
    """
    xp, gaps = be.xp, _gaps_among_extremes(be, summary, edges.extremes)
    # A gap in a denominator is an edge too, across which most of the numerator's gap cancels.
    is_edge = (gaps[:, -1] > 0) & ratio
    height = xp.where(is_edge, _EDGE_SCORE * std, over_columns(be, gaps, loads))
    is_unmeasured = edges.were_met if summary.jump is None else edges.were_met & (summary.jump[:, 0] == 0)
    height = xp.where(is_unmeasured, xp.maximum(height, _EDGE_SCORE * std), height)
    return (JUMP_FACTOR * height / rows) ** 2


def _gaps_among_extremes(be: Backend, summary: Summary, of_pilot: Array | None) -> Array:
    """(P, K). The widest that stands out from those below it, or 0."""
    xp, tops = be.xp, be.xp.stack([summary.highs, -summary.lows])
    if tops.shape[-1] < _NEXT + _SHOWN + 2:
        return xp.zeros_like(tops[0, ..., 0])
    tops = xp.sort(tops, axis=-1, stable=False)
    beyond = tops[..., -1:] if of_pilot is None else of_pilot[..., None]
    gaps = xp.concat([tops[..., _NEXT + 1 :], beyond], axis=-1) - tops[..., _NEXT:]
    above = gaps.shape[-1] - 1 - be.arange(gaps.shape[-1])
    is_clear = (gaps > _CLEAR * (tops[..., _NEXT:] - tops[..., :-_NEXT])) & ((above == 0) | (above > _SHOWN))
    widest = xp.max(xp.where(is_clear, gaps, 0.0), axis=(0, -1))
    variances = xp.linalg.diagonal(pool_groups(be, summary.points or summary.units)[1])
    return xp.where(widest * widest > _LEAST_GAP**2 * variances, widest, 0.0)


def _step_height(be: Backend, summary: Summary, tied: Array, alone: bool) -> Array:
    """The range of the terms if they look like a step function, and otherwise 0.

    They do if the units are `tied`, or if the column is `alone` and both its largest and least values repeat.
    """
    xp, highs, lows = be.xp, summary.highs[:, 0, :], summary.lows[:, 0, :]
    highest, lowest = xp.max(highs, axis=-1, keepdims=True), xp.min(lows, axis=-1, keepdims=True)
    if alone and not be.never(is_flat := _repeats(be, highs == highest)):
        tied = tied | (is_flat & _repeats(be, lows == lowest))
    return xp.where(tied, (highest - lowest)[:, 0], 0.0)


def _mapped_step_variance(be: Backend, summary: Summary, rows: Array, variance: Array) -> Array:
    """Under a map, a step function is flat only where it is 0, and its step is about as high as its mean."""
    assert summary.plain is not None
    mean, spread = pool_groups(be, summary.points or summary.units)
    has_zeros = _repeats(be, (summary.lows[:, 0, :] == 0) | (summary.highs[:, 0, :] == 0))
    mapped = summary.plain.spread[:, 0, 0, 0] > 1.01 * spread[:, 0, 0]
    allowance = (JUMP_FACTOR * mean[:, 0] / rows) ** 2
    return be.xp.where(mapped & has_zeros & (variance < 9 * allowance), allowance, 0.0)


def _repeats(be: Backend, matches: Array) -> Array:
    return be.xp.sum(be.asarray(matches), axis=-1) > 1
