"""The domain of f as the pipeline sees it: a box, a distribution, or either one under a proposal."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from xpmc._backends import Array, Backend, Stream
from ..base import Distribution, delegated
from ..combinators.posterior import Posterior
from ..spaces import Space


class Domain(Protocol):
    """Turns points into arguments of f. The underscores keep these names out of distributions' public interface."""

    @property
    def _prefers_normal(self) -> bool:
        """Whether it would begin by turning uniform numbers into normal scores."""

    def _place(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array | None]:
        """For `points` (rows, dimension): f's arguments, and their log weights unless all are 0."""

    def _place_random(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array | None, Array | None]:
        """The same for independent draws, with any faults of a rejection sampler."""


@dataclass(frozen=True)
class ImportanceDomain:
    """Draws from `proposal`, weighted to stand for `target`. `batch` is the shape of a batch of boxes."""

    target: Distribution
    proposal: Distribution
    batch: tuple[int, ...]

    _prefers_normal = delegated("proposal._prefers_normal")

    def _place(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array]:
        return self._weighted(be, *self.proposal._propose(be, points, space))

    def _place_random(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array, Array | None]:
        x, faults = self.proposal._sample(be, stream, rows)
        x = be.asarray(x)
        return *self._weighted(be, x, self.proposal._logpdf(be, x)), faults

    def _weighted(self, be: Backend, x: Array, log_proposal: Array) -> tuple[Array, Array]:
        xp, rows, shape, batch_axes = be.xp, x.shape[0], self.target.shape, [1] * len(self.batch)
        if x.shape[1:] != shape:
            x = xp.broadcast_to(xp.reshape(x, (rows, *batch_axes, *shape[len(batch_axes) :])), (rows, *shape))
        log_target = self.target._logpdf(be, x)
        outside = log_target == -math.inf
        log_weights = log_target - xp.reshape(log_proposal, (rows, *batch_axes))
        if be.surely(~outside):
            return x, log_weights
        return self._replace_outside(be, x, outside), xp.where(outside, -math.inf, log_weights)

    def _replace_outside(self, be: Backend, x: Array, outside: Array) -> Array:
        """Points of weight 0 are swapped for one inside, where f can neither raise nor spoil a gradient."""
        inside = be.at_largest(~outside, x) if self.target._dimension is None else self.target._median(be)
        outside = be.xp.reshape(outside, (*outside.shape, *[1] * (x.ndim - outside.ndim)))
        return be.xp.where(outside, be.stop_gradient(inside), x)


@dataclass(frozen=True)
class ScoreDomain:
    """For score-function gradients. The draws carry no gradient, and each has a weight of 1 that carries the score."""

    target: Distribution

    _prefers_normal = delegated("target._prefers_normal")

    @property
    def _drawn(self) -> Distribution:
        return self.target.prior if isinstance(self.target, Posterior) else self.target

    def _place(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array | None]:
        return self._weighted(be, be.stop_gradient(self._drawn)._place(be, points, space)[0])

    def _place_random(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array | None, Array | None]:
        x, faults = be.stop_gradient(self._drawn)._sample(be, stream, rows)
        return *self._weighted(be, x), faults

    def _weighted(self, be: Backend, x: Array) -> tuple[Array, Array | None]:
        x = be.stop_gradient(x)
        weights = self.target._log_likelihood(be, x) if isinstance(self.target, Posterior) else None
        if not be.is_traced(x):
            return x, weights
        logs = self._drawn._logpdf(be, be.asarray(x))
        score = be.xp.where(be.xp.isfinite(logs), logs - be.stop_gradient(logs), 0.0)
        return x, score if weights is None else weights + score


def with_fixed_support(be: Backend, dist: Any) -> Any:
    """`dist`, made to raise an error that names the parameter if one that moves its support is differentiated."""
    if isinstance(dist, tuple):
        return tuple(with_fixed_support(be, part) for part in dist)
    if not isinstance(dist, Distribution):
        return dist
    fields = {name: with_fixed_support(be, value) for name, value in vars(dist).items() if name not in dist._static}
    for name in dist._support_parameters:
        fields[name] = be.refuse_gradient(
            fields[name],
            f"gradient='score' cannot differentiate {name} of {type(dist).__name__}, as the support moves with it; "
            "use gradient='pathwise' with an f that does not jump",
        )
    return dist._replace(**fields)
