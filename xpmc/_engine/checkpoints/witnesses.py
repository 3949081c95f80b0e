"""Recognise an integrand where its answer comes from, which the fingerprint's fixed points may never reach.

The witnesses are points that the learned stages draw, the run's outliers, and the two sides of any jump that lies
between an outlier and an ordinary point. A rare event with another threshold differs only near that jump.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from xpmc._adaptive.pilot.stages import Points
from xpmc._backends import Array
from xpmc._backends.base import Compiler
from xpmc._backends.streams import open_stream
from xpmc._distributions.combinators.posterior import Posterior
from xpmc._distributions.spaces import kronecker_points
from xpmc._statistics.outliers import Outliers
from ..blocks import LAST_BLOCK, source_at
from ..evaluation.failures import with_second_try
from ..evaluation.problem import Problem
from ..evaluation.terms import Values
from ..job import Job
from ..placement import for_reading

_DRAWN = 8  # enough to land in each of two or three modes
_KEPT_OUTPUTS = 64
_JUMP_ROUNDS = {32: 4, 64: 6}  # each narrows a jump fivefold; any nearer, and round-off could move a point across it
_STEEP_ROUNDS = 3  # a change that spreads out sooner is smooth, and its movement shows at any point


class Seen(NamedTuple):
    """Host arrays, with a row for each point."""

    points: Any
    """Normal scores; or for a distribution with no quantile map, its draws."""
    values: Any

    def rows(self, chosen: Any) -> "Seen":
        return Seen(self.points[chosen], self.values[chosen])


def _joined(*parts: Seen) -> Seen:
    return Seen._make(map(np.concatenate, zip(*parts, strict=True)))


class Witnesses:
    """They are gathered as the run goes, since f must not be called again after an error or an interrupt."""

    def __init__(self, stored: dict[str, Any] | None = None) -> None:
        self.seen = Seen(*stored["seen"]) if stored and stored["seen"] else None
        """The points that were drawn, and then those of the `outliers`, each once."""
        self.outliers: dict[str, tuple[float, Any]] = stored["outliers"] if stored else {}
        """For each output, the log size of its outlier; and that point, with the sides of any jump."""

    def store(self) -> dict[str, Any]:
        return {"seen": self.seen, "outliers": self.outliers}

    def agree(self, problem: Problem) -> bool:
        """Whether `problem`, with the stored maps of any infinite axes, has the same values."""
        if self.seen is None:
            return True
        new, old = _evaluated(problem, self.seen.points).values, self.seen.values
        # A narrow peak magnifies the round-off by which machines differ.
        slack = math.sqrt(problem.backend.eps) * np.max(np.where(np.isfinite(old), abs(old), 0), axis=0)
        return new.shape == old.shape and bool(np.all(_same(new, old) | (abs(new - old) <= slack)))

    def draw(self, job: Job) -> None:
        """Call this after the pilot."""
        if self.seen is not None:
            return
        problem, reader = job.problem, for_reading(job)
        if (dimension := problem.source._dimension) is None:
            drawn = job.backend.to_host(problem.locate(open_stream(1, job.backend), _DRAWN)[0])
        else:
            be = reader.backend
            points = Points(be.asarray(np.clip(kronecker_points(_DRAWN, dimension), 1e-6, 1 - 1e-6).T))
            points = points if reader.adapted is None else reader.adapted.transform(be, points, True)
            drawn = be.to_host(points.in_space(be, "normal").values).T.copy()
            drawn[0] = 0  # the median, which lies outside a rare event wherever the stages aim
        self.seen = _evaluated(problem, drawn)

    def notice(self, ready: Job, compiler: Compiler, outliers: Outliers) -> None:
        """Take on each outlier that is over twice as large as its output's last, which happens only a few times."""
        assert self.seen is not None
        be, problem, drawn = ready.backend, ready.problem, self.seen.rows(slice(_DRAWN))
        kept, found = dict(self.outliers), {}
        for output, size in enumerate(outliers.log_sizes.tolist()):
            if not kept.get(str(output), (-math.inf,))[0] + 1 < size < math.inf:
                continue
            steps, index, row = place = tuple(outliers.places[:, output].tolist())
            if place not in found:
                index = None if index == LAST_BLOCK else be.counter(index)
                point = be.to_host(compiler(source_at, ready, steps, index, be.counter(row)))
                found[place] = _with_jump(problem, _evaluated(problem, point), drawn).points
            kept[str(output)] = size, found[place]
        if found:
            # They are evaluated together, as they will be compared, since f may depend on the other points of a call.
            distinct = {points.tobytes(): points for _, points in kept.values()}
            self.seen, self.outliers = _evaluated(problem, np.concatenate([drawn.points, *distinct.values()])), kept


