"""Evaluate a few points again by themselves, to learn whether f couples the points of a block.

The default's pilot does that with its own points. These are the ways for any other run. They must not shorten a run of
a method that learns nothing, as its blocks follow from its length.
"""

import math

import numpy as np

from xpmc._adaptive.coupling import ROWS, compare_again
from xpmc._adaptive.pilot.rounds import Observation
from xpmc._adaptive.pilot.stages import Points
from xpmc._backends import Array, Backend
from xpmc._statistics.checks.verdict import Check
from ..blocks import BlockEvaluation
from ..evaluation.slices import evaluate_slice
from ..evaluation.terms import Values
from ..job import PROBES
from .evaluator import JobEvaluator, observed

_WHOLE = 16
REPEAT_PROBES = _WHOLE + 2 * ROWS
_SURPRISE = 10.0  # by chance, the first values are so unlike the rest in under e^−10 of runs
_MOST_COMPARED = 512


def probe_coupling(evaluator: JobEvaluator) -> Check:
    """On fresh points. Those that come first are left out, as a run's first few go to f in a call of their own."""
    be, job = evaluator.be, evaluator.job
    u = job.stream.child(PROBES, 2).on(be).uniform((job.point_set.dimension, _WHOLE))
    places = be.integers(np.arange(_WHOLE - ROWS, _WHOLE))

    def again() -> Observation:
        return evaluator(Points(be.copy(u[:, -ROWS:])))

    return compare_again(be, evaluator(Points(be.copy(u))), places, again, is_fixed=True)


def recheck_first_block(evaluation: BlockEvaluation) -> Check | None:
    """For a run with no evaluations to spare. f is called again only if its first call gave values unlike its last."""
    job, first, last = evaluation.job, evaluation.values[0], evaluation.values[-1]
    if last.f.shape[0] < _WHOLE or not _are_unlike(job.backend, first, last):
        return None
    before, count = evaluation.evaluated - last.f.shape[0], last.f.shape[0]

    def again() -> Observation:
        # They are drawn again, as f may have overwritten them.
        part = BlockEvaluation(job, evaluation.steps, evaluation.index).rows_from(before, ROWS)
        return observed(job, evaluate_slice(job.problem, part), ROWS)

    whole = observed(job, last, count)
    return compare_again(whole.backend, whole, whole.backend.integers(np.arange(ROWS)), again, is_fixed=False)


def _are_unlike(be: Backend, first: Values, last: Values) -> bool:
    """Whether a few values rank too high, too low, too far out or too far in among the others, for any output."""
    pairs = [(first.f if first.margin is None else first.margin, last.f if last.margin is None else last.margin)]
    if first.log_weights is not None and last.log_weights is not None:
        pairs.append((first.log_weights, last.log_weights))
    few, many = (np.concatenate([_by_output(be, part) for part in parts]) for parts in zip(*pairs, strict=True))
    middle = np.sort(many, axis=1)[:, many.shape[1] // 2, None]
    few, many = (np.concatenate([part, np.abs(part - middle)]) for part in (few, many))
    # A tie or a NaN counts against the suspicion.
    beyond = np.concatenate([(few[..., None] > many[:, None]).sum(-1), (few[..., None] < many[:, None]).sum(-1)])
    score = -float(np.log1p(-beyond / (many.shape[1] + 1)).sum(axis=1).max())
    # Fisher's method: the score has a gamma distribution.
    chance = math.exp(-score) * sum(score**k / math.factorial(k) for k in range(few.shape[1]))
    return bool(chance * len(beyond) / 4 < math.exp(-_SURPRISE))


def _by_output(be: Backend, values: Array) -> Array:
    flat = be.xp.reshape(values[: min(_MOST_COMPARED, values.shape[0]), ...], (-1, math.prod(values.shape[1:])))
    return np.real(be.to_host(flat[:, : min(_WHOLE, flat.shape[1])])).T.astype(float)
