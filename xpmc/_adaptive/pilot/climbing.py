"""Find peaks of f from plain points, of which none need lie on a peak.

A point in the basin of a narrow peak is seldom large. But it is far larger than the other points predict, or f falls
on the way from it toward the highest of them. So the climbs start from such points, and from the highest.
"""

import math
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, Record, compiled
from xpmc._designs.base import floor_power_of_two
from .basins import Basins, Sites, look_at, scouts_among
from .importance import WeightedSample, around, sample_at
from .observer import Pilot
from .stages import Points

_MOST_CLIMBS, _STEPS = 8, 4  # a normal peak takes one step, and a rough position serves for any other
_LADDER = (1 / 32, 1 / 8, 1 / 3, 2 / 3, 1.0, 1.6, 3.0)  # times Newton's step, which ignores how the axes interact
_LONGEST = 3.0  # in normal scores; the curvature at one point says little about f further away
_FIRST_SPACING, _LARGEST_SPACING = 0.01, 0.2  # of the differences, which later follow the peak's width
_WALL = 8.0  # a neighbour at which f is 0 counts as lower by this much in the log
_WIDER = 1.2  # a sample that is somewhat too wide keeps its weights bounded
_NO_SURPRISE = 0.1  # in the log; if a quadratic predicts every scout so well, they all lie under one normal peak
_ANCHORS = 16  # the highest scouts stand for the peaks that any learner will find
_POINTS_PER_TERM = 6  # fewer, and the regression would follow the very points that should stand out from it
_MOST_TERMS = 160  # the regression's time grows as the square of this


class _Climbers(Record):
    sites: Sites
    widths: Array
    """(dimension, count). Of the peak along each axis, as the last differences measured it."""


