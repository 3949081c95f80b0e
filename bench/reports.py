"""Quantiles, indices, regions, bins and levels: their errors against the usual way, and their coverage."""

import argparse
import concurrent.futures
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, special, stats

import xpmc
from bench.harness.tables import print_table

N = 2**16


def total(x: Any) -> Any:
    return x.sum(axis=1)


POSTERIOR = xpmc.Posterior(xpmc.Normal(np.zeros(2)), lambda x: -50 * ((x - 3) ** 2).sum(axis=1))
MARGINAL = stats.norm(300 / 101, 101**-0.5)
LOSSES = {
    "sum of 10 normals": (total, xpmc.Normal(np.zeros(10)), stats.norm(0, 10**0.5)),
    "sum of 5 gammas": (total, xpmc.Gamma(np.full(5, 2.0)), stats.gamma(10)),
    "lognormal of 4 normals": (lambda z: np.exp(total(z) / 2), xpmc.Normal(np.zeros(4)), stats.lognorm(1)),
    "square of a length, d = 4": (lambda z: total(z * z), xpmc.Normal(np.zeros(4)), stats.chi2(4)),
    "posterior, d = 2": (lambda x: x[:, 0], POSTERIOR, MARGINAL),
}


@functools.cache
def shortfall_of(name: str, p: float) -> float:
    law = LOSSES[name][2]
    return law.expect(lb=law.ppf(p)) / (1 - p)


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def times(gain: float) -> str:
    return f"{gain:,.0f}×" if 20 <= gain < 1e6 else f"{gain:.2g}×"


def quantiles(seeds: int, p: float = 0.999) -> None:
    rows = []
    for name, (f, dist, law) in LOSSES.items():
        draws = [np.sort(law.rvs(N, random_state=seed)) for seed in range(200)]
        rank, row = math.ceil(p * N) - 1, [name]
        for call, exact, sorting in (
            (xpmc.quantile, law.ppf(p), [x[rank] for x in draws]),
            (xpmc.shortfall, shortfall_of(name, p), [x[rank + 1 :].mean() for x in draws]),
        ):
            ours = [float(call(f, dist, p, n=N, rng=seed)) for seed in range(seeds)]
            row.append(times(rms(np.subtract(sorting, exact)) / rms(np.subtract(ours, exact))))
        rows.append(row)
    print_table([f"Less error than sorting, p = {p}", "quantile", "shortfall"], rows)


def g_function(a: list[float]) -> tuple[Callable[..., Any], Any]:
    parts, shifts = 1 / (3 * (1 + np.array(a)) ** 2), np.array(a)
    whole = np.prod(1 + parts)
    exact = np.array([parts, parts * whole / (1 + parts)]) / (whole - 1)
    return lambda u: np.prod((abs(4 * u - 2) + shifts) / (1 + shifts), axis=1), exact


def ishigami(u: Any) -> Any:
    x = math.pi * (2 * u - 1)
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def ishigami_indices() -> Any:
    first, second, both = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * math.pi**8 / 225
    return np.array([[first, second, 0], [first + both, second, both]]) / (first + second + both)


def ridge(slopes: Any, shape: Callable[..., Any], covariance: Callable[..., Any]) -> tuple[Callable[..., Any], Any]:
    """A function of one normal sum. `covariance` is that of its values at two sums of a given correlation."""
    shares = np.square(slopes) / np.square(slopes).sum()
    exact = np.array([covariance(shares), covariance(1) - covariance(1 - shares)]) / covariance(1)
    return lambda u: shape(special.ndtri(u) @ np.sqrt(shares)), exact


MODELS = {
    "Ishigami": (ishigami, ishigami_indices()),
    "g function, d = 8": g_function([0, 1, 4.5, 9, 99, 99, 99, 99]),
    "cosine of a sum, d = 6": ridge(np.linspace(1, 0.2, 6), np.cos, lambda r: np.cosh(r) - 1),
    "kink along a sum, d = 6": ridge(
        np.linspace(1, 0.2, 6), np.abs, lambda r: r * np.arcsin(r) + np.sqrt(1 - r * r) - 1
    ),
    "jump along a sum, d = 6": ridge(np.linspace(1, 0.2, 6), np.sign, np.arcsin),
}


def indices_of(name: str, n: int, seed: int, **options: Any) -> Any:
    f, exact = MODELS[name]
    return xpmc.sensitivity(f, xpmc.Uniform(np.zeros(exact.shape[1]), 1), n=n, rng=seed, **options)


