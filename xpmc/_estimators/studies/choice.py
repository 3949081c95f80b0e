"""When a call becomes a study, and what rules that out."""

from xpmc._adaptive.methods import Auto
from xpmc._adaptive.surrogate.request import MOST_DIMENSIONS, Surrogate, least_runs
from xpmc._distributions.families.discrete import Counting
from xpmc._engine.evaluation.problem import Problem
from xpmc._engine.planning import Settings
from xpmc._engine.solve import Execution

MOST_EVENTS = 8
"""Thresholds or levels. They share the runs that learn the margin."""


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


def is_study(problem: Problem, settings: Settings, execution: Execution) -> bool:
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
    return True