def sample_peaks(pilot: Pilot, scouts: Sites, budget: int) -> WeightedSample | None:
    """A sample around the peaks that the plain `scouts` lead to. None if `budget` does not allow one climb."""
    be, rows = pilot.be, floor_power_of_two(budget // 4)
    each = _STEPS * (2 * pilot.dimension + len(_LADDER))
    tested = min(rows, scouts.heights.shape[0])
    if (count := min((budget - rows - tested) // each, _MOST_CLIMBS, rows // 8)) < 1:
        return None
    suspects, basins, surprise = _suspects(be, scouts, tested, pilot.prefers_normal)
    if be.holds(surprise < _NO_SURPRISE):
        start, rows = _climbers(scouts_among(be, scouts, 1)[0]), floor_power_of_two(rows // 4)
    else:
        start = _starts(be, suspects, basins.are_outside(pilot, suspects), basins.anchors, floor_power_of_two(count))

    def step(_: Any, climbers: _Climbers) -> _Climbers:
        widths, ladder = _newton(be, climbers, look_at(pilot, _neighbours(be, climbers)).heights)
        return _Climbers(sites=_highest(be, climbers.sites, look_at(pilot, ladder)), widths=widths)

    ends = pilot.repeat(step, start, 0, _STEPS)
    return sample_at(pilot, _near(be, ends, pilot.other_net(0, rows, purpose=4)))


@compiled
def _suspects(be: Backend, scouts: Sites, count: int, prefers_normal: bool) -> tuple[Sites, Basins, Array]:
    """The `count` most surprising scouts, in that order; the basins of the highest; and the largest surprise."""
    xp, (anchors, step) = be.xp, scouts_among(be, scouts, _ANCHORS)
    x = scouts.z if prefers_normal else math.sqrt(12) * (be.special("ndtr", scouts.z) - 0.5)
    surprises = _surprises(be, x, scouts.heights + xp.sum(scouts.z**2, axis=0) / 2)
    order, is_tested = be.falling_order(surprises)[:count], scouts.hits(be) > scouts.heights.shape[0] / 2
    suspects = Sites(z=xp.take(scouts.z, order, axis=1), heights=xp.take(scouts.heights, order))
    return suspects, Basins(anchors=anchors, step=step), xp.where(is_tested, xp.max(surprises), math.inf)


def _surprises(be: Backend, x: Array, logs: Array) -> Array:
    """How far each of `logs` lies above a quadratic in `x` that is fitted to them all; −∞ where f is 0."""
    xp, (dimension, rows), is_hit = be.xp, x.shape, logs > -math.inf
    most = min(rows // _POINTS_PER_TERM, _MOST_TERMS)
    terms = [xp.ones_like(x[:1, :]), x] if dimension < most else [xp.ones_like(x[:1, :])]
    if (dimension + 1) * (dimension + 2) // 2 <= most:
        left, right = map(be.integers, np.triu_indices(dimension))
        terms.append(xp.take(x, left, axis=0) * xp.take(x, right, axis=0))
    else:
        terms.append(x * x if 2 * dimension < most else xp.mean(x * x, axis=0, keepdims=True))
    basis = xp.concat(terms, axis=0) * be.asarray(is_hit)
    depths = xp.where(is_hit, be.clip(logs - xp.max(logs), -math.sqrt(be.huge) / rows, 0.0), 0.0)
    damping = math.sqrt(be.eps) * xp.eye(basis.shape[0], dtype=be.dtype, device=be.device)
    fitted = be.solve(basis @ basis.T / rows + damping, (basis @ depths / rows)[:, None])[:, 0] @ basis
    return xp.where(is_hit, depths - fitted, -math.inf)


@compiled
def _starts(be: Backend, suspects: Sites, are_strays: Array, anchors: Sites, count: int) -> _Climbers:
    """Strays and the most surprising take turns. The highest scout comes third, as most learners start from it."""
    xp, places = be.xp, be.arange(are_strays.shape[0])
    among_strays = xp.cumulative_sum(be.asarray(are_strays)) - 1
    turns = xp.minimum(2 * places, xp.where(are_strays, 2 * among_strays + 1, math.inf))
    both = suspects.joined(be, Sites(z=anchors.z[:, :1], heights=anchors.heights[:1]))
    order = be.falling_order(-xp.concat([turns, be.full((1,), 1.5)]))[:count]
    return _climbers(Sites(z=xp.take(both.z, order, axis=1), heights=xp.take(both.heights, order)))


def _climbers(sites: Sites) -> _Climbers:
    return _Climbers(sites=sites, widths=0 * sites.z + 2 * _FIRST_SPACING)


def _spacings(be: Backend, climbers: _Climbers) -> Array:
    return be.clip(climbers.widths / 2, math.sqrt(be.eps), _LARGEST_SPACING)


@compiled
def _neighbours(be: Backend, climbers: _Climbers) -> Array:
    """(dimension, 2·dimension·count): a step up each axis from each climber, and then a step down."""
    xp, z = be.xp, climbers.sites.z
    steps = xp.eye(z.shape[0], dtype=be.dtype, device=be.device)[..., None] * _spacings(be, climbers)
    return xp.reshape(z[:, None, :] + xp.concat([steps, -steps], axis=1), (z.shape[0], -1))


@compiled
def _newton(be: Backend, climbers: _Climbers, beside: Array) -> tuple[Array, Array]:
    """The widths that the heights `beside` each climber show, and points along its Newton step."""
    xp, z, spacings = be.xp, climbers.sites.z, _spacings(be, climbers)
    rises = xp.reshape(beside, (2, *z.shape)) - climbers.sites.heights
    rises = xp.where(xp.isfinite(rises), be.clip(rises, -math.sqrt(be.huge), math.sqrt(be.huge)), -_WALL)
    # No peak counts as wider than the distribution itself, whose curvature is 1.
    curvatures = be.clip(-xp.sum(rises, axis=0) / spacings**2, 1.0, be.huge)
    step = (rises[0, ...] - rises[1, ...]) / (2 * spacings) / curvatures
    step = step / be.clip(xp.max(xp.abs(step), axis=0) / _LONGEST, 1.0, be.huge)
    ladder = z[:, None, :] + be.asarray(_LADDER)[:, None] * step[:, None, :]
    return curvatures**-0.5, xp.reshape(ladder, (z.shape[0], -1))


@compiled
def _highest(be: Backend, old: Sites, ladder: Sites) -> Sites:
    xp, both, count = be.xp, old.joined(be, ladder), old.heights.shape[0]
    rung = be.falling_order(xp.reshape(both.heights, (-1, count)).T)[:, 0]
    best = be.integers(be.asarray(rung) * count + be.arange(count))
    return Sites(z=xp.take(both.z, best, axis=1), heights=xp.take(both.heights, best))


@compiled
def _near(be: Backend, ends: _Climbers, net: Points) -> Points:
    return around(be, net.in_space(be, "normal").values, ends.sites.z, _WIDER * ends.widths)
