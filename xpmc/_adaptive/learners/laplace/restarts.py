"""Find the other modes, by climbing from points that lie outside the basins of the known ones."""

import math
from typing import Any

import numpy as np

from xpmc._backends import Array, Backend
from xpmc._designs.base import floor_power_of_two
from ...pilot.basins import Sites, falls_toward, look_at, mirrored
from ...pilot.observer import Pilot
from .ascent import Climbers, curvature_cost, step_cost, stepped

MOST_MODES = 128  # each adds a density to every point of the run
_NEGLIGIBLE = 1e-6  # of the mass, by a climber's frame, which may be off by a large factor
_APART = 4.0  # two climbs that end within two standard deviations of each other have found one mode
_TRIES, _TRIES_EACH = (
    4,
    4,
)  # with so many climbs in vain, one more mode like the known ones is missed in under 2% of runs
_USUAL_STEPS = 12  # for planning how many climbs the budget allows
_MOST_SCOUTS = 1024  # each test costs an evaluation


def most_steps(dimension: int) -> int:
    return 30 + dimension


def climbed(pilot: Pilot, starts: Sites, reserve: int) -> Climbers:
    """On the host. Those that are done drop out, and the rest stop when only `reserve` evaluations are left."""
    be, climbers, ended = pilot.be, Climbers.at(pilot.be, starts), []
    for _ in range(most_steps(pilot.dimension)):
        count, going = len(climbers.heights), int(np.count_nonzero(~climbers.is_done))
        if not going or pilot.spare - reserve < count * step_cost(pilot.dimension):
            break
        if 2 * going <= count:  # by halves, so that f meets few shapes
            order = np.argsort(climbers.is_done, stable=True)
            ended.append(climbers.taken(be, order[count // 2 :]))
            climbers = climbers.taken(be, order[: count // 2])
        climbers = stepped(pilot, climbers)
    for others in ended:
        climbers = climbers.joined(be, others)
    return climbers


def log_masses(modes: Climbers) -> Array:
    return modes.heights + np.linalg.slogdet(modes.frames)[1]


def material(modes: Climbers) -> Any:
    """The places of those that hold any of the mass to speak of."""
    logs = log_masses(modes)
    return np.flatnonzero(logs > logs.max() + math.log(_NEGLIGIBLE))


def _distances(modes: Climbers, z: Array) -> Array:
    """(modes, rows): squared, in each mode's own frame."""
    return np.sum(np.linalg.solve(modes.frames, z - modes.z[..., None]) ** 2, axis=1)


def _with_new(be: Backend, modes: Climbers, ends: Climbers) -> Climbers:
    for place in np.argsort(-ends.heights):
        if _distances(modes, ends.z[place, :, None]).min() > _APART:
            modes = modes.joined(be, ends.taken(be, [place]))
    return modes


def _strays(pilot: Pilot, modes: Climbers, scouts: Sites) -> Any:
    """The places of the scouts, highest first, from which f falls toward the mode that best accounts for them."""
    own = np.argmax(modes.heights[:, None] - _distances(modes, scouts.z) / 2, axis=0)
    found = np.flatnonzero(falls_toward(pilot, scouts, Sites(z=modes.z[own].T, heights=modes.heights[own])))
    return found[np.argsort(-scouts.heights[found], stable=True)]


def with_other_modes(pilot: Pilot, modes: Climbers, plain: Sites, reserve: int) -> tuple[Climbers, bool]:
    """On the host, all the modes that are found; and whether the search ended before it could rule out more."""
    be, dimension, in_vain = pilot.be, pilot.dimension, 0
    count = min(floor_power_of_two((pilot.spare - reserve) // 6), _MOST_SCOUTS, len(plain.heights))
    order = np.argsort(-plain.heights, stable=True)
    # The highest lie in the basins with most mass. A narrow peak has low flanks, so half are taken at any height.
    rest = order[count // 2 :][np.linspace(0, len(order) - count // 2 - 1, count - count // 2).astype(int)]
    places = np.concatenate([order[: count // 2], rest])
    mirrors = mirrored(be, np.repeat(modes.z[:1].T, min(2 * dimension, count), axis=1))
    scouts = Sites(z=plain.z[:, places], heights=plain.heights[places]).joined(be, look_at(pilot, mirrors))
    strays, is_new = np.zeros(0, int), True
    while True:
        known = len(material(modes))
        kept = reserve + (known - 1) * curvature_cost(dimension)
        if is_new and pilot.spare - kept < len(scouts.heights):
            return modes, True
        strays = _strays(pilot, modes, scouts) if is_new else strays
        if not len(strays) or in_vain >= (wanted := _TRIES + _TRIES_EACH * known):
            return modes, False
        affordable = (pilot.spare - kept) // (_USUAL_STEPS * step_cost(dimension))
        if affordable < 1 or known >= MOST_MODES:
            return modes, True
        tried = strays[: floor_power_of_two(min(len(strays), affordable, max(wanted - in_vain, _TRIES), 4 * known))]
        ends = climbed(pilot, Sites(z=scouts.z[:, tried], heights=scouts.heights[tried]), kept)
        before, modes = len(modes.heights), _with_new(be, modes, ends)
        if not modes.is_done[material(modes)].all():
            return modes, True
        is_new = material(modes).max() >= before
        in_vain, strays = 0 if is_new else in_vain + len(tried), strays[len(tried) :]
        scouts.heights[tried] = -math.inf
