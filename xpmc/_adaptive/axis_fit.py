"""Choose the pieces of each infinite axis's map, so that it starves nothing that the scan saw.

The map starts as one piece, at the largest peak. It is then checked against every point of the scan, and gains a piece
for the worst that it starves, until there is none. That finds further peaks, and also the tail of a narrow peak that
the cut to a wider piece has taken from it.
"""

import math

from xpmc._backends import Array, Backend, Record, compiled
from xpmc._distributions.domains.open_axes import OpenAxes, usual_log_density

_MOST_PIECES = 32  # enough for a peak in every fourth power of ten that is scanned
_NEGLIGIBLE, LARGE_TERM = 1e-9, 10.0  # a place with less of the mass, or smaller terms against the mean, needs no piece
_STEEP, _ROUND_OFF = (
    100.0,
    1e-14,
)  # terms that change faster across the cube form a spike, unless it holds next to nothing
_STARVED = 5e-3  # a feature that gets a smaller share of its piece's points is too thinly sampled for a learner
_STARVED_ALONG_A_LINE = 1e-4  # with several axes, a peak along one may be only a slanted ridge, so it must be narrower
_STRIDE = 16.0  # a piece so many times wider than its neighbour still resolves the tail that it takes over
FLANK, TOP, MEASURED = 0.0, 1.0, 2.0  # kinds of point, in rising order of their claim to a piece


class Profile(Record):
    """What the scan saw along each of A axes. Each is (A, points), and f is scaled to have a total mass of 1."""

    y: Array
    kinds: Array
    spans: Array
    """For a point that is no `FLANK`, the width of its peak."""
    heights: Array
    """Of f. This and the rest are logs."""
    masses: Array
    slopes: Array
    """Of f, toward the neighbour where that is steeper."""
    changes: Array
    """The mass by which f differs from a constant, up to that neighbour."""


class _Pieces(Record):
    """(A, `_MOST_PIECES`), in the order in which they were added. A free place has an infinite center."""

    centers: Array
    scales: Array

    def as_axes(self, be: Backend) -> OpenAxes:
        xp, order = be.xp, be.falling_order(-self.centers)
        centers, scales = (xp.take_along_axis(part, order, axis=1).T for part in (self.centers, self.scales))
        is_used = centers < math.inf
        return OpenAxes(
            counts=xp.sum(be.asarray(is_used), axis=0), centers=xp.where(is_used, centers, 0.0), scales=scales
        )


def at_best(be: Backend, scores: Array, values: Array) -> Array:
    """Along the last axis, which is kept."""
    return be.xp.take_along_axis(values, be.falling_order(scores)[..., :1], axis=-1)


def fitted_axes(be: Backend, seen: Profile, start: Array, is_a_line: bool, traced: bool) -> OpenAxes:
    """For the A axes alone, which begin at `start` (A, 1). `is_a_line` says that the box has no other axis."""
    wanted, pieces = _first_piece(be, seen, start, _STARVED if is_a_line else _STARVED_ALONG_A_LINE)
    if traced:
        pieces = be.repeat(lambda so_far: _mended(be, seen, start, so_far)[0], _padded(be, pieces), _MOST_PIECES - 1)
    elif be.holds(be.xp.any(wanted)):
        for _ in range(_MOST_PIECES - 1):
            more, has_grown = _mended(be, seen, start, _padded(be, pieces, pieces.centers.shape[1] + 1))
            if not be.holds(be.xp.any(has_grown & wanted)):
                break
            pieces = more
    axes = pieces.as_axes(be)
    return axes._replace(counts=be.xp.where(wanted[:, 0], axes.counts, 0.0))


def _padded(be: Backend, pieces: _Pieces, places: int = _MOST_PIECES) -> _Pieces:
    shape = pieces.centers.shape[0], places - pieces.centers.shape[1]
    centers = be.xp.concat([pieces.centers, be.full(shape, math.inf)], axis=1)
    return _Pieces(centers=centers, scales=be.xp.concat([pieces.scales, be.full(shape, 1.0)], axis=1))


def _has_large_terms(be: Backend, seen: Profile, log_density: Array) -> Array:
    """Except in a tail whose terms are still large where the scan ends. No pieces cure that, and they would hide it."""
    xp, is_large = be.xp, seen.heights - log_density > math.log(LARGE_TERM)
    is_wanted = is_large & (seen.masses > math.log(_NEGLIGIBLE))
    is_peak = (seen.kinds > FLANK) & (seen.masses > math.log(_NEGLIGIBLE))
    for outward in (seen.y, -seen.y):
        runs_away = xp.any(is_large & (outward == xp.max(outward, axis=1, keepdims=True)), axis=1)[:, None]
        is_beyond = outward > xp.max(xp.where(is_peak, outward, -math.inf), axis=1, keepdims=True)
        is_wanted = is_wanted & ~(runs_away & is_beyond)
    return is_wanted