def indices(seeds: int, size: int = 4096) -> None:
    rows = []
    for name, (f, exact) in MODELS.items():
        dists, ours, theirs = [stats.uniform()] * exact.shape[1], [], []
        for seed in range(seeds):
            found = stats.sobol_indices(func=lambda x, f=f: f(x.T), n=size, dists=dists, rng=seed)
            theirs.append([found.first_order, found.total_order] - exact)
            found = indices_of(name, size * (len(dists) + 2), seed)
            ours.append([found.first.value, found.total.value] - exact)
        rows.append([name, *(times(rms(np.array(theirs)[:, i]) / rms(np.array(ours)[:, i])) for i in (0, 1))])
    print_table(["Less error than SciPy's sobol_indices", "first order", "total"], rows)


def shapes(d: int) -> dict[str, tuple[Any, Callable[..., Any], float, Callable[..., Any], float]]:
    """Each region with its indicator and its box's lower limit; and a smooth f with its integral."""
    slopes = np.linspace(0.3, 1, d)
    on_simplex = linalg.expm(np.diag(np.r_[0, slopes]) + np.eye(d + 1, k=1))[0, -1]
    on_ball = (2 * math.pi / (k := np.linalg.norm(slopes))) ** (d / 2) * special.jv(d / 2, k)
    simplex = (lambda x: total(x) < 1, 0.0, lambda x: np.exp(x @ slopes), on_simplex)
    return {
        "Region": (xpmc.Region((0, 1), *[(0, lambda x: 1 - total(x))] * (d - 1)), *simplex),
        "Simplex": (xpmc.Simplex(np.r_[np.zeros((1, d)), np.eye(d)]), *simplex),
        "Ball": (xpmc.Ball(np.zeros(d), 1), lambda x: total(x * x) < 1, -1.0, lambda x: np.cos(x @ slopes), on_ball),
    }


def regions(seeds: int) -> None:
    def gain(name: str, d: int) -> str:
        region, is_inside, low, f, exact = shapes(d)[name]
        boxed = [xpmc.integrate(lambda x: f(x) * is_inside(x), [low] * d, [1] * d, rng=seed) for seed in range(seeds)]
        ours = [xpmc.integrate(f, region, rng=seed) for seed in range(seeds)]
        return times(rms([e.value - exact for e in boxed]) / max(rms([e.value - exact for e in ours]), 1e-16 * exact))

    print_table(
        ["Less error than an indicator", "d = 2", "3", "4", "5"],
        ([name, *(gain(name, d) for d in range(2, 6))] for name in shapes(2)),
    )


def bins(seeds: int) -> None:
    def seconds(edges: Any, n: int, seed: int) -> float:
        start = time.perf_counter()
        xpmc.expect(lambda z: 1.0, xpmc.Normal(np.zeros(4)), bins=(total, edges), n=n, rng=seed)
        return time.perf_counter() - start

    def ratio(spacing: Callable[..., Any], n: int) -> str:
        pairs = [
            [seconds(4 * spacing(np.linspace(-1, 1, k + 1)), n, seed) for k in (10, 1000)] for seed in range(seeds)
        ]
        return f"{np.divide(*np.median(pairs, axis=0)[::-1]):.2f}"

    spacings = {"even edges": np.positive, "uneven edges": np.sinh}
    print_table(
        ["Time for 1,000 bins over 10", "n = 2^16", "2^20"],
        ([name, ratio(s, N), ratio(s, 2**20)] for name, s in spacings.items()),
    )


RATE, VOLATILITY = 0.05, 0.2
BLACK_SCHOLES = 100 * (stats.norm.cdf(0.35) - math.exp(-RATE) * stats.norm.cdf(0.15))


def euler_call(z: Any) -> Any:
    step = 1 / z.shape[1]
    return math.exp(-RATE) * np.maximum(100 * np.prod(1 + RATE * step + VOLATILITY * step**0.5 * z, axis=1) - 100, 0)


def euler_difference(z: Any, level: int) -> Any:
    return euler_call(z) - (euler_call((z[:, ::2] + z[:, 1::2]) / math.sqrt(2)) if level else 0)


def steps(level: int) -> Any:
    return xpmc.Normal(np.zeros(2**level))


def levels(seeds: int, rtol: float = 5e-4) -> None:
    rows = []
    for method, count in (("auto", seeds), ("plain", 2)):
        runs = [xpmc.multilevel(euler_difference, steps, rtol=rtol, method=method, rng=seed) for seed in range(count)]
        finest = int(np.median([len(run.levels) - 1 for run in runs]))
        # Plain sampling is given the whole tolerance, with none set aside for its bias.
        spread = euler_call(xpmc.sample(steps(finest), 2**14, rng=0)).std()
        plain = xpmc.sample_size(rtol * BLACK_SCHOLES, std=spread) * 2**finest
        error = rms([run.value / BLACK_SCHOLES - 1 for run in runs])
        rows.append([method, finest, times(plain / np.mean([run.cost for run in runs])), f"{error:.3%}"])
    print_table([f"European call to {rtol:.2%}", "finest level", "less work than plain", "error"], rows)


