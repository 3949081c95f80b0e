"""Rejection sampling in rounds of fixed size, so that it can be traced."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

from xpmc import _arguments
from xpmc._backends import Array, Backend, Static, Stream
from ..base import Distribution, delegated
from ..custom import one_number_each
from ..foreign import as_distribution
from ..parameters import FINITE, checked, shape_of

LEAST_ACCEPTANCE = 1e-4
_PATIENCE = 2**19  # candidates tried before the acceptance rate is judged
_LEAST_ROUND = 1024
_NO_GRADIENT = (
    "log_density of a Rejection cannot be differentiated, as its draws do not follow the parameter; "
    "use Unnormalized(log_density) with proposal="
)


class Rejection(Distribution):
    """Exact draws from a density, by accepting or rejecting those of a proposal.

    A bound that is seen to be exceeded, or an acceptance rate below 1 in 10,000, makes an estimate
    unreliable. There is no quantile map, so it is sampled plainly, and its density cannot be differentiated.

    Parameters
    ----------
    log_density : callable
        The log of the density, up to a constant.
    proposal : distribution
        It needs a `logpdf`.
    log_bound : float
        At least the largest value of ``log_density(x) - proposal.logpdf(x)``.

    Examples
    --------
    >>> arch = xpmc.Rejection(lambda x: np.log(1 - x**2), xpmc.Uniform(-1, 1), log_bound=np.log(2))
    >>> print(f"{xpmc.expect(lambda x: x**2, arch, rng=0).value:.2f}")
    0.20
    """

    _has_density = False
    _dimension = None
    log_density: Static[Callable[..., Any]]
    proposal: Distribution
    log_bound: Array

    def __init__(self, log_density: Callable[..., Any], proposal: Any, log_bound: Any) -> None:
        proposal, log_bound = as_distribution("proposal", proposal), checked("log_bound", log_bound, FINITE)
        if not proposal._has_density:
            raise TypeError("proposal must have a logpdf for rejection sampling")
        if shape_of(log_bound):
            raise ValueError(f"log_bound must be one number, but has shape {shape_of(log_bound)}")
        super().__init__(
            log_density=_arguments.function("log_density", log_density),
            proposal=proposal,
            log_bound=log_bound,
            shape=proposal.shape,
            _discrete=proposal._discrete,
        )

    _names = delegated("proposal._names")

    def _bind(self, be: Backend) -> Self:
        bound = super()._bind(be)
        return bound._replace(shape=bound.proposal.shape, _discrete=bound.proposal._discrete)

    def _log_target(self, be: Backend, x: Array) -> Array:
        return one_number_each(be, self.log_density, "log_density", x, len(self.shape), self._names)

    def _sample(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array]:
        """Draws, and the faults (by how much the log bound was exceeded, whether too few were accepted)."""
        xp, size = be.xp, max(rows, _LEAST_ROUND)
        slots = be.arange(rows, xp.int32)
        proposal, log_bound = be.stop_gradient((self.proposal, self.log_bound))  # the draws' law depends on neither

        def unfinished(state: tuple[Array, ...]) -> Array:
            rounds, filled = state[:2]
            tried = be.asarray(rounds) * size
            return (filled < rows) & ((tried < _PATIENCE) | (be.asarray(filled) >= tried * LEAST_ACCEPTANCE))

        def another_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
            rounds, filled, x, excess = state
            candidates = be.stop_gradient(be.asarray(proposal._sample(be, stream.child(0, rounds), size)[0]))
            log_target = be.stop_gradient(self._log_target(be, candidates))
            log_ratio = log_target - be.stop_gradient(proposal._logpdf(be, candidates)) - log_bound
            accepted = xp.log(stream.child(1, rounds).uniform((size,))) < log_ratio
            running = xp.cumulative_sum(xp.astype(accepted, xp.int32), dtype=xp.int32)
            source = xp.searchsorted(running, slots - filled + 1)
            fresh = (slots >= filled) & (source < size)
            picked = xp.take(candidates, xp.where(fresh, source, xp.zeros_like(source)), axis=0)
            x = xp.where(be.column(fresh, 1 + len(self.shape)), picked, x)
            # A bound that is exactly attained must not fail on round-off.
            slack = 64 * be.eps * (1 + xp.abs(be.clip(log_target, -be.huge, be.huge)) + xp.abs(log_bound))
            over = xp.where(log_ratio <= slack, 0.0, xp.where(xp.isnan(log_ratio), math.inf, log_ratio))
            return rounds + 1, filled + running[-1], x, xp.maximum(excess, xp.max(over))

        zero = be.asarray(0, xp.int32)
        start = (zero, zero, be.full((rows, *self.shape), math.nan), be.asarray(0.0))
        _, filled, x, excess = be.loop(unfinished, another_round, start)
        x = x + be.refusal(be.captured_by(functools.partial(self._log_target, be), x), _NO_GRADIENT)
        return x, xp.stack([excess, be.asarray(filled < rows)])
