"""What a control leaves of f at single points, as heights to climb."""

import math

from xpmc._backends import Array, Backend, compiled
from ..pilot.basins import Sites
from ..pilot.importance import WeightedSample
from ..pilot.stages import Control, rescaled
from .ranking import control_at, shift_of, terms_of

_LONE, _RANK = 1e4, 16  # a fit's own errors rise by less than this from the 16th largest to the largest
_CLOSE = 0.1  # where the slope of another peak is higher than the fit's, the fit errs by more than this share of f
_ROUND_OFF = 2.0**12  # units in the last place of f; a smaller remainder leads nowhere


def _left(be: Backend, stage: Control, sample: WeightedSample) -> Array:
    """(P, K, rows), without the sample's weights."""
    return terms_of(be, sample.seen) * be.xp.exp(-sample.log_weight) - control_at(be, stage, sample)


@compiled
def median_term(be: Backend, stage: Control, plain: WeightedSample) -> tuple[Array, Array]:
    """Like `usual_term`, but a lone remainder does not move it, and so does not drown the smaller ones."""
    left = be.xp.sort(_left(be, stage, plain), axis=-1)
    return left[..., (middle := left.shape[-1] // 2) : middle + 1], shift_of(be, plain.seen)


@compiled
def is_close_throughout(be: Backend, stage: Control, sample: WeightedSample, usual: tuple[Array, Array]) -> Array:
    """At the points that are not far out, and where f is not 0."""
    xp, sizes = be.xp, be.xp.abs(terms_of(be, sample.seen)[:, 0, :]) * be.xp.exp(-sample.log_weight)
    level = rescaled(be, *usual, sample.seen.shift)
    errors = xp.abs(_left(be, stage, sample) - level)[:, 0, :] + be.eps * xp.abs(level[:, 0, :])
    return xp.all((errors < _CLOSE * sizes) | (sample.seen.log_f == -math.inf) | (sample.log_weight < 0))


@compiled
def remainders_at(be: Backend, stage: Control, sample: WeightedSample, usual: tuple[Array, Array]) -> Sites:
    """With the largest remainder of any output, against that output's `usual` term and noise."""
    xp, z, level = be.xp, sample.points.in_space(be, "normal").values, rescaled(be, *usual, sample.seen.shift)
    noise = rescaled(be, (be.asarray(stage.round_off(be)) + 0 * usual[1])[..., None], stage.exponent, sample.seen.shift)
    sizes = xp.abs(_left(be, stage, sample) - level) / (noise + be.eps * xp.abs(level) + be.tiny)
    logs = xp.log(xp.max(xp.where(xp.isfinite(sizes), sizes, 0.0)[:, 0, :], axis=0))
    return Sites(z=z, heights=logs - xp.sum(z * z, axis=0) / 2)


@compiled
def lone_remainders(
    be: Backend, stage: Control, samples: list[WeightedSample], usual: tuple[Array, Array]
) -> tuple[Sites, Array]:
    """The plain points of the `samples`, and whether a few of their remainders stand far above all the rest."""
    xp, parts = be.xp, [remainders_at(be, stage, sample, usual) for sample in samples]
    parts[-1] = Sites(z=parts[-1].z[:, ::2], heights=parts[-1].heights[::2])
    scouts = parts[0] if len(parts) == 1 else parts[0].joined(be, parts[1])
    top = be.largest(scouts.heights + xp.sum(scouts.z**2, axis=0) / 2, _RANK)
    return scouts, (top[0] > top[-1] + math.log(_LONE)) & (top[0] > math.log(_ROUND_OFF))
