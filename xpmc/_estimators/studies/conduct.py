"""Carry out a study, from the call's problem to its `Finding`."""

import functools
import math
import time
from dataclasses import replace

import numpy as np

from xpmc._adaptive.surrogate.events import events_of
from xpmc._adaptive.surrogate.indices import indices_of
from xpmc._adaptive.surrogate.margins import Events
from xpmc._adaptive.surrogate.means import mean_of
from xpmc._adaptive.surrogate.request import Surrogate, least_runs
from xpmc._adaptive.surrogate.study import Finding, Gaps, IsEnough, Study
from xpmc._backends import Array
from xpmc._backends.select import host_of
from xpmc._backends.streams import open_stream
from xpmc._distributions.base import Measure
from xpmc._engine.checkpoints.resuming import claimed
from xpmc._engine.evaluation.problem import Problem
from xpmc._engine.evaluation.slices import call_everything
from xpmc._engine.job import METHOD_PILOT, PART
from xpmc._engine.parallel.progress import Progress
from xpmc._engine.parallel.scheduler import Scheduler
from xpmc._engine.parallel.workers import open_pool
from xpmc._engine.planning import Settings
from xpmc._engine.reports.quantile_report import Quantiles
from xpmc._engine.solve import Execution, Subject
from xpmc._results.estimate import Estimate
from .choice import Unsuited, holds_study
from .known import distinct, located, read_known, scales_of
from .ledger import CLOSED, Ledger, remembering
from .outcome import Outcome, half_widths

Known = tuple[Array, Array] | None


def conduct(problem: Problem, settings: Settings, execution: Execution) -> Estimate:
    be, started, dimension = problem.backend, time.perf_counter(), problem.source._dimension or 0
    # The study applies any threshold or stand-in itself, as a regression needs f's own values.
    failures = problem.failures and problem.failures._replace(stand_in=None)
    bare = problem._replace(threshold=None, report=None, probability=False, keep=0, failures=failures)
    compiler, subject = be.compiler(
        lambda own: call_everything(own.problem),
        Subject(problem=bare, others=(execution.seed, problem.threshold, problem.report)),
    )
    if compiler.traced:
        raise Unsuited("method='surrogate' and known cannot be used under jit, vmap or grad; call outside them")
    if (events := _events(problem)) is not None and not np.isfinite([events.lows, events.highs]).any(axis=0).all():
        raise Unsuited("method='surrogate' needs a finite below or above for each event")
    known, bare = read_known(problem, execution.known, dimension), subject.problem
    remembered = bare.f._replace(
        function=functools.partial(remembering, bare.f.function, dict(execution.first_runs), execution.first_runs)
    )
    with claimed(execution.checkpoint), open_pool(be, execution.workers) as pool:
        scheduler, progress = Scheduler(pool, compiler, None, lambda _: None), Progress(execution.progress)
        own, needs_one = bare if pool.remote else bare._replace(f=remembered), bool(problem.threshold or problem.report)
        ledger = Ledger(own, needs_one, scheduler.pilot_slices(), pool.size, progress)
        progress.total = None if execution.tolerance else settings.budget
        if execution.checkpoint is not None:
            settings = _resume(ledger, problem, settings, execution, known)
        try:
            outcome = _studied(ledger, problem, settings, execution, known)
        finally:
            progress.close()
    return outcome.estimate(time.perf_counter() - started)


def _resume(ledger: Ledger, problem: Problem, settings: Settings, execution: Execution, known: Known) -> Settings:
    checkpoint, tolerance = execution.checkpoint, execution.tolerance
    assert checkpoint is not None
    method = settings.method if isinstance(settings.method, Surrogate) else Surrogate()
    checkpoint.begin(problem, replace(settings, method=method), execution.seed)
    if holds_study(checkpoint) is False:
        raise checkpoint.refusal("was made with other settings: method differ")
    stored = checkpoint.contents.header["plan"]["n"] if checkpoint.contents else 0
    if stored < settings.budget < stored + least_runs(0):  # so few more could not make a study of their own
        settings = replace(settings, budget=stored)
    # Any tolerance stops somewhere along the same series of batches.
    plan = {"n": settings.budget, "known": known and known[0].shape[1], "is_sequential": tolerance is not None}
    ledger.keep_in(checkpoint, problem.f.function, plan)
    if (held := ledger.ends[0]) and settings.budget < held + least_runs(0):
        raise checkpoint.refusal(
            f"already holds {held:,} evaluations, so a new n must be at least {held + least_runs(0):,}"
        )
    return settings


