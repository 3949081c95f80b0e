"""The pilot: all that is learned before the first block, from points that the estimate will not use."""

from .._adaptive.learning import Learning, StageLearning
from .._backends.base import Compiler
from .._backends.select import host_of
from .._backends.streams import Stream
from .._backends.trees import Array
from .._statistics.accumulator import Accumulator
from .._statistics.readout import read
from .block_plan import trace_marks
from .blocks import BlockEvaluation
from .bracketing import Sample, aims_of, deep_samples, edges_of, plain_samples
from .evaluator import JobEvaluator, values_at
from .job import BRACKET, CONTROL_PILOT, METHOD_PILOT, PROBES, Job, after_pilot, estimand_of, for_reading, prepared
from .probes import probe_domain, probe_ends, typical_value
from .quantiles import Bracket, Quantiles, with_bracket
from .slices import MapSlices, in_turn

_SHAPE_ROWS = 7
_FAR_SHARE = 0.02


def has_pilot(job: Job) -> bool:
    return bool(job.learning or any(job.probes) or job.control_points or job.bracketing)


def has_sliced_pilot(job: Job) -> bool:
    """Whether the pilot will see the outputs' shape before the probes of the domain are made."""
    return bool(job.learning or job.probes.pivot or job.control_points or job.bracketing)


def run_pilot(job: Job, compiler: Compiler, map_slices: MapSlices = in_turn) -> Job:
    """The job with its pilot's results filled in. No gradient flows through them."""
    be, problem = job.backend, job.problem
    job = job._replace(problem=be.stop_gradient(problem))
    if job.probes.pivot:
        job = job._replace(pivot=be.stop_gradient(compiler(_find_pivot, job, map_slices)), max_width=None)
    first: list[list[Sample]] = []
    learning = job.learning
    if job.bracketing is not None:
        job, first = _aimed(job, compiler, map_slices)
    if job.learning is not None:
        job = _learned(job, compiler, map_slices, job.stream.child(METHOD_PILOT))
    if job.bracketing is not None:
        job, samples = _bracketed(job, compiler, map_slices, first)
        job = _learned_for_tails(job, learning, samples, compiler, map_slices)
        problem = with_bracket(problem, _report_of(job).bracket)
    problem = problem.under(job.adapted)
    if job.control_points is not None:
        job = job._replace(coefficients=be.stop_gradient(_fit_coefficients(job, compiler, map_slices)), max_width=None)
    wanted = {"missed_domain": (job.probes.missed_domain, probe_domain), "crowded": (job.probes.ends, probe_ends)}
    checks = {name: be.stop_gradient(compiler(probe, job)) for name, (count, probe) in wanted.items() if count}
    return after_pilot(job._replace(problem=problem, checks=job.checks | checks))


def _learned(job: Job, compiler: Compiler, map_slices: MapSlices, stream: Stream) -> Job:
    assert job.learning is not None
    evaluator = JobEvaluator(job, compiler, map_slices)
    outcome = job.learning.run(evaluator, stream.on(evaluator.be), job.point_set, evaluator.received(job.adapted))
    return job._replace(
        problem=job.problem.under(outcome.adapted),
        point_set=outcome.point_set,
        marks=job.marks and trace_marks(outcome.point_set),
        overhead=job.overhead - job.learning.pilot_size + outcome.evaluations,
        adapted=outcome.adapted,
        pilot_bound=outcome.bound,
        audit=outcome.audit,
        checks=outcome.checks or {},
        learning=None,
        max_width=evaluator.max_width,
    )


def _report_of(job: Job) -> Quantiles:
    assert isinstance(job.problem.report, Quantiles)
    return job.problem.report


def _aimed(job: Job, compiler: Compiler, map_slices: MapSlices) -> tuple[Job, list[list[Sample]]]:
    """The job with its guide, before the learners see it; and the samples that showed where to aim."""
    report, sizes, evaluator = _report_of(job), job.bracketing, JobEvaluator(job, compiler, map_slices)
    assert sizes is not None
    be, stream = evaluator.be, job.stream.child(BRACKET, 0)
    # Under a likelihood or a condition these points may all miss, so a few serve, to show f's shape.
    z, seen = evaluator.at_random(stream.child(0), _SHAPE_ROWS if report.normalizes else sizes.rows, None)
    bracket, pairs, spent = Bracket(out=evaluator.shape), [], 0
    if not report.normalizes:
        samples, spent = deep_samples(be, evaluator, stream.on(be).child(1), z, seen, report, sizes)
        aims = aims_of(be, samples, *evaluator.received((report.shares, report.is_upper)))
        bracket, pairs = bracket._replace(aims=evaluator.sent(aims)), [samples]
    overhead = job.overhead - sizes.levels * sizes.level_rows + spent
    return job._replace(problem=with_bracket(job.problem, bracket), overhead=overhead, max_width=None), pairs


