"""Everything that is kept of a block of terms, in a size that does not depend on how many there were."""

import math
from typing import Any

from xpmc._backends import Array, Backend, Record, fusable
from .batch_means import Batches, deal, merge_batches
from .moments import Moments, group_means, measure, measure_history, measure_weighted, merge_moments, rescale_moments

ALL_ZERO = -(2.0**20)  # the exponent of a column of zeros: lower than any other
_EXTREMES_BUDGET = 2**21


class Summary(Record):
    """Statistics of columns (P, K, rows), each divided by 2**exponent so that its squares stay in range."""

    exponent: Array | None
    """(P, K), or None if every exponent is 0."""
    units: Moments
    points: Moments | None
    """The moments of single rows, where they are not the units."""
    plain: Moments | None
    """The moments that plain sampling would see, where a point set or a map weights its rows."""
    history: Moments | None
    highs: Array
    """(P, K, G), the largest term in each of G interleaved buckets. Unlike a top-k, these merge by a maximum."""
    lows: Array
    jump: Array | None
    batches: Batches | None = None
    """Under a trace, where the groups are not replicates. They give the error of a gradient."""


class Grouping:
    """Independent rows, split into equal groups. Point sets with other units override this."""

    rows_are_units = True
    is_weighted = False
    """Whether the mean of the units differs from the unweighted mean of the rows."""
    unit_weight = 1

    def __init__(self, be: Backend, groups: int) -> None:
        self.be, self.groups = be, groups

    def split(self, deviations: Array, *inner: int) -> Array:
        """(P, K, rows) as (P, K, groups, *inner)."""
        return self.be.xp.reshape(deviations, (*deviations.shape[:2], self.groups, *inner))

    def units(self, center: Array, deviations: Array) -> tuple[Array, Array | None]:
        """From deviations (P, K, rows), the units (P, K, L, m) and any contrasts to take the spread from."""
        return self.split(deviations, -1), None

    def labels(self, rows: int) -> Array:
        """The group of each row."""
        return self.be.integers(self.be.arange(rows, self.be.xp.int32) // (rows // self.groups))

    def leading(self, rows: int) -> tuple["Grouping", int] | None:
        """The grouping and rows of the whole units in a block's first `rows`; None if they estimate nothing."""
        return (self, rows - rows % self.groups) if self.rows_are_units and rows >= 16 else None

    def jump(self, deviations: Array) -> Array | None:
        """The largest jump (P, K) between the terms at neighbouring points, if the points have an order."""
        return None

    def linear_jumps(self, deviations: Array) -> Array:
        """What to add to the contrasts to allow for a jump. Unlike `jump` it is linear, so it serves a gradient too."""
        return 0.0

    def mixed_rows(self, rows: int, buckets: int) -> Array | None:
        """An order in which to deal the rows into buckets, if their own would put like points together."""
        return None


def summarize(
    be: Backend,
    columns: Array,
    grouping: Grouping,
    *,
    buckets: int,
    index: Any = 0,
    shift: Array | None = None,
    unweighted: tuple[Array, Array] | None = None,
    counts: Array | None = None,
    cross: bool = False,
    means_only: bool = False,
    in_batches: bool = False,
) -> Summary:
    """Summarise the terms `columns · 2**shift` of block number `index`.

    `unweighted` holds the columns before a point set's or a map's weights, and those weights. `counts` asks for a
    history: the moments of that many leading units. `means_only` saves memory where the groups are replicates.
    """
    xp, rows = be.xp, columns.shape[-1]
    outputs = columns.shape[0] * columns.shape[1]
    buckets = max(4, min(buckets, 1 << max(_EXTREMES_BUDGET // outputs, 1).bit_length() - 1))
    # Evenly spread blocks all have their extremes in the same rows, so each block shifts its buckets cyclically.
    turn = None if isinstance(index, int) and index == 0 else (index % buckets) * (rows % buckets | 1)
    deviations, center, highs, lows, exponent, factor = centered_columns(be, columns, buckets, turn)
    if (order := grouping.mixed_rows(rows, buckets)) is not None:
        highs, lows = centered_columns(be, xp.take(be.stop_gradient(columns), order, axis=2), buckets, turn)[2:4]
    if shift is not None:
        exponent = xp.broadcast_to(shift, highs.shape[:-1]) if exponent is None else exponent + shift
    units, contrasts = grouping.units(center, deviations)
    units = xp.permute_dims(units, (0, 2, 1, 3))
    contrasts = None if contrasts is None else xp.permute_dims(contrasts, (0, 2, 1, 3))
    center = xp.permute_dims(center, (0, 2, 1))
    weight, recenter = grouping.unit_weight, not grouping.rows_are_units
    if means_only and contrasts is None and counts is None and not cross:
        moments = group_means(be, center, units, weight)
    else:
        moments = measure(be, center, units, contrasts=contrasts, weight=weight, recenter=recenter, cross=cross)

    fixed = be.stop_gradient(deviations)
    points = plain = None
    if not grouping.rows_are_units:
        offset = None if grouping.is_weighted else xp.mean(be.stop_gradient(moments.offset), axis=1, keepdims=True)
        points = measure(be, center, fixed[:, None, ...], recenter=False, offset=offset)
    if unweighted is not None:
        values, weights = be.stop_gradient(unweighted)
        plain = measure_weighted(be, values if factor is None else values * factor, weights)
    summary = Summary(
        exponent=exponent,
        units=moments,
        points=points,
        plain=plain,
        history=None if counts is None else measure_history(be, moments, center, units, contrasts, counts),
        highs=highs,
        lows=lows,
        jump=grouping.jump(fixed),
    )
    if not in_batches:
        return summary
    contrasts = None if contrasts is None else contrasts + grouping.linear_jumps(deviations)
    return summary._replace(batches=deal(be, moments, units, contrasts, index))


@fusable
def centered_columns(be: Backend, columns: Array, buckets: int, turn: Any) -> tuple[Array, ...]:
    """Scale each column by a power of two, and subtract a center that is near its mean.

    Gives the deviations, the centers, the scaled highs and lows, and the exponents and factors unless all are 0 and 1.
    """
    xp, rows = be.xp, columns.shape[-1]
    highs, lows = _extremes(be, be.stop_gradient(columns), buckets, turn)
    exponent = scaling_exponent(be, xp.maximum(xp.max(highs, axis=-1), -xp.min(lows, axis=-1)))
    factor = None
    if exponent is not None:
        factor = scaling_factor(be, exponent)[..., None]
        columns, highs, lows = columns * factor, highs * factor, lows * factor
    # Any value near the mean serves as the center, and a few rows give one without a full pass.
    few = be.every(be.stop_gradient(columns), max(rows // 64, 1))
    center = few[..., :1] + xp.sum(few - few[..., :1], axis=-1, keepdims=True) / few.shape[-1]
    return columns - center, center, highs, lows, exponent, factor


def _extremes(be: Backend, columns: Array, buckets: int, turn: Any) -> tuple[Array, Array]:
    xp, (*leading, rows) = be.xp, columns.shape
    whole = rows - rows % buckets
    found = []
    for pick, both, nothing in ((xp.max, xp.maximum, -math.inf), (xp.min, xp.minimum, math.inf)):
        best = pick(xp.reshape(columns[..., :whole], (*leading, -1, buckets)), axis=-2) if whole else None
        if whole < rows:
            rest = xp.concat([columns[..., whole:], be.full((*leading, buckets - rows % buckets), nothing)], axis=-1)
            best = rest if best is None else both(best, rest)
        found.append(best)
    if turn is None:
        return found[0], found[1]
    source = (be.arange(buckets, xp.int32) - turn) % buckets
    return xp.take(found[0], source, axis=-1), xp.take(found[1], source, axis=-1)


def safe_range(be: Backend) -> int:
    """Terms within 2**±this need no scaling: even their fourth powers fit."""
    return be.max_exponent // 5


def scaling_exponent(be: Backend, magnitude: Array) -> Array | None:
    """The power of two to divide terms of each `magnitude` by; None if none needs it."""
    xp, limit = be.xp, be.max_exponent - 3
    moderate = (magnitude < 2.0 ** safe_range(be)) & (magnitude > 2.0 ** -safe_range(be))
    if be.surely(moderate):
        return None
    exponent = be.clip(xp.floor(xp.log2(magnitude)), -limit, limit)
    return xp.where(magnitude == 0, ALL_ZERO, xp.where(moderate | xp.isnan(magnitude), 0.0, exponent))


def scaling_factor(be: Backend, exponent: Array) -> Array:
    return be.power_of_two(be.xp.where(exponent == ALL_ZERO, 0.0, -exponent))


def exponent_of(be: Backend, summary: Summary) -> Array:
    return be.full(summary.highs.shape[:-1], 0.0) if summary.exponent is None else summary.exponent


def over_columns(be: Backend, each: Array, loads: Array | None) -> Array:
    """The sum of `each` (P, K) over its columns, weighted by `loads`. With no `loads` there is only one column."""
    return each[..., 0] if loads is None else be.xp.sum(each * loads, axis=-1)


def _rescaled(be: Backend, summary: Summary, exponent: Array) -> Summary:
    # Never quite 0, which would turn the infinities of empty buckets into NaN.
    factor = be.power_of_two(be.clip(exponent_of(be, summary) - exponent, 2 - be.max_exponent, 0.0))
    moments = {
        name: rescale_moments(be, part, factor)
        for name in ("units", "points", "plain", "history")
        if (part := getattr(summary, name)) is not None
    }
    if (batches := summary.batches) is not None:
        summary = summary._replace(batches=batches._replace(residuals=batches.residuals * factor[:, None, :, None]))
    return summary._replace(
        exponent=exponent,
        highs=summary.highs * factor[..., None],
        lows=summary.lows * factor[..., None],
        jump=None if summary.jump is None else summary.jump * factor,
        **moments,
    )


def merge_summaries(be: Backend, a: Summary, b: Summary) -> Summary:
    xp = be.xp
    if a.exponent is not None or b.exponent is not None:
        exponent = xp.maximum(exponent_of(be, a), exponent_of(be, b))
        a, b = _rescaled(be, a, exponent), _rescaled(be, b, exponent)

    def both(left: Moments | None, right: Moments | None) -> Moments | None:
        return None if left is None or right is None else merge_moments(be, left, right)

    if a.batches is not None and b.batches is not None:
        a = a._replace(batches=merge_batches(a.batches, b.batches, a.units, b.units))
    return a._replace(
        units=merge_moments(be, a.units, b.units),
        points=both(a.points, b.points),
        plain=both(a.plain, b.plain),
        history=both(a.history, b.history),
        highs=xp.maximum(a.highs, b.highs),
        lows=xp.minimum(a.lows, b.lows),
        jump=None if a.jump is None else xp.maximum(a.jump, b.jump),
    )
