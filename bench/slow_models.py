"""Means, Sobol indices and failure probabilities from a few hundred runs, beside OpenTURNS, SALib and one SciPy net."""

import argparse
import functools
import time
from collections.abc import Callable

import numpy as np

import xpmc
from bench.harness import peers, surrogate_peers
from bench.harness.tables import print_table
from bench.problems import models, unseen_simulators, workloads
from bench.problems.cube import Problem

GROSS, PEER_SEEDS = 6, 4
COVERAGE = ["silent, %", "gross, %", "warned, %", "seconds"]


def inputs(problem: Problem, is_normal: bool):
    return xpmc.Normal(np.zeros(problem.d)) if is_normal else xpmc.Uniform(0, np.ones(problem.d))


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


def mean_row(problem: Problem, is_normal: bool, n: int, seeds: int) -> list[object]:
    call = functools.partial(xpmc.expect, problem.f, inputs(problem, is_normal), n=n)
    errors, coverage = measured(lambda rng: [call(method="surrogate", rng=rng)], problem.exact, seeds)
    rivals = [
        measured(lambda rng: [call(method="sobol", rng=rng)], problem.exact, 64)[0],
        [surrogate_peers.one_net(problem, is_normal, n, seed) - problem.exact for seed in range(64)],
        [
            surrogate_peers.chaos_mean(problem, is_normal, n, seed) - problem.exact
            for seed in range(PEER_SEEDS * (n < 512))
        ],
    ]
    gains = (f"{rms(theirs) / rms(errors):.3g}×" if len(theirs) else "" for theirs in rivals)
    return [problem.name, n, f"{rms(errors) / abs(problem.exact):.1e}", *gains, *coverage]


def index_row(problem: Problem, is_normal: bool, n: int, seeds: int) -> list[object]:
    def both(**options) -> list[xpmc.Estimate]:
        found = xpmc.sensitivity(problem.f, inputs(problem, is_normal), **options)
        return [found.first, found.total]

    if (exact := unseen_simulators.INDICES.get(problem.name)) is None:  # an interpolant gives these to 10⁻⁶
        exact = [part.value for part in both(n=2**18, rng=0)]
    errors, coverage = measured(functools.partial(both, n=n, method="surrogate"), exact, seeds, 1e-4)
    rivals = (
        [peer(problem, is_normal, n, seed) - exact for seed in range(PEER_SEEDS)]
        for peer in (surrogate_peers.chaos_indices, surrogate_peers.salib_indices)
    )
    return [problem.name, n, *(f"{rms(np.abs(own).max(axis=(1, 2))):.1e}" for own in (errors, *rivals)), *coverage]


def event_row(problem: Problem, is_normal: bool, n: int, seeds: int) -> list[object]:
    call = functools.partial(xpmc.probability, problem.f, inputs(problem, True), below=0, n=n, method="surrogate")
    errors, coverage = measured(lambda rng: [call(rng=rng)], problem.exact, seeds, 0.003 * problem.exact)
    theirs = [surrogate_peers.form_with_sampling(problem, True, n, seed) - problem.exact for seed in range(seeds)]
    return [problem.name, n, *(f"{np.median(np.abs(own)) / problem.exact:.1%}" for own in (errors, theirs)), *coverage]


def problems_of(group: str, is_unseen: bool) -> list[Problem]:
    if group == "events":
        return unseen_simulators.margins() if is_unseen else workloads.simulators()
    if group == "rough":
        return unseen_simulators.rough() if is_unseen else []
    return unseen_simulators.smooth() if is_unseen else models.smooth()[:4]


MEANS = ["RMS error", "less than sobol's", "than one net's", "than chaos's"]
GROUPS = {
    "means": (mean_row, MEANS, (64, 256, 1024)),
    "rough": (mean_row, MEANS, (64, 256)),
    "indices": (index_row, ["largest error", "chaos's", "SALib's"], (256,)),
    "events": (event_row, ["median error", "FORM's"], (256,)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=f"of {', '.join(GROUPS)}")
    parser.add_argument("--unseen", action="store_true", help="the second set, whose models take normal scores")
    parser.add_argument("--seeds", type=int, default=24)
    parser.add_argument("--budgets", nargs="+", type=int)
    given = parser.parse_args()
    for group in given.groups:
        row, titles, budgets = GROUPS[group]
        cases = [(problem, n) for n in given.budgets or budgets for problem in problems_of(group, given.unseen)]
        print_table([group, "n", *titles, *COVERAGE], (row(p, given.unseen, n, given.seeds) for p, n in cases))


if __name__ == "__main__":
    main()
