"""Pictures of how a run went: its convergence, its draws and its proposal."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xpmc import _arguments
from xpmc._backends import backend_of
from xpmc._distributions.foreign import as_distribution
from xpmc._distributions.parameters import on_host
from xpmc._estimators.empirical import ECDF
from xpmc._estimators.empirical import ecdf as _ecdf
from xpmc._estimators.tuning import Tuning
from xpmc._results.estimate import Estimate
from ._axes import as_typed, axes_for, legend_entry, show_legend

_MOST_STEPS = 2000


def _trace_of(estimate: Any) -> tuple[Any, Any, Any]:
    """The counts (T,), and values and errors (T, outputs)."""
    if not isinstance(estimate, Estimate) or (trace := estimate._flat.trace) is None:
        raise ValueError("this plot needs an Estimate from a run with trace=True")
    n, value, stderr = map(on_host, (trace.n, trace.value, trace.stderr))
    return n, value.reshape(len(n), -1), stderr.reshape(len(n), -1)


def running(estimate: Estimate, *, level: float = 0.95, exact: Any = None, ax: Any = None) -> Any:
    """The running estimate of a run with ``trace=True``, in its band. Complex values show their real part.

    Parameters
    ----------
    estimate : Estimate
    level : float
        The confidence of the intervals.
    exact : float or array, optional
        The true value, drawn as a line.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> est = xpmc.integrate(np.exp, 0, 1, method="plain", trace=True, rng=0)
    >>> xpmc.plot.running(est, exact=np.e - 1).get_xlabel()
    'evaluations'
    """
    (n, value, stderr), level = _trace_of(estimate), _arguments.confidence_level(level)
    dof = np.minimum(n - 1, np.min(on_host(estimate._basis.dof))).astype(float)
    half, ax = backend_of().t_quantile(dof, level)[:, None] * stderr, axes_for(ax)
    for i, (middle, width) in enumerate(zip(value.real.T, half.T, strict=True)):
        (line,) = ax.plot(n, middle, label=f"estimate, with its {level * 100:g}% band" if i == 0 else None)
        ax.fill_between(n, middle - width, middle + width, color=line.get_color(), alpha=0.2, linewidth=0)
    for i, truth in enumerate(() if exact is None else np.ravel(exact)):
        ax.axhline(truth, color="black", linestyle="--", linewidth=1, label="exact" if i == 0 else None)
    ax.set(xscale="log", xlabel="evaluations", ylabel="value")
    ax.legend()
    return ax


def convergence(estimates: Mapping[Any, Estimate], *, exact: Any = None, ax: Any = None) -> Any:
    """Standard error against n for named runs with ``trace=True``; given `exact`, the real error too.

    Parameters
    ----------
    estimates : dict
    exact : float or array, optional
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> est = xpmc.integrate(np.exp, 0, 1, method="plain", trace=True, rng=0)
    >>> xpmc.plot.convergence({"plain": est}).get_ylabel()
    'standard error'
    """
    if not isinstance(estimates, Mapping) or not estimates:
        raise TypeError("estimates must be a dict of names and estimates, as in {'plain': a, 'sobol': b}")
    traces, ax = {name: _trace_of(estimate) for name, estimate in estimates.items()}, axes_for(ax)
    for name, (n, value, stderr) in traces.items():
        (line,) = ax.loglog(n, stderr.max(axis=1), label=legend_entry(name))
        if exact is not None:
            ax.loglog(n, abs(value - np.ravel(exact)).max(axis=1), ".", color=line.get_color(), alpha=0.4)
    ax.set(xlabel="evaluations", ylabel="standard error" if exact is None else "standard error; dots: real error")
    show_legend(ax)
    return ax


def ecdf(samples: Any, *, level: float = 0.95, ax: Any = None) -> Any:
    """The empirical distribution function of draws, or one from `xpmc.ecdf`, in its simultaneous band.

    Parameters
    ----------
    samples : 1-D array or ECDF
    level : float
        The confidence of the intervals.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> xpmc.plot.ecdf(xpmc.sample(xpmc.Normal(), 500, rng=0)).get_ylabel()
    'P(X ≤ t)'
    """
    function = samples if isinstance(samples, ECDF) else _ecdf(samples)
    ordered = on_host(function.samples)
    t = ordered[np.unique(np.linspace(0, len(ordered) - 1, _MOST_STEPS).astype(int))]
    (low, high), ax = ECDF(samples=ordered).band(level, t=t), axes_for(ax)
    (line,) = ax.step(t, np.searchsorted(ordered, t, "right") / len(ordered), where="post", label="ECDF")
    ax.fill_between(t, low, high, step="post", color=line.get_color(), alpha=0.2, label=f"{level * 100:g}% band")
    ax.set(xlabel="t", ylabel="P(X ≤ t)")
    ax.legend()
    return ax


def weights(log_weights: Any, *, ax: Any = None) -> Any:
    """A histogram of importance weights over their mean, from their logarithms.

    Parameters
    ----------
    log_weights : array
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> xpmc.plot.weights(np.log([1, 1, 2, 4])).get_title()
    'CV 0.612, effective sample size 3 of 4'
    """
    logs = np.ravel(on_host(log_weights)).astype(float)
    if not logs.size or not np.isfinite(logs.max()):
        raise ValueError("log_weights must hold numbers or −inf, and at least one must be finite")
    relative = np.exp(logs - logs.max())
    relative, ax = relative / relative.mean(), axes_for(ax)
    ax.hist(relative, bins=60, log=True)
    title = f"CV {relative.std():.3g}, effective sample size {len(logs) / np.mean(relative**2):,.0f} of {len(logs):,}"
    ax.set(xlabel="weight over the mean weight", ylabel="draws", title=title)
    return ax


def proposal(f: Callable[..., Any], dist: Any, a: float, b: float, *, ax: Any = None) -> Any:
    """The density of a scalar proposal from `a` to `b`, against the ideal one: ``abs(f)``, scaled to area 1.

    Parameters
    ----------
    f : callable
    dist : distribution
    a, b : float
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> xpmc.plot.proposal(lambda x: x * np.exp(-x), xpmc.Exponential(0.5), 0, 10).get_ylabel()
    'density'
    """
    dist, a, b = as_distribution("dist", dist), _arguments.real_number("a", a), _arguments.real_number("b", b)
    if dist.shape or not -np.inf < a < b < np.inf:
        raise ValueError("this plot needs a scalar dist, and finite limits with a below b")
    x, be = a + (b - a) * (np.arange(500) + 0.5) / 500, backend_of(dist)
    size, ax = np.broadcast_to(abs(on_host(f(be.asarray(x)))), x.shape), axes_for(ax)
    ax.plot(x, size / (size.mean() * (b - a) or 1), label="|f|, scaled to area 1")
    ax.plot(x, np.exp(on_host(dist.logpdf(x))), "--", label="proposal")
    ax.set(xlabel="x", ylabel="density", ylim=(0, None))
    ax.legend()
    return ax


def tuning(result: Tuning, *, ax: Any = None) -> Any:
    """The score of each candidate of `xpmc.tune_proposal`, with the best one marked.

    Parameters
    ----------
    result : Tuning
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> result = xpmc.tune_proposal(xpmc.Normal, [2, 3, 4], xpmc.Normal(), lambda z: z > 3, rng=0)
    >>> xpmc.plot.tuning(result).get_ylabel()
    'variance'
    """
    if not isinstance(result, Tuning):
        raise TypeError(f"result must come from xpmc.tune_proposal, not be a {type(result).__name__}")
    numeric = all(isinstance(candidate, int | float | np.number) for candidate in result.candidates)
    x, ax = [c if numeric else as_typed(c) for c in result.candidates], axes_for(ax)
    best = int(np.argmin(result.scores))
    ax.plot(x, result.scores, ".-")
    ax.plot([x[best]], [result.scores[best]], "o", label=f"best: {x[best]:{'.4g' if numeric else ''}}")
    ax.set(xlabel="candidate", ylabel=result.criterion, yscale="log" if result.scores.min() > 0 else "linear")
    ax.legend()
    return ax
