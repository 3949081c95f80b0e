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
from xpmc._statistics.extrapolation import Extrapolation, Levels, extrapolate
from .assembly import run, seed_for
from .delivery import Result
from .options import read_method, read_tolerance, with_hints

DEFAULT_WORK = 2**32
_FIRST_N, _FIRST_LEVELS = 512, 3
_MOST_RETRY_N = 2**16  # a level that fails a check of its sample is run again with more points, up to this many
_BIAS_SHARE, _MOST_GROWTH = 0.5, 8  # the bias's part of the tolerance; the most that a level's n is multiplied by
_TAME = 8.0  # a correction within so many of level 0's standard deviations is a jump, and not a heavy tail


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

    def work_of(self, wanted: dict[int, int]) -> float:
        return sum(n * self.cost(i) for i, n in wanted.items())

    def affordable(self, wanted: dict[int, int]) -> dict[int, int]:
        return wanted if self.work + self.work_of(wanted) <= self.cap else {}


def _on_level(difference: Callable[..., Any], index: int, x: Any, *args: Any) -> Any:
    return difference(x, index, *args)


def _judge(
    hierarchy: _Hierarchy, tolerance: Tolerance, max_level: int
) -> tuple[Estimate, dict[int, int], dict[str, Check]]:
    """The sum so far; the budgets of the runs to make next; and what is wrong if none is made."""
    runs = [result.estimate._flat for result in hierarchy.results]
    be, last = backend_of(runs[0].stderr), len(runs) - 1
    with be.scope():
        seen = Levels(*(np.array(each, float) for each in zip(*map(_figures, runs), strict=True)))
        found = extrapolate(seen)
        unseen, diverges = found.unseen, found.diverges
        runs[1:] = [
            _excused(run, own <= _TAME * seen.spreads[0]) for run, own in zip(runs[1:], seen.largest[1:], strict=True)
        ]
        total = functools.reduce(lambda a, b: arithmetic.combined(arithmetic.add, [a, b], [True, True]), runs)
        bias, error = found.bounds.max(axis=0), np.hypot(total.stderr, np.hypot.reduce(unseen))
        critical, is_early = be.t_quantile(total._basis.dof, tolerance.level), found.is_early & (last < max_level)
        allowed, half = tolerance.atol + tolerance.rtol * np.abs(total.value), critical * error + bias
        is_unknown = diverges | (is_early & (half <= allowed))
        checks = {
            "levels_diverge": Check.of_outputs(is_unknown, shared=(np.asarray(last),)),
            "tolerance": Check.of_outputs((half > allowed) & ~diverges, half, allowed, np.zeros_like(diverges)),
        }
        if last == max_level and np.any(hopeless := (bias >= allowed) & ~diverges):
            checks["levels_exhausted"] = Check.of_outputs(hopeless, bias, shared=(np.asarray(last),))
            checks["tolerance"] = checks["tolerance"]._replace(failed=checks["tolerance"].failed & ~hopeless)
        wanted = _retries(runs, hierarchy.budgets)
        if not (wanted or np.all((half <= allowed) & ~is_unknown)):
            wanted = _for_the_bias(found._replace(is_early=is_early), allowed, hierarchy.budgets, last < max_level)
            if np.all((bias < allowed) & ~diverges & ~is_early):
                more, work = _allocation(hierarchy, np.hypot(seen.errors, unseen) / ((allowed - bias) / critical))
                wanted = more if more and (not wanted or work < hierarchy.work_of(wanted)) else wanted
        if not np.isfinite(seen.means).all():
            wanted = {}
        stderr = be.asarray(error + bias / critical)
    return total._replace(stderr=be.as_result(stderr)), wanted, checks


def _figures(run: Estimate) -> tuple[Any, ...]:
    """One level's entries of `Levels`."""
    spread = np.nan_to_num(run.stderr * np.sqrt(run.n / run.diagnostics.variance_ratio))
    largest = np.maximum(np.abs(run._basis.lowest), np.abs(run._basis.highest))
    return np.broadcast_arrays(run.value, run.stderr, spread, largest, run.n)


def _excused(correction: Estimate, is_tame: Any) -> Estimate:
    """Without the alarms that its rare terms raise, as the error bar allows for those. Huge terms still raise one."""
    checks = {name: check for name, check in correction._checks.items() if name not in ("no_hits", "few_points")}
    tail = checks["heavy_tail"]
    return correction._replace(_checks=checks | {"heavy_tail": tail._replace(failed=tail.failed & ~is_tame)})


def _for_the_bias(found: Extrapolation, allowed: Any, budgets: list[int], may_deepen: bool) -> dict[int, int]:
    """Another level; or, where a high bias may be noise, more points on the last levels."""

    def more_points(flags: Any) -> dict[int, int]:
        return {i: 4 * budgets[i] for i, own in enumerate(flags) if own.any()}

    share = _BIAS_SHARE * allowed
    # Levels that are added before these can be read would cost more, and be no clearer.
    if wanted := more_points(found.noise > share):
        return wanted
    if may_deepen and (np.any(found.least > share) or np.any(found.diverges | found.is_early)):
        return {len(budgets): _FIRST_N}
    is_hopeless = np.any(found.diverges | (found.least > allowed))
    return {} if is_hopeless else more_points((found.bounds > share) & (found.least <= share))


def _retries(runs: list[Estimate], budgets: list[int]) -> dict[int, int]:
    """Larger budgets for levels that failed a check of the sample."""
    return {
        i: 4 * budget
        for i, (run, budget) in enumerate(zip(runs, budgets, strict=True))
        if budget < _MOST_RETRY_N and any(check.failed.any() for name, check in run._checks.items() if name in SAMPLING)
    }


def _allocation(hierarchy: _Hierarchy, errors: Any) -> tuple[dict[int, int], float]:
    """New budgets, for `errors` in units of the total error allowed; and about the work that would meet it.

    The best n is proportional to √(variance/cost).
    """
    budgets, costs = np.array(hierarchy.budgets), np.array([hierarchy.cost(i) for i in range(len(errors))])
    variances = np.nan_to_num(errors.reshape(len(errors), -1) ** 2, posinf=0).max(axis=1) * budgets
    growth = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / budgets
    # The error of Sobol's points falls faster than 1/√n, so a level grows by less than that and is judged again.
    steps = {i: 2 ** math.ceil(math.log2(min(max(g**0.75, 2), _MOST_GROWTH))) for i, g in enumerate(growth) if g > 1}
    wanted = {i: step * hierarchy.budgets[i] for i, step in steps.items() if growth[i] >= min(2, growth.max())}
    return wanted, float(sum(max(growth[i], 2) * budgets[i] * costs[i] for i in wanted))
