"""Find peaks from plain points, of which none need lie on a peak.

A point in the basin of a narrow peak is seldom large. But it is far larger than the other points and the known peaks
predict, or f falls on the way from it toward them. The first climb starts from the highest point, and each later one
from such a surprise.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend, Record, compiled
from xpmc._designs.base import floor_power_of_two
from .basins import Sites
from .importance import WeightedSample, around, sample_at
from .observer import Pilot
from .stages import Points

_MOST_CLIMBS, _STEPS = 8, 4  # a normal peak takes one step, and a rough position serves for any other
MOST_SCOUTS, _AMPLE = 4096, 4096  # more scouts, or evaluations, would cost more time than a cheap run does
_PATIENCE = 2  # after so many climbs in a row that end at known peaks, the surprises are only f's own shape
_LADDER = (1 / 32, 1 / 8, 1 / 3, 2 / 3, 1.0, 1.6, 3.0)  # times Newton's step, which ignores how the axes interact
_LONGEST = 3.0  # in normal scores; the curvature at one point says little about f further away
_FIRST_SPACING, _LARGEST_SPACING = 0.01, 0.2  # of the differences, which later follow the peak's width
_WALL = 8.0  # a neighbour at which f is 0 counts as lower by this much in the log
_WIDER = 1.2  # a sample that is somewhat too wide keeps its weights bounded
_NO_SURPRISE, _SLIGHT = 0.1, 1.0  # in the log: a surprise that is only round-off, and a rise or fall that may be noise
_TOWARD = 0.05  # of the way to a known peak; a longer step could cross the valley
_POINTS_PER_TERM = 6  # fewer, and the regression would follow the very points that should stand out from it
_MOST_TERMS = 160  # the regression's time grows as the square of this

Look = Callable[[Array], Array]
"""The log density of the mass at normal scores (dimension, rows), up to a constant."""


class _Peaks(Record):
    """Each stands for a normal density with independent axes. A place that is not yet filled has the height −∞."""

    z: Array
    """(dimension, count)."""
    heights: Array
    widths: Array

    def predicted(self, be: Backend, z: Array) -> Array:
        """(count, rows): the height that each would give the points `z`."""
        precisions = self.widths**-2
        squares = precisions.T @ (z * z) - 2 * (precisions * self.z).T @ z
        return (self.heights - be.xp.sum(precisions * self.z**2, axis=0) / 2)[:, None] - squares / 2


class _Trend(Record):
    """A quadratic regression over the scouts at which f is not 0."""

    basis: Array
    """(terms, rows)."""
    inverse: Array

    def residuals(self, be: Backend, logs: Array) -> Array:
        depths = be.clip(logs - be.xp.max(logs), -(be.huge**0.25), 0.0) * self.basis[0, :]
        return depths - (self.inverse @ (self.basis @ depths)) @ self.basis


class _Ascent(Record):
    peaks: _Peaks
    untried: Array
    """For each scout."""
    repeats: Array


def sample_peaks(pilot: Pilot, scouts: Sites, look: Look) -> WeightedSample | None:
    """A sample of f around the peaks that the plain `scouts` lead to. None if the audit has no room for one climb."""
    step = -(-scouts.heights.shape[0] // (2 * MOST_SCOUTS)) | 1  # odd, as every other point of a net lies in one half
    scouts = Sites(z=scouts.z[:, ::step], heights=scouts.heights[::step])
    return pilot.for_audit(lambda: _sample_peaks(pilot, scouts, look, min(pilot.audit_size, pilot.spare, _AMPLE)))


def _sample_peaks(pilot: Pilot, scouts: Sites, look: Look, budget: int) -> WeightedSample | None:
    be, rows, dimension = pilot.be, floor_power_of_two(budget // 4), pilot.dimension
    tested = min(max(rows // 8, 1), scouts.heights.shape[0])
    each, stop = tested + _STEPS * (2 * dimension + len(_LADDER)), pilot.evaluations + budget - rows
    if budget - rows < each:
        return None
    count = min((budget - rows) // each, _MOST_CLIMBS) if pilot.traced else _MOST_CLIMBS
    trend, surprises = _trend_of(be, scouts, pilot.prefers_normal)

    def step(_: Any, state: tuple[_Peaks, Array]) -> tuple[_Peaks, Array]:
        climber, ladder = _newton(be, state[0], look(_neighbours(be, state[0])))
        return _highest(be, climber, ladder, look(ladder))

    def climb(index: Any, ascent: _Ascent) -> _Ascent:
        is_first = be.asarray(be.counter(index)) == 0
        places, nearer = _suspects(be, scouts, trend, surprises, ascent, is_first, tested)
        falls = be.xp.zeros_like(places == 0)
        if not be.holds(is_first):
            falls = look(nearer) < be.xp.take(scouts.heights, places) - _SLIGHT
        start, place = _start(be, scouts, places, falls & ~is_first)
        end = pilot.repeat(step, (start, be.asarray(math.inf)), 0, _STEPS, lambda _, s: be.holds(s[1] < _SLIGHT))[0]
        return _recorded(be, ascent, be.counter(index), end, places, place)

    def is_over(index: int, ascent: _Ascent) -> bool:
        is_explained = index > 0 and be.holds(_is_explained(be, scouts, trend, surprises, ascent))
        return is_explained or pilot.evaluations + each > stop or be.holds(ascent.repeats >= _PATIENCE)

    ones = be.full((dimension, count), 1.0)
    none = _Peaks(z=0 * ones, heights=be.full((count,), -math.inf), widths=ones)
    first = _Ascent(peaks=none, untried=scouts.heights > -math.inf, repeats=be.asarray(0.0))
    # One normal peak is found by any learner that the default keeps. Other stages may have missed even that.
    if not pilot.required and be.holds(_is_explained(be, scouts, trend, surprises, first)):
        return None
    peaks = pilot.repeat(climb, first, 0, count, is_over).peaks
    if not pilot.traced:
        rows = floor_power_of_two(max(rows * min(int(be.xp.sum(be.asarray(peaks.heights > -math.inf))), 4) // 4, 1))
    return sample_at(pilot, _near(be, peaks, pilot.other_net(0, rows, purpose=4)))


@compiled
def _trend_of(be: Backend, scouts: Sites, prefers_normal: bool) -> tuple[_Trend, Array]:
    """On the scale that the inputs are most likely linear in; and how far each scout lies above it."""
    xp, (dimension, rows) = be.xp, scouts.z.shape
    x = scouts.z if prefers_normal else math.sqrt(12) * (be.special("ndtr", scouts.z) - 0.5)
    most = min(rows // _POINTS_PER_TERM, _MOST_TERMS)
    terms = [xp.ones_like(x[:1, :]), x] if dimension < most else [xp.ones_like(x[:1, :])]
    if (dimension + 1) * (dimension + 2) // 2 <= most:
        left, right = map(be.integers, np.triu_indices(dimension))
        terms.append(xp.take(x, left, axis=0) * xp.take(x, right, axis=0))
    else:
        terms.append(x * x if 2 * dimension < most else xp.mean(x * x, axis=0, keepdims=True))
    basis = xp.concat(terms, axis=0) * be.asarray(scouts.heights > -math.inf)
    damping = be.eps**0.75 * rows * be.eye(basis.shape[0])
    trend = _Trend(basis=basis, inverse=be.inverse(basis @ basis.T + damping))
    return trend, trend.residuals(be, scouts.heights + xp.sum(scouts.z**2, axis=0) / 2)


def _unexplained(be: Backend, scouts: Sites, trend: _Trend, surprises: Array, ascent: _Ascent) -> Array:
    """The `surprises`, less what the known peaks account for; −∞ for a scout that has been tried."""
    xp = be.xp
    known = xp.max(ascent.peaks.predicted(be, scouts.z), axis=0) + xp.sum(scouts.z**2, axis=0) / 2
    known = trend.residuals(be, xp.where(xp.isfinite(known), known, 0.0))
    # The known peaks count in full if their shapes are right, and for little if they are not.
    load = be.clip(be.dot(known, surprises) / (be.dot(known, known) + be.eps), 0.0, 1.0)
    return xp.where(ascent.untried, surprises - load * known, -math.inf)


@compiled
def _is_explained(be: Backend, scouts: Sites, trend: _Trend, surprises: Array, ascent: _Ascent) -> Array:
    has_enough_hits = scouts.hits(be) > 2 * trend.basis.shape[0]
    largest = be.xp.max(_unexplained(be, scouts, trend, surprises, ascent))
    return (largest == -math.inf) | (has_enough_hits & (largest < _NO_SURPRISE))


@compiled
def _suspects(
    be: Backend, scouts: Sites, trend: _Trend, surprises: Array, ascent: _Ascent, is_first: Array, count: int
) -> tuple[Array, Array]:
    """The places of the `count` most surprising scouts; and each, moved toward the peak that best accounts for it."""
    xp, peaks = be.xp, ascent.peaks
    scores = xp.where(is_first, scouts.heights, _unexplained(be, scouts, trend, surprises, ascent))
    z = xp.take(scouts.z, places := be.falling_order(scores)[:count], axis=1)
    goals = xp.take(peaks.z, be.falling_order(peaks.predicted(be, z).T)[:, 0], axis=1)
    return places, z + _TOWARD * (goals - z)


@compiled
def _start(be: Backend, scouts: Sites, places: Array, falls: Array) -> tuple[_Peaks, Array]:
    """The first of the suspects from which f `falls`, or else the first of all; and its place."""
    place = be.at_largest(falls, places[:, None])
    z = be.xp.take(scouts.z, place, axis=1)
    return _Peaks(z=z, heights=be.xp.take(scouts.heights, place), widths=0 * z + 2 * _FIRST_SPACING), place


@compiled
def _recorded(be: Backend, ascent: _Ascent, index: Any, end: _Peaks, places: Array, place: Array) -> _Ascent:
    """A climb that ends on a known peak shows that its fellow suspects were no surprise either."""
    xp, old, scouts = be.xp, ascent.peaks, be.integers(be.arange(ascent.untried.shape[0]))
    is_new = xp.max(old.predicted(be, end.z)) < end.heights[0] - _SLIGHT
    here = (be.arange(old.heights.shape[0]) == be.asarray(index)) & is_new
    tried = xp.any(scouts == xp.where(is_new, place, places)[:, None], axis=0)
    peaks = _Peaks(**{name: xp.where(here, getattr(end, name), part) for name, part in vars(old).items()})
    return _Ascent(peaks=peaks, untried=ascent.untried & ~tried, repeats=xp.where(is_new, 0.0, ascent.repeats + 1))


def _spacings(be: Backend, climber: _Peaks) -> Array:
    return be.clip(climber.widths / 2, math.sqrt(be.eps), _LARGEST_SPACING)


@compiled
def _neighbours(be: Backend, climber: _Peaks) -> Array:
    """A step up each axis, and then a step down each."""
    steps = be.eye(climber.z.shape[0]) * _spacings(be, climber)
    return climber.z + be.xp.concat([steps, -steps], axis=1)


@compiled
def _newton(be: Backend, climber: _Peaks, beside: Array) -> tuple[_Peaks, Array]:
    """The climber with the widths that the heights `beside` it show, and points along its Newton step."""
    xp, spacings = be.xp, _spacings(be, climber)
    rises = xp.reshape(beside, (2, -1, 1)) - climber.heights
    rises = xp.where(xp.isfinite(rises), be.clip(rises, -(be.huge**0.25), be.huge**0.25), -_WALL)
    # No peak counts as wider than the distribution itself, whose curvature is 1.
    curvatures = be.clip(-xp.sum(rises, axis=0) / spacings**2, 1.0, 1 / be.eps)
    step = (rises[0, ...] - rises[1, ...]) / (2 * spacings) / curvatures
    step = step / be.clip(xp.max(xp.abs(step)) / _LONGEST, 1.0, be.huge)
    return climber._replace(widths=curvatures**-0.5), climber.z + be.asarray(_LADDER) * step


@compiled
def _highest(be: Backend, climber: _Peaks, ladder: Array, heights: Array) -> tuple[_Peaks, Array]:
    """The climber at the highest point so far, and what it gained."""
    xp, heights = be.xp, be.xp.concat([climber.heights, heights])
    z, top = be.at_largest(heights, xp.concat([climber.z, ladder], axis=1).T)[:, None], xp.max(heights, keepdims=True)
    return climber._replace(z=z, heights=top), (top - climber.heights)[0]


@compiled
def _near(be: Backend, peaks: _Peaks, net: Points) -> Points:
    """The places that are not filled go to the peaks in turn."""
    xp, found = be.xp, be.xp.sum(be.asarray(peaks.heights > -math.inf))
    turns = be.integers(be.arange(peaks.heights.shape[0]) % be.clip(found, 1.0, math.inf))
    own = xp.take(be.falling_order(peaks.heights), turns)
    centers, widths = (xp.take(part, own, axis=1) for part in (peaks.z, peaks.widths))
    return around(be, net.in_space(be, "normal").values, centers, _WIDER * widths)
