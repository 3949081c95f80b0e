"""Turn moments into a value and its standard error, whatever the point set, controls and weights."""

import math
from typing import NamedTuple

from xpmc._backends import Array, Backend, Record, Static
from .batch_means import combined_residuals
from .checks.unseen import Audit, steep_remainder, unseen_masses
from .controls import fit_coefficients
from .jump_allowance import jump_variance
from .moments import Moments, pool_groups
from .summary import Summary, exponent_of, over_columns

# The best β for a pilot's short replicates differs from that for the run's long ones, and can add variance there.
# So β is used only if it explains this share of the pilot's variance.
_LEAST_PILOT_SHARE = 0.4


class Estimand(Record):
    """What the columns mean: the target, then the controls, then the denominator of a ratio."""

    ratio: Static[bool]
    fit: Static[str]
    """As in `Controls`. It is not used if `coefficients` are given."""
    replicated: Static[bool]
    """Whether the groups are replicates, whose spread gives the error. Otherwise the units' does."""
    even: Static[bool]
    """Whether points are so evenly spread that all units can agree on a step function by chance."""
    identical: Static[bool]
    """Whether all units have one distribution."""
    probability: Static[bool]
    binomial: Static[bool]
    normalized: Static[bool]
    """Whether the weights are self-normalised."""
    unbounded_because: Static[str | None]
    """Why no interval can rest on bounds for the terms."""
    log: Static[bool] = False
    """Whether f returns logarithms."""
    is_open: Static[bool] = False
    """Whether points may lie at any distance from 0."""
    is_share: Static[bool] = False
    """Whether the numerator is a part of the denominator. It may then well be 0, and its tail is no heavier."""
    skips_failures: Static[bool] = False
    is_region: Static[bool] = False
    """Whether the mass to be found is the distribution's own within a region, as for an event or a quantile."""
    units_per_row: Array | None = None
    """For strata, the effective number of independent units for each row."""
    known: Array | None
    """(P, controls)."""
    coefficients: Array | None
    mantissa: Array | None = None
    """(P,). The mean of the terms is multiplied by mantissa · 2**exponent."""
    exponent: Array | None = None
    pivot: Array | None
    """(P,), subtracted from the integrand of a ratio so that a large constant cannot cancel."""
    grain: Array | None = None
    """The share of all points that rounding can move across a step in the terms; (P,) for a batch of boxes."""
    round_off: Array | None = None
    """(P, K), in the units of the summary. The round-off in a learned control's mean; 0 where none is in use."""
    audit: Audit | None = None


class Reading(NamedTuple):
    """Results for each of the P outputs."""

    value: Array
    stderr: Array
    floor: Array
    """The part of `stderr` that is round-off, which more points will not shrink."""
    dof: Array
    variance: Array
    """The square of `stderr`, in the units of the summary."""
    plain_std: Array
    """The standard deviation of one plainly sampled term."""
    exposure: Array | None
    """(P, K). The factor by which a deficit in each column's tail enters the variance; None for one column."""
    coefficients: Array | None
    control_scores: Array | None
    """How many standard errors each control's mean lies from its known value."""
    cov: Array | None
    unsampled: Array
    """The mass that an audit found and the run did not, as a share of all; 0 unless it outweighs the other errors."""
    residuals: Array | None
    """(groups, P), under a trace. Their squares sum to the sampling variance."""


def safe_sqrt(be: Backend, variance: Array) -> Array:
    """A square root that takes round-off below 0 as 0, and has a finite gradient there."""
    vanishes = variance <= 0
    if be.never(vanishes):
        return be.xp.sqrt(variance)
    return be.xp.where(vanishes, 0.0, be.xp.sqrt(be.xp.where(vanishes, 1.0, variance)))


def _quadratic(be: Backend, spread: Array, contrast: Array | None) -> Array:
    """The variance of a combination of the columns, or the round-off in that sum if it is larger."""
    xp = be.xp
    if contrast is None:
        return spread[..., 0, 0]
    variance = xp.sum(spread * contrast[..., :, None] * contrast[..., None, :], axis=(-2, -1))
    return xp.maximum(variance, be.eps * xp.sum(xp.linalg.diagonal(spread) * contrast**2, axis=-1))


class _Combination(NamedTuple):
    """The columns, combined into the estimate. All is in the units of the summary."""

    value: Array
    residuals: Array
    """Each group's result, less a common base."""
    contrast: Array | None = None
    """The combination of the columns whose variance is that of the estimate; None if there is one column."""
    plain_contrast: Array | None = None
    """The same without the controls."""
    denominator: Array | None = None
    beta: Array | None = None
    excess: Array | None = None
    """Each group's mean of each control, less its known value."""


