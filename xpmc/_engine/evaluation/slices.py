"""Cut points into slices, each one call of the user's functions.

For an expensive integrand, workers share slices and checkpoints keep them. They follow from the plan alone,
so even a function whose last digit depends on the size of its call gives the same bits under any workers.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from xpmc._backends import Array, Backend, Stream, map_leaves
from xpmc._backends.streams import open_stream
from xpmc._distributions.spaces import Space
from .problem import Problem
from .terms import Values


class Slice(NamedTuple):
    """The points of one call. They are contiguous, as after pickling, so that any process computes the same bits."""

    points: Array
    """(dimension, rows) in `space`; or if that is None, the integrand's own arguments."""
    space: Space | None
    log_weights: Array | None = None
    faults: Array | None = None

    def located(self, problem: Problem) -> "Slice":
        """With the integrand's own arguments."""
        if self.space is None:
            return self
        x, log_weights, _ = problem.locate(self.points.T, self.points.shape[1], self.space)
        return Slice(x, None, log_weights, self.faults)


MapSlices = Callable[[Problem, Iterable[Slice]], Iterable[Values]]
"""Evaluates slices in order, perhaps on workers."""


class TooWide(Exception):
    """The outputs are so many that blocks must be planned again, after `spent` evaluations."""

    def __init__(self, width: int, spent: int) -> None:
        super().__init__(width, spent)
        self.width, self.spent = width, spent


class PointQueue:
    """Points that wait to be evaluated, handed out from the front."""

    def __init__(self, problem: Problem, points: Array | Stream, rows: int, space: Space | None = "cube") -> None:
        self.problem, self.rows, self.start = problem, rows, 0
        self.row_seconds = 0.0
        """The seconds per point in the last of the first slices."""
        if isinstance(points, Stream):
            x, log_weights, faults = problem.locate(points, rows)
            self.whole = Slice(x, None, log_weights, faults)
        elif space is None:
            self.whole = Slice(problem.backend.xp.reshape(points, (rows, *problem.target.shape)), None)
        else:
            self.whole = Slice(points.T, space)

    def take(self, count: int) -> Slice:
        points, space, log_weights, faults = self.whole
        rows = slice(self.start, min(self.start + count, self.rows))
        if count < self.rows:
            points = points[rows, ...] if space is None else points[:, rows]
            log_weights = None if log_weights is None else log_weights[rows, ...]
        self.start = rows.stop
        return Slice(self.problem.backend.contiguous(points), space, log_weights, faults)

    def slices(self, most: int) -> Iterator[Slice]:
        """All that are left, in nearly equal slices of at most `most` rows."""
        for remaining in range(-(-(self.rows - self.start) // most), 0, -1):
            yield self.take(-(-(self.rows - self.start) // remaining))

    def evaluate_first_slices(self, most: int, max_width: int | None, timed_rows: int = 0) -> list[Values]:
        """The values at a few points, which show the outputs' shape before memory is spent on a whole block.

        Then those at `timed_rows` more, which are enough to show what a point costs.
        """
        problem = self.problem
        first_slices = [self._evaluate_few(min(problem.few_rows, most))]
        if self.start < self.rows and self.start in first_slices[0].f.shape[1:]:
            # An axis of the output has the first slice's length, and a second slice shows whether that is chance.
            first_slices.append(self._evaluate_few(self.start - 1))
            _same_shapes(problem, first_slices)
        check_width(problem, first_slices[0], max_width, self.start)
        return [*first_slices, self._evaluate_few(timed_rows)] if timed_rows > self.start else first_slices

    def _evaluate_few(self, most: int) -> Values:
        counts = range(min(most, self.rows - self.start), 1, -1)
        count = next((count for count in counts if count not in self.problem.lengths), 1)
        start = time.perf_counter()
        values = evaluate_slice(self.problem, self.take(count))
        self.row_seconds = (time.perf_counter() - start) / count
        return values


def evaluate_slice(problem: Problem, part: Slice, *, keep: bool = True) -> Values:
    """With `keep` the values are copied, as a function may hand back the same buffer each time."""
    x, _, log_weights, faults = part.located(problem)
    values, copy = problem.evaluate(x, log_weights, faults), problem.backend.copy
    if not keep:
        return values
    f, controls, given, *others = values
    return Values(copy(f), controls and tuple(map(copy, controls)), None if given is None else copy(given), *others)


def in_turn(problem: Problem, slices: Iterable[Slice]) -> Iterator[Values]:
    """The `MapSlices` that uses no workers."""
    return (evaluate_slice(problem, part) for part in slices)


def evaluate_whole(problem: Problem, points: Array | Stream, rows: int) -> Values:
    return problem.evaluate(*problem.locate(points, rows))


def joined(be: Backend, parts: Sequence[Any], axis: int = 0) -> Any:
    return parts[0] if parts[0] is None or len(parts) == 1 else be.xp.concat(list(parts), axis=axis)


def join_values(problem: Problem, slices: Sequence[Values]) -> Values:
    if len(slices) == 1:
        return slices[0]
    _same_shapes(problem, slices)
    be, (f, controls, given, logs, faults, *others) = problem.backend, zip(*slices, strict=True)
    controls = controls[0] and tuple(joined(be, parts) for parts in zip(*controls, strict=True))
    rest = [joined(be, parts) for parts in others]
    return Values(joined(be, f), controls, joined(be, given), joined(be, logs), faults[0], *rest)


def rows_of(values: Values, rows: slice) -> Values:
    by_row = map_leaves(lambda array: array[rows, ...], tuple(values._replace(faults=None)))
    return Values._make(by_row)._replace(faults=values.faults)


def check_width(problem: Problem, values: Values, max_width: int | None, spent: int) -> None:
    width = math.prod(values.f.shape[1:]) * (1 + len(problem.controls) + problem.ratio)
    width *= problem.report.width if problem.report else 1
    if max_width is not None and width > max_width:
        raise TooWide(width, spent)


def _same_shapes(problem: Problem, slices: Sequence[Values]) -> None:
    outputs: list[tuple[Array, ...]] = [(values.f, values.given, *values.controls) for values in slices]
    for i, function in enumerate((problem.f, problem.given, *problem.controls)):
        for other in outputs[1:]:
            if function is not None and other[i].shape[1:] != outputs[0][i].shape[1:]:
                raise function.wrong_shape((other[i].shape[0], *problem.target.shape), other[i].shape)


def call_everything(problem: Problem) -> Any:
    """Call all of the user's code at one or two small sizes, so that a compiler can trace it."""
    be, few, dimension = problem.backend, problem.few_rows, problem.source._dimension
    results, problem = [], problem.differentiable() if problem.gradient == "score" else problem  # it calls the logpdf
    for rows in (few, few + 6):
        points = open_stream(0, be) if dimension is None else be.full((rows, dimension), 0.5)
        results.append(evaluate_whole(problem, points, rows))
        if few not in results[0].f.shape[1:]:
            break
    _same_shapes(problem, results)
    if problem.may_miss_domain and problem.target._dimension is None:
        problem.target._sample(be, open_stream(0, be), few)  # as the probe of the proposal's gaps will
    return results
