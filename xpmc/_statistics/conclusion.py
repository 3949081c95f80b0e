"""From an accumulator to an `Estimate`: read the value, run the checks, and restore the outputs' shape."""

import math
import operator
from typing import Any

from .._backends.base import Backend
from .._backends.trees import Array, Record, map_leaves
from .accumulator import Accumulator
from .estimate import Estimate
from .figures import Diagnostics, Trace
from .intervals import Basis
from .messages import LEAST_POINTS, OF_EVENT, OF_LOGS, OF_VALUES, WEIGHT_CV_LIMIT
from .moments import pool_groups
from .readout import Estimand, Reading, read, safe_sqrt
from .summary import Summary, exponent_of
from .tails import FEW_POINTS, Tails, read_tails
from .verdict import AMPLE_ESS, LEAST_ESS, Check, Checks, sampler_checks

MISMATCH_SCORE = 6.0
_MATERIAL_SHARE = 0.05
BOUND_SCORE = 4.0
"""Standard errors of allowance on each side, when a run is checked against its pilot."""


class PilotBound(Record):
    _static = ("rows",)
    least: Array
    """For each output, log₂ of a size that the pilot showed its mean term to exceed."""
    rows: int
    """The points in one round of the pilot."""


def conclude(
    be: Backend,
    accumulator: Accumulator,
    estimand: Estimand,
    rows: Array,
    evaluations: Array,
    bound: PilotBound | None = None,
    earlier: Checks | None = None,
) -> Estimate:
    """The estimate from `rows` points, which with the pilot cost `evaluations`. Its labels are left blank.

    The pilot's `earlier` checks have one flag, or one for each of the P outputs.
    """
    xp, terms, shaper = be.xp, accumulator.terms, Shaper(be, accumulator)
    reading = read(be, terms, estimand, rows)
    tails = read_tails(be, terms, rows, None if estimand.round_off is None else estimand.round_off > 0)
    hidden = None if accumulator.residuals is None else read_tails(be, accumulator.residuals, rows)
    if hidden is not None:
        tails = tails._replace(index=xp.maximum(tails.index, hidden.index), heavy=tails.heavy | hidden.heavy)
    if tails.shortfall is not None:
        lacking = _lacking(be, accumulator, reading, tails.shortfall, None if hidden is None else hidden.shortfall)
        reading = reading._replace(dof=_widened(be, reading, lacking / rows / rows))
    if accumulator.coarse:
        floor = reading.floor + 2.0**-23 * be.stop_gradient(xp.abs(reading.value))
        reading = reading._replace(stderr=xp.maximum(reading.stderr, floor), floor=floor)
    empty = None if estimand.mantissa is None else estimand.mantissa == 0
    if empty is not None and not be.surely(~empty):
        # An empty box has the integral 0 whatever f does on it.
        moot = empty & ~xp.isfinite(reading.value)
        reading = reading._replace(
            value=xp.where(moot, 0.0, reading.value), stderr=xp.where(empty, 0.0, reading.stderr)
        )
    ess, weight_cv = _weight_spread(be, accumulator.weights, rows)
    checks = _check(be, accumulator, estimand, reading, tails, rows, empty)
    if estimand.normalized:
        checks["weight_cv"] = _check_weights(weight_cv, ess)
        checks["small_ess"] = Check(ess < LEAST_ESS, ess)
    if bound is not None:
        checks["pilot_mismatch"] = _check_against(be, shaper, be.stop_gradient(terms), bound)
    for name, check in (earlier or {}).items():
        checks[name] = shaper.check(check.failed, shared=check.figures) if check.failed.ndim else check

    value = reading.value
    if not be.surely(xp.isfinite(value)):
        value = xp.where(xp.isfinite(value), value, math.nan)
    stderr, plain_std = shaper.error(reading.stderr), shaper.error(reading.plain_std)
    gain = xp.where(plain_std > 0, stderr / xp.where(plain_std > 0, plain_std, 1.0), 1.0)
    diagnostics = Diagnostics(
        tail_index=shaper.either(xp.max(tails.index, axis=-1), xp.maximum),
        ess=ess,
        weight_cv=weight_cv,
        nonfinite=accumulator.nonfinite,
        variance_ratio=be.stop_gradient(gain * gain * evaluations),
    )
    return Estimate(
        value=shaper.value(value),
        stderr=stderr,
        backend=be.name,
        diagnostics=diagnostics,
        coefficients=None if reading.coefficients is None else shaper.value(reading.coefficients.T),
        log_normalizer=(
            _log_normalizer(be, accumulator, estimand, rows, evaluations, earlier or {})
            if estimand.normalized
            else None
        ),
        cov=None if reading.cov is None else shaper.covariance(reading.cov),
        _basis=be.stop_gradient(_basis(be, shaper, estimand, reading, tails, rows, ess)),
        _checks=be.stop_gradient(checks),
        _part_errors=shaper.value(reading.stderr) if accumulator.complex else None,
        _traced_n=evaluations,
    )