def read(be: Backend, summary: Summary, estimand: Estimand, rows: Array, units: Moments | None = None) -> Reading:
    """Read the summary of `rows` points, or the history `units` that belongs to it."""
    xp, units = be.xp, units or summary.units
    several = units.center.shape[-1] > 1
    powers: Array = exponent_of(be, summary) if several else summary.exponent
    point_mean, point_spread = pool_groups(be, summary.points or summary.units)
    stds = safe_sqrt(be, xp.linalg.diagonal(point_spread) if several else point_spread[..., 0])
    sizes = xp.abs(point_mean) + stds
    found = _combine(be, estimand, units, sizes, powers)
    variance, dof, cov = _sampling_variance(be, estimand, units, found)

    loads = None if found.contrast is None else xp.max(xp.abs(found.contrast), axis=-2)
    floor = be.stop_gradient(2 * be.eps * over_columns(be, sizes, loads))
    if estimand.grain is not None:
        span = over_columns(be, xp.max(summary.highs, axis=-1) - xp.min(summary.lows, axis=-1), loads)
        floor = xp.maximum(floor, be.stop_gradient(estimand.grain * span))
    has_control = None
    if (noise := estimand.round_off) is not None:
        has_control = noise > 0
        if estimand.grain is not None and summary.plain is not None:  # the control hides the steps of f from the span
            plain_stds = safe_sqrt(be, xp.linalg.diagonal(summary.plain.spread[:, 0, ...]))
            noise = noise + 2 * (estimand.grain * plain_stds.T).T
            sizes = sizes + xp.where(has_control, plain_stds, 0.0)
        floor = floor + be.stop_gradient(over_columns(be, noise, loads))
    if estimand.even:
        hidden = jump_variance(be, summary, rows, variance, floor, loads, estimand.replicated)
        variance = variance + be.stop_gradient(hidden)
    unsampled = be.full(variance.shape, 0.0)
    if (audit := estimand.audit) is not None:
        mass = unseen = over_columns(be, unseen_masses(be, audit, summary, has_control), loads)
        if audit.is_remainder and has_control is not None:  # two estimates of one mass
            steep = over_columns(be, xp.where(has_control, steep_remainder(be, summary, stds), 0.0), loads)
            unseen = xp.maximum(unseen, steep / rows)
        unsampled = be.stop_gradient(xp.where(mass**2 > variance, mass / (mass + over_columns(be, sizes, loads)), 0.0))
        variance = variance + be.stop_gradient(unseen) ** 2
    variance = variance + floor * floor
    plain_spread = point_spread if summary.plain is None else summary.plain.spread[:, 0, ...]
    plain_std = safe_sqrt(be, _quadratic(be, plain_spread, found.plain_contrast))

    scale = _Scale(be, estimand, powers, found.denominator)
    value, stderr, floor = scale.ratio(found.value), scale.error(safe_sqrt(be, variance)), scale.error(floor)
    if cov is not None:
        cov = scale.signed(scale.signed(with_variances(be, cov, variance)).T)
    if estimand.pivot is not None:
        pivot = _Scale(be, estimand, None, None).ratio(estimand.pivot)  # times any volume
        rounding = be.eps * xp.abs(pivot)
        value, stderr, floor = value + pivot, stderr + rounding, floor + rounding
    exposure = None if found.contrast is None else _exposure(be, point_spread, found.contrast)
    beta = scores = None
    if found.beta is not None:
        beta = be.ldexp(xp.mean(found.beta, axis=-2), powers[:, :1] - powers[:, 1 : 1 + found.beta.shape[-1]])
        scores = None if units.count.ndim else _control_scores(be, found.excess, point_spread, sizes, rows)
    residuals = _residuals(be, summary, estimand, found) if be.is_traced(value) and units is summary.units else None
    residuals, plain_std = None if residuals is None else scale.signed(residuals.T), scale.error(plain_std)
    return Reading(value, stderr, floor, dof, variance, plain_std, exposure, beta, scores, cov, unsampled, residuals)


def _residuals(be: Backend, summary: Summary, estimand: Estimand, found: _Combination) -> Array | None:
    if estimand.replicated:
        return scaled_residuals(be, found.residuals)
    return summary.batches and combined_residuals(be, summary.batches, found.contrast, summary.units.paired)


