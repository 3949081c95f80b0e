"""What the default loses to plain Sobol points at 2²⁰ evaluations, on cheap integrands where no learner pays."""

import functools
import itertools
import statistics

from bench.accuracy import measure
from bench.harness import peers
from bench.harness.tables import median_seconds, print_table
from bench.problems.cube import Problem, unlearnable_set

POWER, SEEDS = 20, 64


def compare(problem: Problem, times: list[float], errors: list[float]) -> list[object]:
    def solve(method: str, f: peers.Integrand, d: int, n: int, seed: int) -> tuple[float]:
        return (peers.ours(f, d, n, seed, method=method).value,)

    solvers, seeds = {method: functools.partial(solve, method) for method in ("auto", "sobol")}, itertools.count()
    error = {method: measure(solver, problem, POWER, SEEDS).error for method, solver in solvers.items()}
    calls = {
        m: lambda solver=solver: solver(problem.f, problem.d, 2**POWER, next(seeds)) for m, solver in solvers.items()
    }
    seconds = median_seconds(calls, 15)
    times.append(seconds["auto"] / seconds["sobol"])
    errors.append(error["auto"] / error["sobol"])
    milliseconds = (f"{1e3 * value:.0f}" for value in seconds.values())
    return [problem.name, problem.d, *milliseconds, f"{times[-1]:.2f}×", f"{errors[-1]:.2f}×"]


if __name__ == "__main__":
    times: list[float] = []
    errors: list[float] = []
    header = ["problem", "d", "default, ms", "sobol, ms", "time", "error"]
    print_table(header, (compare(problem, times, errors) for problem in unlearnable_set()))
    time, error = map(statistics.geometric_mean, (times, errors))
    print(f"\nGeometric means: time {time:.2f}×, error {error:.2f}×")
