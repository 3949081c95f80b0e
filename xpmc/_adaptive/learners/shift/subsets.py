"""Find the part of an event that a proposal leaves out, by subset simulation (Au and Beck, 2001).

Markov chains go down through nested sets, each a known share of the last, at a cost that does not grow with the
dimension. There are two kinds of descent, as each is blind where the other is not. One lowers the margin, which may
mislead, or be only a boolean. The other starts from stretched points, which hit any half-space, and lowers the stretch.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from xpmc._backends import Array, Backend
from xpmc._designs.base import floor_power_of_two
from ...pilot.observer import Pilot

STEPS = 8  # of each chain on a level, which then leads to a set that is so many times smaller
_LEAST_CHAINS, _USUAL_CHAINS, _MOST_CHAINS = 32, 64, 256  # with fewer, a way to fail dies out by chance
_USUAL_RUN, _RUN_FOR_CHAIN = 2**14, 2**11  # a short run has no room for the usual; a long one sees smaller gaps
_LEVEL_NUMBERS = 2**22  # a level is held in memory
_MOST_STRETCH = 5.0  # with stretches up to this, 1 point in 50 hits a plane that is 7σ away
_ARRIVED = 1 / 4  # if so many of the stretched chains also hit with no stretch, those few show the mass
_ACCEPTED = 0.35  # about the share of moves at which chains mix best
_FIRST_STRIDE = 0.7  # suits the first level
_STRIDE, _STRETCH_STEP = 1.9, 3.0  # over the distance, and times the spread of the stretches; set by simulation
_FEWEST_HITS, _SWAMPED = 10, 0.8  # with fewer stretched hits, or a larger share, another way to fail would not show

IsOpen = Callable[[Array, Array], Array]
"""For normal scores and their stretches, whether the proposal leaves each point out."""


class Events:
    """The outputs of f, as chains see them."""

    def __init__(self, pilot: Pilot) -> None:
        self.pilot, self.be, size = pilot, pilot.be, pilot.run_size
        wanted = max(_USUAL_CHAINS if size > _USUAL_RUN else _LEAST_CHAINS, size // _RUN_FOR_CHAIN)
        self.chains = floor_power_of_two(min(wanted, _MOST_CHAINS, _LEVEL_NUMBERS // (STEPS * pilot.dimension)))
        self.level_rows = STEPS * self.chains
        self.have_margins = False
        """Known after the first call."""

    def noise(self, dimension: int) -> Array:
        """Independent normal scores, as so short a net would repeat axes. They change with each call of f."""
        return self.be.special("ndtri", self.pilot.fresh_stream().uniform((dimension, self.chains)))

    def margins(self, z: Array) -> Array:
        """(P, rows), negative inside each event. With no threshold, they are −1 at a hit and 0 elsewhere."""
        be, seen = self.be, self.pilot.explore_scores(z)
        self.have_margins = seen.margin is not None
        if seen.margin is None:
            return -be.asarray(seen.log_f > -math.inf)
        return be.xp.where(be.xp.isnan(seen.margin), math.inf, seen.margin)


class Descent(NamedTuple):
    hits: Array | None
    """(dimension, count). Points of the event that are left out; None if there are too few to matter."""
    log_mass: float = -math.inf
    """Their probability."""
    is_finished: bool = True
    """False if it ran out of evaluations."""
    is_blind: bool = False
    """Whether it could not have shown another way to fail: the margin is flat, or a stretch does not suit the event."""


def distance_of(log_mass: float) -> float:
    """The mean of a set of this probability lies no further from the origin."""
    return math.sqrt(max(-2 * log_mass, 1.0))


def first_stride(log_mass: float) -> float:
    """One that suits a half-space of this probability."""
    return min(_STRIDE / distance_of(log_mass), _FIRST_STRIDE)


def next_stride(stride: float, accepted: float) -> float:
    return min(stride * math.exp(accepted - _ACCEPTED), 1.0)


def descend(events: Events, output: int, is_stretched: bool, is_open: IsOpen, log_floor: float, budget: int) -> Descent:
    """It ends once the sets are less likely than exp(`log_floor`). A chain's score is its margin, or its stretch."""
    be, xp, pilot, stop = events.be, events.be.xp, events.pilot, events.pilot.evaluations + budget
    ones, room = be.full((events.chains,), 1.0), (_MOST_STRETCH - 1) * is_stretched

    def scored(z: Array, by: Array) -> tuple[Array, Array, Array]:
        margins = events.margins(z * by)[output, :]
        scores = xp.where(margins < 0, by, math.inf) if is_stretched else margins
        return z, xp.where(is_open(z, by), scores, math.inf), margins

    if budget < events.level_rows + events.chains:
        return Descent(None, is_finished=False)
    noises = (events.noise(pilot.dimension + 1) for _ in range(STEPS))
    level = [scored(noise[:-1, :], 1 + room * be.special("ndtr", noise[-1, :])) for noise in noises]
    hits = sum(int(xp.sum(be.asarray(margins < 0))) for *_, margins in level)
    is_blind = is_stretched and not _FEWEST_HITS <= hits <= _SWAMPED * events.level_rows
    log_share, stride, spread = 0.0, _FIRST_STRIDE, 0.0
    while True:
        z, scores, _ = (xp.concat(list(part), axis=-1) for part in zip(*level, strict=True))
        is_kept, ceiling = _lowest(be, scores, events.chains)
        if not (count := int(xp.sum(be.asarray(is_kept)))):
            return Descent(None, is_blind=is_blind or not is_stretched)
        log_share += math.log(count / events.level_rows)
        log_mass = log_share - (math.log((ceiling - 1) / room + be.eps) if is_stretched else 0.0)
        z, scores = _spread_over(events, is_kept, z, scores)
        are_there = scored(z, ones)[1] < math.inf if is_stretched else (scores < 0) & (ceiling < 0)
        if (share := float(xp.mean(be.asarray(are_there)))) >= _ARRIVED:
            return Descent(_spread_over(events, are_there, z, scores)[0], log_mass + math.log(share), True, is_blind)
        if log_mass < log_floor:
            return Descent(None, is_blind=is_blind)
        if pilot.evaluations + events.level_rows + events.chains > stop:
            return Descent(None, is_finished=False)
        level = []
        if is_stretched:  # moves also fail by their stretch, so their acceptance cannot steer the stride
            stride = first_stride(log_mass)
            spread = (float(xp.std(scores)) + spread) / (2 if spread else 1)
        for _ in range(STEPS):
            noise, by = events.noise(pilot.dimension + 1), ones
            if is_stretched:  # a random walk, reflected at both ends
                excess = (scores - 1 + _STRETCH_STEP * spread * noise[-1, :]) % (2 * (ceiling - 1))
                by = ceiling - xp.abs(excess - (ceiling - 1))
            moved, found, _ = scored(math.sqrt(1 - stride**2) * z + stride * noise[:-1, :], by)
            moves = found <= ceiling
            level.append((z := xp.where(moves, moved, z), scores := xp.where(moves, found, scores), found))
            stride = stride if is_stretched else next_stride(stride, float(xp.mean(be.asarray(moves))))


def _spread_over(events: Events, is_kept: Array, z: Array, scores: Array) -> tuple[Array, Array]:
    """One of the kept points for each chain."""
    be, kept = events.be, events.be.xp.nonzero(is_kept)[0]
    places = be.xp.take(kept, be.integers(be.arange(events.chains) * kept.shape[0] // events.chains))
    return be.xp.take(z, places, axis=1), be.xp.take(scores, places)


def _lowest(be: Backend, scores: Array, count: int) -> tuple[Array, float]:
    """About the `count` lowest scores, or all that are negative if those are more; and the highest of them.

    Ties stay together. The highest score is never kept, so that each level gains.
    """
    xp, rising = be.xp, be.xp.sort(scores)
    is_kept = (scores < 0) | ((scores <= rising[count - 1]) & (scores < rising[-1]))
    return is_kept, float(xp.max(xp.where(is_kept, scores, -math.inf)))
