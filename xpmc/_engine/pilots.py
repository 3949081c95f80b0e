"""The pilot: all that is learned before the first block, from points that the estimate will not use."""

import math
from typing import Any

from .._adaptive.learning import Learning, StageLearning
from .._adaptive.rounds import Observation
from .._adaptive.stages import Points
from .._adaptive.state import AdaptedState
from .._backends.base import Backend, Compiler, T
from .._backends.select import host_of
from .._backends.streams import Stream
from .._backends.trees import Array
from .._distributions.open_axes import OpenAxes
from .._distributions.spaces import Space
from .._statistics.accumulator import Accumulator
from .._statistics.readout import read
from .block_plan import trace_marks
from .blocks import BlockEvaluation
from .bracketing import Sample, aims_of, deep_samples, edges_of, plain_samples
from .job import (
    BRACKET,
    CONTROL_PILOT,
    METHOD_PILOT,
    PROBES,
    Job,
    after_pilot,
    estimand_of,
    for_reading,
    prepared,
    reckoner_of,
)
from .probes import probe_domain, probe_ends, typical_value
from .problem import Problem, Values
from .quantiles import Bracket, Quantiles, with_bracket
from .slices import MapSlices, PointQueue, in_turn, join_values
from .terms import arrange, by_output, with_log_weight

_LEAST_SLICES, _SHAPE_ROWS = 2, 7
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
    evaluator = _Evaluator(job, compiler, map_slices)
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
    report, sizes, evaluator = _report_of(job), job.bracketing, _Evaluator(job, compiler, map_slices)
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
    evaluator = _Evaluator(job._replace(problem=with_bracket(job.problem, None)), compiler, map_slices)
    rows = 2 * sizes.rows - _SHAPE_ROWS if report.normalizes else sizes.rows
    be, seen = evaluator.be, evaluator.at_random(job.stream.child(BRACKET, 1), rows, job.adapted)[1]
    pairs = [*pairs, plain_samples(be, seen, report.normalizes)]
    edges = edges_of(be, pairs, *evaluator.received((report.shares, report.is_upper)))
    return job._replace(problem=with_bracket(job.problem, report.bracket._replace(edges=evaluator.sent(edges)))), pairs[
        -1
    ]


def _learned_for_tails(
    job: Job, learning: Learning | None, samples: list[Sample], compiler: Compiler, map_slices: MapSlices
) -> Job:
    """Under a likelihood or a condition, a tail can be aimed at only once the body has been found."""
    report, is_stages = _report_of(job), isinstance(learning, StageLearning) and not compiler.traced
    if not (
        is_stages and report.normalizes and min(report.least_shares) < _FAR_SHARE and job.adapted and report.bracket
    ):
        return job
    if (again := learning.again(int(job.adapted.evaluations))) is None:  # type: ignore[union-attr]
        return job
    be = job.backend
    aims = be.from_host_all(aims_of(host_of(be), samples, *be.to_host_all((report.shares, report.is_upper))))
    aimed = job._replace(problem=with_bracket(job.problem, report.bracket._replace(aims=aims)), learning=again)
    aimed = _learned(aimed, compiler, map_slices, job.stream.child(BRACKET, 2))
    if aimed.adapted is None or aimed.adapted.is_empty or any(check.failed.any() for check in aimed.checks.values()):
        return job._replace(point_set=aimed.point_set, overhead=aimed.overhead)
    return aimed