def _with_jump(problem: Problem, outlier: Seen, others: Seen) -> Seen:
    """`outlier`, and the sides of any jump on the line from it to the most different of the `others`."""
    if problem.source._dimension is None and (problem.source._discrete or outlier.points.dtype.kind != "f"):
        return outlier
    both = _joined(outlier, others)
    sizes = np.where(np.isfinite(both.values), both.values, both.values[:1])
    span = np.max(np.nan_to_num(abs(sizes - sizes[:1])), axis=0)

    def changes(left: Any, right: Any) -> Any:
        """The largest in any column, as a share of its span."""
        shares = np.nan_to_num(abs(left - right) / span, nan=1.0, posinf=1.0)
        return np.max(np.where(_same(left, right), 0.0, shares), axis=1)

    farthest = int(np.argmax(gaps := changes(both.values, outlier.values)))
    sides, gap, rounds = both.rows([0, farthest]), gaps[farthest], 0
    shares = np.linspace(0, 1, 6, dtype=both.points.dtype)[1:-1].reshape(-1, *[1] * (both.points.ndim - 1))
    # The run itself never needed these points, so an f that fails at one must not end it.
    with contextlib.suppress(Exception):
        while rounds < _JUMP_ROUNDS[problem.backend.bits]:
            between = _evaluated(problem, sides.points[0] + shares * (sides.points[1] - sides.points[0]))
            line = _joined(sides.rows([0]), between, sides.rows([1]))
            steepest = int(np.argmax(gaps := changes(line.values[:-1], line.values[1:])))
            if gaps[steepest] <= gap / 2:
                break
            sides, gap, rounds = line.rows([steepest, steepest + 1]), gaps[steepest], rounds + 1
    return _joined(outlier, sides) if rounds >= _STEEP_ROUNDS else outlier


def _same(left: Any, right: Any) -> Any:
    return (left == right) | (np.isnan(left) & np.isnan(right))


def _evaluated(problem: Problem, points: Any) -> Seen:
    """In calls of one size, which a compiler has met and which differs from every axis of a point."""
    rows = problem.few_rows
    padded = points[np.minimum(np.arange(-(-len(points) // rows) * rows), len(points) - 1)]
    values = [_values(problem._replace(report=None), part) for part in np.split(padded, len(padded) // rows)]
    return Seen(points, np.concatenate(values)[: len(points)])


def _values(problem: Problem, points: Any) -> Any:
    be, rows = problem.backend, len(points)

    def evaluate() -> Values:
        if problem.source._dimension is None:
            x = be.adopt(points)
            return problem.evaluate(x, _log_density(problem, x))
        return problem.evaluate(*problem.locate(be.asarray(points), rows, "normal"))

    values = with_second_try(be, evaluate)
    extras = (values.given, values.log_weights, values.margin, values.observed, values.denominator)
    parts = (be.to_host(part).reshape(rows, -1) for part in (values.f, *values.controls, *extras) if part is not None)
    return np.concatenate([_folded(part.astype(complex)) for part in parts], axis=1)


def _log_density(problem: Problem, x: Array) -> Array | None:
    """The part of the weight of a sampler's draws that the user's code decides."""
    be, target = problem.backend, problem.target
    if isinstance(target, Posterior):
        return target._log_likelihood(be, x)
    return None if problem.proposal is None else target._logpdf(be, x)


def _folded(outputs: Any) -> Any:
    """Many outputs as a few weighted sums, so that a change in any of them shows."""
    if (count := outputs.shape[1]) <= _KEPT_OUTPUTS:
        return outputs
    weighted = np.where(np.isfinite(outputs), outputs, 0) * (1 + kronecker_points(count, 1).T)
    return np.add.reduceat(weighted, np.arange(0, count, -(-count // _KEPT_OUTPUTS)), axis=1)
