"""The one test of every control and every transform, whichever learner made it and whenever.

A stage claims that the run's terms will show its error. That is false if some mass lies at terms so large, and so rare,
that no point will draw them. So the audit draws importance samples that are aimed at such mass, and reads from each
what a run with the stage would leave unseen. The samples lie far out in the tails, around the peaks that plain points
lead to, and where a control has its own mass.
"""

import functools
import math
from collections.abc import Iterator, Sequence

from xpmc._backends import Array, Backend, compiled
from xpmc._designs.base import Request, floor_power_of_two
from xpmc._statistics.checks.unseen import Audit
from ..pilot.climbing import sample_peaks
from ..pilot.importance import WeightedSample, sample_at, unweighted
from ..pilot.observer import Pilot
from ..pilot.rounds import Round
from ..pilot.sizes import ROUND_NUMBERS, SLACK
from ..pilot.stages import Concentrated, Control, Points, Stage, is_concentrated, is_control, is_weighted
from ..survey import Survey
from .ranking import Errors, Ranking, condensed, errors_of, under_control, under_transform, usual_term
from .remainders import is_close_throughout, lone_remainders, median_term, remainders_at

_LEAST_ROWS, _USUAL_ROWS = 32, 4096  # fewer points could show little, and the usual ones cost one replicate
_MOST_ROWS = 2**16  # they are sorted in memory
_OWN_ROWS = 32, 512  # the least and the most at a control's own mass, where each point is telling