def _lacking(
    be: Backend, accumulator: Accumulator, reading: Reading, of_terms: Array, of_residuals: Array | None
) -> Array:
    """For each output, the largest of the tails' shortfalls, in the units of its variance."""
    lacking = be.xp.max(of_terms if reading.exposure is None else of_terms * reading.exposure, axis=-1)
    if accumulator.residuals is None or of_residuals is None or reading.coefficients is not None:
        return lacking
    gap = exponent_of(be, accumulator.residuals)[:, 0] - exponent_of(be, accumulator.terms)[:, 0]
    return be.xp.maximum(lacking, be.ldexp(of_residuals[:, 0], 2 * gap))


def _widened(be: Backend, reading: Reading, lacking: Array) -> Array:
    """The degrees of freedom at which a 95% interval is as wide as if the variance had `lacking` added."""
    xp, variance = be.xp, be.stop_gradient(reading.variance)
    share = xp.where(variance > 0, lacking / variance, 0.0)
    if be.surely(share < _MATERIAL_SHARE):
        return reading.dof
    # Student's critical value is close to the normal one times 1 + 1.2/(dof − 0.8).
    stretch = (1 + 1.2 / (reading.dof - 0.8)) * xp.sqrt(1 + share)
    fewer = xp.minimum(be.clip(0.8 + 1.2 / (stretch - 1), 1.4, math.inf), reading.dof)
    return xp.where(share >= _MATERIAL_SHARE, fewer, reading.dof)


def read_trace(be: Backend, accumulator: Accumulator, estimand: Estimand, rows_per_unit: Array, spent: Array) -> Trace:
    """The running estimate. `spent` evaluations came before the first unit."""
    history, shaper = accumulator.terms.history, Shaper(be, accumulator)
    assert history is not None
    rows = history.count[:, 0, 0, 0] * rows_per_unit
    reading = read(be, accumulator.terms, estimand, rows[:, None], history)
    return Trace(n=rows + spent, value=shaper.value(reading.value), stderr=shaper.error(reading.stderr))


class Shaper:
    """Folds a last axis of P real outputs back into the integrand's shape."""

    def __init__(self, be: Backend, accumulator: Accumulator) -> None:
        self.be, self.accumulator = be, accumulator

    def either(self, flat: Array, combine: Any) -> Array:
        if self.accumulator.complex:
            half = flat.shape[-1] // 2
            flat = combine(flat[..., :half], flat[..., half:])
        return self.be.xp.reshape(flat, (*flat.shape[:-1], *self.accumulator.shape))

    def check(self, failed: Array, *own: Array, shared: tuple[Array, ...] = (), worst: Any = None) -> Check:
        """`worst` picks between the figures of a complex output's two parts; by default the larger."""
        figures = [self.either(figure, worst or self.be.xp.maximum) for figure in own]
        return Check.of_outputs(self.either(failed, operator.or_), *figures, shared=shared)

    def value(self, flat: Array) -> Array:
        return self.either(flat, lambda real, imag: real + 1j * imag)

    def error(self, flat: Array) -> Array:
        return self.either(flat, self.be.xp.hypot)

    def covariance(self, cov: Array) -> Array:
        if self.accumulator.complex:
            half = cov.shape[0] // 2
            cov = (cov[:half, :half] + cov[half:, half:]) + 1j * (cov[half:, :half] - cov[:half, half:])
        return self.be.xp.reshape(cov, self.accumulator.shape * 2)


