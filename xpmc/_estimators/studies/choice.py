"""When a call becomes a study, and what rules that out."""

import math

from xpmc._adaptive.methods import Auto
from xpmc._adaptive.pilot.sizes import BRIEF_PILOT
from xpmc._adaptive.surrogate.request import (
    LARGEST_STUDY,
    MOST_CHOSEN_DIMENSIONS,
    MOST_DIMENSIONS,
    MOST_RUNS,
    Surrogate,
    least_runs,
)
from xpmc._distributions.base import Distribution
from xpmc._distributions.families.discrete import Counting
from xpmc._engine.checkpoints.resuming import Checkpoint
from xpmc._engine.evaluation.problem import Problem
from xpmc._engine.planning import Settings
from xpmc._engine.solve import Execution

MOST_EVENTS = 8
"""Thresholds or levels. They share the runs that learn the margin."""


class Unsuited(ValueError):
    """An obstacle that shows only once a study has begun. If the default chose that study, it goes on without one."""

    def __init__(self, message: str, spent: int = 0) -> None:
        super().__init__(message)
        self.spent = spent


def holds_study(checkpoint: Checkpoint | None) -> bool | None:
    """None if there is no file yet."""
    contents = checkpoint and checkpoint.contents
    return "study" in contents.header["state"]["fields"] if contents else None


def is_short(budget: int, source: Distribution, checkpoint: Checkpoint | None) -> bool:
    """Whether a study could serve where the default's other learners have no room. A file goes on as it was begun."""
    if (is_begun := holds_study(checkpoint)) is not None:
        return is_begun and budget <= MOST_RUNS
    if (dimension := source._dimension) is None or dimension > MOST_CHOSEN_DIMENSIONS:
        return False
    return least_runs(dimension) <= budget < BRIEF_PILOT.least_budget(1)


def set_aside_if_outgrown(budget: int, checkpoint: Checkpoint | None) -> None:
    """A default study has been given a budget at which other learners gain more. Its runs are dear, and stay."""
    if checkpoint is not None and holds_study(checkpoint) and budget > MOST_RUNS:
        checkpoint.storage.set_aside("study")


def _obstacle(problem: Problem, settings: Settings) -> str | None:
    report, threshold = problem.report, problem.threshold
    ends = (threshold.below, threshold.above) if threshold else ()
    events = max([report.width if report else 1, *(math.prod(end.shape) for end in ends)])
    obstacles = {
        "given, a Posterior or an Unnormalized density": problem.is_conditional,
        "a proposal or controls, as it makes its own": problem.proposal is not None or problem.controls,
        "log=True": problem.log,
        "infinite limits, or a series; write it as expect": problem.open_limits or isinstance(problem.target, Counting),
        "an event of booleans; return the margin, and pass below= or above=": problem.probability and not threshold,
        "bins or a shortfall": report and report.name != "quantile",
        f"over {MOST_EVENTS} thresholds or levels": events > MOST_EVENTS,
        "a batch of limits; make a call for each box": problem.batch,
        "cov=True or trace=True": settings.cov or settings.trace,
        f"over {MOST_DIMENSIONS} inputs": (problem.source._dimension or 0) > MOST_DIMENSIONS,
    }
    return next(filter(obstacles.get, obstacles), None)


def is_chosen(problem: Problem, settings: Settings, execution: Execution) -> bool:
    """By the default, where the call shows that the fitting will pay: f is slow, or has a margin to learn."""
    if not isinstance(settings.method, Auto) or execution.known is not None:
        return False
    pays = not problem.f.vectorized or problem.threshold is not None or holds_study(execution.checkpoint)
    needs_blocks = problem.keep or problem.f.has_denominator or settings.block_size or execution.part
    if not pays or needs_blocks or not is_short(settings.budget, problem.source, execution.checkpoint):
        return False
    return _obstacle(problem, settings) is None


def is_asked_for(problem: Problem, settings: Settings, execution: Execution) -> bool:
    """A call that asks for one, and cannot have it, is refused here."""
    method, dimension = settings.method, problem.source._dimension
    if execution.known is None and not isinstance(method, Surrogate):
        return False
    if not isinstance(method, Auto | Surrogate):
        raise ValueError(f"known is for method='surrogate' to learn from, and method={method._name!r} cannot use it")
    if obstacle := _obstacle(problem, settings) or (dimension is None and "a distribution that has no quantile map"):
        raise ValueError(f"method='surrogate' cannot be used with {obstacle}")
    if settings.budget < (least := least_runs(0 if execution.known is not None else dimension or 1)):
        raise ValueError(
            f"n is too small: a surrogate of {dimension} inputs needs at least {least} runs, not {settings.budget}"
        )
    if settings.budget > LARGEST_STUDY:
        raise ValueError(f"n must be at most {LARGEST_STUDY:,} for a surrogate; with more, leave method and known out")
    return True
