"""Give a run's checks the facts about its call, so that no warning advises what the call did already."""

from xpmc._adaptive.methods import Laplace, Tempered, Tensor, Vegas
from xpmc._adaptive.pilot.stages import is_weighted
from xpmc._adaptive.setbacks import setback_of
from xpmc._backends import backend_of
from xpmc._distributions.base import Measure
from xpmc._results.estimate import Estimate
from xpmc._statistics.checks.advice import Call
from xpmc._statistics.checks.verdict import Check, Checks
from .evaluation.problem import Problem
from .job import Job
from .planning import Settings
from .tolerance import Tolerance


def call_of(problem: Problem, method: str, tolerance: Tolerance | None, traced: bool) -> Call:
    return Call(
        method=method,
        can_learn=problem.source._dimension is not None,
        has_proposal=problem.proposal is not None,
        has_limits=isinstance(problem.target, Measure),
        has_threshold=problem.threshold is not None,
        has_atol=tolerance is not None and tolerance.atol > 0,
        is_event=problem.probability,
        is_posterior=problem.normalized,
        report=None if problem.report is None else problem.report.name,
        log=problem.log,
        bits=problem.backend.bits,
        traced=traced,
        keeps=bool(problem.keep),
        inputs=None if problem.f.names is None else problem.f.names.labelled(),
        handles_failures=problem.failures is not None,
        first_exception=None if problem.failures is None or traced else problem.failures.first_exception.value,
    )


def with_circumstances(
    estimate: Estimate, job: Job, settings: Settings, tolerance: Tolerance | None, traced: bool
) -> Estimate:
    problem, is_named = job.problem, isinstance(settings.method, Laplace | Tempered | Tensor | Vegas)
    call = call_of(problem, settings.method._name, tolerance, traced)._replace(
        has_weights=job.adapted is not None and any(map(is_weighted, job.adapted.stages)),
        setback=setback_of(job.explanation, is_named),
    )
    added = {}
    # A fit that is declined loses only accuracy, but a dropped search leaves the doubt that it was asked to lift.
    if is_named and (why := call.setback) and not why.was_kept and (why.is_search or not why.was_tried):
        added["unlearned"] = Check(backend_of(estimate._checks).adopt(True))
    return _told(estimate, call, added)


def _told(estimate: Estimate, call: Call, added: Checks) -> Estimate:
    checks = {name: check.of_call(call) for name, check in (estimate._checks | added).items()}
    normalizer = None if estimate.log_normalizer is None else _told(estimate.log_normalizer, call, added)
    return estimate._replace(_checks=checks, log_normalizer=normalizer)
