"""The part of a pilot that finds roughly where the quantiles lie. It decides only the guide and the bins' edges.

Plain points show the body of the distribution. A tail that they do not reach is explored by subset simulation (Au and
Beck, 2001). A poor result leaves the estimate valid, since coarse bins widen its error bar.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from xpmc._adaptive.pilot.rounds import Observation
from xpmc._adaptive.pilot.stages import Points
from xpmc._adaptive.pilot.weights import less_largest
from xpmc._backends import Array, Backend, Record, Static, Stream
from xpmc._designs.base import floor_power_of_two
from xpmc._distributions.base import Distribution
from xpmc._distributions.custom import point_size
from xpmc._statistics.intervals import normal_quantile
from .protocol import Engine

_LEAST_BUDGET = 64
_MOST_ROWS, _MOST_NUMBERS = 4096, 2**21  # in a plain sample, which is held in memory
_SHAPE_ROWS = 7  # enough to show the shape of f's output
_WANTED_BEYOND = 16  # points past a quantile, to place it well enough for its bins
_STEPS, _MOST_LEVELS, _LEAST_CHAINS = 8, 40, 4  # each level of the chains reaches a tail _STEPS times smaller
_FAR_SHARE = 0.02  # for a tail of a posterior that is smaller than this, the stages are learned a second time
_WINDOW = 5.0  # the standard errors on each side of a quantile that fine bins cover
_FINE_EDGES, _ALL_FINE_EDGES, _LEAST_FINE_EDGES, _COARSE_EDGES, _OUTER_EDGES = 1024, 2**14, 16, 64, 48
_Observe = Callable[[Points], Observation]


class Bracket(Record):
    out: Static[tuple[int, ...]]
    """The shape of f's output, which has P entries."""
    aims: Array | None = None
    """(levels, P). The thresholds of the guide's events."""
    edges: Array | None = None
    """(P, bins − 1)."""


class Bracketing(Record):
    """The `ReportPlan` of quantiles. Two plain samples have `rows` each: one before learning, and one after it."""

    rows: Static[int]
    levels: Static[int] = 0
    level_rows: Static[int] = 0

    @property
    def total(self) -> int:
        return 2 * self.rows + self.levels * self.level_rows

    def run(self, report: Any, engine: Engine) -> tuple[Any, int]:
        evaluator, samples, spent = engine.evaluator(report), [], 0
        be, tails = evaluator.be, evaluator.received((report.shares, report.is_upper))
        # Under a likelihood or a condition, plain points may all miss. The first sample then only shows f's shape.
        rows = _SHAPE_ROWS if report.normalizes else self.rows
        z, seen = evaluator.at_random(engine.stream(0).child(0), rows, under_stages=False)
        bracket = Bracket(out=evaluator.shape)
        if not report.normalizes:
            first, spent = _deep_samples(be, evaluator, engine.stream(0).on(be).child(1), z, seen, report, self)
            bracket, samples = bracket._replace(aims=evaluator.sent(_thresholds(be, first, *tails))), [first]
        engine.learn(report._replace(bracket=bracket))
        seen = engine.evaluator(report).at_random(engine.stream(1), 2 * self.rows - rows, under_stages=True)[1]
        samples.append(_plain_samples(be, seen, report.normalizes))
        bracket = bracket._replace(edges=evaluator.sent(_edges(be, samples, *tails)))
        # The stages now cover the body of the posterior, so a second round of learning can target its far tail.
        if report.normalizes and min(report.least_shares) < _FAR_SHARE and not evaluator.traced:
            aimed = bracket._replace(aims=evaluator.sent(_thresholds(be, samples[-1], *tails)))
            bracket = aimed if engine.learn_again(report._replace(bracket=aimed), engine.stream(2)) else bracket
        return report._replace(bracket=bracket), self.levels * self.level_rows - spent


