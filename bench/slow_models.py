"""Means, Sobol indices and failure probabilities from a few hundred runs, beside OpenTURNS, SALib and one SciPy net."""

import argparse
import functools
import time
from collections.abc import Callable

import numpy as np

import xpmc
from bench.harness import peers, surrogate_peers
from bench.harness.tables import print_table
from bench.problems import held_out_simulators, models, named_simulators, score_simulators, workloads
from bench.problems.cube import Problem
from bench.problems.named_simulators import Simulator

GROSS, PEER_SEEDS = 6, 4
COVERAGE = ["silent, %", "gross, %", "warned, %", "seconds"]


def on_cube(problem: Problem) -> Simulator:
    return Simulator(problem.name, problem.f, xpmc.Uniform(0, np.ones(problem.d)), problem.exact)


def on_scores(problem: Problem) -> Simulator:
    indices = score_simulators.INDICES.get(problem.name)
    return Simulator(problem.name, problem.f, xpmc.Normal(np.zeros(problem.d)), problem.exact, indices)


def standard() -> dict[str, list[Simulator]]:
    smooth, margins = map(on_cube, models.smooth()[:4]), map(on_scores, workloads.simulators())
    return {"smooth": list(smooth), "rough": [], "margins": list(margins)}


def of_module(module, convert: Callable = lambda simulator: simulator) -> dict[str, list[Simulator]]:
    return {kind: list(map(convert, getattr(module, kind)())) for kind in ("smooth", "rough", "margins")}


SETS = {
    "standard": standard,
    "scores": lambda: of_module(score_simulators, on_scores),
    "named": lambda: of_module(named_simulators),
    "held-out": lambda: of_module(held_out_simulators),
}


def measured(call: Callable, exact, seeds: int, slack: float = 0.0) -> tuple[np.ndarray, list[str]]:
    """The errors of the estimates that `call(rng=)` lists, and their coverage. `slack` is the error of `exact`."""
    started = time.process_time()
    with peers.quietly():
        runs = [call(rng=seed) for seed in range(seeds)]
    seconds = (time.process_time() - started) / seeds
    values, stderrs, ends = (
        np.array([[read(part) for part in run] for run in runs])
        for read in (lambda est: est.value, lambda est: est.stderr, lambda est: est.interval()[1])
    )
    is_reliable = np.array([all(part.reliable for part in run) for run in runs]).reshape(-1, *[1] * (values.ndim - 1))
    gaps = np.abs(values - exact) - slack
    shares = (is_reliable & (gaps > ends - values), is_reliable & (gaps > GROSS * stderrs), ~is_reliable)
    return values - exact, [*(f"{100 * np.mean(share):.1f}" for share in shares), f"{seconds:.2f}"]


def rms(errors) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def mean_row(problem: Simulator, n: int, seeds: int) -> list[object]:
    call = functools.partial(xpmc.expect, problem.f, problem.inputs, n=n)
    errors, coverage = measured(lambda rng: [call(method="surrogate", rng=rng)], problem.exact, seeds)
    rivals = [
        measured(lambda rng: [call(method="sobol", rng=rng)], problem.exact, 64)[0],
        [surrogate_peers.one_net(problem, n, seed) - problem.exact for seed in range(64)],
        [surrogate_peers.chaos_mean(problem, n, seed) - problem.exact for seed in range(PEER_SEEDS * (n == 256))],
    ]
    gains = (f"{rms(theirs) / rms(errors):.3g}×" if len(theirs) else "" for theirs in rivals)
    return [problem.name, n, f"{rms(errors) / abs(problem.exact):.1e}", *gains, *coverage]


def index_row(problem: Simulator, n: int, seeds: int) -> list[object]:
    def both(**options) -> list[xpmc.Estimate]:
        found = xpmc.sensitivity(problem.f, problem.inputs, **options)
        return [found.first, found.total]

    if (exact := problem.indices) is None:  # an interpolant gives these to 10⁻⁶
        exact = [part.value for part in both(n=2**18, rng=0)]
    errors, coverage = measured(functools.partial(both, n=n, method="surrogate"), exact, seeds, 1e-4)
    rivals = (
        [peer(problem, n, seed) - exact for seed in range(PEER_SEEDS)]
        for peer in (surrogate_peers.chaos_indices, surrogate_peers.salib_indices)
    )
    return [problem.name, n, *(f"{rms(np.abs(own).max(axis=(1, 2))):.1e}" for own in (errors, *rivals)), *coverage]


def event_row(problem: Simulator, n: int, seeds: int) -> list[object]:
    call = functools.partial(xpmc.probability, problem.f, problem.inputs, below=0, n=n, method="surrogate")
    errors, coverage = measured(lambda rng: [call(rng=rng)], problem.exact, seeds, 0.003 * problem.exact)
    theirs = [surrogate_peers.form_with_sampling(problem, n, seed) - problem.exact for seed in range(seeds)]
    return [problem.name, n, *(f"{np.median(np.abs(own)) / problem.exact:.1%}" for own in (errors, theirs)), *coverage]


MEANS = ["RMS error", "less than sobol's", "than one net's", "than chaos's"]
GROUPS = {
    "means": (mean_row, "smooth", MEANS, (64, 256, 1024)),
    "rough": (mean_row, "rough", MEANS, (128, 256)),
    "indices": (index_row, "smooth", ["largest error", "chaos's", "SALib's"], (256,)),
    "events": (event_row, "margins", ["median error", "FORM's"], (256,)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=f"of {', '.join(GROUPS)}")
    parser.add_argument("--set", default="standard", choices=SETS)
    parser.add_argument("--seeds", type=int, default=24)
    parser.add_argument("--budgets", nargs="+", type=int)
    given = parser.parse_args()
    for group in given.groups:
        row, kind, titles, budgets = GROUPS[group]
        cases = [(problem, n) for n in given.budgets or budgets for problem in SETS[given.set]()[kind]]
        print_table([group, "n", *titles, *COVERAGE], (row(p, n, given.seeds) for p, n in cases))


if __name__ == "__main__":
    main()
