"""The problem as a pilot sees it: values at any points, brought to where the learning is done."""

import math
from typing import Any

import numpy as np

from xpmc._adaptive.pilot.rounds import Observation
from xpmc._adaptive.pilot.stages import Points
from xpmc._backends import Array, Backend, Stream
from xpmc._backends.base import Compiler, is_complex
from xpmc._backends.trees import T
from xpmc._distributions.domains.open_axes import OpenAxes
from xpmc._distributions.spaces import Space
from ..evaluation.far_points import noting_far_points
from ..evaluation.problem import Problem
from ..evaluation.slices import MapSlices, PointQueue, join_values
from ..evaluation.terms import Evaluated, Values, arrange, by_output, with_log_weight
from ..job import Job
from ..placement import reading_backend

_LEAST_SLICES = 2
_WHOLE_ROWS = 512  # a round of no more points is not worth a second call of f


class JobEvaluator:
    def __init__(
        self, job: Job, compiler: Compiler, map_slices: MapSlices, kept: list[Evaluated] | None = None
    ) -> None:
        self.kept = kept
        """With `keep`, the list that it adds its evaluations to."""
        self.job, self.compiler, self.map_slices, self.max_width = job, compiler, map_slices, job.max_width
        self.be, self.ratio, self.traced = reading_backend(job, compiler.traced), job.problem.ratio, compiler.traced
        self.compiles_each_shape = job.backend.compiles_each_shape
        self.known, self.pivot = self.received((job.problem.known, job.pivot))
        self.prefers_normal = job.problem.domain._prefers_normal
        self.halves_small_calls = True
        self.keeps_weights: bool | None = None
        """As in `Observation`. The first call settles it."""
        self.nans = 0
        """At how many points f or its weight was NaN."""

    def received(self, tree: T) -> T:
        return tree if self.traced else self.job.backend.to_host_all(tree)

    def sent(self, tree: T) -> T:
        return tree if self.traced else self.job.backend.from_host_all(tree)

    def __call__(self, points: Points, stream: Stream | None = None) -> Observation:
        """With a `stream`, the distribution draws from that, and `points` only count the rows."""
        job, rows = self.job, points.values.shape[1]
        source = stream or self.sent(points.values)
        cuts = min(_LEAST_SLICES, job.backend.least_slices) if self.halves_small_calls or rows > _WHOLE_ROWS else 1
        arguments = job.problem, source, rows, points.space, job.slice_rows, self.max_width, self.map_slices, cuts
        is_plain = points.space == "cube" and points.jacobian is None and points.log_weight is None
        with noting_far_points(lambda: not (is_plain or self.traced)):
            values = Values._make(self.received(self.compiler(_values_by_column, *arguments)))
        if self.kept is not None:
            self.kept.append((values.x, values.returned))
        self.max_width = None  # not before, as a learner may go on after f has failed
        self.shape = tuple(values.f.shape[1:])
        seen = _observation(self.be, job.problem, self.known, self.pivot, points, values)
        if self.keeps_weights is None:
            # A posterior's mean of a constant has no error to learn from, and what is wanted then is its evidence.
            f = self.be.asarray(values.f) if job.problem.normalized and not is_complex(self.be, values.f) else None
            is_constant = f is not None and self.be.holds(self.be.xp.all((f == f[:1, ...]) & (f != 0)))
            self.keeps_weights = job.problem.is_conditional and (bool(job.problem.keep) or is_constant)
        seen = seen._replace(keeps_weights=True) if self.keeps_weights else seen
        if points.space is not None and not self.traced:  # a scan goes where correct formulas overflow
            parts = [np.isnan(self.be.to_host(part)) for part in (seen.f, seen.other_log_weights) if part is not None]
            parts = parts if values.failed is None else [part & (self.be.to_host(values.failed) == 0) for part in parts]
            self.nans += max([int(part.any(axis=0).sum()) if np.count_nonzero(part) else 0 for part in parts])
        return seen

    def at_random(self, stream: Stream, rows: int, under_stages: bool) -> tuple[Array, Observation]:
        be, dimension = self.be, self.job.point_set.dimension
        if dimension is None:
            return None, self(Points(be.full((1, rows), 0.5)), stream)
        u = stream.on(be).uniform((dimension, rows))
        z, points = be.special("ndtri", u), Points(u)
        if under_stages and (adapted := self.received(self.job.adapted)) is not None:
            points = adapted.transform(be, points, self.prefers_normal)
        return z, self(points)

    def use(self, axes: OpenAxes | None) -> None:
        self.job = self.job._replace(problem=self.job.problem.with_axes(axes))


def values_at(
    problem: Problem,
    points: Array | Stream,
    rows: int,
    space: Space | None,
    most: int,
    width: int | None,
    map_slices: MapSlices,
    least_slices: int = _LEAST_SLICES,
) -> Values:
    """In slices of at most `most` rows. `width` is a `Job.max_width`."""
    queue = PointQueue(problem, points, rows, space)
    most = min(most, -(-rows // min(least_slices, problem.backend.least_slices)))
    first = [] if width is None else queue.evaluate_first_slices(most, width)
    return join_values(problem, [*first, *map_slices(problem, queue.slices(most))])


def _values_by_column(problem: Problem, points: Array | Stream, *others: Any) -> tuple[Any, ...]:
    """The fields of `values_at`, for `points` (dimension, rows)."""
    return tuple(values_at(problem, points if isinstance(points, Stream) else points.T, *others))


def observed(job: Job, values: Values, rows: int) -> Observation:
    """Values from a block, on the host."""
    be, (known, parts) = reading_backend(job, False), job.backend.to_host_all((job.problem.known, tuple(values)))
    return _observation(be, job.problem, known, None, Points(be.full((1, rows), 0.5)), Values._make(parts))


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
        failed=values.failed,
    )
    return be.stop_gradient(observation)