def histogram(dist: Any, observable: Callable[..., Any], law: Any, count: int) -> tuple[Callable[..., Any], Any]:
    edges = np.linspace(*law.ppf([0.001, 0.999]), count + 1)
    return functools.partial(xpmc.expect, lambda x: 1.0, dist, bins=(observable, edges)), np.diff(law.cdf(edges))


def index_case(name: str) -> tuple[Callable[..., Any], Any]:
    def call(n: int, rng: int, **options: Any) -> Any:
        found = indices_of(name, n, rng, **options)
        return found.first, found.total

    return call, MODELS[name][1]


def cases() -> dict[str, tuple[Callable[..., Any], Any]]:
    found: dict[str, tuple[Callable[..., Any], Any]] = {}
    for name, (f, dist, law) in LOSSES.items():
        for p in (0.5, 0.999):
            found[f"quantile {p}, {name}"] = functools.partial(xpmc.quantile, f, dist, p), law.ppf(p)
        found[f"shortfall 0.99, {name}"] = functools.partial(xpmc.shortfall, f, dist, 0.99), shortfall_of(name, 0.99)
    counts, near = xpmc.Poisson([1.0, 2.0]), stats.poisson(3).cdf(5) + 5e-4
    found["quantile next to an atom's end"] = functools.partial(xpmc.quantile, total, counts, near), 6.0
    found["quantile 0.9, one normal"] = (
        functools.partial(xpmc.quantile, np.positive, xpmc.Normal(), 0.9),
        stats.norm.ppf(0.9),
    )
    found["40 bins, one normal"] = histogram(xpmc.Normal(), np.positive, stats.norm(), 40)
    found["200 bins, sum of 10 normals"] = histogram(xpmc.Normal(np.zeros(10)), total, stats.norm(0, 10**0.5), 200)
    found["20 bins, posterior"] = histogram(POSTERIOR, lambda x: x[:, 0], MARGINAL, 20)
    found |= {f"indices, {name}": index_case(name) for name in MODELS}
    for name, (region, *_, f, exact) in shapes(3).items():
        found[f"{name}, d = 3"] = functools.partial(xpmc.integrate, f, region), exact
    for rtol in (2e-2, 5e-3):
        call = functools.partial(xpmc.multilevel, euler_difference, steps, rtol=rtol)
        found[f"multilevel call to {rtol:.1%}"] = lambda n, call=call, **options: call(**options), BLACK_SCHOLES
    return found


def misses(name: str, method: str, n: int, seeds: int) -> str:
    """Percent of intervals that miss with no warning about their own output; and of those with a warning."""
    (call, exact), silent, warned = cases()[name], [], []
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore"):
            result = call(n=n, rng=seed, method=method)
        for estimate, truth in zip(result, exact, strict=True) if isinstance(result, tuple) else [(result, exact)]:
            (low, high), slack = estimate.interval(), 1e-14 * np.abs(truth)
            silent.append(~estimate._failing & ((low - slack > truth) | (high + slack < truth)))
            warned.append(estimate._failing)
    return f"{100 * np.mean(silent):.1f}" + (f" ({100 * np.mean(warned):.0f})" if np.mean(warned) >= 0.005 else "")


def coverage(seeds: int, n: int = 2**14, only: str = "") -> None:
    methods = ("auto", "sobol", "plain")
    with concurrent.futures.ProcessPoolExecutor() as pool:
        jobs = {name: [pool.submit(misses, name, m, n, seeds) for m in methods] for name in cases() if only in name}
        print_table(
            ["Silent misses (and warnings), %", *methods],
            ([name, *(job.result() for job in row)] for name, row in jobs.items()),
        )


def main() -> None:
    parts = {part.__name__: part for part in (quantiles, indices, regions, bins, levels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)} and coverage")
    parser.add_argument("--seeds", type=int, help="by default 16, and 1,000 for coverage")
    parser.add_argument("--size", type=int, default=14, help="log₂ n for coverage")
    parser.add_argument("--only", default="", help="a part of the names of the rows of coverage")
    given = parser.parse_args()
    for name in given.parts:
        if name == "coverage":
            coverage(given.seeds or 1000, 2**given.size, given.only)
            continue
        with warnings.catch_warnings(action="ignore"):
            parts[name](given.seeds or 16)


if __name__ == "__main__":
    main()
