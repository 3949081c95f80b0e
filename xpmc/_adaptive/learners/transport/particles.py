"""Sequential Monte Carlo from a known density to the mass of f (Del Moral, Doucet and Jasra, 2006). On the host.

The particles move by Crank–Nicolson steps in the coordinates of the last map, as in Karamanis and others (2022). The
better that fits, the longer the steps, until each is a fresh draw.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from ...pilot.basins import look_at
from ...pilot.observer import Pilot
from ...pilot.stages import Weighted
from .fitting import quantiles_of
from .triangular_map import TriangularMap, through_knots

_ACCEPTED = 0.3  # the share of the steps to aim at; near it, a chain forgets its past most quickly
_FLATTENING, _MOST_FAVOURED = 0.6, 100.0  # of a normal tail's fall; a ten-thousandth of the mass then gets a hundredth
_MARKS = (-2.0, -1.0, 0.0, 1.0, 2.0)  # enough to follow a skewed coordinate, and few enough to be steady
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


class Umbrella(NamedTuple):
    """A bounded factor that favours the tails of some coordinates (Torrie and Valleau, 1977).

    A funnel's neck may hold a thousandth of the mass, and the error bar is wrong unless the map fits there too.
    """

    coordinates: list[int]
    quantiles: Array
    """(coordinates, K), of the mass itself at the normal scores `_MARKS`."""

    @classmethod
    def over(cls, be: Backend, coordinates: Sequence[int], z: Array, weights: Array) -> "Umbrella":
        found = [quantiles_of(be, z[j], weights / weights.sum(), _MARKS) for j in coordinates]
        return cls(list(coordinates), np.reshape(found, (-1, len(_MARKS))))

    def logs(self, be: Backend, z: Array) -> Array:
        """The largest of those for single coordinates, since a product would spend the particles on the corners."""
        scores = through_knots(be, z[self.coordinates], self.quantiles, np.array([_MARKS]))[0]
        return np.minimum(_FLATTENING * np.max(scores**2, axis=0, initial=0.0) / 2, math.log(_MOST_FAVOURED))


class Chains:
    """Markov chains for the density start·ratio**power·umbrella. With no `start`, that is the distribution's own."""

    def __init__(self, pilot: Pilot, be: Backend, start: Weighted | None, rows: int) -> None:
        self.pilot, self.be, self.start, self.rows = pilot, be, start, rows
        self.length, self.accepted, self._draws = 0.5, 0.0, 0
        self.umbrella = Umbrella([], np.zeros((0, len(_MARKS))))

    def _uniform(self, *shape: int) -> Array:
        self._draws += 1
        return self.pilot.random(self._draws, shape).astype(float)

    def _normal(self, rows: int) -> Array:
        """Not a net, as a fit compares the halves of its points."""
        return self.be.special("ndtri", self._uniform(self.pilot.dimension, rows))

    def _at(self, z: Array) -> Particles:
        own, z = self.pilot.be, z.astype(self.pilot.be.dtype)
        log_start = -np.sum(z * z, axis=0, dtype=float) / 2
        if self.start is not None:
            log_start -= self.start.log_weight_at(own, z)
        return Particles(z.astype(float), log_start, look_at(self.pilot, z).heights - log_start)

    def first(self, rows: int) -> Particles:
        own, z = self.pilot.be, self._normal(rows)
        return self._at(z if self.start is None else self.start.apply(own, z.astype(own.dtype))[0])

    def drawn(self, stage: TriangularMap, rows: int) -> tuple[Array, Array]:
        """Fresh points from `stage`, and the logs of their weights for the mass itself."""
        z, logs = stage.apply(self.be, self._normal(rows))
        return z, logs + look_at(self.pilot, z.astype(self.pilot.be.dtype)).heights + np.sum(z * z, axis=0) / 2

    def spread_over(self, coordinates: Sequence[int], z: Array, weights: Array) -> Array:
        """Change to the umbrella that suits these weighted particles, and give their weights under that."""
        weights = weights * np.exp(-self.umbrella.logs(self.be, z))
        self.umbrella = Umbrella.over(self.be, coordinates, z, weights)
        weights = weights * np.exp(self.umbrella.logs(self.be, z))
        return weights / weights.sum()

    def resampled(self, particles: Particles, weights: Array) -> Particles:
        levels = (np.arange(self.rows) + self._uniform(1)) / self.rows
        return particles.taken(np.searchsorted(np.cumsum(weights)[:-1], levels * (1 - 1e-12), "right"))

    def moved(self, now: Particles, stage: TriangularMap, power: float, most: int, wanted: float) -> list[Particles]:
        """The states after each of at `most` so many moves, which end once they are worth `wanted` fresh draws."""
        be, states, worth = self.be, [], 0.0

        def log_weight(particles: Particles, of_stage: Array) -> Array:
            squares = np.sum(particles.z * particles.z, axis=0)
            log_target = particles.log_start + power * particles.log_ratio + self.umbrella.logs(self.be, particles.z)
            return log_target + of_stage + squares / 2

        x, of_stage = stage.invert(be, now.z)
        logs = log_weight(now, of_stage)
        while len(states) < most and worth < wanted:
            memory = math.sqrt(1 - self.length**2)
            tried = memory * x + self.length * self._normal(self.rows)
            z, of_stage = stage.apply(be, tried)
            others = log_weight(new := self._at(z), of_stage)
            takes = np.log(self._uniform(self.rows)) < others - logs
            now = Particles(*(np.where(takes, *pair) for pair in zip(new, now, strict=True)))
            x, logs, self.accepted = np.where(takes, tried, x), np.where(takes, others, logs), float(takes.mean())
            worth += self.accepted * (1 - memory)
            self.length = min(max(self.length * math.exp(2 * (self.accepted - _ACCEPTED)), _SHORTEST), 1.0)
            states.append(now)
        return states
