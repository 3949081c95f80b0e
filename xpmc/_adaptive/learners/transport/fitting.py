"""Fit a triangular map to weighted particles, and choose its leading coordinates. On the host, in float64."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array, Backend
from ...pilot.spectra import denoised
from .regression import Regression
from .triangular_map import KNOTS, TriangularMap, capped, features, through_knots

_MOST_LEADING = 6  # the features grow as the square of their number
_SUSPECTS = 2  # for the next leading coordinate; each costs a whole fit
_LEAST_GAIN = 0.03  # in the mean log density; less would change the weights' variance by under a tenth
_NOISE_GAIN = 2.0  # times dimension/count; about what one more leading coordinate gains from noise alone
_LEAST_SLOPE = 0.05  # between quantiles; particles that repeat could make it 0


class Fit(NamedTuple):
    stage: TriangularMap
    leading: tuple[int, ...]
    score: float
    """The mean log density of the particles, up to a constant."""
    suspects: list[int]
    """The other coordinates that seem most to shape the rest."""


class Fitter:
    """For particles `z` (dimension, rows), with `weights` that sum to 1. Those that share a past lie side by side."""

    def __init__(self, be: Backend, z: Array, weights: Array) -> None:
        self.be, self.z, self.weights = be, z, weights
        self.count = _effective_count(z, weights)

    def best(self, earlier: Sequence[int] = ()) -> Fit:
        """It adds leading coordinates to the `earlier` ones, while each makes the particles clearly more likely."""
        fit, dimension = self.fit(earlier), len(self.z)
        while len(fit.leading) < min(_MOST_LEADING, dimension - 1):
            larger = max((self.fit((*fit.leading, j)) for j in fit.suspects), key=lambda each: each.score)
            if fit.leading and not larger.score > fit.score + _LEAST_GAIN + _NOISE_GAIN * dimension / self.count:
                break
            fit = larger
        return fit

    def fit(self, leading: Sequence[int]) -> Fit:
        be, weights, count = self.be, self.weights, len(leading)
        order = np.array([*leading, *(j for j in range(len(self.z)) if j not in leading)])
        z, scores, score = self.z[order], self.z[:0], 0.0
        quantiles, rows = np.zeros((count, len(KNOTS))), []
        for j in range(count):
            *row, standard, log_scale = self._standardized(features(be, scores), z[j : j + 1])
            quantiles[j] = _quantiles(be, standard[0], weights)
            own, log_slope = through_knots(be, standard, quantiles[j : j + 1], np.array([KNOTS]))
            scores, score = np.concatenate([scores, own]), score + (log_slope - own * own / 2)[0] @ weights - log_scale
            rows.append(row)
        basis = features(be, scores)
        *row, standard, log_scale = self._standardized(basis, z[count:])
        variances, axes = np.linalg.eigh((standard * weights) @ standard.T)
        along, variances = axes.T @ standard, np.maximum(variances, np.finfo(float).eps)
        log_widths = Regression(basis, weights, self.count).log_scales(along)
        log_widths[:, 0] += np.log(denoised(be, variances[None], np.array([[self.count]]))[0][0] / variances) / 2
        widths = log_widths @ basis
        along *= np.exp(-widths)
        score -= log_scale + np.sum(widths + along * along / 2, axis=0) @ weights
        means, log_scales = (
            np.concatenate([np.pad(each, ((0, 0), (0, len(basis) - each.shape[1]))) for each in part])
            for part in zip(*rows, row, strict=True)
        )
        fields = {"means": means, "log_scales": log_scales, "axes": axes, "log_widths": log_widths}
        stage = TriangularMap(order=order.astype(float), quantiles=quantiles, **fields)
        suspects = order[count:][np.argsort(-_influence(standard, along, axes, variances, scores, weights))[:_SUSPECTS]]
        return Fit(stage, tuple(leading), float(score), suspects.tolist())

    def _standardized(self, basis: Array, z: Array) -> tuple[Array, Array, Array, float]:
        """The coefficients of the means and of the log scales, the residuals in those scales, and their mean log."""
        plain = Regression(basis, self.weights, self.count)
        rough = plain.log_scales(z - plain.means(z) @ basis)
        # In a funnel's neck the mean must be known most closely.
        logs = -2 * rough.mean(axis=0) @ basis
        precisions = self.weights * np.exp(np.clip(logs - logs @ self.weights, -3.0, 3.0))
        means = Regression(basis, precisions / precisions.sum(), self.count).means(z)
        log_scales = plain.log_scales(residuals := z - means @ basis)
        scales = capped(self.be, log_scales @ basis)
        return means, log_scales, residuals * np.exp(-scales), float(scales.sum(axis=0) @ self.weights)


def _effective_count(z: Array, weights: Array) -> float:
    """How many independent points the particles are worth, from how far their two halves' covariances differ."""
    centered = z - (z @ weights)[:, None]
    values, vectors = np.linalg.eigh((centered * weights) @ centered.T)
    white = vectors.T @ centered / np.sqrt(np.maximum(values, np.finfo(float).eps * values[-1] + 1e-300))[:, None]
    is_first = np.cumsum(weights) < 0.5
    gap = (white * np.where(is_first, weights, -weights)) @ white.T
    return float(np.clip(len(z) * (len(z) + 1) / (np.sum(gap * gap) + 1e-300), 1.0, 1 / (weights @ weights) + 1))


def _quantiles(be: Backend, values: Array, weights: Array) -> Array:
    order = np.argsort(values)
    found = np.interp(be.special("ndtr", np.array(KNOTS)), np.cumsum(weights[order]), values[order])
    return found[0] + np.r_[0, np.cumsum(np.maximum(np.diff(found), _LEAST_SLOPE * np.diff(KNOTS)))]


def _influence(standard: Array, along: Array, axes: Array, variances: Array, leading: Array, weights: Array) -> Array:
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
