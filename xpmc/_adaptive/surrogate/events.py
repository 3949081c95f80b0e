"""Probabilities and quantiles: a learned margin sorts a population, and fresh runs correct that (Dubourg et al., 2013).

The runs are drawn from the population with known chances, so the correction is unbiased however poor the margin is.
"""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .common_events import LARGEST_ERROR, counts_of, is_better_counted
from .margins import NEGLIGIBLE, Events, Margin, View, run_first_batch
from .population import NETS
from .study import MOST_BATCHES, Finding, Gaps, IsEnough, Study

_FIRST_SHARE, _LEARNING_SHARE, _MOST_LEARNING = 1 / 8, 0.7, 480  # of the runs; more than the last would slow each fit
_TRIAL_ROUNDS = 3  # of learning, after which a margin that is still in doubt may be given up
_ROUNDS = 10  # of learning; each can follow a boundary a little further
_FIRST_TRY, _GROWTH = 64, 2.5  # under a tolerance: the runs of a first estimate, and the factor to the next
_ROWS, _COPIES = 2**15, 6  # of the last population, and the most that are joined; their own error is then about 0.3%
_SLIGHT = 0.2  # of the correction's error; theirs need be no less
_CAUTION = 3.0  # times the process's spread; the chances must be ample wherever a run could prove it wrong
_INSIDE, _NEAR, _AROUND = 0.15, 0.15, 0.15  # of the fresh runs: in the event, close outside it, and in all directions
_WITHIN_SPREAD = 0.68  # of normal errors
_MOST_STOOD_FOR = 15.0  # times an event's size; a point with less chance of a run is too far from it to be in doubt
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
    is_surprised: bool
    is_blurred: Array
    """For each event, whether the errors are as large as it is deep. The process's values then lack f's own tail."""
    misfit: float


class Census(NamedTuple):
    """The process's means over populations that are joined, net after net. Only these need be many."""

    means: Array
    weights: Array
    nets: int

    def masses(self, events: Events, is_flipped: Array) -> tuple[Array, Array]:
        """Of the rare sides, with their variances."""
        sides = (events.hold(self.means) ^ is_flipped) * self.weights
        by_net = sides.reshape(len(sides), self.nets, -1).sum(axis=2)
        return by_net.sum(axis=1), self.nets * by_net.var(axis=1, ddof=1)


def _chances(margin: Margin, view: View, has_failures: bool) -> Array:
    weights, gaps = view.population.weights, view.events.gaps(view.means)
    inside = margin.shared(view.is_rare_side * weights)
    # Whatever the process thinks of its own errors, they may be as large as the event is deep.
    depths = view.depths[:, None]
    near = margin.shared(weights * np.exp(-(np.minimum(gaps / (0.5 * depths + 1e-300), 30.0) ** 2) / 2) * (depths > 0))
    chances = (1 - _INSIDE - _NEAR) * margin.doubts(view, _CAUTION) + (_INSIDE + has_failures) * inside + _NEAR * near
    return chances / chances.sum()


def _expected(margin: Margin, view: View, stands_for: Array, errors: Array, spreads: Array) -> Array:
    """For each event, the variance that the process foresees, with its spreads widened to fit the fresh `errors`."""
    ratios, weights, typical = np.abs(errors) / spreads, view.population.weights, np.sqrt(np.mean(errors**2))
    # One run where it was very sure would widen them all without limit, so its error is also tried as a constant.
    widened = np.minimum(
        view.spreads * max(np.sqrt(np.mean(ratios**2)), 1.0),
        np.hypot(view.spreads * max(np.quantile(ratios, _WITHIN_SPREAD), 1.0), typical),
    )
    wrong = margin.study.be.special("ndtr", -view.events.gaps(view.means) / widened) * weights + np.finfo(float).tiny
    stands_for = np.minimum(stands_for, _MOST_STOOD_FOR * view.sizes[:, None] + weights)
    # So few runs may all have been right by chance, so one more counts as wrong, of a kind that is likely to be.
    return np.sum(wrong * stands_for, axis=1) + np.exp(
        2 * np.sum(wrong * np.log(stands_for), axis=1) / wrong.sum(axis=1)
    )


def _is_surprised(view: View, means: Array, errors: Array, typical: float) -> bool:
    """By the runs in all directions. Only one that is far nearer to an event than was foreseen counts."""
    gaps, own = view.events.gaps(means), view.events.gaps(means + errors)
    crosses = view.events.hold(means) != view.events.hold(means + errors)
    return bool(np.any((gaps > _CAUTION * typical) & (crosses | (own < (1 - _SURPRISE) * gaps))))


def _corrected(margin: Margin, count: int) -> Correction:
    study, view, drawn = margin.study, margin.view(_ROWS), count - int(_AROUND * count)
    masses = _chances(margin, view, bool(np.isnan(study.values).any()))
    places, chances = view.population.drawn_once(study, masses, drawn, margin.limit(view))
    z, values = study.run(np.hstack([view.population.z[:, places], margin.around(view, count - drawn)]), is_plain=False)
    stands_for = np.where(chances > 0, view.population.weights / chances, NEGLIGIBLE * view.sizes.min())
    (means, spreads), values = margin.predicted(z), values[:, 0]
    errors = np.nan_to_num(margin.target(values) - means)  # a run that fails is off the regression
    typical = np.sqrt(np.mean(errors[:drawn] ** 2))
    return Correction(
        view,
        margin.warp.forward(values[:drawn]),
        places,
        stands_for[places],
        _expected(margin, view, stands_for + np.finfo(float).tiny, errors[:drawn], spreads[:drawn]),
        _is_surprised(view, means[drawn:], errors[drawn:], typical),
        typical > view.depths,
        float(np.mean(errors**2) / (np.nanvar(margin.target(study.values)) + 1e-300)),
    )


