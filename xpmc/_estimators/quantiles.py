"""Quantiles and expected shortfalls."""

from collections.abc import Callable
from typing import Any

from xpmc._distributions.combinators.posterior import Posterior
from xpmc._distributions.custom import Unnormalized
from xpmc._results.estimate import Estimate
from .assembly import run
from .failed_option import read_failed
from .integrals import read_target
from .options import with_hints
from .probabilities import read_probabilities


@with_hints
def quantile(
    f: Callable[..., Any],
    dist: Any,
    p: Any,
    *,
    given: Callable[..., Any] | None = None,
    n: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    method: Any = "auto",
    proposal: Any = None,
    controls: Any = None,
    args: Any = (),
    rng: Any = None,
    backend: Any = "auto",
    device: Any = None,
    dtype: Any = None,
    vectorized: bool = True,
    failed: float | str | None = None,
    known: Any = None,
    cov: bool = False,
    trace: bool = False,
    block_size: int | None = None,
    workers: Any = 1,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The `p`-quantile of ``f(X)``: the least t with P(f(X) ≤ t) ≥ p. For a loss, it is the value at risk.

    `p` is a number or a sequence, strictly between 0 and 1. The result has its shape, followed by that of f's output.
    A far quantile uses the search for rare events. The options `controls`, `trace` and ``method="tensor"`` are refused.

    Parameters
    ----------
    f : callable
        ``f(x, *args)`` takes a block of draws, one in each row, and returns shape ``(n, *out)``.
    dist : distribution, or a list or dict of them
    p : float or sequence
    given : callable, optional
        A condition on the draws, which returns booleans.

    Returns
    -------
    Estimate
        Of shape ``(*p.shape, *out)``.

    Other Parameters
    ----------------
    n, rtol, atol, level, method, proposal, controls, args, rng, backend, device, dtype, vectorized, cov, trace
        As for `integrate`.
    failed, known, block_size, workers, checkpoint, progress
        As for `integrate`.

    References
    ----------
    See [Woodruff1952]_, [Kaplan2019]_, [Au2001]_.

    Examples
    --------
    >>> est = xpmc.quantile(lambda z: z.sum(axis=1), xpmc.Normal(np.zeros(4)), 0.999, rng=0)
    >>> print(f"{est.value:.2f}")
    6.18
    """
    return _estimate("quantile", dict(locals()))


@with_hints
def shortfall(
    f: Callable[..., Any],
    dist: Any,
    p: Any,
    *,
    given: Callable[..., Any] | None = None,
    gradient: str = "auto",
    n: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    method: Any = "auto",
    proposal: Any = None,
    controls: Any = None,
    args: Any = (),
    rng: Any = None,
    backend: Any = "auto",
    device: Any = None,
    dtype: Any = None,
    vectorized: bool = True,
    failed: float | str | None = None,
    cov: bool = False,
    trace: bool = False,
    block_size: int | None = None,
    workers: Any = 1,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The expected shortfall: the mean of ``f(X)`` above its `p`-quantile, with that quantile's own error counted.

    It is the mean of the worst share 1 − `p` of outcomes, so an atom at the quantile counts with just enough of its
    probability to fill that share.

    Parameters
    ----------
    f : callable
        ``f(x, *args)`` takes a block of draws, one in each row, and returns shape ``(n, *out)``.
    dist : distribution, or a list or dict of them
    p : float or sequence
        Strictly between 0 and 1.
    given : callable, optional
        A condition on the draws, which returns booleans.
    gradient : {"auto", "pathwise", "score"}
        What ``jax.grad`` differentiates: the draws, or their density. "auto" takes the density where an event or
        `given` reads the draws, and the draws elsewhere.

    Returns
    -------
    Estimate
        Of shape ``(*p.shape, *out)``.

    Other Parameters
    ----------------
    n, rtol, atol, level, method, proposal, controls, args, rng, backend, device, dtype, vectorized, cov, trace
        As for `integrate`.
    failed, block_size, workers, checkpoint, progress
        As for `integrate`.

    References
    ----------
    See [Rockafellar2002]_.

    Examples
    --------
    >>> print(f"{xpmc.shortfall(lambda z: z, xpmc.Normal(), 0.975, rng=0).value:.3f}")
    2.338
    """
    return _estimate("shortfall", dict(locals()))


def _estimate(name: str, options: dict[str, Any]) -> Estimate:
    f, given = options["f"], options["given"]
    dist = read_target("f", f, options["dist"])
    is_conditional = given is not None or isinstance(dist, Posterior | Unnormalized)
    skips = (failures := read_failed(options["failed"])) is not None and failures.skips
    report = read_probabilities(name, options["p"], is_conditional or skips)
    return run("f", f, dist, options, given, report=report).delivered()
