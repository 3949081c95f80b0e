"""Sequential Monte Carlo from a known density to the mass of f (Del Moral, Doucet and Jasra, 2006). On the host.

The particles move by Crank–Nicolson steps in the coordinates of the last map, as in Karamanis and others (2022). The
better that fits, the longer the steps, until each is a fresh draw.
"""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from ...pilot.basins import look_at
from ...pilot.observer import Pilot
from ...pilot.stages import Points, Weighted
from .triangular_map import TriangularMap

_ACCEPTED = 0.3  # the share of the steps to aim at; near it, a chain forgets its past most quickly
_SHORTEST = 0.02  # a step stays at least this long, so that it can grow again within a few moves


class Particles(NamedTuple):
    z: Array
    """(dimension, rows)."""
    log_start: Array
    """The log density at which the tempering starts."""
    log_ratio: Array
    """The log of the mass's density over that."""

    def taken(self, places: Array) -> "Particles":
        return Particles(*(part[..., places] for part in self))


def pooled(states: list[Particles]) -> Particles:
    """With the states of each chain side by side."""
    return Particles(*(np.stack(part, axis=-1).reshape(*part[0].shape[:-1], -1) for part in zip(*states, strict=True)))


class Chains:
    """Markov chains for the density start·ratio**power. With no `start`, that is the distribution's own."""

    def __init__(self, pilot: Pilot, be: Backend, start: Weighted | None, rows: int) -> None:
        self.pilot, self.be, self.start, self.rows = pilot, be, start, rows
        self.length, self.accepted, self._draws = 0.5, 0.0, 0

    def _uniform(self, *shape: int) -> Array:
        self._draws += 1
        return self.pilot.random(self._draws, shape).astype(float)

    def _at(self, z: Array) -> Particles:
        own, z = self.pilot.be, z.astype(self.pilot.be.dtype)
        log_start = -np.sum(z * z, axis=0, dtype=float) / 2
        if self.start is not None:
            log_start -= self.start.log_weight_at(own, Points(z, "normal").in_space(own, self.start.space).values)
        return Particles(z.astype(float), log_start, look_at(self.pilot, z).heights - log_start)

    def first(self, rows: int) -> Particles:
        own, net = self.pilot.be, self.pilot.other_net(0, rows, purpose=7)
        return self._at((net if self.start is None else net.through(own, self.start)).in_space(own, "normal").values)

    def resampled(self, particles: Particles, weights: Array) -> Particles:
        levels = (np.arange(self.rows) + self._uniform(1)) / self.rows
        return particles.taken(np.searchsorted(np.cumsum(weights)[:-1], levels * (1 - 1e-12), "right"))

    def moved(self, now: Particles, stage: TriangularMap, power: float, most: int, wanted: float) -> list[Particles]:
        """The states after each of at `most` so many moves, which end once they are worth `wanted` fresh draws."""
        be, states, worth = self.be, [], 0.0

        def log_weight(particles: Particles, of_stage: Array) -> Array:
            squares = np.sum(particles.z * particles.z, axis=0)
            return particles.log_start + power * particles.log_ratio + of_stage + squares / 2

        x, of_stage = stage.invert(be, now.z)
        logs = log_weight(now, of_stage)
        while len(states) < most and worth < wanted:
            memory = math.sqrt(1 - self.length**2)
            tried = memory * x + self.length * be.special("ndtri", self._uniform(*x.shape))
            z, of_stage = stage.apply(be, tried)
            others = log_weight(new := self._at(z), of_stage)
            takes = np.log(self._uniform(self.rows)) < others - logs
            now = Particles(*(np.where(takes, *pair) for pair in zip(new, now, strict=True)))
            x, logs, self.accepted = np.where(takes, tried, x), np.where(takes, others, logs), float(takes.mean())
            worth += self.accepted * (1 - memory)
            self.length = min(max(self.length * math.exp(2 * (self.accepted - _ACCEPTED)), _SHORTEST), 1.0)
            states.append(now)
        return states
