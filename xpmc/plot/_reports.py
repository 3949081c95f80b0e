"""Pictures of indices, histograms, levels and posteriors, with their errors."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xpmc import _arguments
from xpmc._backends import backend_of
from xpmc._backends.select import namespace
from xpmc._distributions.combinators.posterior import Posterior
from xpmc._distributions.foreign import as_distribution
from xpmc._distributions.parameters import on_host
from xpmc._estimators.assembly import run
from xpmc._estimators.quantiles import quantile
from xpmc._estimators.sensitivity import Sensitivity
from xpmc._results.estimate import Estimate
from xpmc._results.layout import coordinates_of
from xpmc._results.pair_indices import labelled_inputs
from ._axes import as_typed, axes_for

_MOST_PAIRED = 12
_MIDDLE = 0.025, 0.975


def _with_errors(name: str, estimate: Any, axes: int, level: float) -> tuple[Any, Any, Any]:
    """The values, their half-widths, and which have a warning; for real values with so many axes."""
    if not isinstance(estimate, Estimate):
        raise TypeError(f"{name} must be an Estimate, not {type(estimate).__name__}")
    if estimate._layout is not None or estimate.value.ndim != axes or estimate._part_errors is not None:
        raise ValueError(f"this plot shows one real output of f; pick it first, as in {name}[..., 0] or {name}['name']")
    low, high = map(on_host, estimate.interval(level))
    return on_host(estimate.value), (high - low) / 2, on_host(estimate._failing)


def _stacked(name: str, estimates: Sequence[Estimate], axes: int, level: float) -> list[Any]:
    """The same for several estimates, along a new first axis."""
    return [np.array(part) for part in zip(*(_with_errors(name, own, axes, level) for own in estimates), strict=True)]


def _labels(names: Sequence[Any] | None, count: int) -> list[str]:
    if names is not None and len(names) != count:
        raise ValueError(f"names must have one entry for each of the {count} inputs, not {len(names)}")
    return [f"x[{i}]" for i in range(count)] if names is None else [as_typed(name) for name in names]


def _mark_warnings(ax: Any, x: Any, y: Any, failing: Any) -> None:
    if failing.any():
        ax.plot(x[failing], y[failing], "x", color="tab:red", label="unreliable")


def indices(result: Sensitivity, *, names: Sequence[Any] | None = None, level: float = 0.95, ax: Any = None) -> Any:
    """The first-order and total indices from `xpmc.sensitivity`, with their intervals.

    With ``second_order=True``, the largest pairs follow, up to as many as there are inputs.

    Parameters
    ----------
    result : Sensitivity
        Of one output.
    names : list, optional
        Of the inputs. By default, the keys of their dict.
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
    value, half, failing = _stacked("result", (result.first, result.total), 1, level)
    labels, ax = _labels(result.names if names is None else names, value.shape[1]), axes_for(ax)
    x = np.arange(len(labels)) + np.array([[-0.2], [0.2]])
    for i, title in enumerate(("first order", "total")):
        ax.bar(x[i], value[i], 0.4, yerr=half[i], capsize=3, label=title)
    _mark_warnings(ax, x, value, failing)
    if result.pairs is not None:
        labels += _draw_pairs(ax, result.pairs, labels, level)
    ax.set_xticks(range(len(labels)), labels, **({} if result.pairs is None else {"rotation": 30, "ha": "right"}))
    ax.set(ylabel="share of the variance")
    ax.legend()
    return ax