def scaled_residuals(be: Backend, of_replicates: Array) -> Array:
    """Along the last axis: less their mean, and scaled so that their squares sum to the variance of that mean."""
    groups = of_replicates.shape[-1]
    return (of_replicates - be.xp.mean(of_replicates, axis=-1, keepdims=True)) / math.sqrt(groups * (groups - 1))


def _exposure(be: Backend, spread: Array, contrast: Array) -> Array:
    """The square of each column's coefficient, or less if the columns cancel each other.

    Their tails are assumed to cancel too, but to leave twice the share of the variance that is left overall.
    """
    xp = be.xp
    spread, contrast = be.stop_gradient((spread, xp.mean(contrast, axis=-2)))
    left = _quadratic(be, spread, contrast)[..., None] / (xp.linalg.diagonal(spread) + be.tiny)
    return xp.minimum(contrast * contrast, 2 * left)


def _combine(be: Backend, estimand: Estimand, units: Moments, sizes: Array, powers: Array) -> _Combination:
    xp, (groups, columns) = be.xp, units.offset.shape[-2:]
    # Groups are compared through small differences from a common base, which keeps their digits.
    base = units.center[..., :1, :]
    relative = (units.center - base) + units.offset if groups > 1 else units.offset
    residuals = relative[..., 0]
    if columns == 1:
        return _Combination(base[..., 0, 0] + xp.sum(residuals, axis=-1) / groups, residuals)

    means = base + xp.sum(relative, axis=-2, keepdims=True) / groups
    plain = _contrast(be, means, estimand.ratio, means[..., 0] / means[..., -1])
    beta = excess = denominator = None
    if controls := columns - 1 - estimand.ratio:
        excess = _excess(be, estimand, base, powers, controls) + relative[..., 1 : 1 + controls]
        beta = _coefficients(be, estimand, units, sizes, plain, powers)
        residuals = residuals - xp.sum(beta * excess, axis=-1)
    value = base[..., 0, 0] + xp.sum(residuals, axis=-1) / groups
    if estimand.ratio:
        denominator = means[..., 0, -1]
        value = value / denominator
        residuals = residuals - value[..., None] * relative[..., -1]
    contrast = _contrast(be, relative, estimand.ratio, value[..., None], beta)
    return _Combination(value, residuals, contrast, plain[..., 0, :], denominator, beta, excess)


def _sampling_variance(
    be: Backend, estimand: Estimand, units: Moments, found: _Combination
) -> tuple[Array, Array, Array | None]:
    """The variance that the point set's units show, its degrees of freedom, and any covariance between outputs."""
    xp, (groups, columns) = be.xp, units.offset.shape[-2:]
    if estimand.replicated:
        residuals = found.residuals - xp.sum(found.residuals, axis=-1, keepdims=True) / groups
        divisor = groups * (groups - 1)
        cov = None if units.cross is None else residuals @ residuals.T / divisor
        return xp.sum(residuals * residuals, axis=-1) / divisor, be.asarray(groups - 1.0), cov
    count = units.count[..., 0, 0] if units.count.ndim else units.count
    spent = columns - 1 - estimand.ratio if estimand.coefficients is None and estimand.fit == "regression" else 0
    dof = groups * (count if units.paired else count - 1) - spent
    # Fitting on the same points also adds the variance of β: Lavenberg and Welch's loss factor.
    divisor = groups * (dof * be.clip(dof - 1, 1.0, be.huge) / (dof - 1 + spent) if spent else dof)
    variance = xp.sum(_quadratic(be, units.spread, found.contrast), axis=-1) / divisor
    cov = None if units.cross is None else _covariance(be, units.cross, found.contrast) / divisor
    return variance, _satterthwaite(be, units, dof), cov


def with_variances(be: Backend, cov: Array, variance: Array) -> Array:
    """`cov` rescaled to this diagonal, so that the allowances for round-off and jumps leave the correlations alone."""
    xp, seen = be.xp, be.xp.linalg.diagonal(cov)
    stretch = xp.where(seen > 0, safe_sqrt(be, variance) / safe_sqrt(be, xp.where(seen > 0, seen, 1.0)), 0.0)
    unseen = be.eye(cov.shape[0]) * xp.where(seen > 0, 0.0, variance)
    return cov * stretch[:, None] * stretch + unseen


