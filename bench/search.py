"""The default's error and coverage on rare events, evidences and peaks, beside a specialist library for each."""

import argparse
import concurrent.futures
import functools
import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import xpmc
from bench.harness import peers
from bench.harness.tables import print_table
from bench.problems import (
    applied_posteriors,
    held_out,
    held_out_posteriors,
    large_posteriors,
    unseen_posteriors,
    wide,
    workloads,
)
from bench.problems.cube import Problem

SETS = {
    "tuned": (workloads, large_posteriors),
    "held-out": (held_out, held_out_posteriors, applied_posteriors),
    "unseen": (unseen_posteriors,),
}
GROSS = 6


def normal(problem: Problem) -> xpmc.Normal:
    return xpmc.Normal(np.zeros(problem.d))


def subset_sampling(problem: Problem, n: int, seed: int) -> tuple[float, int]:
    """With OpenTURNS, and as many points on each level as make about `n` in all."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    margin = ot.PythonFunction(problem.d, 1, func_sample=lambda z: problem.f(np.asarray(z))[:, None])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(ot.Normal(problem.d))), ot.Less(), 0.0)
    algorithm = ot.SubsetSampling(event, 2.0, 0.1)
    algorithm.setBlockSize(100)
    algorithm.setMaximumOuterSampling(n // (100 * math.ceil(-math.log10(problem.exact))))
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), margin.getEvaluationCallsNumber()


def nested_sampling(problem: Problem, n: int, seed: int) -> tuple[float, int]:
    """With dynesty's defaults, which choose their own budget."""
    import dynesty

    one = lambda z: float(problem.f(z[None, :])[0])
    sampler = dynesty.NestedSampler(one, special.ndtri, problem.d, rstate=np.random.default_rng(seed))
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], int(np.sum(sampler.results.ncall))


def neural_nested_sampling(problem: Problem, n: int, seed: int) -> tuple[float, int]:
    """With nautilus's defaults."""
    import nautilus

    sampler = nautilus.Sampler(special.ndtri, problem.f, problem.d, vectorized=True, seed=seed)
    sampler.run(discard_exploration=True)
    return sampler.log_z, sampler.n_like


class Group(NamedTuple):
    problems: str
    power: int
    ours: Callable[..., xpmc.Estimate]
    peers: dict[str, Callable[[Problem, int, int], tuple[float, int]]]
    is_logarithm: bool = False

    def error(self, problem: Problem, value: float) -> float:
        return (value - problem.exact) / (1 if self.is_logarithm else problem.exact)


def evidence_group(problems: str, power: int) -> Group:
    rivals = {"dynesty": nested_sampling, "nautilus": neural_nested_sampling}
    return Group(problems, power, lambda p, **options: xpmc.expect(p.f, normal(p), log=True, **options), rivals, True)


GROUPS = {
    "events": Group(
        "rare_events",
        16,
        lambda p, **options: xpmc.probability(lambda z: p.f(z) < 0, normal(p), **options),
        {"OpenTURNS": subset_sampling},
    ),
    "margins": Group("rare_events", 16, lambda p, **options: xpmc.probability(p.f, normal(p), below=0, **options), {}),
    "wide": Group(
        "wide",
        16,
        lambda p, **options: xpmc.probability(p.f, normal(p), below=0, **options),
        {"OpenTURNS": subset_sampling},
    ),
    "evidences": evidence_group("evidences", 16),
    "normal": evidence_group("nearly_normal", 16),
    "hierarchies": evidence_group("hierarchies", 18),
    "large": evidence_group("large_hierarchies", 22),
    "peaks": Group(
        "peaked",
        18,
        lambda p, **options: xpmc.integrate(p.f, np.zeros(p.d), 1, **options),
        {"vegas": lambda p, n, seed: (peers.vegas_adaptive(p.f, p.d, n, seed)[0], n)},
    ),
}


@functools.cache
def problems_of(which: str, group: str) -> list[Problem]:
    if group == "wide":
        return wide.tuned() if which == "tuned" else wide.held_out()
    name = GROUPS[group].problems
    return [problem for module in SETS[which] if hasattr(module, name) for problem in getattr(module, name)()]


class Figures(NamedTuple):
    error: float
    """RMS: relative, or of the logarithm."""
    seconds: float
    silent: float = math.nan
    gross: float = math.nan
    warned: float = math.nan
    evaluations: float = math.nan


def measure(which: str, name: str, index: int, power: int, seeds: int) -> Figures:
    group, problem, started = GROUPS[name], problems_of(which, name)[index], time.process_time()
    with peers.quietly():
        runs = [group.ours(problem, n=2**power, rng=seed, backend="numpy") for seed in range(seeds)]
    seconds = (time.process_time() - started) / seeds
    trusted = [run for run in runs if run.reliable]
    return Figures(
        error=math.sqrt(statistics.fmean(group.error(problem, run.value) ** 2 for run in runs)),
        seconds=seconds,
        silent=sum(not run.interval()[0] <= problem.exact <= run.interval()[1] for run in trusted) / seeds,
        gross=sum(abs(run.value - problem.exact) > GROSS * run.stderr for run in trusted) / seeds,
        warned=1 - len(trusted) / seeds,
    )


def measure_peer(which: str, name: str, index: int, peer: str, seeds: int) -> Figures:
    group, problem, started = GROUPS[name], problems_of(which, name)[index], time.process_time()
    values, counts = zip(*(group.peers[peer](problem, 2**group.power, seed) for seed in range(seeds)), strict=True)
    error = math.sqrt(statistics.fmean(group.error(problem, value) ** 2 for value in values))
    return Figures(error, (time.process_time() - started) / seeds, evaluations=statistics.fmean(counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=f"of {', '.join(GROUPS)}")
    parser.add_argument("--set", choices=SETS, default="tuned")
    parser.add_argument("--power", type=int, help="log₂ n; each group has a default")
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--peer", help="measure this peer in place of xpmc")
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="a peer can take many minutes on each")
    given = parser.parse_args()
    with concurrent.futures.ProcessPoolExecutor() as pool:
        for name in given.groups:
            problems, power = problems_of(given.set, name), given.power or GROUPS[name].power
            task, detail = (measure_peer, given.peer) if given.peer else (measure, power)
            places = [i for i, problem in enumerate(problems) if not given.only or problem.name in given.only]
            if not (problems := [problems[i] for i in places]):
                continue
            jobs = [pool.submit(task, given.set, name, i, detail, given.seeds) for i in places]
            found = [job.result() for job in jobs]
            print(f"\n{name}, {given.set} set, {given.peer or 'xpmc'}, n = 2^{power}, {given.seeds} seeds")
            extra = ["evaluations"] if given.peer else ["silent, %", "gross, %", "warned, %"]
            rows = [
                [p.name, p.d, f"{f.error:.1e}", f"{1e3 * f.seconds:.0f}", *_extra_cells(f)]
                for p, f in zip(problems, found, strict=True)
            ]
            mean = Figures._make(map(statistics.fmean, zip(*found, strict=True)))
            summary = ["median error, mean of the rest", "", f"{statistics.median(f.error for f in found):.1e}"]
            rows.append([*summary, f"{1e3 * mean.seconds:.0f}", *_extra_cells(mean)])
            print_table(["problem", "d", "error", "ms", *extra], rows)


def _extra_cells(figures: Figures) -> list[str]:
    if math.isnan(figures.silent):
        return [f"{figures.evaluations:,.0f}"]
    return [f"{100 * share:.1f}" for share in (figures.silent, figures.gross, figures.warned)]


if __name__ == "__main__":
    main()
