"""A mean. Each batch of replicates is corrected by a regression of all the runs before it, and so is unbiased.

The batches are weighted by what their regressions are expected to leave. On a smooth model the last decides. On a rough
one all count alike, as the replicates of Sobol points do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from xpmc._designs.base import floor_power_of_two
from xpmc._designs.sobol import USUAL_REPLICATES
from xpmc._statistics.jump_allowance import JUMP_FACTOR
from .selection import Regression
from .study import Finding, IsEnough, Study, growing_sizes

_BATCHES = 4  # the regression of the last has three quarters of the runs, which is near the best split
_NET_GAIN = 3.0  # nets lower the variance of f about so many times more than that of a remainder
_PAYS = 0.2  # of the variance; a regression that leaves more may add as much roughness as it takes out
_BELIED = 2.0  # times the expected misfit; chance seldom gives more, so the weights stay nearly free of the terms
_DECISIVE = 0.6  # a batch with this share of the weight needs enough replicates of its own
_LEAST_REPLICATES = 8  # in each batch under a tolerance, as any may be the last
_OWN_NETS, _OWN_LENGTHS = 8, (256, 1024, 4096)  # for the regression's own mean; the longest is right to about 10⁻⁶
_SLIGHT = 0.25  # of the correction's error; that mean need be no better


Weights = Callable[[Array], Array]
"""(rows, 1) at some points: the factors by which a domain turns f into the terms of its mean."""


class Batch(NamedTuple):
    """Each array ends with an axis for the outputs."""

    length: int
    terms: Array
    """(replicates, outputs): the estimates of the mean of f, where a failed run counts as `Gaps.filler`."""
    shares: Array
    """(replicates, 1), of the runs that count."""
    own_error: Array
    """Of the regression's mean."""
    misfit: Array
    """What it was expected to leave; NaN where it was not used."""
    span: Array
    """Of the remainders."""
    squares: Array
    """Their mean square."""


class Gaps(NamedTuple):
    """What a failed run means."""

    filler: float = math.nan
    skips: bool = False


def _own_mean(study: Study, regression: Regression, weights: Weights, wanted: Array) -> tuple[Array, Array]:
    """With its error, and an allowance for what it claims beyond the runs."""
    for length in _OWN_LENGTHS:
        factors = weights(z := study.nets(_OWN_NETS, length))
        means = (regression(z) * factors).reshape(_OWN_NETS, length, -1).mean(axis=1)
        if np.all((error := means.std(axis=0, ddof=1) / math.sqrt(_OWN_NETS)) <= _SLIGHT * wanted):
            break
    return means.mean(axis=0), np.hypot(error, np.mean(regression.doubts(z) * factors, axis=0) / 2)


