"""Find the location and scale of f on each infinite axis, in whatever units it is written.

Each axis is scanned on a logarithmic grid, with the others held where f is large. The best peaks are then located
and measured. An axis gets a map of its own only if the usual one, of scale 1, would starve one of them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, Record, compiled
from xpmc._designs.base import Request
from xpmc._distributions.domains.open_axes import OpenAxes, OpenLimits, rational_logpdf
from .pilot.observer import OutOfReach, Pilot
from .pilot.rounds import Observation
from .pilot.stages import Points
from .pilot.weights import log_sum_exp

_USUAL_SIZE, _MOST_SIZE, _MOST_NUMBERS = 2**12, 2**14, 2**21  # the grids are held in memory, and finer ones gain little
_LEAST_GRID, _DIAGONAL = 48, 128  # with fewer points over 60 powers of ten, a peak would fall between them
_ZOOMS, _ZOOM_POINTS, _WIDTHS = 4, 16, 24  # they place a peak 4,096 times finer than the grid, and try widths to 2⁻²¹
_FOR_A_PEAK = _ZOOMS * _ZOOM_POINTS + 2 * _WIDTHS  # the evaluations to measure one
_NEGLIGIBLE, _LARGE_TERM = 1e-6, 10.0  # a peak with less of the mass, or smaller terms against the mean, needs no map
_STARVED = 5e-3  # a peak that gets a smaller share of the points is too thinly sampled for a learner
_STARVED_ALONG_A_LINE = 1e-4  # with several axes, a peak along one may be only a slanted ridge, so it must be narrower


class _Axes(Record):
    """The A infinite axes, turned to run upward. Arrays are (A, 1) unless noted."""

    which: Array
    """(A, dimension), true at each one's coordinate."""
    side: Array
    start: Array
    grid: Array
    """(A, G), rising."""

    def reach(self, be: Backend, y: Array) -> Array:
        """The distance to the nearer of the start and, if that lies inside, 0. The grid is even in its log."""
        xp = be.xp
        return xp.minimum(y - self.start, xp.where(self.start < 0, xp.abs(y), math.inf))


class _Peaks(Record):
    """Each is (A, peaks)."""

    centers: Array
    heights: Array
    widths: Array
    masses: Array
    """Like the heights, as logs."""


