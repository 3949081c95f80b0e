"""The default's policy: the learners in the order of their turns, when each is passed over, and on what terms."""

from collections.abc import Callable
from typing import NamedTuple

from xpmc._backends import Record, Static
from xpmc._designs.base import Request
from ..learners.laplace.learner import LaplaceLearner
from ..learners.map import MapLearner
from ..learners.mixture.learner import MOST_SEARCHED_DIMENSIONS, MixtureLearner
from ..learners.mixture.searcher import SOUND_SEARCH
from ..learners.ridge import RidgeLearner
from ..learners.rotation import RotationLearner
from ..learners.shift.learner import MOST_SHIFTED_DIMENSIONS, ShiftLearner
from ..learners.tensor.learner import MOST_INTERPOLATED_DIMENSIONS, TensorLearner
from ..learners.transport.learner import MOST_TRANSPORTED_DIMENSIONS, TransportLearner
from ..pilot.protocols import Learner
from ..pilot.stages import is_transform, is_weighted
from .budgets import fits_in_memory
from .contest import Contest, Offer
from .peak_need import FEWEST_AXES, has_rare_numerator, is_sharp_likelihood, offer_laplace, offer_transport
from .search_need import offer_search

MOST_STAGES = 2  # each further place in the stack costs another first look
NOTHING_LEFT = 1e-4  # a control with a better score leaves the later learners nothing worth their time
_RIDGE_NEEDED = 0.02  # if a rival has a better score, a ridge is not worth the time of its fit
_STILL_SPARSE = 1 / 8  # if more of the points carry the sum under a stage, a map on top would gain little
_FEW_INPUTS = 128  # up to here the mixture's search is the more accurate; at 160 it doubts half of its results


class Veto(NamedTuple):
    reason: str
    applies: Callable[[Contest], bool]


def _beyond(most: int) -> Veto:
    """A veto past `most` dimensions, except after a rotation, when only the first axis is fitted."""
    return Veto(f"it is slow past {most} dimensions", lambda c: c.pilot.dimension > most and not c.survey.is_rotated)


def _needs_search(c: Contest) -> bool:
    can_search = c.pilot.dimension <= MOST_SEARCHED_DIMENSIONS or ShiftLearner.tag not in c.unfit
    return c.survey.previous is None and can_search and c.survey.is_blind


def _is_evened_out(c: Contest) -> bool:
    return c.survey.previous is not None and not c.survey.previous.share() < _STILL_SPARSE


STACKED = Veto("it gains nothing on top of another stage", lambda c: c.survey.previous is not None)
ON_WEIGHTS = Veto("it gains nothing on top of weights", lambda c: STACKED.applies(c) and not c.survey.is_rotated)
EVENED_OUT = Veto("the first stage left no peak to aim at", _is_evened_out)
BLIND = Veto("too few points carry the sum to fit it", _needs_search)
RARE_EVENT = Veto("nearly all the terms are 0", lambda c: _needs_search(c) and c.survey.is_mostly_zero)
UNTRACED = Veto("it is tried only under a JAX trace, in the tensor's place", lambda c: not c.pilot.traced)
FLOAT32 = Veto("float32 has too few digits for it", lambda c: c.pilot.be.bits < 64)
NEAR_OVERFLOW = Veto("f is too large to multiply safely", lambda c: not (c.pilot.baseline.scales < 2.0**600).all())
MANY_OUTPUTS = Veto("it is slow past 8 outputs", lambda c: c.pilot.baseline.columns.shape[0] > 8)
NOT_SCALAR = Veto("it serves one output, with no controls", lambda c: c.pilot.baseline.columns.shape[:2] != (1, 1))
NO_SLOPE = Veto("f is mostly 0, so it has no slope to follow", lambda c: c.survey.is_mostly_zero)
FEW_AXES = Veto("in so few dimensions, a mixture can follow any shape", lambda c: c.pilot.dimension <= FEWEST_AXES)
LIKELIHOOD = Veto("a sharp likelihood of so many parameters needs a search", is_sharp_likelihood)
ON_TOP = Veto(STACKED.reason, lambda c: STACKED.applies(c) and not has_rare_numerator(c))
IN_A_PLANE = Veto("in one or two dimensions, Sobol points leave it little to gain", lambda c: c.pilot.dimension <= 2)
COMMON = Veto("the event is not rare", lambda c: not c.survey.is_blind)
WIDE_EVENT = Veto("a shift suits so many inputs better", lambda c: ShiftLearner.tag not in c.unfit and _needs_search(c))
ON_SHIFT = Veto("it gains nothing on top of a shift", lambda c: ShiftLearner.tag in c.pilot.state.tags)