def _sizes(budget: int, is_sequential: bool) -> list[int]:
    if is_sequential:
        return growing_sizes(budget)
    length = floor_power_of_two(budget // USUAL_REPLICATES)
    return [len(part) * length for part in np.array_split(np.arange(budget // length), _BATCHES)]


def failure_variance(study: Study, gaps: Gaps) -> Array:
    """What failed runs add to the variance of a term. No regression takes it out."""
    if study.values is None or not (rate := np.isnan(study.values).mean(axis=0)).any():
        return 0.0
    gap = 0.0 if gaps.skips else gaps.filler - _moments(study)[0]
    return rate * (_moments(study)[1] + (1 - rate) * gap**2)


def _moments(study: Study) -> tuple[Array, Array]:
    values = np.ma.masked_invalid(study.values)
    return values.mean(axis=0).filled(0.0), values.var(axis=0).filled(0.0)


def _precisions(study: Study, gaps: Gaps, misfits: list[Array]) -> Array:
    """(batches, outputs), for one run of each, up to a factor."""
    variance = _moments(study)[1]
    expected = np.where(np.isnan(misfits), variance / _NET_GAIN, misfits) + failure_variance(study, gaps)
    expected = np.where(expected.max(axis=0) > 0, expected / expected.max(axis=0), 1.0)
    return 1 / np.maximum(expected, np.finfo(float).eps ** 2)


def _batch(
    study: Study, gaps: Gaps, regression: Regression | None, misfit: Array, count: int, length: int, weights: Weights
) -> Batch:
    z, values = study.run(study.nets(count, length))
    has_failed, control, own_error = np.isnan(values), np.zeros(1), np.zeros(1)
    if regression is not None and (is_used := ~np.isnan(misfit)).any():
        mean, own_error = _own_mean(
            study, regression, weights, np.where(is_used, np.sqrt(misfit / len(values)), math.inf)
        )
        control, own_error = np.where(is_used, regression(z) * weights(z) - mean, 0.0), own_error * is_used
    terms = np.where(has_failed, gaps.filler, values) * weights(z) - control
    shares = 1 - has_failed * float(gaps.skips)
    by_replicate = lambda array: array.reshape(count, length, -1).mean(axis=1)
    remainders = terms - shares * terms.sum(axis=0) / np.maximum(shares.sum(axis=0), 1)
    figures = (
        own_error + 0 * terms[0],
        misfit + 0 * terms[0],
        np.ptp(remainders, axis=0),
        np.mean(remainders**2, axis=0),
    )
    return Batch(length, by_replicate(terms), by_replicate(shares), *figures)


def _combined(study: Study, gaps: Gaps, batches: list[Batch], model: str | None) -> Finding:
    counts, lengths = (
        np.array(column)[:, None] for column in zip(*((len(b.terms), b.length) for b in batches), strict=True)
    )
    # A regression that its own batch belies must not keep the weight that it was promised.
    misfits = [np.maximum(batch.misfit, batch.squares / _BELIED) for batch in batches]
    parts = _precisions(study, gaps, misfits) * counts * lengths
    parts /= parts.sum(axis=0)
    each_run, weights = parts / (counts * lengths), np.repeat(parts / counts, counts[:, 0], axis=0)
    terms, shares = np.vstack([batch.terms for batch in batches]), np.vstack([batch.shares for batch in batches])
    value = np.sum(weights * terms, axis=0) / (whole := np.sum(weights * shares, axis=0))
    squares = (weights * (terms - value * shares)) ** 2 / (1 - weights)
    # Replicates can agree by chance about a jump, a spike or a failure, which one run more or less would show.
    floors = [
        (JUMP_FACTOR * np.max(each_run * [batch.span for batch in batches], axis=0)) ** 2,
        np.sum(each_run * parts, axis=0) * failure_variance(study, gaps) / _NET_GAIN,
        (4 * np.finfo(float).eps * value) ** 2,
    ]
    variance = np.max([squares.sum(axis=0), *floors], axis=0)
    variance += np.sum(parts * [batch.own_error for batch in batches], axis=0) ** 2
    evenness = 3 / np.sum((squares / (squares.sum(axis=0) + np.finfo(float).tiny)) ** 2, axis=0)
    dof = np.maximum(np.fmin(1 / np.sum(weights**2, axis=0) - 1, evenness), 1.0)
    misfit = float(np.max(batches[-1].squares / (_moments(study)[1] + np.finfo(float).tiny)))
    fitted = study.own - int(counts[-1, 0] * lengths[-1, 0]) if model else 0
    return Finding(value, np.sqrt(variance) / whole, dof, model, misfit, fitted)


def mean_of(study: Study, gaps: Gaps, is_enough: IsEnough | None, weights: Weights) -> Finding:
    sizes, usual = _sizes(study.left, is_enough is not None), floor_power_of_two(study.left // USUAL_REPLICATES)
    batches: list[Batch] = []
    regression = None
    for index, size in enumerate(sizes):
        misfit, length = np.array(math.nan), usual
        if Regression.is_possible(study):
            regression = Regression(study, regression)
            misfit = np.where(regression.misfit < _PAYS * regression.variance, regression.misfit, math.nan)
        if is_enough is not None:
            length = floor_power_of_two(max(size // _LEAST_REPLICATES, 1))
        elif index == len(sizes) - 1 and regression is not None:
            parts = _precisions(study, gaps, [*(batch.misfit for batch in batches), misfit]) * np.c_[sizes]
            if np.any(parts[-1] > _DECISIVE * parts.sum(axis=0)):
                size, length = study.left, floor_power_of_two(max(study.left // USUAL_REPLICATES, 1))
        batches.append(_batch(study, gaps, regression, misfit, size // length, length, weights))
        found = _combined(
            study, gaps, batches, None if regression is None or np.isnan(misfit).all() else regression.name
        )
        # More runs cannot mend a value that is not finite, unless those so far have all failed.
        is_hopeless = not (gaps.skips or np.isfinite(found.value).any())
        if is_hopeless or (is_enough is not None and (index or study.known) and is_enough(found)):
            break
    return found
