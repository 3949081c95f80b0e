"""Compare the learners' candidates by the errors of their trial nets."""

import math
from collections.abc import Callable, Container
from typing import NamedTuple

from xpmc._backends import Array, Backend, compiled
from ..audit.auditor import Auditor
from ..pilot.observer import SHORT_RUN_PAYS, Pilot
from ..pilot.protocols import Candidate, Learner
from ..pilot.rounds import Round
from ..pilot.stages import Stage, is_weighted
from ..survey import Survey


class Offer(NamedTuple):
    """The terms of a learner's turn."""

    learner: Learner
    """With any settings for this turn."""
    budget: int | None = None
    needed_because: str | None = None
    """If this is set, its candidate is kept whatever the trials show, as they cannot show mass that they miss."""
    objection: Callable[[Candidate], str | None] | None = None
    """Gives any reason to set its candidate aside."""


class Contest:
    """The candidates for one place in the stack, and all else that the policy may read.

    A candidate's score is the share of the variance that its trial left, over the share at which it pays. The least
    score wins, if it is below 1.
    """

    def __init__(self, pilot: Pilot, survey: Survey, unfit: Container[str] = ()) -> None:
        self.pilot, self.survey, self.auditor = pilot, survey, Auditor(pilot, survey)
        self.unfit = unfit
        """The tags of the learners that the call rules out."""
        self.candidates: list[Candidate] = []
        self.needs: list[str | None] = []
        self._errors: list[Array] = []
        self._unseen: list[Array] = []
        self._standings: tuple[Array, Array] | None = None

    def add(self, candidate: Candidate, needed_because: str | None) -> None:
        self._standings = None
        self.needs.append(needed_because)
        self.candidates.append(candidate)
        self._errors.append(candidate.trial.net_error())
        if is_weighted(candidate.stage):
            self._unseen.append(candidate.trial.unseen_error())

    def withdraw_control(self) -> None:
        """Take back the last candidate, which has no weights."""
        del self.needs[-1], self.candidates[-1], self._errors[-1]
        self._standings = None

    def passes(self, candidate: Candidate | None) -> bool:
        """Whether it passes the audit. None stands for using no stage."""
        return self.auditor.passes(*self._stage_and_trial(candidate))

    def is_doubted(self, candidate: Candidate) -> bool:
        """By its own learner."""
        be = self.pilot.be
        return any(be.holds(be.xp.any(check.failed)) for check in (candidate.checks or {}).values())

    def bettered_by(self, found: Candidate) -> str | None:
        """The objection to a search's candidate, if a rival did better. Its own points are in the audit by now."""
        be = self.pilot.be
        for rival in self.candidates if self.survey.is_nearly_empty else (*self.candidates, None):
            trial = self.pilot.baseline if rival is None else rival.trial
            if be.holds(be.xp.all(trial.net_error() < found.trial.net_error())) and self.passes(rival):
                return f"{f'the {rival.stage.tag}' if rival else 'plain points'} did better, and passed the audit"
        return None

    def safest(self) -> Candidate | None:
        """The one whose run would err least, if what the audit found is counted."""
        return min((None, *self.candidates), key=lambda each: self.auditor.expected_error(*self._stage_and_trial(each)))

    def _stage_and_trial(self, candidate: Candidate | None) -> tuple[Stage | None, Round]:
        return (None, self.pilot.baseline) if candidate is None else (candidate.stage, candidate.trial)

    def leader(self) -> Candidate | None:
        """The one that would win if the audit found nothing."""
        scores = self.pilot.be.to_host(self.standings()[0])[1:].tolist()
        needed = [i for i, need in enumerate(self.needs) if need and scores[i] < math.inf]
        if needed or min(scores, default=1) < 1:
            return self.candidates[needed[-1] if needed else scores.index(min(scores))]
        return None

    def is_peaked(self) -> Array:
        """Whether a weighted trial found f so peaked that small unweighted nets look better than they are."""
        return _is_peaked(self.pilot.be, self._unseen)

    def standings(self) -> tuple[Array, Array]:
        """The scores, and the shares of the variance. The first of each is 1, and stands for using no stage."""
        if self._standings is None:
            pays = [candidate.pays for candidate in self.candidates]
            weighted = [is_weighted(candidate.stage) for candidate in self.candidates]
            self._standings = _standings(self.pilot.be, self.pilot.baseline, self._errors, self._unseen, pays, weighted)
        return self._standings

    def best_score(self) -> Array:
        return self.pilot.be.xp.min(self.standings()[0])

    def winners(self) -> Array:
        """A flag for each candidate, of which at most one is set."""
        return _first_least(self.pilot.be, self.standings()[0])[1:]


@compiled
def _is_peaked(be: Backend, unseen: list[Array]) -> Array:
    return be.xp.any(be.xp.stack(unseen) > -math.inf) if unseen else be.adopt(False)


@compiled
def _standings(
    be: Backend, baseline: Round, errors: list[Array], unseen: list[Array], pays: list[float], weighted: list[bool]
) -> tuple[Array, Array]:
    xp, peaked = be.xp, _is_peaked(be, unseen)
    floor = xp.max(xp.stack(unseen), axis=0) if unseen else be.asarray(-math.inf)
    before, scores, shares = xp.maximum(baseline.net_error(), floor), [be.asarray(1.0)], [be.asarray(1.0)]
    for error, needed, has_weight in zip(errors, map(be.asarray, pays), weighted, strict=True):
        if has_weight:  # a peak that small nets miss is worth a stage in a run of any length
            needed = xp.where(peaked, be.clip(needed, SHORT_RUN_PAYS, math.inf), needed)
        else:
            error = xp.maximum(error, floor)
        # The variance ratios are averaged over the outputs, except any that is exact with and without the stage.
        counts = be.asarray(~baseline.is_round_off(xp.maximum(before, error)))
        shares.append(be.dot(counts, 2 ** be.clip(2 * (error - before), -100.0, 100.0)) / xp.sum(counts))
        scores.append(shares[-1] / needed)
    stacked = xp.stack(scores)
    return xp.where(xp.isnan(stacked), math.inf, stacked), xp.stack(shares)


@compiled
def _first_least(be: Backend, scores: Array) -> Array:
    places = be.arange(scores.shape[0])
    return places == be.at_largest(-scores, places)
