"""Multilevel estimates, after Giles (2008): many cheap points on a coarse level, and few on each finer correction."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from xpmc import _arguments
from xpmc._backends import backend_of
from xpmc._distributions.base import Distribution
from xpmc._distributions.foreign import as_distribution
from xpmc._engine.evaluation.integrand import Integrand
from xpmc._engine.tolerance import Tolerance
from xpmc._results import arithmetic
from xpmc._results.estimate import Estimate, Stopwatch
from xpmc._results.seeds import seeds_of
from xpmc._statistics.checks.verdict import SAMPLING, Check
from xpmc._statistics.extrapolation import extrapolate
from .assembly import run, seed_for
from .delivery import Result
from .options import read_method, read_tolerance, with_hints

DEFAULT_WORK = 2**32
_FIRST_N, _FIRST_LEVELS = 512, 3
_MOST_RETRY_N = 2**16  # a level that fails a check of its sample is run again with more points, up to this many
_BIAS_SHARE, _MOST_GROWTH = 0.5, 8  # the bias's part of the tolerance; the most that a level's n is multiplied by


@with_hints
def multilevel(
    difference: Callable[..., Any],
    dist: Any,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    cost: Callable[[int], float] | None = None,
    level: float = 0.95,
    max_level: int = 12,
    n: float | None = None,
    method: Any = "auto",
    args: Any = (),
    rng: Any = None,
    backend: Any = "auto",
    device: Any = None,
    dtype: Any = None,
    vectorized: bool = True,
    block_size: int | None = None,
    workers: Any = 1,
    progress: bool | None = None,
) -> Estimate:
    """The limit of a sequence of ever finer approximations to a mean, to a tolerance. It runs outside `jit`.

    It chooses the levels and the points on each. `stderr` and the interval include the estimated bias of stopping at
    the last level. `Estimate.levels` holds each level's own estimate, and `Estimate.cost` the work that was done.

    Parameters
    ----------
    difference : callable
        ``difference(x, level, *args)`` returns that level's value less the one before it, both from the same `x`.
        At level 0 it returns the coarsest value itself.
    dist : callable
        ``dist(level)`` is the distribution of `x` on that level. One distribution serves for all of them.
    atol, rtol, level : float
        As for `integrate`. At least one tolerance is needed, and `level` is the interval's confidence.
    cost : callable, optional
        ``cost(level)`` is the work of one evaluation, in any unit. By default ``2**level``.
    max_level : int
        The finest level that may be used.
    n : int, default 2**32
        A cap on the work, counted in evaluations of level 0.
    method
        As for `expect`, but "auto" learns on level 0 alone.

    Returns
    -------
    Estimate
        With `levels` and `cost`.

    Other Parameters
    ----------------
    args, rng, backend, device, dtype, vectorized, block_size, workers, progress
        As for `integrate`.

    References
    ----------
    See [Giles2008]_.

    Examples
    --------
    >>> def difference(x, level):  # (1 + x/m)**m tends to exp(x)
    ...     fine, coarse = ((1 + x / m) ** m for m in (2**level, 2**level / 2))
    ...     return fine - coarse if level else fine
    >>> print(f"{xpmc.multilevel(difference, xpmc.Uniform(), atol=1e-3, rng=0).value:.2f}")
    1.72
    """
    options, started = dict(locals()), time.perf_counter()
    if (tolerance := read_tolerance(options)) is None:
        raise TypeError("multilevel chooses its levels by a tolerance, so it needs atol or rtol")
    max_level = _arguments.whole_number("max_level", max_level, _FIRST_LEVELS - 1)
    hierarchy = _Hierarchy(options, _arguments.whole_number("n", DEFAULT_WORK if n is None else n))
    for index in range(_FIRST_LEVELS):
        hierarchy.sample(index, _FIRST_N)
    while True:
        total, wanted, checks = _judge(hierarchy, tolerance, max_level)
        if not (wanted := hierarchy.affordable(wanted)):
            break
        for index, count in wanted.items():
            hierarchy.sample(index, count)
    first = hierarchy.results[0].estimate
    estimate = total._replace(
        _checks=total._checks | checks,
        _fixed_n=hierarchy.evaluations,
        _fixed_seed=first._fixed_seed,
        _key=first._key,
        _sources=hierarchy.sources,
        _seconds=Stopwatch(time.perf_counter() - started),
        _layout=first._layout,
        levels=tuple(result.estimate for result in hierarchy.results),
        cost=hierarchy.work,
    )
    return hierarchy.results[0]._replace(estimate=estimate).delivered()


class _Hierarchy:
    """The latest run on each level. A longer run replaces a shorter one, as one large net beats several small ones."""

    def __init__(self, options: dict[str, Any], cap: int) -> None:
        self.difference, dist, cost = (options[name] for name in ("difference", "dist", "cost"))
        _arguments.function("difference", self.difference)
        is_one = isinstance(dist, Distribution) or not callable(dist)
        self.dist = functools.cache(lambda i: as_distribution("dist", dist if is_one else dist(i), is_target=True))
        cost = (lambda i: 2**i) if cost is None else _arguments.function("cost", cost)
        self.cost = functools.cache(lambda i: _arguments.positive_number(f"cost({i})", cost(i)))
        self.options = options | {"atol": None, "rtol": None, "rng": seed_for(options["rng"])}
        self.cap, self.work, self.evaluations = cap * self.cost(0), 0.0, 0
        if self.cap < (least := _FIRST_N * sum(map(self.cost, range(_FIRST_LEVELS)))):
            raise ValueError(
                f"n is too small: the first levels take the work of {least / self.cost(0):,.0f} on level 0"
            )
        self.results: list[Result] = []
        self.budgets: list[int] = []
        self.sources: tuple[Any, ...] = ()

    def sample(self, index: int, count: int) -> None:
        function = functools.partial(_on_level, self.difference, index)
        f = Integrand(name="difference", function=function, takes_args=True, vectorized=self.options["vectorized"])
        options = self.options | {"n": count}
        # If f jumps, two levels differ only in a thin shell. The pilot would treat that as a rare event and miss parts.
        if index and options["method"] is not None and read_method(options["method"])._name == "auto":
            options["method"] = None
        result = run("difference", f, self.dist(index), options, part=(index, count.bit_length()))
        estimate, first = result.estimate, (self.results or [result])[0].estimate
        if estimate._is_traced():
            raise TypeError("multilevel chooses its levels on the host; call it outside jit, vmap and grad")
        if (estimate._layout, estimate._flat.value.shape) != (first._layout, first._flat.value.shape):
            raise ValueError(
                f"difference must return the same outputs on every level, and those on level {index} differ"
            )
        if estimate._part_errors is not None:
            raise TypeError("difference must return real numbers; give the two parts of a complex one as two outputs")
        # Each level gets its own source, so that they can be added. The sum keeps the seed itself as its source.
        seed = seeds_of(estimate).known[0]
        own = result._replace(estimate=estimate._replace(_sources=((*seed, index),)))
        self.sources = (seed,)
        self.results[index : index + 1], self.budgets[index : index + 1] = [own], [count]
        self.work, self.evaluations = self.work + estimate.n * self.cost(index), self.evaluations + estimate.n

    def affordable(self, wanted: dict[int, int]) -> dict[int, int]:
        return wanted if self.work + sum(n * self.cost(i) for i, n in wanted.items()) <= self.cap else {}


def _on_level(difference: Callable[..., Any], index: int, x: Any, *args: Any) -> Any:
    return difference(x, index, *args)


def _judge(
    hierarchy: _Hierarchy, tolerance: Tolerance, max_level: int
) -> tuple[Estimate, dict[int, int], dict[str, Check]]:
    """The sum so far; the budgets of the runs to make next; and what is wrong if none is made."""
    levels = [result.estimate._flat for result in hierarchy.results]
    total = functools.reduce(lambda a, b: arithmetic.combined(arithmetic.add, [a, b], [True, True]), levels)
    means, errors = (np.array([getattr(part, name) for part in levels], float) for name in ("value", "stderr"))
    be, last = backend_of(total.stderr), len(levels) - 1
    with be.scope():
        bounds, least, is_noisy, diverges = extrapolate(means, errors)
        bias = bounds.max(axis=0)
        critical = be.t_quantile(total._basis.dof, tolerance.level)
        allowed, half = tolerance.atol + tolerance.rtol * np.abs(total.value), critical * total.stderr + bias
        checks = {
            "levels_diverge": Check.of_outputs(diverges, shared=(np.asarray(last),)),
            "tolerance": Check.of_outputs((half > allowed) & ~diverges, half, allowed, np.zeros_like(diverges)),
        }
        if last == max_level and np.any(hopeless := (bias >= allowed) & ~diverges):
            checks["levels_exhausted"] = Check.of_outputs(hopeless, bias, shared=(np.asarray(last),))
            checks["tolerance"] = checks["tolerance"]._replace(failed=checks["tolerance"].failed & ~hopeless)
        wanted = _retries(hierarchy)
        if not (wanted or np.all((half <= allowed) & ~diverges)):
            # A bias that may be noise calls for more points on the last levels, and not for another level.
            is_high = bounds > _BIAS_SHARE * allowed
            if not np.any(diverges | (least > allowed)):
                wanted = {i: 4 * hierarchy.budgets[i] for i, own in enumerate(is_high & is_noisy) if own.any()}
            if not wanted and last < max_level and np.any(is_high | diverges):
                wanted = {last + 1: _FIRST_N}
            if not wanted and np.all((bias < allowed) & ~diverges):
                wanted = _allocation(hierarchy, errors / ((allowed - bias) / critical))
        if not np.isfinite(means).all():
            wanted = {}
        stderr = be.asarray(total.stderr + bias / critical)
    return total._replace(stderr=be.as_result(stderr)), wanted, checks


def _retries(hierarchy: _Hierarchy) -> dict[int, int]:
    """Larger budgets for levels that failed a check of the sample. Two levels often differ at only a few points."""
    return {
        i: 4 * budget
        for i, (result, budget) in enumerate(zip(hierarchy.results, hierarchy.budgets, strict=True))
        if budget < _MOST_RETRY_N
        and any(check.failed.any() for name, check in result.estimate._checks.items() if name in SAMPLING)
    }


def _allocation(hierarchy: _Hierarchy, errors: Any) -> dict[int, int]:
    """New budgets, for `errors` in units of the total error allowed. The best n is proportional to √(variance/cost)."""
    budgets, costs = np.array(hierarchy.budgets), np.array([hierarchy.cost(i) for i in range(len(errors))])
    variances = np.nan_to_num(errors.reshape(len(errors), -1) ** 2, posinf=0).max(axis=1) * budgets
    growth = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / budgets
    # The error of Sobol's points falls faster than 1/√n, so a level grows by less than that and is judged again.
    steps = {i: 2 ** math.ceil(math.log2(min(max(g**0.75, 2), _MOST_GROWTH))) for i, g in enumerate(growth) if g > 1}
    return {i: step * hierarchy.budgets[i] for i, step in steps.items() if growth[i] >= min(2, growth.max())}
