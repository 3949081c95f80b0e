"""Find out whether f at one point depends on the others of its block, as after a sum or a norm with no axis."""

import math
from collections.abc import Callable

from xpmc._backends import Array, Backend, compiled
from xpmc._distributions.impossible import FLOOR
from xpmc._statistics.checks.verdict import Check
from .pilot.observer import FIRST_LOOK, Pilot
from .pilot.rounds import Observation
from .pilot.stages import Points

ROWS = 4  # a sum over so small a block differs clearly from one over the whole round
ROUNDING = 1e-4  # f may work in float32
MATERIAL = 0.01  # of the values' range; a solver that shares its steps among the points differs by less


def check_coupling(pilot: Pilot) -> Check:
    """The baseline's largest terms are evaluated again by themselves."""
    be, baseline = pilot.be, pilot.baseline
    places, points = _largest(be, baseline.importance(), baseline.drawn)
    with pilot.spending_on(FIRST_LOOK):
        return compare_again(be, baseline.observation, places, lambda: pilot.observe(points), is_fixed=pilot.traced)


def compare_again(
    be: Backend, whole: Observation, places: Array, again: Callable[[], Observation], *, is_fixed: bool
) -> Check:
    """`again` evaluates those `places` of the `whole` alone. A random f differs each time, and passes.

    That takes a second call, which is always made if their number `is_fixed`.
    """
    differs = _differs(be, whole, places, first := again())
    if is_fixed or be.holds(be.xp.any(differs)):
        differs = differs & _repeats(be, first, again())
    return Check(differs)


@compiled
def _largest(be: Backend, sizes: Array, drawn: Points) -> tuple[Array, Points]:
    """The largest of each quarter of the points, which is quicker to find than the four largest."""
    xp, parts = be.xp, be.xp.reshape(sizes, (ROWS, -1))
    places = xp.reshape(be.arange(sizes.shape[0]), parts.shape)
    places = be.integers(xp.max(xp.where(parts < xp.max(parts, axis=1, keepdims=True), 0.0, places), axis=1))
    return places, Points(xp.take(drawn.values, places, axis=1))


@compiled
def _differs(be: Backend, whole: Observation, places: Array, again: Observation) -> Array:
    """For each output, whether f or its weight is materially other than it was at those `places` of the `whole`."""
    xp = be.xp

    def moved(before: Array, after: Array, are_logs: bool) -> Array:
        if are_logs:  # whether a stand-in is read as −∞ depends on the other points
            before, after = (be.clip(part, FLOOR, math.inf) for part in (before, after))
        before = before if whole.failed is None else xp.where(xp.isnan(before), after[:, :1], before)
        span = 1.0 if are_logs else xp.max(before, axis=1, keepdims=True) - xp.min(before, axis=1, keepdims=True)
        gaps = xp.abs(xp.take(before, places, axis=1) - after)
        if whole.failed is not None:  # a crash need not repeat
            gaps = xp.where(xp.take(whole.failed, places) + again.failed > 0, 0.0, gaps)
        return xp.any(gaps > MATERIAL * span + ROUNDING * xp.abs(after), axis=1)

    found = moved(whole.f, again.f, whole.log)
    if whole.margin is not None:
        found = moved(whole.margin, again.margin, False)
    if whole.other_log_weights is None:
        return found
    return found | moved(whole.other_log_weights, again.other_log_weights, True)


@compiled
def _repeats(be: Backend, first: Observation, second: Observation) -> Array:
    same = (first.f == second.f) & (first.log_weight == second.log_weight)
    return be.xp.all(same if first.margin is None else same & (first.margin == second.margin), axis=1)
