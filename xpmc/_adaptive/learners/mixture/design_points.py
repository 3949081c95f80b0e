"""Find the ways in which an event can happen, from the slopes of its margin.

A *design point* is the point of one such way that is nearest the origin. It is found by stepping to the nearest point
of the tangent plane, again and again (Hasofer and Lind, 1974; Rackwitz and Fiessler, 1978). Each new start is a point
whose margin the earlier planes fail to explain, so even a way to fail that no point has hit is found.
"""

import math
from typing import NamedTuple

from xpmc._backends import Array
from ...pilot.observer import Pilot

_MOST_STARTS, _STEPS = 10, 3  # a plane takes one step, and a rough position serves for any other surface
_SPACING = 0.05  # in normal scores; wide enough to step over the noise of a solver
_UNEXPLAINED = 0.1  # of the margin's spread; a smaller gap to the planes is taken for curvature
_STEEPER = 2.0  # a hit that is so many times deeper than the planes predict belongs to another way to fail
_FARTHEST = 12.0  # no probability beyond this distance could be estimated
_EXACT = 0.01  # a plane that puts the boundary so near the truth is the surface itself
_ARRIVED = 0.5  # a point within this distance of the boundary lies among the draws of a component at the design point


class Margins(NamedTuple):
    z: Array
    """(dimension, rows)."""
    values: Array


class DesignPoints(NamedTuple):
    z: Array
    """(dimension, count). Several may be the same."""
    have_arrived: Array


def design_points(pilot: Pilot, plain: Margins, wide: Margins, budget: int) -> DesignPoints | None:
    """From `plain` points and `wide` ones, of which some may have hit. None if `budget` allows too few starts."""
    xp, dimension = pilot.be.xp, pilot.dimension
    if (most := min(budget // ((_STEPS + 1) * (dimension + 1)), _MOST_STARTS)) < 2:
        return None
    z, margins = xp.concat([plain.z, wide.z], axis=1), xp.concat([plain.values, wide.values])
    is_plain, is_finite = pilot.be.arange(margins.shape[0]) < plain.values.shape[0], xp.isfinite(margins)
    least_gap = _UNEXPLAINED * xp.std(xp.where(xp.isfinite(plain.values), plain.values, 0.0))
    predicted = pilot.be.full(margins.shape, math.inf)
    ends: list[tuple[Array, Array]] = []
    while len(ends) < most:
        gaps = xp.where(is_plain & is_finite, xp.minimum(predicted, xp.max(plain.values) + least_gap) - margins, 0.0)
        scores = [
            xp.where(is_finite & (margins < 0) & (margins < _STEEPER * predicted), -xp.sum(z * z, axis=0), -math.inf),
            xp.where(gaps > least_gap, gaps, -math.inf),
        ]
        # Unexplained hits, nearest first, take turns with the plain points that lie furthest below the planes.
        if not (scores := [each for each in scores if pilot.be.holds(xp.max(each) > -math.inf)]):
            break
        start = pilot.be.at_largest(scores[len(ends) % len(scores)], z.T)[:, None]
        value, slope = _tangents(pilot, start)
        predicted = xp.minimum(predicted, value[0] + slope[:, 0] @ (z - start))
        is_finite = is_finite & xp.any(z != start, axis=0)
        ends.append((_nearest_on_planes(pilot, start, value, slope), slope))
    if not ends:
        return None
    z, slopes = (xp.concat(part, axis=1) for part in zip(*ends, strict=True))
    for _ in range(_STEPS):
        values, new = _tangents(pilot, z)
        distances = xp.abs(values) / xp.sqrt(xp.sum(slopes * slopes, axis=0))
        # Where the last plane was right, keep it. New differences could straddle the kink at another way to fail.
        is_exact, have_arrived = distances < _EXACT, distances < _ARRIVED
        if pilot.be.holds(xp.all(is_exact)):
            break
        slopes = xp.where(is_exact, slopes, new)
        z = _nearest_on_planes(pilot, z, values, slopes)
    return DesignPoints(z, have_arrived)


def _tangents(pilot: Pilot, z: Array) -> tuple[Array, Array]:
    """The margin at each of the points `z` (dimension, count), and its slopes; or huge and 0, if not finite."""
    be, xp, (dimension, count) = pilot.be, pilot.be.xp, z.shape
    steps = _SPACING * xp.eye(dimension, dimension + 1, k=1, dtype=be.dtype, device=be.device)
    margins = pilot.explore_scores(xp.reshape(z[:, None, :] + steps[..., None], (dimension, -1))).margin
    margins = xp.reshape(margins, (dimension + 1, count))
    is_known = xp.all(xp.isfinite(margins), axis=0)
    return xp.where(is_known, margins[0, :], be.huge), xp.where(
        is_known, margins[1:, :] - margins[0, :], 0.0
    ) / _SPACING


def _nearest_on_planes(pilot: Pilot, z: Array, values: Array, slopes: Array) -> Array:
    xp, be = pilot.be.xp, pilot.be
    unit = xp.max(xp.abs(slopes), axis=0) + be.tiny
    lengths = xp.sqrt(xp.sum((slopes / unit) ** 2, axis=0)) * unit + be.tiny
    distances = xp.sum(slopes / lengths * z, axis=0) - values / lengths
    return slopes / lengths * be.clip(distances, -_FARTHEST, _FARTHEST)
