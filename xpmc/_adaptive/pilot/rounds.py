"""What a pilot's points showed, and the figures that learners and the policy read from it."""

import functools
import math
from collections.abc import Callable

from xpmc._backends import Array, Backend, Record, Static, compiled
from xpmc._statistics.checks.sample import BOUND_SCORE
from xpmc._statistics.controls import fit_coefficients
from xpmc._statistics.summary import ALL_ZERO
from .stages import Points
from .weights import effective_share, log_sum_exp

_ROUND_OFF = 64  # units in the last place; a smaller error is rounding, which no stage can reduce
SPARSE = 1 / 6  # if a smaller share of the points carries the sum, f is peaked, and a second peak could hide


class Observation(Record):
    """The integrand at some points. P counts its real outputs; an axis of length 1 stands for all of them."""

    backend: Static[Backend]
    ratio: Static[bool]
    log: Static[bool]
    """Whether `f` holds logarithms."""
    columns: Array
    """(P, K, rows). The terms as floats, which still lack `jacobian` and the factor 2**`shift`."""
    shift: Array | None
    jacobian: Array
    """(rows,). Of all the transforms that the points went through."""
    f: Array
    """(P, rows). What the user's function returned."""
    other_log_weights: Array | None
    """(P, rows). Of the domain, a proposal and transforms, and −∞ where a condition fails."""
    margin: Array | None
    """(P, rows). For an event that is given by a threshold, the distance from it: negative inside the event."""
    keeps_weights: Static[bool] = False
    """Whether a ratio's denominator will weight other functions too, so that a stage must serve it as much as f."""
    failed: Array | None = None
    """(rows,). With `failed=`, above 0 where the model failed."""

    @property
    def log_f(self) -> Array:
        """(P, rows): log |f|, which a small weight cannot make underflow."""
        return self.f if self.log else self.backend.xp.log(self.backend.xp.abs(self.f))

    @property
    def log_weight(self) -> Array:
        """(P, rows): the log of all that f is multiplied by, but for a box's volume."""
        logs = self.backend.xp.log(self.jacobian)[None, :]
        return logs if self.other_log_weights is None else logs + self.other_log_weights

    def log_mass(self) -> Array:
        """(rows,): the log of the largest term, or of a ratio's denominator. Unlike `log_sizes`, on a fixed scale."""
        return self.backend.xp.max(self.log_masses(), axis=0)

    def log_masses(self) -> Array:
        """(P, rows): the same for each output."""
        xp, logs = self.backend.xp, self.log_weight if self.ratio else self.log_f + self.log_weight
        return xp.where(xp.isfinite(logs), logs, -math.inf)

    def log_sizes(self) -> Array:
        """(rows,): the log of the terms' size, up to a constant, and −∞ for any that is not finite.

        Every output counts alike. So does a ratio's denominator, against all its numerators together.
        """
        be, xp = self.backend, self.backend.xp

        def relative(logs: Array) -> Array:
            logs = xp.where(xp.isfinite(logs), logs, -math.inf)
            if logs.shape[0] == 1 and not self.ratio:
                return logs[0, :]
            totals = be.clip(log_sum_exp(be, logs, 1), -be.huge, be.huge)
            return log_sum_exp(be, logs - totals[:, None], 0) - math.log(logs.shape[0])

        sizes = relative(self.log_f + self.log_weight)
        return xp.logaddexp(sizes, relative(self.log_weight)) if self.ratio else sizes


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

    `contrast` maps rows to the differences that a point set fails to cancel.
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


def _compiled(method: Callable[["Round"], Array]) -> Callable[["Round"], Array]:
    return functools.wraps(method)(lambda self: self.backend.compiled(method, self))


