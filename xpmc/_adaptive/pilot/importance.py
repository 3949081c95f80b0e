"""Importance samples of f. They belong to no stage, so each of them can test every stage."""

import math

from xpmc._backends import Array, Backend, Record, compiled
from .observer import Pilot
from .rounds import Observation, Round
from .stages import Points, Weighted
from .weights import effective_share, less_largest, log_sum_exp

_WIDE = 2.5  # normal scores so much wider reach about 8σ, where the cube ends


class WeightedSample(Record):
    points: Points
    """With their log weights."""
    seen: Observation
    """Its terms include those weights, so their mean estimates that of f."""

    @property
    def log_weight(self) -> Array:
        return self.points.log_weight


def sample_at(pilot: Pilot, points: Points) -> WeightedSample:
    return WeightedSample(points=points, seen=pilot.explore(points))


@compiled
def sample_under(be: Backend, trial: Round, stage: Weighted) -> WeightedSample:
    """The trial of a `stage` that has log weights."""
    z = trial.images.in_space(be, "normal").values
    return WeightedSample(points=Points(z, "normal", log_weight=stage.log_weight_at(be, z)), seen=trial.observation)


@compiled
def mass_share(be: Backend, seen: Observation) -> Array:
    """The effective share of the points that carry the mass, which for a ratio is that of its denominator."""
    return effective_share(be, be.xp.exp(less_largest(be, seen.log_mass())))


@compiled
def half_widened(be: Backend, net: Points) -> Points:
    """Every other point is moved outward, and each half is still a net. The weights are those of the blend."""
    xp, (dimension, rows) = be.xp, net.values.shape
    z = net.in_space(be, "normal").values * (1 + (_WIDE - 1) * (be.arange(rows) % 2))
    wide = xp.sum(z * z, axis=0) * ((1 - _WIDE**-2) / 2) - dimension * math.log(_WIDE)
    return Points(z, "normal", log_weight=math.log(2) - xp.logaddexp(0 * wide, wide))


def around(be: Backend, z: Array, centers: Array, widths: Array) -> Points:
    """The standard normal `z` (dimension, rows), dealt in turn to normal laws with these (dimension, count) moments."""
    xp, count = be.xp, centers.shape[1]
    own = be.integers(be.arange(z.shape[1]) % count)
    log_shares = xp.log(xp.mean(be.asarray(own == be.integers(be.arange(count))[:, None]), axis=1, keepdims=True))
    z = xp.take(centers, own, axis=1) + xp.take(widths, own, axis=1) * z
    scaled = be.clip((z[:, None, :] - centers[..., None]) / widths[..., None], -1e9, 1e9)
    logs = -xp.sum(scaled * scaled, axis=0) / 2 - xp.sum(xp.log(widths), axis=0)[:, None]
    density = log_sum_exp(be, logs + log_shares, 0)
    return Points(z, "normal", log_weight=-xp.sum(z * z, axis=0) / 2 - density)
