"""Look further out along rays from the origin, on the normal scale, to see whether f grows without bound."""

import math

from xpmc._backends import Array, Backend, compiled
from .observer import Pilot
from .rounds import Observation, Round
from .stages import Points
from .weights import resampled

_OUTLIER = 8.0  # without a term so many times the mean, a singularity is too weak to be worth probing
_RAYS, _FAR_RAYS = 8, 32  # each costs three evaluations
_SINGULAR_GROWTH = 20.0  # x^(−1/4), whose fourth moment is just infinite, grows so much between the outer two probes
_SPEEDING = 1.2  # an exponential of the scores grows evenly and has all its moments, while a singularity speeds up
_LOST_SHARE = 3e-4  # less mass than that at the end of the floats is within a search's usual error


def _end_of_cube(be: Backend) -> float:
    """The normal score of the last float below 1."""
    return 8.2 if be.bits == 64 else 5.3


def _log_sizes(pilot: Pilot, z: Array) -> list[Array]:
    """(P, rows) at each third of `z`, with +∞ where f is not finite."""
    return _in_thirds(pilot.be, pilot.explore_scores(z))


@compiled
def _in_thirds(be: Backend, seen: Observation) -> list[Array]:
    xp = be.xp
    logs = xp.where(seen.log_f + seen.log_weight < math.inf, seen.log_masses(), math.inf)
    return [xp.reshape(logs, (logs.shape[0], 3, -1))[:, i, :] for i in range(3)]


def is_singular(pilot: Pilot) -> bool:
    """Whether the baseline has outliers, beyond which f goes on growing. A map would hide that, and not cure it."""
    be = pilot.be
    if not be.holds(_has_outlier(be, pilot.baseline)):
        return False
    inner, near, far = (be.xp.max(part, axis=0) for part in _log_sizes(pilot, _beyond_largest(be, pilot.baseline)))
    grows = (far - near > math.log(_SINGULAR_GROWTH)) & (far - near > _SPEEDING * (near - inner))
    return be.holds(be.xp.any((far == math.inf) | grows))


@compiled
def _has_outlier(be: Backend, seen: Round) -> Array:
    sizes = seen.importance()
    return be.xp.max(sizes) * be.xp.sum(be.asarray(sizes > 0)) > _OUTLIER * be.xp.sum(sizes)


@compiled
def _beyond_largest(be: Backend, seen: Round) -> Array:
    xp, order = be.xp, be.falling_order(seen.importance())[:_RAYS]
    z = Points(xp.take(seen.drawn.values, order, axis=1)).in_space(be, "normal").values
    rays = z * (_end_of_cube(be) / xp.max(xp.abs(z), axis=0))
    return xp.concat([0.43 * rays, 0.67 * rays, 0.91 * rays], axis=1)


def runs_past_floats(pilot: Pilot, z: Array, weights: Array) -> Array:
    """For each output, whether the mass at the weighted points `z` grows outward until floats can no longer follow it.

    A search would otherwise find a finite integral for 1/x, which ends only because the floats do.
    """
    be, xp = pilot.be, pilot.be.xp
    rays, share = _far_rays(be, z, weights)
    if be.holds(share < _LOST_SHARE):
        return be.adopt(False)
    inner, near, far = _log_sizes(pilot, _pushed(be, rays))
    is_stuck = (inner > -math.inf) & (near > inner + math.log(2)) & ((far == near) | (near == math.inf))
    return share * xp.mean(be.asarray(is_stuck), axis=1) >= _LOST_SHARE


@compiled
def _far_rays(be: Backend, z: Array, weights: Array) -> tuple[Array, Array]:
    """Draws from the mass that lies far out, and its share."""
    far = be.xp.where(be.xp.max(be.xp.abs(z), axis=0) > 0.75 * _end_of_cube(be), weights, 0.0)
    return resampled(be, z, far, _FAR_RAYS), be.xp.sum(far)


@compiled
def _pushed(be: Backend, rays: Array) -> Array:
    """Only the far coordinates move, so f stops changing once those have reached the end of the floats."""
    is_far = be.xp.abs(rays) > 0.6 * be.xp.max(be.xp.abs(rays), axis=0)
    return be.xp.concat([be.xp.where(is_far, factor * rays, rays) for factor in (0.7, 1.3, 1.6)], axis=1)
