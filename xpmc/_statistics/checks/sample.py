"""The checks of a run's own terms and weights, and of their agreement with its pilot."""

import math

from xpmc._backends import Array, Backend, Record, Static
from ..accumulator import Accumulator
from ..moments import pool_groups
from ..readout import Estimand, Reading, safe_sqrt
from ..shaper import Shaper
from ..summary import Summary, exponent_of
from .advice import OF_EVENT, OF_LOGS, OF_SPREAD, OF_VALUES
from .messages import LEAST_POINTS, WEIGHT_CV_LIMIT
from .tails import FEW_POINTS, TailFigures
from .verdict import AMPLE_ESS, LEAST_ESS, Check, Checks, sampler_checks

MISMATCH_SCORE = 6.0
BOUND_SCORE = 4.0
"""Standard errors of allowance on each side, when a run is checked against its pilot."""


class PilotBound(Record):
    least: Array
    """For each output, log₂ of a size that the pilot showed its mean term to exceed."""
    rows: Static[int]
    """The points in one round of the pilot."""


def check_sample(
    be: Backend,
    accumulator: Accumulator,
    estimand: Estimand,
    reading: Reading,
    tails: TailFigures,
    rows: Array,
    empty: Array | None,
) -> Checks:
    xp, check = be.xp, Shaper(be, accumulator).check
    heavy, effective_terms = tails.heavy, tails.effective_terms
    # The numerator of a share may well be 0, so there the denominator is looked at.
    needed = -1 if estimand.is_share else 0
    unseen = tails.all_zero[:, needed]
    if estimand.round_off is not None and (plain := accumulator.terms.plain) is not None:
        # A control learned in another run makes the terms nonzero even if f is 0, so look at f without it.
        mean, variance = (plain.center + plain.offset)[:, 0, needed], plain.spread[:, 0, needed, needed]
        unseen = unseen | ((mean == 0) & (variance == 0))
    if accumulator.complex:
        half = unseen.shape[0] // 2
        unseen = xp.concat([unseen[:half] & unseen[half:]] * 2)
    if estimand.pivot is not None:
        unseen = unseen & (estimand.pivot == 0)
    if estimand.is_share:
        heavy = xp.broadcast_to(heavy[:, -1:], heavy.shape)
        is_slight = tails.all_zero
        if estimand.round_off is not None:  # if a numerator is 0, its terms are only the control's round-off
            is_slight = tails.highest - tails.lowest <= estimand.round_off
        never_seen = _never_seen(be, tails.all_zero[:, 0], ~is_slight[:, 0], accumulator.shape)
        effective_terms = xp.where(never_seen, 0.0, effective_terms)
        effective_terms = (
            effective_terms if estimand.round_off is None else xp.where(is_slight, math.inf, effective_terms)
        )
    if estimand.skips_failures:
        # A few failures skew a denominator that is otherwise even, but they do not carry it.
        mean = pool_groups(be, accumulator.terms.points or accumulator.terms.units)[0]
        is_even = (be.arange(mean.shape[1]) == mean.shape[1] - 1) & (2 * mean > tails.highest)
        effective_terms = xp.where(is_even, math.inf, effective_terms)
    spoiled = ~(xp.isfinite(reading.value) & xp.isfinite(reading.stderr))
    if estimand.ratio:
        unseen, spoiled = unseen | tails.all_zero[:, -1], spoiled & ~tails.all_zero[:, -1]
    too_few, vanished = rows < LEAST_POINTS, (reading.stderr == 0) & (reading.variance > 0)
    if empty is not None and not be.never(empty):
        unseen, heavy, too_few = unseen & ~empty, heavy & ~empty[:, None], too_few & ~xp.all(empty)
        effective_terms, vanished = xp.where(empty[:, None], math.inf, effective_terms), vanished & ~empty
    fewest = xp.min(effective_terms, axis=-1)
    returned = OF_EVENT if estimand.probability else OF_LOGS if estimand.log else OF_VALUES
    returned = OF_SPREAD if estimand.is_share else returned
    checks = {
        "not_finite": check(spoiled, shared=(accumulator.nonfinite, accumulator.example, be.adopt(estimand.is_open))),
        "underflow": check(vanished),
        "too_few": Check(too_few, rows),
        "no_hits": check(unseen, shared=(rows, be.asarray(float(returned)))),
        "few_points": check(fewest < FEW_POINTS, fewest, worst=xp.minimum),
    }
    if estimand.probability:  # a probability is finite however heavy the tail of the weights, so the message differs
        checks["uneven_hits"] = check(xp.any(heavy, axis=-1))
    else:
        checks["heavy_tail"] = check(xp.any(heavy, axis=-1), xp.max(xp.where(heavy, tails.index, 0.0), axis=-1))
    if reading.control_scores is not None:
        scores = xp.max(reading.control_scores, axis=-1)
        checks["control_mismatch"] = check(scores > MISMATCH_SCORE, scores)
    if accumulator.faults is not None:
        checks |= sampler_checks(accumulator.faults)
    return checks


def _never_seen(be: Backend, all_zero: Array, varies: Array, shape: tuple[int, ...]) -> Array:
    """(P, 1). The Sobol indices whose terms were all 0, although their inputs matter.

    A first-order index needs its input to matter at both points of a pair, and a second-order one needs an input at
    each. That is rarer than what the total indices need.
    """
    xp, places = be.xp, be.arange(shape[1])
    all_zero, varies = (xp.reshape(flags, (*shape[:2], -1)) for flags in (all_zero, varies))
    matters = varies[1:2, ...]
    pairs = [matters & matters[0, :, None, :] & (places[:, None] != places)[..., None]] if shape[0] > 2 else []
    return xp.reshape(all_zero & xp.concat([matters, matters & ~matters, *pairs]), (-1, 1))


def check_weights(cv: Array, ess: Array) -> Checks:
    is_degenerate = (cv >= WEIGHT_CV_LIMIT) & (ess < AMPLE_ESS)
    return {"weight_cv": Check(is_degenerate, cv, ess), "small_ess": Check(ess < LEAST_ESS, ess)}


def check_against_pilot(be: Backend, shaper: Shaper, terms: Summary, bound: PilotBound) -> Check:
    """Fails if the run's mean is below the pilot's lower bound. A pilot that found less may just have missed mass."""
    xp, (mean, spread) = be.xp, pool_groups(be, terms.points or terms.units)
    # Where terms have both signs, it may have missed a part that cancels, and then bounds only their mean size.
    cancels = (xp.min(terms.lows[:, 0, :], axis=-1) < 0) & (xp.max(terms.highs[:, 0, :], axis=-1) > 0)
    size = xp.hypot(mean[:, 0], xp.where(cancels, safe_sqrt(be, spread[:, 0, 0]), 0.0))
    most = size + BOUND_SCORE * safe_sqrt(be, spread[:, 0, 0] / bound.rows)
    excess = bound.least - (xp.log2(most) + exponent_of(be, terms)[:, 0])
    return shaper.check(excess > 0, 2 ** xp.where(excess > 0, excess, 0.0))