def _check(
    be: Backend,
    accumulator: Accumulator,
    estimand: Estimand,
    reading: Reading,
    tails: Tails,
    rows: Array,
    empty: Array | None,
) -> Checks:
    xp, check = be.xp, Shaper(be, accumulator).check
    heavy, carriers, unseen = tails.heavy, tails.carriers, tails.all_zero[:, 0]
    if estimand.round_off is not None and (plain := accumulator.terms.plain) is not None:
        # A control from another run keeps the terms from 0, even if f is.
        unseen = unseen | ((plain.center[:, 0, 0] + plain.offset[:, 0, 0] == 0) & (plain.spread[:, 0, 0, 0] == 0))
    if accumulator.complex:
        half = unseen.shape[0] // 2
        unseen = xp.concat([unseen[:half] & unseen[half:]] * 2)
    if estimand.pivot is not None:
        unseen = unseen & (estimand.pivot == 0)
    if estimand.is_share:
        unseen, heavy = xp.zeros_like(unseen), xp.broadcast_to(heavy[:, -1:], heavy.shape)
        if estimand.round_off is not None:  # for a part that is 0, a control leaves only its own rounding
            carriers = xp.where(tails.highest - tails.lowest <= estimand.round_off, math.inf, carriers)
    spoiled = ~(xp.isfinite(reading.value) & xp.isfinite(reading.stderr))
    if estimand.ratio:
        unseen, spoiled = unseen | tails.all_zero[:, -1], spoiled & ~tails.all_zero[:, -1]
    too_few, vanished = rows < LEAST_POINTS, (reading.stderr == 0) & (reading.variance > 0)
    if empty is not None and not be.surely(~empty):
        unseen, heavy, too_few = unseen & ~empty, heavy & ~empty[:, None], too_few & ~xp.all(empty)
        carriers, vanished = xp.where(empty[:, None], math.inf, carriers), vanished & ~empty
    fewest, returned = (
        xp.min(carriers, axis=-1),
        OF_EVENT if estimand.probability else OF_LOGS if estimand.log else OF_VALUES,
    )
    checks = {
        "not_finite": check(spoiled, shared=(accumulator.nonfinite, accumulator.example, be.adopt(estimand.is_open))),
        "underflow": check(vanished),
        "too_few": Check(too_few, rows),
        "no_hits": check(unseen, shared=(rows, be.asarray(float(returned)))),
        "few_points": check(fewest < FEW_POINTS, fewest, worst=xp.minimum),
    }
    if estimand.probability:  # its mean exists, whatever its weights do
        checks["uneven_hits"] = check(xp.any(heavy, axis=-1))
    else:
        checks["heavy_tail"] = check(xp.any(heavy, axis=-1), xp.max(xp.where(heavy, tails.index, 0.0), axis=-1))
    if reading.control_scores is not None:
        scores = xp.max(reading.control_scores, axis=-1)
        checks["control_mismatch"] = check(scores > MISMATCH_SCORE, scores)
    if accumulator.faults is not None:
        checks |= sampler_checks(accumulator.faults)
    return checks


def _check_weights(cv: Array, ess: Array) -> Check:
    return Check((cv >= WEIGHT_CV_LIMIT) & (ess < AMPLE_ESS), cv, ess)


def _check_against(be: Backend, shaper: Shaper, terms: Summary, bound: PilotBound) -> Check:
    """Whether the pilot saw more than the run did. Seeing less is no fault: it was not yet adapted."""
    xp, (mean, spread) = be.xp, pool_groups(be, terms.points or terms.units)
    most = xp.abs(mean[:, 0]) + BOUND_SCORE * safe_sqrt(be, spread[:, 0, 0] / bound.rows)
    excess = bound.least - (xp.log2(most) + exponent_of(be, terms)[:, 0])
    return shaper.check(excess > 0, 2 ** xp.where(excess > 0, excess, 0.0))


