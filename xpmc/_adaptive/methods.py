"""The methods that learn. What they learn is frozen before the run, so the estimate is unbiased."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from xpmc import _arguments
from xpmc._designs.base import Method, PointSet, Request, floor_power_of_two, require_budget
from xpmc._designs.directions import MAX_DIMENSION
from xpmc._designs.plain import Plain
from xpmc._designs.sobol import FEWEST_REPLICATES, Sobol, SobolPoints, net_layout
from xpmc._designs.stratified import StratifiedPoints
from xpmc._results.explanation import Explanation
from xpmc._statistics.checks.messages import LEAST_POINTS
from .adaptation import REUSED, Adaptation, Auditing, without_pilot
from .audit.auditor import audit_size
from .coupling import ROWS
from .learners.laplace.learner import LaplaceLearner, least_evaluations
from .learners.map import DEFENSIVE, MapLearner
from .learners.mixture.learner import MOST_SEARCHED_DIMENSIONS, MixtureLearner
from .learners.tensor.learner import MOST_INTERPOLATED_DIMENSIONS, TensorLearner
from .neyman import NeymanLearning
from .pilot.protocols import Learner, Learning
from .pilot.sizes import AUDIT_SAMPLES, BRIEF_PILOT, FULL_PILOT, SOONEST_WEIGHTED_STOP, PilotSize
from .policy.budgets import SMALLEST_ROUND, pilot_for
from .policy.escalation import OPENING
from .policy.table import POLICY, Row, unfit_for_call
from .scan import scan_size

_MOST_MAPPED_DIMENSIONS = 1024  # beyond that, a round that fits in memory has fewer points than axes
_MOST_PILOT_SHARE = 0.7  # only a search for several modes comes near it
_CHAINS_SHARE = 0.4  # the most for the audit of a shift that is used again; at the default n it takes half of that
_FOR_LATER_PILOTS = 32  # this part of the cap is set aside, so that a pilot which fails leaves the nets their length
_LEAST_ROUND, _NAMED_ROUND = 32, 1024  # a named method has no contest, so its rounds need only show f's scale
_FEW_FOR_ANY, _FEW_FOR_SMOOTH = 2**19, 2**8  # budgets from which longer replicates pay; smooth weights gain much more
_NO_STAGES = "There was no pilot, as for method=None or a correction of a multilevel estimate."


class Plan(NamedTuple):
    point_set: PointSet
    learning: Learning | None = None
    explanation: Explanation | None = None
    """Why a method that could learn has no pilot."""


def plan_method(method: Method, request: Request) -> Plan:
    if isinstance(method, AdaptiveMethod):
        return method._plan_learning(request)
    point_set = method._plan(request)
    if isinstance(point_set, StratifiedPoints) and point_set.pilot_size:
        return Plan(point_set, NeymanLearning(pilot_size=point_set.pilot_size))
    return Plan(point_set)


class AdaptiveMethod(Method):
    def _plan_learning(self, request: Request) -> Plan:
        raise NotImplementedError

    def _fixed(self) -> Method:
        return Sobol()


def _sizes(request: Request) -> dict[str, Any]:
    """The fields of a `PilotPlan` that do not depend on its rounds."""
    return {"budget": request.budget, "run_size": request.expected // 2, "sequential": request.sequential}


def _adaptation(request: Request, rows: tuple[Row, ...], rounds: int, size: int, **settings: Any) -> Adaptation:
    return Adaptation(
        rows=rows,
        rounds=rounds,
        round_size=size,
        pilot_size=rounds * size,
        pilot_budget=min(int(request.budget * _MOST_PILOT_SHARE), request.horizon),
        audit_size=audit_size(request),
        scan_size=scan_size(request),
        open_limits=request.open_limits,
        **_sizes(request),
    )._replace(**settings)


def _named_plan(method: AdaptiveMethod, request: Request, learner: Learner, most: int, rounds: int, size: int) -> Plan:
    """For a method that is one `learner`, in up to `most` dimensions."""
    if (request.dimension or 1) > most:
        raise ValueError(
            f"method={method._name!r} learns in up to {most:,} dimensions, not {request.dimension:,}; use 'auto'"
        )
    if size < _LEAST_ROUND:
        reason = f"the budget is too small for a round of {_LEAST_ROUND} points"
        return Plan(method._fixed()._plan(request), explanation=without_pilot({learner.tag: reason}))
    learning = _adaptation(request, (Row(learner=learner),), rounds, size)
    return Plan(replicates_under_stages(request, method._name, learning.pilot_size), learning)


def replicates_under_stages(
    request: Request, name: str, pilot_size: int, replicates: int | None = None, few_from: int = _FEW_FOR_ANY
) -> PointSet:
    """Fewer, longer replicates are more accurate, but make the error bar less certain.

    A budget from `few_from` makes that trade. A tolerance needs a steady error bar to stop well.
    """
    budget = request.budget - pilot_size
    least = FEWEST_REPLICATES if budget >= few_from and not request.sequential else 11
    fields = net_layout(replace(request, budget=budget), replicates, name, least)
    return SobolPoints(name=name, first_look=SOONEST_WEIGHTED_STOP, **fields)


@dataclass(frozen=True, kw_only=True)
class Vegas(AdaptiveMethod):
    """Settings for a separable importance map, after Lepage's VEGAS, under scrambled Sobol points.

    Parameters
    ----------
    bins : int, optional
        How many bins the map has on each axis, a power of two. By default it grows with the pilot, up to 64.
    rounds : int
        How many times the map is refined.
    pilot : float
        About the largest share of `n` that learning may take.
    defensive : float
        The share of the original density that each axis keeps, so that no region is given up.
    replicates : int, optional
        As for `Sobol`.

    References
    ----------
    See [Lepage1978]_.

    Examples
    --------
    >>> est = xpmc.integrate(lambda x: np.exp(-1000 * x**2), -1, 1, method=xpmc.Vegas(bins=32), rng=0)
    >>> print(f"{est.value:.5f}", est.stages)
    0.05605 ('map',)
    """

    bins: int | None = None
    rounds: int = FULL_PILOT.rounds
    pilot: float = FULL_PILOT.share
    defensive: float = DEFENSIVE
    replicates: int | None = None
    _name = "vegas"

    def __post_init__(self) -> None:
        for name, least in (("bins", 2), ("rounds", 1), ("replicates", 2)):
            if getattr(self, name) is not None or name == "rounds":
                object.__setattr__(self, name, _arguments.whole_number(name, getattr(self, name), least))
        if self.bins is not None and (self.bins > 256 or self.bins != floor_power_of_two(self.bins)):
            raise ValueError(f"bins must be a power of two from 2 to 256, not {self.bins}")
        for name in ("pilot", "defensive"):
            object.__setattr__(self, name, _arguments.positive_number(name, getattr(self, name)))
            if getattr(self, name) >= 1:
                raise ValueError(f"{name} is a share, so it must be below 1, not {getattr(self, name)}")

    def _plan_learning(self, request: Request) -> Plan:
        learner = MapLearner(bins=self.bins, defensive=self.defensive)
        size = PilotSize(self.rounds, self.pilot, _LEAST_ROUND).round_size(request)
        plan = _named_plan(self, request, learner, _MOST_MAPPED_DIMENSIONS, self.rounds, size)
        if not isinstance(learning := plan.learning, Adaptation):
            return plan
        most = learning.pilot_size + learning.scan_size + 2 * ROWS
        learning = learning._replace(pilot_budget=most)
        if self.replicates is not None:
            learning = learning._replace(pilot_size=most + AUDIT_SAMPLES * learning.audit_size, keeps_replicates=True)
        return Plan(replicates_under_stages(request, self._name, learning.pilot_size, self.replicates), learning)

    def _fixed(self) -> Method:
        return Sobol(self.replicates)


@dataclass(frozen=True)
class Tempered(AdaptiveMethod):
    """A mixture proposal that is learned by tempering, under scrambled Sobol points."""

    _name = "tempered"

    def _plan_learning(self, request: Request) -> Plan:
        size = min(FULL_PILOT.round_size(request), _NAMED_ROUND)
        return _named_plan(self, request, MixtureLearner(), MOST_SEARCHED_DIMENSIONS, 2, size)


@dataclass(frozen=True)
class Laplace(AdaptiveMethod):
    """A heavy-tailed proposal from the modes of f and its curvature there, under scrambled Sobol points."""

    _name = "laplace"

    def _plan_learning(self, request: Request) -> Plan:
        size = max(min(BRIEF_PILOT.round_size(request), 2 * _NAMED_ROUND), SMALLEST_ROUND)
        least = size + 2 * ROWS + scan_size(request) + least_evaluations(request.dimension or 1)
        require_budget(request, least + LEAST_POINTS, self._name)
        most = max(least, min(request.budget // 2, request.horizon))
        learning = _adaptation(request, (Row(learner=LaplaceLearner()),), 2, size, pilot_size=least, pilot_budget=most)
        few_from = _FEW_FOR_ANY if request.dimension == 1 else _FEW_FOR_SMOOTH  # a short lattice is accurate already
        return Plan(replicates_under_stages(request, self._name, least, few_from=few_from), learning)


@dataclass(frozen=True)
class Tensor(AdaptiveMethod):
    """A low-rank interpolant as a control variate, under scrambled Sobol points."""

    _name = "tensor"

    def _plan_learning(self, request: Request) -> Plan:
        size = min(BRIEF_PILOT.round_size(request), _NAMED_ROUND)
        return _named_plan(self, request, TensorLearner(), MOST_INTERPOLATED_DIMENSIONS, 2, size)


@dataclass(frozen=True)
class Interpolation(AdaptiveMethod):
    """For a caller that wants the interpolant itself. It spends only what that takes, and next to nothing on a mean."""

    required: bool = False
    _name = "tensor"

    def _plan_learning(self, request: Request) -> Plan:
        point_set = Sobol(2)._plan(replace(request, budget=_LEAST_ROUND))
        size = min(BRIEF_PILOT.round_size(request), _NAMED_ROUND // 2)
        if size < _LEAST_ROUND or (request.dimension or 1) > MOST_INTERPOLATED_DIMENSIONS:
            reason = "the budget is too small for it, or the inputs are too many"
            return Plan(point_set, explanation=without_pilot({TensorLearner.tag: reason}))
        rows = tuple(row for row in POLICY if row.learner.tag == TensorLearner.tag)
        learning = _adaptation(request, rows, 2, size, required=self.required, keeps_replicates=True)
        return Plan(
            point_set,
            learning._replace(pilot_budget=request.budget - _LEAST_ROUND - AUDIT_SAMPLES * learning.audit_size),
        )


@dataclass(frozen=True)
class Auto(AdaptiveMethod):
    """Sobol points, with the stages that the policy keeps."""

    _name = "auto"

    def _plan_learning(self, request: Request) -> Plan:
        if reason := _against_nets(request):
            return Plan(Plain()._plan(request), None, Explanation(f"Plain points ran with no pilot, as {reason}."))
        unfit = {row.learner.tag: why for row in POLICY if (why := unfit_for_call(row.learner, request))}
        if len(unfit) == len(POLICY):
            return Plan(Sobol()._plan(request), None, without_pilot(unfit))
        if request.horizon == 0:
            points = replicates_under_stages(request, Sobol._name, request.budget // _FOR_LATER_PILOTS)
            waiting = {row.learner.tag: "Sobol points alone were expected to cost less" for row in POLICY} | unfit
            return Plan(points.looking_from(OPENING), None, without_pilot(waiting, "Learning would not have paid"))
        kind, size = pilot_for(request)
        settings = {"required": False, "unfit": tuple(unfit.items()), "rtol": request.rtol}
        learning = _adaptation(request, tuple(POLICY), kind.rounds, size, **settings)
        if kind is FULL_PILOT:
            return Plan(replicates_under_stages(request, self._name, learning.pilot_size), learning)
        # A short run often stops at the first look, so only that is set aside.
        return Plan(Sobol()._plan(replace(request, budget=request.budget - size)), learning._replace(pilot_size=size))


@dataclass(frozen=True)
class Reuse(AdaptiveMethod):
    """For `method=est.learned`, which is None if nothing was learned: the default's points, with no learning."""

    has_stages: bool = False
    needs_audit: bool = False
    needs_chains: bool = False
    is_periodic: bool = False
    _name = "learned"

    def _plan_learning(self, request: Request) -> Plan:
        if not self.has_stages:
            point_set = (Plain() if _against_nets(request) else Sobol())._plan(request)
            return Plan(point_set, explanation=Explanation(_NO_STAGES))
        rows = audit_size(request) if self.needs_audit else 0
        for_chains = int(request.expected * _CHAINS_SHARE) * self.needs_chains
        sizes = {"rounds": 1, "round_size": _LEAST_ROUND, "pilot_budget": for_chains} | _sizes(request)
        auditing = Auditing(pilot_size=rows, audit_size=rows, **sizes) if rows else None
        point_set = replicates_under_stages(request, self._name, rows)._replace(is_lattice=self.is_periodic)
        return Plan(point_set, auditing, Explanation(REUSED))


def _against_nets(request: Request) -> str | None:
    if request.dimension is None:
        return "the distribution has no quantile function"
    if request.dimension > MAX_DIMENSION:
        return f"Sobol points serve up to {MAX_DIMENSION:,} dimensions"
    return None if 32 <= request.budget <= 2**47 else "Sobol points need n from 32 to 2**47"
