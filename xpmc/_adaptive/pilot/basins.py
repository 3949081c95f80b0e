"""Tell whether a point lies in the basin of a mode that was found, or beyond a valley.

Within one basin, a step toward a draw from the mode leads uphill, or at least stays above the chord between the two.
One that falls further, or leaves an event, shows another basin.
"""

import math

from xpmc._backends import Array, Backend, Record, compiled
from .observer import Pilot
from .rounds import Observation, Round
from .weights import resampled

_SHORT_STEP, _LONG_STEP = 0.1, 0.5  # only a long step leaves an event, but it could cross a valley between peaks
_LONGEST_STEP = 0.85  # nearer to the anchor, the curve of its own boundary would count as a gap
_MARGIN = 1.0  # a smaller fall in the log may be noise in f


class Sites(Record):
    """Points as normal scores (dimension, rows), with the log density of the mass at each, up to a constant."""

    z: Array
    heights: Array

    def joined(self, be: Backend, *others: "Sites") -> "Sites":
        z, heights = zip(*((part.z, part.heights) for part in (self, *others)), strict=True)
        return Sites(z=be.xp.concat(z, axis=1), heights=be.xp.concat(heights))

    def hits(self, be: Backend) -> Array:
        return be.xp.sum(be.asarray(self.heights > -math.inf))

    def resampled(self, be: Backend, weights: Array, count: int) -> "Sites":
        both = resampled(be, be.xp.concat([self.z, self.heights[None, :]], axis=0), weights, count)
        return Sites(z=both[:-1, :], heights=both[-1, :])


@compiled
def sites_of(be: Backend, z: Array, seen: Observation, log_weight: Array) -> Sites:
    """For points that were observed with a `log_weight` of their own."""
    return Sites(z=z, heights=seen.log_mass() - log_weight - be.xp.sum(z * z, axis=0) / 2)


@compiled
def sites_in(be: Backend, seen: Round) -> Sites:
    return sites_of(be, seen.images.in_space(be, "normal").values, seen.observation, be.xp.log(seen.weight + be.tiny))


def look_at(pilot: Pilot, z: Array) -> Sites:
    return sites_of(pilot.be, z, pilot.explore_scores(z), 0.0)


@compiled
def scouts_among(be: Backend, sites: Sites, count: int) -> tuple[Sites, Array]:
    """The `count` highest, with which to look for other basins; and the step that suits them."""
    xp, order = be.xp, be.falling_order(sites.heights)[:count]
    step = xp.where(xp.mean(be.asarray(sites.heights == -math.inf)) > 0.25, be.asarray(_LONG_STEP), _SHORT_STEP)
    return Sites(z=xp.take(sites.z, order, axis=1), heights=xp.take(sites.heights, order)), step


@compiled
def mirrored(be: Backend, z: Array) -> Array:
    """Reflections of `z`, where a hidden mode often lies: one in four through the origin, the rest along one axis."""
    dimension, places = z.shape[0], be.arange(z.shape[1])
    flips = (places % 4 == 0) | (be.arange(dimension)[:, None] == (places - places // 4) % dimension)
    return be.xp.where(flips, -z, z)


class Basins(Record):
    anchors: Sites
    """Draws from the modes that were found."""
    step: Array
    """The share of the way to the nearest anchor at which f is looked at; the least, if it is long."""

    def are_outside(self, pilot: Pilot, sites: Sites) -> Array:
        """At the cost of one evaluation each."""
        nearer, least = _stepped(pilot.be, self, sites)
        return look_at(pilot, nearer).heights < least


def falls_toward(pilot: Pilot, sites: Sites, goals: Sites) -> Array:
    """As `Basins.are_outside`, for an f with slopes, where each site has a goal of its own."""
    nearer = look_at(pilot, sites.z + _SHORT_STEP * (goals.z - sites.z))
    return nearer.heights < _least(pilot.be, sites.heights, goals.heights, _SHORT_STEP)


def _least(be: Backend, heights: Array, goals: Array, step: Array) -> Array:
    return be.xp.minimum(heights, (1 - step) * heights + step * goals) - _MARGIN


@compiled
def _stepped(be: Backend, basins: Basins, sites: Sites) -> tuple[Array, Array]:
    """The points after the step, and the least height that they have if they stay in one basin."""
    xp, anchors, step = be.xp, basins.anchors, basins.step
    distances = xp.sum(anchors.z * anchors.z, axis=0)[:, None] - 2 * anchors.z.T @ sites.z
    nearest = be.asarray(distances == xp.min(distances, axis=0))
    nearest = nearest / xp.sum(nearest, axis=0)
    ways = anchors.z @ nearest - sites.z
    # The gap between two ways to fail lies around the origin, so a long step ends where it is nearest to that.
    inmost = -xp.sum(sites.z * ways, axis=0) / (xp.sum(ways * ways, axis=0) + be.tiny)
    step = xp.where(step > _SHORT_STEP, be.clip(inmost, _LONG_STEP, _LONGEST_STEP), step)
    goals = be.clip(anchors.heights, -be.huge / 2, be.huge) @ nearest
    return sites.z + step * ways, _least(be, sites.heights, goals, step)
