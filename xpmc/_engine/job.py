"""A planned run, and the estimate that its accumulator gives."""

from typing import Any, NamedTuple

from .._adaptive.learning import Learning
from .._adaptive.stages import rescaled
from .._adaptive.state import AdaptedState
from .._backends.base import Backend
from .._backends.select import host_of
from .._backends.streams import Stream
from .._backends.trees import Array, Record, map_leaves
from .._designs.base import PointSet
from .._distributions.base import Measure
from .._statistics.accumulator import Accumulator
from .._statistics.conclusion import PilotBound, conclude, read_trace
from .._statistics.estimate import Estimate
from .._statistics.intervals import ADAPTED_IN_SHORT_RUN
from .._statistics.logarithms import in_logs_if_asked
from .._statistics.readout import Estimand
from .._statistics.summary import ALL_ZERO, Summary, exponent_of
from .._statistics.unseen import Audit
from .._statistics.verdict import Check
from .block_plan import largest_block
from .bracketing import Sizes
from .problem import Problem
from .terms import given_coefficients, known_values, per_output

BLOCKS, SHARED, METHOD_PILOT, CONTROL_PILOT, PROBES, RESAMPLING, BRACKET, PART = range(8)
"""The labels of a run's independent streams."""


class Probes(NamedTuple):
    """How many single points are spent on each small question about the problem."""

    missed_domain: int = 0
    pivot: int = 0
    ends: int = 0


