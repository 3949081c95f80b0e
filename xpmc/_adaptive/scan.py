"""Find the location and scale of f on each infinite axis, in whatever units it is written.

Each axis is scanned on a logarithmic grid, with the others held where f is large. The best peaks are then located
and measured. An axis gets a map of its own only if the usual one, of scale 1, would starve something that was seen.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, Record, compiled
from xpmc._backends.trees import map_pairs
from xpmc._designs.base import Request
from xpmc._distributions.domains.open_axes import OpenAxes, OpenLimits
from .axis_fit import FLANK, MEASURED, TOP, Profile, at_best, fitted_axes
from .pilot.observer import OutOfReach, Pilot
from .pilot.rounds import Observation
from .pilot.stages import Points
from .pilot.weights import log_sum_exp

_USUAL_SIZE, _MOST_SIZE, _MOST_NUMBERS = 2**12, 2**14, 2**21  # the grids are held in memory, and finer ones gain little
_LEAST_GRID, _DIAGONAL = 48, 128  # with fewer points over 60 powers of ten, a peak would fall between them
_ZOOMS, _ZOOM_POINTS, _WIDTHS = 4, 16, 24  # they place a peak 4,096 times finer than the grid, and try widths to 2⁻²¹
_FOR_A_PEAK = _ZOOMS * _ZOOM_POINTS + 2 * _WIDTHS  # the evaluations to measure one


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

    def along(self, be: Backend, points: Array) -> Array:
        """(A, m): where the `points` (dimension, m) lie on each."""
        return self.side * be.xp.sum(be.xp.where(self.which[..., None], points, 0.0), axis=1)


class _Diagonal(Record):
    points: Array
    """(dimension, m), running outward on all the infinite axes at once."""
    volumes: Array
    """(m,). The log of the volume that each stands for."""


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
    be, count = pilot.be, open_count(limits)
    sweeps, peaks = 1 if count == 1 else 2, 4 if budget >= 8 * _FOR_A_PEAK * count else 1
    points = ((budget - (sweeps - 1) * (_DIAGONAL + 1)) // max(count, 1) - peaks * _FOR_A_PEAK) // sweeps
    if not count or points < _LEAST_GRID:
        return None
    axes, base, diagonal = lay_out(be, limits, points, _DIAGONAL)

    def look(y: Array) -> Array:
        return _along(be, pilot.explore(Points(off_base(be, axes, base, y), None)), axes, y)

    try:
        across = None
        if count > 1:
            logs = pilot.explore(Points(diagonal.points, None)).log_mass()
            base = _best_of(be, base, diagonal, logs)
            base = _moved(be, axes, base, look(axes.grid))
            across = diagonal, logs, pilot.explore(Points(base[:, None], None)).log_mass()
        seen = _profile(be, axes, *_measure(be, axes, look, peaks), across)
    except OutOfReach:
        return None
    fitted = _by_coordinate(be, axes, fitted_axes(be, seen, axes.start, pilot.dimension == 1, pilot.traced))
    if not pilot.traced:
        pilot.parts = [max(int(pieces), 1) for pieces in be.to_host(fitted.counts)]
    return None if be.holds(be.xp.all(fitted.counts == 0)) else fitted


def _is_open(limits: OpenLimits) -> Any:
    a, b = map(np.array, limits)
    return (np.isinf(a) | np.isinf(b)) & (a != b)


def open_count(limits: OpenLimits) -> int:
    return int(_is_open(limits).sum())


def _offsets(be: Backend, count: int, least: float = 0.0) -> Any:
    """Densest around 1, where narrow peaks are most likely to be."""
    t, end = np.linspace(-1, 1, count), 72 if be.bits == 64 else 40
    offsets = np.exp(end * (0.3 * t + 0.7 * t**3))
    return offsets if offsets[0] >= least else np.geomspace(least, max(offsets[-1], least / be.eps**2), count)


def lay_out(be: Backend, limits: OpenLimits, points: int, diagonal_points: int) -> tuple[_Axes, Array, _Diagonal]:
    """The axes, with grids of so many `points`; a point inside the box; and its diagonal."""
    (a, b), is_open = map(np.array, limits), _is_open(limits)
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
    offsets = _offsets(be, diagonal_points)
    # The base is used if f is 0 all along the diagonal. It lies near 0, where f is most often not 0 on the other axes.
    base = at(offsets[:1] if is_open.sum() > 1 else np.ones(1))[:, 0]
    return axes, base, _Diagonal(points=at(offsets), volumes=be.asarray(is_open.sum() * np.log(offsets)))


@compiled
def off_base(be: Backend, axes: _Axes, base: Array, y: Array) -> Array:
    """(dimension, A·m): `base`, with one axis at a time at the values `y` (A, m). Any outside the box stay at it."""
    moves = axes.which.T[..., None] & (y > axes.start)
    return be.xp.reshape(be.xp.where(moves, axes.side * y, base[:, None, None]), (base.shape[0], -1))


@compiled
def _along(be: Backend, seen: Observation, axes: _Axes, y: Array) -> Array:
    return be.xp.where(y > axes.start, be.xp.reshape(seen.log_mass(), y.shape), -math.inf)


@compiled
def _best_of(be: Backend, base: Array, diagonal: _Diagonal, logs: Array) -> Array:
    masses = logs + diagonal.volumes
    return be.xp.where(be.xp.max(masses) > -math.inf, be.at_largest(masses, diagonal.points.T), base)


@compiled
def _moved(be: Backend, axes: _Axes, base: Array, logs: Array) -> Array:
    xp, masses = be.xp, logs + be.xp.log(axes.reach(be, axes.grid))
    moves = axes.which & (xp.max(masses, axis=1, keepdims=True) > -math.inf)
    best = xp.sum(xp.where(moves, axes.side * at_best(be, masses, axes.grid), 0.0), axis=0)
    return xp.where(xp.any(moves, axis=0), best, base)


def _measure(
    be: Backend, axes: _Axes, look: Callable[[Array], Array], peaks: int
) -> tuple[_Peaks, Array, Array, Array]:
    """The peaks; the logs of f on the grid; and the points on the peaks' flanks, with the logs there."""
    low, high, is_peak = _brackets(be, axes, on_grid := look(axes.grid), peaks)
    for _ in range(_ZOOMS):
        y = _between(be, low, high)
        low, high, centers, heights = _narrowed(be, axes, y, look(y), low, high)
    y, steps = _around(be, axes, centers)
    heights, on_flanks = be.xp.where(is_peak, heights, -math.inf), look(y)
    return _with_widths(be, centers, heights, steps, on_flanks), on_grid, y, on_flanks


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
    centers, heights = (at_best(be, masses, xp.reshape(part, shape))[..., 0] for part in (y, logs))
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
    widths = be.clip(at_best(be, masses, steps[..., 0, :])[..., 0], be.tiny**0.75, be.huge)
    return _Peaks(centers=centers, heights=heights, widths=widths, masses=xp.max(masses, axis=-1))