class _Evaluator:
    def __init__(self, job: Job, compiler: Compiler, map_slices: MapSlices) -> None:
        self.job, self.compiler, self.map_slices, self.max_width = job, compiler, map_slices, job.max_width
        self.be, self.ratio, self.traced = reckoner_of(job, compiler.traced), job.problem.ratio, compiler.traced
        self.compiles_each_shape = job.backend.compiles_each_shape
        self.known, self.pivot = self.received((job.problem.known, job.pivot))
        self.prefers_normal = job.problem.domain._prefers_normal
        self.has_given_coefficients = job.given_coefficients is not None

    def received(self, tree: T) -> T:
        return tree if self.traced else self.job.backend.to_host_all(tree)

    def sent(self, tree: T) -> T:
        return tree if self.traced else self.job.backend.from_host_all(tree)

    def __call__(self, points: Points, stream: Stream | None = None) -> Observation:
        """With a `stream`, the distribution draws from that, and `points` only count the rows."""
        job, rows = self.job, points.values.shape[1]
        arguments = (
            job.problem,
            stream or self.sent(points.values),
            rows,
            points.space,
            job.slice_rows,
            self.max_width,
        )
        values = Values._make(self.received(self.compiler(_values_by_column, *arguments, self.map_slices)))
        self.max_width = None  # not before, as a learner may go on after f has failed
        self.shape = tuple(values.f.shape[1:])
        return _observation(self.be, job.problem, self.known, self.pivot, points, values)

    def at_random(self, stream: Stream, rows: int, adapted: AdaptedState | None) -> tuple[Array, Observation]:
        """Independent normal scores, and the integrand where any stages take them."""
        be, dimension = self.be, self.job.point_set.dimension
        if dimension is None:
            return None, self(Points(be.full((1, rows), 0.5)), stream)
        u = stream.on(be).uniform((dimension, rows))
        z, points = be.special("ndtri", u), Points(u)
        if (adapted := self.received(adapted)) is not None:
            points = adapted.transform(be, points, self.prefers_normal)
        return z, self(points)

    def use(self, axes: OpenAxes | None) -> None:
        self.job = self.job._replace(problem=self.job.problem.with_axes(axes))


def _values_at(
    problem: Problem,
    points: Array | Stream,
    rows: int,
    space: Space | None,
    most: int,
    width: int | None,
    map_slices: MapSlices,
) -> Values:
    """In slices of at most `most` rows. `width` is a `Job.max_width`."""
    queue = PointQueue(problem, points, rows, space)
    most = min(most, -(-rows // min(_LEAST_SLICES, problem.backend.least_slices)))
    first = [] if width is None else queue.evaluate_first_slices(most, width)
    return join_values(problem, [*first, *map_slices(problem, queue.slices(most))])


def _values_by_column(problem: Problem, points: Array | Stream, *others: Any) -> tuple[Any, ...]:
    """The fields of `_values_at`, for `points` (dimension, rows)."""
    return tuple(_values_at(problem, points if isinstance(points, Stream) else points.T, *others))


def _observation(
    be: Backend, problem: Problem, known: tuple[Array, ...], pivot: Array | None, points: Points, values: Values
) -> Observation:
    rows, values = points.values.shape[1], with_log_weight(be, values, points.log_weight)
    terms = arrange(be, values, ratio=problem.ratio, known=known, pivot=pivot, log=problem.log)[0]

    def flat(array: Array | None, name: str) -> Array:
        return None if array is None else by_output(be, array, terms.shape, name, terms.complex)

    logs = flat(values.log_weights, "the weight")
    if values.given is not None:
        logs = be.xp.where(flat(values.given, "given"), be.asarray(0.0) if logs is None else logs, -math.inf)
    observation = Observation(
        backend=be,
        ratio=problem.ratio,
        log=problem.log,
        columns=terms.columns,
        shift=terms.shift,
        jacobian=be.full((rows,), 1.0) if points.jacobian is None else points.jacobian,
        f=be.asarray(flat(values.f, "f")),
        other_log_weights=logs,
        margin=flat(values.margin, "event"),
    )
    return be.stop_gradient(observation)


def _find_pivot(job: Job, map_slices: MapSlices) -> Array:
    stream, dimension, rows = job.stream.child(PROBES, 0), job.point_set.dimension, job.probes.pivot
    points = stream if dimension is None else stream.uniform((dimension, rows)).T
    values = _values_at(job.problem, points, rows, "cube", job.slice_rows, job.max_width, map_slices)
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
