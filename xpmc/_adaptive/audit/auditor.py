"""The one test of every control and every transform, whichever learner made it and whenever.

A stage claims that the run's terms will show its error. That is false if some mass lies at terms so large, and so rare,
that no point will draw them. So the audit draws importance samples that are aimed at such mass, and reads from each
what a run with the stage would leave unseen. The samples lie far out in the tails, around the peaks that plain points
lead to, and where a control has its own mass.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from xpmc._backends import Array, Backend, compiled
from xpmc._designs.base import Request, floor_power_of_two
from xpmc._statistics.checks.unseen import Audit
from ..pilot.climbing import sample_peaks
from ..pilot.importance import WeightedSample, sample_at
from ..pilot.observer import Pilot
from ..pilot.rounds import Round
from ..pilot.sizes import ROUND_NUMBERS, SLACK
from ..pilot.stages import Concentrated, Points, Stage, is_concentrated, is_control, is_weighted, unweighted
from ..survey import Survey
from .ranking import Errors, Ranking, condensed, errors_of, in_falling_order, in_full, under_transform
from .remainders import (
    Remainders,
    as_sites,
    has_lone_remainders,
    is_close_throughout,
    is_round_off,
    remainders_at,
    under_control,
    unfound_mean,
)

_LEAST_ROWS, _USUAL_ROWS = 32, 4096  # fewer points could show little, and the usual ones cost one replicate
_MOST_ROWS = 2**16  # they are sorted in memory
_OWN_ROWS = 32, 512  # the least and the most at a control's own mass, where each point is telling


def audit_size(request: Request) -> int:
    """The points of the sample in the tails. The other samples take about as many together."""
    wanted = max(_USUAL_ROWS // (1 + request.sequential), request.expected * SLACK / 32)
    rows = int(min(wanted, request.expected * SLACK / 16, _MOST_ROWS, ROUND_NUMBERS // request.width))
    return floor_power_of_two(rows) if rows >= _LEAST_ROWS else 0


def needs_chains(stage: Stage | None) -> bool:
    """Whether it serves so many dimensions that only its `sample_gaps` can find the mass that it starves."""
    return hasattr(stage, "sample_gaps")


def is_audited(stage: Stage) -> bool:
    """All are, but for a transform that leaves every region its share of the points, as a rotation does."""
    return is_weighted(stage) or is_control(stage)


class Auditor:
    """Tests stages for one place in the stack. Each sample is drawn when it is first wanted, and serves them all."""

    def __init__(self, pilot: Pilot, survey: Survey) -> None:
        self.pilot, self.be, self.survey = pilot, pilot.be, survey
        self.shared: list[WeightedSample] = []
        """Samples that learners have handed in, or that were drawn for one control."""
        self._cases: dict[int, _Case] = {}

    def passes(self, stage: Stage | None, trial: Round) -> bool:
        """Whether its trial showed the error that a run will have. It stops at the first sample that says otherwise."""
        return not any(self.be.holds(errors.belie_trial(self.be)) for errors in self._case(stage, trial).errors())

    def expected_error(self, stage: Stage | None, trial: Round) -> float:
        """The log to base 2 of the error of a run with independent points; infinite if no sample could be drawn."""
        be, found = self.be, list(self._case(stage, trial).errors())
        return float(functools.reduce(lambda a, b: a.joined(be, b), found).overall(be)) if found else math.inf

    def findings(self, stages: Sequence[Stage | None], in_use: Array | None = None) -> Audit | None:
        """For the run's error bar and its verdict. Several `stages` are alternatives, of which one may be `in_use`."""
        be, size = self.be, self.pilot.least_run(any(map(is_weighted, stages)))
        parts = [
            (ranking, be.adopt(True) if in_use is None else in_use[i])
            for i, stage in enumerate(stages)
            for ranking in (self._case(stage).rankings() if stage is None or is_audited(stage) else ())
        ]
        if not parts:
            return None
        if self.pilot.traced:
            found = in_full(be, parts, size)
        else:
            found = _joined(be, [(condensed(be, ranking, size), is_used) for ranking, is_used in parts])
        return found._replace(is_remainder=any(map(is_control, stages)))

    def _case(self, stage: Stage | None, trial: Round | None = None) -> "_Case":
        if id(stage) not in self._cases:
            self._cases[id(stage)] = (_ControlCase if is_control(stage) else _Case)(self, stage, trial)
        self._cases[id(stage)].trial = trial or self._cases[id(stage)].trial
        return self._cases[id(stage)]


