"""Carry out the policy: give each learner its turn, keep the winners, and record every decision."""

import math
from collections.abc import Mapping, Sequence

from xpmc._backends import Array
from xpmc._results.explanation import DECLINED, KEPT, LOST, NOT_TRIED, ON_TRIAL, Decision
from ..pilot.observer import LEARNERS, OutOfReach, OverBudget, Pilot
from ..pilot.protocols import Candidate
from ..pilot.stages import is_control
from ..survey import Survey
from .contest import Contest, Offer
from .table import MOST_STAGES, NOTHING_LEFT, Row


class Turns:
    """`unfit` gives the reason for each tag that was ruled out before the run."""

    def __init__(self, pilot: Pilot, rows: Sequence[Row], unfit: Mapping[str, str]) -> None:
        self.pilot, self.unfit, self.survey, self.summary = pilot, unfit, Survey(pilot), ""
        self.kept: list[Candidate] = []
        self.in_use: Array | None = None
        """Under a trace all the candidates are kept, and these flags say which one the run uses."""
        self.decisions: list[Decision] = []
        (self._use_all if pilot.required else self._compete)(list(rows))
        self.summary = self.summary or str(self.survey)

    def _use_all(self, rows: list[Row]) -> None:
        for row in rows:
            decision, candidate, _ = self._turn(row, Contest(self.pilot, self.survey))
            self.decisions.append(decision._replace(outcome=KEPT, reason="it was asked for") if candidate else decision)
            if candidate:
                self._keep(candidate)

    def _compete(self, rows: list[Row]) -> None:
        prefix = ""
        while True:
            decisions, winner = self._fill_place(rows, Contest(self.pilot, self.survey))
            shown = (row for row in decisions if not prefix or row.outcome != NOT_TRIED)
            self.decisions += [row._replace(reason=prefix + row.reason) for row in shown]
            if winner is None:
                return
            self._keep(winner)
            tag = winner.stage.tag
            rows, prefix = [row for row in rows if row.learner.tag != tag], f"after the {tag}, "
            # A control fits the points as they are drawn, so a further transform would undo its gain.
            if is_control(winner.stage) or len(self.kept) == MOST_STAGES:
                return

    def _keep(self, candidate: Candidate) -> None:
        self.summary = self.summary or str(self.survey)
        self.kept.append(candidate)
        self.pilot.keep(candidate.stage)
        self.survey = Survey(self.pilot, candidate.trial)

    def _fill_place(self, rows: list[Row], contest: Contest) -> tuple[list[Decision], Candidate | None]:
        """A decision for each row, and the winner. A trace compiles every branch, so it fills one place at most."""
        decisions, needs, closed = [], [], None
        for row in rows:
            decision, candidate, offer = self._turn(row, contest, self.unfit.get(row.learner.tag, closed))
            decisions.append(decision)
            if candidate and offer:
                contest.add(candidate)
                needs.append(offer.needed_because)
                if row.learner.kind == "control" and self.pilot.be.holds(contest.best_score() < NOTHING_LEFT):
                    closed = f"the {row.learner.tag} left nothing to gain"
        if not contest.candidates:
            return decisions, None
        if self.pilot.traced:
            self.kept, self.in_use = contest.candidates, contest.winners()
            return decisions, None
        winner, verdicts = _judged(contest, needs)
        return [
            Decision(tag, spent, *verdicts.get(tag, (outcome, why))) for tag, spent, outcome, why in decisions
        ], winner

    def _turn(
        self, row: Row, contest: Contest, passed_over: str | None = None
    ) -> tuple[Decision, Candidate | None, Offer | None]:
        pilot, before = self.pilot, self.pilot.spent[LEARNERS]
        outcome, offer = NOT_TRIED, None
        pilot.allow(pilot.budget - pilot.evaluations)
        try:
            with pilot.spending_on(LEARNERS):
                terms = Offer(row.learner) if pilot.required else passed_over or _terms(row, contest)
                if isinstance(terms, str):
                    result: Candidate | str = terms
                else:
                    outcome, offer = DECLINED, terms
                    pilot.allow(pilot.spare if offer.budget is None else offer.budget)
                    result = offer.learner.learn(pilot, contest.survey)
        except (OverBudget, OutOfReach) as error:
            outcome, result = DECLINED, error.reason
        if offer and offer.objection and isinstance(result, Candidate) and (objection := offer.objection(result)):
            outcome, result = LOST, objection
        spent = pilot.spent[LEARNERS] - before
        if isinstance(result, str):
            return Decision(row.learner.tag, spent, outcome, result), None, None
        return (
            Decision(row.learner.tag, spent, ON_TRIAL, "the traced run keeps the best trial that pays"),
            result,
            offer,
        )


def _terms(row: Row, contest: Contest) -> Offer | str:
    for veto in row.unless:
        if veto.applies(contest):
            return veto.reason
    return row.offer(row.learner, contest) if row.offer else Offer(row.learner)


def _judged(contest: Contest, needs: list[str | None]) -> tuple[Candidate | None, dict[str, tuple[str, str]]]:
    """The winner, and each candidate's outcome and reason by its tag."""
    scores, shares = (contest.pilot.be.to_host(part)[1:].tolist() for part in contest.standings())
    needed = [i for i, need in enumerate(needs) if need and scores[i] < math.inf]
    best = needed[0] if needed else scores.index(min(scores)) if min(scores) < 1 else None
    winner, verdicts = None if best is None else contest.candidates[best], {}
    for i, (candidate, score, share) in enumerate(zip(contest.candidates, scores, shares, strict=True)):
        reason = f"its trial had {share:.2g}× the variance"
        if i == best:
            reason = needs[i] or reason
        elif score == math.inf:
            reason = "Sobol points are exact without it"
        elif winner and score < 1:
            reason += f", but the {winner.stage.tag} {'was needed' if needed else 'scored better'}"
        else:
            reason += f", and it pays below {share / score:.2g}×"
        verdicts[candidate.stage.tag] = KEPT if i == best else LOST, reason
    return winner, verdicts
