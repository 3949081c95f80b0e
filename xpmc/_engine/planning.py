"""Divide a budget between the pilot and the blocks."""

import math
from dataclasses import dataclass, replace

from xpmc._adaptive.adaptation import Adaptation
from xpmc._adaptive.methods import Auto, Plan, plan_method
from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._adaptive.policy.escalation import USUAL, first_horizon
from xpmc._backends import Array, Backend, Stream
from xpmc._backends.base import UNLIMITED
from xpmc._designs.base import Method, PointSet, Request, floor_power_of_two
from xpmc._distributions.custom import point_size
from xpmc._results.explanation import Explanation
from xpmc._results.indexing import MAX_COV_COLUMNS
from .block_plan import MAX_BLOCKS, largest_block, trace_marks
from .evaluation.problem import Problem
from .job import Job, Probes
from .preliminaries.probes import CROWDING, END_PROBES
from .preliminaries.reach import reach_size
from .preliminaries.repeats import REPEAT_PROBES

PORTABLE_BLOCK = 2**16  # the same on every backend, so that they draw the same points
_LEAST_ROWS, _POINTWISE_ROWS = 256, 4096  # smaller blocks are all overhead, and a pointwise f is slow on larger
_DRAWS_PER_BLOCK, _MOST_SLICED_ROWS = 16, 2**18  # a block that is drawn in slices shares one summary among them
_ROOM = 16  # the outputs may take so many times the points' memory before a block is made smaller
_WIDE, _WIDE_ROOM = 2**16, 3  # with more outputs a summary is as large as a block, so blocks get less room
_DOMAIN_PROBES, _PIVOT_PROBES = 48, 16  # each question needs only a rough answer
_BINNED_FOLDS = 4, 16  # for a short run and a long one; a bin's error bar comes from the spread between folds


@dataclass(frozen=True)
class Settings:
    """The options that shape a run."""

    budget: int
    method: Method
    adapted: AdaptedState | None
    """Stages from an earlier run."""
    sequential: bool
    fit: str
    coefficients: Array | None
    cov: bool
    trace: bool
    block_size: int | None
    portable: bool = False
    horizon: int | None = None
    """As in `Request`. By default it is the first that the call should have."""
    rtol: float = 0.0
    """As in `Request`."""


