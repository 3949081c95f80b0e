"""Decide when a run has reached its tolerance."""

from typing import Any, NamedTuple

from xpmc._adaptive.policy.escalation import UNSEEN_POINTS, is_below_rungs
from xpmc._backends import Array, Backend, Record, Static
from xpmc._results.estimate import Estimate
from xpmc._statistics.accumulator import Accumulator, is_hopeless
from xpmc._statistics.checks.verdict import SAMPLING, Check, any_failed
from xpmc._statistics.intervals import default_interval
from .block_plan import block_ranges, looks
from .finishing import finish
from .gathering import accumulate_blocks
from .job import Job
from .merge_tree import Look

PATIENCE, TAIL_PATIENCE = 2**22, 2**14
"""A run that has met its tolerance but fails a check goes on to this many rows; or to the second, for a heavy tail."""
_NO_HIT_PATIENCE = 2**24  # rows after which `rtol` alone stops waiting for an output that was never hit
_NEGLIGIBLE = 1e-3  # of the terms' standard deviation
_STOPPING_LOSS = 0.5  # it leaves 2/3 of the degrees of freedom; simulated normal replicates then miss 4.7% to 5.4%


class Tolerance(Record):
    rtol: Static[float]
    atol: Static[float]
    level: Static[float]


class Decision(NamedTuple):
    estimate: Estimate
    seen: Look
    stop: Array
    allowed: Array
    excess: Array
    """For each output, its half-width over the `allowed` one; 0 if more points could not shrink it."""


def look(job: Job, tolerance: Tolerance, accumulator: Accumulator, steps: Any, before: Look | None) -> Decision:
    """Judge the accumulator of `steps` steps. `before` is what the previous look saw."""
    be, xp = job.backend, job.backend.xp
    estimate, is_net = finish(job, accumulator, steps), job.point_set.replicated
    if is_net:
        estimate = widened_for_stopping(be, estimate, job.point_set.groups)
    value, stderr, basis = be.stop_gradient((estimate.value, estimate.stderr, estimate._basis))
    critical = be.t_quantile(basis.dof, tolerance.level)
    half = critical * stderr
    if basis.probability:
        low, high = default_interval(be, value, stderr, basis, tolerance.level)
        half = xp.maximum((high - low) / 2, half)
    allowed = tolerance.atol + tolerance.rtol * xp.abs(value)
    short = half > allowed  # false for NaN, which no number of points will mend
    at_round_off = short & (critical * basis.round_off > allowed) & (stderr < 2 * basis.round_off)

    # Stopping at the first success would favour error bars that are small by chance, and checks that pass by chance.
    # So the previous look must have passed its checks too; and without replicates its error, scaled by 1/√n, must meet
    # the tolerance. So only replicates may stop at the first look, and not under weights, whose faults show late.
    rows, checks = be.asarray(steps) * job.point_set.step_rows, estimate._checks
    excess, is_unsure = xp.where(short & ~at_round_off, half / allowed, 0.0), False
    if job.pilot_bound is None and is_below_rungs(job.horizon):  # nothing but these points has looked at f
        unseen = UNSEEN_POINTS / rows * xp.hypot(xp.abs(value), term_spread(be, estimate)) / allowed
        excess, is_unsure = xp.where(unseen > excess, unseen, excess), unseen > 1
    doubts = any_failed(checks[name] for name in SAMPLING if name in checks)
    stop = is_hopeless(be, accumulator)
    stop = stop | checks["always_failed"].failed if "always_failed" in checks else stop
    if before is None and is_net and not (job.adapted and job.adapted.has_weights):
        stop = stop | ~(xp.any(short | is_unsure) | doubts)
    if before is not None:
        doubted, shrink = before.doubted, 0.0 if is_net else xp.sqrt(before.steps / be.asarray(steps))
        unsettled = (short | (before.half_width * shrink > allowed)) & ~at_round_off | is_unsure
        if not tolerance.atol:
            unsettled = unsettled & ~_is_as_good_as_zero(job, tolerance, be.stop_gradient(estimate), half, rows)
        heavy = checks["uneven_hits" if "uneven_hits" in checks else "heavy_tail"].any_failed()
        incurable = (rows >= PATIENCE) | (doubted & heavy & (rows >= TAIL_PATIENCE))
        stop = stop | (~xp.any(unsettled) & (incurable | ~(doubts | doubted)))

    reached = Check.of_outputs(short, half, allowed, at_round_off & (xp.abs(value) > 4 * half))
    checks = {**estimate._checks, "tolerance": reached}
    seen = Look(steps=be.asarray(steps), half_width=half, doubted=doubts)
    return Decision(estimate._replace(_checks=checks), seen, stop, allowed, excess)


