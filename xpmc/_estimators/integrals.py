"""Integrals, expectations, probabilities and sums."""

from collections.abc import Callable, Mapping
from typing import Any

from xpmc._distributions.base import Distribution, Measure
from xpmc._distributions.domains.box import Box
from xpmc._distributions.domains.regions import Region
from xpmc._distributions.families.discrete import Counting
from xpmc._distributions.foreign import as_distribution
from xpmc._engine.evaluation.threshold import Threshold
from xpmc._results.estimate import Estimate
from .assembly import run
from .options import with_hints


@with_hints
def integrate(
    f: Callable[..., Any],
    a: Any,
    b: Any = None,
    *,
    bins: Any = None,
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
    log: bool = False,
    vectorized: bool = True,
    failed: float | str | None = None,
    known: Any = None,
    cov: bool = False,
    trace: bool = False,
    keep: bool = False,
    block_size: int | None = None,
    workers: Any = 1,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The integral of `f` over the box from `a` to `b`, or over a region.

    Parameters
    ----------
    f : callable
        ``f(x, *args)`` takes a block of points and returns shape ``(n, *out)``. `x` has shape ``(n,)`` for
        scalar limits, ``(n, d)`` for `d` coordinates, and ``(n, *batch, d)`` for a batch of boxes. It may
        also return a list of such arrays, or a dict of them, or a pandas DataFrame.
    a, b : float, or array of shape (d,) or ``(*batch, d)``
        Any limit may be infinite. Where ``a > b`` the sign flips. `a` holds every lower limit, and `b` every upper
        one; or leave `b` out, and give as `a` a list with a ``(low, high)`` pair for each axis, or a `Region`,
        `Simplex` or `Ball`. A dict as `a` names the axes: each value is such a pair or a constant, and `x` is then
        a dict of arrays.
    bins : (observable, edges)
        Split the result by the bin that ``observable(x)`` falls in, along a new first axis. As in NumPy, a bin holds
        its lower edge, and the last one both. With a list of edges for each of k observables, there are k new axes.
    n : int, default 2**16
        The budget of evaluations, any pilot included. With a tolerance it is the cap, 2**30 by default.
    rtol, atol, level : float
        Run until the half-width of the interval at `level` (0.95) is at most ``atol + rtol * abs(value)``.
    method : str or settings, default "auto"
        "auto", "plain", "antithetic", "stratified", "latin", "sobol", "vegas", "tempered", "laplace", "tensor" or
        "surrogate"; or a `Stratified`, `Sobol` or `Vegas`; or an earlier result's `learned`, to reuse its stages.
    proposal : distribution
        Draw from this, and weight the points. For named inputs it is a dict, and any that it leaves out keep their
        own distributions.
    controls : list of (h, known), or Controls
        Control variates. `known` is what this call would return for `h`.
    args : tuple
        More arguments for `f`, and for any control, condition or observable that has a required parameter for them,
        or one named as in `f`.
    rng : int, SeedSequence, Generator, JAX key or Portable
        By default fresh entropy, which is recorded in `Estimate.seed`.
    backend, device, dtype
        "auto", "numpy", "cupy", "jax", "torch" or an Array API namespace; its device; float32 or float64.
    log : bool
        `f` returns the log of the integrand, and −∞ for 0. The result is then the log of the integral, with its error.
    vectorized : bool, default True
        If False, functions are called on one point at a time.
    failed : "skip" or float, optional
        What a NaN from `f` means, or an exception with ``vectorized=False``. "skip" estimates given that the model ran,
        so an integral is the volume times the mean of `f` where it ran. A number takes the place of the value.
        ``diagnostics.failed`` is the probability of a failure. By default, one NaN makes the result NaN.
    known : tuple or points, optional
        Earlier runs for ``method="surrogate"`` to learn from: ``(x, values)`` from any design, or ``est.points``.
        They are not counted in `n`.
    cov, trace : bool
        Keep the covariance between outputs, and the running estimate.
    keep : bool
        Keep the evaluations as `Estimate.points`, which gives other means, quantiles, histograms and draws. They may
        fill 2**27 numbers, and a run to a tolerance stops before they would. It cannot be used under a JAX trace.
    block_size : int
        The most points in one call of `f`.
    workers : int, Executor or Dask Client, default 1
        Threads (−1 for all cores), or where to send the work. The result does not depend on it.
    checkpoint : path
        Save the run there, and resume from it.
    progress : bool
        Show a bar. By default it appears after two seconds, on a terminal or in a notebook.

    Returns
    -------
    Estimate
        Its value is shaped like one output of `f`.

    References
    ----------
    See [Owen2013]_, [Lepage1978]_, [Oseledets2010]_.

    Examples
    --------
    >>> est = xpmc.integrate(lambda x: np.exp(-x[:, 0] * x[:, 1]), [0, 0], [1, 1], rng=0)
    >>> print(f"{est.value:.5f}", est.reliable)
    0.79660 True
    """
    options = dict(locals())
    return run("f", f, _measure(a, b), options).delivered()


def _measure(a: Any, b: Any) -> Measure:
    if not isinstance(a, Measure):
        if b is not None and isinstance(a, Mapping):
            raise TypeError("a dict holds all the limits, as in {'x': (0, 1), 'y': (0, 2)}, so leave b out")
        return Box.of_ranges(a) if b is None else Box(a, b)
    if b is not None:
        raise TypeError(f"a {type(a).__name__} holds all the limits, so leave b out, and give options by keyword")
    return a._simplest() if isinstance(a, Region) else a


@with_hints
def expect(
    f: Callable[..., Any],
    dist: Any,
    *,
    given: Callable[..., Any] | None = None,
    bins: Any = None,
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
    log: bool = False,
    vectorized: bool = True,
    failed: float | str | None = None,
    known: Any = None,
    cov: bool = False,
    trace: bool = False,
    keep: bool = False,
    block_size: int | None = None,
    workers: Any = 1,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The expectation of ``f(X)`` for `X` drawn from `dist`.

    A list of distributions stands for their `Joint`. So does a dict, which names the inputs, so that `f` gets a dict
    of arrays. With `given`, a function that returns booleans, it is the expectation where that condition holds.

    Under ``jax.grad``, ``gradient="score"`` differentiates the density of `dist` in place of its draws. That is right
    for an `f` that jumps, which the default is not.

    Parameters
    ----------
    f : callable
        ``f(x, *args)`` takes a block of draws, one in each row, and returns shape ``(n, *out)``.
    dist : distribution, or a list or dict of them
    given : callable, optional
        A condition on the draws, which returns booleans.
    gradient : {"auto", "pathwise", "score"}
        What ``jax.grad`` differentiates: the draws, or their density. "auto" takes the density where an event or
        `given` reads the draws, and the draws elsewhere.

    Returns
    -------
    Estimate
        Its value is shaped like one output of `f`.

    Other Parameters
    ----------------
    bins, n, rtol, atol, level, method, proposal, controls, args, rng, backend, device, dtype, log, vectorized
        As for `integrate`.
    failed, known, cov, trace, keep, block_size, workers, checkpoint, progress
        As for `integrate`.

    References
    ----------
    See [Owen2013]_, [Glasserman2004]_.

    Examples
    --------
    >>> est = xpmc.expect(lambda z: z, xpmc.Normal(), given=lambda z: z > 0, rng=0)
    >>> print(f"{est.value:.2f}")
    0.80
    >>> model = {"tau": xpmc.HalfNormal(2), "theta": lambda p: xpmc.Normal(0, p["tau"])}
    >>> print(f"{xpmc.expect(lambda p: p['theta'] ** 2, model, rng=0).value:.2f}")
    4.00
    """
    options = dict(locals())
    return run("f", f, read_target("f", f, dist), options, given).delivered()


@with_hints
def probability(
    event: Callable[..., Any],
    dist: Any,
    *,
    below: Any = None,
    above: Any = None,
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
    log: bool = False,
    vectorized: bool = True,
    failed: float | str | None = None,
    known: Any = None,
    cov: bool = False,
    trace: bool = False,
    keep: bool = False,
    block_size: int | None = None,
    workers: Any = 1,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The probability that ``event(X)`` is true.

    With `below` or `above`, `event` returns real numbers, and the result is the probability that they are strictly
    less than the one, or greater than the other, or both. Thresholds broadcast against the outputs: an array of
    them gives a probability for each, or if `event` has several outputs, pairs with those in turn.

    The interval stays within [0, 1], and has a width even if nothing was hit.

    Parameters
    ----------
    event : callable
        Takes a block of draws, and returns booleans; or with `below` or `above`, real numbers.
    dist : distribution, or a list or dict of them
    below, above : float or array, optional
    given : callable, optional
        A condition on the draws, which returns booleans.
    gradient : {"auto", "pathwise", "score"}
        What ``jax.grad`` differentiates: the draws, or their density. "auto" takes the density where an event or
        `given` reads the draws, and the draws elsewhere.

    Returns
    -------
    Estimate

    Other Parameters
    ----------------
    n, rtol, atol, level, method, proposal, controls, args, rng, backend, device, dtype, log, vectorized, cov
        As for `integrate`.
    failed, known, trace, keep, block_size, workers, checkpoint, progress
        As for `integrate`.

    References
    ----------
    See [Au2001]_, [Owen2000]_.

    Examples
    --------
    >>> est = xpmc.probability(lambda z: z > 6, xpmc.Normal(), proposal=xpmc.Normal(6, 1), rng=0)
    >>> print(f"{est.value:.2e}")
    9.87e-10
    >>> print(xpmc.probability(lambda z: z, xpmc.Normal(), below=[0, 1], rng=0).value.round(3))
    [0.5   0.841]
    """
    options = dict(locals())
    dist, threshold = read_target("event", event, dist), None if below is above is None else Threshold(below, above)
    return run("event", event, dist, options, given, probability=True, threshold=threshold).delivered()


@with_hints
def series(
    term: Callable[..., Any],
    proposal: Any,
    *,
    n: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    method: Any = "auto",
    controls: Any = None,
    args: Any = (),
    rng: Any = None,
    backend: Any = "auto",
    device: Any = None,
    dtype: Any = None,
    log: bool = False,
    vectorized: bool = True,
    failed: float | str | None = None,
    cov: bool = False,
    trace: bool = False,
    keep: bool = False,
    block_size: int | None = None,
    workers: Any = 1,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The sum of ``term(i)`` over all the values of a discrete `proposal`, which `term` gets as floats.

    The proposal should fall off no faster than the terms do.

    Parameters
    ----------
    term : callable
        Takes a block of indices, and returns the terms there.
    proposal : discrete distribution
        It draws the indices.

    Returns
    -------
    Estimate

    Other Parameters
    ----------------
    n, rtol, atol, level, method, controls, args, rng, backend, device, dtype, log, vectorized, cov, trace
        As for `integrate`.
    failed, keep, block_size, workers, checkpoint, progress
        As for `integrate`.

    Examples
    --------
    >>> print(f"{xpmc.series(lambda i: i / 3**i, xpmc.Geometric(0.4), rng=0).value:.3f}")
    0.750
    """
    options = dict(locals()) | {"proposal": as_distribution("proposal", proposal)}
    return run("term", term, Counting(()), options).delivered()


def read_target(name: str, f: Any, dist: Any) -> Distribution:
    if callable(dist) and not callable(f):
        raise TypeError(f"{name} comes first and dist second, and these two are swapped")
    return as_distribution("dist", dist, is_target=True)
