"""From a tally to an `Estimate`: read the value, run the checks, and restore the outputs' shape."""

import math
from typing import Any, ClassVar, NamedTuple

from .._backends.base import Backend
from .._backends.trees import Array
from .estimate import Diagnostics, Estimate, Trace
from .intervals import Basis
from .moments import pool_lanes
from .readout import Estimand, Reading, read, safe_sqrt
from .summary import Summary, exponent_of
from .tails import FEW_POINTS, Tails, read_tails
from .tally import Tally
from .verdict import LEAST_ESS, LEAST_POINTS, WEIGHT_CV_LIMIT, Finding, finding, sampler_findings

_MISMATCH_SCORE = 6.0
_MATERIAL_SHARE = 0.05
AUDIT_SCORE = 4.0


class Audit(NamedTuple):
    least: Array
    """For each output, log₂ of a size that pilots showed its mean term to exceed."""
    rows: int
    """The points in one round of pilots."""
    noise: Array | None
    """If a learned control variate was taken from the terms, the round-off in its mean; otherwise 0 or None."""


class Question(Estimand):
    """An estimand, with what the verdict and the intervals need to know about the call."""

    _static: ClassVar[tuple[str, ...]] = (
        *Estimand._static,
        "probability",
        "binomial",
        "normalized",
        "unbounded_because",
        "identical",
    )
    probability: bool
    binomial: bool
    normalized: bool
    """Whether the weights are self-normalised."""
    unbounded_because: str | None
    identical: bool
    units_per_row: Array | None
    """For strata, the effective number of independent units for each row."""


def conclude(
    be: Backend, tally: Tally, question: Question, rows: Array, evaluations: Array, audit: Audit | None = None
) -> Estimate:
    """The estimate from `rows` points, which with pilots cost `evaluations`. Its labels are left blank."""
    xp, terms = be.xp, tally.terms
    noise = None if audit is None else audit.noise
    reading = read(be, terms, question, rows, noise=noise)
    tails = read_tails(be, terms, rows, None if noise is None else noise > 0)
    hidden = None if tally.residuals is None else read_tails(be, tally.residuals, rows)
    if hidden is not None:
        tails = tails._replace(index=xp.maximum(tails.index, hidden.index), heavy=tails.heavy | hidden.heavy)
    if tails.shortfall is not None:
        lacking = _lacking(be, tally, reading, tails.shortfall, None if hidden is None else hidden.shortfall)
        reading = reading._replace(dof=_widened(be, reading, lacking / rows / rows))
    if tally.coarse:
        floor = reading.floor + 2.0**-23 * be.stop_gradient(xp.abs(reading.value))
        reading = reading._replace(stderr=xp.maximum(reading.stderr, floor), floor=floor)
    empty = None if question.mantissa is None else question.mantissa == 0
    if empty is not None and not be.surely(~empty):
        # An empty box has the integral 0 whatever f does on it.
        moot = empty & ~xp.isfinite(reading.value)
        reading = reading._replace(
            value=xp.where(moot, 0.0, reading.value), stderr=xp.where(empty, 0.0, reading.stderr)
        )
    ess, weight_cv = _weight_spread(be, tally.weights, rows)
    findings = _check(be, tally, question, reading, tails, rows, empty)
    if question.normalized:
        findings["weight_cv"] = finding(weight_cv >= WEIGHT_CV_LIMIT, weight_cv, ess)
        findings["small_ess"] = finding(ess < LEAST_ESS, ess)
    if audit is not None:
        findings["pilot_mismatch"] = _check_against(be, be.stop_gradient(terms), audit)

    shaper = _Shaper(be, tally)
    value = reading.value
    if not be.surely(xp.isfinite(value)):
        value = xp.where(xp.isfinite(value), value, math.nan)
    stderr, plain_std = shaper.error(reading.stderr), shaper.error(reading.plain_std)
    gain = xp.where(plain_std > 0, stderr / xp.where(plain_std > 0, plain_std, 1.0), 1.0)
    diagnostics = Diagnostics(
        tail_index=shaper.either(xp.max(tails.index, axis=-1), xp.maximum),
        ess=ess,
        weight_cv=weight_cv,
        nonfinite=tally.nonfinite,
        variance_ratio=be.stop_gradient(gain * gain * evaluations),
    )
    return Estimate(
        value=shaper.value(value),
        stderr=stderr,
        backend=be.name,
        diagnostics=diagnostics,
        coefficients=None if reading.coefficients is None else shaper.value(reading.coefficients.T),
        log_normalizer=_log_normalizer(be, tally, question, rows, evaluations) if question.normalized else None,
        cov=None if reading.cov is None else shaper.covariance(reading.cov),
        _basis=be.stop_gradient(_basis(be, shaper, question, reading, tails, rows, ess)),
        _findings=be.stop_gradient(findings),
        _part_errors=shaper.value(reading.stderr) if tally.complex else None,
        _traced_n=evaluations,
    )


