"""Fit a triangular map to weighted particles, and choose its leading coordinates. On the host, in float64."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from ...pilot.spectra import denoised
from ...pilot.weights import resampled
from .conditional_normals import ConditionalNormals
from .regression import Regression
from .triangular_map import BENDS, TriangularMap, capped, features

_KNOTS = (-3.0, -2.0, -1.3, -0.6, 0.0, 0.6, 1.3, 2.0, 3.0)  # normal scores; their quantiles shape a leading coordinate
FINE_KNOTS = (-3.5, *np.linspace(-2.5, 2.5, 21), 3.5)  # for thousands of independent points; they follow two modes
_MOST_LEADING = 6  # the features grow as the square of their number
_SUSPECTS = 3  # for the next leading coordinate; each costs a whole fit
_FAR_OFF = 5.0  # in the log density; one particle that a fit gets more wrong must not decide between fits
_REACH = 2.5  # times the slope nearer in, for the outer few percent of a leading coordinate
_LEAST_GAP = 0.01  # of the quantiles' range, between any two; particles that repeat could make it 0
_CHOOSING_ROWS, _CHOOSING_EACH = 2048, 64  # particles, in all and for each dimension, show which coordinates lead
_RANGE, _FAR = 1.5, 30.0  # in the log scale: past these, a few particles would decide the means; and then overflow


class Fit(NamedTuple):
    stage: TriangularMap
    leading: tuple[int, ...]
    suspects: list[int]
    """The other coordinates that seem most to shape the rest."""

    def extended(self) -> list[tuple[int, ...]]:
        return [(*self.leading, suspect) for suspect in self.suspects]

    def under(self, normals: ConditionalNormals, turn: Array | None = None) -> "Fit":
        """For a fit to points whose other coordinates were in the units of these `normals`."""
        return self._replace(stage=self.stage._replace(normals=normals, turn=turn))


class Fitter:
    """For particles `z` (dimension, rows), with `weights`. Those that share a past lie side by side."""

    def __init__(self, be: Backend, z: Array, weights: Array, knots: Sequence[float] = _KNOTS) -> None:
        self.be, self.z, self.weights, self.knots = be, np.ascontiguousarray(z), weights / weights.sum(), knots
        self.count = _effective_count(self.z, self.weights)

    def best(self, earlier: Sequence[int]) -> Fit:
        """It adds leading coordinates while each makes half of the particles clearly more likely, by the other half."""
        dimension, rows = len(self.z), min(max(_CHOOSING_ROWS, _CHOOSING_EACH * len(self.z)), len(self.weights))
        few = resampled(self.be, self.z, self.weights, rows)
        half, held = Fitter(self.be, few[:, : rows // 2], np.ones(rows // 2)), few[:, rows // 2 :]

        def tried(leading: Sequence[int]) -> tuple[Fit, Array]:
            fit = half.fit(leading, 1.0)
            return fit, -fit.stage.log_weight_at(self.be, held)

        fit, logs = tried(())
        while len(fit.leading) < min(_MOST_LEADING, dimension - 1):
            trials = ((new, np.clip(own - logs, -_FAR_OFF, _FAR_OFF), own) for new, own in map(tried, fit.extended()))
            larger, gains, own = max(trials, key=lambda trial: trial[1].mean())
            if fit.leading and not gains.mean() > gains.std() / math.sqrt(half.count):
                break
            fit, logs = larger, own
        # A choice from so few particles is noisy, so the `earlier` one stays unless it is clearly worse.
        if earlier and set(earlier) != set(fit.leading):
            gains = np.clip(logs - tried(earlier)[1], -_FAR_OFF, _FAR_OFF)
            if not gains.mean() > gains.std() / math.sqrt(half.count):
                return self.fit(earlier)
        return self.fit(fit.leading)

    def fit(self, leading: Sequence[int], reach: float = _REACH) -> Fit:
        be, weights, count = self.be, self.weights, len(leading)
        order = np.array([*leading, *(j for j in range(len(self.z)) if j not in leading)])
        z = self.z[order]
        bends = np.reshape([quantiles_of(be, own, weights, BENDS) for own in z[:count]], (count, len(BENDS)))
        blocks = [self._block(z[:j], bends[:j], z[j : j + 1 if j < count else None]) for j in range(count + 1)]
        shapes = [_shape(be, own[0], weights, self.knots, reach) for _, own in blocks[:-1]]
        standard, singles = blocks[-1][1], features(be, z[:count], bends)[0]
        variances, axes = np.linalg.eigh((standard * weights) @ standard.T)
        along, variances = axes.T @ standard, np.maximum(variances, be.eps)
        log_widths = Regression(singles, weights, self.count).log_scales(along)
        log_widths[:, 0] += np.log(denoised(be, variances[None], np.array([[self.count]]))[0][0] / variances) / 2
        centers, lines, means, log_scales = map(_stacked, zip(*(fields for fields, _ in blocks), strict=True))
        stage = TriangularMap(
            order=order.astype(float),
            bends=bends,
            knots=np.array([self.knots]),
            quantiles=np.reshape(shapes, (count, len(self.knots))),
            centers=centers[:, 0],
            lines=lines,
            means=means,
            log_scales=log_scales,
            axes=axes,
            log_widths=log_widths,
        )
        along *= np.exp(-np.clip(log_widths @ singles, math.log(be.eps), None))
        influence = _influence(standard, along, axes, variances, [own[0] for _, own in blocks[:-1]], weights)
        return Fit(stage, tuple(leading), order[count:][np.argsort(-influence)[:_SUSPECTS]].tolist())

    def _block(self, leading: Array, bends: Array, z: Array) -> tuple[list[Array], Array]:
        """For the coordinates `z`, their centers, lines, means and log scales; and their standardised residuals."""
        singles, products = features(self.be, leading, bends)
        of_scales = Regression(singles, self.weights, self.count)
        residuals = z - Regression(products, self.weights, self.count).means(z) @ products
        squares = residuals * residuals
        typical = np.sqrt(np.mean(squares / (squares @ self.weights + 1e-300)[:, None], axis=0, keepdims=True))
        scales = of_scales.log_scales(typical) @ singles
        for is_last in (False, True):
            if is_last:
                scales = capped(self.be, (log_scales := of_scales.log_scales(residuals)) @ singles)
            logs = scales.mean(axis=0)
            # In a funnel's neck the mean must be known most closely.
            precisions = self.weights * np.exp(-2 * np.clip(logs - (middle := logs @ self.weights), -_RANGE, _RANGE))
            basis = np.concatenate([singles[:1], leading, products * np.exp(np.clip(logs - middle, -_FAR, _FAR))])
            means = Regression(basis, precisions / precisions.sum(), self.count).means(z)
            residuals = z - means @ basis
        centers, lines, means = np.split(means, [1, 1 + len(leading)], axis=1)
        return [centers, lines, means * math.exp(-middle), log_scales], residuals * np.exp(-scales)


def refitted(be: Backend, fit: Fit, z: Array, weights: Array, may_rechoose: bool) -> Fit:
    """To other particles. Any conditional normals stay, and so do the leading coordinates that they read."""
    if (normals := fit.stage.normals) is None:
        return (Fitter.best if may_rechoose else Fitter.fit)(Fitter(be, z, weights), fit.leading)
    z, others = z.copy(), np.delete(np.arange(len(z)), fit.leading)
    z[others] = normals.invert(be, z[list(fit.leading)], z[others])[0]
    return Fitter(be, z, weights).fit(fit.leading).under(normals)


def _stacked(blocks: Sequence[Array]) -> Array:
    """With zeros for the features that the earlier ones lack."""
    return np.concatenate([np.pad(block, ((0, 0), (0, blocks[-1].shape[1] - block.shape[1]))) for block in blocks])


def _effective_count(z: Array, weights: Array) -> float:
    """How many independent points the particles are worth, from how far their two halves' covariances differ."""
    centered = z - (z @ weights)[:, None]
    values, vectors = np.linalg.eigh((centered * weights) @ centered.T)
    white = vectors.T @ centered / np.sqrt(np.maximum(values, np.finfo(float).eps * values[-1] + 1e-300))[:, None]
    white *= np.sqrt(len(z) / (np.sum(white * white, axis=0) + 1e-300))  # or a funnel's long tails would count as noise
    is_first = np.cumsum(weights) < 0.5
    gap = (white * np.where(is_first, weights, -weights)) @ white.T
    return float(np.clip(len(z) * (len(z) - 1) / (np.sum(gap * gap) + 1e-300), 1.0, 1 / (weights @ weights) + 1))


