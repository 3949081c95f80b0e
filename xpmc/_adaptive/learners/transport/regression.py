"""Weighted regressions of many outputs on the same features, shrunk to what stands out of the noise. On the host."""

import math

import numpy as np

from xpmc._backends import Array

_SCORING_STEPS = 3  # from a fit to the logs, so many bring a scale within its noise
_LARGEST_SQUARE = 12.0  # times the variance; a particle further out would steer the whole step
_LOG_RANGE = 40.0  # a point of no weight may lie where the fitted variance would overflow
_RIDGE = 0.003  # added to the features' variances; it keeps the fit from wiggling where few particles lie


class Regression:
    """On `basis` (F, rows), whose first row is 1. The `weights` sum to 1, and are worth `count` independent points."""

    def __init__(self, basis: Array, weights: Array, count: float) -> None:
        self.basis, self.weights, self.count, self._center = basis, weights, count, basis[1:] @ weights
        centered = basis[1:] - self._center[:, None]
        values, vectors = np.linalg.eigh((centered * weights) @ centered.T)
        self._whitening = vectors.T / np.sqrt(np.abs(values) + _RIDGE)[:, None]
        self._units = self._whitening @ centered
        self._duals = (self._units * weights).T

    def _in_basis(self, constants: Array, loads: Array) -> Array:
        slopes = loads @ self._whitening
        return np.column_stack([constants - slopes @ self._center, slopes])

    def _shrunk(self, loads: Array) -> Array:
        """For `loads` whose noise has the variance 1/count, by the rule of Gavish and Donoho (2017).

        Most outputs follow the features in the same few ways, so a low rank loses little.
        """
        if not loads.size:
            return loads
        left, values, right = np.linalg.svd(loads, full_matrices=False)
        (rows, columns), squares = loads.shape, values**2 * self.count
        excess = np.maximum(squares - rows - columns, 0.0) ** 2 - 4 * rows * columns
        return (left * (values * np.sqrt(np.maximum(excess, 0.0)) / np.maximum(squares, 1.0))) @ right

    def means(self, values: Array) -> Array:
        """(outputs, F). They are shrunk in units of the residuals' spread, where a thin direction counts in full."""
        constants = values @ self.weights
        values = values - constants[:, None]
        loads = values @ self._duals
        residuals = values - loads @ self._units
        spread = (residuals * self.weights) @ residuals.T
        floor = np.diagonal(spread) * math.sqrt(np.finfo(float).eps) + np.finfo(float).tiny
        root = np.linalg.cholesky(spread + np.diag(floor))
        return self._in_basis(constants, root @ self._shrunk(np.linalg.solve(root, loads)))

    def _over_variances(self, squares: Array, loads: Array) -> Array:
        return squares * np.exp(np.clip(-2 * loads @ self._units, -_LOG_RANGE, _LOG_RANGE))

    def log_scales(self, residuals: Array) -> Array:
        """(outputs, F), by Fisher's scoring for normal residuals."""
        squares = residuals * residuals + np.finfo(float).tiny ** 0.5
        loads = np.log(squares + 0.01 * (squares @ self.weights)[:, None]) @ self._duals / 2
        for _ in range(_SCORING_STEPS if loads.size else 0):
            ratios = self._over_variances(squares, loads)
            loads += np.minimum(ratios / (ratios @ self.weights)[:, None], _LARGEST_SQUARE) @ self._duals / 2
        loads = self._shrunk(math.sqrt(2) * loads) / math.sqrt(2)
        return self._in_basis(np.log((self._over_variances(squares, loads)) @ self.weights) / 2, loads)
