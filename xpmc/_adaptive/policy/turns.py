"""Carry out the policy: give each learner its turn, keep the winners, and record every decision."""

import math
from collections.abc import Mapping, Sequence

from xpmc._backends import Array
from xpmc._results.explanation import DECLINED, KEPT, LOST, NOT_TRIED, ON_TRIAL, Decision, revised
from xpmc._statistics.checks.unseen import Audit
from ..audit.auditor import is_audited
from ..pilot.observer import LEARNERS, OutOfReach, OverBudget, Pilot
from ..pilot.protocols import Candidate
from ..pilot.stages import is_control
from ..survey import Survey
from .contest import Contest, Offer
from .escalation import is_easily_tested
from .table import MOST_STAGES, NOTHING_LEFT, Row

FAILED_AUDIT = "the audit found mass that a run with it would miss"


class Turns:
    """`unfit` gives the reason for each tag that was ruled out before the run."""

    def __init__(self, pilot: Pilot, rows: Sequence[Row], unfit: Mapping[str, str]) -> None:
        self.pilot, self.unfit, self.survey, self.summary = pilot, unfit, Survey(pilot), ""
        self.kept: list[Candidate] = []
        self.in_use: Array | None = None
        """Under a trace all the candidates are kept, and these flags say which one the run uses."""
        self.decisions: list[Decision] = []
        self.audit: Audit | None = None
        """Of the last place in the stack that could hide mass."""
        (self._use_all if pilot.required else self._compete)(list(rows))
        self.summary = self.summary or str(self.survey)

    def _use_all(self, rows: list[Row]) -> None:
        for row in rows:
            self.decisions.append(self._turn(row, contest := Contest(self.pilot, self.survey)))
            if contest.candidates:
                self.decisions[-1] = self.decisions[-1]._replace(outcome=KEPT, reason="it was asked for")
                self._keep(contest.candidates[0], contest)

    def _compete(self, rows: list[Row], prefix: str = "") -> None:
        """Fill one place in the stack, and then offer the next place to the learners that did not win."""
        contest, decisions, closed = Contest(self.pilot, self.survey, self.unfit), [], None
        for row in rows:
            decisions.append(decision := self._turn(row, contest, self.unfit.get(row.learner.tag, closed)))
            is_new_control = decision.outcome == ON_TRIAL and row.learner.kind == "control"
            if is_new_control and self.pilot.be.holds(contest.best_score() < NOTHING_LEFT):
                closed = f"the {decision.stage} left nothing to gain"
        winner, verdicts = _judged(contest) if contest.candidates and not self.pilot.traced else (None, {})
        self.decisions += revised(decisions, lambda row: verdicts.get(row.stage), prefix)
        if self.pilot.traced and contest.candidates:  # every branch is compiled, so a trace fills one place at most
            self.kept, self.in_use = contest.candidates, contest.winners()
            self.audit = contest.auditor.findings([candidate.stage for candidate in self.kept], self.in_use)
        elif winner is None and not self.kept and (contest.auditor.shared or self.survey.is_known("peaks")):
            self.audit = contest.auditor.findings([None])
        if winner is not None:
            is_sound = contest.passes(winner)
            self._keep(winner, contest)
            # A control fits the points as they are drawn, so a further transform would undo its gain.
            if is_sound and len(self.kept) < MOST_STAGES and not is_control(winner.stage):
                tag = winner.stage.tag
                self._compete([row for row in rows if row.learner.tag != tag], f"after the {tag}, ")

    def _keep(self, candidate: Candidate, contest: Contest) -> None:
        if is_audited(candidate.stage):
            self.audit = contest.auditor.findings([candidate.stage])
        self.summary = self.summary or str(self.survey)
        self.kept.append(candidate)
        self.pilot.keep(candidate.stage)
        self.survey = Survey(self.pilot, candidate.trial)

    def _turn(self, row: Row, contest: Contest, passed_over: str | None = None) -> Decision:
        """Any candidate that comes of it joins the `contest`."""
        pilot, before = self.pilot, self.pilot.spent[LEARNERS]
        pilot.allow(pilot.budget - pilot.evaluations)
        try:
            with pilot.spending_on(LEARNERS):
                offer = Offer(row.learner) if pilot.required else passed_over or _terms(row, contest)
                is_for_control = row.learner.kind == "control" and not isinstance(offer, str)
                self.survey.needs_few_tails = is_for_control and is_easily_tested(pilot, self.survey)
                outcome, reason = (NOT_TRIED, offer) if isinstance(offer, str) else _taken_up(offer, contest)
        except (OverBudget, OutOfReach) as error:
            outcome, reason = DECLINED, error.reason
        return Decision(row.learner.tag, pilot.spent[LEARNERS] - before, outcome, reason)


def _terms(row: Row, contest: Contest) -> Offer | str:
    for veto in row.unless:
        if veto.applies(contest):
            return veto.reason
    return row.offer(row.learner, contest) if row.offer else Offer(row.learner)


def _taken_up(offer: Offer, contest: Contest) -> tuple[str, str]:
    """The outcome and its reason, as they stand before the candidates are compared."""
    if offer.budget is not None:
        contest.pilot.allow(offer.budget)
    if isinstance(found := offer.learner.learn(contest.pilot, contest.survey), str):
        return DECLINED, found
    if found.sample is not None:
        contest.auditor.shared.append(found.sample)
    if offer.objection and (objection := offer.objection(found)):
        return LOST, objection
    contest.add(found, offer.needed_because)
    # A control that leads can end the contest, so it is tested at once.
    is_judged = is_control(found.stage) and not (contest.pilot.required or contest.pilot.traced)
    if is_judged and contest.leader() is found and not contest.passes(found):
        contest.withdraw_control()
        return LOST, FAILED_AUDIT
    return ON_TRIAL, "the traced run keeps the best trial that pays"


def _judged(contest: Contest) -> tuple[Candidate | None, dict[str, tuple[str, str]]]:
    """The winner, and each candidate's outcome and reason by its tag."""
    scores, shares = (contest.pilot.be.to_host(part)[1:].tolist() for part in contest.standings())
    leader, verdicts = contest.leader(), {}
    winner = leader if (is_sound := contest.passes(leader)) else contest.safest()
    is_needed = any(need for each, need in zip(contest.candidates, contest.needs, strict=True) if each is winner)
    for i, (candidate, score, share) in enumerate(zip(contest.candidates, scores, shares, strict=True)):
        reason = "Sobol points are exact without it"
        if score < math.inf:
            reason = f"its trial had {share:.2g}× the variance, and needed under {share / score:.2g}×"
        if candidate is winner:
            reason = (contest.needs[i] or reason) if winner is leader else "the audit found that it would miss least"
        elif candidate is leader:
            reason = FAILED_AUDIT
        elif winner and score < 1:
            reason += f", but the {winner.stage.tag} {'was needed' if is_needed or not is_sound else 'passed by more'}"
        verdicts[candidate.stage.tag] = KEPT if candidate is winner else LOST, reason
    return winner, verdicts
