"""The pipeline for one block: seed → points → transforms → domain → integrand − control → summary."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from xpmc._adaptive.pilot.stages import Points
from xpmc._backends import Array, Backend, Stream
from xpmc._designs.base import Block
from xpmc._distributions.spaces import Space, convert
from xpmc._results.estimate import Estimate
from xpmc._results.indexing import MAX_COV_COLUMNS
from xpmc._statistics.accumulator import Accumulator
from xpmc._statistics.moments import with_cov_between_groups
from xpmc._statistics.outliers import outliers_of
from xpmc._statistics.summary import Grouping, Summary, safe_range, summarize
from .evaluation.slices import PointQueue, Slice, evaluate_slice, join_values, joined, rows_of
from .evaluation.terms import Terms, Values, accumulator_of, arrange, less_correction, with_stage_weights
from .failure_rate import summarize_failures
from .finishing import finish
from .job import BLOCKS, Job
from .keeping import kept_block
from .placement import for_reading
from .reports.protocol import Rows

_TIMED_ROWS = 512
LAST_BLOCK = -1
"""In `Accumulator.example`, which holds integers, the index of the short block that ends a run. Elsewhere, None."""


class _Adjustments(NamedTuple):
    """What learned stages do to the terms. Each has the rows on its last axis."""

    jacobian: Array | None = None
    log_weight: Array | None = None
    correction: Array | None = None


_NO_ADJUSTMENTS = _Adjustments()


class BlockEvaluation:
    """The evaluation of one block. It hands out its points in slices, and takes their values back in order."""

    def __init__(self, job: Job, steps: int, index: Any) -> None:
        self.job, self.steps, self.index = job, steps, index
        self.rows = steps * job.point_set.step_rows
        self.slice_rows = job.slice_rows_in(self.rows)
        self.values: list[Values] = []
        self.ends: list[int] = []
        """The rows that had been evaluated after each slice."""
        self.evaluated = 0
        self.row_seconds = 0.0
        """The seconds per point that the first slices took."""
        self._drawn: list[tuple[Block, _Adjustments]] = []
        self._queue: PointQueue | None = None
        self._undrawn = job.point_set.slices(job.backend, _stream_of(job, steps, index), steps, index, job.draw_rows)

    @property
    def needs_first_slices(self) -> bool:
        """Whether this is the first block, of a run whose outputs have not been seen yet."""
        job = self.job
        return job.max_width is not None and (self.index, self.steps) == (0, job.point_set.first)

    @property
    def is_alone(self) -> bool:
        """Whether the run has no second whole block."""
        return self.job.point_set.total < 2 * self.job.point_set.first

    def _draw(self) -> PointQueue | None:
        if (block := next(self._undrawn, None)) is None:
            return None
        points, space, adjustments = _through_stages(self.job, block.points)
        is_stream = isinstance(points, Stream)
        self._drawn.append((Block(None, block.grouping, block.weights), adjustments))
        return PointQueue(self.job.problem, points, self.rows if is_stream else points.shape[0], space)

    def first_slices(self) -> Sequence[Values]:
        """The values at the first few points."""
        self._queue = queue = self._draw()
        assert queue is not None
        # Time a few points, as their cost decides whether workers get whole blocks or slices.
        is_timed = self.slice_rows < self.rows and not self.is_alone
        timed_rows = min(self.slice_rows // 128, _TIMED_ROWS) if is_timed else 0
        first_slices = queue.evaluate_first_slices(self.slice_rows, self.job.max_width, timed_rows)
        self.row_seconds = queue.row_seconds
        return first_slices

    def slices(self) -> Iterator[Slice]:
        """All the points after any first slices."""
        while queue := self._queue or self._draw():
            self._queue = None
            yield from queue.slices(self.slice_rows)
            del queue  # the next slice then reuses its memory, which is still in cache

    def rows_from(self, start: int, count: int) -> Slice:
        """Up to `count` points, of a block that has handed out none."""
        while (queue := self._draw()) is not None and start >= queue.rows:
            start -= queue.rows
        assert queue is not None
        queue.start = start
        return queue.take(count)

    def add(self, values: Values, on_slice: Callable[[int], None] | None = None) -> None:
        self.values.append(values)
        self.evaluated += values.f.shape[0]
        self.ends.append(self.evaluated)
        if on_slice is not None:
            on_slice(values.f.shape[0])

    def evaluate_here(self, on_slice: Callable[[int], None] | None = None) -> list[Array]:
        """Add every slice in turn, and tell `on_slice` its rows. Under a trace, gives the arguments that f got."""
        job, arguments = self.job, []
        for values in self.first_slices() if self.needs_first_slices else ():
            self.add(values, on_slice)
        several = self.rows > min(self.slice_rows, job.draw_rows)
        for part in self.slices():
            if job.is_traced:  # to draw a point again would compile a second copy of the block
                arguments.append((part := part.located(job.problem)).points)
            self.add(evaluate_slice(job.problem, part, keep=several), on_slice)
            del part  # frees its memory for the next slice
        return arguments

    def so_far(self) -> Values:
        self.values = [join_values(self.job.problem, self.values)]  # which frees the slices
        return self.values[0]

    def accumulator(self) -> Accumulator:
        return self._accumulator(self.job, self.so_far(), self._drawn[0][0])

    def preview(self) -> Estimate | None:
        """An estimate from the whole units that have been evaluated so far, if the point set has any."""
        block = self._drawn[0][0]
        if (leading := block.grouping.leading(self.evaluated)) is None:
            return None
        job, (grouping, rows) = self.job._replace(marks=None, cov=False), leading
        values = rows_of(join_values(job.problem, self.values), slice(rows))
        accumulator = self._accumulator(job, values, block._replace(grouping=grouping))
        return finish(for_reading(job), job.backend.to_host_all(accumulator), rows / job.point_set.step_rows)

    def _adjustments(self, rows: int) -> _Adjustments:
        """Those of the first `rows` rows."""
        if self._drawn[0][1] is _NO_ADJUSTMENTS:
            return _NO_ADJUSTMENTS
        fields = zip(*(adjustments for _, adjustments in self._drawn), strict=True)
        wholes = (joined(self.job.backend, parts, axis=-1) for parts in fields)
        return _Adjustments._make(each if each is None or rows == self.rows else each[..., :rows] for each in wholes)

    def _accumulator(self, job: Job, values: Values, block: Block) -> Accumulator:
        be, problem = job.backend, job.problem
        jacobian, log_weight, correction = self._adjustments(values.f.shape[0])
        failures = problem.failures and summarize_failures(job, values, log_weight, jacobian, block.grouping)
        if log_weight is not None:
            values = with_stage_weights(be, values, log_weight, jacobian, problem.log)
        terms, bare = arrange(
            be, values, ratio=problem.ratio, known=problem.known, pivot=job.pivot, jacobian=jacobian, log=problem.log
        )
        place, binned = (self.steps, LAST_BLOCK if self.index is None else self.index), None
        outliers = outliers_of(be, terms.columns, terms.shift, values.observed, *place) if job.finds_outliers else None
        if problem.report is not None:
            rows = Rows(values, terms.columns, terms.shift, terms.complex, jacobian, block)
            binned = problem.report.summarize(be, rows)
        kept = (kept_block(job, values, terms, jacobian, block),) if problem.keep else None
        if correction is not None:
            terms = less_correction(be, terms, correction, job.adapted and job.adapted.exponent)
        if cov := job.cov and binned is None:
            check_cov(terms)
        unweighted = None if block.weights is None else (terms.columns, block.weights)
        summary = summarize(
            be,
            terms.columns,
            block.grouping,
            buckets=job.buckets,
            index=0 if self.index is None else self.index,
            shift=terms.shift,
            unweighted=unweighted if bare is None else (bare, jacobian),
            counts=None if job.marks is None else self._steps_before(job.marks),
            cross=cov and not job.point_set.replicated,
            means_only=job.is_wide and job.point_set.replicated,
            in_batches=job.in_batches and binned is None,
        )
        if cov and job.point_set.replicated:
            summary = summary._replace(units=with_cov_between_groups(be, summary.units))
        weights = None if problem.proposal is None and not problem.normalized else self._summarize_weights(terms, block)
        accumulator = accumulator_of(be, terms, summary, weights, values.faults, place)
        accumulator = accumulator._replace(binned=binned, outliers=outliers, kept=kept, failures=failures)
        mix = job.adapted.residual_mix if job.adapted and bare is not None and problem.ratio else None
        # Stages from another run may have been learned for other outputs.
        if mix is None or problem.log or mix.shape[0] != terms.columns.shape[0]:
            return accumulator
        return accumulator._replace(residuals=self._summarize_residuals(terms, bare, jacobian, mix))

    def _steps_before(self, marks: tuple[int, ...]) -> Array:
        """How many of this block's steps come before each mark of a trace."""
        job, be, steps = self.job, self.job.backend, self.steps
        start = be.asarray(float(job.point_set.total - steps)) if self.index is None else be.asarray(self.index) * steps
        return be.clip(be.asarray([float(mark) for mark in marks]) - start, 0.0, float(steps))

    def _summarize_weights(self, terms: Terms, block: Block) -> Summary:
        job = self.job
        return summarize(
            job.backend,
            terms.weights,
            block.grouping,
            buckets=job.buckets if job.problem.normalized else min(job.buckets, 256),
            index=0 if self.index is None or not job.in_batches else self.index,
            shift=terms.weight_shift,
            unweighted=None if block.weights is None else (terms.weights, block.weights),
            in_batches=job.in_batches and job.problem.normalized,
        )

    def _summarize_residuals(self, terms: Terms, bare: Array, jacobian: Array, mix: Array) -> Summary:
        be = self.job.backend
        columns = be.stop_gradient(bare)
        sizes = be.xp.abs(mix[:, :1] * columns[:, 0, :] + mix[:, 1:] * columns[:, -1, :])[:, None, :]
        weighted, index = sizes * jacobian, 0 if self.index is None else self.index
        grouping, buckets = Grouping(be, 1), self.job.buckets
        return summarize(
            be, weighted, grouping, buckets=buckets, index=index, shift=terms.shift, unweighted=(sizes, jacobian)
        )


