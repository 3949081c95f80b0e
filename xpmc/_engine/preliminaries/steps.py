"""The pilot: all that is learned before the first block, from points that the estimate will not use."""

from xpmc._adaptive.adaptation import Adaptation
from xpmc._adaptive.pilot.protocols import Learning
from xpmc._adaptive.setbacks import with_nans
from xpmc._backends import Array, Stream
from xpmc._backends.base import Compiler
from xpmc._backends.trees import T
from xpmc._statistics.accumulator import Accumulator
from xpmc._statistics.readout import read
from ..block_plan import trace_marks
from ..blocks import BlockEvaluation
from ..evaluation.far_points import noting_far_points
from ..evaluation.slices import MapSlices, in_turn
from ..evaluation.terms import Evaluated
from ..finishing import estimand_of
from ..job import CONTROL_PILOT, METHOD_PILOT, PROBES, REPORT_PILOT, Job, after_pilot
from ..placement import for_reading, prepared
from ..reports.protocol import Report
from .evaluator import JobEvaluator, values_at
from .probes import probe_domain, probe_ends, typical_value
from .reach import probe_reach
from .repeats import probe_coupling


def has_pilot(job: Job) -> bool:
    return bool(job.learning or any(job.probes) or job.control_points or job.report_plan)


def has_sliced_pilot(job: Job) -> bool:
    """Whether the pilot will see the outputs' shape before the probes of the domain are made."""
    return bool(
        job.learning
        or job.probes.pivot
        or job.probes.reach
        or job.probes.coupling
        or job.control_points
        or job.report_plan
    )


def run_pilot(
    job: Job, compiler: Compiler, map_slices: MapSlices = in_turn, kept: list[Evaluated] | None = None
) -> Job:
    """The job with its pilot's results filled in. No gradient flows through them. Its evaluations go into `kept`."""
    be, problem = job.backend, job.problem

    def noted(found: T, evaluated: Evaluated) -> T:
        if kept is not None:
            kept.append(be.to_host_all(evaluated))
        return be.stop_gradient(found)

    job = job._replace(problem=be.stop_gradient(problem))
    if job.probes.pivot:
        job = job._replace(pivot=noted(*compiler(_find_pivot, job, map_slices)), max_width=None)
    engine, report, saved = _Engine(job, compiler, map_slices, kept), problem.report, 0
    if job.report_plan is None:
        engine.learn(report)
    else:
        report, saved = job.report_plan.run(report, engine)
    job = engine.guided_by(report)._replace(overhead=engine.job.overhead - saved)
    problem = problem._replace(report=report).under(job.adapted)
    if job.control_points is not None:
        job = job._replace(coefficients=noted(*_fit_coefficients(job, compiler, map_slices)), max_width=None)
    wanted = {"missed_domain": (job.probes.missed_domain, probe_domain), "crowded": (job.probes.ends, probe_ends)}
    checks = {}
    if job.probes.coupling or job.probes.reach:
        evaluator = JobEvaluator(job, compiler, map_slices, kept)
        checks = {"coupled": probe_coupling(evaluator)} if job.probes.coupling else {}
        if job.probes.reach and problem.open_limits:
            checks |= probe_reach(evaluator, problem.open_limits, job.probes.reach)
        job = job._replace(max_width=evaluator.max_width)
    with noting_far_points(lambda: not compiler.traced):
        checks |= {name: noted(*compiler(probe, job)) for name, (count, probe) in wanted.items() if count}
    return after_pilot(job._replace(problem=problem, checks=job.checks | checks))


class _Engine:
    """The `Engine` that a report sees. Its `job` takes on whatever is learned."""

    def __init__(self, job: Job, compiler: Compiler, map_slices: MapSlices, kept: list[Evaluated] | None) -> None:
        self.kept = kept
        self.job, self.compiler, self.map_slices, self.learning = job, compiler, map_slices, job.learning

    def guided_by(self, report: Report | None) -> Job:
        return self.job._replace(problem=self.job.problem._replace(report=self.job.backend.stop_gradient(report)))

    def stream(self, index: int) -> Stream:
        return self.job.stream.child(REPORT_PILOT, index)

    def evaluator(self, report: Report | None) -> JobEvaluator:
        evaluator = JobEvaluator(self.guided_by(report), self.compiler, self.map_slices, self.kept)
        self.job = self.job._replace(max_width=None)  # the evaluator checks the width at its first call
        return evaluator

    def learn(self, report: Report | None) -> None:
        if self.learning is not None:
            self.job = self._learned(report, self.learning, self.job.stream.child(METHOD_PILOT))

    def learn_again(self, report: Report, stream: Stream) -> bool:
        first, learning = self.job.adapted, self.learning
        if not (first and isinstance(learning, Adaptation) and (again := learning.again(int(first.evaluations)))):
            return False
        new = self._learned(report, again, stream)
        is_sound = not (new.adapted is None or new.adapted.is_empty or any(c.failed.any() for c in new.checks.values()))
        both = self.job.explanation._followed_by(new.explanation, is_sound)
        chosen = new if is_sound else self.job
        self.job = chosen._replace(point_set=new.point_set, overhead=new.overhead, explanation=both)
        return is_sound

    def _learned(self, report: Report | None, learning: Learning, stream: Stream) -> Job:
        job, evaluator = self.job, self.evaluator(report)
        outcome = learning.run(evaluator, stream.on(evaluator.be), job.point_set, evaluator.received(job.adapted))
        return job._replace(
            problem=job.problem.under(outcome.adapted),
            point_set=outcome.point_set,
            marks=job.marks and trace_marks(outcome.point_set),
            overhead=job.overhead - learning.pilot_size + outcome.evaluations,
            explanation=with_nans(outcome.explanation, evaluator.nans),
            adapted=outcome.adapted,
            pilot_bound=outcome.bound,
            audit=outcome.audit,
            checks=outcome.checks or {},
            learning=None,
            max_width=evaluator.max_width,
        )


def _find_pivot(job: Job, map_slices: MapSlices) -> tuple[Array, Evaluated]:
    stream, dimension, rows = job.stream.child(PROBES, 0), job.point_set.dimension, job.probes.pivot
    points = stream if dimension is None else stream.uniform((dimension, rows)).T
    values = values_at(job.problem, points, rows, "cube", job.slice_rows, job.max_width, map_slices)
    return typical_value(job.backend, values.f, job.problem.skips_failures), (values.x, values.returned)


def _fit_coefficients(job: Job, compiler: Compiler, map_slices: MapSlices) -> tuple[Array, Evaluated]:
    """β, under any stages that were learned."""
    job = job._replace(point_set=job.control_points, stream=job.stream.child(CONTROL_PILOT), marks=None, cov=False)
    accumulator, evaluated = compiler(_first_block, prepared(job, compiler.traced), map_slices)
    accumulator = accumulator if compiler.traced else job.backend.to_host_all(accumulator)
    reader = for_reading(job, compiler.traced)
    be, rows = reader.backend, job.point_set.first * job.point_set.step_rows
    beta = read(be, accumulator.terms, estimand_of(reader, accumulator), be.asarray(float(rows))).coefficients
    return be.xp.where(be.xp.isfinite(beta), beta, 0.0), evaluated


def _first_block(job: Job, map_slices: MapSlices) -> tuple[Accumulator, Evaluated]:
    evaluation = BlockEvaluation(job, job.point_set.first, 0)
    first = evaluation.first_slices() if evaluation.needs_first_slices else ()
    for values in (*first, *map_slices(job.problem, evaluation.slices())):
        evaluation.add(values)
    values = evaluation.so_far()
    return evaluation.accumulator(), (values.x, values.returned)
