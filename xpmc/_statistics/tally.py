"""The distribution of f, as the weight that each independent group has put into each of many fine bins."""

import math

from xpmc._backends import Array, Backend, Record
from .summary import ALL_ZERO, Grouping


class Tally(Record):
    """For P outputs, L groups and B bins, of which the first and the last are open."""

    exponent: Array
    """All weights are in units of this power of two."""
    masses: Array
    """(P, L, B). The sum of the weights."""
    excesses: Array | None
    """(P, L, B). The sum of each weight times its value's distance from the bin's anchor; see `anchors_of`."""
    squares: Array
    """(P, B). The sum of the squares of the weights."""
    highs: Array
    """(P, B). The largest value seen, and the least. They are equal in a bin that holds an atom alone."""
    lows: Array


def anchors_of(be: Backend, edges: Array) -> Array:
    """For each bin, its lower edge; or for the first, its upper one."""
    return be.xp.concat([edges[:, :1], edges], axis=1)


def tally(
    be: Backend, values: Array, weights: Array, shift: Array | None, edges: Array, grouping: Grouping, excesses: bool
) -> Tally:
    """Sort `values` (P, rows), with `weights · 2**shift` (rows,), into the bins between rising `edges` (P, B − 1)."""
    xp, (outputs, rows), bins, groups = be.xp, values.shape, edges.shape[1] + 1, grouping.groups
    counts = weights > 0
    values = values if be.surely(counts) else xp.where(counts, values, 0.0)
    fixed = be.stop_gradient(values)
    index = xp.stack([be.integers(xp.searchsorted(edges[i, :], fixed[i, :], side="right")) for i in range(outputs)])
    index = index + be.integers(be.arange(outputs))[:, None] * bins

    def flat(*arrays: Array) -> Array:
        return xp.stack([xp.reshape(xp.broadcast_to(array, (outputs, rows)), (-1,)) for array in arrays])

    by_bin = be.segments(be, xp.reshape(index, (-1,)), outputs * bins)
    by_cell = be.segments(be, xp.reshape(index * groups + grouping.labels(rows), (-1,)), outputs * bins * groups)
    terms = [weights]
    if excesses:
        terms.append(weights * (values - be.lookup(xp.reshape(anchors_of(be, edges), (-1,)), index)))
    sums = xp.matrix_transpose(xp.reshape(by_cell.sums(flat(*terms)), (-1, outputs, bins, groups)))
    ends = by_bin.maxima(flat(*(xp.where(counts, side, -math.inf) for side in (fixed, -fixed))))
    return Tally(
        exponent=xp.where(xp.any(counts), be.asarray(0.0) if shift is None else xp.max(shift), ALL_ZERO),
        masses=sums[0, ...],
        excesses=sums[1, ...] if excesses else None,
        squares=xp.reshape(by_bin.sums(flat(be.stop_gradient(weights) ** 2)), (outputs, bins)),
        highs=xp.reshape(ends[0, :], (outputs, bins)),
        lows=-xp.reshape(ends[1, :], (outputs, bins)),
    )


def merge_tallies(be: Backend, a: Tally, b: object) -> Tally:
    assert isinstance(b, Tally)
    xp, exponent = be.xp, be.xp.maximum(a.exponent, b.exponent)
    left, right = (be.ldexp(be.asarray(1.0), part.exponent - exponent) for part in (a, b))
    return Tally(
        exponent=exponent,
        masses=a.masses * left + b.masses * right,
        excesses=None if a.excesses is None else a.excesses * left + b.excesses * right,
        squares=a.squares * (left * left) + b.squares * (right * right),
        highs=xp.maximum(a.highs, b.highs),
        lows=xp.minimum(a.lows, b.lows),
    )
