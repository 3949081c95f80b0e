"""Climb to modes by quasi-Newton steps, from several starts at once, and measure the curvature there.

Each climber keeps a *frame*, whose columns are about one standard deviation long. Differences are taken along them, so
they suit any scale of f, survive float32, and see past a kink. The frame follows Coope's (1989) form of BFGS.
"""

import math
from typing import Any, Self

import numpy as np

from xpmc._backends import Array, Backend, Record, compiled
from .basins import Sites, look_at
from .observer import Pilot

_SPACING = 0.5  # of a column; the curvature that matters is that over the peak's width, and not at its very tip
_FIRST_WIDTH = 0.1  # in normal scores; the first differences correct it
_LADDER = (1 / 4, 1.0, 3.0)  # times Newton's step, which is too long on a flat flank and too short on a steep one
_LONGEST = 3.0  # in normal scores; the curvature at one point says little about f further away
_WALL = 2.0  # a neighbour at which f is 0 counts as lower by this much in the log, which shortens its column
_SETTLED = 0.02  # in the log; a smaller gain moves the mode by under a fifth of its width
_FORESEEN = 0.1  # in the log; a step whose gain is further from Newton's figure did not end at a mode
_SHORTEST_REACH = 1e-3  # of Newton's step; if even that gains nothing, the climber is on a kink or an edge
_FLATTEST = 0.1  # the least curvature in a frame's units, which keeps a saddle or a ridge from looking endless


class Climbers(Record):
    z: Array
    """(count, dimension)."""
    heights: Array
    frames: Array
    """(count, dimension, columns). With fewer columns than dimensions, the climb stays in their span."""
    slopes: Array
    """Along the columns, where the last step began."""
    steps: Array
    """The last step, in units of the columns."""
    reach: Array
    """The share of Newton's step to try next."""
    is_done: Array

    @classmethod
    def at(cls, be: Backend, starts: Sites, frame: Array | None = None) -> Self:
        z, ones = starts.z.T, be.xp.ones_like(starts.heights)
        frames = (_FIRST_WIDTH * be.eye(z.shape[1]) if frame is None else frame) + 0 * z[..., None]
        still = 0 * frames[:, 0, :]
        return cls(z=z, heights=starts.heights, frames=frames, slopes=still, steps=still, reach=ones, is_done=ones < 0)

    def taken(self, be: Backend, places: Any) -> Self:
        places = be.integers(places)
        return self._replace(**{name: be.xp.take(part, places, axis=0) for name, part in vars(self).items()})

    def joined(self, be: Backend, other: Self) -> Self:
        return self._replace(**{name: be.xp.concat([part, getattr(other, name)]) for name, part in vars(self).items()})


def step_cost(dimension: int) -> int:
    return 2 * dimension + len(_LADDER)


def curvature_cost(dimension: int) -> int:
    return dimension * (dimension + 3) // 2


def stepped(pilot: Pilot, climbers: Climbers) -> Climbers:
    be = pilot.be
    climbers, ladder = _newton(be, climbers, _heights(pilot, _neighbours(be, climbers)))
    return _moved(be, climbers, ladder, _heights(pilot, ladder))


def _heights(pilot: Pilot, z: Array) -> Array:
    """For points (count, dimension, each)."""
    xp, (count, dimension, _) = pilot.be.xp, z.shape
    return xp.reshape(look_at(pilot, xp.reshape(xp.permute_dims(z, (1, 0, 2)), (dimension, -1))).heights, (count, -1))


@compiled
def _neighbours(be: Backend, climbers: Climbers) -> Array:
    return _both_ways(be, climbers.z, climbers.frames)


def _both_ways(be: Backend, z: Array, directions: Array) -> Array:
    return z[..., None] + _SPACING * be.xp.concat([directions, -directions], axis=-1)


def _rises(be: Backend, heights: Array, beside: Array) -> Array:
    rises, most = beside - heights[:, None], be.huge**0.2
    return be.xp.where(be.xp.isfinite(rises), be.clip(rises, -most, most), -_WALL)


def _differences(be: Backend, heights: Array, beside: Array) -> tuple[Array, Array]:
    """The slopes and the curvatures, from the heights at `_both_ways`."""
    rises = be.xp.reshape(_rises(be, heights, beside), (beside.shape[0], 2, -1))
    return (rises[:, 0, :] - rises[:, 1, :]) / (2 * _SPACING), -(rises[:, 0, :] + rises[:, 1, :]) / _SPACING**2