def audit_size(request: Request) -> int:
    """The points of the sample in the tails. The other samples take about as many together."""
    wanted = _USUAL_ROWS // 2 if request.sequential else max(_USUAL_ROWS, request.budget * SLACK / 32)
    rows = int(min(wanted, request.budget * SLACK / 16, _MOST_ROWS, ROUND_NUMBERS // request.width))
    return floor_power_of_two(rows) if rows >= _LEAST_ROWS else 0


def is_audited(stage: Stage) -> bool:
    """All are, but for a transform that leaves every region its share of the points, as a rotation does."""
    return is_weighted(stage) or is_control(stage)


class Auditor:
    """Tests stages for one place in the stack. Each sample is drawn when it is first wanted, and serves them all."""

    def __init__(self, pilot: Pilot, survey: Survey) -> None:
        self.pilot, self.be, self.survey = pilot, pilot.be, survey
        self.shared: list[WeightedSample] = []
        """Samples that learners have handed in, or that were drawn for one stage."""
        self._own: dict[int, WeightedSample | None] = {}
        self._climbed: set[int] = set()
        self._rankings: dict[tuple[int, int], tuple[Stage | None, Ranking]] = {}

    def passes(self, stage: Stage | None, trial: Round) -> bool:
        """Whether its trial showed the error that a run will have. It stops at the first sample that says otherwise."""
        return not any(self.be.holds(errors.belie_trial(self.be)) for errors in self._each_error(stage, trial))

    def expected_error(self, stage: Stage | None, trial: Round) -> float:
        """The log to base 2 of the error of a run with independent points; infinite if no sample could be drawn."""
        found = list(self._each_error(stage, trial))
        return float(functools.reduce(lambda a, b: a.joined(self.be, b), found).overall(self.be)) if found else math.inf

    def findings(self, stages: Sequence[Stage | None], in_use: Array | None = None) -> Audit | None:
        """For the run's error bar and its verdict. Several `stages` are alternatives, of which one may be `in_use`."""
        parts = [
            (condensed(self.be, ranking, self.pilot.run_size), self.be.adopt(True) if in_use is None else in_use[i])
            for i, stage in enumerate(stages)
            for ranking in (self._each_ranking(stage) if stage is None or is_audited(stage) else ())
        ]
        return _joined(self.be, parts)._replace(is_remainder=any(map(is_control, stages))) if parts else None

    def _each_error(self, stage: Stage | None, trial: Round) -> Iterator[Errors]:
        for ranking in self._each_ranking(stage):
            yield errors_of(self.be, ranking, trial, is_control(stage), self.pilot.run_size)

    def _each_ranking(self, stage: Stage | None) -> Iterator[Ranking]:
        for sample in filter(None, self._samples(stage)):
            if (key := (id(stage), id(sample))) not in self._rankings:
                self._rankings[key] = stage, self._ranking(stage, sample)  # holding the stage keeps its id its own
            yield self._rankings[key][1]

    def _samples(self, stage: Stage | None) -> Iterator[WeightedSample | None]:
        """The cheapest come first."""
        be, survey = self.be, self.survey
        if is_concentrated(stage) and id(stage) not in self._own:
            self._own[id(stage)] = self.pilot.for_audit(functools.partial(self._at_own_mass, stage))
        yield from self._own.values()
        yield from self.shared
        starves = is_weighted(stage) and not be.holds(~stage.starves(be))
        is_peaked = starves or survey.may_be_peaked
        if starves or is_control(stage) or survey.is_known("tails"):
            yield survey.tails
        if is_peaked and not (is_control(stage) and self._accounts_for_plain_points(stage)):
            yield survey.peaks
        elif is_control(stage) and id(stage) not in self._climbed:
            self._climbed.add(id(stage))
            self.shared.extend(filter(None, [sample := self._at_peaks_of_remainder(stage)]))
            yield sample

    def _accounts_for_plain_points(self, stage: Control) -> bool:
        """Whether the control is close to f even where that is small. No point then lies on another peak's slope."""
        plain, tails = self.survey.plain, self.survey.tails
        if plain is None or tails is None or self.pilot.traced:
            return False
        usual = median_term(self.be, stage, plain)
        return all(self.be.holds(is_close_throughout(self.be, stage, sample, usual)) for sample in (plain, tails))

    def _at_peaks_of_remainder(self, stage: Control) -> WeightedSample | None:
        """A close fit of a broad f lays bare even the far flank of a narrow peak, as a few lone remainders."""
        be, pilot, plain, tails = self.be, self.pilot, self.survey.plain, self.survey.tails
        if plain is None or tails is None:
            return None
        usual = median_term(be, stage, plain)
        scouts, stand_out = lone_remainders(be, stage, [plain] if plain is tails else [plain, tails], usual)
        if not be.holds(stand_out):
            return None
        return sample_peaks(
            pilot, scouts, lambda z: remainders_at(be, stage, sample_at(pilot, unweighted(be, z)), usual).heights
        )

    def _at_own_mass(self, stage: Concentrated) -> WeightedSample | None:
        pilot = self.pilot
        rows = min(max(pilot.audit_size // 4, _OWN_ROWS[0]), _OWN_ROWS[1])
        points = _own_points(self.be, stage, pilot.other_net(0, rows, purpose=5))
        return None if points is None else sample_at(pilot, points)

    def _ranking(self, stage: Stage | None, sample: WeightedSample) -> Ranking:
        be = self.be
        if not is_control(stage):
            return under_transform(be, stage if is_weighted(stage) else None, sample)
        mean = None
        if is_concentrated(stage):
            mean = stage.mean if sample is self._own[id(stage)] else None
        elif sample is self.survey.tails:
            mean = be.asarray(0.0)
        return under_control(be, stage, sample, usual_term(be, stage, self.survey.plain or sample), mean)


@compiled
def _own_points(be: Backend, stage: Concentrated, net: Points) -> Points | None:
    return (found := stage.toward_mass(be, net.values)) and Points(found[0], log_weight=found[1])


@compiled
def _joined(be: Backend, parts: list[tuple[Audit, Array]]) -> Audit:
    terms = [be.xp.where(is_used, audit.terms, -math.inf) for audit, is_used in parts]
    masses = be.xp.concat([audit.masses for audit, _ in parts], axis=-1)
    return Audit(terms=be.xp.concat(terms, axis=-1), masses=masses)
