"""Evaluate a few points again by themselves, to learn whether f couples the points of a block.

A learner's pilot does that with its own points, and a short default run with a few fresh ones. A method that learns
nothing can spare none, as its blocks follow from its length. So it is tested only if its own values look wrong.
"""

import math
from typing import Any

import numpy as np

from xpmc._adaptive.coupling import ROWS, compare_again
from xpmc._adaptive.pilot.rounds import Observation
from xpmc._adaptive.pilot.stages import Points
from xpmc._backends import Array, Backend
from xpmc._designs.stratified import StratifiedPoints
from xpmc._statistics.checks.verdict import Check
from ..blocks import BlockEvaluation
from ..evaluation.slices import evaluate_slice
from ..evaluation.terms import Values
from ..job import PROBES, Job
from .evaluator import JobEvaluator, observed

_WHOLE = 16
REPEAT_PROBES = _WHOLE + 2 * ROWS
_CHANCE = 1e-4  # of suspecting a sound f
_JUMP = 2.0  # times the range of the next values; even a singularity at the first stratum stays below that
_MOST_RANKED, _MOST_OUTPUTS = 512, 16


def probe_coupling(evaluator: JobEvaluator) -> Check:
    """On fresh points. Those that come first are left out, as a run's first few go to f in a call of their own."""
    be, job = evaluator.be, evaluator.job
    u = job.stream.child(PROBES, 2).on(be).uniform((job.point_set.dimension, _WHOLE))
    places = be.integers(np.arange(_WHOLE - ROWS, _WHOLE))

    def again() -> Observation:
        return evaluator(Points(be.copy(u[:, -ROWS:])))

    return compare_again(be, evaluator(Points(be.copy(u))), places, again, is_fixed=True)


def awaits_recheck(job: Job) -> bool:
    return job.problem.can_couple and job.pilot_bound is None and "coupled" not in job.checks


def recheck_first_block(evaluation: BlockEvaluation) -> Check | None:
    """f is called again, outside the budget, only if its first call gave values unlike those of the next."""
    job, (first, *later), last = evaluation.job, evaluation.values, evaluation.values[-1]
    if not later or last.f.shape[0] < _WHOLE or not _look_unlike(job, first, later):
        return None
    before, count = evaluation.evaluated - last.f.shape[0], last.f.shape[0]

    def again() -> Observation:
        # They are drawn again, as f may have overwritten them.
        part = BlockEvaluation(job, evaluation.steps, evaluation.index).rows_from(before, ROWS)
        return observed(job, evaluate_slice(job.problem, part), ROWS)

    whole = observed(job, last, count)
    return compare_again(whole.backend, whole, whole.backend.integers(np.arange(ROWS)), again, is_fixed=False)


def _look_unlike(job: Job, first: Values, later: list[Values]) -> bool:
    """Whether the few values of the first call stand out among those that follow, for any output or its weight."""

    def rows(values: Values) -> Any:
        parts = values.f if values.margin is None else values.margin, values.log_weights
        return np.concatenate([_by_output(job.backend, part) for part in parts if part is not None])

    few, many = rows(first), np.concatenate([rows(values) for values in later], axis=1)
    if isinstance(job.point_set, StratifiedPoints):
        # Strata come in order, so their first values may well be the most extreme. But the next ones then follow on.
        return bool(((_outside(few, many[:, :_WHOLE], _JUMP) > 2) & (_outside(few, many, 0.0) > 2)).any())
    if (_outside(few, many, 0.0) >= (2 if many.shape[1] > _MOST_RANKED else 3)).any():
        return True
    # The first of an even set of points are neighbours, so their ranks show nothing more.
    return not job.point_set.even and _rank_oddly(few, many[:, :_MOST_RANKED])


def _outside(few: Any, many: Any, ranges: float) -> Any:
    """For each output, how many of the `few` are further from the `many` than so many times their range."""
    low, high = many.min(axis=1, keepdims=True), many.max(axis=1, keepdims=True)
    return (np.maximum(low - few, few - high) > ranges * (high - low)).sum(axis=1)


def _rank_oddly(few: Any, many: Any) -> bool:
    """Too high, too low, too far out or too far in. A tie or a NaN counts against that."""
    middle = np.sort(many, axis=1)[:, many.shape[1] // 2, None]
    few, many = (np.concatenate([part, np.abs(part - middle)]) for part in (few, many))
    beyond = np.concatenate([(few[..., None] > many[:, None]).sum(-1), (few[..., None] < many[:, None]).sum(-1)])
    score = -float(np.log1p(-beyond / (many.shape[1] + 1)).sum(axis=1).min())
    # By Fisher's method, the score has a gamma distribution.
    chance = math.exp(-score) * sum(score**k / math.factorial(k) for k in range(few.shape[1]))
    return bool(chance * len(beyond) < _CHANCE)


def _by_output(be: Backend, values: Array) -> Any:
    flat = be.xp.reshape(values, (values.shape[0], -1))
    return np.real(be.to_host(flat[:, : min(_MOST_OUTPUTS, flat.shape[1])])).T.astype(float, copy=False)
