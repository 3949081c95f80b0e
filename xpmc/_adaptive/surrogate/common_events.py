"""Events whose margin cannot be learned, but which are common enough to count on Sobol replicates."""

import math

import numpy as np

from xpmc._backends import Array
from .margins import Events, Margin, View
from .study import Finding, Gaps, IsEnough, Study

LARGEST_ERROR = 0.35  # of a probability; beyond it, its error bar is too skewed to hold
_LEAST_HITS = 6.0  # that the runs which are left can expect; with fewer, even a poor margin serves better
_DOUBTFUL = (
    0.3  # of the variance of a hit; a correction with a larger one would lose to replicates, as it has fewer runs
)
_NET_GAIN = 2.0  # nets lower the error of a count at most about so many times, however well the replicates agree


def is_better_counted(margin: Margin, view: View, gaps: Gaps) -> bool:
    if (shares := view.events.shares) is not None and not gaps.skips:
        # No regression shows a quantile that the failures' stand-in may decide.
        in_tail = view.events.hold(margin.warp.forward(gaps.filler)) * margin.study.failure_rate()[0]
        if np.any(in_tail > shares / 2):
            return True
    wrong = margin.study.be.special("ndtr", -view.scores / margin.overconfidence)
    least_variances, sizes = (np.sqrt(wrong) @ view.population.weights) ** 2, view.sizes
    # A process that fits nothing may put no point in an event that it thinks likely enough.
    chances = np.maximum(sizes, np.where(view.is_rare_side, 1 - wrong, wrong) @ view.population.weights)
    is_common, is_doubtful = (
        chances * margin.study.left >= _LEAST_HITS,
        least_variances > _DOUBTFUL * chances * (1 - chances),
    )
    return bool(is_common.all() and is_doubtful.any())


def _counted(study: Study, events: Events, gaps: Gaps) -> Finding:
    values = study.values[study.sampled, 0]
    counts, values = ~(np.isnan(values) & gaps.skips), np.where(np.isnan(values), gaps.filler, values)

    def quantiles(levels: Array) -> Array:
        ranked = np.sort(values[counts]) if counts.any() else np.array([math.nan])
        return ranked[np.clip(np.ceil(levels * len(ranked)).astype(int), 1, len(ranked)) - 1]

    if events.shares is None:
        hits = events.hold(values) & counts
    else:
        levels = np.ravel(np.where(events.highs == math.inf, 1 - events.shares, events.shares))
        hits = (values <= quantiles(levels)[:, None]) & counts
    runs = max(int(counts.sum()), 1)
    means = study.by_replicate((hits - (value := hits.sum(axis=1) / runs)[:, None] * counts).T) * (len(values) / runs)
    shares = value if events.shares is None else levels
    errors = np.maximum(
        means.std(axis=0, ddof=1) / math.sqrt(len(means)), np.sqrt(shares * (1 - shares) / runs) / _NET_GAIN
    )
    is_poor = ~(errors < LARGEST_ERROR * np.minimum(shares, 1 - shares))
    if events.shares is not None:
        value = quantiles(levels)
        errors = np.maximum(quantiles(levels + 2 * errors) - value, value - quantiles(levels - 2 * errors)) / 2
    value = value + gaps.spoiled(study.values[study.known :])
    return Finding(value, errors, np.full(len(value), len(means) - 1.0), None, 1.0, study.own - len(values), is_poor)


def counts_of(study: Study, events: Events, gaps: Gaps, is_enough: IsEnough | None) -> Finding:
    for may_stop in study.run_replicates(is_enough is not None, has_probes=False):
        found = _counted(study, events, gaps)
        if may_stop and is_enough is not None and is_enough(found):
            break
    return found
