"""Look for mass where a learned map would hardly ever draw.

A map sends few points to whatever its rounds missed, and its terms then agree on too small an answer. So a share of the
budget goes to points that ignore the map, half of them far out in the tails. What they find widens the error
bar. The same points test an interpolant, whose error bar is so small that any far region could spoil it.
"""

import math

from xpmc._backends import Array, Backend, compiled
from xpmc._designs.base import Request, floor_power_of_two
from xpmc._statistics.checks.unseen import Audit
from .pilot.observer import OutOfReach, Pilot
from .pilot.rounds import Observation
from .pilot.sizes import ROUND_NUMBERS, SLACK
from .pilot.stages import Control, Invertible, Points, Stage, is_control, is_invertible, rescaled
from .pilot.state import AdaptedState

_WIDE = 2.5  # normal scores so much wider reach about 8σ, where the cube ends
_LEAST_ROWS, _USUAL_ROWS = 32, 4096  # fewer points could show little, and the usual ones cost one replicate
_MOST_ROWS = 2**16  # they are sorted in memory


def audit_size(request: Request) -> int:
    wanted = _USUAL_ROWS // 2 if request.sequential else max(_USUAL_ROWS, request.budget * SLACK / 32)
    rows = int(min(wanted, request.budget * SLACK / 16, _MOST_ROWS, ROUND_NUMBERS // request.width))
    return floor_power_of_two(rows) if rows >= _LEAST_ROWS else 0


def audited_stages(adapted: AdaptedState) -> list[tuple[int, Stage]]:
    return [(i, stage) for i, stage in enumerate(adapted.stages) if is_invertible(stage) or stage.is_audited]


def audit(pilot: Pilot, adapted: AdaptedState, rows: int) -> Audit | None:
    """Of the first stage that needs it, on the integrand that it was learned for."""
    if not (rows and (audited := audited_stages(adapted))):
        return None
    be, (index, stage) = pilot.be, audited[0]
    if is_invertible(stage) and be.holds(~stage.starves(be)):
        return None
    # Under a trace, the stages in a list are alternatives and not a stack.
    pilot.state = pilot.state._replace(stages=adapted.stages[:index] if adapted.in_use is None else ())
    points = _half_widened(be, pilot.other_net(0, rows, purpose=1))
    pilot.allow(rows)
    try:
        with pilot.spending_on("audit"):
            seen = pilot.explore(points)
    except OutOfReach:
        return None
    if is_invertible(stage):
        return _of_map(be, stage, points, seen, be.adopt(True) if adapted.in_use is None else adapted.in_use[index])
    assert is_control(stage)
    return _of_control(be, stage, points, seen)


@compiled
def _half_widened(be: Backend, net: Points) -> Points:
    """Every other point is moved outward, and each half is still a net. The weights are those of the blend."""
    xp, (dimension, rows) = be.xp, net.values.shape
    z = net.in_space(be, "normal").values * (1 + (_WIDE - 1) * (be.arange(rows) % 2))
    wide = xp.sum(z * z, axis=0) * ((1 - _WIDE**-2) / 2) - dimension * math.log(_WIDE)
    return Points(z, "normal", log_weight=math.log(2) - xp.logaddexp(0 * wide, wide))


@compiled
def _of_map(be: Backend, stage: Invertible, points: Points, seen: Observation, in_use: Array) -> Audit:
    log_weight = stage.log_weight_at(be, points.in_space(be, stage.space).values) - points.log_weight
    return _ranked(be, be.xp.where(in_use, seen.columns * seen.jacobian, 0.0), log_weight, seen)


@compiled
def _of_control(be: Backend, stage: Control, points: Points, seen: Observation) -> Audit | None:
    xp, terms, log_weight = be.xp, seen.columns * seen.jacobian, points.log_weight
    assert log_weight is not None
    correction = stage.centered(be, points.in_space(be, "cube").values)
    if correction.shape != terms.shape:
        return None
    weights = xp.exp(log_weight)
    left = terms - rescaled(be, correction, stage.exponent, seen.shift) * weights
    left = xp.where(xp.isfinite(left), left, 0.0)
    left = left - weights * (xp.sum(left, axis=-1, keepdims=True) / xp.sum(weights))
    return _ranked(be, left, -log_weight, seen)._replace(is_remainder=True)


def _ranked(be: Backend, weighted: Array, log_weight: Array, seen: Observation) -> Audit:
    """`log_weight` turns the audit's `weighted` terms into those that the run would have."""
    xp, rows = be.xp, seen.jacobian.shape[0]
    sizes = xp.where(xp.isfinite(weighted), xp.abs(weighted), 0.0)
    terms = xp.where(sizes > 0, xp.log2(sizes) + log_weight / math.log(2), -math.inf)
    ranks = sorted({min(round(1.5**k), rows) - 1 for k in range(math.ceil(math.log(rows, 1.5)))})
    order = be.falling_order(terms)
    masses = xp.cumulative_sum(xp.take_along_axis(sizes, order, axis=-1) / rows, axis=-1)
    terms = xp.take_along_axis(terms, order, axis=-1)
    shift, kept = 0.0 if seen.shift is None else seen.shift[..., None], be.integers(ranks)
    return Audit(terms=xp.take(terms, kept, axis=-1) + shift, masses=xp.log2(xp.take(masses, kept, axis=-1)) + shift)
