"""The one loop: gather blocks into the merge tree until the budget or the tolerance is reached."""

import contextlib
import functools
from dataclasses import replace

from xpmc._adaptive.policy.escalation import is_outgrown
from xpmc._backends import Array
from xpmc._backends.base import UNLIMITED, Compiler
from xpmc._backends.select import host_of
from xpmc._results.estimate import Estimate
from xpmc._statistics.accumulator import Accumulator, is_hopeless, merge_accumulators
from .block_plan import block_ranges, is_whole, looks
from .blocks import BlockEvaluation
from .checkpoints.resuming import Checkpoint
from .evaluation.slices import in_turn
from .finishing import finish
from .gathering import accumulate_blocks
from .job import Job
from .keeping import emptied, has_room, kept_of
from .merge_tree import MergeTree
from .parallel.progress import Progress
from .parallel.scheduler import Scheduler
from .parallel.workers import Pool
from .placement import for_reading, prepared
from .preliminaries.repeats import awaits_recheck, recheck_first_block
from .preliminaries.steps import has_pilot, run_pilot
from .relearning import Need, Replanner, joined_jobs, leads_of, need_at
from .tolerance import Tolerance, look, run_traced


def run_in_trace(job: Job, tolerance: Tolerance | None) -> tuple[Estimate, Job]:
    """The run as one pure function, for when the host cannot see any value. Also the job as its pilot left it."""
    job = run_pilot(job, Compiler(traced=True)) if has_pilot(job) else job
    # A compiled function cannot return the problem, whose `args` may hold any object.
    ready, job = prepared(job._replace(problem=job.problem.differentiable()), traced=True), job._replace(problem=None)
    ready = ready._replace(is_traced=True)
    if tolerance is not None:
        return run_traced(ready, tolerance), job
    accumulator = None
    for block_range in block_ranges(ready.point_set, 0, ready.point_set.total):
        accumulator = accumulate_blocks(ready, *block_range, accumulator)
    assert accumulator is not None
    return _refusing(finish(ready, accumulator, float(ready.point_set.total)), *ready.problem.refusals()), job


def _refusing(estimate: Estimate, of_indicators: Array, of_weights: Array) -> Estimate:
    normalizer = estimate.log_normalizer
    normalizer = None if normalizer is None else _refusing(normalizer, 0.0, of_weights)
    return estimate._replace(value=estimate.value + (of_indicators + of_weights), log_normalizer=normalizer)


