"""An allowance for a jump in f. Evenly spread replicates may have equally many points on each side, and so agree."""

from xpmc._backends import Array, Backend
from .moments import pool_groups
from .summary import Summary, over_columns

# If all replicates of n points agree about a jump of height J, their variance is 0, but the error is still about J/n.
# This factor makes the interval cover whenever such a tie is at all likely.
JUMP_FACTOR = 1.25


def jump_variance(
    be: Backend, summary: Summary, rows: Array, variance: Array, floor: Array, loads: Array | None, replicated: bool
) -> Array:
    """What to add to `variance`. `floor` is the round-off, and `loads` weighs the columns if there are several."""
    if summary.jump is not None:
        return (JUMP_FACTOR * over_columns(be, summary.jump, loads) / rows) ** 2
    allowance = (JUMP_FACTOR * _step_height(be, summary, variance <= (floor / 8) ** 2, loads is None) / rows) ** 2
    if replicated and summary.plain is not None and loads is None:
        allowance = allowance + _mapped_step_variance(be, summary, rows, variance + allowance)
    return allowance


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
