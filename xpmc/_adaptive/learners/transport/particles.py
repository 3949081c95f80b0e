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
from ...pilot.importance import WeightedSample, sample_at
from ...pilot.observer import Pilot
from ...pilot.rounds import Round
from ...pilot.stages import Points, Weighted
from ...pilot.weights import log_sum_exp
from .fitting import quantiles_of
from .triangular_map import TriangularMap, through_knots

WITNESSES = 2  # states of each chain that go to the audit
_ACCEPTED = 0.3  # the share of the steps to aim at; near it, a chain forgets its past most quickly
_FLATTENING, _MOST_FAVOURED = 0.6, 100.0  # of a normal tail's fall; a ten-thousandth of the mass then gets a hundredth
_LENGTHS = (1.0, 0.6, 0.3)  # times the adapted one
_WIDE_SHARE = 0.75  # of the steps; without them, the particles stall at the mouth of a centred hierarchy's neck
_WIDE_LEADING, _WIDE_REST = 1.0, 1.5  # added to their widths, over the root of their number, so that steps are taken
_MARKS = (-2.0, -1.0, 0.0, 1.0, 2.0)  # enough to follow a skewed coordinate, and few enough to be steady
_SHORTEST = 0.02  # a step stays at least this long, so that it can grow again within a few moves


class Particles(NamedTuple):
    z: Array
    """(dimension, rows)."""
    log_start: Array
    """The log density at which the tempering starts."""
    log_ratio: Array
    """The log of the mass's density over that."""

    @property
    def heights(self) -> Array:
        """The log of the mass's density."""
        return self.log_start + self.log_ratio

    def taken(self, places: Array) -> "Particles":
        return Particles(*(part[..., places] for part in self))


def side_by_side(parts: Sequence[Array], chains: int) -> Array:
    """Joined along their last axes, so that all the entries of one chain are neighbours."""
    leading = parts[0].shape[:-1]
    return np.concatenate([part.reshape(*leading, chains, -1) for part in parts], axis=-1).reshape(*leading, -1)


