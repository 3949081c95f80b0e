"""Find the ways in which an event can happen, from the slopes of its margin.

A *design point* is the point of one such way that is nearest the origin, and there the margin falls straight away from
the origin (Hasofer and Lind, 1974). So the ray down the slope is followed to the event, again and again. Each new start
is a point that the earlier rays fail to explain, so even a way to fail that no point has hit is found.

Only directions, signs and ranks are used. So nothing depends on whether the margin is a load, or its exponential.
"""

import math
from typing import NamedTuple

from xpmc._backends import Array
from ...pilot.basins import look_at
from ...pilot.observer import Pilot

_MOST_STARTS, _STEPS = 24, 3  # a plane takes one step, and a rough position serves for any other surface
_PATIENCE = 3  # after so many starts in a row that lead to nothing new, the others of their kind are left
_SPACING = 0.05  # in normal scores; wide enough to step over the noise of a solver
_RADII = (0.0, 1.5, 2.5, 3.5, 4.5, 5.5, 7.0, 9.0, 12.0)  # no probability beyond the last could be estimated
_FINER = (0.2, 0.4, 0.6, 0.8)  # of the way between two radii; a component's own width is several such steps
_SAME = 0.9  # the cosine between two rays whose components would overlap
_SHORT_OF = 0.5  # a hit so near to a way's tangent plane lies on that way, if its boundary curves a little
_TOWARD = 1.0  # a plain point that lies so far along a known ray may owe its low margin to that way
_REMOTE = 2.0  # a way that is so much further than the nearest holds under a thousandth of its mass


class Margins(NamedTuple):
    z: Array
    """(dimension, rows)."""
    values: Array


class DesignPoints(NamedTuple):
    z: list[Array]
    """Each is (dimension,), and the nearest comes first."""
    are_all: bool
    """Whether the starts stopped leading to new ones before the budget ran out."""


class _Ray(NamedTuple):
    direction: Array
    distance: float
    """At which it enters the event, or infinity."""


def design_points(pilot: Pilot, plain: Margins, wide: Margins, budget: int) -> DesignPoints:
    """From `plain` points and `wide` ones, of which some may have hit."""
    be, xp = pilot.be, pilot.be.xp
    last_start = pilot.evaluations + budget - (_STEPS + 1) * (pilot.dimension + 1 + len(_RADII) + len(_FINER))
    z, margins = xp.concat([plain.z, wide.z], axis=1), xp.concat([plain.values, wide.values])
    is_hit, places = margins < 0, be.arange(margins.shape[0])
    is_open = xp.isfinite(margins) & (is_hit | (places < plain.values.shape[0]))
    # The nearest hits take turns with the plain points that come closest to failing.
    kinds, fruitless = [(is_hit, -xp.sum(z * z, axis=0)), (~is_hit, -margins)], [0, 0]
    ways: list[_Ray] = []
    for turn in range(_MOST_STARTS):
        left = [i for i, (own, _) in enumerate(kinds) if fruitless[i] < _PATIENCE and be.holds(xp.any(own & is_open))]
        if not left or pilot.evaluations > last_start:
            break
        own, scores = kinds[kind := left[turn % len(left)]]
        place = int(xp.argmax(xp.where(own & is_open, scores, -math.inf)))
        rays = _descent(pilot, z[:, place], ways)
        is_open = is_open & (places != place)
        for ray in rays:
            is_open = is_open & (ray.direction @ z < xp.where(is_hit, be.asarray(ray.distance - _SHORT_OF), _TOWARD))
        is_new = bool(rays) and _is_new(rays[-1], ways)
        ways += rays[-1:] * is_new
        fruitless[kind] = 0 if is_new else fruitless[kind] + 1
    ways.sort(key=lambda way: way.distance)
    return DesignPoints([way.distance * way.direction for way in ways], are_all=bool(ways) and not left)


def between_sides(pilot: Pilot, toward: Array) -> Array | None:
    """The point halfway between where the rays `toward` an event and away from it enter it. None unless both do."""
    if not (length := float(pilot.be.xp.linalg.vector_norm(toward))) > 0:
        return None
    if (behind := _entry(pilot, -toward / length)) == math.inf or (ahead := _entry(pilot, toward / length)) == math.inf:
        return None
    return toward / length * (ahead - behind) / 2


def _is_new(ray: _Ray, ways: list[_Ray]) -> bool:
    is_remote = any(ray.distance > way.distance + _REMOTE for way in ways)
    return not (is_remote or _is_known(ray, ways))


def _is_known(ray: _Ray, ways: list[_Ray]) -> bool:
    return any(float(ray.direction @ way.direction) > _SAME for way in ways)


def _descent(pilot: Pilot, start: Array, ways: list[_Ray]) -> list[_Ray]:
    """Rays that enter the event ever nearer to the origin, until one joins any of the known `ways`."""
    rays: list[_Ray] = []
    for _ in range(_STEPS + 1):
        direction = _downhill(pilot, rays[-1].distance * rays[-1].direction if rays else start)
        if direction is None or (rays and float(direction @ rays[-1].direction) > 1 - _SPACING**2):
            break
        if (ray := _Ray(direction, _entry(pilot, direction))).distance >= (rays[-1].distance if rays else math.inf):
            break
        rays.append(ray)
        if _is_known(ray, ways):
            break
    return rays


def _downhill(pilot: Pilot, z: Array) -> Array | None:
    """The direction in which the margin falls fastest; None where it is flat, or not finite."""
    be, xp, dimension = pilot.be, pilot.be.xp, pilot.dimension
    steps = _SPACING * xp.eye(dimension, dimension + 1, k=1, dtype=be.dtype, device=be.device)
    margins = pilot.explore_scores(z[:, None] + steps).margin
    assert margins is not None
    falls = margins[0, 0] - margins[0, 1:]
    if not 0 < (largest := float(xp.max(xp.abs(falls)))) < math.inf:
        return None
    return falls / largest / xp.linalg.vector_norm(falls / largest)


def _entry(pilot: Pilot, direction: Array) -> float:
    """The distance at which a ray from the origin is first inside the event."""

    def first_hit(radii: list[float]) -> int:
        heights = look_at(pilot, direction[:, None] * pilot.be.asarray(radii)).heights
        return [*pilot.be.to_host(heights > -math.inf).tolist(), True].index(True)

    if (outer := first_hit(list(_RADII[1:])) + 1) == len(_RADII):
        return math.inf
    finer = [_RADII[outer - 1] + share * (_RADII[outer] - _RADII[outer - 1]) for share in _FINER]
    return [*finer, _RADII[outer]][first_hit(finer)]
