"""Draws from a distribution, for the user's own use."""

import functools
from typing import Any

from xpmc import _arguments
from xpmc._backends import Array, Backend, map_leaves
from xpmc._backends.fallback import run_with_fallback
from xpmc._backends.select import select
from xpmc._backends.streams import TRACED_WITHOUT_SEED, open_stream, record_seed
from xpmc._designs.base import Method
from xpmc._distributions.base import Distribution
from xpmc._distributions.combinators.posterior import Posterior
from xpmc._distributions.custom import point_size
from xpmc._distributions.foreign import as_distribution
from xpmc._distributions.parameters import was_refused
from xpmc._statistics.checks.verdict import announce, sampler_checks, warnings_of
from .assembly import require_quantile_map
from .options import read_method, with_hints
from .resampling import resample

_MAX_NUMBERS = 2**31 - 1


@with_hints
def sample(
    dist: Any,
    n: float,
    *,
    method: Any = "plain",
    rng: Any = None,
    backend: Any = "auto",
    device: Any = None,
    dtype: Any = None,
) -> Array:
    """Exactly `n` draws from `dist`, along the first axis.

    `method` is "plain", "antithetic", "stratified", "latin" or "sobol", or a `Stratified`. Only plain draws
    are independent, as `mean` and `ecdf` assume.

    Draws from a `Posterior` are resampled from weighted points, so a few may repeat. It warns if those points are
    worth fewer than `n`, or if the search for the posterior's mass cannot be trusted.

    Parameters
    ----------
    dist : distribution, or a list or dict of them
    n : int
    method : str or Stratified

    Returns
    -------
    array of shape ``(n, *dist.shape)``
        For named inputs, a dict of arrays, as f would get.

    Other Parameters
    ----------------
    rng, backend, device, dtype
        As for `integrate`.

    Examples
    --------
    >>> xpmc.sample(xpmc.Normal([0, 0, 0]), 1024, method="sobol", rng=0).shape
    (1024, 3)
    >>> xpmc.sample({"load": xpmc.Gumbel(), "span": 2.5}, 3, rng=0)["span"]
    array([2.5, 2.5, 2.5])
    """
    dist = as_distribution("dist", dist, is_target=True)
    count, method = _arguments.whole_number("n", n), read_method(method)
    if isinstance(dist, Posterior):
        if method._name != "plain":
            raise ValueError(f"method={method._name!r} cannot be used with a Posterior, whose draws are resampled")
        _check_size(count, dist)
        return resample(dist, count, {"rng": rng, "backend": backend, "device": device, "dtype": dtype})

    def choose(library: Any) -> tuple[Backend, bool]:
        return select(library, device, dtype, parameters=dist, others=rng)

    be, guessed = choose(backend)
    seed = record_seed(rng)  # outside the scope, as a generator belongs to the caller's device
    draws = functools.partial(_draws, dist, count, method, seed, rng is not None)
    return run_with_fallback("dist", draws, be, (lambda name: choose(name)[0]) if guessed else None, lambda: False)[0]


def _draws(dist: Distribution, count: int, method: Method, seed: Any, is_seeded: bool, be: Backend) -> Any:
    with be.scope():
        dist = dist._bind(be)
        require_quantile_map(dist, method)
        _check_size(count, dist)
        stream, faults = open_stream(seed, be), None
        if dist._dimension is None:
            x, faults = dist._sample(be, stream, count)
        else:
            x = dist._draw(be, method._sample_points(be, stream, count, dist._dimension))
        if be.is_traced(x) and not is_seeded:
            raise ValueError(TRACED_WITHOUT_SEED)
        if be.is_traced(x) and be.is_traced(refused := was_refused(be, dist)) and x.dtype == be.dtype:
            x = be.xp.where(refused, be.xp.nan, x)
        if faults is not None and be.is_traced(faults):
            x = be.xp.where(be.xp.any(faults > 0), be.xp.nan, x)
        elif faults is not None:
            announce(warnings_of(sampler_checks(faults)))
        return map_leaves(be.contiguous, dist._named(be, x))


def _check_size(count: int, dist: Distribution) -> None:
    if count * point_size(dist) > _MAX_NUMBERS:
        raise ValueError(f"n is too large: sample returns at most {_MAX_NUMBERS:,} numbers in one call")