@compiled
def _profile(
    be: Backend,
    axes: _Axes,
    peaks: _Peaks,
    on_grid: Array,
    flanks: Array,
    on_flanks: Array,
    across: tuple[_Diagonal, Array, Array] | None,
) -> Profile:
    """All that was seen. With several axes, `across` has the diagonal, the logs of f on it, and that at the base."""
    xp, is_inside = be.xp, flanks > axes.start
    y = xp.concat([axes.grid, xp.where(is_inside, flanks, axes.grid[:, :1])], axis=1)
    logs, order = xp.concat([on_grid, xp.where(is_inside, on_flanks, on_grid[:, :1])], axis=1), be.falling_order(-y)
    line = _of_line(be, axes, xp.take_along_axis(y, order, axis=1), xp.take_along_axis(logs, order, axis=1))
    total, none = log_sum_exp(be, line.masses, 1)[:, None], be.full(peaks.centers.shape, -math.inf)
    kinds = be.full(none.shape, MEASURED)
    found = Profile(
        y=peaks.centers,
        kinds=kinds,
        spans=peaks.widths,
        heights=peaks.heights,
        masses=peaks.masses,
        slopes=none,
        changes=none,
    )
    parts = [_scaled(line, total), _scaled(found, total)]
    if across is not None:
        parts += _of_diagonal(be, axes, *across, total)
    return functools.reduce(functools.partial(map_pairs, lambda a, b: xp.concat([a, b], axis=1)), parts)


def _of_diagonal(
    be: Backend, axes: _Axes, diagonal: _Diagonal, logs: Array, at_base: Array, totals: Array
) -> list[Profile]:
    """It shows mass that has another scale on all axes at once, which the lines through the base pass by."""
    xp, count = be.xp, axes.start.shape[0]
    y = axes.along(be, diagonal.points)
    line = _of_line(be, axes, y, logs + diagonal.volumes - xp.log(axes.reach(be, y)))
    # The lines' mass is that of a product. If f is 0 at the base, it is not known, and the diagonal counts for nothing.
    of_lines = xp.where(at_base > -math.inf, xp.sum(totals) - (count - 1) * at_base, math.inf)
    line = _scaled(line, xp.maximum(log_sum_exp(be, line.masses, 1)[:, None], of_lines))
    # On a whole line, such mass most often lies on both sides of 0.
    return [line, line._replace(y=xp.where(axes.start == -math.inf, -y, y))]


def _of_line(be: Backend, axes: _Axes, y: Array, logs: Array) -> Profile:
    """For the logs of f at the rising `y`."""
    xp, reach = be.xp, axes.reach(be, y)

    def neighbours(values: Array) -> Array:
        padded = xp.concat([values[:, :1], values, values[:, -1:]], axis=1)
        return xp.stack([padded[:, :-2], padded[:, 2:]])

    gaps, beside, weighted = xp.abs(neighbours(y) - y), neighbours(logs), logs + xp.log(reach)
    steps = xp.maximum(beside, logs) + xp.log(-xp.expm1(-xp.abs(beside - logs)))
    steps = xp.where((gaps > 0) & (beside != logs), steps, -math.inf)
    before, after = (neighbours(weighted)[i, ...] for i in range(2))
    return Profile(
        y=y,
        kinds=xp.where((weighted > before) & (weighted > after), be.asarray(TOP), FLANK),
        spans=be.clip(reach, be.tiny**0.75, be.huge),
        heights=logs,
        masses=logs + xp.log(xp.mean(gaps, axis=0)),
        slopes=xp.max(steps - xp.log(gaps + be.tiny), axis=0),
        changes=xp.max(steps + xp.log(gaps), axis=0),
    )


def _scaled(seen: Profile, total: Array) -> Profile:
    return seen._replace(**{name: getattr(seen, name) - total for name in ("heights", "masses", "slopes", "changes")})


@compiled
def _by_coordinate(be: Backend, axes: _Axes, fitted: OpenAxes) -> OpenAxes:
    def spread(values: Array) -> Array:
        return be.xp.sum(be.xp.where(axes.which, values[..., None], 0.0), axis=-2)

    counts = spread(fitted.counts)
    scales = be.xp.where(counts > 0, spread(fitted.scales), 1.0)
    return OpenAxes(counts=counts, centers=spread(fitted.centers), scales=scales)