class _Scale:
    """Undoes the scaling of the columns, and applies the volume of a box."""

    def __init__(self, be: Backend, estimand: Estimand, powers: Array | None, denominator: Array | None) -> None:
        self.be, self.denominator = be, denominator
        self.mantissa, self.exponent = estimand.mantissa, estimand.exponent
        if powers is not None:
            own = powers[:, 0] - powers[:, -1] if estimand.ratio else powers[:, 0]
            self.exponent = own if self.exponent is None else self.exponent + own

    def ratio(self, value: Array) -> Array:
        value = value if self.mantissa is None else value * self.mantissa
        return value if self.exponent is None else self.be.ldexp(value, self.exponent)

    def signed(self, value: Array) -> Array:
        return self.ratio(value if self.denominator is None else value / self.denominator)

    def error(self, value: Array) -> Array:
        return self.be.xp.abs(self.signed(value))


def _contrast(be: Backend, like: Array, ratio: bool, value: Array, beta: Array | None = None) -> Array:
    """The combination (1, −β, −ratio) of the columns whose variance is that of the estimate."""
    xp = be.xp
    ones = xp.ones_like(like[..., :1])
    middle = xp.zeros_like(like[..., 1 : like.shape[-1] - ratio]) if beta is None else -beta * ones
    return xp.concat([ones, middle, *([-value[..., None] * ones] if ratio else [])], axis=-1)


def _excess(be: Backend, estimand: Estimand, base: Array, powers: Array, controls: int) -> Array:
    """The controls' base less their known values. A ratio's columns had those taken off already."""
    own = base[..., 1 : 1 + controls]
    if estimand.ratio:
        return own
    known, exponent = estimand.known, powers[:, 1 : 1 + controls]
    if estimand.mantissa is not None and estimand.exponent is not None:
        known = known / be.xp.where(estimand.mantissa == 0, 1.0, estimand.mantissa)[:, None]
        exponent = exponent + estimand.exponent[:, None]
    # A control that was 0 at every point has no scale of its own, and gets β = 0.
    return own - be.clip(be.ldexp(known, -exponent), -math.sqrt(be.huge), math.sqrt(be.huge))[:, None, :]


def _coefficients(be: Backend, estimand: Estimand, units: Moments, sizes: Array, target: Array, powers: Array) -> Array:
    count = sizes.shape[-1] - 1 - estimand.ratio
    if estimand.coefficients is not None:
        gap = be.clip(powers[:, 1 : 1 + count] - powers[:, :1], -be.huge, be.max_exponent / 2)
        return be.ldexp(estimand.coefficients, gap)[:, None, :]
    spread, sizes, target = be.stop_gradient((units.spread, sizes[:, None, 1 : 1 + count], target))
    least_share = _LEAST_PILOT_SHARE if estimand.fit == "pilot" and estimand.replicated else 0.0
    return fit_coefficients(be, spread, sizes, target, count, estimand.fit == "cross", least_share)


def _satterthwaite(be: Backend, units: Moments, dof: Array) -> Array:
    """Fewer degrees of freedom where a few strata hold most of the variance."""
    if units.fourth is None:
        return dof
    xp = be.xp
    squares, fourths = xp.sum(units.spread[..., 0, 0], axis=-1), xp.sum(units.fourth[..., 0], axis=-1)
    effective = 3 * units.count * be.stop_gradient(squares) ** 2 / xp.where(fourths > 0, fourths, 1.0) - 2
    return xp.where(fourths > 0, be.clip(effective, 1.0, dof), dof)


def _covariance(be: Backend, cross: Array, contrast: Array | None) -> Array:
    xp = be.xp
    if contrast is None:
        return xp.sum(cross, axis=0)
    outputs, groups, columns = contrast.shape
    flat = xp.reshape(xp.permute_dims(contrast, (1, 0, 2)), (groups, -1))
    weighted = xp.reshape(cross * flat[:, :, None] * flat[:, None, :], (groups, outputs, columns, outputs, columns))
    return xp.sum(weighted, axis=(0, 2, 4))


def _control_scores(be: Backend, excess: Array, spread: Array, sizes: Array, rows: Array) -> Array:
    """z-scores of the controls' means. They use plain sampling's error, which the point sets here rarely exceed."""
    xp, controls = be.xp, slice(1, 1 + excess.shape[-1])
    variance = xp.linalg.diagonal(spread)[..., controls] / rows
    error = xp.sqrt(variance + (16 * be.eps * sizes[..., controls]) ** 2)
    return be.stop_gradient(xp.where(variance > 0, xp.abs(xp.mean(excess, axis=-2)) / error, 0.0))