def plan(problem: Problem, settings: Settings, stream: Stream, width: int = 1, spent: int = 0) -> Job:
    """The job for outputs that fill `width` numbers a point, after `spent` evaluations were used to learn that."""
    be = problem.backend
    numbers = _block_numbers(be, settings)
    size = max(point_size(problem.source), math.prod(problem.target.shape), width)
    is_wide = width > _WIDE
    rows = max(numbers // max(size, 2), min(_LEAST_ROWS, (_WIDE_ROOM if is_wide else _ROOM) * numbers // size), 1)
    if settings.cov and width <= MAX_COV_COLUMNS:
        # Each block may make and merge a matrix, which takes most of the time unless the block is nearly as large.
        rows = max(rows, width * width // (2 * size))
    rows = settings.block_size or (rows if problem.f.vectorized else min(rows, _POINTWISE_ROWS))
    draw_rows = 0
    if be.draw_numbers and problem.f.vectorized and not (settings.portable or settings.block_size):
        draw_rows = max(be.draw_numbers // size, min(rows, _LEAST_ROWS))
    fitted = len(problem.controls) if settings.coefficients is None else 0
    crowded = problem.source._crowded(be) if problem.source._dimension is not None else 0.0
    probes = _probes(problem, settings.budget, crowded)
    report_plan = problem.report and problem.report.plan_pilot(problem.source, settings.budget, settings.sequential)
    spent += report_plan.total if report_plan else 0
    is_binned = problem.report is not None or problem.keep  # kept points may be sorted into bins later
    request = Request(
        budget=settings.budget - spent - sum(probes),
        dimension=problem.source._dimension,
        rows=rows,
        groups=_BINNED_FOLDS[settings.budget >= 2048] if is_binned else folds(fitted, settings.fit),
        controls=fitted if settings.fit != "pilot" else 0,
        ratio=problem.ratio,
        sequential=settings.sequential,
        trace=settings.trace,
        bits=be.bits,
        is_wide=is_wide,
        sliced_rows=0 if is_wide else min(_DRAWS_PER_BLOCK * draw_rows, _MOST_SLICED_ROWS, 2 * _ROOM * numbers // size),
        width=size,
        open_limits=problem.open_limits,
        no_controls_because=_against_controls(problem, settings),
        is_event=(problem.probability or bool(report_plan)) and not problem.ratio and problem.proposal is None,
        rtol=settings.rtol,
    )
    can_escalate = isinstance(settings.method, Auto) and request.dimension is not None
    if settings.sequential:
        first = first_horizon(request) if can_escalate and report_plan is None else USUAL.horizon
        request = replace(request, horizon=first if settings.horizon is None else settings.horizon)
    control_points = _control_points(settings.method, request, fitted) if fitted and settings.fit == "pilot" else None
    for_controls = 0 if control_points is None else control_points.total * control_points.step_rows
    request = replace(request, budget=request.budget - for_controls)
    (point_set, learning, why), probes = _plan_with_probes(problem, settings, request, probes)
    if can_escalate and settings.sequential and point_set.replicated:
        point_set = point_set._replace(doubles=not (be.compiles_each_shape or settings.portable))
    for_method, sampled = learning.pilot_size if learning else 0, point_set.total * point_set.step_rows
    if point_set.total // largest_block(point_set) > MAX_BLOCKS:
        raise ValueError(f"n needs more than {MAX_BLOCKS:,} blocks; raise block_size, or merge several runs")
    # Once the width is known, or the user has chosen their size, the blocks cannot shrink.
    held_rows = max(largest_block(point_set) * point_set.step_rows, for_method, for_controls)
    max_width = max(_ROOM * numbers // held_rows, 1) if width == 1 and not settings.block_size else UNLIMITED
    return Job(
        problem=problem.under(settings.adapted),
        point_set=point_set,
        stream=stream,
        fit=settings.fit,
        cov=settings.cov,
        marks=trace_marks(point_set) if settings.trace else None,
        buckets=512 if settings.sequential else bucket_count(sampled),
        draw_rows=draw_rows or UNLIMITED,
        slice_rows=min(be.slice_rows(sampled, problem.f.vectorized), settings.block_size or UNLIMITED),
        least_slices=be.least_slices if settings.sequential else 1,
        max_width=max_width,
        is_wide=is_wide,
        overhead=spent + sum(probes) + for_controls + for_method,
        horizon=(request.horizon if settings.sequential else settings.budget) if can_escalate else None,
        finds_outliers=request.horizon == 0,
        probes=probes,
        report_plan=report_plan,
        crowded=crowded if probes.ends else 0.0,
        control_points=control_points,
        learning=learning,
        adapted=settings.adapted,
        explanation=why or Explanation(f"method={settings.method._name!r} learns nothing from f."),
        given_coefficients=settings.coefficients,
        checks={},
    )


def _against_controls(problem: Problem, settings: Settings) -> str | None:
    if problem.report is not None:
        return "a control variate serves one mean, and not bins or quantiles"
    if problem.keep:
        return "a control variate serves one mean, and not the points that are kept"
    if problem.ratio:
        return "a control variate would not reduce the error of a ratio's denominator"
    return None if settings.coefficients is None else "controls with given coefficients would keep their error"


def _block_numbers(be: Backend, settings: Settings) -> int:
    return PORTABLE_BLOCK if settings.portable else be.block_numbers


def rows_with_room(be: Backend, settings: Settings, width: int) -> int:
    """How large blocks may grow in a run that is being extended, whose outputs fill `width` numbers a point."""
    return UNLIMITED if settings.block_size else _ROOM // 4 * _block_numbers(be, settings) // width


def folds(fitted: int, fit: str) -> int:
    """How many groups independent units are dealt into, for so many controls to be fitted."""
    return 2 if fitted and fit == "cross" else 1


def bucket_count(rows: int) -> int:
    """About 6√n, so that the upper half of the bucket maxima are the usual 3√n terms of a tail fit."""
    return max(min(floor_power_of_two(int(6 * math.sqrt(rows))), floor_power_of_two(rows // 2), 1024), 4)


def _probes(problem: Problem, budget: int, crowded: float) -> Probes:
    for_domain = min(_DOMAIN_PROBES, budget // 32) if problem.may_miss_domain else 0
    is_of_f = not (problem.probability or problem.log or problem.report or problem.f.has_denominator)
    is_of_f = is_of_f and (problem.is_conditional or not problem.keep)  # kept terms must be those of f itself
    for_pivot = _PIVOT_PROBES if problem.ratio and is_of_f and budget >= (128 if problem.skips_failures else 512) else 0
    return Probes(for_domain, for_pivot, END_PROBES if crowded > CROWDING and budget >= 512 else 0)


def _plan_with_probes(problem: Problem, settings: Settings, request: Request, probes: Probes) -> tuple[Plan, Probes]:
    """The method's plan, with the probes for whatever its own pilot will not look at."""

    def less(count: int) -> Plan | None:
        try:
            return plan_method(settings.method, replace(request, budget=request.budget - count))
        except ValueError:  # the method needs all of n
            return None

    planned, reach = plan_method(settings.method, request), 0
    if not isinstance(planned.learning, Adaptation) and settings.adapted is None:
        reach = reach_size(request.open_limits, request.budget, _ROOM * PORTABLE_BLOCK // request.width)
        planned, reach = (shorter, reach) if reach and (shorter := less(reach)) else (planned, 0)
    # The default that has passed over all its learners still looks for coupling. Other runs keep all their points.
    is_wanted = isinstance(settings.method, Auto) and planned.explanation and planned.explanation.decisions
    if (
        is_wanted
        and problem.can_couple
        and request.budget >= 8 * REPEAT_PROBES
        and (shorter := less(reach + REPEAT_PROBES))
    ):
        why = planned.explanation and replace(planned.explanation, spent={"check for coupling": REPEAT_PROBES})
        return Plan(shorter.point_set, None, why), probes._replace(reach=reach, coupling=REPEAT_PROBES)
    return planned, probes._replace(reach=reach)


def _control_points(method: Method, request: Request, controls: int) -> PointSet:
    budget = min(request.budget // 8, 4096 if request.sequential else max(request.rows, 1024))
    one_block = replace(request, budget=budget, rows=2 * budget, sliced_rows=0, sequential=False, trace=False)
    try:
        point_set = method._fixed()._plan(replace(one_block, controls=controls))
    except ValueError as error:
        raise ValueError(f"fit='pilot' has too few points, {budget}; raise n, or use fit='cross' ({error})") from None
    return point_set._replace(total=point_set.first)