class Round(Record):
    """The terms at one net of a pilot, in the order of `Nets`. Errors and `log_scale` are logarithms to base 2."""

    backend: Static[Backend]
    ratio: Static[bool]
    drawn: Points
    """The net."""
    images: Points
    """Where the transform on trial took it; without one, the net again. They hold no weights."""
    weight: Array
    """(rows,). Of that transform alone."""
    observation: Observation
    columns: Array
    """(P, K, rows). The terms, each row over its entry in `scales`."""
    scales: Array
    log_scale: Array
    """(P,). The size that the first column was divided by."""

    @property
    def parts(self) -> int:
        """How many smaller nets it is read as."""
        return 16 if self.columns.shape[-1] > 256 else 8

    def less(self, correction: Array) -> "Round":
        """This round with `correction`, on its own scale, taken from the terms."""
        return self._replace(columns=self.columns - correction)

    def target(self) -> Array:
        """The terms (P, rows) to adapt to. Controls are left out, so that adding one cannot spoil the map."""
        if not self.ratio:
            return self.columns[:, 0, :]
        ends = self.backend.xp.concat([self.columns[:, :1, :], self.columns[:, -1:, :]], axis=1)
        return self._contrasts(ends, lambda rows: rows)

    def _contrasts(self, columns: Array, contrast: Callable[[Array], Array]) -> Array:
        """Their `residuals`. Weights that are kept follow, as P more outputs."""
        found = residuals(self.backend, columns, self.ratio, contrast)
        if not self.observation.keeps_weights:
            return found
        return self.backend.xp.concat([found, contrast(columns[:, -1:, :])[:, 0, :]])

    @property
    def _error_scale(self) -> Array:
        """The `log_scale` of each row of `_contrasts`."""
        if not self.observation.keeps_weights:
            return self.log_scale
        xp, shift = self.backend.xp, self.observation.shift
        # A constant f leaves a column of zeros, whose error must not seem to change with a round's shift.
        own = xp.where(self.scales[:, 0] > self.backend.tiny, self.log_scale, ALL_ZERO)
        return xp.concat([own, xp.log2(self.scales[:, -1]) + (0.0 if shift is None else shift[:, -1])])

    @_compiled
    def residual_mix(self) -> Array:
        """(P, 2): 1, and minus the ratio as this round sees it."""
        xp, totals = self.backend.xp, self.backend.xp.sum(self.columns, axis=-1)
        ratio = totals[:, 0] / totals[:, -1] * (self.scales[:, 0] / self.scales[:, -1])
        return xp.stack([xp.ones_like(ratio), xp.where(xp.isfinite(ratio), -ratio, 0.0)], axis=1)

    def importance(self) -> Array:
        """The size of each row, with every output counting alike."""
        xp, sizes = self.backend.xp, self.backend.xp.abs(self.target())
        if sizes.shape[0] == 1:
            return sizes[0, :]
        return xp.sum(sizes / (xp.sum(sizes, axis=-1, keepdims=True) + self.backend.tiny), axis=0)

    @_compiled
    def share(self) -> Array:
        """The effective share of the points that carry the sum."""
        return effective_share(self.backend, self.importance())

    @_compiled
    def least_mean_share(self) -> Array:
        """The least, over the outputs, of the size of the mean term over the root mean square."""
        be, terms = self.backend, self.columns[:, 0, :]
        squares = be.dot(terms, terms) * terms.shape[-1]
        return be.xp.min(be.xp.abs(be.xp.sum(terms, axis=-1)) / be.xp.sqrt(squares + be.tiny))

    @_compiled
    def peaked_outputs(self) -> Array:
        """(P,). The outputs that a warning about peaks concerns: those that are peaked, or all if none is."""
        be, sizes = self.backend, self.backend.xp.abs(self.columns[:, -1 if self.ratio else 0, :])
        peaked = be.xp.sum(sizes, axis=-1) ** 2 <= SPARSE * be.dot(sizes, sizes) * sizes.shape[-1]
        return peaked | ~be.xp.any(peaked)

    @_compiled
    def is_mostly_zero(self) -> Array:
        return self.backend.xp.mean(self.backend.asarray(self.observation.log_sizes() == -math.inf)) > 0.5

    @_compiled
    def fewest_hits(self) -> Array:
        """The hits of the rarest of several events with margins, which `share` would overlook. Otherwise infinity."""
        be, margin = self.backend, self.observation.margin
        if margin is None or margin.shape[0] == 1:
            return be.asarray(math.inf)
        return be.xp.min(be.xp.sum(be.asarray(margin < 0), axis=1))

    @_compiled
    def net_error(self) -> Array:
        """For each output, the error of the smaller nets that make up this one."""
        be, xp, parts = self.backend, self.backend.xp, self.parts

        def between_nets(rows: Array) -> Array:
            means = xp.mean(xp.reshape(rows, (*rows.shape[:2], -1, parts)), axis=2)
            return means - xp.sum(means, axis=-1, keepdims=True) / parts

        errors = self._contrasts(self.columns, between_nets)
        return xp.log2(be.dot(errors, errors) + (_ROUND_OFF * be.eps) ** 2) / 2 + self._error_scale

    def is_round_off(self, net_error: Array) -> Array:
        return net_error < self._error_scale + math.log2(2 * _ROUND_OFF * self.backend.eps)

    @_compiled
    def unseen_error(self) -> Array:
        """The true `net_error` without the transform, if f is too peaked for small nets to show it; otherwise −∞."""
        be, xp, terms = self.backend, self.backend.xp, self.target()
        rows = terms.shape[-1]
        square, size = be.dot(terms, terms / self.weight) / rows, xp.sum(xp.abs(terms), axis=-1) / rows
        # With under two effective points in a net, it errs as much as independent points do.
        peaked = 2 * square > size * size * (rows / self.parts)
        return xp.where(peaked, xp.log2(square * self.parts**2 / rows) / 2 + self._error_scale, -math.inf)

    @_compiled
    def least(self) -> Array:
        """For each output, a size that its mean term exceeds beyond reasonable doubt."""
        be, xp, terms = self.backend, self.backend.xp, self.columns[:, 0, :]
        rows = terms.shape[-1]
        mean = xp.sum(terms, axis=-1) / rows
        error = xp.sqrt(xp.abs(be.dot(terms, terms) / rows - mean * mean) / rows + be.eps)
        return xp.log2(be.clip(xp.abs(mean) - BOUND_SCORE * error, 0.0, be.huge)) + self.log_scale


@compiled
def round_of(be: Backend, observation: Observation, drawn: Points, images: Points) -> Round:
    """`images` carry the weights of the transform on trial."""
    weight = be.full(observation.jacobian.shape, 1.0) if images.jacobian is None else images.jacobian
    columns, scales = normalized(be, observation.columns * observation.jacobian)
    return Round(
        backend=be,
        ratio=observation.ratio,
        drawn=drawn,
        images=Points(images.values, images.space),
        weight=weight if images.log_weight is None else weight * be.xp.exp(images.log_weight),
        observation=observation,
        columns=columns,
        scales=scales[..., 0],
        log_scale=be.xp.log2(scales[:, 0, 0]) + (0.0 if observation.shift is None else observation.shift[:, 0]),
    )
