"""Tests of a problem that each evaluate f at a few chosen points."""

import math

from xpmc._backends import Array, Backend
from xpmc._backends.base import is_complex
from xpmc._distributions.base import Measure
from xpmc._statistics.checks.verdict import Check
from ..evaluation.terms import Evaluated, arrange, by_output
from ..job import PROBES, Job

_CANDIDATES = 1024
END_PROBES = 5
CROWDING = 1e-6
"""The relative bias from rounded draws that is worth a warning."""


def typical_value(be: Backend, f: Array, has_gaps: bool = False) -> Array:
    """For each output, a typical value of f if that is much larger than its range, and otherwise 0.

    If f `has_gaps` it need not be so large, as their terms of 0 would soon stand out among the others.
    """
    xp = be.xp
    f = be.asarray(by_output(be, f, tuple(f.shape[1:]), "f", is_complex(be, f)))
    finite = xp.isfinite(f)
    low, high = (xp.min(xp.where(finite, f, math.inf), axis=-1), xp.max(xp.where(finite, f, -math.inf), axis=-1))
    return xp.where(xp.isfinite(low) & (high - low < (4.0 if has_gaps else 0.1) * xp.abs(low)), low, 0.0)


def probe_ends(job: Job) -> tuple[Check, Evaluated]:
    """Whether the terms still change over the last few floats before 0 or 1, onto which many draws are rounded."""
    be, xp, problem = job.backend, job.backend.xp, job.problem
    levels = be.asarray([0.5, be.eps, 1 - be.eps])[:, None] + be.full((1, job.point_set.dimension), 0.0)
    drawn, log_weights, _ = problem.locate(levels, 3)
    ends = drawn[1:, ...]
    inward = xp.where(ends == be.tiny, 1024 * be.tiny, xp.where(ends == 1 - be.eps / 2, 1 - 512 * be.eps, ends))
    x = xp.concat([drawn, inward], axis=0)
    if problem.proposal is not None:
        inner = xp.reshape(inward, (2, -1, *problem.proposal.shape))[:, 0, ...]
        density = xp.reshape(problem.proposal._logpdf(be, inner), (2, *[1] * len(problem.batch)))
        log_weights = xp.concat([log_weights, problem.target._logpdf(be, inward) - density], axis=0)
    values = problem.evaluate(x, log_weights)._replace(controls=())
    terms = arrange(be, values, ratio=problem.ratio, log=problem.log)[0].columns
    size = xp.maximum(xp.abs(terms[..., :1]), xp.abs(terms[..., 3:])) + be.tiny
    changes = job.crowded * xp.abs(terms[..., 1:3] - terms[..., 3:]) > CROWDING * size
    return Check(xp.any(changes, axis=(1, 2))), (values.x, values.returned)


def probe_domain(job: Job) -> tuple[Check, Evaluated]:
    """Evaluate f at points of the target that the proposal can never draw."""
    be, xp, problem = job.backend, job.backend.xp, job.problem
    target, stream = problem.target._without_gradient(be), job.stream.child(PROBES, 1)
    assert problem.proposal is not None
    if target._dimension is None:
        x = be.asarray(target._sample(be, stream, _CANDIDATES)[0])
    else:
        u = stream.uniform((target._dimension, _CANDIDATES))
        # Half the candidates are pushed toward the faces of the cube, where most gaps are.
        edge = be.clip((2 * xp.minimum(u, 1 - u)) ** 4 / 2, be.eps, 0.5)
        u = xp.where(be.arange(_CANDIDATES, xp.int32) % 2 == 0, u, xp.where(u < 0.5, edge, 1 - edge))
        x = target._draw(be, u.T)
    flat = xp.reshape(x, (-1, *problem.proposal.shape))
    missed = xp.reshape(problem.proposal._misses(be, flat), (_CANDIDATES, *problem.batch))
    # The candidates are in random order, so the first that are missed are a fair sample of the gap.
    anywhere = xp.any(xp.reshape(missed, (_CANDIDATES, -1)), axis=-1)
    chosen = xp.argsort(be.asarray(~anywhere), stable=True)[: job.probes.missed_domain]
    x, missed = xp.take(x, chosen, axis=0), xp.take(missed, chosen, axis=0)
    values = problem.evaluate(be.copy(x))
    shape, split = tuple(values.f.shape[1:]), is_complex(be, values.f)
    matters = be.asarray(by_output(be, values.f, shape, "f", split)) != (-math.inf if problem.log else 0)
    if values.given is not None:
        matters = xp.broadcast_to(by_output(be, values.given, shape, "given", split), matters.shape)
    lost = matters & by_output(be, missed, shape, "the limits", split)
    if isinstance(target, Measure):
        lost = lost & xp.any(target.mantissa != 0)
    return Check(xp.any(lost, axis=1), be.at_largest(xp.any(lost, axis=0), x)), (values.x, values.returned)
