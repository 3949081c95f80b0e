"""Read from a run's decisions why it has no search, or did not learn what its method names, and what would help."""

from dataclasses import replace

from xpmc._results.explanation import DECLINED, KEPT, NOT_TRIED, Decision, Explanation, revised
from xpmc._statistics.checks.advice import Setback
from .learners.mixture.learner import MOST_SEARCHED_DIMENSIONS, MixtureLearner
from .learners.shift.learner import MOST_SHIFTED_DIMENSIONS, ShiftLearner
from .pilot.observer import OutOfReach

_SEARCHES = ShiftLearner.tag, MixtureLearner.tag
_NAN = "f or its weight was NaN at"
_REMEDIES = {
    OutOfReach.WHERE: "Make f return a value there, or restrict the inputs, as with Truncated.",
    _NAN: "Find out what a NaN stands for, and return a number in its place.",
    "trace": "Learn outside the trace, and pass method=est.learned.",
    "dimensions": (
        f"Combine inputs until there are at most {MOST_SEARCHED_DIMENSIONS}, "
        f"or {MOST_SHIFTED_DIMENSIONS:,} for a probability or a quantile with no condition or proposal."
    ),
    "evaluations": "Raise n.",
    "budget": "Raise n.",
}
"""By words in the reason. The first that matches is given."""


def with_nans(explanation: Explanation, count: int) -> Explanation:
    """Learners take a NaN for a 0, so they cannot tell that it met any."""

    def verdict(row: Decision) -> tuple[str, str] | None:
        is_search = row.stage in _SEARCHES and row.outcome != NOT_TRIED
        return (row.outcome, f"{row.reason}; {_NAN} {count:,} of the pilot's points") if is_search else None

    return replace(explanation, decisions=tuple(revised(explanation.decisions, verdict))) if count else explanation


def _is_the_search(row: Decision) -> bool:
    """The shift has the earlier row. It counts if it had a turn, or if only the budget or a trace stopped it."""
    is_suited = row.outcome != NOT_TRIED or "evaluations" in row.reason or "trace" in row.reason
    return row.stage == MixtureLearner.tag or (row.stage == ShiftLearner.tag and is_suited)


def setback_of(explanation: Explanation, is_named: bool) -> Setback | None:
    """That of the search; or if the method `is_named`, of its one learner. None if nothing hindered it."""
    row = next((row for row in explanation.decisions if is_named or _is_the_search(row)), None)
    if row is None or (row.outcome not in (DECLINED, NOT_TRIED) and _NAN not in row.reason):
        return None
    remedy = next((remedy for sign, remedy in _REMEDIES.items() if sign in row.reason), "")
    return Setback(row.stage in _SEARCHES, row.outcome != NOT_TRIED, row.outcome == KEPT, row.reason, remedy)