class _Case:
    """The audit of a transform, or of using no stage. Nothing is worked out twice."""

    def __init__(self, auditor: Auditor, stage: Any, trial: Round | None) -> None:
        self.auditor, self.stage, self.trial = auditor, stage, trial
        self.pilot, self.be, self.survey = auditor.pilot, auditor.be, auditor.survey
        self._rankings: dict[int, Ranking] = {}
        self._errors: dict[int, Errors] = {}

    def rankings(self) -> Iterator[Ranking]:
        given = set()
        for sample in filter(None, self._samples()):
            if id(sample) not in self._rankings:
                ranking = self._ranking(sample)
                self._rankings[id(sample)] = ranking if self.pilot.traced else in_falling_order(self.be, ranking)
            if id(sample) not in given:
                given.add(id(sample))
                yield self._rankings[id(sample)]

    def errors(self) -> Iterator[Errors]:
        assert self.trial is not None
        for ranking in self.rankings():
            if id(ranking) not in self._errors:
                found = errors_of(self.be, ranking, self.trial, is_control(self.stage), self.pilot.run_size)
                self._errors[id(ranking)] = found
            yield self._errors[id(ranking)]

    def _samples(self) -> Iterator[WeightedSample | None]:
        """The cheapest come first."""
        starves = is_weighted(self.stage) and not self.be.holds(~self.stage.starves(self.be))
        is_peaked = starves or self.survey.may_be_peaked
        yield from self.auditor.shared
        if needs_chains(self.stage) and self.trial is None and not self.pilot.traced:  # its learner hands in a sample
            yield self.pilot.for_audit(lambda: self.stage.sample_gaps(self.pilot))
        if starves or self.survey.is_known("tails"):
            yield self.survey.tails
        if is_peaked:
            yield self.survey.peaks

    def _ranking(self, sample: WeightedSample) -> Ranking:
        return under_transform(self.be, self.stage if is_weighted(self.stage) else None, sample)


class _ControlCase(_Case):
    def _samples(self) -> Iterator[WeightedSample | None]:
        be, survey = self.be, self.survey
        if survey.tails is None:
            return
        yield survey.tails
        _ = self._own
        yield from self.auditor.shared
        at_plain_points = filter(None, (self._at_tails, self._at_first_look))
        # If the control is close to f even where that is small, no point lies on the slope of another peak.
        if survey.may_be_peaked and not all(be.holds(is_close_throughout(be, each)) for each in at_plain_points):
            yield survey.peaks
        else:
            yield self._at_lone_remainders

    def _ranking(self, sample: WeightedSample) -> Ranking:
        be, stage = self.be, self.stage
        if sample is self.survey.tails:
            return under_control(be, self._at_tails, None if is_concentrated(stage) else self._unfound_by_tails)
        found = remainders_at(be, stage, sample, self._at_tails)
        return under_control(be, found, unfound_mean(be, stage, found, True) if sample is self._own else None)

    @functools.cached_property
    def _at_tails(self) -> Remainders:
        assert self.survey.tails is not None
        return remainders_at(self.be, self.stage, self.survey.tails, None)

    @functools.cached_property
    def _at_first_look(self) -> Remainders | None:
        if self.pilot.traced or (plain := self.survey.plain) is None or plain is self.survey.tails:
            return None
        return remainders_at(self.be, self.stage, plain, self._at_tails, self.trial)

    @functools.cached_property
    def _unfound_by_tails(self) -> Array:
        return unfound_mean(self.be, self.stage, self._at_tails, False)

    @functools.cached_property
    def _own(self) -> WeightedSample | None:
        """At the control's own mass. It is not needed if plain points found that, and nothing but round-off there."""
        be, pilot, stage = self.be, self.pilot, self.stage
        if not is_concentrated(stage):
            return None
        is_exact = not self.survey.may_be_peaked and be.holds(is_round_off(be, self._at_tails))
        if is_exact and be.holds(be.xp.all(self._unfound_by_tails == 0)):
            return None
        rows = min(max(pilot.audit_size // 4, _OWN_ROWS[0]), _OWN_ROWS[1])
        points = _own_points(be, stage, pilot.other_net(0, rows, purpose=5))
        sample = None if points is None else pilot.for_audit(lambda: sample_at(pilot, points))
        self.auditor.shared.extend(filter(None, [sample]))
        return sample

    @functools.cached_property
    def _at_lone_remainders(self) -> WeightedSample | None:
        """A close fit of a broad f lays bare even the far flank of a narrow peak, which can then be climbed."""
        be, pilot, tails, first_look = self.be, self.pilot, self._at_tails, self._at_first_look
        if pilot.traced or not be.holds(has_lone_remainders(be, tails, first_look)):
            return None

        def look(z: Array) -> Array:
            return as_sites(be, remainders_at(be, self.stage, sample_at(pilot, unweighted(be, z)), tails)).heights

        scouts = as_sites(be, tails, 2)
        sample = sample_peaks(pilot, scouts.joined(be, as_sites(be, first_look)) if first_look else scouts, look)
        self.auditor.shared.extend(filter(None, [sample]))
        return sample


@compiled
def _own_points(be: Backend, stage: Concentrated, net: Points) -> Points | None:
    return (found := stage.toward_mass(be, net.values)) and Points(found[0], log_weight=found[1])


@compiled
def _joined(be: Backend, parts: list[tuple[Audit, Array]]) -> Audit:
    terms = [be.xp.where(is_used, audit.terms, -math.inf) for audit, is_used in parts]
    masses = be.xp.concat([audit.masses for audit, _ in parts], axis=-1)
    return Audit(terms=be.xp.concat(terms, axis=-1), masses=masses)
