"""Sums and maxima of rows that are sorted into many segments, at a cost that does not grow with their number."""

import functools
import math
from collections.abc import Callable
from typing import Any

from .trees import Array


class Segments:
    """Row i belongs to segment `index[i]`, of `count`. Both reductions take (C, rows) and give (C, count).

    This default sorts the rows and scans them. Unlike an atomic scatter, its order of addition never varies; and
    unlike differences of a running total, it loses no precision in a segment with a small sum.
    """

    def __init__(self, be: Any, index: Array, count: int) -> None:
        self.be, self.index, self.count = be, index, count

    def sums(self, values: Array) -> Array:
        return self._reduced(values, self.be.xp.add, 0.0)

    def maxima(self, values: Array) -> Array:
        """−∞ for an empty segment."""
        return self._reduced(values, self.be.xp.maximum, -math.inf)

    @functools.cached_property
    def _sorted(self) -> tuple[Array, ...]:
        """The order that sorts the rows, the start of each sorted row's segment, and each segment's start and stop."""
        be, xp = self.be, self.be.xp
        order = be.falling_order(-self.index)
        index = xp.take(self.index, order)
        bounds = be.integers(xp.searchsorted(index, be.arange(self.count + 1, index.dtype)))
        return order, xp.take(bounds, index), bounds[:-1], bounds[1:]

    def _reduced(self, values: Array, combine: Callable[[Array, Array], Array], nothing: float) -> Array:
        be, xp, (order, own_start, starts, stops) = self.be, self.be.xp, self._sorted
        places = be.arange(order.shape[0], xp.int32)

        def doubled(state: tuple[Array, Array]) -> tuple[Array, Array]:
            reach, partial = state
            earlier = xp.take(partial, xp.maximum(places - reach, own_start), axis=1)
            return 2 * reach, xp.where(places - reach >= own_start, combine(partial, earlier), partial)

        start = (be.integers(1), xp.take(values, order, axis=1))
        scanned = be.repeat(doubled, start, (order.shape[0] - 1).bit_length())[1]
        return xp.where(stops > starts, xp.take(scanned, xp.maximum(stops - 1, 0 * stops), axis=1), nothing)
