"""A Bayesian posterior, as its prior with the likelihood for a weight."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from xpmc import _arguments
from xpmc._backends import Array, Backend, Static, Stream
from ..base import Distribution, delegated
from ..custom import Unnormalized, one_number_each
from ..foreign import as_distribution
from ..impossible import without_stand_ins
from ..spaces import Space


class Posterior(Distribution):
    """The distribution proportional to a prior times a likelihood. It needs no proposal.

    `expect` gives posterior means, with the log evidence as `Estimate.log_normalizer`. `probability`, `quantile`,
    `shortfall` and `sample` take it too. `n` counts evaluations of the likelihood.

    Parameters
    ----------
    prior : distribution, or a list or dict of them
    log_likelihood : callable
        Takes a block of points, as f does. Returns one number a point, and −∞ where the likelihood is 0.

    References
    ----------
    See [DelMoral2006]_, [Owen2000]_.

    Examples
    --------
    >>> posterior = xpmc.Posterior(xpmc.Normal(), lambda x: -50 * (x - 3) ** 2)
    >>> est = xpmc.expect(lambda x: x, posterior, rng=0)
    >>> print(f"{est.value:.3f} {est.log_normalizer.value:.3f}")
    2.970 -6.763
    """

    _has_weighted_draws: ClassVar[bool] = True
    prior: Distribution
    log_likelihood: Static[Callable[..., Any]]

    def __init__(self, prior: Any, log_likelihood: Callable[..., Any]) -> None:
        prior = as_distribution("prior", prior)
        if isinstance(prior, Unnormalized):
            raise TypeError(
                "prior must be a distribution that can be drawn from, not Unnormalized; "
                "add its log density to log_likelihood"
            )
        log_likelihood = _arguments.function("log_likelihood", log_likelihood)
        super().__init__(prior=prior, log_likelihood=log_likelihood, shape=prior.shape)

    _dimension = delegated("prior._dimension")
    _prefers_normal = delegated("prior._prefers_normal")
    _discrete = delegated("prior._discrete")
    _has_density = delegated("prior._has_density")
    _tied = delegated("prior._tied")
    _names = delegated("prior._names")
    _entries = delegated("prior._entries")

    def _bind(self, be: Backend) -> Self:
        prior = self.prior._bind(be)
        return self._replace(prior=prior, shape=prior.shape)

    def _coarsening(self, be: Backend) -> Array:
        return self.prior._coarsening(be)

    def _log_likelihood(self, be: Backend, x: Array) -> Array:
        logs = one_number_each(be, self.log_likelihood, "log_likelihood", x, len(self.shape), self._names)
        return without_stand_ins(be, logs)

    def _place(self, be: Backend, points: Array, space: Space) -> tuple[Array, Array]:
        x = self.prior._place(be, points, space)[0]
        return x, self._log_likelihood(be, x)

    def _place_random(self, be: Backend, stream: Stream, rows: int) -> tuple[Array, Array, Array | None]:
        x, faults = self.prior._sample(be, stream, rows)
        return x, self._log_likelihood(be, x), faults

    def _logpdf(self, be: Backend, x: Array) -> Array:
        """The unnormalised log density. Given a quantile map, the likelihood is called only on the prior's support."""
        xp, of_prior = be.xp, self.prior._logpdf(be, x)
        outside = of_prior == -xp.inf
        if self._dimension is not None and not be.never(outside):
            x = xp.where(be.column(outside, 1 + len(self.shape)), self._median(be), x)
        return xp.where(outside, of_prior, of_prior + self._log_likelihood(be, x))

    def _median(self, be: Backend) -> Array:
        return self.prior._median(be)

    def _apply(self, method: str, name: str, value: Any) -> Array:
        raise self._lacks(f"{method[1:]}, as its normalising constant is unknown")
