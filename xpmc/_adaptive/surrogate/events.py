"""Probabilities and quantiles: a learned margin sorts a population, and fresh runs correct that (Dubourg et al., 2013).

The runs are drawn from the population with known chances, so the correction is unbiased however poor the margin is.
"""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .margins import Events, Margin, View
from .means import Gaps
from .population import NETS
from .regressions import PROCESS
from .study import MOST_BATCHES, Finding, IsEnough, Study

_FIRST_SHARE, _LEARNING_SHARE, _MOST_LEARNING = 1 / 8, 0.7, 480  # of the runs; more than the last would slow each fit
_ROUNDS = 10  # of learning; each can follow a boundary a little further
_FIRST_TRY, _GROWTH = 64, 2.5  # under a tolerance: the runs of a first estimate, and the factor to the next
_ROWS = 2**16  # of the last population; its own error is then about half a percent
_CAUTION = 3.0  # times the process's spread; the chances must be ample wherever a run could prove it wrong
_INSIDE, _NEAR, _AROUND = 0.15, 0.15, 0.15  # of the fresh runs: in the event, close outside it, and in all directions
_LARGEST_ERROR = 0.35  # of a probability; beyond it, its error bar is too skewed to hold
_SURPRISE = 0.7  # of its gap from the event; a margin that is so far off in some direction may hide a way to fail
_LEAST_RUNS = 4  # that gave values, for a process to start from


class Correction(NamedTuple):
    view: View
    values: Array
    """Of the fresh runs."""
    places: Array
    weights: Array
    """The part of the population that each stands for."""
    expected: Array
    """For each event, the variance that the process foresees, once its spreads are scaled to the fresh runs."""
    is_surprised: bool
    misfit: float


def _chances(margin: Margin, view: View, has_failures: bool) -> Array:
    weights, gaps = view.population.weights, view.events.gaps(view.means)
    inside = margin.shared(view.is_rare_side * weights)
    # Whatever the process thinks of its own errors, they may be as large as the event is deep.
    depths = np.sum(view.is_rare_side * weights * gaps, axis=1, keepdims=True) / (view.sizes[:, None] + 1e-300)
    near = margin.shared(weights * np.exp(-np.minimum(gaps / (0.5 * depths + 1e-300), 30.0) ** 2 / 2) * (depths > 0))
    chances = (1 - _INSIDE - _NEAR) * margin.doubts(view, _CAUTION) + (_INSIDE + has_failures) * inside + _NEAR * near
    return chances / chances.sum()


def _corrected(margin: Margin, count: int) -> Correction:
    study, view, around = margin.study, margin.view(_ROWS), int(_AROUND * count)
    chances, weights = _chances(margin, view, bool(np.isnan(study.values).any())), view.population.weights
    places = np.searchsorted(np.cumsum(chances)[:-1], study.uniform(count - around), "right")
    z, values = study.run(np.hstack([view.population.z[:, places], margin.around(view, around)]), is_plain=False)
    (means, spreads), values = margin.predicted(z), values[:, 0]
    errors = np.where(np.isfinite(values), values - means, 0.0)
    # A run that fails is off the regression, and only one that is nearer to the event is a surprise.
    gaps, own = view.events.gaps(means)[:, len(places) :], view.events.gaps(means + errors)[:, len(places) :]
    crosses = (view.events.hold(means) != view.events.hold(means + errors))[:, len(places) :]
    scale = max(math.sqrt(np.mean((errors / spreads)[: len(places)] ** 2)), 1.0)
    is_far = gaps > _CAUTION * np.sqrt(np.mean(errors[: len(places)] ** 2))
    is_surprised = bool(np.any(is_far & (crosses | (own < (1 - _SURPRISE) * gaps))))
    wrong = study.be.special("ndtr", -view.scores / scale)
    expected = wrong @ (weights**2 / np.maximum(chances, 1e-3 * weights / np.maximum(view.sizes.min(), 1e-300) + 1e-300)) / len(places)
    misfit = float(np.mean(errors**2) / (np.nanvar(np.ma.masked_invalid(study.values)) + 1e-300))
    stands_for = weights[places] / chances[places] / len(places)
    return Correction(view, values[: len(places)], places, stands_for, expected, is_surprised, misfit)


