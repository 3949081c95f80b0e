"""The summary of every bin of a histogram, as if each were an output, in a few passes over the rows."""

import math
from typing import NamedTuple

from xpmc._backends import Array, Backend
from .moments import Moments, unpaired
from .summary import Summary, scaling_exponent, scaling_factor


class _BinnedColumn:
    """The `terms` (P, rows) sorted by bin and group. A row whose `index` equals `bins` lies in no bin."""

    def __init__(self, be: Backend, terms: Array, index: Array, bins: int, labels: Array, groups: int) -> None:
        xp, self.be, self.shape = be.xp, be, (terms.shape[0], bins + 1, groups)
        self.cells, fixed = be.segments(be, index * groups + labels, (bins + 1) * groups), be.stop_gradient(terms)
        # A bin's terms are 0 at the points of other bins, so 0 counts among its extremes unless it holds every point.
        is_full = self.cells.sums(xp.ones_like(fixed[:1, :])) == terms.shape[1] // groups
        zeros = xp.where(is_full, -math.inf, be.asarray(0.0))
        highs, lows = (xp.reshape(xp.maximum(self.cells.maxima(side), zeros), self.shape) for side in (fixed, -fixed))
        sizes = xp.max(xp.maximum(highs, lows), axis=-1)
        exponent = scaling_exponent(be, sizes)
        factor = be.full(sizes.shape, 1.0) if exponent is None else scaling_factor(be, exponent)
        self.scaled = terms if be.surely(factor == 1) else terms * xp.take(factor, index, axis=1)
        self.exponent = (0 * sizes if exponent is None else exponent)[:, :-1]
        self.highs, self.lows = (highs * factor[..., None])[:, :-1, :], (-lows * factor[..., None])[:, :-1, :]

    def group_means(self, values: Array) -> Array:
        """(P, bins, groups)."""
        sums = self.be.xp.reshape(self.cells.sums(values), self.shape)
        # A term that is not finite spoils every bin, as it may not be known which one it belongs to.
        spoiled = 0 * self.be.xp.sum(self.be.stop_gradient(sums), axis=(1, 2), keepdims=True)
        return sums[:, :-1, :] * (self.shape[2] / values.shape[1]) + spoiled


class BinnedRows(NamedTuple):
    index: Array
    """The bin of each row, which is `bins` if it lies in none."""
    bins: int
    labels: Array
    """The group of each row. Groups are independent, and share one distribution."""
    groups: int


def summarize_bins(be: Backend, columns: Array, shift: Array | None, rows: BinnedRows, parts: int) -> Summary:
    """For the terms `columns · 2**shift` (P, K, rows), of which a second column is a denominator for all bins.

    `parts` is 2 if the P outputs are real parts followed by imaginary ones, and otherwise 1.
    """
    xp, (outputs, width, count) = be.xp, columns.shape
    found = [_BinnedColumn(be, columns[:, 0, :], *rows)]
    if width == 2:
        found.append(_BinnedColumn(be, columns[:, 1, :], 0 * rows.index, 1, rows.labels, rows.groups))

    def stacked(each: list[Array]) -> Array:
        return xp.stack(xp.broadcast_arrays(*each), axis=2)

    def by_output(array: Array) -> Array:
        rest = array.shape[2:]
        split = xp.reshape(array, (parts, outputs // parts, rows.bins, *rest))
        return xp.reshape(xp.permute_dims(split, (0, 2, 1, *range(3, split.ndim))), (-1, *rest))

    def mean_product(i: int, j: int) -> Array:
        return xp.mean(found[min(i, j)].group_means(be.stop_gradient(found[i].scaled * found[j].scaled)), axis=-1)

    def moments(units: int, mean: Array, spread: Array) -> Moments:
        return unpaired(be.constant(float(units)), mean, xp.zeros_like(mean), spread)

    means = xp.matrix_transpose(by_output(stacked([column.group_means(column.scaled) for column in found])))
    products = [xp.broadcast_arrays(*(mean_product(i, j) for j in range(width))) for i in range(width)]
    squares = by_output(stacked([xp.stack(row, axis=-1) for row in products]))
    mean = be.stop_gradient(xp.mean(means, axis=1, keepdims=True))
    highs, lows = (by_output(stacked([getattr(column, side) for column in found])) for side in ("highs", "lows"))
    exponent = stacked([column.exponent for column in found])
    return Summary(
        exponent=by_output(exponent if shift is None else exponent + shift[:, None, :]),
        units=moments(count // rows.groups, means, be.full((*means.shape, width), 0.0)),
        points=moments(count, mean, squares[:, None, ...] - mean[..., :, None] * mean[..., None, :]),
        plain=None,
        history=None,
        highs=highs,
        lows=lows,
        # The edges of a bin are jumps.
        jump=xp.max(xp.maximum(highs, -lows), axis=-1) * be.asarray(be.arange(width) == 0),
    )