def _through_stages(job: Job, u: Array | Stream) -> tuple[Array, Space, _Adjustments]:
    """The points (rows, dimension) that the domain gets for the drawn points `u`."""
    be, adapted = job.backend, job.adapted
    if adapted is None or not adapted.stages or isinstance(u, Stream):
        return u, "cube", _NO_ADJUSTMENTS
    correction = adapted.correction(be, u.T)  # first, as a transform may overwrite u
    points = adapted.transform(be, Points(u.T), job.problem.domain._prefers_normal)
    if points.log_weight is not None:
        points = _with_float_weights(be, points)
    # The checks need the moments of f from before a control too. The summary keeps those if there is a Jacobian.
    jacobian = be.full(u.shape[:1], 1.0) if points.jacobian is None and correction is not None else points.jacobian
    assert points.space is not None
    return points.values.T, points.space, _Adjustments(jacobian, points.log_weight, correction)


def _with_float_weights(be: Backend, points: Points) -> Points:
    """Move as much of the log weight as floats can hold into the Jacobian, so the summary keeps the plain moments."""
    reach = safe_range(be) * math.log(2)
    held = be.clip(points.log_weight, -reach, reach)
    jacobian = be.xp.exp(held) if points.jacobian is None else be.xp.exp(held) * points.jacobian
    return points._replace(jacobian=jacobian, log_weight=points.log_weight - held)