def _studied(ledger: Ledger, problem: Problem, settings: Settings, execution: Execution, known: Known) -> Outcome:
    host, dimension, earlier = host_of(problem.backend, bits=64), problem.source._dimension or 0, ledger.ends[0]
    given = known or (ledger.z[:, :0], ledger.values[:0])

    def runs(stop: int) -> tuple[Array, Array]:
        """Any known ones, and then the ledger's first."""
        z, values = np.hstack([given[0], ledger.z[:, :stop]]), ledger.values[:stop]
        return z, np.vstack([given[1], values]) if known else values

    before = runs(earlier) if earlier else known
    stream = open_stream(execution.seed, problem.backend)
    for index in execution.part:
        stream = stream.child(PART, index)
    # With the same seed, a later call would otherwise correct its surrogate by the very runs that it was fitted to.
    stream = stream.child(METHOD_PILOT, 0 if before is None else before[0].shape[1])
    # The study works in float64 on the host, wherever f runs.
    stream = open_stream(np.random.SeedSequence(problem.backend.to_host(stream.words((4,))).tolist()), host)

    def evaluate(z: Array) -> tuple[Array, Array]:
        found = ledger.batch(z)
        execution.under_way, execution.first_runs[CLOSED] = True, None
        return found

    study = Study(
        evaluate,
        stream,
        scales_of(problem, dimension),
        settings.budget - earlier,
        before and distinct(*before),
        problem.can_couple,
    )
    is_enough: IsEnough | None = None
    if (tolerance := execution.tolerance) is not None:
        is_enough = lambda found: (
            not found.is_poor.any() and bool(np.all(np.less_equal(*half_widths(found, tolerance))))
        )
    found = _found(study, problem, settings, is_enough)
    return Outcome(problem, settings, execution, study, found, ledger.shape, earlier, runs(earlier + study.own))


def _events(problem: Problem) -> Events | None:
    be = problem.backend
    if (threshold := problem.threshold) is not None:
        ends = np.broadcast_arrays(*be.to_host_all((threshold.above, threshold.below)))
        return Events(*(np.reshape(end, (-1, 1)).astype(float) for end in ends))
    if isinstance(report := problem.report, Quantiles):
        shares, is_upper = (np.reshape(part, (-1, 1)) for part in be.to_host_all((report.shares, report.is_upper)))
        return Events(np.where(is_upper, 0.0, -math.inf), np.where(is_upper, math.inf, 0.0), shares.astype(float))
    return None


def _found(study: Study, problem: Problem, settings: Settings, is_enough: IsEnough | None) -> Finding | None:
    failures, method, be = problem.failures, settings.method, problem.backend
    gaps = Gaps() if failures is None else Gaps(failures.stand_in or 0.0, failures.skips)
    if isinstance(method, Surrogate) and method.owners is not None:
        return indices_of(study, gaps, np.array(method.owners), method.second_order, is_enough)
    if (events := _events(problem)) is not None:
        return events_of(study, events, gaps, is_enough)

    def weights(z: Array) -> Array:
        logs = located(problem, z)[1]
        return np.ones((z.shape[1], 1)) if logs is None else np.exp(np.reshape(logs, (-1, 1)).astype(float))

    box = problem.target
    volume = (
        float(be.to_host(be.ldexp(box.mantissa, box.exponent)))
        if isinstance(box, Measure) and box.kind != "unit"
        else 1.0
    )
    return mean_of(study, gaps, is_enough and (lambda found: is_enough(found.times(volume))), weights).times(volume)
