"""Temper particles toward the mass of f, fitting a map at each step; and go on at the mass until the map is good."""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from ...pilot.weights import largest_power
from .fitting import Fit, Fitter, refitted
from .particles import Chains, Particles, pooled, side_by_side

LEAST_MOVES, MOST_MOVES = 2, 40  # at each temperature; they stop sooner once the chains have mixed
_MIXED = 0.7  # fresh draws that those moves should be worth, to make up for the resampling
_EFFECTIVE_SHARE = 0.5  # of the particles stay effective at the next temperature
_POOLED_STATES = 4  # a fit on the way reads so many recent states of each chain
_RECHOOSING = 4  # the leading coordinates are chosen afresh at every so many temperatures, as that takes many fits
_TOP, _RISE = 0.03, 0.3  # by chance, this quantile of the log density seldom rises by so much times √d
_ROUND_WORTH, _POOLED_ROUNDS = 1.2, 4  # at the mass: fresh draws that a round's moves are worth, and rounds in a fit
_USUAL_ROUNDS, _MOST_ROUNDS = 12, 24  # the neck of a centred hierarchy takes about a dozen
_END, _GROWTH, _PATIENCE = 0.005, 0.15, 4  # they end once this quantile moves by less of the spread, so many times


class Reached(NamedTuple):
    """Particles, and a map that was fitted to them."""

    pool: Particles
    weights: Array
    """They undo the umbrella."""
    fit: Fit
    short_because: str | None = None
    """Why the particles do not stand for the mass itself, if that is so."""
    is_unsettled: bool = False
    """Whether the work had to end while there was still mass that the map did not fit."""


def _moves_left(chains: Chains) -> int:
    return chains.spare // chains.rows


def _next_step(be: Backend, pool: Particles, power: float) -> tuple[float, Array]:
    """The next power of the ratio, and the weights that take the `pool` there."""
    logs = (1 - power) * (pool.log_ratio - pool.log_ratio.max())
    part = float(largest_power(be, logs, _EFFECTIVE_SHARE * np.count_nonzero(logs > -math.inf)))
    weights = np.exp(part * logs)
    return 1.0 if part == 1 else power + part * (1 - power), weights / weights.sum()


def tempered(chains: Chains, moves: int, least_step: float) -> Reached | str:
    be, power, steps = chains.be, 0.0, 0
    leading: tuple[int, ...] = ()
    pool = chains.first(2 * chains.rows)
    if np.count_nonzero(pool.log_ratio > -math.inf) < 4 * len(pool.z):
        return "f is 0 at too many of the first particles"
    while power < 1:
        power, weights = _next_step(be, pool, power)
        fitter = Fitter(be, pool.z, weights := chains.spread_over(leading, pool.z, weights * chains.unfavoured(pool)))
        fit = fitter.fit(leading) if steps % _RECHOOSING and power < 1 else fitter.best(leading)
        most, before = min(moves, max(_moves_left(chains) // 8, LEAST_MOVES)), chains.length
        states = chains.moved(chains.resampled(pool, weights), fit.stage, power, most, _MIXED)
        pool, leading, steps = pooled(states[-_POOLED_STATES:], chains.rows), fit.leading, steps + 1
        if max(before, chains.length) < least_step:
            return Reached(pool, chains.unfavoured(pool), fit, "no map of its form fits the particles")
        if power < 1 and _moves_left(chains) < 2 * LEAST_MOVES:
            return "the evaluations ran out before the particles reached the mass"
    return Reached(pool, chains.unfavoured(pool), fit)


def refined(chains: Chains, start: Reached) -> Reached:
    """Each round's map reaches a little further into any neck. They end when the particles stop going further."""
    tops: list[float] = []
    rounds, fit, still, reach = [start[:2]], start.fit, 0, np.full((2, len(start.pool.z)), -math.inf)
    moves = min(max(_moves_left(chains) // _USUAL_ROUNDS, LEAST_MOVES), MOST_MOVES)
    for index in range(_MOST_ROUNDS):
        pool = pooled([each for each, _ in rounds], chains.rows)
        weights = chains.spread_over(fit.leading, pool.z, side_by_side([own for _, own in rounds], chains.rows))
        fit = refitted(chains.be, fit, pool.z, weights, may_rechoose=index % 2 == 0)
        ends = np.quantile(np.stack([-pool.z, pool.z]), 1 - _END, axis=2)
        has_grown = (ends - reach > _GROWTH * pool.z.std(axis=1))[:, list(fit.leading)].any()
        still, reach = 0 if has_grown or chains.length < 1 else still + 1, np.maximum(reach, ends)
        if still == _PATIENCE or _moves_left(chains) < LEAST_MOVES or index == _MOST_ROUNDS - 1:
            break
        most = min(moves, _moves_left(chains))
        states = chains.moved(chains.resampled(pool, weights), fit.stage, 1.0, most, _ROUND_WORTH)
        new = pooled(states[:: -math.ceil(len(states) / _POOLED_STATES)], chains.rows)
        tops.append(np.quantile(new.heights, 1 - _TOP))
        rounds = [*rounds[-min(index // 2 + 1, _POOLED_ROUNDS - 1) :], (new, chains.unfavoured(new))]
    # The density is highest in a neck, so it goes on rising while the particles are still entering one.
    half = len(tops) // 2
    rise = np.polyfit(np.linspace(0, 1, len(tops) - half // 2), tops[half // 2 :], 1)[0] if half > 1 else math.inf
    is_drifting = chains.length < 1 or (still < _PATIENCE and rise > _RISE * math.sqrt(len(pool.z)))
    return Reached(pool, weights * chains.unfavoured(pool), fit, is_unsettled=is_drifting)