def quantiles_of(be: Backend, values: Array, weights: Array, scores: Sequence[float]) -> Array:
    order = np.argsort(values)
    found = np.interp(be.special("ndtr", np.array(scores)), np.cumsum(weights[order]), values[order])
    return found[0] + np.r_[0, np.cumsum(np.maximum(np.diff(found), _LEAST_GAP * np.ptp(found) + be.eps))]


def _shape(be: Backend, residuals: Array, weights: Array, knots: Sequence[float], reach: float) -> Array:
    """Its quantiles at the `knots`. The particles may not have reached the ends yet, so those are set far out."""
    inner = quantiles_of(be, residuals, weights, knots[1:-1])
    slopes, half = np.diff(inner) / np.diff(knots[1:-1]), len(inner) // 2
    return np.r_[inner[0] - reach * slopes[:half].max(), inner, inner[-1] + reach * slopes[half:].max()]


def _influence(
    standard: Array, along: Array, axes: Array, variances: Array, leading: list[Array], weights: Array
) -> Array:
    """For each of the other coordinates, how much it changes the rest's scales, or bends their means.

    Each is tested on its residual given all the others, in which a thin direction shows.
    """
    given_rest = axes @ (along / np.sqrt(variances)[:, None])
    given_rest, own = (np.clip(x / np.sqrt(x * x @ weights)[:, None], -3.0, 3.0) for x in (given_rest, standard))
    squares = np.concatenate([given_rest, np.clip(along, -3.0, 3.0)]) ** 2
    squares -= (squares @ weights)[:, None]
    scaling = np.sum((squares @ (own * weights).T) ** 2, axis=0) / 4
    bends = [(own * own - 1) / math.sqrt(2), *(own * np.clip(score, -3.0, 3.0) for score in leading)]
    return scaling + sum(np.sum((given_rest @ (bend * weights).T) ** 2, axis=0) for bend in bends) / 2