def _offer_tensor(learner: Learner, c: Contest) -> Offer:
    """It leaves an eighth for the others. If f is very peaked and the fit fails, a search must still have room."""
    spare, is_peaked = c.pilot.spare, c.survey.previous is None and c.survey.is_sparse_throughout
    return Offer(learner, min(spare * 2 // 3, spare - SOUND_SEARCH) if is_peaked else spare * 7 // 8)


def _offer_map(learner: Learner, c: Contest) -> Offer:
    """It leaves a round for the rotation, where there can be one."""
    return Offer(learner._replace(spare_rounds=int(c.pilot.dimension > 2)))


def _offer_ridge(learner: Learner, c: Contest) -> Offer:
    """An unweighted trial serves as its sample. A trace cannot skip the turn, so the run itself skips the fit."""
    trials = [trial for stage, trial, *_ in c.candidates if is_transform(stage) and not is_weighted(stage)]
    wanted = (c.best_score() >= _RIDGE_NEEDED) & ~c.is_peaked()
    return Offer(learner._replace(sample=trials[-1] if trials else None, wanted=wanted))


def _offer_shift(learner: Learner, c: Contest) -> Offer:
    return Offer(learner, needed_because="only a search can find the mass")


class Row(Record):
    learner: Learner
    unless: Static[tuple[Veto, ...]] = ()
    """They are tested in order, and the first that applies is the reason that `Estimate.explain` gives."""
    offer: Static[Callable[[Learner, Contest], Offer | str] | None] = None
    """The terms of its turn, or why it gets none. By default it may spend all that the pilot has left."""


POLICY = [
    Row(
        learner=TensorLearner(),
        unless=(ON_WEIGHTS, _beyond(MOST_INTERPOLATED_DIMENSIONS), FLOAT32, MANY_OUTPUTS, RARE_EVENT, NEAR_OVERFLOW),
        offer=_offer_tensor,
    ),
    Row(learner=MapLearner(), unless=(BLIND, LIKELIHOOD, ON_SHIFT, EVENED_OUT), offer=_offer_map),
    Row(learner=RotationLearner(), unless=(IN_A_PLANE, STACKED, BLIND, LIKELIHOOD)),
    Row(learner=RidgeLearner(), unless=(UNTRACED, IN_A_PLANE, _beyond(64), FLOAT32, NOT_SCALAR), offer=_offer_ridge),
    Row(learner=LaplaceLearner(), unless=(STACKED, NO_SLOPE), offer=offer_laplace),
    Row(
        learner=TransportLearner(),
        unless=(STACKED, NO_SLOPE, FEW_AXES, _beyond(MOST_TRANSPORTED_DIMENSIONS)),
        offer=offer_transport,
    ),
    Row(learner=ShiftLearner(), unless=(STACKED, COMMON), offer=_offer_shift),
    Row(learner=MixtureLearner(), unless=(ON_TOP, _beyond(MOST_SEARCHED_DIMENSIONS), WIDE_EVENT), offer=offer_search),
]


def unfit_for_call(learner: Learner, request: Request) -> str | None:
    """What rules a learner out before f is called, by the call and its own declarations."""
    if learner.kind == "control" and request.no_controls_because:
        return request.no_controls_because
    is_shift = learner.tag == ShiftLearner.tag  # it holds no rounds, so it has room where the others have none
    if is_shift and not (request.is_event and (request.dimension or 1) > _FEW_INPUTS):
        return f"it serves only events and quantiles of over {_FEW_INPUTS} inputs, with no weights"
    if not (request.width <= MOST_SHIFTED_DIMENSIONS if is_shift else fits_in_memory(request)):
        return "a round of so many dimensions or outputs would take too much memory"
    least = learner.least_budget(request.dimension or 1)
    return f"it needs {least:,} evaluations, and had {request.budget:,}" if request.budget < least else None