def _draw_pairs(ax: Any, pairs: Estimate, inputs: Sequence[str], level: float) -> list[str]:
    """Bars to the right of those of the `inputs`. Gives their labels."""
    (value, half, failing), labels = _with_errors("result", pairs, 2, level), labelled_inputs(inputs, 2)
    largest = sorted(labels, key=lambda pair: -value[pair])[: len(inputs)]
    x, chosen = len(inputs) + np.arange(len(largest)), tuple(np.transpose(largest))
    ax.bar(x, value[chosen], 0.4, yerr=half[chosen], capsize=3, label="second order")
    _mark_warnings(ax, x, value[chosen], failing[chosen])
    return [labels[pair] for pair in largest]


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
    edges, ax = edges[np.isfinite(edges)], axes_for(ax)
    label = f"estimate, with its {level * 100:g}% intervals"
    color = ax.stairs(value, edges, baseline=None, label=label).get_edgecolor()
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
    value, half, failing = _stacked("estimate", estimate.levels, 0, level)
    x, ax = np.arange(len(value)), axes_for(ax)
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

    Above them are the half-widths of the pairs' intervals, in percent of their peaks. Red crosses mark bins with too
    few points. It searches once, and then spends `n` evaluations on each of the d(d + 1)/2 densities. Any other
    distribution serves too. Given the `points` of a run with ``keep=True``, it makes no evaluations. `ax` is a d × d
    grid.

    Parameters
    ----------
    posterior : distribution, or the `points` of an Estimate
    names : list, optional
        Of the coordinates, of which there may be 12. By default, those of a dict of inputs.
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
    from xpmc._estimators.kept.points import KeptPoints  # only now, so that `import xpmc` stays quick

    if isinstance(posterior, Estimate) and (posterior := posterior.points) is None:
        raise TypeError("this estimate has no points to draw; make the call with keep=True")
    if is_kept := isinstance(posterior, KeptPoints):
        if n is not None or rng is not None:
            raise TypeError("kept points need no further evaluations, so leave n and rng out")
        inputs, count = posterior._kept.names, posterior._kept.x[0].size
    else:
        posterior = as_distribution("posterior", posterior, is_target=True)
        with (be := backend_of(posterior)).scope():
            bound = posterior._bind(be)  # the shape of an input that depends on others is known only now
        inputs, count = bound._names, math.prod(bound.shape)
    labels = _labels(coordinates_of(inputs.labelled()) if names is None and inputs else names, count)
    level, bins = _arguments.confidence_level(level), _arguments.whole_number("bins", bins)
    if count > _MOST_PAIRED or (ax is not None and np.shape(ax) != (count, count)):
        raise ValueError(
            f"pairs draws up to {_MOST_PAIRED} coordinates, here {count}, and ax must be a square of as many"
        )
    coordinates = functools.partial(_coordinates, inputs)
    middle, binned = _from_points(posterior, coordinates) if is_kept else _from_runs(posterior, coordinates, n, rng)
    least, most = posterior._ends() if is_kept else _support(bound, count)
    low, high = on_host(middle.value).astype(float)
    margin = np.where(high > low, 0.4 * (high - low), 0.5)
    edges = np.linspace(np.maximum(low - margin, least), np.minimum(high + margin, most), bins + 1).T
    figsize = (1 + 2.4 * count, 2.2 * count + 0.6)
    grid = np.asarray(axes_for(ax, nrows=count, ncols=count, squeeze=False, figsize=figsize))
    for i, j in itertools.combinations_with_replacement(range(count), 2):
        own = sorted({i, j})
        # Far bins are always empty, which the picture shows better than a warning would.
        estimate = binned(lambda x, own=own: [coordinates(x)[:, k] for k in own], [edges[k] for k in own], (i, j))
        if i == j:
            histogram(estimate, edges[i], density=True, level=level, ax=grid[i, i]).get_legend().remove()
            grid[i, i].set(xlabel=labels[i], ylabel="density")
            continue
        value, half, _ = _with_errors("estimate", estimate, 2, level)
        grid[j, i].pcolormesh(edges[i], edges[j], value.T, cmap="Blues")
        errors = grid[i, j].pcolormesh(edges[j], edges[i], 100 * half / value.max(), cmap="Oranges")
        grid[i, j].figure.colorbar(errors, ax=grid[i, j], label="error, in % of the peak")
        grid[j, i].set(xlabel=labels[i], ylabel=labels[j])
        grid[i, j].set(xlabel=labels[j], ylabel=labels[i])
    return grid


def _from_runs(dist: Any, coordinates: Any, n: float | None, rng: Any) -> tuple[Estimate, Callable[..., Estimate]]:
    """The middle of each coordinate's range, and a function that makes a histogram without warnings."""
    middle = quantile(coordinates, dist, _MIDDLE, n=n, rng=rng)

    def binned(observable: Any, edges: Any, part: tuple[int, int]) -> Estimate:
        options = {"bins": (observable, edges), "n": n, "rng": middle.seed, "method": middle.learned}
        return run("f", lambda x: 1.0, dist, options, part=part).estimate

    return middle, binned


def _from_points(points: Any, coordinates: Any) -> tuple[Estimate, Callable[..., Estimate]]:
    """The same for kept points."""
    middle = points._quantile(coordinates, _MIDDLE).delivered()
    return middle, lambda observable, edges, _: points._histogram(observable, edges).estimate


def _support(dist: Any, count: int) -> Any:
    """The ends of each coordinate's range, where they are known."""
    prior = dist.prior if isinstance(dist, Posterior) else dist
    if not prior._is_product or prior._discrete or prior._dimension is None:
        return -np.inf, np.inf
    quantiles = (prior.icdf(np.full((1, *prior.shape), end)) for end in (0.0, 1.0))
    ends = [on_host(_coordinates(prior._names, end)).reshape(count) for end in quantiles]
    return np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf)


def _coordinates(names: Any, x: Any) -> Any:
    return namespace(x).reshape(x, (x.shape[0], -1)) if names is None else names.flat(backend_of(x), "x", x)
