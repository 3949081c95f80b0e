"""Temper particles toward the mass of f, fitting a map at each step, and then go on until the map is good."""

import math

import numpy as np

from xpmc._backends import Array, Backend, Static
from xpmc._backends.select import host_of
from xpmc._designs.base import floor_power_of_two
from xpmc._statistics.checks.verdict import Check
from ...pilot.importance import mass_share
from ...pilot.observer import Pilot
from ...pilot.protocols import Candidate, Learner
from ...pilot.stages import Weighted
from ...pilot.weights import largest_power
from ...survey import Survey
from .fitting import Fit, Fitter
from .particles import Chains, Particles, pooled, side_by_side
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
_TOP, _RISE = 0.03, 0.3  # by chance, this quantile of the log density seldom rises by so much times √d
_WITNESSES = 2  # states of each chain that go to the audit
_POOR = 1 / 8  # of a trial's points carry the mass, at least, under a map that fits
_ROUND_WORTH, _POOLED_ROUNDS = 1.2, 4  # at the mass: fresh draws that a round's moves are worth, and rounds in a fit
_USUAL_ROUNDS, _MOST_ROUNDS = 12, 24  # the neck of a centred hierarchy takes about a dozen
_END, _GROWTH, _PATIENCE = 0.005, 0.15, 4  # they end once this quantile moves by less of the spread, so many times


def _usual_temperatures(dimension: int) -> float:
    return 6 + 2.5 * math.sqrt(dimension)


def _least_evaluations(dimension: int) -> int:
    return int(_LEAST_MOVES * max(_LEAST_ROWS, 8 * dimension) * _usual_temperatures(dimension) / _TEMPERING_SHARE)


class TransportLearner(Learner):
    tag, kind, traceable = TriangularMap.tag, "transform", False  # the temperatures follow f's values
    start: Static[Weighted | None] = None
    """A stage whose points already reach the mass, and so shorten the way."""
    least_step: Static[float] = 0.1
    """It declines if the chains' steps must stay shorter, as no map of its form then fits the particles."""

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
        found = _tempered(chains, min(max(round(each / rows), _LEAST_MOVES), _MOST_MOVES), self.least_step)
        if isinstance(found, str):
            return found
        pool, weights, fit, is_drifting = _refined(chains, *found)
        witnesses, stage = chains.resampled(pool, weights, _WITNESSES * chains.rows), fit.stage.bound(pilot.be)
        trial = pilot.round(pilot.net(1), stage)
        # Where the map fits badly the chains mix badly too, so the particles may have lost mass that no sample shows.
        is_poor = is_drifting or chains.length < 1 or pilot.be.holds(mass_share(pilot.be, trial.observation) < _POOR)
        checks = {"poor_fit": Check(is_poor & pilot.baseline.peaked_outputs())} if is_poor else None
        return Candidate(stage, trial, pilot.pays(_PAYS), checks, chains.as_sample(witnesses, trial))


def _moves_left(chains: Chains) -> int:
    return (chains.pilot.spare - chains.pilot.size) // chains.rows - _WITNESSES


def _next_step(be: Backend, pool: Particles, power: float) -> tuple[float, Array]:
    """The next power of the ratio, and the weights that take the `pool` there."""
    logs = (1 - power) * (pool.log_ratio - pool.log_ratio.max())
    part = float(largest_power(be, logs, _EFFECTIVE_SHARE * np.count_nonzero(logs > -math.inf)))
    weights = np.exp(part * logs)
    return 1.0 if part == 1 else power + part * (1 - power), weights / weights.sum()


def _tempered(chains: Chains, moves: int, least_step: float) -> tuple[Particles, Fit] | str:
    """Particles at the mass itself, and the last fit."""
    be, power, steps = chains.be, 0.0, 0
    leading: tuple[int, ...] = ()
    pool = chains.first(2 * chains.rows)
    if np.count_nonzero(pool.log_ratio > -math.inf) < 4 * len(pool.z):
        return "f is 0 at too many of the first particles"
    while power < 1:
        if _moves_left(chains) < 2 * _LEAST_MOVES:
            return "the evaluations ran out before the particles reached the mass"
        power, weights = _next_step(be, pool, power)
        fitter = Fitter(be, pool.z, weights := chains.spread_over(leading, pool.z, weights * chains.unfavoured(pool)))
        fit = fitter.fit(leading) if steps % _RECHOOSING and power < 1 else fitter.best(leading)
        most, before = min(moves, max(_moves_left(chains) // 8, _LEAST_MOVES)), chains.length
        states = chains.moved(chains.resampled(pool, weights), fit.stage, power, most, _MIXED)
        pool, leading, steps = pooled(states[-_POOLED_STATES:], chains.rows), fit.leading, steps + 1
        if max(before, chains.length) < least_step:
            return "no map of its form fits the particles, as on several modes or a slanted curve"
    return pool, fit


def _refined(chains: Chains, pool: Particles, fit: Fit) -> tuple[Particles, Array, Fit, bool]:
    """Each round's map reaches a little further into any neck. They end when the particles stop going further.

    Gives the last particles, their weights and their fit; and whether they were still on their way when it had to end.
    """
    tops: list[float] = []
    rounds, still, reach = [(pool, chains.unfavoured(pool))], 0, np.full((2, len(pool.z)), -math.inf)
    moves = min(max(_moves_left(chains) // _USUAL_ROUNDS, _LEAST_MOVES), _MOST_MOVES)
    for index in range(_MOST_ROUNDS):
        pool = pooled([each for each, _ in rounds], chains.rows)
        weights = side_by_side([own for _, own in rounds], chains.rows)
        fitter = Fitter(chains.be, pool.z, weights := chains.spread_over(fit.leading, pool.z, weights))
        fit = fitter.fit(fit.leading) if index % 2 else fitter.best(fit.leading)
        ends = np.quantile(np.stack([-pool.z, pool.z]), 1 - _END, axis=2)
        has_grown = (ends - reach > _GROWTH * pool.z.std(axis=1))[:, list(fit.leading)].any()
        still, reach = 0 if has_grown or chains.length < 1 else still + 1, np.maximum(reach, ends)
        if still == _PATIENCE or _moves_left(chains) < _LEAST_MOVES or index == _MOST_ROUNDS - 1:
            break
        most = min(moves, _moves_left(chains))
        states = chains.moved(chains.resampled(pool, weights), fit.stage, 1.0, most, _ROUND_WORTH)
        new = pooled(states[:: -math.ceil(len(states) / _POOLED_STATES)], chains.rows)
        tops.append(np.quantile(new.log_start + new.log_ratio, 1 - _TOP))
        rounds = [*rounds[-min(index // 2 + 1, _POOLED_ROUNDS - 1) :], (new, chains.unfavoured(new))]
    # The density is highest in a neck, so it goes on rising while the particles are still entering one.
    half = len(tops) // 2
    rise = np.polyfit(np.linspace(0, 1, len(tops) - half // 2), tops[half // 2 :], 1)[0] if half > 1 else math.inf
    return pool, weights, fit, still < _PATIENCE and rise > _RISE * math.sqrt(len(pool.z))
