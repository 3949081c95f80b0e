"""From an accumulator to an `Estimate`: read the value, run the checks, and restore the outputs' shape."""

import math

from xpmc._backends import Array, Backend, map_leaves
from xpmc._statistics.accumulator import Accumulator
from xpmc._statistics.checks.sample import PilotBound, check_against_pilot, check_sample, check_weights
from xpmc._statistics.checks.tails import TailFigures, read_tails
from xpmc._statistics.checks.unseen import MATERIAL_UNSAMPLED, learned_tail
from xpmc._statistics.checks.verdict import Check, Checks
from xpmc._statistics.intervals import Basis
from xpmc._statistics.moments import pool_groups
from xpmc._statistics.readout import Estimand, Reading, read, safe_sqrt
from xpmc._statistics.shaper import Shaper
from xpmc._statistics.summary import Summary, exponent_of
from .estimate import Estimate
from .figures import Diagnostics, Trace

_MATERIAL_SHARE = 0.05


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
    corrected = None if estimand.round_off is None else estimand.round_off > 0
    tails = read_tails(be, terms, rows, corrected, are_squares=estimand.is_share)
    learned = None
    if terms.plain is not None and estimand.replicated and not estimand.is_region:
        learned = learned_tail(be, be.stop_gradient(terms), tails.index, rows)
        tails = tails._replace(deficit=None if tails.deficit is None else tails.deficit + learned.deficit)
    residuals = None if accumulator.residuals is None else read_tails(be, accumulator.residuals, rows)
    if residuals is not None:
        tails = tails._replace(index=xp.maximum(tails.index, residuals.index), heavy=tails.heavy | residuals.heavy)
    if tails.deficit is not None:
        deficit = _deficit(be, accumulator, reading, tails.deficit, None if residuals is None else residuals.deficit)
        reading = reading._replace(dof=_widened(be, reading, deficit / rows / rows))
    if accumulator.coarse:
        floor = reading.floor + 2.0**-23 * be.stop_gradient(xp.abs(reading.value))
        reading = reading._replace(stderr=xp.maximum(reading.stderr, floor), floor=floor)
    empty = None if estimand.mantissa is None else estimand.mantissa == 0
    if empty is not None and not be.never(empty):
        # An empty box has the integral 0 whatever f does on it.
        value = xp.where(empty & ~xp.isfinite(reading.value), 0.0, reading.value)
        reading = reading._replace(value=value, stderr=xp.where(empty, 0.0, reading.stderr))
    ess, weight_cv = _weight_spread(be, accumulator.weights, rows)
    checks, log_normalizer = check_sample(be, accumulator, estimand, reading, tails, rows, empty), None
    if estimand.normalized:
        checks |= check_weights(weight_cv, ess)
        log_normalizer = _log_normalizer(be, accumulator, estimand, rows, evaluations, earlier or {})
    if bound is not None or terms.plain is not None:
        checks["unsampled"] = shaper.check(reading.unsampled > MATERIAL_UNSAMPLED, reading.unsampled)
    if learned is not None:
        checks["poor_fit"] = shaper.check(learned.is_poor[:, -1 if estimand.ratio else 0])
    if bound is not None:
        checks["pilot_mismatch"] = check_against_pilot(be, shaper, be.stop_gradient(terms), bound)
    for name, check in (earlier or {}).items():
        checks[name] = shaper.check(check.failed, shared=check.figures) if check.failed.ndim else check

    value = reading.value
    if not be.surely(finite := xp.isfinite(value)):
        value = xp.where(finite, value, math.nan)
    stderr, plain_std = shaper.error(reading.stderr), shaper.error(reading.plain_std)
    varies = plain_std > 0
    gain = stderr / plain_std if be.surely(varies) else xp.where(varies, stderr / xp.where(varies, plain_std, 1.0), 1.0)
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
        log_normalizer=log_normalizer,
        cov=None if reading.cov is None else shaper.covariance(reading.cov),
        _basis=be.stop_gradient(_basis(be, shaper, estimand, reading, tails, rows, ess)),
        _checks=be.stop_gradient(checks),
        _part_errors=shaper.value(reading.stderr) if accumulator.complex else None,
        _residuals=None if reading.residuals is None else shaper.value(reading.residuals),
        _traced_n=evaluations,
    )


def _deficit(
    be: Backend, accumulator: Accumulator, reading: Reading, of_terms: Array, of_residuals: Array | None
) -> Array:
    """For each output, the largest of the tails' deficits, in the units of its variance."""
    deficit = be.xp.max(of_terms if reading.exposure is None else of_terms * reading.exposure, axis=-1)
    if accumulator.residuals is None or of_residuals is None or reading.coefficients is not None:
        return deficit
    gap = exponent_of(be, accumulator.residuals)[:, 0] - exponent_of(be, accumulator.terms)[:, 0]
    return be.xp.maximum(deficit, be.ldexp(of_residuals[:, 0], 2 * gap))


def _widened(be: Backend, reading: Reading, deficit: Array) -> Array:
    """The degrees of freedom at which a 95% interval is as wide as if the variance had `deficit` added."""
    xp, variance = be.xp, be.stop_gradient(reading.variance)
    share = xp.where(variance > 0, deficit / variance, 0.0)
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


def _weight_spread(be: Backend, weights: Summary | None, rows: Array) -> tuple[Array, Array]:
    """The effective sample size and CV; the worst, for a batch of boxes."""
    if weights is None:
        return rows, be.asarray(0.0)
    mean, spread = pool_groups(be, be.stop_gradient(weights.points or weights.units))
    cv = be.xp.max(safe_sqrt(be, spread[:, 0, 0]) / mean[:, 0])
    return rows / (1 + cv * cv), cv


def _basis(
    be: Backend, shaper: Shaper, estimand: Estimand, reading: Reading, tails: TailFigures, rows: Array, ess: Array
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
    unset = dict.fromkeys(("known", "coefficients", "mantissa", "exponent", "pivot", "round_off"))
    unset |= dict.fromkeys(("ratio", "probability", "binomial", "normalized", "skips_failures"), False)
    # The last column of an audit holds the weights.
    audit = None if estimand.audit is None or estimand.audit.is_remainder else estimand.audit
    audit = map_leaves(lambda logs: logs[:1, -1:, :] - exponent_of(be, weights)[0, 0], audit)
    unscaled = accumulator._replace(shape=(), complex=False, terms=weights._replace(exponent=None), residuals=None)
    of_any_output = {name: Check(be.xp.any(check.failed), *check.figures) for name, check in earlier.items()}
    mean = conclude(be, unscaled, estimand._replace(audit=audit, **unset), rows, evaluations, None, of_any_output)
    value = be.xp.log(mean.value) + exponent_of(be, weights)[0, 0] * math.log(2)
    tail = mean._checks["heavy_tail"]
    if accumulator.residuals is not None:  # under a map, a heavy tail of the weights may show only in the residuals
        seen = read_tails(be, accumulator.residuals, rows)
        tail = Check(tail.failed | be.xp.any(seen.heavy), be.xp.maximum(tail.own_figures[0], be.xp.max(seen.index)))
    stderr = mean.stderr / mean.value + be.eps * be.stop_gradient(be.xp.abs(value))
    checks = mean._checks | {"heavy_tail": tail} | check_weights(mean.diagnostics.weight_cv, mean.diagnostics.ess)
    residuals = map_leaves(lambda each: each / mean.value, mean._residuals)
    return mean._replace(value=value, stderr=stderr, _checks=checks, _residuals=residuals)