@compiled
def _newton(be: Backend, climbers: Climbers, beside: Array) -> tuple[Climbers, Array]:
    """The climbers with the frames that the heights `beside` them show, and points along their Newton steps."""
    xp, frames, (slopes, curvatures) = be.xp, climbers.frames, _differences(be, climbers.heights, beside)
    # No column grows longer than the distribution's own spread, or so short that floats cannot take its step.
    lengths = xp.sum(frames * frames, axis=1)
    least, most = xp.maximum(lengths, be.asarray(_FLATTEST)), lengths / (64 * be.eps) ** 2
    scales = be.clip(xp.abs(curvatures), least, most) ** -0.5
    frames, step, change = frames * scales[:, None, :], climbers.steps / scales, (climbers.slopes - slopes) * scales
    # A frame that has just changed much says little about the gain that is left.
    slopes, is_steady = slopes * scales, xp.all(xp.abs(xp.log(scales)) < 0.5, axis=1)
    # Over a short step, the change in the slopes is mostly that of their spacing. Over the last, it may be a kink's.
    is_telling = (be.dot(step, step) > _SETTLED) & (be.dot(slopes, slopes) > 2 * _SETTLED)
    is_done = (is_steady & (be.dot(slopes, slopes) <= 2 * _SETTLED)) | (climbers.reach < _SHORTEST_REACH)
    step = xp.where(is_telling[:, None], step, 0.0)
    squares, bend = be.dot(step, step)[:, None], be.dot(step, change)[:, None]
    # Powell's damping keeps the frame sound where f is not concave.
    is_flat = bend < _FLATTEST * squares
    share = xp.where(is_flat, (1 - _FLATTEST) * squares / xp.where(is_flat, squares - bend, 1.0), 1.0)
    change = share * change + (1 - share) * step
    bend = xp.where(squares > 0, be.dot(step, change)[:, None], 1.0)
    turn = step / xp.sqrt(xp.where(squares > 0, squares * bend, 1.0)) - change / bend
    frames = frames + be.dot(frames, step[:, None, :])[..., None] * turn[:, None, :]
    slopes = slopes + turn * be.dot(step, slopes)[:, None]
    move = be.dot(frames, slopes[:, None, :])
    reach = xp.minimum(climbers.reach, _LONGEST / (xp.max(xp.abs(move), axis=1) + be.tiny))
    ladder = climbers.z[..., None] + (move * reach[:, None])[..., None] * be.asarray(_LADDER)
    return climbers._replace(frames=frames, slopes=slopes, steps=slopes * reach[:, None], is_done=is_done), ladder


@compiled
def _moved(be: Backend, climbers: Climbers, ladder: Array, heights: Array) -> Climbers:
    xp, top = be.xp, be.xp.max(heights, axis=1)
    is_best = be.asarray((heights == top[:, None]) & (heights > climbers.heights[:, None]))
    is_best = is_best / be.clip(xp.sum(is_best, axis=1, keepdims=True), 1.0, math.inf)
    rung = be.dot(is_best, be.asarray(_LADDER))
    return climbers._replace(
        z=xp.where(rung[:, None] > 0, be.dot(ladder, is_best[:, None, :]), climbers.z),
        heights=xp.maximum(top, climbers.heights),
        steps=climbers.steps * rung[:, None],
        reach=xp.where(rung > 0, be.clip(2 * rung * climbers.reach, 0.0, 1.0), climbers.reach * _LADDER[0] ** 2),
    )


def measured(pilot: Pilot, climbers: Climbers) -> Climbers:
    """On the host, after Newton's step by the whole curvature. They are done if that was right, and so is the frame."""
    modes, frames = curvatures_at(pilot, climbers)
    heights, into_frames = look_at(pilot, modes.T).heights, np.linalg.pinv(frames.astype(float))
    gains = np.sum((into_frames @ (modes - climbers.z)[..., None]) ** 2, axis=(1, 2)) / 2
    # One measurement can widen a frame only so far.
    is_wide_enough = np.linalg.svd(into_frames @ climbers.frames, compute_uv=False)[:, -1] ** 2 > 1.05 * _FLATTEST
    is_done = is_wide_enough & (np.abs(heights - climbers.heights - gains) < _FORESEEN)
    takes = is_done | (heights > climbers.heights)
    z, heights = np.where(takes, modes.T, climbers.z.T), np.where(takes, heights, climbers.heights)
    return Climbers.at(pilot.be, Sites(z=z, heights=heights), frames)._replace(is_done=is_done)


def curvatures_at(pilot: Pilot, modes: Climbers) -> tuple[Array, Array]:
    """The means and the frames of the normal densities that fit f there, from all its second differences."""
    be, xp, (count, dimension) = pilot.be, pilot.be.xp, modes.slopes.shape
    left, right = np.triu_indices(dimension, 1)
    most, parts = max(len(left) if pilot.traced else pilot.size // count, dimension), []
    for start in range(0, len(left), most):
        ends = (xp.take(modes.frames, be.integers(side[start : start + most]), axis=2) for side in (left, right))
        parts.append(_heights(pilot, modes.z[..., None] + _SPACING * sum(ends)))
    return _fitted(be, modes, xp.concat([_heights(pilot, _neighbours(be, modes)), *parts], axis=1))


@compiled
def _fitted(be: Backend, modes: Climbers, beside: Array) -> tuple[Array, Array]:
    """From the heights both ways along each column, and then those a step along each pair of columns."""
    xp, dimension = be.xp, modes.slopes.shape[1]
    slopes, own = _differences(be, modes.heights, beside[:, : 2 * dimension])
    rises, places = _rises(be, modes.heights, beside), np.zeros((dimension, dimension), int)
    places[np.triu_indices(dimension, 1)] = np.arange(2 * dimension, beside.shape[1])
    pairs = xp.reshape(xp.take(rises, be.integers((places + places.T).ravel()), axis=1), (-1, dimension, dimension))
    crossed = (rises[:, :dimension, None] + rises[:, None, :dimension] - pairs) / _SPACING**2
    hessians = xp.where(be.arange(dimension) == be.arange(dimension)[:, None], own[..., None], crossed)
    values, vectors = (own, 1 + 0 * hessians) if dimension == 1 else xp.linalg.eigh(hessians)
    change = vectors / xp.sqrt(be.clip(values, _FLATTEST, math.inf))[:, None, :]
    frames, slopes = be.matmul(modes.frames, change), be.dot(xp.matrix_transpose(change), slopes[:, None, :])
    # One more Newton step, which no evaluation checks, so it goes at most a typical radius.
    slopes = slopes / be.clip(xp.sqrt(be.dot(slopes, slopes) / dimension), 1.0, math.inf)[:, None]
    return modes.z + be.dot(frames, slopes[:, None, :]), frames