class Run:
    """A run steered from the host, which can use workers, save its state and show progress.

    Its accumulators and its estimate are the host's, wherever the blocks are computed.
    """

    def __init__(
        self,
        job: Job,
        replanner: Replanner,
        compiler: Compiler,
        pool: Pool,
        checkpoint: Checkpoint | None,
        show: bool | None,
    ) -> None:
        self.be, self.replanner, self.cap = host_of(job.backend), replanner, replanner.settings.budget
        self.job, self.tree = checkpoint.resume(job) if checkpoint else (job, MergeTree())
        self.compiler, self.checkpoint, self.progress = compiler, checkpoint, Progress(show)
        self.scheduler = Scheduler(pool, compiler, checkpoint.cache if checkpoint else None, self._report)
        self.scheduler.on_first_block = self._recheck
        self.merge = functools.partial(merge_accumulators, self.be)
        self.done = 0
        """Evaluations so far, for the progress bar."""

    def solve(self, tolerance: Tolerance | None) -> tuple[Estimate, int]:
        """The estimate, and the steps that it took."""
        self.progress.total = None if tolerance else self._evaluations(self.job.point_set.total)
        held = self._evaluations(self.tree.position)
        try:
            if has_pilot(self.job):
                self.job = self._piloted(self.job)
            elif not tolerance and self.tree.entries and is_outgrown(self.job.horizon, held, self.cap):
                self._learn(Need(self.cap, "It learned afresh when it was extended."))
            self.progress.total = self.progress.total and self._evaluations(self.job.point_set.total)
            if self.job.max_width is None and self.compiler.probed is None and awaits_recheck(self.job):
                self.job = self.job._replace(max_width=UNLIMITED)  # so that the first block has its first slices
            self._prepare()
            estimate, steps = self._to_tolerance(tolerance) if tolerance else self._to_budget()
            self.progress.update(self._evaluations(steps), estimate._brief, final=True)
            if self.job.problem.keep:
                estimate = estimate._replace(points=kept_of(self.reader, self._advance(steps)[0], self.tree.unweighted))
            return estimate, steps
        finally:
            self.progress.close()
            if self.checkpoint:
                self.checkpoint.save(self.job, self.tree)

    def _prepare(self) -> None:
        self.ready, self.reader = prepared(self.job), for_reading(self.job)
        self.done = self._evaluations(self.tree.position)

    def _piloted(self, job: Job) -> Job:
        if self.checkpoint:
            self.checkpoint.storage.require_writable()
        map_slices = self.scheduler.pilot_slices() if job.backend.blocks_per_call == 1 else in_turn
        if not job.problem.keep:
            return run_pilot(job, self.compiler, map_slices)
        job = run_pilot(job, self.compiler, map_slices, evaluations := list(self.tree.unweighted))
        self.tree = replace(self.tree, unweighted=tuple(evaluations))
        return job

    def _learn(self, need: Need) -> None:
        """Run another pilot, and start again unless the blocks so far still count."""
        steps, leads = self.tree.position, need.outliers and leads_of(self.ready, self.compiler, need.outliers)
        new = self.replanner.job_for(need, self.tree.entries[0][1], self._evaluations(steps), leads)
        if new.learning is None:
            self.job = self.job._replace(horizon=need.horizon)
            return
        self.job, keeps = joined_jobs(self.job, self._piloted(new), need, steps, self.cap)
        self.job, self.tree = self.job._replace(finds_outliers=False), self.tree if keeps else emptied(self.tree)
        if self.checkpoint:
            self.job = self.checkpoint.after_new_pilot(self.job, is_restart=not keeps)

    def _recheck(self, evaluation: BlockEvaluation) -> None:
        if awaits_recheck(self.job) and (check := recheck_first_block(evaluation)) is not None:
            checks = self.job.checks | {"coupled": check}
            self.job, self.reader = self.job._replace(checks=checks), self.reader._replace(checks=checks)

    def _evaluations(self, steps: int) -> int:
        return steps * self.job.point_set.step_rows + self.job.overhead

    def _report(self, rows: int) -> None:
        """Save and show the state of the run, if that is due, after `rows` more evaluations."""
        self.done += rows
        if self.checkpoint:
            self.checkpoint.save_if_due(self.job, self.tree)
        self.progress.update(self.done, self._describe)

    def _to_budget(self) -> tuple[Estimate, int]:
        accumulator, steps = self._advance(self.job.point_set.total)
        return finish(self.reader, accumulator, float(steps)), steps

    def _to_tolerance(self, tolerance: Tolerance) -> tuple[Estimate, int]:
        positions = [position for position in looks(self.job.point_set) if position >= self.tree.position]
        for position, following in zip(positions, [*positions[1:], 0], strict=True):
            accumulator, steps = self._advance(position)
            decision = look(self.reader, tolerance, accumulator, float(steps), self.tree.look_before(steps))
            if need := need_at(self.reader, self.cap, accumulator, steps, decision):
                self._learn(need)
                self._prepare()
                return self._to_tolerance(tolerance)
            if steps == self.tree.position:
                self.tree = self.tree.noting(steps, decision.seen)
            if bool(decision.stop) or not has_room(accumulator, self._evaluations(following)):
                break
        return decision.estimate, steps

    def _advance(self, stop: int) -> tuple[Accumulator, int]:
        """The accumulator up to step `stop`, or of fewer steps if more could change nothing."""
        point_set, last_blocks = self.job.point_set, []
        if self._is_hopeless():
            return self.tree.total(self.merge), self.tree.position
        if self.tree.ending is not None and self.tree.ending[0] == stop:
            return functools.reduce(self.merge, self.tree.ending[1], self.tree.total(self.merge)), stop
        self._prepare_checkpoint(stop)
        with contextlib.closing(self.scheduler.accumulators(self.job, self.ready, self.tree.position, stop)) as results:
            for block_range, accumulator in results:
                if self.checkpoint and self.checkpoint.witnesses and accumulator.outliers:
                    self.checkpoint.witnesses.notice(self.ready, self.compiler, accumulator.outliers)
                if not is_whole(point_set, block_range):
                    last_blocks.append(accumulator)
                    continue
                steps = block_range.steps * block_range.blocks
                self.tree = self.tree.adding(steps, accumulator, self.merge, self.job.is_wide)
                del accumulator  # frees its memory for the next block
                if self.checkpoint:
                    self.checkpoint.cache.entries.clear()
                if self._is_hopeless():
                    return self.tree.total(self.merge), self.tree.position
                self._report(self._evaluations(self.tree.position) - self.done)
        if last_blocks:
            self.tree = replace(self.tree, ending=(stop, tuple(last_blocks)))
            if self.checkpoint:
                self.checkpoint.cache.entries.clear()
        return functools.reduce(self.merge, last_blocks, self.tree.total(self.merge)), stop

    def _prepare_checkpoint(self, stop: int) -> None:
        """Before the blocks up to step `stop`."""
        if self.checkpoint is None:
            return
        # A finished file of format 1 lacks the short blocks that end its run, so those alone need no saving.
        first = next(block_ranges(self.job.point_set, self.tree.position, stop), None)
        if first is not None and is_whole(self.job.point_set, first):
            self.checkpoint.storage.require_writable()
        if self.checkpoint.witnesses and self.job.finds_outliers:
            self.checkpoint.witnesses.draw(self.job)

    def _is_hopeless(self) -> bool:
        # Test only after a power of two of blocks. A task always ends there, so the stop does not depend on workers.
        if len(self.tree.entries) != 1:
            return False
        accumulator = self.tree.entries[0][1]
        return bool((accumulator.nonfinite or accumulator.faults is not None) and is_hopeless(self.be, accumulator))

    def _describe(self) -> str:
        steps, evaluation = self.tree.position, self.scheduler.evaluation
        if steps >= self.job.point_set.period:  # part of a sweep over strata estimates nothing
            return finish(self.reader, self.tree.total(self.merge), float(steps))._brief()
        preview = None if evaluation is None else evaluation.preview()
        return "" if preview is None else preview._brief()