def _lacking(be: Backend, tally: Tally, reading: Reading, of_terms: Array, of_residuals: Array | None) -> Array:
    """For each output, the largest of the tails' shortfalls, in the units of its variance."""
    lacking = be.xp.max(of_terms if reading.exposure is None else of_terms * reading.exposure, axis=-1)
    if tally.residuals is None or of_residuals is None or reading.coefficients is not None:
        return lacking
    gap = exponent_of(be, tally.residuals)[:, 0] - exponent_of(be, tally.terms)[:, 0]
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


def read_trace(be: Backend, tally: Tally, question: Question, rows_per_unit: Array, spent: Array) -> Trace:
    """The running estimate. `spent` evaluations came before the first unit."""
    history, shaper = tally.terms.history, _Shaper(be, tally)
    assert history is not None
    rows = history.count[:, 0, 0, 0] * rows_per_unit
    reading = read(be, tally.terms, question, rows[:, None], history)
    return Trace(n=rows + spent, value=shaper.value(reading.value), stderr=shaper.error(reading.stderr))


class _Shaper:
    """Folds a last axis of P real outputs back into the integrand's shape."""

    def __init__(self, be: Backend, tally: Tally) -> None:
        self.be, self.tally = be, tally

    def either(self, flat: Array, combine: Any) -> Array:
        if self.tally.complex:
            half = flat.shape[-1] // 2
            flat = combine(flat[..., :half], flat[..., half:])
        return self.be.xp.reshape(flat, (*flat.shape[:-1], *self.tally.shape))

    def value(self, flat: Array) -> Array:
        return self.either(flat, lambda real, imag: real + 1j * imag)

    def error(self, flat: Array) -> Array:
        return self.either(flat, self.be.xp.hypot)

    def covariance(self, cov: Array) -> Array:
        if self.tally.complex:
            half = cov.shape[0] // 2
            cov = (cov[:half, :half] + cov[half:, half:]) + 1j * (cov[half:, :half] - cov[:half, half:])
        return self.be.xp.reshape(cov, self.tally.shape * 2)


def _check(
    be: Backend, tally: Tally, question: Question, reading: Reading, tails: Tails, rows: Array, empty: Array | None
) -> dict[str, Finding]:
    xp = be.xp
    heavy, carriers, unseen = tails.heavy, tails.carriers, tails.all_zero[:, 0]
    if tally.complex:
        half = unseen.shape[0] // 2
        unseen = xp.concat([unseen[:half] & unseen[half:]] * 2)
    if question.pivot is not None:
        unseen = unseen & (question.pivot == 0)
    spoiled = ~(xp.isfinite(reading.value) & xp.isfinite(reading.stderr))
    if question.ratio:
        unseen, spoiled = unseen | tails.all_zero[:, -1], spoiled & ~tails.all_zero[:, -1]
    too_few, vanished = rows < LEAST_POINTS, (reading.stderr == 0) & (reading.variance > 0)
    if empty is not None and not be.surely(~empty):
        unseen, heavy, too_few = unseen & ~empty, heavy & ~empty[:, None], too_few & ~xp.all(empty)
        carriers, vanished = xp.where(empty[:, None], math.inf, carriers), vanished & ~empty
    fewest = xp.min(carriers)
    findings = {
        "not_finite": finding(xp.any(spoiled), tally.nonfinite, tally.example),
        "underflow": finding(xp.any(vanished)),
        "too_few": finding(too_few, rows),
        "no_hits": finding(xp.any(unseen), rows),
        "heavy_tail": finding(xp.any(heavy), xp.max(xp.where(heavy, tails.index, 0.0))),
        "few_points": finding(fewest < FEW_POINTS, fewest),
    }
    if reading.control_scores is not None:
        score = xp.max(reading.control_scores)
        findings["control_mismatch"] = finding(score > _MISMATCH_SCORE, score)
    if tally.faults is not None:
        findings |= sampler_findings(tally.faults)
    return findings


