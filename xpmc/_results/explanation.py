"""The record of what a run decided, and of how it spent its evaluations."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from . import formatting

KEPT, LOST, DECLINED, NOT_TRIED, ON_TRIAL = "kept", "lost", "declined", "not tried", "on trial"


class Decision(NamedTuple):
    stage: str
    evaluations: int
    outcome: str
    reason: str


def revised(rows: Iterable[Decision], verdict: Callable[[Decision], Any], prefix: str = "") -> list[Decision]:
    """With any new outcome and reason that `verdict` gives. A `prefix` marks later turns, and hides unused ones."""
    pairs = ((row, verdict(row) or row[2:]) for row in rows if not prefix or row[1:3] != (0, NOT_TRIED))
    return [row._replace(outcome=outcome, reason=prefix + reason) for row, (outcome, reason) in pairs]


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `Estimate.explain` returns. It prints as a table. Its sentences may change between releases.

    Attributes
    ----------
    summary : str
        What the first look at f showed, or why there was none.
    decisions : tuple
        For each turn of a learner, its `stage`, the `evaluations` that it took, the `outcome` and the `reason`. The
        outcome is "kept", "lost", "declined" or "not tried", or "on trial" while JAX is tracing.
    spent : dict
        The evaluations for each purpose. They add up to the estimate's `n`.
    """

    summary: str
    decisions: tuple[Decision, ...] = ()
    spent: dict[str, int] = field(default_factory=dict)

    def _with_rest(self, purpose: str, total: int) -> "Explanation":
        """With the part of `total` that is not yet accounted for."""
        rest = self.spent.get(purpose, 0) + total - sum(self.spent.values())
        return replace(self, spent=self.spent | {purpose: rest}) if rest else self

    def _after(self, fit: "Explanation | None", factor: int) -> "Explanation":
        """For a run that followed any `fit`, and in which each point took `factor` evaluations of f."""
        decisions = tuple(row._replace(evaluations=row.evaluations * factor) for row in self.decisions)
        spent = Counter({purpose: count * factor for purpose, count in self.spent.items()})
        first = fit or Explanation(self.summary, decisions)
        return replace(first, spent=dict(Counter(first.spent) + spent))

    def _settled(self, stages: Collection[str]) -> "Explanation":
        """With the outcomes of a traced run, once it has shown which `stages` it used."""
        won, lost = (KEPT, "it had the best trial that paid"), (LOST, "its trial did not pay, or was beaten")
        rows = revised(self.decisions, lambda row: row.outcome == ON_TRIAL and (won if row.stage in stages else lost))
        return replace(self, decisions=tuple(rows))

    def _followed_by(self, other: "Explanation", is_used: bool) -> "Explanation":
        """With the decisions of a second pilot, whose stages either replace those of the first or are dropped."""
        dropped = {KEPT: (LOST, "the other pilot's stages were used")}
        first = revised(self.decisions, lambda row: is_used and dropped.get(row.outcome))
        later = revised(other.decisions, lambda row: not is_used and dropped.get(row.outcome), "for the tail, ")
        return Explanation(self.summary, (*first, *later), dict(Counter(self.spent) + Counter(other.spent)))

    def _rows(self) -> list[tuple[str, ...]]:
        rows = [(row.stage, f"{row.evaluations:,}", row.outcome, row.reason) for row in self.decisions]
        return [("stage", "evaluations", "outcome", "why"), *rows] if rows else []

    def _budget(self) -> str:
        parts = ", ".join(f"{purpose} {count:,}" for purpose, count in self.spent.items())
        return parts and f"Evaluations: {parts}; {sum(self.spent.values()):,} in all."

    def __repr__(self) -> str:
        return "\n".join(filter(None, (self.summary, formatting.text_table(self._rows()), self._budget())))

    def _repr_html_(self) -> str:
        summary, budget = (formatting.html_table([[text]]) for text in (self.summary, self._budget()))
        return summary + formatting.html_table(self._rows(), header=True) + budget