class Job(Record):
    """A problem, with the point set and the random stream that will estimate it."""

    _static = (
        *("fit", "cov", "marks", "buckets", "overhead", "probes", "crowded", "bracketing"),
        *("draw_rows", "slice_rows", "least_slices", "max_width", "is_wide"),
    )
    problem: Problem
    point_set: PointSet
    stream: Stream
    fit: str
    given_coefficients: Array | None
    cov: bool
    marks: tuple[int, ...] | None
    """The steps at which to keep the running estimate."""
    buckets: int
    """How many extremes to keep on each side."""
    draw_rows: int
    """The rows to draw at once, for point sets that can draw a block in slices."""
    slice_rows: int
    """The most points in one call of f."""
    least_slices: int
    """The fewest slices in a block of less than the full size."""
    max_width: int | None
    """The most numbers a point that the blocks have room for; None once the outputs have been seen."""
    is_wide: bool = False
    """Whether outputs are so many that a summary is as large as a block. Blocks are then merged one by one."""
    overhead: int
    """Evaluations spent before the first block."""

    # What the pilot has still to do.
    learning: Learning | None
    control_points: PointSet | None
    """On which to fit β."""
    probes: Probes
    bracketing: Sizes | None
    crowded: float
    """The share of draws that are rounded onto the ends of the support, if those are to be probed."""

    # What it found.
    adapted: AdaptedState | None
    pilot_bound: PilotBound | None
    audit: Audit | None
    coefficients: Array | None
    pivot: Array | None
    checks: dict[str, Check]
    """Each has one flag, or one for each of the P outputs."""

    @property
    def backend(self) -> Backend:
        return self.problem.backend

    def slice_rows_in(self, rows: int) -> int:
        """The most points in one call of f, within a block of `rows`."""
        is_full = rows >= self.point_set.full * self.point_set.step_rows
        return self.slice_rows if is_full else min(self.slice_rows, -(-rows // self.least_slices))


def after_pilot(job: Job) -> Job:
    return job._replace(learning=None, control_points=None, probes=Probes(), bracketing=None, crowded=0.0)


def reckoner_of(job: Job, traced: bool) -> Backend:
    """Where small arithmetic is done: learning, merging and reading results. On a device it would be all launches."""
    return job.backend if traced else host_of(job.backend)


def for_reading(job: Job, traced: bool = False) -> Job:
    """The job on its reckoner, where it can judge accumulators but compute none."""
    if (be := reckoner_of(job, traced)) is job.backend:
        return job
    bare = job._replace(problem=job.problem._replace(backend=be, args=()), stream=None)
    return job.backend.to_host_all(bare)


def prepared(job: Job, traced: bool = False) -> Job:
    """The job with the tables that its blocks share, and all that they read on the device."""
    device, be = job.backend, reckoner_of(job, traced)
    point_set, adapted = (job.point_set, job.adapted) if traced else device.to_host_all((job.point_set, job.adapted))
    stream = job.stream.on(be).child(SHARED)
    tables = (*be.compiled(_prepare, point_set, adapted, stream), job.pivot)
    point_set, adapted, pivot = tables if traced else device.from_host_all(tables)
    return job._replace(point_set=point_set, adapted=adapted, pivot=pivot)


def _prepare(point_set: PointSet, adapted: AdaptedState | None, stream: Stream) -> tuple[PointSet, AdaptedState | None]:
    be = stream.backend
    return point_set.prepare(be, stream, largest_block(point_set)), adapted and adapted.prepared(be)


def estimand_of(job: Job, accumulator: Accumulator) -> Estimand:
    """What the accumulator's columns mean."""
    be, problem, point_set, adapted = job.backend, job.problem, job.point_set, job.adapted
    shape, split, box = accumulator.shape, accumulator.complex, problem.target
    mantissa = exponent = None
    if isinstance(box, Measure) and box.kind != "unit":
        mantissa, exponent = (per_output(be, part, shape, "the limits", split) for part in (box.mantissa, box.exponent))
        if problem.proposal is not None:
            mantissa, exponent = be.xp.sign(mantissa), 0 * exponent
    coarsening = be.stop_gradient(problem.source)._coarsening(be)
    if problem.batch and problem.proposal is None:
        coarsening = per_output(be, coarsening, shape, "the limits", split)
    coefficients = job.coefficients
    if job.given_coefficients is not None:
        coefficients = given_coefficients(be, job.given_coefficients, shape, split)
    is_short = point_set.name == "sobol"
    obstacles = {
        "this estimate is a ratio": problem.ratio,
        "this estimate has control variates": bool(problem.controls),
        "what is adapted to f may weight them; choose a method such as 'sobol'": adapted is not None and not is_short,
        ADAPTED_IN_SHORT_RUN: adapted is not None and not adapted.is_empty,
    }
    return Estimand(
        ratio=problem.ratio,
        fit=job.fit,
        replicated=point_set.replicated,
        even=point_set.even,
        known=known_values(be, problem.known, shape, split) if problem.known else None,
        coefficients=coefficients,
        mantissa=mantissa,
        exponent=exponent,
        pivot=job.pivot,
        grain=be.eps / 2 * (1.0 if adapted is None else adapted.coarsening(be)) * coarsening,
        round_off=None if adapted is None else _round_off(be, adapted, accumulator.terms),
        audit=job.audit,
        probability=problem.probability,
        binomial=problem.probability
        and point_set.name == "plain"
        and problem.proposal is None
        and not problem.controls,
        normalized=problem.normalized,
        log=problem.log,
        is_share=problem.f.has_denominator,
        is_open=not isinstance(box, Measure) or box.kind in ("infinite", "traced"),
        unbounded_because=next((reason for reason, holds in obstacles.items() if holds), None),
        identical=point_set.identical,
        units_per_row=point_set.units_per_row(be),
    )


def _round_off(be: Backend, adapted: AdaptedState, terms: Summary) -> Array | None:
    """Of a learned control, for each column and in its units."""
    if (noise := adapted.round_off(be)) is None:
        return None
    powers = exponent_of(be, terms)
    if noise.ndim and noise.shape != terms.highs.shape[:2]:  # it was learned for other outputs, and is not used
        return None
    scaled = noise if noise.ndim else noise * be.asarray(be.arange(terms.highs.shape[1]) == 0)
    scaled = rescaled(be, scaled[..., None], adapted.exponent, powers)[..., 0]
    # A column of zeros has no scale to measure it in.
    return be.xp.where(noise > 0, be.xp.where(powers == ALL_ZERO, 0.0, scaled) + be.tiny, 0.0)


def finish(job: Job, accumulator: Accumulator, steps: Any) -> Estimate:
    """The estimate from the accumulator of the first `steps` steps."""
    be, estimand = job.backend, estimand_of(job, accumulator)
    # From a file it is laid out otherwise, which changes the order of sums.
    accumulator = map_leaves(be.contiguous, accumulator)
    rows = be.asarray(steps) * job.point_set.step_rows

    def concluded(accumulator: Accumulator, estimand: Estimand, bound: PilotBound | None) -> Estimate:
        estimate = conclude(be, accumulator, estimand, rows, rows + job.overhead, bound, job.checks)
        if job.marks is None:
            return estimate
        return estimate._replace(trace=read_trace(be, accumulator, estimand, job.point_set.step_rows, job.overhead))

    estimate, report = in_logs_if_asked(be, concluded, accumulator, estimand, job.pilot_bound), job.problem.report
    return estimate if report is None else report.conclude(be, estimate, accumulator, estimand, rows, job.cov)