def widened_for_stopping(be: Backend, estimate: Estimate, replicates: int) -> Estimate:
    """The error of nets falls at no known rate, so an earlier look cannot vouch for it. A wider interval makes up."""
    dof = 1 / (1 / estimate._basis.dof + _STOPPING_LOSS / (replicates - 1))
    return estimate._replace(_basis=estimate._basis._replace(dof=be.clip(dof, 1.0, be.huge)))


def term_spread(be: Backend, estimate: Estimate) -> Array:
    """The standard deviation of one plainly sampled term."""
    return estimate.stderr * be.xp.sqrt(be.asarray(estimate._traced_n) / estimate.diagnostics.variance_ratio)


def _is_as_good_as_zero(job: Job, tolerance: Tolerance, estimate: Estimate, half: Array, rows: Array) -> Array:
    """The outputs that may be 0, which `rtol` alone can never meet, and that are not worth waiting for.

    A small nonzero value looks the same at first, so the run waits while the cap on n could still bring the output to
    the tolerance. If other outputs are clearly not 0, it does not wait for one whose error is negligible.
    """
    be, xp, point_set = job.backend, job.backend.xp, job.point_set
    size, never_hit = xp.abs(estimate.value), estimate._checks["no_hits"].failed
    may_be_zero, done = size <= 2 * half, rows / float(point_set.total * point_set.step_rows)
    at_cap = half * xp.where(never_hit, done**0.5, done ** (1.5 if point_set.even else 0.5))
    out_of_reach = at_cap > tolerance.rtol * (size + 2 * half)
    is_negligible = ~never_hit & (half <= min(tolerance.rtol, _NEGLIGIBLE) * term_spread(be, estimate))
    holds_up_others = xp.any(~may_be_zero) & ((out_of_reach & ~never_hit) | is_negligible)
    return may_be_zero & (
        holds_up_others | (out_of_reach & (rows >= PATIENCE)) | (never_hit & (rows >= _NO_HIT_PATIENCE))
    )


def _with_blocks(job: Job, steps: int, index: Array | None, count: Array, onto: Accumulator) -> Accumulator:
    """`accumulate_blocks` for a traced `count`, which may be 0."""
    if index is not None:
        return accumulate_blocks(job, steps, index, count, onto)
    return job.backend.unless(count == 0, lambda: accumulate_blocks(job, steps, None, 1, onto), lambda: onto)


def run_traced(job: Job, tolerance: Tolerance) -> Estimate:
    """The whole run as one loop on the device, for a prepared job."""
    be, xp, point_set = job.backend, job.backend.xp, job.point_set
    positions = looks(point_set)
    accumulator = None
    for block_range in block_ranges(point_set, 0, positions[0]):
        accumulator = accumulate_blocks(job, *block_range, accumulator)
    assert accumulator is not None
    # Each size of block is compiled once, and run zero times in the looks that lack it.
    table: dict[tuple[int, bool], list[list[int]]] = {}
    for i in range(1, len(positions)):
        for block_range in block_ranges(point_set, positions[i - 1], positions[i]):
            rows = table.setdefault((block_range.steps, block_range.number is None), [[0, 0] for _ in positions])
            rows[i] = [block_range.number or 0, block_range.blocks]
    steps = be.asarray([float(position) for position in positions])

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        i, accumulator, seen, _ = state
        for (size, last), rows in table.items():
            index, count = be.integers(rows)[i + 1, :]
            accumulator = _with_blocks(job, size, None if last else index, count, accumulator)
        return i + 1, accumulator, *look(job, tolerance, accumulator, steps[i + 1], seen)[1:3]

    state = (be.integers(0), accumulator, *look(job, tolerance, accumulator, steps[0], None)[1:3])
    if len(positions) > 1:
        state = be.loop(lambda s: ~s[3] & (s[0] < len(positions) - 1), advance, state)
    estimate = look(job, tolerance, state[1], xp.take(steps, state[0]), None).estimate
    message = "a run with rtol or atol cannot be differentiated, as its length varies; give n instead"
    return estimate._replace(value=be.refuse_gradient(estimate.value, message))
