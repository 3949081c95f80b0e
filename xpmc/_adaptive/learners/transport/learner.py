"""Temper particles toward the mass of f, fitting a map at each step, and then go on until the map is good."""

import math

import numpy as np

from xpmc._backends import Array, Backend, Static
from xpmc._backends.select import host_of
from xpmc._designs.base import floor_power_of_two
from ...pilot.importance import sample_under
from ...pilot.observer import Pilot
from ...pilot.protocols import Candidate, Learner
from ...pilot.stages import Weighted
from ...pilot.weights import largest_power
from ...survey import Survey
from .fitting import Fit, Fitter
from .particles import Chains, Particles, Umbrella, pooled
from .triangular_map import TriangularMap

MOST_TRANSPORTED_DIMENSIONS = 128  # each fit decomposes a full covariance, and needs many particles for each axis
_PAYS = 0.1  # its features and matrix products cost several times what Sobol points do
_TEMPERING_SHARE = 0.6  # of the evaluations; the rest refine the map at the mass itself
_LEAST_MOVES, _USUAL_MOVES, _MOST_MOVES = 2, 5, 40  # at each temperature; they stop sooner once the chains have mixed
_MIXED = 0.7  # fresh draws that those moves should be worth, to make up for the resampling
_LEAST_ROWS, _ROWS_EACH, _MOST_ROWS = 128, 32, 2048  # particles: in all, and wanted for each dimension
_EFFECTIVE_SHARE = 0.5  # of the particles stay effective at the next temperature
_POOLED_STATES = 4  # a fit on the way reads so many recent states of each chain
_RECHOOSING = 4  # the leading coordinates are chosen afresh at every so many temperatures, as that takes many fits
_STUCK = 0.1  # if the steps must be shorter, no map of this form fits the particles
_REFINING_EACH, _POOLED_ROUNDS = 256, 3  # points in a round for each dimension, and the rounds that a fit reads
_USUAL_REFINEMENTS, _MOST_REFINEMENTS = 6, 12  # rounds; each reaches a little further into a neck
_HEAVIEST = float(__import__("os").environ.get("H",48))  # so a fit rests on at least that share of the points, and a few that are far too heavy still move it
_GOOD, _GAIN = 0.4, 1.1  # the rounds end when twice in a row that share is high, and has risen by less than this factor


def _usual_temperatures(dimension: int) -> float:
    return 6 + 2.5 * math.sqrt(dimension)


def _least_evaluations(dimension: int) -> int:
    return int(_LEAST_MOVES * max(_LEAST_ROWS, 8 * dimension) * _usual_temperatures(dimension) / _TEMPERING_SHARE)


class TransportLearner(Learner):
    tag, kind, traceable = TriangularMap.tag, "transform", False  # the temperatures follow f's values
    start: Static[Weighted | None] = None
    """A stage whose points already reach the mass, and so shorten the way."""

    def least_budget(self, dimension: int) -> int:
        return 2 * _least_evaluations(dimension)

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        budget, dimension, be = pilot.spare - pilot.size, pilot.dimension, host_of(pilot.be, bits=64)
        if budget < _least_evaluations(dimension) // (2 if self.start else 1):
            return "too few evaluations were left to move particles to the mass"
        each = _TEMPERING_SHARE * budget / _usual_temperatures(dimension)
        wanted = min(max(_ROWS_EACH * dimension, 4 * _LEAST_ROWS), _MOST_ROWS)
        rows = floor_power_of_two(max(int(min(each / _USUAL_MOVES, 1.5 * wanted)), _LEAST_ROWS))
        chains = Chains(pilot, be, self.start, rows)
        found = _tempered(chains, min(max(round(each / rows), _LEAST_MOVES), _MOST_MOVES))
        if isinstance(found, str):
            return found
        stage = _refined(chains, found).stage.bound(pilot.be)
        trial = pilot.round(pilot.net(1), stage)
        return Candidate(stage, trial, pilot.pays(_PAYS), None, sample_under(pilot.be, trial, stage))


def _moves_left(chains: Chains) -> int:
    return (chains.pilot.spare - chains.pilot.size) // chains.rows


def _next_step(be: Backend, pool: Particles, power: float) -> tuple[float, Array]:
    """The next power of the ratio, and the weights that take the `pool` there."""
    logs = (1 - power) * (pool.log_ratio - pool.log_ratio.max())
    part = float(largest_power(be, logs, _EFFECTIVE_SHARE * np.count_nonzero(logs > -math.inf)))
    weights = np.exp(part * logs)
    return 1.0 if part == 1 else power + part * (1 - power), weights / weights.sum()


def _tempered(chains: Chains, moves: int) -> Fit | str:
    be, power, leading, steps = chains.be, 0.0, (), 0
    pool = chains.first(2 * chains.rows)
    if np.count_nonzero(pool.log_ratio > -math.inf) < 4 * len(pool.z):
        return "f is 0 at too many of the first particles"
    while power < 1:
        if _moves_left(chains) < 2 * _LEAST_MOVES:
            return "the evaluations ran out before the particles reached the mass"
        power, weights = _next_step(be, pool, power)
        fitter = Fitter(be, pool.z, weights := chains.spread_over(leading, pool.z, weights))
        fit = fitter.fit(leading) if steps % _RECHOOSING and power < 1 else fitter.best()
        most = min(moves, max(_moves_left(chains) // 8, _LEAST_MOVES))
        states = chains.moved(chains.resampled(pool, weights), fit.stage, power, most, _MIXED)
        pool, leading, steps = pooled(states[-_POOLED_STATES:]), fit.leading, steps + 1
        if chains.length < _STUCK:
            return "no map of its form fits the particles, which may lie on several modes"
    return Fitter(be, pool.z, np.ones(pool.z.shape[1])).fit(leading)


def _truncated(logs: Array) -> Array:
    """Weights, of which none is over `_HEAVIEST` times their mean. Unlike a power of them, they keep what was found."""
    weights, most = np.exp(logs - logs.max()), _HEAVIEST / len(logs)
    falling = np.sort(weights)[::-1][: max(np.count_nonzero(weights), 1)]
    others, counts = np.cumsum(falling[::-1])[::-1], np.arange(len(falling))
    fits = falling * (1 - most * counts) <= most * others
    return np.minimum(weights, falling[np.argmax(fits) if fits.any() else -1])


def _refined(chains: Chains, fit: Fit) -> Fit:
    """By rounds of weighted draws from the map. Unlike chains, they show at once how much mass lies in its tails."""
    be, pilot, rounds, settled = chains.be, chains.pilot, [], 0
    wanted = min(_REFINING_EACH * pilot.dimension, (pilot.spare - pilot.size) // _USUAL_REFINEMENTS)
    rows, before = floor_power_of_two(max(wanted, chains.rows)), 0.0
    for _ in range(min((pilot.spare - pilot.size) // rows, _MOST_REFINEMENTS)):
        rounds = [*rounds[1 - _POOLED_ROUNDS :], chains.drawn(fit.stage, rows)]
        z, logs = (np.stack(part, axis=-1).reshape(*part[0].shape[:-1], -1) for part in zip(*rounds, strict=True))
        chains.umbrella = Umbrella.over(be, fit.leading, z, _truncated(logs))
        fit = Fitter(be, z, _truncated(logs + chains.umbrella.logs(be, z))).best()
        newest = np.exp(rounds[-1][1] - rounds[-1][1].max())
        share = newest.sum() ** 2 / (newest @ newest) / rows
        settled = settled + 1 if _GOOD < share < _GAIN * before else 0
        before = max(before, share)
        if settled == 2:
            break
    return fit
