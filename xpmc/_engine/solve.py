"""Plan a problem and run it, under a trace or from the host, and label the result."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

from xpmc._adaptive.policy.escalation import USUAL
from xpmc._adaptive.proposal import proposal_of
from xpmc._backends import Record
from xpmc._backends.base import Compiler
from xpmc._backends.streams import TRACED_WITHOUT_SEED, is_key, open_stream
from xpmc._results.estimate import Estimate, Incidental, Stopwatch
from xpmc._results.figures import Trace
from .checkpoints.resuming import Checkpoint, claimed
from .circumstances import with_circumstances
from .evaluation.far_points import noting_far_points
from .evaluation.problem import Problem
from .evaluation.slices import TooWide, call_everything, check_width
from .job import PART, Job
from .parallel.workers import open_pool
from .planning import Settings, plan
from .preliminaries.steps import has_sliced_pilot
from .relearning import Replanner
from .run import Run, run_in_trace
from .tolerance import Tolerance


@dataclass
class Execution:
    """The options that decide how a run is carried out, and never what it computes."""

    seed: Any
    seed_given: bool
    tolerance: Tolerance | None
    workers: Any
    checkpoint: Checkpoint | None
    progress: bool | None
    part: tuple[int, ...] = ()
    """Which of the seed's independent streams to use."""
    known: Any = None
    """Earlier runs of the model, for a surrogate."""
    first_runs: dict[bytes, Any] = field(default_factory=dict)
    """What a slow model returned before a restart, so that it need not run again."""
    under_way: bool = False
    """Set once a block has succeeded, after which a failure is no reason to change backend."""


class Subject(Record):
    """All that could hold a tracer."""

    problem: Problem
    others: tuple[Any, ...]

    def with_constant_args(self) -> "Subject | None":
        problem = self.problem.with_constant_args()
        return None if problem is None else self._replace(problem=problem)


def solve(problem: Problem, settings: Settings, execution: Execution) -> Estimate:
    with claimed(execution.checkpoint):
        return _solve(problem, settings, execution)


def _solve(problem: Problem, settings: Settings, execution: Execution) -> Estimate:
    be, started = problem.backend, time.perf_counter()
    stream = open_stream(execution.seed, be)
    for index in execution.part:
        stream = stream.child(PART, index)
    job = plan(problem, settings, stream)
    compiler, subject = be.compiler(
        lambda s: call_everything(s.problem),
        Subject(problem=problem, others=(stream, settings.coefficients, settings.adapted)),
    )
    if compiler.traced and settings.sequential:  # a trace cannot change its plan
        settings = replace(settings, horizon=USUAL.horizon, rtol=0.0)
        job = plan(problem, settings, stream)
    job = job._replace(problem=subject.problem.under(settings.adapted))
    replanner = Replanner(subject.problem, settings, stream)
    try:
        estimate, job, steps = _run(job, replanner, compiler, execution)
    except TooWide as error:
        wide = error.with_traceback(None)  # its frames would keep the first plan's points in memory
        # A compiler finds the width without evaluations. They are set aside anyway, so that Portable plans agree.
        aside = max(wide.spent, problem.few_rows) + (0 if has_sliced_pilot(job) else sum(job.probes))
        job = plan(subject.problem, settings, stream, wide.width, aside)
        job = job if wide.spent else job._replace(overhead=job.overhead - aside)
        estimate, job, steps = _run(job, replanner, compiler, execution)
    seconds = Stopwatch() if compiler.traced else Stopwatch(time.perf_counter() - started)
    estimate = with_circumstances(estimate, job, settings, execution.tolerance, compiler.traced)
    return _label(estimate, job, steps, execution.seed, seconds)


def _run(job: Job, replanner: Replanner, compiler: Compiler, execution: Execution) -> tuple[Estimate, Job, int | None]:
    if compiler.probed is not None:
        check_width(job.problem, compiler.probed[0], job.max_width, 0)
        job = job._replace(max_width=None)
    if compiler.traced:
        if job.problem.keep:
            raise ValueError("keep=True cannot be used under jit, vmap or grad; call outside them, or leave it out")
        if not execution.seed_given:
            raise ValueError(TRACED_WITHOUT_SEED)
        if execution.checkpoint is not None or execution.workers != 1:
            name = "checkpoint" if execution.checkpoint else "workers"
            raise ValueError(
                f"{name} cannot be used under jit, vmap or grad; call outside them, or pass a list as device"
            )
        # The explanation is a new object in every call, so it must stay out of the compiled code's key.
        estimate, piloted = compiler(run_in_trace, job._replace(explanation=None), execution.tolerance)
        explanation = piloted.explanation or job.explanation
        job = piloted._replace(problem=job.problem.under(piloted.adapted), explanation=explanation)
        return estimate, job, None if execution.tolerance else job.point_set.total
    with open_pool(job.backend, execution.workers) as pool:
        run = Run(job, replanner, compiler, pool, execution.checkpoint, execution.progress)
        try:
            with noting_far_points(lambda: _moves_points(run.job)):
                estimate, steps = run.solve(execution.tolerance)
        finally:
            execution.under_way = bool(run.tree.entries or run.job.restart)
            run.scheduler.close()
    return estimate, run.job, steps


def _moves_points(job: Job) -> bool:
    return job.adapted is not None and job.adapted.has_weights


def _label(estimate: Estimate, job: Job, steps: int | None, seed: Any, seconds: Stopwatch) -> Estimate:
    be, point_set = job.backend, job.point_set
    labels: dict[str, Any] = {"_method": point_set.name, "_learned": job.adapted, "_seconds": seconds}
    labels |= {"_key": seed if is_key(seed) else None, "_fixed_seed": None if is_key(seed) else seed}
    labels["_explanation"] = Incidental(job.explanation._with_rest("other preliminaries", job.overhead))
    if steps is not None:
        labels |= {"_fixed_n": steps * point_set.step_rows + job.overhead, "_traced_n": None}
    trace = estimate.trace
    if trace is not None and job.marks is not None and steps is not None:
        kept = sum(mark < steps for mark in job.marks) + 1
        trace = Trace(n=trace.n[:kept], value=trace.value[:kept, ...], stderr=trace.stderr[:kept, ...])
    proposal = None if job.problem.batch or job.adapted is None else proposal_of(be, job.adapted, job.problem.source)
    return estimate._replace(trace=trace, proposal=proposal)._labelled(be, **labels)
