"""Choose among the learners' candidates by the errors of their trial nets."""

import math
from typing import NamedTuple

from xpmc._backends.base import Backend, compiled
from xpmc._backends.trees import Array
from xpmc._statistics.checks.verdict import Check
from ..pilot.rounds import Round
from ..pilot.stages import Stage, is_weighted

SHORT_RUN_PAYS = 0.4
"""In a short run a stage's arithmetic hardly shows, so it need only beat the noise of its trial."""


class Candidate(NamedTuple):
    stage: Stage
    trial: Round
    """A round under this stage, or one much like it, on other points than it was fitted to."""
    pays: float
    """The share of the variance that may be left, if the stage is to be worth its arithmetic."""
    checks: dict[str, Check] | None = None
    """What the learner knows against an estimate that uses the stage."""


class Choice:
    """The candidates for one place in the stack. A score below 1 is worth using, and the least wins."""

    def __init__(self, be: Backend) -> None:
        self.be = be
        self.candidates: list[Candidate] = []
        self._errors: list[Array] = []
        self._unseen: list[Array] = []

    def add(self, candidate: Candidate) -> None:
        self.candidates.append(candidate)
        self._errors.append(candidate.trial.net_error())
        if is_weighted(candidate.stage):
            self._unseen.append(candidate.trial.unseen_error())

    def is_peaked(self) -> Array:
        """Whether a weighted trial found f so peaked that small unweighted nets look better than they are."""
        return _is_peaked(self.be, self._unseen)

    def scores(self, baseline: Round) -> Array:
        """Against the round with none of them."""
        pays = [candidate.pays for candidate in self.candidates]
        weighted = [is_weighted(candidate.stage) for candidate in self.candidates]
        return _scores(self.be, baseline, self._errors, self._unseen, pays, weighted)

    def lead(self, baseline: Round) -> Array:
        """The score to beat."""
        return self.be.xp.min(self.scores(baseline))

    def winners(self, baseline: Round) -> Array:
        """A flag for each candidate, of which at most one is set."""
        return _first_least(self.be, self.scores(baseline))[1:]


@compiled
def _is_peaked(be: Backend, unseen: list[Array]) -> Array:
    return be.xp.any(be.xp.stack(unseen) > -math.inf) if unseen else be.adopt(False)


@compiled
def _scores(
    be: Backend, baseline: Round, errors: list[Array], unseen: list[Array], pays: list[float], weighted: list[bool]
) -> Array:
    """First the 1 that stands for no stage at all, and then each candidate's."""
    xp, peaked = be.xp, _is_peaked(be, unseen)
    floor = xp.max(xp.stack(unseen), axis=0) if unseen else be.asarray(-math.inf)
    before, scores = xp.maximum(baseline.net_error(), floor), [be.asarray(1.0)]
    for error, needed, has_weight in zip(errors, map(be.asarray, pays), weighted, strict=True):
        if has_weight:  # a peak that small nets miss is worth a stage in a run of any length
            needed = xp.where(peaked, be.clip(needed, SHORT_RUN_PAYS, math.inf), needed)
        else:
            error = xp.maximum(error, floor)
        # The mean over outputs lets none of them lose much. One that is exact either way has no say.
        counts = be.asarray(~baseline.is_round_off(xp.maximum(before, error)))
        scores.append(be.dot(counts, 2 ** be.clip(2 * (error - before), -100.0, 100.0)) / xp.sum(counts) / needed)
    stacked = xp.stack(scores)
    return xp.where(xp.isnan(stacked), math.inf, stacked)


@compiled
def _first_least(be: Backend, scores: Array) -> Array:
    places = be.arange(scores.shape[0])
    return places == be.at_largest(-scores, places)
