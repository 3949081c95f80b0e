"""Save a run so that the same call resumes it, and refuse a file that belongs to another call."""

import math
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._designs.base import floor_power_of_two
from ..block_plan import largest_block
from ..evaluation.problem import Problem
from ..job import Job
from ..merge_tree import MergeTree
from ..planning import Settings, rows_with_room
from . import file, format_1, format_3
from .cache import EvaluationCache
from .fingerprint import fingerprint_of, fingerprints_agree
from .storage import Storage
from .witnesses import Witnesses

SAVE_INTERVAL = 2.0
_LEAST_POINTWISE = 2048  # an f that takes one point at a time is often slow, and witnesses would add 5% to a short run
_ANOTHER_INTEGRAND = "was made with another integrand: its values at the stored points differ"


class Checkpoint:
    """One file. It is read on construction, before any work. `begin` follows, and `resume` once it is claimed."""

    settings: Settings
    seed: Any
    identity: dict[str, Any]
    """What a call must share with the one that made the file."""
    fingerprint: Any
    witnesses: Witnesses | None
    """None for a run that was begun without any."""

    def __init__(self, path: Any) -> None:
        self.storage = Storage(path)
        self.due = time.monotonic() + SAVE_INTERVAL
        self.cache = EvaluationCache()
        self._saved_tree: MergeTree | None = None
        self._saved_slices: set[str] = set()

    @property
    def contents(self) -> file.Contents | None:
        return self.storage.contents

    def stored_seed(self) -> Any:
        """The seed in the file, for a call that gave none."""
        return None if self.contents is None else format_3.seed_of(self.contents)

    def stored_stages(self) -> AdaptedState | None:
        """Those in the file, for a call that would otherwise learn its `method` before the run."""
        if self.contents is None or format_3.unknown_stages(self.contents):
            return None
        return format_3.stages_of(self.contents)

    def begin(self, problem: Problem, settings: Settings, seed: Any) -> None:
        self.settings, self.seed = settings, seed
        self.identity = format_3.identity(problem, settings, seed)
        if self.contents is not None and settings.adapted is not None:
            method = self.contents.header["identity"]["method"]
            if method != self.identity["method"] and format_3.is_reuse_of(
                problem.backend, settings.adapted, method, self.stored_stages()
            ):
                self.identity["method"] = method
        is_old = self.contents is not None and self.contents.header["version"] == 1
        self._in_format_1 = format_1.identity(problem, settings, seed) if is_old else {}

    def refusal(self, reason: str) -> ValueError:
        advice = "It was left untouched; use another path to start afresh"
        return ValueError(f"checkpoint {self.storage.path} {reason}. {advice}")

    def check_settings(self, problem: Problem | None = None) -> None:
        contents = self.contents
        assert contents is not None
        stored = contents.header["identity"]
        as_stored = self._in_format_1 if contents.header["version"] == 1 else None
        expected = {name: self.identity[name] for name in ("bins or p", "keep", "failed")} | (
            as_stored or self.identity
        )
        if differing := [name for name, value in expected.items() if stored.get(name) != value]:
            if differing == ["names of the outputs"] and problem is not None:
                fingerprint_of(problem)  # f has not been called yet, and a dict from it starts the run again
            raise self.refusal(f"was made with other settings: {', '.join(differing)} differ")

    def _check(self, contents: file.Contents, problem: Problem) -> None:
        self.check_settings(problem)
        if unknown := format_3.unknown_stages(contents):
            raise self.refusal(f"holds a learned stage, {unknown[0]!r}, that needs a newer xpmc")
        if not fingerprints_agree(fingerprint_of(problem), contents.arrays["fingerprint"], problem.backend):
            raise self.refusal(_ANOTHER_INTEGRAND)

    def resume(self, job: Job) -> tuple[Job, MergeTree]:
        """The stored job and merge tree, extended to this call's budget; or `job` itself, if it may start afresh."""
        job, tree = self._resumed(job)
        return self._finding_outliers(job), tree

    def _finding_outliers(self, job: Job) -> Job:
        can_afford = job.problem.f.vectorized or self.settings.budget >= _LEAST_POINTWISE
        return job._replace(finds_outliers=job.horizon == 0 or (can_afford and self.witnesses is not None))

    def _resumed(self, job: Job) -> tuple[Job, MergeTree]:
        if self.contents is None:
            self.fingerprint, self.witnesses = fingerprint_of(job.problem), Witnesses()
            return job, MergeTree()
        self._check(self.contents, job.problem)
        self.fingerprint = self.contents.arrays["fingerprint"]
        restored, tree, self.cache, self.witnesses = format_3.restore(self.contents, job)
        point_set = restored.point_set._replace(doubles=job.point_set.doubles and restored.horizon is not None)
        restored = restored._replace(point_set=point_set, horizon=None if job.horizon is None else restored.horizon)
        if self.witnesses is not None and not self.witnesses.agree(restored.problem):
            raise self.refusal(_ANOTHER_INTEGRAND)
        self._saved_tree, self._saved_slices = tree, set(self.cache.entries)
        if not tree.entries:
            # Stored values of f serve only the stages that they were made under.
            is_same_size = self.settings.budget == self.contents.header["budget"]
            if is_same_size and restored.pilot_bound is not None:
                return restored._replace(max_width=None), tree
            self.witnesses = self.witnesses and Witnesses()
            added = (job.learning.pilot_size if job.learning else 0) + job.probes.reach + job.probes.coupling
            if is_same_size and added and restored.overhead + added == job.overhead:
                # An earlier release began this run without a pilot, so it must go on without one.
                kept = ("point_set", "overhead", "marks", "slice_rows", "buckets", "explanation")
                job = job._replace(probes=job.probes._replace(reach=0, coupling=0))
                return job._replace(learning=None, **{name: getattr(restored, name) for name in kept}), tree
            return job, MergeTree()  # its pilot will be run again
        extended = self._extended(restored, tree, job)
        if extended.point_set.total < tree.position:
            held = tree.position * extended.point_set.step_rows + extended.overhead
            raise self.refusal(f"already holds {held:,} evaluations, more than this n allows")
        self._saved_tree = tree if extended is restored else None
        return extended._replace(max_width=None), tree

    def _extended(self, restored: Job, tree: MergeTree, planned: Job) -> Job:
        """The stored job, with this call's budget. A longer run takes the larger slices that were `planned` for it."""
        assert self.contents is not None
        budget, before, point_set = self.settings.budget, self.contents.header["budget"], restored.point_set
        if budget == before:
            return restored
        total = max(point_set.steps_within(budget - restored.overhead), point_set.total if budget > before else 0)
        marks = None if restored.marks is None else (*restored.marks[:-1], max(total, restored.marks[-1]))
        # The blocks will grow, and must still have room for the outputs.
        width = math.prod(tree.entries[0][1].terms.highs.shape[:-1])
        roomy = floor_power_of_two(rows_with_room(planned.backend, self.settings, width) // point_set.step_rows)
        point_set = point_set._replace(total=total, full=max(min(point_set.full, roomy), largest_block(point_set)))
        return restored._replace(
            point_set=point_set, marks=marks, slice_rows=max(restored.slice_rows, planned.slice_rows)
        )

    def after_new_pilot(self, job: Job, is_restart: bool) -> Job:
        """The job to go on with. If it `is_restart`, the witnesses were drawn under stages that it no longer has."""
        self._saved_tree = None
        if is_restart:
            self.witnesses = self.witnesses and Witnesses()
        return self._finding_outliers(job)

    def save_if_due(self, job: Job, tree: MergeTree) -> None:
        if time.monotonic() >= self.due:
            # After a failure, waiting in every save would only slow the run.
            self.save(job, tree, retry=not self.storage.is_failing)

    def save(self, job: Job, tree: MergeTree, retry: bool = True) -> None:
        slices = self.cache.worth_saving()
        if not (tree.entries or slices) or (tree is self._saved_tree and slices.keys() <= self._saved_slices):
            return
        started = time.monotonic()
        header = {"identity": self.identity, "budget": self.settings.budget}
        contents = format_3.describe(header, self.seed, job, tree, slices, self.fingerprint, self.witnesses)
        if self.storage.write(contents, retry):
            self._saved_tree, self._saved_slices = tree, set(slices)
        # A very wide summary must not spend all its time being saved.
        self.due = time.monotonic() + max(SAVE_INTERVAL, 4 * (time.monotonic() - started))


def claimed(checkpoint: Checkpoint | None) -> AbstractContextManager[None]:
    """The context in which no other run may write to its file."""
    return nullcontext() if checkpoint is None else checkpoint.storage.claimed()