def _weight_spread(be: Backend, weights: Summary | None, rows: Array) -> tuple[Array, Array]:
    """The effective sample size and CV; the worst, for a batch of boxes."""
    if weights is None:
        return rows, be.asarray(0.0)
    mean, spread = pool_groups(be, be.stop_gradient(weights.points or weights.units))
    cv = be.xp.max(safe_sqrt(be, spread[:, 0, 0]) / mean[:, 0])
    return rows / (1 + cv * cv), cv


def _basis(
    be: Backend, shaper: Shaper, estimand: Estimand, reading: Reading, tails: Tails, rows: Array, ess: Array
) -> Basis:
    xp, terms = be.xp, shaper.accumulator.terms
    groups = terms.units.offset.shape[1]
    units = be.asarray(float(groups)) if estimand.replicated else terms.units.count * groups
    lowest, highest = tails.lowest[:, 0], tails.highest[:, 0]
    if terms.exponent is not None or estimand.exponent is not None:
        power = exponent_of(be, terms)[:, 0] + (0.0 if estimand.exponent is None else estimand.exponent)
        factor = 1.0 if estimand.mantissa is None else estimand.mantissa
        ends = be.ldexp(lowest * factor, power), be.ldexp(highest * factor, power)
        lowest, highest = xp.minimum(*ends), xp.maximum(*ends)
    trials = rows
    if estimand.probability:
        trials = xp.where(ess > 0, ess, rows)
        if estimand.ratio and shaper.accumulator.weights is None:
            mean = pool_groups(be, terms.plain or terms.points or terms.units)[0][0, -1]
            trials = rows * be.ldexp(mean, exponent_of(be, terms)[0, -1])
    dof = reading.dof if reading.dof.ndim == 0 else shaper.either(reading.dof, xp.minimum)
    return Basis(
        dof=dof,
        units=units if estimand.units_per_row is None else rows * estimand.units_per_row,
        round_off=shaper.error(reading.floor),
        lowest=shaper.either(lowest, xp.minimum),
        highest=shaper.either(highest, xp.maximum),
        trials=trials,
        probability=estimand.probability,
        binomial=estimand.binomial,
        unbounded_because=estimand.unbounded_because,
        identical=estimand.identical,
    )


def _log_normalizer(
    be: Backend, accumulator: Accumulator, estimand: Estimand, rows: Array, evaluations: Array, earlier: Checks
) -> Estimate:
    """The log of the mean weight, with its delta-method error."""
    weights = accumulator.weights
    assert weights is not None
    blank = dict.fromkeys(("known", "coefficients", "mantissa", "exponent", "pivot", "round_off"))
    # The last column of an audit holds the weights.
    audit = None if estimand.audit is None or estimand.audit.is_remainder else estimand.audit
    audit = map_leaves(lambda logs: logs[:1, -1:, :] - exponent_of(be, weights)[0, 0], audit)
    of_weights = estimand._replace(
        audit=audit, ratio=False, probability=False, binomial=False, normalized=False, **blank
    )
    unscaled = accumulator._replace(shape=(), complex=False, terms=weights._replace(exponent=None), residuals=None)
    of_any_output = {name: Check(be.xp.any(check.failed), *check.figures) for name, check in earlier.items()}
    mean = conclude(be, unscaled, of_weights, rows, evaluations, None, of_any_output)
    value = be.xp.log(mean.value) + exponent_of(be, weights)[0, 0] * math.log(2)
    cv, ess = mean.diagnostics.weight_cv, mean.diagnostics.ess
    tail = mean._checks["heavy_tail"]
    if accumulator.residuals is not None:  # a map hides the weights' tail too
        seen = read_tails(be, accumulator.residuals, rows)
        tail = Check(tail.failed | be.xp.any(seen.heavy), be.xp.maximum(tail.own_figures[0], be.xp.max(seen.index)))
    return mean._replace(
        value=value,
        stderr=mean.stderr / mean.value + be.eps * be.stop_gradient(be.xp.abs(value)),
        _checks={
            **mean._checks,
            "heavy_tail": tail,
            "small_ess": Check(ess < LEAST_ESS, ess),
            "weight_cv": _check_weights(cv, ess),
        },
    )
