"""Reduce pilot values to what an adaptive design should aim at."""

import copy
import math
from collections.abc import Callable

from .._backends.base import Backend
from .._backends.trees import Array
from .._statistics.conclusion import AUDIT_SCORE
from .._statistics.controls import fit_coefficients


def normalized(be: Backend, values: Array) -> tuple[Array, Array]:
    """`values` over each row's largest magnitude, with 0 for any that is not finite; and those magnitudes."""
    xp = be.xp
    if not be.surely(xp.isfinite(values)):
        values = xp.where(xp.isfinite(values), values, 0.0)
    scale = be.clip(xp.max(xp.abs(values), axis=-1, keepdims=True), be.tiny, 1 / be.tiny)
    return values / scale, scale


def residuals(
    be: Backend, columns: Array, ratio: bool, contrast: Callable[[Array], Array], weights: Array | None = None
) -> Array:
    """The contrasts (P, m) of the combination of `columns` (P, K, rows) that the estimate's error comes from.

    `contrast` maps rows to the differences that a design fails to cancel.
    """
    xp, controls = be.xp, columns.shape[1] - 1 - ratio
    target = columns[:, :1, :]
    if ratio:
        totals = xp.sum(columns if weights is None else columns * weights, axis=-1, keepdims=True)
        estimate = totals[:, :1, :] / xp.where(totals[:, -1:, :] == 0, 1.0, totals[:, -1:, :])
        target = target - estimate * columns[:, -1:, :]
    if not controls:
        return contrast(target)[:, 0, :]
    both = contrast(xp.concat([target, columns[:, 1 : 1 + controls, :]], axis=1))
    spread = be.dot(both[:, :, None, :], both[:, None, :, :])[:, None, ...]
    first = be.asarray([1.0] + [0.0] * controls)
    beta = fit_coefficients(be, spread, be.asarray(1.0), first, controls, cross=False)
    return both[:, 0, :] - xp.sum(beta[:, 0, :, None] * both[:, 1:, :], axis=1)


class Round:
    """The terms at one net of pilot points, stored as `Nets` stores them. Sizes are logarithms to base 2."""

    def __init__(self, be: Backend, columns: Array, shift: Array | None, jacobian: Array | None, ratio: bool) -> None:
        self.be, self.ratio = be, ratio
        self.jacobian: Array = jacobian
        self.parts = 16 if columns.shape[-1] > 256 else 8
        self.columns, scale = normalized(be, columns if jacobian is None else columns * jacobian)
        self.scales = scale[..., 0]
        self.log_scale = be.xp.log2(scale[:, 0, 0]) + (0.0 if shift is None else shift[:, 0])

    def less(self, correction: Array) -> "Round":
        """This round with `correction`, on its own scale, taken from the terms."""
        other = copy.copy(self)
        other.columns = self.columns - correction
        return other

    def target(self) -> Array:
        """The terms (P, rows) to adapt to. Controls are left out, so that adding one cannot spoil the map."""
        ends = self.be.xp.concat([self.columns[:, :1, :], self.columns[:, -1:, :]], axis=1) if self.ratio else None
        return self.columns[:, 0, :] if ends is None else residuals(self.be, ends, True, lambda rows: rows)

    def residual(self) -> Array:
        """(P, 2): 1, and minus the ratio as this round sees it."""
        xp, totals = self.be.xp, self.be.xp.sum(self.columns, axis=-1)
        ratio = totals[:, 0] / totals[:, -1] * (self.scales[:, 0] / self.scales[:, -1])
        return xp.stack([xp.ones_like(ratio), xp.where(xp.isfinite(ratio), -ratio, 0.0)], axis=1)

    def importance(self) -> Array:
        """The size of each row, with every output counting alike."""
        xp, sizes = self.be.xp, self.be.xp.abs(self.target())
        if sizes.shape[0] == 1:
            return sizes[0, :]
        return xp.sum(sizes / (xp.sum(sizes, axis=-1, keepdims=True) + self.be.tiny), axis=0)

    def net_error(self) -> Array:
        """For each output, the error of the smaller nets that make up this one."""
        be, xp, parts = self.be, self.be.xp, self.parts

        def between_nets(rows: Array) -> Array:
            means = xp.mean(xp.reshape(rows, (*rows.shape[:2], -1, parts)), axis=2)
            return means - xp.sum(means, axis=-1, keepdims=True) / parts

        errors = residuals(be, self.columns, self.ratio, between_nets)
        return xp.log2(be.dot(errors, errors) + (64 * be.eps) ** 2) / 2 + self.log_scale

    def unseen_error(self) -> Array:
        """What `net_error` must be without the warp, if f is too peaked for such small nets to find it."""
        be, xp, terms = self.be, self.be.xp, self.target()
        rows = terms.shape[-1]
        square, size = be.dot(terms, terms / self.jacobian) / rows, xp.sum(xp.abs(terms), axis=-1) / rows
        # With under two effective points in a net, it errs as much as independent points do.
        peaked = 2 * square > size * size * (rows / self.parts)
        return xp.where(peaked, xp.log2(square * self.parts**2 / rows) / 2 + self.log_scale, -math.inf)

    def least(self) -> Array:
        """For each output, a size that its mean term exceeds beyond reasonable doubt."""
        be, xp, terms = self.be, self.be.xp, self.columns[:, 0, :]
        rows = terms.shape[-1]
        mean = xp.sum(terms, axis=-1) / rows
        error = xp.sqrt(xp.abs(be.dot(terms, terms) / rows - mean * mean) / rows + be.eps)
        return xp.log2(be.clip(xp.abs(mean) - AUDIT_SCORE * error, 0.0, be.huge)) + self.log_scale
