"""A mean. Each replicate is corrected by a regression of the other runs, and so is unbiased whatever that is worth.

On a rough model no regression pays, and the replicates count as those of Sobol points do.
"""

import math
from collections.abc import Callable

import numpy as np

from xpmc._backends import Array
from xpmc._statistics.intervals import pooled_dof
from xpmc._statistics.jump_allowance import JUMP_FACTOR
from .selection import Regression
from .study import Finding, Gaps, IsEnough, Study

DEPENDENCE = 2.0  # a run enters as itself and through the other regressions, which may double the variance
_NET_GAIN = 3.0  # nets lower the variance that failures add about so many times
_MISSED, _EXTREME = 1.5, 2.0  # the runs that unmet failures might have had, and their values in standard deviations
_PAYS = 0.2  # of the variance; a regression that leaves more may add as much roughness as it takes out
_WILD = 1.5  # times the error without it; a regression whose own mean is less sure than that is left out
_OWN_NETS, _OWN_LENGTHS = 8, (256, 1024, 4096)  # for the regression's own mean; the longest is right to about 10⁻⁶
_EXPLAINED = 0.01  # of the variance; if a regression leaves less, it has accounted for the few largest values
_TAIL_DRAWS = 2048  # of such a regression; they tell a power law from a mere skew, and stay near the probes
_OWN_CAUTION = 1.5  # so few nets mostly understate their error on a smooth function
_SLIGHT = 0.25  # of the correction's error; that mean need be no better


Weights = Callable[[Array], Array]
"""(rows, 1) at some points: the factors by which a domain turns f into the terms of its mean."""


def _own_means(study: Study, regression: Regression, weights: Weights, wanted: Array) -> tuple[Array, Array]:
    """Of each replicate's regression; and their common error, with an allowance for what they claim beyond the runs."""
    length = _OWN_LENGTHS[0]
    while True:
        factors = weights(z := study.nets(_OWN_NETS, length))
        nets = zip(np.split(z, _OWN_NETS, axis=1), np.split(factors, _OWN_NETS), strict=True)
        means = np.stack([regression.means(net, own) for net, own in nets])
        error = means.mean(axis=1).std(axis=0, ddof=1) / math.sqrt(_OWN_NETS)
        if length == _OWN_LENGTHS[-1] or not (excess := np.max(error / (_SLIGHT * wanted))) > 1:
            return means.mean(axis=0), np.hypot(_OWN_CAUTION * error, regression.unseen(z, factors) / 2)
        length = next((own for own in _OWN_LENGTHS if own > excess * length), _OWN_LENGTHS[-1])


def failure_variance(study: Study, gaps: Gaps) -> Array:
    """What failed runs add to the variance of a term. No regression takes it out."""
    if not (has_failed := np.isnan(study.values).any(axis=0)).any():
        return 0.0
    values, rate = np.ma.masked_invalid(study.values[study.plain]), np.isnan(study.values[study.plain]).mean(axis=0)
    gap, variance = 0.0 if gaps.skips else gaps.filler - values.mean(axis=0).filled(0.0), values.var(axis=0).filled(0.0)
    # If only a probe or a known run has failed, the replicates have missed those inputs, which are likely extreme.
    missed = has_failed * _NET_GAIN * _MISSED / len(values) * (_EXTREME**2 * variance + gap**2)
    return np.where(rate > 0, rate * (variance + (1 - rate) * gap**2), missed)


def _summed(study: Study, gaps: Gaps, terms: Array, dependence: float, outliers: Array) -> Finding:
    """The mean of the plain runs' `terms`. `outliers` are terms that count only toward the largest jump."""
    shares, runs = 1 - np.isnan(study.values[study.plain]) * float(gaps.skips), len(terms)
    value = terms.mean(axis=0) / (whole := shares.mean(axis=0)) + gaps.spoiled(study.values[study.known :])
    means = study.by_replicate(remainders := terms - value * shares)
    squares = means**2 / (len(means) * (len(means) - 1))
    # Replicates can agree by chance about a jump, a spike or a failure, which one run more or less would show.
    floors = [
        (JUMP_FACTOR * np.ptp(np.vstack([remainders, gaps.filled(outliers, value) - value]), axis=0) / runs) ** 2,
        failure_variance(study, gaps) / (_NET_GAIN * runs) + 0 * value,
        (4 * np.finfo(float).eps * value) ** 2,
    ]
    variance = np.max([dependence * squares.sum(axis=0), *floors], axis=0)
    evenness = 3 / np.sum((squares / (squares.sum(axis=0) + np.finfo(float).tiny)) ** 2, axis=0)
    return Finding(
        value, np.sqrt(variance) / whole, np.clip(np.fmin(len(means) - 1, evenness), 1.0, None), None, 1.0, 0
    )


def _estimated(study: Study, gaps: Gaps, weights: Weights) -> Finding:
    factors, is_plain = weights(study.z[:, study.known :]), study.plain[study.known :]
    values = study.values[study.known :] * factors
    terms = np.where(np.isnan(values), gaps.filler * factors, values)[is_plain]
    sobol = _summed(study, gaps, terms, 1.0, values[~is_plain])
    if not (np.isfinite(sobol.value).any() and Regression.is_possible(study)):
        return sobol
    regression = Regression(study, gaps)
    if not (pays := regression.misfit < _PAYS * regression.variance).any():
        return sobol
    wanted = np.sqrt((regression.misfit + failure_variance(study, gaps)) / len(terms)) + np.finfo(float).tiny
    means, own_error = _own_means(study, regression, weights, np.where(pays, wanted, math.inf))
    # It may fit every run, and still be wild where there is none.
    if not (pays := pays & (own_error < _WILD * sobol.stderr)).any():
        return sobol
    controls = regression.fresh * factors[is_plain] - means[study.replicates[study.plain]]
    found = _summed(study, gaps, terms - controls, DEPENDENCE, values[:0])
    dof = pooled_dof(study.be, [found.stderr, own_error], [found.dof, np.float64(_OWN_NETS - 1)])
    found = found._replace(stderr=np.hypot(found.stderr, own_error), dof=dof)
    misfit, draws = float(np.max(regression.misfit / (regression.variance + np.finfo(float).tiny))), None
    if misfit < _EXPLAINED:
        draws = regression.unclipped(z := study.net(_TAIL_DRAWS)) * weights(z)
    value, stderr, dof = (np.where(pays, own, other) for own, other in zip(found[:3], sobol[:3], strict=True))
    return Finding(value, stderr, dof, regression.name, misfit, 0, draws=draws)


def mean_of(study: Study, gaps: Gaps, is_enough: IsEnough | None, weights: Weights) -> Finding:
    for may_stop in study.run_replicates(is_enough is not None):
        found = _estimated(study, gaps.in_units(study.unit), weights).times(study.unit)
        # More runs cannot mend a value that is not finite, unless those so far have all failed.
        if not (gaps.skips or np.isfinite(found.value).any()) or (may_stop and is_enough and is_enough(found)):
            break
    return found