def pooled(states: Sequence[Particles], chains: int) -> Particles:
    return Particles(*(side_by_side(parts, chains) for parts in zip(*states, strict=True)))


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
        self.length, self._draws = 1.0, 0
        self.umbrella = Umbrella([], np.zeros((0, len(_MARKS))))

    @property
    def spare(self) -> int:
        """The evaluations that are left, beside those for the map's trial and for the audit's particles."""
        return self.pilot.spare - self.pilot.size - WITNESSES * self.rows

    def uniform(self, *shape: int) -> Array:
        self._draws += 1
        return self.pilot.fresh_stream().child(0, self._draws).uniform(shape).astype(float)

    def normal(self, rows: int) -> Array:
        """Not a net, as a fit compares the halves of its points."""
        return self.be.special("ndtri", self.uniform(self.pilot.dimension, rows))

    def _at(self, z: Array) -> Particles:
        own, z = self.pilot.be, z.astype(self.pilot.be.dtype)
        log_start = -np.sum(z * z, axis=0, dtype=float) / 2
        if self.start is not None:
            log_start -= self.start.log_weight_at(own, z)
        return Particles(z.astype(float), log_start, look_at(self.pilot, z).heights - log_start)

    def first(self, rows: int) -> Particles:
        own, z = self.pilot.be, self.normal(rows)
        return self._at(z if self.start is None else self.start.apply(own, z.astype(own.dtype))[0])

    def drawn(self, stage: TriangularMap, rows: int) -> tuple[Particles, Array]:
        """Independent points, with their weights under the mass."""
        z, logs = stage.apply(self.be, self.normal(rows))
        particles = self._at(z)
        logs += particles.heights + np.sum(z * z, axis=0) / 2
        return particles, np.exp(logs - max(logs.max(), -self.be.huge))

    def unfavoured(self, particles: Particles) -> Array:
        """The weights that undo the umbrella."""
        return np.exp(-self.umbrella.logs(self.be, particles.z))

    def spread_over(self, coordinates: Sequence[int], z: Array, weights: Array) -> Array:
        """Change to the umbrella that suits the particles, whose `weights` are for none. Gives their new weights."""
        self.umbrella = Umbrella.over(self.be, coordinates, z, weights)
        weights = weights * np.exp(self.umbrella.logs(self.be, z))
        return weights / weights.sum()

    def resampled(self, particles: Particles, weights: Array, rows: int | None = None) -> Particles:
        levels = (np.arange(rows := rows or self.rows) + self.uniform(1)) / rows
        ends = np.cumsum(weights)
        return particles.taken(np.searchsorted(ends[:-1], levels * (1 - 1e-12) * ends[-1], "right"))

    def as_sample(self, pool: Particles, weights: Array, trial: Round) -> WeightedSample:
        """For the audit. Chains linger just where a map sends too few points, which its own draws cannot show.

        Their density is that of the mass under the umbrella, with the total that the `trial` found.
        """
        particles = self.resampled(pool, weights / self.unfavoured(pool), WITNESSES * self.rows)
        own, z, logs = self.pilot.be, particles.z, trial.observation.log_mass()
        total, shares = float(log_sum_exp(own, logs, 0)) - math.log(len(logs)), self.unfavoured(particles)
        log_f = particles.heights + np.sum(z * z, axis=0) / 2
        log_weight = total + np.log(shares / shares.mean()) - log_f
        return sample_at(self.pilot, Points(z.astype(own.dtype), "normal", log_weight=log_weight.astype(own.dtype)))

    def moved(self, now: Particles, stage: TriangularMap, power: float, most: int, wanted: float) -> list[Particles]:
        """The states after each of at `most` so many moves, which end once they are worth `wanted` fresh draws."""
        be, worth = self.be, 0.0
        states: list[Particles] = []

        def log_weight(particles: Particles, of_stage: Array) -> Array:
            squares = np.sum(particles.z * particles.z, axis=0)
            log_target = particles.log_start + power * particles.log_ratio + self.umbrella.logs(self.be, particles.z)
            return log_target + of_stage + squares / 2

        x, of_stage = stage.invert(be, now.z)
        logs, is_leading = log_weight(now, of_stage), np.arange(len(x))[:, None] < len(stage.bends)
        added = np.where(is_leading, _WIDE_LEADING / math.sqrt(len(stage.bends)), _WIDE_REST / math.sqrt(len(x)))
        while len(states) < most and worth < wanted:
            # Where the map fits badly only short steps are taken, so some of the particles always try those.
            lengths = self.length * np.array(_LENGTHS)[(self.uniform(self.rows) * len(_LENGTHS)).astype(int)]
            memory = np.sqrt(1 - lengths**2)
            # A map that is too narrow would confirm itself, so some steps keep a wider normal law than its own.
            widths = 1 + (self.uniform(self.rows) < _WIDE_SHARE) * added
            tried = memory * x + lengths * widths * self.normal(self.rows)
            excess = np.sum((x * x - tried * tried) * (1 - widths**-2), axis=0) / 2
            z, of_stage = stage.apply(be, tried)
            others = log_weight(new := self._at(z), of_stage)
            takes = np.log(self.uniform(self.rows)) < others - logs + excess
            now = Particles(*(np.where(takes, *pair) for pair in zip(new, now, strict=True)))
            x, logs = np.where(takes, tried, x), np.where(takes, others, logs)
            is_usual = (lengths == self.length) & (widths[0] == 1)
            accepted = (np.sum(takes & is_usual) + _ACCEPTED) / (np.sum(is_usual) + 1)
            worth += float(np.mean(takes * (1 - memory)))
            self.length = min(max(self.length * math.exp(2 * (accepted - _ACCEPTED)), _SHORTEST), 1.0)
            states.append(now)
        return states