def scan_size(request: Request) -> int:
    """The most evaluations that it takes."""
    if request.open_limits is None:
        return 0
    wanted = max(
        _USUAL_SIZE if request.sequential else request.budget // 16, 2 * _FOR_A_PEAK * (request.dimension or 1), 1024
    )
    return min(wanted, request.budget // 8, _MOST_SIZE, _MOST_NUMBERS // request.width)


def fit_open_axes(pilot: Pilot, limits: OpenLimits, budget: int) -> OpenAxes | None:
    """None if every axis keeps its usual map, or `budget` is too small to tell."""
    a, b = map(np.array, limits)
    be, is_open = pilot.be, (np.isinf(a) | np.isinf(b)) & (a != b)
    count, sweeps = int(is_open.sum()), 1 if is_open.sum() == 1 else 2
    peaks = 4 if budget >= 8 * _FOR_A_PEAK * count else 1
    points = ((budget - (sweeps - 1) * _DIAGONAL) // max(count, 1) - peaks * _FOR_A_PEAK) // sweeps
    if not count or points < _LEAST_GRID:
        return None
    axes, base, diagonal = _lay_out(be, a, b, is_open, points)

    def look(y: Array) -> Array:
        return _along(be, pilot.explore(Points(_off_base(be, axes, base, y), None)), axes, y)

    try:
        if count > 1:
            base = _best_of(be, base, diagonal, pilot.explore(Points(diagonal[0], None)))
            base = _moved(be, axes, base, look(axes.grid))
        found = _measure(be, axes, look, peaks)
    except OutOfReach:
        return None
    fitted = _pieces(be, axes, found, _STARVED if pilot.dimension == 1 else _STARVED_ALONG_A_LINE)
    return None if be.holds(be.xp.all(fitted.counts == 0)) else fitted


def _offsets(be: Backend, count: int, least: float = 0.0) -> Any:
    """Densest around 1, where narrow peaks are most likely to be."""
    t, end = np.linspace(-1, 1, count), 72 if be.bits == 64 else 40
    offsets = np.exp(end * (0.3 * t + 0.7 * t**3))
    return offsets if offsets[0] >= least else np.geomspace(least, max(offsets[-1], least / be.eps**2), count)


def _lay_out(be: Backend, a: Any, b: Any, is_open: Any, points: int) -> tuple[_Axes, Array, tuple[Array, Array]]:
    """The axes; a point inside the box; and points along its diagonal, with the log volume that each stands for."""
    side = np.where(np.maximum(a, b) == math.inf, 1.0, -1.0)
    start = np.minimum(side * a, side * b)

    def grid(start: float) -> Any:
        if start >= 0:
            return start + _offsets(be, points, 64 * be.eps * start)
        around = _offsets(be, points // 2 if start == -math.inf else points * 2 // 5)
        found = np.concatenate([-around[::-1][around[::-1] < -start / 2], around])
        if start == -math.inf:
            return np.r_[found, 2 * found[-1]][:points]
        return np.r_[start + np.geomspace(-64 * be.eps * start, -0.49 * start, points - len(found)), found]

    anchor = np.where(is_open, np.maximum(start, 0), 0.0)
    with np.errstate(invalid="ignore"):
        inner = np.where(is_open, 0.0, a + 0.382 * (b - a))  # not the middle, where an odd f is 0

    def at(offsets: Any) -> Array:
        inside = anchor[:, None] + np.maximum(offsets, 64 * be.eps * anchor[:, None])
        return be.asarray(np.where(is_open[:, None], side[:, None] * inside, inner[:, None]))

    axes = _Axes(
        which=be.adopt(np.eye(len(a), dtype=bool)[is_open]),
        side=be.asarray(side[is_open, None]),
        start=be.asarray(start[is_open, None]),
        grid=be.asarray(np.stack([grid(low) for low in start[is_open]])),
    )
    offsets = _offsets(be, _DIAGONAL)
    # The base is used if f is 0 all along the diagonal. It lies near 0, where f is most often not 0 on the other axes.
    base = at(offsets[:1] if is_open.sum() > 1 else np.ones(1))[:, 0]
    return axes, base, (at(offsets), be.asarray(is_open.sum() * np.log(offsets)))


@compiled
def _off_base(be: Backend, axes: _Axes, base: Array, y: Array) -> Array:
    """(dimension, A·m): `base`, with one axis at a time at the values `y` (A, m). Any outside the box stay at it."""
    moves = axes.which.T[..., None] & (y > axes.start)
    return be.xp.reshape(be.xp.where(moves, axes.side * y, base[:, None, None]), (base.shape[0], -1))


@compiled
def _along(be: Backend, seen: Observation, axes: _Axes, y: Array) -> Array:
    return be.xp.where(y > axes.start, be.xp.reshape(seen.log_mass(), y.shape), -math.inf)


@compiled
def _best_of(be: Backend, base: Array, diagonal: tuple[Array, Array], seen: Observation) -> Array:
    masses = seen.log_mass() + diagonal[1]
    return be.xp.where(be.xp.max(masses) > -math.inf, be.at_largest(masses, diagonal[0].T), base)


def _at_best(be: Backend, scores: Array, values: Array) -> Array:
    """Along the last axis, which is kept."""
    return be.xp.take_along_axis(values, be.falling_order(scores)[..., :1], axis=-1)


@compiled
def _moved(be: Backend, axes: _Axes, base: Array, logs: Array) -> Array:
    xp, masses = be.xp, logs + be.xp.log(axes.reach(be, axes.grid))
    moves = axes.which & (xp.max(masses, axis=1, keepdims=True) > -math.inf)
    best = xp.sum(xp.where(moves, axes.side * _at_best(be, masses, axes.grid), 0.0), axis=0)
    return xp.where(xp.any(moves, axis=0), best, base)


def _measure(be: Backend, axes: _Axes, look: Callable[[Array], Array], peaks: int) -> _Peaks:
    low, high, is_peak = _brackets(be, axes, look(axes.grid), peaks)
    for _ in range(_ZOOMS):
        y = _between(be, low, high)
        low, high, centers, heights = _narrowed(be, axes, y, look(y), low, high)
    y, steps = _around(be, axes, centers)
    return _with_widths(be, centers, be.xp.where(is_peak, heights, -math.inf), steps, look(y))


@compiled
def _brackets(be: Backend, axes: _Axes, logs: Array, peaks: int) -> tuple[Array, Array, Array]:
    """The neighbours of the most promising local maxima of the mass, and whether there were so many."""
    xp, masses = be.xp, logs + be.xp.log(axes.reach(be, axes.grid))
    padded = be.clip(xp.concat([masses[:, :1] - 1, masses, masses[:, -1:] - 1], axis=1), -be.huge / 8, be.huge)
    beside = xp.maximum(padded[:, :-2], padded[:, 2:])
    # A point on the flank of a narrow peak is low, but far above its neighbours.
    promise = xp.where((masses > padded[:, :-2]) & (masses >= padded[:, 2:]), 2 * masses - beside, -math.inf)
    order = be.falling_order(promise)[:, :peaks]
    grid = xp.concat([axes.grid[:, :1], axes.grid, axes.grid[:, -1:]], axis=1)
    low, high, promise = (xp.take_along_axis(part, order, axis=1) for part in (grid[:, :-2], grid[:, 2:], promise))
    return low, high, promise > -math.inf


@compiled
def _between(be: Backend, low: Array, high: Array) -> Array:
    y = low[..., None] + (high - low)[..., None] * ((be.arange(_ZOOM_POINTS) + 0.5) / _ZOOM_POINTS)
    return be.xp.reshape(y, (low.shape[0], -1))


@compiled
def _narrowed(be: Backend, axes: _Axes, y: Array, logs: Array, low: Array, high: Array) -> tuple[Array, ...]:
    xp, shape, step = be.xp, (*low.shape, _ZOOM_POINTS), (high - low) / _ZOOM_POINTS
    masses = xp.reshape(xp.where(logs > -math.inf, logs + xp.log(axes.reach(be, y)), logs), shape)
    centers, heights = (_at_best(be, masses, xp.reshape(part, shape))[..., 0] for part in (y, logs))
    return xp.maximum(centers - step, low), xp.minimum(centers + step, high), centers, heights


@compiled
def _around(be: Backend, axes: _Axes, centers: Array) -> tuple[Array, Array]:
    steps = axes.reach(be, centers)[..., None, None] * 2 ** (be.arange(_WIDTHS) - (_WIDTHS - 3))
    y = centers[..., None, None] + be.asarray([[1.0], [-1.0]]) * steps
    return be.xp.reshape(y, (centers.shape[0], -1)), steps


@compiled
def _with_widths(be: Backend, centers: Array, heights: Array, steps: Array, logs: Array) -> _Peaks:
    """A peak's width is the step at which step·f is largest. f is made monotone first, to ignore other peaks."""
    xp, places = be.xp, be.arange(_WIDTHS)
    logs = xp.minimum(xp.reshape(logs, (*centers.shape, 2, 1, _WIDTHS)), heights[..., None, None, None])
    falling = xp.min(xp.where(places[:, None] >= places, logs, math.inf), axis=-1)
    masses = xp.max(falling, axis=-2) + xp.log(steps[..., 0, :] + be.tiny)
    widths = be.clip(_at_best(be, masses, steps[..., 0, :])[..., 0], be.tiny**0.75, be.huge)
    return _Peaks(centers=centers, heights=heights, widths=widths, masses=xp.max(masses, axis=-1))


@compiled
def _pieces(be: Backend, axes: _Axes, found: _Peaks, starved: float) -> OpenAxes:
    """A piece of the map for the largest peak, and for each other peak that the earlier pieces sample too thinly."""
    xp, order = be.xp, be.falling_order(found.masses)
    centers, heights, widths, masses = (
        xp.take_along_axis(part, order, axis=1) for part in (found.centers, found.heights, found.widths, found.masses)
    )
    total = log_sum_exp(be, masses, 1)[:, None]
    matters = masses > total + math.log(_NEGLIGIBLE)

    def is_large(log_density: Array) -> Array:
        return matters & (heights - log_density > total + math.log(_LARGE_TERM))

    usual = xp.where(axes.start == -math.inf, rational_logpdf(be, centers), -2 * xp.log1p(centers - axes.start))
    is_far = xp.where(axes.start == -math.inf, xp.abs(centers), centers - axes.start) > 1 / math.sqrt(_STARVED)
    is_starved = usual + xp.log(widths) < xp.log(xp.where(is_far, be.asarray(_STARVED), starved))
    wanted = xp.any(is_large(usual) & is_starved, axis=1)[:, None]
    kept, density = [], be.full(centers.shape, -math.inf)
    for j in range(centers.shape[1]):
        kept.append(wanted & is_large(density)[:, j : j + 1])
        width = widths[:, j : j + 1]
        own = rational_logpdf(be, (centers - centers[:, j : j + 1]) / width) - xp.log(width)
        density = xp.where(kept[-1], xp.logaddexp(density, own), density)
    is_kept = xp.concat(kept, axis=1)
    order, which = be.falling_order(xp.where(is_kept, -centers, -math.inf)), axes.which[:, None, :]

    def by_coordinate(values: Array) -> Array:
        return xp.sum(xp.where(which, xp.take_along_axis(values, order, axis=1)[..., None], 0.0), axis=0)

    counts = xp.sum(by_coordinate(be.asarray(is_kept)), axis=0)
    scales = xp.where(counts > 0, by_coordinate(widths), 1.0)
    return OpenAxes(counts=counts, centers=by_coordinate(centers), scales=scales)