def _stream_of(job: Job, steps: int, index: Any) -> Stream:
    return job.stream.child(BLOCKS).child(*((0, 0) if index is None else (steps, index)))


def point_at(job: Job, steps: int, index: Any, row: Any) -> Array:
    """The argument that f got in one row of a block. It is drawn again, as f may have overwritten it."""
    be = job.backend
    drawn = job.point_set.block(be, _stream_of(job, steps, index), steps, index).points
    points, space, _ = _through_stages(job, drawn)
    x = job.problem.locate(points, steps * job.point_set.step_rows, space)[0]
    return be.asarray(be.stop_gradient(be.xp.take(x, be.xp.reshape(be.integers(row), (1,)), axis=0)[0, ...]))


def source_at(job: Job, steps: int, index: Any, row: Any) -> Array:
    """One row of a block as normal scores (1, dimension), after any stages; or with no quantile map, as f got it."""
    be, row = job.backend, job.backend.xp.reshape(job.backend.integers(row), (1,))
    drawn = job.point_set.block(be, _stream_of(job, steps, index), steps, index).points
    if isinstance(drawn, Stream):
        return be.xp.take(job.problem.locate(drawn, steps * job.point_set.step_rows)[0], row, axis=0)
    points, space, _ = _through_stages(job, drawn)
    return convert(be, be.xp.take(points, row, axis=0), space, "normal")


def check_cov(terms: Terms) -> None:
    if (columns := terms.columns.shape[0] * terms.columns.shape[1]) > MAX_COV_COLUMNS:
        raise ValueError(
            f"cov=True is limited to {MAX_COV_COLUMNS:,} real outputs, counting each once more for every control "
            f"and for a ratio; this call has {columns:,}"
        )


def accumulate_block(job: Job, steps: int, index: Any) -> Accumulator:
    """Summarise one block of a prepared job."""
    be, evaluation = job.backend, BlockEvaluation(job, steps, index)
    arguments = evaluation.evaluate_here()
    accumulator = evaluation.accumulator()
    if not arguments:
        return accumulator
    return accumulator._replace(example=be.asarray(be.stop_gradient(joined(be, arguments))[accumulator.example[2]]))