def _correction(found: Correction) -> tuple[Array, Array]:
    """What the probability that the model runs and is on each rare side exceeds the process's by; with its variance."""
    view, has_run = found.view, ~np.isnan(found.values)
    sides = (view.events.hold(found.values) ^ view.is_flipped) & has_run
    terms = (sides * 1.0 - view.is_rare_side[:, found.places]) * found.weights
    return terms.sum(axis=1), np.maximum(len(found.weights) * terms.var(axis=1, ddof=1), found.expected)


def _census(margin: Margin, view: View, variances: Array, most: int) -> Census:
    """With enough points that its error is slight beside these `variances`."""
    own = Census(view.means, view.population.weights, NETS).masses(view.events, view.is_flipped)[1]
    copies = int(np.clip(np.nan_to_num(np.max(own / (_SLIGHT**2 * variances))), 1, most))
    parts = [(margin.means(own.z), own.weights / copies) for own in (margin.population(_ROWS) for _ in range(copies))]
    means, weights = map(np.concatenate, zip(*parts, strict=True))
    return Census(means, weights, NETS * copies)


def _concluded(margin: Margin, found: Correction, gaps: Gaps, fitted: int, copies: int) -> Finding:
    study, events, is_flipped = margin.study, found.view.events, found.view.is_flipped
    (added, variances), (rate, rate_error) = _correction(found), (float(part[0]) for part in study.failure_rate())
    census = _census(margin, found.view, variances, copies)
    own, own_variances = census.masses(events, is_flipped)
    masses, variances = own + added, variances + own_variances
    if gaps.skips:
        masses, variances = masses / (1 - rate), (variances + (masses * rate_error) ** 2) / (1 - rate) ** 2
    elif np.isnan(study.values).any():
        counts = (events.hold(margin.warp.forward(gaps.filler)) ^ is_flipped)[:, 0]
        masses, variances = masses + counts * rate, variances + counts * rate_error**2
    errors = np.sqrt(variances)
    is_poor = found.is_surprised | ~(errors < LARGEST_ERROR * masses)
    if events.shares is None:
        value = np.clip(np.where(is_flipped[:, 0], 1 - masses, masses), 0.0, 1.0)
    else:  # the ends at which the population's own masses would make up for the correction, and for its error
        shares = events.shares + (own - masses)[:, None] + np.array([0, -2, 2]) * errors[:, None]
        moved = [events._replace(shares=column[:, None]).at_shares(census.means, census.weights) for column in shares.T]
        value, *ends = (margin.warp.back(each.ends) for each in moved)
        errors, seen = np.abs(ends[1] - ends[0]) / 4, np.unique(study.values[np.isfinite(study.values)])
        if len(seen) < np.isfinite(study.values).sum():  # f has atoms, and the process runs smoothly between them
            errors = np.hypot(errors, np.diff(np.pad(seen, 1, "edge"))[np.searchsorted(seen, value)] / 2)
        is_poor |= found.is_blurred | (shares.min(axis=1) <= 0)  # as when failures alone may fill the tail
    value = value + gaps.spoiled(study.values[study.known :])
    return Finding(value, errors, np.full(len(value), NETS + 2.0), margin.process.name, found.misfit, fitted, is_poor)


def events_of(study: Study, events: Events, gaps: Gaps, is_enough: IsEnough | None) -> Finding | None:
    """None if too few of the first runs gave values."""
    budget, may_fail = study.left if is_enough is None else min(_FIRST_TRY, study.left), not math.isnan(gaps.filler)
    first = max(int((1 + may_fail) * _FIRST_SHARE * budget), min(study.dimension + 4, budget // 3))
    if may_fail or study.known < first:
        run_first_batch(study, first, is_plain=may_fail)
    if np.isfinite(study.values).sum() < _LEAST_RUNS:
        return None
    shown = lambda found: found if events.shares is None else found.times(study.unit)
    margin, gaps = Margin(study, events.mapped(lambda ends: ends / study.unit)), gaps.in_units(study.unit)
    return shown(_learned(margin, gaps, budget, is_enough and (lambda found: is_enough(shown(found)))))


def _learned(margin: Margin, gaps: Gaps, budget: int, is_enough: IsEnough | None) -> Finding:
    """`budget` is that of the first estimate."""
    study, spent, copies = margin.study, 0, _COPIES
    margin.refit()
    while True:
        rounds = _ROUNDS if is_enough is None else 4 if not spent else 2
        learning = min(int(_LEARNING_SHARE * (budget - spent)), _MOST_LEARNING - spent) - (study.own - spent)
        for index, size in enumerate(filter(None, map(len, np.array_split(np.arange(max(learning, 0)), rounds)))):
            margin.view()
            view = margin.view()
            if not spent and index == _TRIAL_ROUNDS and is_better_counted(margin, view, gaps):
                return counts_of(study, margin.asked, gaps, is_enough)
            margin.learn(view, size)
        margin.view()
        fitted = study.own
        found = _concluded(margin, _corrected(margin, budget - study.own), gaps, fitted, copies)
        if is_enough is None or study.left < _FIRST_TRY // 2 or study.batches > MOST_BATCHES - 3 or is_enough(found):
            return found
        is_last = study.batches > MOST_BATCHES - 6
        spent, budget = budget, budget + (study.left if is_last else min(int((_GROWTH - 1) * budget), study.left))
        copies = min(4 * copies, _COPIES**2)
        margin.refit()
