"""How often a 95% interval misses the truth with no warning, for each method and peer."""

import argparse
import concurrent.futures
import math
from typing import NamedTuple

import numpy as np

import xpmc
from bench.harness import peers
from bench.harness.tables import print_table
from bench.problems import interactions, models
from bench.problems.cube import Problem, awkward_set, standard_set

METHODS = ("auto", "vegas", "sobol", "latin", "stratified", "antithetic", "plain")
PROBLEMS = [*standard_set(), *awkward_set()]
USUAL = range(len(PROBLEMS))
PROBLEMS += [*models.smooth()[:4], *interactions.smooth()]
REFERENCE_ERROR = 1e-13
"""Of the models' integrals, which come from quadrature."""
TOLERANCE_CAP = 2**16


class Cell(NamedTuple):
    silent_misses: float
    warned: float

    def __str__(self) -> str:
        return f"{100 * self.silent_misses:.1f}" + (f" ({100 * self.warned:.0f})" if self.warned >= 0.005 else "")


def reachable_tolerance(problem: Problem, method: str) -> float:
    """A half-width that this method reaches near n = 2¹², so that runs stop early and at different points."""
    runs = (peers.ours(problem.f, problem.d, 2**12, 10**6 + i, method=method) for i in range(9))
    widths = [max(2 * run.stderr, 8 * run._basis.round_off) for run in runs]
    return max(float(np.median(widths)), 1e-12 * abs(problem.exact))


def measure(index: int, method: str, size: str, seeds: int) -> Cell:
    problem, silent, warned = PROBLEMS[index], 0, 0
    n = TOLERANCE_CAP if size == "tolerance" else 2 ** int(size)
    options = {"atol": reachable_tolerance(problem, method)} if size == "tolerance" else {}
    for seed in range(seeds):
        if method in peers.PEERS:
            value, half = peers.PEERS[method](problem.f, problem.d, n, seed)
            low, high, reliable = value - half, value + half, True
        else:
            estimate = peers.ours(problem.f, problem.d, n, seed, method=method, **options)
            (low, high), reliable = estimate.interval(), bool(estimate.reliable)
        slack = 0 if index in USUAL else REFERENCE_ERROR * abs(problem.exact)
        silent += reliable and not low - slack <= problem.exact <= high + slack
        warned += not reliable
    return Cell(silent / seeds, warned / seeds)


def flagged(name: str, method: str, seeds: int) -> str:
    with peers.quietly():
        return f"{100 * np.mean([not UNANSWERABLE[name](method=method, rng=s).reliable for s in range(seeds)]):.1f}"


UNANSWERABLE = {
    "1/x": lambda **options: xpmc.integrate(lambda x: 1 / x, 0, 1, **options),
    "Cauchy mean": lambda **options: xpmc.expect(lambda x: x, xpmc.Cauchy(), **options),
    "x^(−3/4)": lambda **options: xpmc.integrate(lambda x: x**-0.75, 0, 1, **options),
    "ln(x)/√x": lambda **options: xpmc.integrate(lambda x: np.log(x) / np.sqrt(x), 0, 1, **options),
    "sin x cos x": lambda **options: xpmc.integrate(lambda x: np.sin(2 * x) / 2, -math.inf, math.inf, **options),
    "sin x cos x, normal proposal": lambda **options: xpmc.integrate(
        lambda x: np.sin(2 * x) / 2, -math.inf, math.inf, proposal=xpmc.Normal(), **options
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=["tails", "12", "14", "tolerance"], help="log₂ n, or as by default")
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=[*METHODS, "tensor", *peers.PEERS])
    parser.add_argument("--problems", nargs="+", type=int, default=USUAL, help="their row numbers")
    given = parser.parse_args()
    with concurrent.futures.ProcessPoolExecutor() as pool:
        for size in given.sizes:
            if size == "tails":
                print("\nPercent of runs flagged at n = 2^16")
                jobs = {
                    name: [pool.submit(flagged, name, m, given.seeds) for m in given.methods] for name in UNANSWERABLE
                }
            else:
                print(f"\nPercent of silent misses (and of warnings), size {size}")
                jobs = {
                    PROBLEMS[i].name: [pool.submit(measure, i, m, size, given.seeds) for m in given.methods]
                    for i in given.problems
                }
            print_table(["", *given.methods], ([name, *(job.result() for job in row)] for name, row in jobs.items()))


if __name__ == "__main__":
    main()
