"""A map for an infinite axis, fitted to the peaks of f along it.

The axis is cut into pieces, for its peaks and their tails. Each gets an equal share of the points, by the rational map
x = center + scale·(p/q − q/p)/2, where p = 1 − q runs over the values that keep x within the piece.
"""

import math

from xpmc._backends import Array, Backend, Record

OpenLimits = tuple[tuple[float, ...], tuple[float, ...]]


class OpenAxes(Record):
    """Each axis has `counts` pieces, or 0 to keep its usual map. All are in the orientation that `upward` gives."""

    counts: Array
    """(dimension,)."""
    centers: Array
    """(pieces, dimension). The first `counts` centers of each axis are in increasing order."""
    scales: Array

    def place(self, be: Backend, a: Array, b: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """For `u` and 1 − `u` (rows, dimension): the points, and the log slope of each axis."""
        xp, (side, start), counts = be.xp, upward(be, a, b), be.clip(self.counts, 1.0, math.inf)
        piece = xp.minimum(xp.floor(u * counts), counts - 1)
        center, scale, start, below, above = self._of_pieces(be, start, piece)
        rise, fall = u * counts - piece, v * counts - (counts - 1 - piece)
        rise, fall = (be.clip(part, 2 * math.sqrt(be.tiny), 1.0) for part in (rise, fall))
        kept = 1 - below - above
        p, q = below + kept * rise, above + kept * fall
        from_center = scale / 2 * (p / q - q / p)
        # Near a finite limit, x is measured from that limit, which avoids cancellation.
        from_start = scale / 2 * kept * rise * (1 / (q * (1 - below)) + 1 / (p * (below + be.tiny)))
        x = xp.where(xp.isfinite(start) & (from_start < xp.abs(from_center)), start + from_start, center + from_center)
        return side * x, xp.log(scale * kept * counts / 2) + xp.log(p * p + q * q) - 2 * xp.log(p * q)

    def cdf(self, be: Backend, a: Array, b: Array, x: Array) -> Array:
        """The inverse of `place`, for `x` (…, dimension)."""
        side, start = upward(be, a, b)
        piece = self._piece_at(be, side * x)
        center, scale, _, below, above = self._of_pieces(be, start, piece)
        within = (rational_cdf(be, (side * x - center) / scale) - below) / (1 - below - above)
        return (piece + within) / be.clip(self.counts, 1.0, math.inf)

    def log_density_in_piece(self, be: Backend, start: Array, y: Array) -> Array:
        """At `y` (…, dimension) on axes that run upward from `start`, among the points of the piece that holds it."""
        center, scale, _, below, above = self._of_pieces(be, start, self._piece_at(be, y))
        return rational_logpdf(be, (y - center) / scale) - be.xp.log(scale * (1 - below - above))

    def _piece_at(self, be: Backend, y: Array) -> Array:
        return be.xp.sum(be.asarray(y[..., None, :] >= self._ends(be)), axis=-2)

    def _ends(self, be: Backend) -> Array:
        """The upper end of each piece. It divides the gap to the next center in the ratio of the two scales."""
        xp, pieces = be.xp, self.centers.shape[0]
        later = be.integers(be.clip(be.arange(pieces) + 1, 0.0, pieces - 1.0))
        gaps, scales = xp.take(self.centers, later, axis=0) - self.centers, xp.take(self.scales, later, axis=0)
        ends = self.centers + gaps * (self.scales / (self.scales + scales))
        return xp.where(be.arange(pieces)[:, None] + 1 < self.counts, ends, math.inf)

    def _of_pieces(self, be: Backend, start: Array, piece: Array) -> list[Array]:
        """For each `piece` (…, dimension): its center, scale and start, and the p and q that lie outside it."""
        xp, ends, dimension = be.xp, self._ends(be), self.centers.shape[1]
        starts = xp.concat([xp.reshape(start, (1, dimension)), ends[:-1, :]], axis=0)
        below, above = (rational_cdf(be, gap / self.scales) for gap in (starts - self.centers, self.centers - ends))
        index = be.integers(piece * dimension + be.arange(dimension))
        tables = (self.centers, self.scales, starts, below, above)
        return [be.lookup(xp.reshape(table, (-1,)), index) for table in tables]


def upward(be: Backend, a: Array, b: Array) -> tuple[Array, Array]:
    """A sign that makes each infinite axis run up to +∞, and where it then starts."""
    xp = be.xp
    side = xp.where(xp.maximum(a, b) == math.inf, be.asarray(1.0), -1.0)
    return side, xp.minimum(side * a, side * b)


def usual_log_density(be: Backend, start: Array, y: Array) -> Array:
    """That of an axis with no pieces, which runs upward from `start`."""
    return be.xp.where(start == -math.inf, rational_logpdf(be, y), -2 * be.xp.log1p(y - start))


def rational_cdf(be: Backend, t: Array) -> Array:
    tail = 1 / (1 + be.xp.abs(t) + be.xp.hypot(t, be.asarray(1.0)))
    return be.xp.where(t < 0, tail, 1 - tail)


def rational_logpdf(be: Backend, t: Array) -> Array:
    root = be.xp.hypot(t, be.asarray(1.0))
    return -be.xp.log(2 * root) - be.xp.log(root + 1)
