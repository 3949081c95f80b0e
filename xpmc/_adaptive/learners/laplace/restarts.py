"""Find the other modes, by climbing again from wherever f hints at one, and from plain points. On the host."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xpmc._backends import Array
from xpmc._designs.base import floor_power_of_two
from ...pilot.ascent import Climbers, curvature_cost, step_cost, stepped
from ...pilot.basins import Sites, falls_toward, look_at, mirrored
from ...pilot.observer import Pilot

MOST_MODES = 128  # each adds a density to every point of the run
_NEGLIGIBLE = 3e-5  # of the largest mode's mass; a climber's frame may understate it tenfold, and it is still slight
_FEWEST_TRIES, _USUAL_TRIES = 6, 24  # climbs in vain; in 2% of runs they miss a basin of half the points, or a seventh
_TRIES_EACH = 4  # for each known mode, so that one more like them is missed in under 2% of runs
_SPARE_SHARE = 0.3  # of the evaluations; tries past the fewest may take so many
_MOST_SCOUTS = 1024  # each test costs an evaluation
_RAY_POINTS, _RAY_LENGTH = 14, 5.0  # in normal scores; a valley narrower than their spacing is seldom a mode's edge
_BETWEEN = (0.1, 0.3, 0.5, 0.7)  # of the way from a climb's end to a known mode
_RISE = 0.5  # in the log; f that rises by less along a ray may only be noisy


def most_steps(dimension: int) -> int:
    return 30 + dimension


def climbed(
    pilot: Pilot, climbers: Climbers, reserve: int, arrived: Callable[[Climbers], Any] | None = None
) -> Climbers:
    """Those that are done or have `arrived` drop out, and the rest stop when only `reserve` evaluations are left."""
    be, ended = pilot.be, []
    for _ in range(most_steps(pilot.dimension)):
        count, going = len(climbers.heights), int(np.count_nonzero(~climbers.is_done))
        if going and 2 * going <= count:  # to a power of two, so that f meets few shapes
            order, count = np.argsort(climbers.is_done, stable=True), floor_power_of_two(2 * going - 1)
            ended.append(climbers.taken(be, order[count:]))
            climbers = climbers.taken(be, order[:count])
        if not going or pilot.spare - reserve < count * step_cost(pilot.dimension):
            break
        were_done, climbers = climbers.is_done, stepped(pilot, climbers)
        climbers = climbers._replace(is_done=were_done | climbers.is_done | (arrived is not None and arrived(climbers)))
    for others in ended:
        climbers = climbers.joined(be, others)
    return climbers


def material(modes: Climbers) -> Any:
    """The places of those that hold any of the mass to speak of, largest first."""
    logs = modes.heights + np.linalg.slogdet(modes.frames)[1]
    return np.argsort(-logs, stable=True)[: np.count_nonzero(logs > logs.max() + math.log(_NEGLIGIBLE))]


def _distances(modes: Climbers, z: Array) -> Array:
    """(modes, rows): squared, in each mode's own frame."""
    return np.sum(np.linalg.solve(modes.frames, z - modes.z[..., None]) ** 2, axis=1)


def _are_covered(modes: Climbers, others: Climbers) -> Any:
    """Whether each of the `others` lies among the points that a known mode would draw, and is not far above it."""
    is_near = _distances(modes, others.z.T) < 4 + others.z.shape[1]
    return np.any(is_near & (others.heights < modes.heights[:, None] + 2), axis=0)


def _is_new(pilot: Pilot, modes: Climbers, end: Climbers) -> bool:
    """A climb can stall on a kink, so it has found a mode only if a valley parts it from the nearest known one."""
    if _are_covered(modes, end)[0]:
        return False
    nearest = np.argmin(_distances(modes, end.z.T))
    if end.heights[0] > modes.heights[nearest] + _RISE or pilot.spare < pilot.size + len(_BETWEEN):
        return True
    between = end.z.T + (modes.z[nearest, :, None] - end.z.T) * np.array(_BETWEEN, end.z.dtype)
    return bool(look_at(pilot, between).heights.min() < end.heights[0] - _RISE)


def _rises_along_rays(pilot: Pilot, mode: Climbers) -> Sites:
    """The highest point past any valley, each way along each axis of the mode.

    In many dimensions a plain point's fall toward a mode is hidden by its rise in all the other directions.
    """
    axes, reach = np.linalg.svd(mode.frames[0])[0], np.linspace(0, _RAY_LENGTH, _RAY_POINTS + 1, dtype=mode.z.dtype)[1:]
    z = mode.z[0, :, None, None] + np.hstack([axes, -axes])[..., None] * reach
    heights = look_at(pilot, z.reshape(len(z), -1)).heights.reshape(-1, _RAY_POINTS)
    is_past = heights > np.minimum.accumulate(np.minimum(heights, mode.heights[0]), axis=1) + _RISE
    rays, best = np.flatnonzero(is_past.any(axis=1)), np.argmax(np.where(is_past, heights, -math.inf), axis=1)
    return Sites(z=z[:, rays, best[rays]], heights=heights[rays, best[rays]])