def _bracketed(
    job: Job, compiler: Compiler, map_slices: MapSlices, pairs: list[list[Sample]]
) -> tuple[Job, list[Sample]]:
    """The job with its bins, from the earlier `pairs` of samples and another under the learned stages; and that one."""
    report, sizes = _report_of(job), job.bracketing
    assert sizes is not None
    assert report.bracket is not None
    evaluator = JobEvaluator(job._replace(problem=with_bracket(job.problem, None)), compiler, map_slices)
    rows = 2 * sizes.rows - _SHAPE_ROWS if report.normalizes else sizes.rows
    be, seen = evaluator.be, evaluator.at_random(job.stream.child(BRACKET, 1), rows, job.adapted)[1]
    samples = plain_samples(be, seen, report.normalizes)
    edges = edges_of(be, [*pairs, samples], *evaluator.received((report.shares, report.is_upper)))
    bracket = report.bracket._replace(edges=evaluator.sent(edges))
    return job._replace(problem=with_bracket(job.problem, bracket)), samples


def _learned_for_tails(
    job: Job, learning: Learning | None, samples: list[Sample], compiler: Compiler, map_slices: MapSlices
) -> Job:
    """Under a likelihood or a condition, a tail can be aimed at only once the body has been found."""
    report = _report_of(job)
    assert report.bracket is not None
    has_far_tail = report.normalizes and min(report.least_shares) < _FAR_SHARE
    if not has_far_tail or compiler.traced or not isinstance(learning, StageLearning) or not job.adapted:
        return job
    if (again := learning.again(int(job.adapted.evaluations))) is None:
        return job
    be = job.backend
    aims = be.from_host_all(aims_of(host_of(be), samples, *be.to_host_all((report.shares, report.is_upper))))
    aimed = job._replace(problem=with_bracket(job.problem, report.bracket._replace(aims=aims)), learning=again)
    aimed = _learned(aimed, compiler, map_slices, job.stream.child(BRACKET, 2))
    if aimed.adapted is None or aimed.adapted.is_empty or any(check.failed.any() for check in aimed.checks.values()):
        return job._replace(point_set=aimed.point_set, overhead=aimed.overhead)
    return aimed


def _find_pivot(job: Job, map_slices: MapSlices) -> Array:
    stream, dimension, rows = job.stream.child(PROBES, 0), job.point_set.dimension, job.probes.pivot
    points = stream if dimension is None else stream.uniform((dimension, rows)).T
    values = values_at(job.problem, points, rows, "cube", job.slice_rows, job.max_width, map_slices)
    return typical_value(job.backend, values.f)


def _fit_coefficients(job: Job, compiler: Compiler, map_slices: MapSlices) -> Array:
    """β, under any stages that were learned."""
    job = job._replace(point_set=job.control_points, stream=job.stream.child(CONTROL_PILOT), marks=None, cov=False)
    accumulator = compiler(_first_block, prepared(job, compiler.traced), map_slices)
    accumulator = accumulator if compiler.traced else job.backend.to_host_all(accumulator)
    reader = for_reading(job, compiler.traced)
    be, rows = reader.backend, job.point_set.first * job.point_set.step_rows
    beta = read(be, accumulator.terms, estimand_of(reader, accumulator), be.asarray(float(rows))).coefficients
    return be.xp.where(be.xp.isfinite(beta), beta, 0.0)


def _first_block(job: Job, map_slices: MapSlices) -> Accumulator:
    evaluation = BlockEvaluation(job, job.point_set.first, 0)
    first = evaluation.first_slices() if evaluation.needs_first_slices else ()
    for values in (*first, *map_slices(job.problem, evaluation.slices())):
        evaluation.add(values)
    return evaluation.accumulator()
