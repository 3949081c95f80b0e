"""From a job and its accumulator to an estimate."""

from typing import Any

from xpmc._adaptive.pilot.stages import rescaled
from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._backends import Array, Backend, map_leaves
from xpmc._distributions.base import Measure
from xpmc._results.conclusion import conclude, read_trace
from xpmc._results.estimate import Estimate
from xpmc._results.logarithms import in_logs_if_asked
from xpmc._statistics.accumulator import Accumulator
from xpmc._statistics.checks.sample import PilotBound
from xpmc._statistics.intervals import ADAPTED_IN_SHORT_RUN
from xpmc._statistics.readout import Estimand
from xpmc._statistics.summary import ALL_ZERO, Summary, exponent_of
from .evaluation.terms import given_coefficients, known_values, per_output
from .failure_rate import with_failure_rate
from .job import Job
from .preliminaries.reach import judged_reach


def estimand_of(job: Job, accumulator: Accumulator) -> Estimand:
    """What the accumulator's columns mean."""
    be, problem, point_set, adapted = job.backend, job.problem, job.point_set, job.adapted
    shape, split, box = accumulator.shape, accumulator.complex, problem.target
    mantissa = exponent = None
    if isinstance(box, Measure) and box.kind != "unit":
        mantissa, exponent = (per_output(be, part, shape, "the limits", split) for part in (box.mantissa, box.exponent))
        if problem.proposal is not None:
            mantissa, exponent = be.xp.sign(mantissa), 0 * exponent
    coarsening = be.stop_gradient(problem.source)._coarsening(be)
    if problem.batch and problem.proposal is None:
        coarsening = per_output(be, coarsening, shape, "the limits", split)
    coefficients = job.coefficients
    if job.given_coefficients is not None:
        coefficients = given_coefficients(be, job.given_coefficients, shape, split)
    is_plain = point_set.name == "plain" and problem.proposal is None and not problem.controls
    is_short = point_set.name == "sobol"
    obstacles = {
        "this estimate is a ratio": problem.ratio,
        "this estimate has control variates": bool(problem.controls),
        "what is adapted to f may weight them; choose a method such as 'sobol'": adapted is not None and not is_short,
        ADAPTED_IN_SHORT_RUN: adapted is not None and not adapted.is_empty,
    }
    return Estimand(
        ratio=problem.ratio,
        fit=job.fit,
        replicated=point_set.replicated,
        even=point_set.even,
        known=known_values(be, problem.known, shape, split) if problem.known else None,
        coefficients=coefficients,
        mantissa=mantissa,
        exponent=exponent,
        pivot=job.pivot,
        grain=be.eps / 2 * (1.0 if adapted is None else adapted.coarsening(be)) * coarsening,
        round_off=None if adapted is None else _round_off(be, adapted, accumulator.terms),
        audit=job.audit,
        probability=problem.probability,
        binomial=problem.probability and is_plain,
        normalized=problem.normalized,
        log=problem.log,
        is_region=not problem.normalized and bool(problem.probability or problem.given or problem.report),
        is_share=problem.f.has_denominator,
        skips_failures=problem.ratio and problem.skips_failures,
        is_open=not isinstance(box, Measure) or box.kind in ("infinite", "traced"),
        unbounded_because=next((reason for reason, holds in obstacles.items() if holds), None),
        identical=point_set.identical,
        units_per_row=point_set.units_per_row(be),
    )


def _round_off(be: Backend, adapted: AdaptedState, terms: Summary) -> Array | None:
    """The round-off in a learned control's mean, for each column and in that column's units."""
    if (noise := adapted.round_off(be)) is None:
        return None
    powers = exponent_of(be, terms)
    if noise.ndim and noise.shape != terms.highs.shape[:2]:  # it was learned for other outputs, and is not used
        return None
    scaled = noise if noise.ndim else noise * be.asarray(be.arange(terms.highs.shape[1]) == 0)
    scaled = rescaled(be, scaled[..., None], adapted.exponent, powers)[..., 0]
    # A column of zeros has no scale to measure it in.
    return be.xp.where(noise > 0, be.xp.where(powers == ALL_ZERO, 0.0, scaled) + be.tiny, 0.0)


def finish(job: Job, accumulator: Accumulator, steps: Any) -> Estimate:
    """The estimate from the accumulator of the first `steps` steps."""
    be, estimand = job.backend, estimand_of(job, accumulator)
    # Arrays from a checkpoint may have another memory layout, which would change the order of sums and so the bits.
    accumulator = map_leaves(be.contiguous, accumulator)
    rows = be.asarray(steps) * job.point_set.step_rows

    checks = dict(job.checks)
    reach = checks.pop("unreached", None)

    def concluded(accumulator: Accumulator, estimand: Estimand, bound: PilotBound | None) -> Estimate:
        estimate = conclude(be, accumulator, estimand, rows, rows + job.overhead, bound, checks)
        if job.marks is None:
            return estimate
        return estimate._replace(trace=read_trace(be, accumulator, estimand, job.point_set.step_rows, job.overhead))

    estimate, report = in_logs_if_asked(be, concluded, accumulator, estimand, job.pilot_bound), job.problem.report
    if reach is not None:
        judged = judged_reach(be, reach, estimate, rows, job.problem.log)
        estimate = estimate._replace(_checks={**estimate._checks, "unreached": judged})
    estimate = estimate if report is None else report.conclude(be, estimate, accumulator, estimand, rows, job.cov)
    failures = accumulator.failures
    return estimate if failures is None else with_failure_rate(job, estimate, failures, estimand, rows)