def _check_against(be: Backend, terms: Summary, audit: Audit) -> Finding:
    """Whether the pilots saw more than the run did. Seeing less is no fault: they were not yet adapted."""
    xp, (mean, spread) = be.xp, pool_lanes(be, terms.points or terms.units)
    most = xp.abs(mean[:, 0]) + AUDIT_SCORE * safe_sqrt(be, spread[:, 0, 0] / audit.rows)
    excess = audit.least - (xp.log2(most) + exponent_of(be, terms)[:, 0])
    worst = xp.max(xp.where(excess > 0, excess, 0.0))
    return finding(worst > 0, 2**worst)


def _weight_spread(be: Backend, weights: Summary | None, rows: Array) -> tuple[Array, Array]:
    """The effective sample size and CV; the worst, for a batch of boxes."""
    if weights is None:
        return rows, be.asarray(0.0)
    mean, spread = pool_lanes(be, be.stop_gradient(weights.points or weights.units))
    cv = be.xp.max(safe_sqrt(be, spread[:, 0, 0]) / mean[:, 0])
    return rows / (1 + cv * cv), cv


def _basis(
    be: Backend, shaper: _Shaper, question: Question, reading: Reading, tails: Tails, rows: Array, ess: Array
) -> Basis:
    xp, terms = be.xp, shaper.tally.terms
    lanes = terms.units.center.shape[1]
    units = be.asarray(float(lanes)) if question.replicated else terms.units.count * lanes
    lowest, highest = tails.lowest[:, 0], tails.highest[:, 0]
    if terms.exponent is not None or question.exponent is not None:
        power = exponent_of(be, terms)[:, 0] + (0.0 if question.exponent is None else question.exponent)
        factor = 1.0 if question.mantissa is None else question.mantissa
        ends = be.ldexp(lowest * factor, power), be.ldexp(highest * factor, power)
        lowest, highest = xp.minimum(*ends), xp.maximum(*ends)
    trials = rows
    if question.probability:
        trials = xp.where(ess > 0, ess, rows)
        if question.ratio and shaper.tally.weights is None:
            mean = pool_lanes(be, terms.plain or terms.points or terms.units)[0][0, -1]
            trials = rows * be.ldexp(mean, exponent_of(be, terms)[0, -1])
    dof = reading.dof if reading.dof.ndim == 0 else shaper.either(reading.dof, xp.minimum)
    return Basis(
        dof=dof,
        units=units if question.units_per_row is None else rows * question.units_per_row,
        round_off=shaper.error(reading.floor),
        lowest=shaper.either(lowest, xp.minimum),
        highest=shaper.either(highest, xp.maximum),
        trials=trials,
        probability=question.probability,
        binomial=question.binomial,
        unbounded_because=question.unbounded_because,
        identical=question.identical,
    )


def _log_normalizer(be: Backend, tally: Tally, question: Question, rows: Array, evaluations: Array) -> Estimate:
    """The log of the mean weight, with its delta-method error."""
    weights = tally.weights
    assert weights is not None
    blank = dict.fromkeys(("known", "coefficients", "mantissa", "exponent", "pivot"))
    of_weights = question._replace(ratio=False, probability=False, binomial=False, normalized=False, **blank)
    unscaled = tally._replace(shape=(), complex=False, terms=weights._replace(exponent=None), residuals=None)
    mean = conclude(be, unscaled, of_weights, rows, evaluations)
    value = be.xp.log(mean.value) + exponent_of(be, weights)[0, 0] * math.log(2)
    cv, ess = mean.diagnostics.weight_cv, mean.diagnostics.ess
    tail = mean._findings["heavy_tail"]
    if tally.residuals is not None:  # a warp hides the weights' tail too
        seen = read_tails(be, tally.residuals, rows)
        tail = finding(tail.failed | be.xp.any(seen.heavy), be.xp.maximum(tail.figures[0], be.xp.max(seen.index)))
    return mean._replace(
        value=value,
        stderr=mean.stderr / mean.value + be.eps * be.stop_gradient(be.xp.abs(value)),
        _findings={
            **mean._findings,
            "heavy_tail": tail,
            "small_ess": finding(ess < LEAST_ESS, ess),
            "weight_cv": finding(cv >= WEIGHT_CV_LIMIT, cv, ess),
        },
    )
