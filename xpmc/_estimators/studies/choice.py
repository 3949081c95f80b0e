"""When a call becomes a study, and what rules that out."""

from collections.abc import Mapping
from typing import Any

from xpmc._adaptive.methods import Auto
from xpmc._adaptive.pilot.sizes import BRIEF_PILOT
from xpmc._adaptive.surrogate.request import MOST_CHOSEN_DIMENSIONS, MOST_DIMENSIONS, Surrogate, least_runs
from xpmc._distributions.base import Distribution
from xpmc._distributions.families.discrete import Counting
from xpmc._engine.checkpoints.resuming import Checkpoint
from xpmc._engine.evaluation.problem import Problem
from xpmc._engine.planning import Settings
from xpmc._engine.solve import Execution

MOST_EVENTS = 8
"""Thresholds or levels. They share the runs that learn the margin."""


def holds_study(checkpoint: Checkpoint | None) -> bool | None:
    """None if there is no file yet."""
    contents = checkpoint and checkpoint.contents
    return "study" in contents.header["state"]["fields"] if contents else None


def _is_short(budget: Any, dimension: int | None, checkpoint: Checkpoint | None) -> bool:
    """Whether the default's other learners would all be idle. A file goes on as it was begun."""
    if (is_study := holds_study(checkpoint)) is not None:
        return is_study
    if dimension is None or dimension > MOST_CHOSEN_DIMENSIONS or not isinstance(budget, int | float):
        return False
    return least_runs(dimension) <= budget < BRIEF_PILOT.least_budget(1)


def suits_indices(dist: Distribution, options: Mapping[str, Any], checkpoint: Checkpoint | None) -> bool:
    is_bare = not (options["cov"] or options["trace"]) and options["block_size"] is None
    return is_bare and _is_short(options["n"], dist._dimension, checkpoint)


def _obstacle(problem: Problem, settings: Settings) -> str | None:
    report, threshold = problem.report, problem.threshold
    events = max(report.width if report else 1, *(end.size for end in vars(threshold).values()) if threshold else (1,))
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


def is_required(settings: Settings, execution: Execution) -> bool:
    return execution.known is not None or (isinstance(settings.method, Surrogate) and settings.method.is_required)


def may_be_study(problem: Problem, settings: Settings, execution: Execution) -> bool:
    """It will be one unless JAX is tracing. A call that asks for one, and cannot have it, is refused here."""
    method, dimension = settings.method, problem.source._dimension
    if not is_required(settings, execution):
        is_slow = not problem.f.vectorized or problem.threshold is not None or holds_study(execution.checkpoint)
        is_bare = not (problem.keep or problem.f.has_denominator or settings.block_size)
        is_chosen = isinstance(method, Auto) and is_slow and is_bare and not _obstacle(problem, settings)
        return isinstance(method, Surrogate) or bool(
            is_chosen and _is_short(settings.budget, dimension, execution.checkpoint)
        )
    if not isinstance(method, Auto | Surrogate):
        raise ValueError(f"known is for method='surrogate' to learn from, and method={method._name!r} cannot use it")
    if obstacle := _obstacle(problem, settings) or (dimension is None and "a distribution that has no quantile map"):
        raise ValueError(f"method='surrogate' cannot be used with {obstacle}")
    if settings.budget < (least := least_runs(0 if execution.known is not None else dimension or 1)):
        raise ValueError(
            f"n is too small: a surrogate of {dimension} inputs needs at least {least} runs, not {settings.budget}"
        )
    return True
