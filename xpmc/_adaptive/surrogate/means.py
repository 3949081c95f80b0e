"""A mean. Each replicate is corrected by a regression of the other runs, and so is unbiased whatever that is worth.

On a rough model no regression pays, and the replicates count as those of Sobol points do.
"""

import math
from collections.abc import Callable

import numpy as np

from xpmc._backends import Array
from xpmc._statistics.jump_allowance import JUMP_FACTOR
from .selection import Regression
from .study import Finding, Gaps, IsEnough, Study

DEPENDENCE = (
    2.0  # each run enters once as itself and once through the others' regressions, which may double the variance
)
_NET_GAIN = 3.0  # nets lower the variance that failures add about so many times
_PAYS = 0.2  # of the variance; a regression that leaves more may add as much roughness as it takes out
_OWN_NETS, _OWN_LENGTHS = 8, (256, 1024, 4096)  # for the regression's own mean; the longest is right to about 10⁻⁶
_EXPLAINED = 0.01  # of the variance; if a regression leaves less, it has accounted for the few largest values
_TAIL_DRAWS = 2048  # of such a regression; they tell a power law from a mere skew, and stay near the probes
_SLIGHT = 0.25  # of the correction's error; that mean need be no better


Weights = Callable[[Array], Array]
"""(rows, 1) at some points: the factors by which a domain turns f into the terms of its mean."""


def _own_means(study: Study, regression: Regression, weights: Weights, wanted: Array) -> tuple[Array, Array]:
    """Of each replicate's regression; and their common error, with an allowance for what they claim beyond the runs."""
    length = _OWN_LENGTHS[0]
    while True:
        factors = weights(z := study.nets(_OWN_NETS, length))
        nets = zip(np.split(z, _OWN_NETS, axis=1), np.split(factors, _OWN_NETS), strict=True)
        means = np.stack([np.mean(regression.each(net) * own, axis=1) for net, own in nets])
        error = means.mean(axis=1).std(axis=0, ddof=1) / math.sqrt(_OWN_NETS)
        if length == _OWN_LENGTHS[-1] or not (excess := np.max(error / (_SLIGHT * wanted))) > 1:
            return means.mean(axis=0), np.hypot(error, regression.unseen(z, factors) / 2)
        length = next((own for own in _OWN_LENGTHS if own > excess * length), _OWN_LENGTHS[-1])


def failure_variance(study: Study, gaps: Gaps) -> Array:
    """What failed runs add to the variance of a term. No regression takes it out."""
    if not (rate := np.isnan(study.values[study.plain]).mean(axis=0)).any():
        return 0.0
    values = np.ma.masked_invalid(study.values[study.plain])
    gap = 0.0 if gaps.skips else gaps.filler - values.mean(axis=0).filled(0.0)
    return rate * (values.var(axis=0).filled(0.0) + (1 - rate) * gap**2)


def _estimated(study: Study, gaps: Gaps, weights: Weights) -> Finding:
    z, values, replicates = study.z[:, study.plain], study.values[study.plain], study.replicates[study.plain]
    has_failed, factors, runs = np.isnan(values), weights(z), len(values)
    terms, shares = np.where(has_failed, gaps.filler, values) * factors, 1 - has_failed * float(gaps.skips)
    model, misfit, is_used, own_error, draws = None, 1.0, np.False_, 0.0, None
    if np.isfinite(terms).all(axis=0).any() and Regression.is_possible(study):
        regression = Regression(study, gaps)
        misfit = float(np.max(regression.misfit / (regression.variance + np.finfo(float).tiny)))
        if (is_used := regression.misfit < _PAYS * regression.variance).any():
            wanted = np.sqrt((regression.misfit + failure_variance(study, gaps)) / runs) + np.finfo(float).tiny
            means, own_error = _own_means(study, regression, weights, np.where(is_used, wanted, math.inf))
            model, terms = regression.name, terms - np.where(is_used, regression.fresh * factors - means[replicates], 0)
        if misfit < _EXPLAINED:
            draws = regression.free(many := study.net(_TAIL_DRAWS)).mean(axis=0) * weights(many)
    value = terms.mean(axis=0) / (whole := shares.mean(axis=0)) + gaps.spoiled(study.values[study.known :])
    sums = study.by_replicate(remainders := terms - value * shares)
    squares = (sums / len(sums)) ** 2 * (len(sums) / (len(sums) - 1))
    # Replicates can agree by chance about a jump, a spike or a failure, which one run more or less would show.
    floors = [
        (JUMP_FACTOR * np.ptp(remainders, axis=0) / runs) ** 2,
        failure_variance(study, gaps) / (_NET_GAIN * runs) + 0 * value,
        (4 * np.finfo(float).eps * value) ** 2,
    ]
    variance = np.max([np.where(is_used, DEPENDENCE, 1.0) * squares.sum(axis=0), *floors], axis=0)
    variance += np.where(is_used, own_error, 0.0) ** 2
    evenness = 3 / np.sum((squares / (squares.sum(axis=0) + np.finfo(float).tiny)) ** 2, axis=0)
    dof = np.maximum(np.fmin(len(sums) - 1, evenness), 1.0)
    return Finding(value, np.sqrt(variance) / whole, dof, model, misfit, 0, draws=draws)


def mean_of(study: Study, gaps: Gaps, is_enough: IsEnough | None, weights: Weights) -> Finding:
    for may_stop in study.run_replicates(is_enough is not None):
        found = _estimated(study, gaps, weights)
        # More runs cannot mend a value that is not finite, unless those so far have all failed.
        if not (gaps.skips or np.isfinite(found.value).any()) or (may_stop and is_enough and is_enough(found)):
            break
    return found
