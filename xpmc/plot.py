"""Pictures of estimates. Each function draws on `ax`, or on a new figure, and returns the Axes.

They need Matplotlib, from the ``plot`` extra.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from . import _arguments
from ._backends.select import backend_of, namespace
from ._distributions.foreign import as_distribution
from ._distributions.parameters import on_host
from ._estimators.assembly import run
from ._estimators.empirical import ECDF
from ._estimators.empirical import ecdf as _ecdf
from ._estimators.quantiles import quantile
from ._estimators.sensitivity import Sensitivity
from ._estimators.tuning import Tuning
from ._statistics.estimate import Estimate

__all__ = ["convergence", "ecdf", "histogram", "indices", "levels", "pairs", "proposal", "running", "tuning", "weights"]
_MOST_STEPS, _MOST_PAIRED = 2000, 12


def _axes(ax: Any, **grid: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("xpmc.plot needs Matplotlib; install 'xpmc[plot]'") from None
    return pyplot.subplots(layout="constrained", **grid)[1]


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
    half, ax = backend_of().t_quantile(dof, level)[:, None] * stderr, _axes(ax)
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
    traces, ax = {name: _trace_of(estimate) for name, estimate in estimates.items()}, _axes(ax)
    for name, (n, value, stderr) in traces.items():
        (line,) = ax.loglog(n, stderr.max(axis=1), label=str(name))
        if exact is not None:
            ax.loglog(n, abs(value - np.ravel(exact)).max(axis=1), ".", color=line.get_color(), alpha=0.4)
    ax.set(xlabel="evaluations", ylabel="standard error" if exact is None else "standard error; dots: real error")
    ax.legend()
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
    (low, high), ax = ECDF(samples=ordered).band(level, t=t), _axes(ax)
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
    relative, ax = relative / relative.mean(), _axes(ax)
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
    size, ax = np.broadcast_to(abs(on_host(f(be.asarray(x)))), x.shape), _axes(ax)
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
    x, ax = [c if numeric else str(c) for c in result.candidates], _axes(ax)
    best = int(np.argmin(result.scores))
    ax.plot(x, result.scores, ".-")
    ax.plot([x[best]], [result.scores[best]], "o", label=f"best: {x[best]:{'.4g' if numeric else ''}}")
    ax.set(xlabel="candidate", ylabel=result.criterion, yscale="log" if result.scores.min() > 0 else "linear")
    ax.legend()
    return ax


def _with_errors(name: str, estimate: Any, axes: int, level: float) -> tuple[Any, Any, Any]:
    """The values, their half-widths, and which have a warning; for real values with so many axes."""
    if not isinstance(estimate, Estimate):
        raise TypeError(f"{name} must be an Estimate, not {type(estimate).__name__}")
    if estimate._layout is not None or estimate.value.ndim != axes or estimate._part_errors is not None:
        raise ValueError(f"this plot shows one real output of f; pick it first, as in {name}[..., 0] or {name}['name']")
    low, high = map(on_host, estimate.interval(level))
    return on_host(estimate.value), (high - low) / 2, on_host(estimate._failing)


def _labels(names: Sequence[Any] | None, count: int) -> list[str]:
    if names is not None and len(names) != count:
        raise ValueError(f"names must have one entry for each of the {count} inputs, not {len(names)}")
    return [f"x[{i}]" for i in range(count)] if names is None else [str(name) for name in names]


def _mark_warnings(ax: Any, x: Any, y: Any, failing: Any) -> None:
    if failing.any():
        ax.plot(x[failing], y[failing], "x", color="tab:red", label="unreliable")


def indices(result: Sensitivity, *, names: Sequence[Any] | None = None, level: float = 0.95, ax: Any = None) -> Any:
    """The first-order and total indices from `xpmc.sensitivity`, with their intervals.

    Parameters
    ----------
    result : Sensitivity
        Of one output.
    names : list, optional
        Of the inputs.
    level : float
        The confidence of the intervals.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> result = xpmc.sensitivity(lambda x: x[:, 0] + 2 * x[:, 1], xpmc.Normal([0, 0]), rng=0)
    >>> xpmc.plot.indices(result, names=["load", "span"]).get_ylabel()
    'share of the variance'
    """
    if not isinstance(result, Sensitivity):
        raise TypeError(f"result must come from xpmc.sensitivity, not be a {type(result).__name__}")
    value, half, failing = (
        np.array(part)
        for part in zip(*(_with_errors("result", own, 1, level) for own in (result.first, result.total)), strict=True)
    )
    labels, ax = _labels(names, value.shape[1]), _axes(ax)
    x = np.arange(len(labels)) + np.array([[-0.2], [0.2]])
    for i, title in enumerate(("first order", "total")):
        ax.bar(x[i], value[i], 0.4, yerr=half[i], capsize=3, label=title)
    _mark_warnings(ax, x, value, failing)
    ax.set_xticks(range(len(labels)), labels)
    ax.set(ylabel="share of the variance")
    ax.legend()
    return ax


def histogram(estimate: Estimate, edges: Any, *, density: bool = False, level: float = 0.95, ax: Any = None) -> Any:
    """An estimate from ``bins=(observable, edges)``, in its intervals. `density` divides each bin by its width.

    Parameters
    ----------
    estimate : Estimate
        Of one output. Bins with a warning are marked, and infinite ones are left out.
    edges : 1-D array
    density : bool
    level : float
        The confidence of the intervals.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> edges = np.linspace(-3, 3, 31)
    >>> est = xpmc.expect(lambda z: 1.0, xpmc.Normal(), bins=(lambda z: z, edges), rng=0)
    >>> xpmc.plot.histogram(est, edges).get_ylabel()
    'in each bin'
    """
    (value, half, failing), edges = _with_errors("estimate", estimate, 1, level), on_host(edges).astype(float)
    if edges.shape != (len(value) + 1,):
        raise ValueError(f"edges must be the {len(value) + 1} that made this estimate, but have shape {edges.shape}")
    shown = np.isfinite(np.diff(edges))
    value, half = ((part / (np.diff(edges) if density else 1))[shown] for part in (value, half))
    edges, ax = edges[np.isfinite(edges)], _axes(ax)
    color = ax.stairs(
        value, edges, baseline=None, label=f"estimate, with its {level * 100:g}% intervals"
    ).get_edgecolor()
    ax.stairs(value + half, edges, baseline=value - half, fill=True, color=color, alpha=0.3)
    _mark_warnings(ax, (edges[1:] + edges[:-1]) / 2, value, failing[shown])
    ax.set(xlabel="observable", ylabel="per unit of the observable" if density else "in each bin")
    ax.legend()
    return ax


def levels(estimate: Estimate, *, level: float = 0.95, ax: Any = None) -> Any:
    """The size of each level's mean from `xpmc.multilevel`, with its interval; and the points that it took.

    Parameters
    ----------
    estimate : Estimate
    level : float
        The confidence of the intervals.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> est = xpmc.multilevel(lambda x, level: x / 4**level, xpmc.Uniform(), atol=0.01, rng=0)
    >>> xpmc.plot.levels(est).get_yscale()
    'log'
    """
    if not isinstance(estimate, Estimate) or estimate.levels is None:
        raise TypeError("estimate must come from xpmc.multilevel")
    value, half, failing = map(
        np.array, zip(*(_with_errors("estimate", own, 0, level) for own in estimate.levels), strict=True)
    )
    x, ax = np.arange(len(value)), _axes(ax)
    ax.errorbar(x, abs(value), half, fmt="o-", capsize=3, label=f"|mean|, with its {level * 100:g}% interval")
    _mark_warnings(ax, x, abs(value), failing)
    ax.set_xticks(x, [f"{i}\n{own.n:.2g}".replace("e+0", "e") for i, own in enumerate(estimate.levels)])
    ax.set(xlabel="level, and its points", ylabel="size of the level's mean", yscale="log")
    ax.legend()
    return ax


def pairs(
    posterior: Any,
    *,
    names: Sequence[Any] | None = None,
    bins: int = 20,
    n: float | None = None,
    level: float = 0.95,
    rng: Any = None,
    ax: Any = None,
) -> Any:
    """A grid of a posterior's densities: each coordinate's in its intervals, and below those, each pair's.

    Above them are the half-widths of the pairs' intervals, in percent of their peaks. It searches once, and then spends
    `n` evaluations on each of the d(d + 1)/2 densities. Any other distribution serves too. `ax` is a d × d grid.

    Parameters
    ----------
    posterior : distribution
    names : list, optional
        Of the coordinates, of which there may be 12.
    bins : int
        Along each axis.
    n, rng
        As for `xpmc.integrate`.
    level : float
        The confidence of the intervals.
    ax : array of Axes, optional

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> posterior = xpmc.Posterior(xpmc.Normal([0, 0]), lambda x: -8 * (x[:, 1] - x[:, 0] ** 2) ** 2)
    >>> xpmc.plot.pairs(posterior, rng=0).shape
    (2, 2)
    """
    dist, bins = as_distribution("posterior", posterior, is_target=True), _arguments.whole_number("bins", bins)
    labels, level = _labels(names, count := math.prod(dist.shape)), _arguments.confidence_level(level)
    if count > _MOST_PAIRED or (ax is not None and np.shape(ax) != (count, count)):
        raise ValueError(
            f"pairs draws up to {_MOST_PAIRED} coordinates, here {count}, and ax must be a square of as many"
        )
    middle = quantile(_coordinates, dist, [0.025, 0.975], n=n, rng=rng)
    low, high = on_host(middle.value).astype(float)
    margin = np.where(high > low, 0.4 * (high - low), 0.5)
    edges = np.linspace(low - margin, high + margin, bins + 1).T
    grid = np.asarray(_axes(ax, nrows=count, ncols=count, squeeze=False, figsize=(1 + 2.4 * count, 2.2 * count + 0.6)))
    for i, j in itertools.combinations_with_replacement(range(count), 2):
        own = sorted({i, j})
        observable = (lambda x, own=own: [_coordinates(x)[:, k] for k in own], [edges[k] for k in own])
        options = {"bins": observable, "n": n, "rng": middle.seed, "method": middle.learned}
        # Far bins are always empty, which the picture shows better than a warning would.
        estimate = run("f", lambda x: 1.0, dist, options, part=(i, j)).estimate
        if i == j:
            histogram(estimate, edges[i], density=True, level=level, ax=grid[i, i]).get_legend().remove()
            grid[i, i].set(xlabel=labels[i], ylabel="density")
            continue
        value, half, _ = _with_errors("estimate", estimate, 2, level)
        grid[j, i].pcolormesh(edges[i], edges[j], value.T, cmap="Blues")
        errors = grid[i, j].pcolormesh(edges[j], edges[i], 100 * half / value.max(), cmap="Oranges")
        grid[i, j].figure.colorbar(errors, ax=grid[i, j], label="±, % of the peak")
        grid[j, i].set(xlabel=labels[i], ylabel=labels[j])
        grid[i, j].set(xlabel=labels[j], ylabel=labels[i])
    return grid


def _coordinates(x: Any) -> Any:
    return namespace(x).reshape(x, (x.shape[0], -1))