def _masses(found: Correction, events: Events, is_flipped: Array) -> tuple[Array, Array]:
    """The probabilities that the model runs and is on each rare side, with their variances."""
    view, has_run = found.view, ~np.isnan(found.values)
    sides = events.hold(view.means) ^ is_flipped
    by_net = (sides * view.population.weights).reshape(len(sides), NETS, -1).sum(axis=2)
    terms = (((events.hold(found.values) ^ is_flipped) & has_run) * 1.0 - sides[:, found.places]) * found.weights
    # So few runs may all have been right by chance, so one more typical run counts as wrong.
    seen = len(found.weights) * terms.var(axis=1, ddof=1) + np.median(found.weights) ** 2
    return by_net.sum(axis=1) + terms.sum(axis=1), np.maximum(seen, found.expected) + NETS * by_net.var(axis=1, ddof=1)


def _concluded(study: Study, found: Correction, gaps: Gaps, fitted: int) -> Finding:
    view, (rate, rate_error) = found.view, (float(part[0]) for part in study.failure_rate())
    events, is_flipped = view.events, view.is_flipped

    def rare_sides(events: Events) -> tuple[Array, Array]:
        masses, variances = _masses(found, events, is_flipped)
        if gaps.skips:
            return masses / (1 - rate), (variances + (masses * rate_error) ** 2) / (1 - rate) ** 2
        counts = (events.hold(np.array([gaps.filler])) ^ is_flipped)[:, 0] * np.isnan(study.values).any()
        return masses + counts * rate, variances + counts * rate_error**2

    masses, variances = rare_sides(events)
    errors = np.sqrt(variances)
    is_poor = found.is_surprised | ~(errors < _LARGEST_ERROR * masses)
    if events.shares is None:
        value = np.clip(np.where(is_flipped[:, 0], 1 - masses, masses), 0.0, 1.0)
    else:  # the ends at which the population's own masses would make up for the correction, and for its error
        shares = events.shares + (view.sizes - masses)[:, None] + np.array([0, -2, 2]) * errors[:, None]
        moved = [events._replace(shares=column[:, None]).at_shares(view.means, view.population.weights) for column in shares.T]
        value, *ends = (np.where(own.highs == math.inf, own.lows, own.highs)[:, 0] for own in moved)
        errors = np.abs(ends[1] - ends[0]) / 4
    if math.isnan(gaps.filler) and np.isnan(study.values[study.known :]).any():
        value = value * math.nan
    return Finding(value, errors, np.full(len(value), NETS + 2.0), PROCESS, found.misfit, fitted, is_poor)


def events_of(study: Study, events: Events, gaps: Gaps, is_enough: IsEnough | None) -> Finding | None:
    """None if too few of the first runs gave values."""
    margin, budget = Margin(study, events), study.left if is_enough is None else min(_FIRST_TRY, study.left)
    may_fail, spent = not math.isnan(gaps.filler), 0
    first = max(int((1 + may_fail) * _FIRST_SHARE * budget), min(study.dimension + 4, budget // 3))
    if may_fail or study.known < first:
        margin.start(first, is_plain=may_fail)
    if np.isfinite(study.values).sum() < _LEAST_RUNS:
        return None
    margin.refit()
    while True:
        rounds = _ROUNDS if is_enough is None else 4 if not spent else 2
        learning = min(int(_LEARNING_SHARE * (budget - spent)), _MOST_LEARNING - spent) - (study.own - spent)
        for size in filter(None, map(len, np.array_split(np.arange(max(learning, 0)), rounds))):
            margin.view()
            margin.learn(margin.view(), size)
        margin.view()
        fitted = study.own
        found = _concluded(study, _corrected(margin, budget - study.own), gaps, fitted)
        if is_enough is None or study.left < _FIRST_TRY // 2 or study.batches > MOST_BATCHES - 3 or is_enough(found):
            return found
        is_last = study.batches > MOST_BATCHES - 6
        spent, budget = budget, budget + (study.left if is_last else min(int((_GROWTH - 1) * budget), study.left))
        margin.refit()
