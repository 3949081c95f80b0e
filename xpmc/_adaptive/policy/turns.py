"""What a method does with its pilot. For stages: try the learners, keep the best, and try the rest on top of it."""

from typing import NamedTuple, Protocol

from xpmc._backends.streams import Stream
from xpmc._backends.trees import Array, Record
from xpmc._designs.base import PointSet
from xpmc._designs.sobol import SobolPoints
from xpmc._distributions.domains.open_axes import OpenLimits
from xpmc._statistics.checks.sample import PilotBound
from xpmc._statistics.checks.unseen import Audit
from xpmc._statistics.checks.verdict import Check
from ..audit import audit
from ..coupling import check_coupling
from ..pilot.evaluations import Evaluator, Learner, OutOfReach, OverBudget, Pilot
from ..pilot.stages import is_control, is_transform
from ..pilot.state import AdaptedState
from ..scan import fit_open_axes
from .scoring import Candidate

MOST_STAGES = 2
_BEYOND_REACH = 1e-4
"""A control's score that leaves the later learners nothing worth their time."""


class Outcome(NamedTuple):
    point_set: PointSet
    evaluations: int
    adapted: AdaptedState | None = None
    bound: PilotBound | None = None
    audit: Audit | None = None
    checks: dict[str, Check] | None = None


class Learning(Protocol):
    """A `Record` of settings."""

    @property
    def pilot_size(self) -> int:
        """The evaluations that the plan sets aside for it."""

    def run(self, evaluator: Evaluator, stream: Stream, point_set: PointSet, adapted: AdaptedState | None) -> Outcome:
        """`adapted` holds any stages of an earlier run."""


class Auditing(Record):
    """For stages that are used again."""

    _static = ("pilot_size", "budget")
    pilot_size: int
    budget: int

    def run(self, evaluator: Evaluator, stream: Stream, point_set: PointSet, adapted: AdaptedState | None) -> Outcome:
        assert adapted is not None
        pilot = Pilot(evaluator, stream, point_set.dimension, 1, self.pilot_size, self.pilot_size, True)
        found = audit(pilot, adapted, self.pilot_size)
        return Outcome(_refitted(point_set, self, pilot), pilot.evaluations, adapted, audit=found)


class StageLearning(Record):
    _static = (
        "required",
        "rounds",
        "round_size",
        "pilot_size",
        "pilot_budget",
        "budget",
        "audit_size",
        "scan_size",
        "open_limits",
        "keeps_replicates",
        "is_brief",
    )
    learners: tuple[Learner, ...]
    required: bool
    """Whether each learner's stage is used, in turn, with no choice."""
    rounds: int
    round_size: int
    pilot_size: int
    pilot_budget: int
    """The most that the scan and the learners may take."""
    budget: int
    """For the pilot and the point set together."""
    audit_size: int
    scan_size: int
    open_limits: OpenLimits | None
    keeps_replicates: bool = False
    """Whether their number is the user's. Otherwise it follows what the pilot has left."""
    is_brief: bool = False
    """Whether it is the one round of a short run, which a trace does without."""

    def run(self, evaluator: Evaluator, stream: Stream, point_set: PointSet, adapted: AdaptedState | None) -> Outcome:
        if self.is_brief and evaluator.traced:
            return Outcome(point_set, 0)
        be, size = evaluator.be, self.round_size
        pilot = Pilot(evaluator, stream, point_set.dimension, self.rounds, size, self.pilot_budget, self.required)
        axes = self.open_limits and fit_open_axes(pilot, self.open_limits, self.scan_size)
        evaluator.use(axes)
        in_use, checks = None, {}
        if self.required:
            kept = self._use_all(pilot)
        elif evaluator.traced:
            # Every branch is compiled, and under vmap also run, so a trace gets one stage at most.
            _try(pilot, self.learners)
            kept = pilot.choice.candidates
            in_use = pilot.choice.winners(pilot.baseline) if kept else None
        else:
            checks["coupled"] = check_coupling(pilot)
            kept = self._stack(pilot)
        adapted = AdaptedState(
            dimension=pilot.dimension,
            stages=tuple(candidate.stage for candidate in kept),
            in_use=in_use,
            residual_mix=_residual_mix(pilot, kept, in_use) if evaluator.ratio else None,
            axes=axes,
            evaluations=None,
        )
        found = audit(pilot, adapted, self.audit_size)
        return Outcome(
            point_set if self.keeps_replicates else _refitted(point_set, self, pilot),
            pilot.evaluations,
            adapted._replace(evaluations=be.asarray(float(pilot.evaluations))),
            bound=None if pilot.least is None else PilotBound(least=pilot.least, rows=size),
            audit=found,
            checks=checks | {name: check for candidate in kept for name, check in (candidate.checks or {}).items()},
        )

    def again(self, spent: int) -> "StageLearning | None":
        """For another pilot after one that `spent` so much; None if there is no room for as much again."""
        if self.keeps_replicates or self.pilot_budget < 2 * spent:
            return None
        return self._replace(budget=self.budget - spent, pilot_budget=self.pilot_budget - spent, pilot_size=0)

    def _use_all(self, pilot: Pilot) -> list[Candidate]:
        kept = []
        for learner in self.learners:
            if _try(pilot, (learner,)):
                kept.append(pilot.choice.candidates[0])
                pilot.keep(kept[-1])
        return kept

    def _stack(self, pilot: Pilot) -> list[Candidate]:
        learners, kept = list(self.learners), []
        while offered := _try(pilot, tuple(learners)):
            wins = pilot.be.to_host(pilot.choice.winners(pilot.baseline))
            if not wins.any():
                break
            kept.append(winner := pilot.choice.candidates[wins.argmax()])
            learners.remove(offered[wins.argmax()])
            # A control fits the points as they are drawn, so a further transform would undo its good.
            if is_control(winner.stage) or len(kept) == MOST_STAGES:
                break
            pilot.keep(winner)
        return kept


def _refitted(point_set: PointSet, plan: Auditing | StageLearning, pilot: Pilot) -> PointSet:
    """With as many replicates as the pilot has left room for."""
    assert isinstance(point_set, SobolPoints)
    return point_set if pilot.evaluations == plan.pilot_size else point_set.within(plan.budget - pilot.evaluations)


def _try(pilot: Pilot, learners: tuple[Learner, ...]) -> list[Learner]:
    """Put the learners' candidates into the pilot's choice, and return those that had one."""
    offered = []
    for learner in learners:
        try:
            candidate = learner.learn(pilot)
        except (OverBudget, OutOfReach):
            continue
        if candidate is not None:
            pilot.choice.add(candidate)
            offered.append(learner)
            if not pilot.required and is_control(candidate.stage) and pilot.be.holds(pilot.lead() < _BEYOND_REACH):
                break
    return offered


def _residual_mix(pilot: Pilot, kept: list[Candidate], in_use: Array | None) -> Array | None:
    """That of the last Jacobian in use; under a trace, zeros if there is none."""
    mix = None
    for i, (stage, trial, *_) in enumerate(kept):
        if is_transform(stage) and stage.weight == "jacobian":
            own = trial.residual_mix()
            mix = own if in_use is None else pilot.be.xp.where(in_use[i], own, 0.0 if mix is None else mix)
    return mix
