"""The pilot: all that is learned before the first block, from points that the estimate will not use."""

import math
from typing import Any

from .._adaptive.rounds import Observation
from .._adaptive.stages import Points
from .._backends.base import Backend, Compiler, T
from .._backends.streams import Stream
from .._backends.trees import Array
from .._distributions.open_axes import OpenAxes
from .._distributions.spaces import Space
from .._statistics.accumulator import Accumulator
from .._statistics.readout import read
from .block_plan import trace_marks
from .blocks import BlockEvaluation
from .job import CONTROL_PILOT, METHOD_PILOT, PROBES, Job, after_pilot, estimand_of, for_reading, prepared, reckoner_of
from .probes import probe_domain, probe_ends, typical_value
from .problem import Problem, Values
from .slices import MapSlices, PointQueue, in_turn, join_values
from .terms import arrange, by_output, with_log_weight

_LEAST_SLICES = 2


def has_pilot(job: Job) -> bool:
    return bool(job.learning or any(job.probes) or job.control_points)


def has_sliced_pilot(job: Job) -> bool:
    """Whether the pilot will see the outputs' shape before the probes of the domain are made."""
    return bool(job.learning or job.probes.pivot or job.control_points)


def run_pilot(job: Job, compiler: Compiler, map_slices: MapSlices = in_turn) -> Job:
    """The job with its pilot's results filled in. No gradient flows through them."""
    be, problem = job.backend, job.problem
    job = job._replace(problem=be.stop_gradient(problem))
    if job.probes.pivot:
        job = job._replace(pivot=be.stop_gradient(compiler(_find_pivot, job, map_slices)), max_width=None)
    if job.learning is not None:
        evaluator = _Evaluator(job, compiler, map_slices)
        stream = job.stream.on(evaluator.be).child(METHOD_PILOT)
        outcome = job.learning.run(evaluator, stream, job.point_set, evaluator.received(job.adapted))
        problem = problem.under(outcome.adapted)
        job = job._replace(
            problem=be.stop_gradient(problem),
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
    if job.control_points is not None:
        job = job._replace(coefficients=be.stop_gradient(_fit_coefficients(job, compiler, map_slices)), max_width=None)
    wanted = {"missed_domain": (job.probes.missed_domain, probe_domain), "crowded": (job.probes.ends, probe_ends)}
    checks = {name: be.stop_gradient(compiler(probe, job)) for name, (count, probe) in wanted.items() if count}
    return after_pilot(job._replace(problem=problem, checks=job.checks | checks))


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

    def __call__(self, points: Points) -> Observation:
        job, rows = self.job, points.values.shape[1]
        sent = points.values if self.traced else job.backend.from_host_all(points.values)
        arguments = (job.problem, sent, rows, points.space, job.slice_rows, self.max_width)
        values = self.compiler(_values_by_column, *arguments, self.map_slices)
        self.max_width = None  # not before, as a learner may go on after f has failed
        return _observation(self.be, job.problem, self.known, self.pivot, points, Values._make(self.received(values)))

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


def _values_by_column(problem: Problem, points: Array, *others: Any) -> tuple[Any, ...]:
    """The fields of `_values_at`, for `points` (dimension, rows)."""
    return tuple(_values_at(problem, points.T, *others))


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
