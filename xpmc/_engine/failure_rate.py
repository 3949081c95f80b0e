"""The probability that the model fails, from the points and weights of the run itself."""

from xpmc._backends import Array
from xpmc._results.estimate import Estimate
from xpmc._statistics.checks.verdict import Check
from xpmc._statistics.moments import pool_groups
from xpmc._statistics.readout import Estimand, read, safe_sqrt
from xpmc._statistics.summary import Grouping, Summary, summarize
from .evaluation.problem import Problem
from .evaluation.terms import Values, arrange, with_log_weight
from .job import Job

_CHANCE_SCORE = 4.0  # standard errors by which the mean weight may fall short of 1 by chance


def _is_ratio(problem: Problem) -> bool:
    """Whether the mean weight may be other than 1."""
    return problem.normalized or (problem.is_integral and problem.has_probabilities)


def summarize_failures(
    job: Job, values: Values, log_weight: Array | None, jacobian: Array | None, grouping: Grouping
) -> Summary:
    """Of two outputs: whether the model failed, and 1. `log_weight` and `jacobian` are those of the learned stages."""
    be, problem = job.backend, job.problem
    both = be.xp.stack([values.failed, be.xp.ones_like(values.failed)], axis=1)
    own = Values(both, (), None, values.log_weights if problem.has_probabilities else None, None)
    own = with_log_weight(be, own, log_weight)
    if (logs := own.log_weights) is not None:  # a density may overflow at the far points that a stage draws
        own = own._replace(log_weights=be.stop_gradient(be.xp.where(logs < be.xp.inf, logs, -be.xp.inf)))
    terms = arrange(be, own, ratio=_is_ratio(problem), jacobian=jacobian)[0]
    return summarize(be, terms.columns, grouping, buckets=0, shift=terms.shift)


def with_failure_rate(job: Job, estimate: Estimate, summary: Summary, estimand: Estimand, rows: Array) -> Estimate:
    be, xp = job.backend, job.backend.xp
    unset = dict.fromkeys(("known", "coefficients", "mantissa", "exponent", "pivot", "grain", "round_off", "audit"))
    reading = read(be, summary, estimand._replace(ratio=_is_ratio(job.problem), **unset), rows)
    failed, total = xp.unstack(reading.value)
    # The run can miss a region that is worth less than one effective point, and all that its weights show it to lack.
    mean, spread = pool_groups(be, summary.points or summary.units)
    least_seen = (1 + spread[1, -1, -1] / mean[1, -1] ** 2) / rows
    unseen = xp.maximum(least_seen, 1 - total - _CHANCE_SCORE * safe_sqrt(be, least_seen))
    always = (failed > 0) & (failed >= total * (1 - 8 * be.eps))
    value, stderr = xp.where(always, 1.0, be.clip(failed, 0.0, 1.0)), xp.hypot(reading.stderr[0], unseen)
    return estimate._replace(
        diagnostics=estimate.diagnostics._replace(failed=be.as_result(value), failed_stderr=be.as_result(stderr)),
        _checks=estimate._checks | {"always_failed": Check(always)},
    )
