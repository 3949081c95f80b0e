"""The methods that learn. What they learn is frozen before the run, so the estimate is unbiased."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from xpmc import _arguments
from xpmc._designs.base import Method, PointSet, Request, floor_power_of_two
from xpmc._designs.directions import MAX_DIMENSION
from xpmc._designs.plain import Plain
from xpmc._designs.sobol import FEWEST_REPLICATES, Sobol, SobolPoints, net_layout
from xpmc._designs.stratified import StratifiedPoints
from .audit import audit_size
from .learners.map import DEFENSIVE, MapLearner
from .learners.mixture.learner import MixtureLearner
from .learners.tensor.learner import MOST_INTERPOLATED_DIMENSIONS, TensorLearner
from .neyman import NeymanLearning
from .pilot.evaluations import MOST_SEARCHED_DIMENSIONS, Learner
from .policy.table import BRIEF_LEARNERS, LEARNERS, without_controls
from .policy.turns import Auditing, Learning, StageLearning
from .scan import scan_size

MAX_ADAPTED_DIMENSION = 1024
_ROUNDS, _PILOT_SHARE = 6, 0.1875
_ROUND_NUMBERS = 2**20  # a round is held in memory
_AMPLE_NUMBERS = 2**17  # larger rounds teach little more, and their time shows
_LARGEST_ROUND, _SEQUENTIAL_PILOT = 2**14, 6 * 2**11
_MOST_PILOT_SHARE, _MOST_SEQUENTIAL_PILOT = 0.7, 2**16  # only a search for several modes comes near these
_LEAST_AUTO_ROUND = 256
_USUAL_AUTO_ROUND, _LONG_RUN_ROUNDS = 4096, 512  # a pilot's point costs ten of the run's, and may be in vain
_BRIEF_ROUNDS, _BRIEF_SHARE, _LEAST_BRIEF_ROUND = 2, 1 / 8, 128  # the baseline then takes the place of one replicate
_FIRST_LOOK = 8192  # under a map a singularity shows only within one bin, which must hold enough points


class Plan(NamedTuple):
    point_set: PointSet
    learning: Learning | None = None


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


def _round_size(request: Request, rounds: int, share: float) -> int:
    budget = int(request.budget * share * 1.15)  # probes must not halve the rounds of a round n
    budget = min(budget, _SEQUENTIAL_PILOT) if request.sequential else budget
    dimension = request.dimension or 1
    ample = min(max(_AMPLE_NUMBERS // dimension, 32 * dimension), _LARGEST_ROUND)
    return floor_power_of_two(min(budget // rounds, ample, _ROUND_NUMBERS // request.width))


def _learning(request: Request, learners: tuple[Learner, ...], required: bool, rounds: int, size: int) -> StageLearning:
    most = int(request.budget * _MOST_PILOT_SHARE)
    return StageLearning(
        learners=learners if request.takes_controls else without_controls(learners),
        required=required,
        rounds=rounds,
        round_size=size,
        pilot_size=rounds * size,
        pilot_budget=min(most, _MOST_SEQUENTIAL_PILOT) if request.sequential else most,
        budget=request.budget,
        audit_size=audit_size(request),
        scan_size=scan_size(request),
        open_limits=request.open_limits,
    )


def replicates_under_stages(request: Request, name: str, pilot_size: int, replicates: int | None = None) -> PointSet:
    """Longer replicates are more accurate. Only a long run, where that saves real time, trades its error bar's
    steadiness for them; a tolerance needs that steadiness to stop well."""
    budget = request.budget - pilot_size
    least = FEWEST_REPLICATES if budget >= 2**19 and not request.sequential else 11
    fields = net_layout(replace(request, budget=budget), replicates, name, least)
    return SobolPoints(name=name, first_look=_FIRST_LOOK, **fields)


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
    rounds: int = _ROUNDS
    pilot: float = _PILOT_SHARE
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
        if (request.dimension or 1) > MAX_ADAPTED_DIMENSION:
            raise ValueError(
                f"method='vegas' adapts up to {MAX_ADAPTED_DIMENSION:,} dimensions, "
                f"not {request.dimension:,}; use 'auto'"
            )
        size = _round_size(request, self.rounds, self.pilot)
        if size < 32:
            return Plan(self._fixed()._plan(request))
        learning = _learning(request, (MapLearner(bins=self.bins, defensive=self.defensive),), True, self.rounds, size)
        most = learning.pilot_size + learning.scan_size
        learning = learning._replace(pilot_budget=most)
        if self.replicates is not None:
            learning = learning._replace(pilot_size=most + learning.audit_size, keeps_replicates=True)
        return Plan(replicates_under_stages(request, self._name, learning.pilot_size, self.replicates), learning)

    def _fixed(self) -> Method:
        return Sobol(self.replicates)


@dataclass(frozen=True)
class Tempered(AdaptiveMethod):
    """A mixture proposal that is learned by tempering, under scrambled Sobol points."""

    _name = "tempered"

    def _plan_learning(self, request: Request) -> Plan:
        if (request.dimension or 1) > MOST_SEARCHED_DIMENSIONS:
            raise ValueError(
                f"method='tempered' searches up to {MOST_SEARCHED_DIMENSIONS} dimensions, "
                f"not {request.dimension:,}; use 'auto'"
            )
        size = min(_round_size(request, _ROUNDS, _PILOT_SHARE), 1024)
        if size < 32:
            return Plan(self._fixed()._plan(request))
        learning = _learning(request, (MixtureLearner(),), True, 2, size)
        return Plan(replicates_under_stages(request, self._name, learning.pilot_size), learning)


@dataclass(frozen=True)
class Tensor(AdaptiveMethod):
    """A low-rank interpolant as a control variate, under scrambled Sobol points."""

    _name = "tensor"

    def _plan_learning(self, request: Request) -> Plan:
        if (request.dimension or 1) > MOST_INTERPOLATED_DIMENSIONS:
            raise ValueError(
                f"method='tensor' interpolates in up to {MOST_INTERPOLATED_DIMENSIONS} dimensions, "
                f"not {request.dimension:,}; use 'auto'"
            )
        size = min(_round_size(request, _BRIEF_ROUNDS, _BRIEF_SHARE), 1024)
        if size < 32:
            return Plan(self._fixed()._plan(request))
        learning = _learning(request, (TensorLearner(),), True, 2, size)
        return Plan(replicates_under_stages(request, self._name, learning.pilot_size), learning)


@dataclass(frozen=True)
class Interpolation(AdaptiveMethod):
    """For a caller that wants the interpolant itself. It spends only what that takes, and next to nothing on a mean."""

    required: bool = False
    _name = "tensor"

    def _plan_learning(self, request: Request) -> Plan:
        for_the_mean = _LEAST_BRIEF_ROUND // 4
        point_set, spare = Sobol(2)._plan(replace(request, budget=for_the_mean)), request.budget - for_the_mean
        size = min(_round_size(request, _BRIEF_ROUNDS, _BRIEF_SHARE), 512)
        if size < 32 or (request.dimension or 1) > MOST_INTERPOLATED_DIMENSIONS:
            return Plan(point_set)
        learning = _learning(request, (TensorLearner(),), self.required, 2, size)
        return Plan(point_set, learning._replace(pilot_budget=spare, audit_size=0, keeps_replicates=True))


@dataclass(frozen=True)
class Auto(AdaptiveMethod):
    """Sobol points, with the stages that did best in the pilot."""

    _name = "auto"

    def _plan_learning(self, request: Request) -> Plan:
        dimension, size = request.dimension or 1, _round_size(request, _ROUNDS, _PILOT_SHARE)
        if not _suits_nets(request):
            return Plan(Plain()._plan(request))
        if dimension > MAX_ADAPTED_DIMENSION:
            return Plan(Sobol()._plan(request))
        if size < max(_LEAST_AUTO_ROUND, 4 * dimension):
            return _brief_plan(request)
        most = max(min(_USUAL_AUTO_ROUND, _AMPLE_NUMBERS // 2 // dimension), 32 * dimension)
        size = min(size, floor_power_of_two(max(most, request.budget // _LONG_RUN_ROUNDS)))
        learning = _learning(request, tuple(LEARNERS), False, _ROUNDS, size)
        return Plan(replicates_under_stages(request, self._name, learning.pilot_size), learning)


@dataclass(frozen=True)
class Reuse(AdaptiveMethod):
    """For `method=est.learned`: the default's points, with no pilot. That is None if nothing was learned."""

    has_stages: bool = False
    needs_audit: bool = False
    _name = "learned"

    def _plan_learning(self, request: Request) -> Plan:
        if self.has_stages:
            rows = audit_size(request) if self.needs_audit else 0
            return Plan(
                replicates_under_stages(request, self._name, rows),
                Auditing(pilot_size=rows, budget=request.budget) if rows else None,
            )
        return Plan((Sobol() if _suits_nets(request) else Plain())._plan(request))


def _brief_plan(request: Request) -> Plan:
    """A short run can spare one round, for the learners that change an answer and do not merely sharpen it."""
    size = _round_size(request, _BRIEF_ROUNDS, _BRIEF_SHARE)
    if size < max(_LEAST_BRIEF_ROUND, 4 * (request.dimension or 1)):
        return Plan(Sobol()._plan(request))
    learning = _learning(request, tuple(BRIEF_LEARNERS), False, _BRIEF_ROUNDS, size)
    return Plan(
        Sobol()._plan(replace(request, budget=request.budget - size)), learning._replace(pilot_size=size, is_brief=True)
    )


def _suits_nets(request: Request) -> bool:
    return request.dimension is not None and request.dimension <= MAX_DIMENSION and 32 <= request.budget <= 2**47