def plan_bracketing(report: Any, source: Distribution, budget: int, sequential: bool) -> Bracketing:
    if budget < _LEAST_BUDGET:
        raise ValueError(f"n is too small: {report.name} needs at least {_LEAST_BUDGET} evaluations, not {budget}")
    most = max(min(_MOST_ROWS // (1 + sequential), _MOST_NUMBERS // point_size(source)), _LEAST_BUDGET)
    rows = floor_power_of_two(min(max(budget // 32, min(budget // 16, 256)), most))
    lacking = _WANTED_BEYOND / (rows * min(report.least_shares))
    if lacking <= 2 or report.normalizes or source._dimension is None:
        return Bracketing(rows=rows)
    levels = min(math.ceil(math.log(lacking, _STEPS)), _MOST_LEVELS)
    return Bracketing(rows=rows, levels=levels, level_rows=floor_power_of_two(min(rows // 2, budget // (8 * levels))))


class Sample(NamedTuple):
    """Values of each of P outputs from the end of one tail inward, negated if that is the lower. Shapes are (P, n)."""

    values: Array
    beyond: Array
    """The probability of each value and of all before it."""
    errors: Array


def _sample(be: Backend, values: Array, masses: Array, relative_error: float = 0.0) -> Sample:
    xp, order = be.xp, be.falling_order(values)
    values, masses = (xp.take_along_axis(xp.broadcast_to(a, values.shape), order, axis=1) for a in (values, masses))
    beyond = xp.cumulative_sum(masses, axis=1)
    return Sample(values, beyond, xp.sqrt(xp.cumulative_sum(masses * masses, axis=1)) + relative_error * beyond)


def _finite(be: Backend, values: Array) -> Array:
    """`values`, with each infinity or NaN replaced by the largest or the least finite value in its row."""
    xp, is_finite = be.xp, be.xp.isfinite(values)
    low = be.clip(xp.min(xp.where(is_finite, values, math.inf), axis=1, keepdims=True), -be.huge, be.huge)
    low = xp.where(xp.any(is_finite, axis=1)[:, None], low, 0.0)
    high = xp.max(xp.where(is_finite, values, low), axis=1, keepdims=True)
    return xp.where(is_finite, values, xp.where(values > 0, high, low))


def _weights(be: Backend, seen: Observation, normalizes: bool) -> Array:
    """(1, rows), of mean 1."""
    xp, logs = be.xp, seen.log_weight[:1, :]
    logs = xp.where(logs < math.inf, logs, -math.inf)
    if not normalizes:
        return xp.exp(logs)
    weights = xp.exp(less_largest(be, logs))
    return weights / (xp.mean(weights) + be.tiny)


def _plain_samples(be: Backend, seen: Observation, normalizes: bool) -> list[Sample]:
    """Of the lower tail and of the upper one."""
    values, masses = _finite(be, seen.f), _weights(be, seen, normalizes) / seen.f.shape[1]
    return [_sample(be, sign * values, masses) for sign in (-1, 1)]


def bracket_of(be: Backend, report: Any, values: Array, masses: Array, out: tuple[int, ...]) -> Bracket:
    """From `values` (P, n) that are at hand already, whose `masses` (n,) sum to 1."""
    samples = [_sample(be, sign * _finite(be, values), masses[None, :]) for sign in (-1, 1)]
    tails = report.shares, report.is_upper
    aims = _thresholds(be, samples, *tails) if min(report.least_shares) < _FAR_SHARE else None
    return Bracket(out=out, aims=aims, edges=_edges(be, [samples], *tails))


def _deep_samples(
    be: Backend, observe: _Observe, stream: Stream, z: Array, seen: Observation, report: Any, sizes: Bracketing
) -> tuple[list[Sample], int]:
    """`_plain_samples` for `seen` at the normal scores `z`, extended by subset simulation; and the evaluations used."""
    samples, spent, outputs = _plain_samples(be, seen, False), 0, seen.f.shape[0]
    sides = [side for side in (0, 1) if report.least_shares[side] * sizes.rows < _WANTED_BEYOND / 2]
    chains = sizes.level_rows // (_STEPS * outputs * max(len(sides), 1))
    for side in sides if chains >= _LEAST_CHAINS else ():
        sign = 2 * side - 1
        scores = be.xp.broadcast_to(z, (outputs, *z.shape))
        level = _Level(scores, sign * _finite(be, seen.f), _weights(be, seen, False))
        mass, kept, share = be.full((outputs, 1), 1.0), [], chains / sizes.rows
        for depth in range(sizes.levels):
            seeds, floor, is_above = _seeds(be, level, chains)
            kept.append((level.values, be.xp.where(is_above, 0.0, level.weights) * mass / level.values.shape[1]))
            mass = mass * be.xp.mean(be.asarray(is_above), axis=1, keepdims=True)
            level = _run_chains(be, observe, stream.child(side, depth), seeds, floor, sign, share / _STEPS**depth)
            spent += _STEPS * chains * outputs
        kept.append((level.values, level.weights * mass / level.values.shape[1]))
        values, masses = (be.xp.concat(list(part), axis=1) for part in zip(*kept, strict=True))
        samples[side] = _sample(be, values, masses, 0.1 * math.sqrt(sizes.levels))
    return samples, spent


class _Level(NamedTuple):
    z: Array
    """(P, dimension, n)."""
    values: Array
    """(P, n)."""
    weights: Array


def _seeds(be: Backend, level: _Level, chains: int) -> tuple[_Level, Array, Array]:
    """The highest points, a value that they all exceed, and which points do so. Ties stay together."""
    xp, order = be.xp, be.falling_order(level.values)
    ranked = xp.take_along_axis(level.values, order, axis=1)
    floor = xp.minimum(ranked[:, chains : chains + 1], _next_float(be, ranked[:, :1], -1))
    is_above = level.values > floor
    count = xp.sum(be.asarray(is_above), axis=1, keepdims=True)
    chosen = xp.take_along_axis(order, xp.astype(be.arange(chains) % count, order.dtype), axis=1)
    z = xp.take_along_axis(level.z, xp.broadcast_to(chosen[:, None, :], (*level.z.shape[:2], chains)), axis=2)
    values, weights = (xp.take_along_axis(xp.broadcast_to(a, ranked.shape), chosen, axis=1) for a in level[1:])
    return _Level(z, values, weights), floor, is_above


def _run_chains(
    be: Backend, observe: _Observe, stream: Stream, seeds: _Level, floor: Array, sign: int, share: float
) -> _Level:
    """All states of preconditioned Crank–Nicolson chains held above `floor`, a tail of probability about `share`."""
    xp, (outputs, dimension, chains) = be.xp, seeds.z.shape
    stride = min(0.7, 1.3 / normal_quantile(1 - max(share, 1e-15)))
    is_own = (be.arange(outputs)[:, None] == be.arange(outputs))[..., None]

    def step(state: tuple[Any, _Level]) -> tuple[Any, _Level]:
        index, visited = state
        last = _Level(*(part[..., -chains:] for part in visited))
        noise = be.special("ndtri", stream.child(0, index).uniform(last.z.shape))
        z = math.sqrt(1 - stride * stride) * last.z + stride * noise
        seen = observe(Points(be.copy(xp.reshape(xp.permute_dims(z, (1, 0, 2)), (dimension, -1))), "normal"))
        values = sign * xp.sum(xp.where(is_own, xp.reshape(seen.f, (outputs, outputs, chains)), 0.0), axis=0)
        moves = (values > floor) & xp.isfinite(values)
        moved = (z, values, xp.reshape(_weights(be, seen, False), values.shape))
        each = zip((moves[:, None, :], moves, moves), moved, last, visited, strict=True)
        return index + 1, _Level(*(xp.concat([old[..., chains:], xp.where(m, a, b)], axis=-1) for m, a, b, old in each))

    return be.repeat(step, (0, _Level(*(xp.concat([part] * _STEPS, axis=-1) for part in seeds))), _STEPS)[1]


def _next_float(be: Backend, values: Array, direction: int) -> Array:
    return values + direction * (be.xp.abs(values) * be.eps + be.tiny)


def _rank(be: Backend, sample: Sample, shares: Array) -> Array:
    """For `shares` (P or 1, m), the first rank at which the sample holds so much."""
    ranks = be.xp.sum(be.asarray(sample.beyond[:, None, :] < shares[..., None]), axis=-1)
    return be.clip(ranks, 0.0, sample.values.shape[1] - 1.0)


def _at_ranks(be: Backend, table: Array, ranks: Array) -> Array:
    """`table` (P, n) at `ranks` (P, …), interpolated linearly."""
    xp, (outputs, count) = be.xp, table.shape
    ranks = be.clip(ranks, 0.0, count - 1.0)
    whole = be.clip(xp.floor(ranks), 0.0, count - 2.0)
    index = be.integers(whole + be.column(be.arange(outputs) * count, ranks.ndim))
    before, after = (be.lookup(xp.reshape(table, (-1,)), index + step) for step in (0, 1))
    return before + (ranks - whole) * (after - before)


def _thresholds(be: Backend, samples: list[Sample], shares: Array, is_upper: Array) -> Array:
    """(levels, P). Each is a little short of its quantile. If it falls on an atom, the search looks past that atom."""

    def of_side(sample: Sample) -> Array:
        error = _at_ranks(be, sample.errors, _rank(be, sample, shares[None, :]))
        return _at_ranks(be, sample.values, _rank(be, sample, shares + be.xp.minimum(2 * error, shares)))

    return be.xp.where(is_upper, of_side(samples[1]), -of_side(samples[0])).T


def _edges(be: Backend, pairs: list[list[Sample]], shares: Array, is_upper: Array) -> Array:
    """(P, edges): fine around where each pair of samples puts each quantile, and coarse everywhere else."""
    xp, outputs = be.xp, pairs[0][0].values.shape[0]
    fine = max(min(_FINE_EDGES, _ALL_FINE_EDGES // outputs) // shares.shape[0], _LEAST_FINE_EDGES)

    def around(sample: Sample) -> Array:
        margin = _WINDOW * _at_ranks(be, sample.errors, _rank(be, sample, shares[None, :]) + 1)
        start, stop = _rank(be, sample, shares - margin) - 2, _rank(be, sample, shares + margin) + 1
        start = be.clip(start, 0.0, math.inf)
        ranks = start[..., None] + (stop - start)[..., None] * (be.arange(fine) / (fine - 1))
        return _at_ranks(be, sample.values, ranks)

    def elsewhere(sample: Sample) -> list[Array]:
        values, count = sample.values, sample.values.shape[1]
        ranks = (be.arange(_COARSE_EDGES) / _COARSE_EDGES) ** 2 * count + be.full((outputs, 1), 0.0)
        reach = values[:, :1] - values[:, count // 2 : count // 2 + 1]
        steps = xp.expm1(be.arange(_OUTER_EDGES) / 6) / 16
        return [_at_ranks(be, values, ranks), be.clip(values[:, :1] + reach * steps, -be.huge, be.huge)]

    parts = []
    for lower, upper in pairs:
        parts.append(xp.reshape(xp.where(is_upper[:, None], around(upper), -around(lower)), (outputs, -1)))
        parts += [*elsewhere(upper), *(-part for part in elsewhere(lower))]
    edges = xp.sort(xp.concat(parts, axis=1), axis=1)
    # An edge repeats at an atom, which then gets a bin to itself.
    later = xp.where(edges[:, 1:] == edges[:, :-1], _next_float(be, edges[:, 1:], 1), edges[:, 1:])
    return xp.sort(xp.concat([edges[:, :1], later], axis=1), axis=1)