def _taken(sites: Sites, places: Any) -> Sites:
    return Sites(z=sites.z[:, places], heights=sites.heights[places])


class _Starts:
    """Where to climb from: in turn, a point that hints at another mode, and any plain point."""

    def __init__(self, pilot: Pilot, plain: Sites, mode: Climbers, count: int) -> None:
        plain = _taken(plain, plain.heights > -math.inf)
        self.pilot, self.plain, order = pilot, plain, np.argsort(-plain.heights, stable=True)
        # In a net's own order neighbours are alike, so they are taken at a long stride.
        self._any = ((index * 389) % len(order) for index in itertools.count())
        # The highest lie in the basins with most mass. A narrow peak has low flanks, so half are taken at any height.
        rest = order[count // 2 :]
        places = np.r_[order[: count // 2], rest[:: -(-len(rest) * 2 // count) or 1]]
        mirrors = look_at(pilot, mirrored(pilot.be, np.repeat(mode.z.T, 2 * pilot.dimension, axis=1)))
        self.scouts = _taken(plain, places).joined(pilot.be, mirrors)
        self.rises = _taken(plain, slice(0))

    def cost(self, new_modes: int) -> int:
        return len(self.scouts.heights) + 2 * self.pilot.dimension * _RAY_POINTS * new_modes

    def review(self, modes: Climbers, new: Any) -> None:
        """After the modes at the places `new` were found. Only the scouts that strayed before are tested again."""
        pilot, scouts = self.pilot, self.scouts
        self.rises = self.rises.joined(pilot.be, *(_rises_along_rays(pilot, modes.taken(pilot.be, [i])) for i in new))
        if len(scouts.heights):
            own = np.argmax(modes.heights[:, None] - _distances(modes, scouts.z) / 2, axis=0)
            strays = _taken(scouts, falls_toward(pilot, scouts, Sites(z=modes.z[own].T, heights=modes.heights[own])))
            self.scouts = _taken(strays, np.argsort(-strays.heights, stable=True))
        known = np.max(modes.heights[:, None] - _distances(modes, self.rises.z) / 2, axis=0)
        self.rises = _taken(self.rises, np.argsort(known - self.rises.heights, stable=True))
        self.rises = _taken(self.rises, np.min(_distances(modes, self.rises.z), axis=0) > 4 + pilot.dimension)

    def next(self, count: int) -> Sites:
        rises = min(len(self.rises.heights), -(-count // 2))
        strays = min(len(self.scouts.heights), (count - rises + 1) // 2)
        found = _taken(self.rises, slice(rises)), _taken(self.scouts, slice(strays))
        self.rises, self.scouts = _taken(self.rises, slice(rises, None)), _taken(self.scouts, slice(strays, None))
        plain = _taken(self.plain, list(itertools.islice(self._any, count - rises - strays)))
        return plain.joined(self.pilot.be, *found)


def with_other_modes(pilot: Pilot, modes: Climbers, plain: Sites, reserve: int) -> tuple[Climbers, bool]:
    """All the modes that are found from the first; and whether the search ended before it could rule out more."""
    be, dimension, budget = pilot.be, pilot.dimension, pilot.spare - reserve
    if budget < 4 * dimension * _RAY_POINTS:
        return modes, True
    starts = _Starts(pilot, plain, modes, min(floor_power_of_two(budget // 8), _MOST_SCOUTS))
    new, in_vain, each = [0], 0, 4 * step_cost(dimension)
    while True:
        known = len(material(modes))
        kept = reserve + (known > 1) * known * curvature_cost(dimension)
        if new:
            if pilot.spare - kept < starts.cost(len(new)) or known > MOST_MODES:
                return modes, True
            starts.review(modes, new)
        needed = max(_FEWEST_TRIES, _TRIES_EACH * known * (known > 1))
        is_thrifty = pilot.spare - reserve < (1 - _SPARE_SHARE) * budget
        wanted, affordable = needed if is_thrifty else max(needed, _USUAL_TRIES), (pilot.spare - kept) // each
        if in_vain >= wanted or affordable < 1:
            return modes, in_vain < needed
        count = floor_power_of_two(min(affordable, max(needed - in_vain, min(in_vain, wanted - in_vain), 2)))
        before, climbers = pilot.evaluations, Climbers.at(be, starts.next(count), modes.frames[material(modes)[0]])
        ends = climbed(pilot, climbers, kept, lambda others, known=modes: _are_covered(known, others))  # type: ignore[misc]
        each, old = max((pilot.evaluations - before) // count, 1), len(modes.heights)
        for place in np.argsort(-ends.heights, stable=True):
            if ends.is_done[place] and _is_new(pilot, modes, end := ends.taken(be, [place])):
                modes = modes.joined(be, end)
        new = [place for place in material(modes) if place >= old]
        in_vain = 0 if new else in_vain + int(np.count_nonzero(ends.is_done))
        if not ends.is_done.any():
            return modes, in_vain < needed