@compiled
def _first_piece(be: Backend, seen: Profile, start: Array, starved: float) -> tuple[Array, _Pieces]:
    """Whether the usual map starves anything; and a piece at the largest peak."""
    xp, usual = be.xp, usual_log_density(be, start, seen.y)
    distance = xp.where(start == -math.inf, xp.abs(seen.y), seen.y - start)
    chance = usual + xp.log(xp.where(seen.kinds > FLANK, seen.spans, 1 + distance))
    is_thin = chance < xp.log(xp.where(distance > 1 / math.sqrt(_STARVED), be.asarray(_STARVED), starved))
    wanted = xp.any(_has_large_terms(be, seen, usual) & is_thin, axis=1)[:, None]
    claims = _claims(be, seen.kinds, seen.masses, seen.masses > math.log(_NEGLIGIBLE))
    return wanted, _Pieces(centers=at_best(be, claims, seen.y), scales=at_best(be, claims, seen.spans))


def _claims(be: Backend, kinds: Array, masses: Array, counts: Array) -> Array:
    return be.xp.where(counts, masses - 2 * math.log(_ROUND_OFF) * kinds, -math.inf)


@compiled
def _mended(be: Backend, seen: Profile, start: Array, pieces: _Pieces) -> tuple[_Pieces, Array]:
    """With one more piece on each axis that has a starved point; and which axes had one."""
    xp, axes, is_used = be.xp, pieces.as_axes(be), pieces.centers < math.inf
    density = axes.log_density_in_piece(be, start[:, 0], seen.y.T).T
    # What lies beside a piece's center varies on the scale of its distance from there.
    distances = xp.hypot(seen.y[..., None] - pieces.centers[:, None, :], pieces.scales[:, None, :])
    near = xp.min(distances, axis=-1)
    widths = xp.where(seen.kinds > FLANK, xp.minimum(near, seen.spans), near)
    is_thin = density + xp.log(widths) < math.log(_STARVED)
    is_large = _has_large_terms(be, seen, density) & (is_thin | ((seen.kinds == MEASURED) & (near > 2 * seen.spans)))
    # The flanks of a lone peak are left to the learners, which do far better without cuts.
    count = xp.sum(be.asarray(is_used), axis=1, keepdims=True)
    is_large = is_large & ((seen.kinds > FLANK) | (count > 1))
    # Just past a cut, even small terms can form a spike that no point hits. Beyond the outer pieces there is no cut.
    last = xp.max(xp.where(is_used, pieces.centers, -math.inf), axis=1, keepdims=True)
    is_between = (seen.y > xp.min(pieces.centers, axis=1, keepdims=True)) & (seen.y < last)
    is_steep = (seen.slopes - 2 * density > math.log(_STEEP)) & (seen.changes > math.log(_ROUND_OFF))
    is_spike = is_between & is_steep & (density + xp.log(near) < math.log(_STARVED))
    kinds = xp.where(is_large, seen.kinds, FLANK)
    claims = _claims(be, kinds, xp.where(is_large, seen.masses, seen.changes), is_large | is_spike)
    y, kind, span = (at_best(be, claims, part) for part in (seen.y, kinds, seen.spans))
    center, scale = _beside(be, pieces, y)
    has_grown = xp.any(claims > -math.inf, axis=1)[:, None]
    is_new = has_grown & (be.arange(is_used.shape[1]) == count)
    centers = xp.where(is_new, xp.where(kind > FLANK, y, center), pieces.centers)
    scales = xp.where(is_new, xp.where(kind > FLANK, span, scale), pieces.scales)
    return _Pieces(centers=centers, scales=scales), has_grown


def _beside(be: Backend, pieces: _Pieces, y: Array) -> tuple[Array, Array]:
    """The center and scale of a piece that takes over the tail at `y` from the nearest one, well short of the next."""
    xp, distances = be.xp, be.xp.hypot(y - pieces.centers, pieces.scales)
    parent, distance = at_best(be, -distances, pieces.centers), xp.min(distances, axis=1, keepdims=True)
    side = xp.where(y < parent, be.asarray(-1.0), 1.0)
    gaps = side * (pieces.centers - parent)
    room = xp.min(xp.where(gaps > xp.abs(y - parent), gaps, math.inf), axis=1, keepdims=True)
    step = xp.minimum(_STRIDE * distance, xp.maximum(room / 2, xp.abs(y - parent)))
    return parent + side * step, step
