"""The whole pilot of a method with stages: fit any infinite axes, learn the stages, and audit them."""

from xpmc._backends import Array, Static, Stream
from xpmc._designs.base import PointSet
from xpmc._designs.sobol import FEWEST_REPLICATES, USUAL_REPLICATES, SobolPoints
from xpmc._distributions.domains.open_axes import OpenLimits
from xpmc._results.explanation import NOT_TRIED, Decision, Explanation
from xpmc._statistics.checks.sample import PilotBound
from .audit.auditor import Auditor, is_audited
from .coupling import check_coupling
from .pilot.observer import Evaluator, Pilot, PilotPlan
from .pilot.protocols import Candidate, Outcome
from .pilot.sizes import BRIEF_PILOT, SOONEST_STOP
from .pilot.stages import is_transform
from .pilot.state import AdaptedState
from .policy.table import Row
from .policy.turns import Turns
from .scan import fit_open_axes
from .survey import Survey

REUSED = "The stages of an earlier run were used again, so nothing was learned."
_FEW_AXES = 4  # past these, longer replicates gain little under log weights, and more of them steady the error bar
_UNTRACEABLE = "under a JAX trace the default does not try it; learn outside, or name a method that uses it"


class Auditing(PilotPlan):
    """The `Learning` for stages that are used again."""

    pilot_size: Static[int]
    budget: Static[int]

    def run(self, evaluator: Evaluator, stream: Stream, point_set: PointSet, adapted: AdaptedState | None) -> Outcome:
        assert adapted is not None
        pilot, stages = Pilot(evaluator, stream, point_set.dimension, self), list(adapted.stages)
        if adapted.in_use is None:  # a stack is tested at its last audited place, on the integrand of those before
            last = max((i for i, stage in enumerate(stages) if is_audited(stage)), default=0)
            pilot.state, stages = pilot.state._replace(stages=adapted.stages[:last]), stages[last : last + 1]
        found = Auditor(pilot, Survey(pilot, has_first_look=False)).findings(stages, adapted.in_use)
        why = Explanation(REUSED, (), dict(+pilot.spent))
        point_set = _suited(_refitted(point_set, self, pilot), self, adapted)
        return Outcome(point_set, pilot.evaluations, why, adapted, audit=found)


class Adaptation(PilotPlan):
    """The `Learning` that makes stages."""

    rows: tuple[Row, ...]
    unfit: Static[tuple[tuple[str, str], ...]] = ()
    """The tags of the learners that the call rules out, each with the reason."""
    pilot_size: Static[int]
    budget: Static[int]
    """For the pilot and the point set together."""
    scan_size: Static[int]
    open_limits: Static[OpenLimits | None]
    keeps_replicates: Static[bool] = False
    """Whether the user chose their number. Otherwise it follows what the pilot has left."""

    def run(self, evaluator: Evaluator, stream: Stream, point_set: PointSet, adapted: AdaptedState | None) -> Outcome:
        unfit = dict(self.unfit)
        if evaluator.traced and not self.required:
            unfit = {row.learner.tag: _UNTRACEABLE for row in self.rows if not row.learner.traceable} | unfit
            # A pilot that only a shift could have used stands in for the check for coupling, so it goes on.
            if len(unfit) == len(self.rows) and self.round_size >= BRIEF_PILOT.least_size(point_set.dimension):
                return Outcome(point_set, 0, without_pilot(unfit))
        be, size, pilot = evaluator.be, self.round_size, Pilot(evaluator, stream, point_set.dimension, self)
        with pilot.spending_on("scan"):
            axes = self.open_limits and fit_open_axes(pilot, self.open_limits, self.scan_size)
        evaluator.use(axes)
        checks = {"coupled": check_coupling(pilot)}
        evaluator.halves_small_calls = False
        turns = Turns(pilot, self.rows, unfit)
        adapted = AdaptedState(
            dimension=pilot.dimension,
            stages=tuple(candidate.stage for candidate in turns.kept),
            in_use=turns.in_use,
            residual_mix=_residual_mix(pilot, turns.kept, turns.in_use) if evaluator.ratio else None,
            axes=axes,
        )
        point_set = point_set if self.keeps_replicates else _refitted(point_set, self, pilot)
        return Outcome(
            _suited(point_set, self, adapted),
            pilot.evaluations,
            Explanation(turns.summary, tuple(turns.decisions), dict(+pilot.spent)),
            adapted._replace(evaluations=be.asarray(float(pilot.evaluations))),
            bound=None if pilot.least is None else PilotBound(least=pilot.least, rows=size),
            audit=turns.audit,
            checks=checks | {name: check for kept in turns.kept for name, check in (kept.checks or {}).items()},
        )

    def again(self, spent: int) -> "Adaptation | None":
        """The plan for a second pilot; None unless the budget left is at least what the first `spent`."""
        if self.keeps_replicates or self.pilot_budget < 2 * spent:
            return None
        return self._replace(budget=self.budget - spent, pilot_budget=self.pilot_budget - spent, pilot_size=0)


def without_pilot(unfit: dict[str, str], why: str = "No learner could be tried") -> Explanation:
    decisions = tuple(Decision(tag, 0, NOT_TRIED, reason) for tag, reason in unfit.items())
    return Explanation(f"{why}, so Sobol points ran with no pilot.", decisions)


def _refitted(point_set: PointSet, plan: Auditing | Adaptation, pilot: Pilot) -> PointSet:
    """With as many replicates as the pilot has left room for."""
    assert isinstance(point_set, SobolPoints)
    if pilot.evaluations == plan.pilot_size:
        return point_set
    is_rough = pilot.dimension > _FEW_AXES and any(getattr(s, "weight", None) == "log" for s in pilot.state.stages)
    return point_set.within(plan.budget - pilot.evaluations, USUAL_REPLICATES if is_rough else FEWEST_REPLICATES)


def _suited(point_set: PointSet, plan: PilotPlan, adapted: AdaptedState) -> PointSet:
    if any(stage.is_periodic for stage in adapted.stages):
        return point_set._replace(is_lattice=True)
    return point_set.looking_from(SOONEST_STOP) if plan.sequential and not adapted.has_weights else point_set


def _residual_mix(pilot: Pilot, kept: list[Candidate], in_use: Array | None) -> Array | None:
    """A ratio's `residual_mix`, from the last stage in use that has a Jacobian; zeros under a trace if none has."""
    mix = None
    for i, (stage, trial, *_) in enumerate(kept):
        if is_transform(stage) and stage.weight == "jacobian":
            own = trial.residual_mix()
            mix = own if in_use is None else pilot.be.xp.where(in_use[i], own, 0.0 if mix is None else mix)
    return mix
