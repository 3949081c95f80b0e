"""How often an estimate is confidently wrong, on problems that are drawn at random.

A silent miss is a run that calls itself reliable while its 95% interval misses the exact answer. A gross miss is a
reliable run that is off by over six standard errors. Both allow for the accuracy of the exact answer.
"""

import argparse
import concurrent.futures
import itertools
import json
import math
import statistics
import time
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.harness.tables import print_table
from bench.problems.families import FAMILIES, Case

Budget = int | float | str
"""A number of evaluations; a tolerance, if it is below 1; or "tolerance", for one drawn from 10⁻⁴ to 10⁻²."""
BUDGETS: tuple[Budget, ...] = (2**8, 2**10, 2**13, 2**16, "tolerance")
TOLERANCE_CAP = 2**18
GROSS = 6
"""Standard errors."""


class Trial(NamedTuple):
    case: Case
    seed: int
    tolerance: float


class Run(NamedTuple):
    family: str
    draw: int
    budget: Budget
    exact: float
    seconds: float
    value: float = math.nan
    stderr: float = math.nan
    relative_error: float = math.nan
    silent: bool = False
    gross: bool = False
    warned: bool = False
    stages: str = ""
    exception: str = ""


class Tally(NamedTuple):
    """Shares of a group of runs. A run that raised is neither reliable nor warned."""

    silent: float
    gross: float
    among_reliable: float
    warned: float
    raised: float
    median_error: float
    seconds: float


class Target(NamedTuple):
    name: str
    share: float
    limit: float
    worst_family: str = ""

    @property
    def met(self) -> bool:
        return self.share <= self.limit


def trial(family: str, draw: int) -> Trial:
    """A problem, with the seed and the tolerance for its runs. They depend on these two arguments alone."""
    problem, run = np.random.default_rng([zlib.crc32(family.encode()), draw]).spawn(2)
    return Trial(FAMILIES[family](problem), int(run.integers(2**63)), 10 ** run.uniform(-4, -2))


def judge(family: str, draw: int, budget: Budget, method: str = "auto") -> Run:
    case, seed, tolerance = trial(family, draw)
    size = tolerance if budget == "tolerance" else budget
    options = {"n": TOLERANCE_CAP, **case.tolerance(size)} if size < 1 else {"n": size}
    known, start = (family, draw, budget, float(case.exact)), time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            estimate = case.call(rng=seed, method=method, **options)
            low, high = estimate.interval()
    except Exception as exception:
        return Run(*known, time.perf_counter() - start, exception=f"{type(exception).__name__}: {exception}")
    value, stderr = float(estimate.value), float(estimate.stderr)
    warned = not estimate.reliable or any("tolerance was not reached" in text for text in estimate.warnings)
    error = abs(value - case.exact)
    return Run(
        *known,
        time.perf_counter() - start,
        value,
        stderr,
        relative_error=float(error / case.size),
        silent=not (warned or low - case.slack <= case.exact <= high + case.slack),
        gross=not (warned or error - case.slack <= GROSS * stderr),
        warned=warned,
        stages=" + ".join(estimate.stages) or estimate.method,
    )


def survey(
    families: Iterable[str],
    draws: Iterable[int],
    budgets: Iterable[Budget] = BUDGETS,
    method: str = "auto",
    workers: int = 1,
) -> Iterator[Run]:
    """Every run, in order of family, budget and draw."""
    jobs = [(family, draw, budget, method) for family, budget, draw in itertools.product(families, budgets, draws)]
    if workers == 1:
        yield from itertools.starmap(judge, jobs)
    else:
        with concurrent.futures.ProcessPoolExecutor(workers) as pool:
            yield from pool.map(judge, *zip(*jobs, strict=True), chunksize=4)


def is_study(run: Run) -> bool:
    """A surrogate refuses many kinds of call, and a call on draws that were made elsewhere takes no method."""
    if run.exception:
        return not run.exception.startswith(("ValueError: method='surrogate' cannot", "ValueError: n is too small"))
    return run.stages == "surrogate"


def tally(runs: Sequence[Run]) -> Tally:
    silent, warned = sum(run.silent for run in runs), sum(run.warned for run in runs)
    errors = [math.inf if math.isnan(run.relative_error) else run.relative_error for run in runs if not run.exception]
    return Tally(
        silent=silent / len(runs),
        gross=sum(run.gross for run in runs) / len(runs),
        among_reliable=silent / max(len(errors) - warned, 1),
        warned=warned / len(runs),
        raised=1 - len(errors) / len(runs),
        median_error=statistics.median(errors or [math.nan]),
        seconds=sum(run.seconds for run in runs),
    )


def targets(runs: Sequence[Run]) -> list[Target]:
    """The totals against their limits. A family's budgets are pooled."""
    names = dict.fromkeys(run.family for run in runs)
    total, families = tally(runs), {name: tally([run for run in runs if run.family == name]) for name in names}

    def worst(figure: str, title: str, limit: float) -> Target:
        share, name = max((getattr(shares, figure), name) for name, shares in families.items())
        return Target(title, share, limit, name if share else "")

    found = [
        Target("silent misses", total.silent, 0.06),
        Target("gross misses", total.gross, 0.003),
        worst("gross", "gross misses in any family", 0.02),
        worst("among_reliable", "misses among the reliable runs of any family", 0.12),
    ]
    if usual := [run for run in runs if run.budget == 2**16]:
        found.append(Target("warnings at 2¹⁶", tally(usual).warned, 0.1))
    return [*found, Target("exceptions", total.raised, 0)]


def print_families(runs: Iterable[Run]) -> list[Run]:
    """Prints each row as soon as its runs have come, and returns them all."""
    seen: list[Run] = []

    def rows() -> Iterator[list[object]]:
        for key, group in itertools.groupby(runs, lambda run: (run.family, run.budget)):
            seen.extend(cell := list(group))
            *shares, error, seconds = tally(cell)
            yield [*key, *(f"{share:.1%}" for share in shares), f"{error:.1e}", f"{seconds:.1f}"]

    figures = ["silent", "gross", "among reliable", "warned", "raised", "median error", "seconds"]
    print_table(["family", "budget", *figures], rows())
    return seen


def print_targets(runs: Sequence[Run]) -> None:
    print_table(
        [f"over {len(runs):,} runs", "share", "at most", "met", "worst family"],
        ([t.name, f"{t.share:.2%}", f"{t.limit:.1%}", "yes" if t.met else "NO", t.worst_family] for t in targets(runs)),
    )


def print_misses(runs: Sequence[Run]) -> None:
    def row(run: Run) -> list[object]:
        distance = abs(run.value - run.exact) / run.stderr if run.stderr else math.inf
        off = f"{distance:.3g}" + " (gross)" * run.gross
        return [run.family, run.draw, run.budget, f"{run.value!r} ± {run.stderr:.2g}", run.exact, off, run.stages]

    header = ["family", "draw", "budget", "estimate", "exact", "standard errors off", "stages"]
    print_table(header, (row(run) for run in runs if run.silent or run.gross))


def print_exceptions(runs: Sequence[Run]) -> None:
    if rows := [[run.family, run.draw, run.budget, " ".join(run.exception.split())] for run in runs if run.exception]:
        print_table(["family", "draw", "budget", "exception"], rows)


def save(runs: Sequence[Run], path: Path) -> None:
    """One record for each run. JSON has no NaN or infinity, so they become null."""
    finite = lambda item: None if isinstance(item, float) and not math.isfinite(item) else item
    records = [{key: finite(item) for key, item in run._asdict().items()} for run in runs]
    path.write_text(json.dumps(records, indent=1) + "\n")


def budget(text: str) -> Budget:
    return text if text == "tolerance" else int(text) if text.isdigit() else float(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200, help="problems from each family")
    parser.add_argument("--first", type=int, default=0, help="the number of the first draw")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=FAMILIES, metavar="NAME")
    parser.add_argument("--budgets", nargs="+", type=budget, default=BUDGETS, help='each n, tolerance or "tolerance"')
    parser.add_argument("--workers", type=int, default=2, help="processes")
    parser.add_argument("--show-misses", action="store_true")
    parser.add_argument("--json", type=Path, metavar="PATH", help="save every run there")
    given = parser.parse_args()
    if min(given.draws, given.workers) < 1 or given.first < 0:
        parser.error("--draws and --workers must be at least 1, and --first at least 0")
    draws = range(given.first, given.first + given.draws)
    found = survey(given.families, draws, given.budgets, given.method, given.workers)
    runs = print_families(filter(is_study, found) if given.method == "surrogate" else found)
    if given.json:
        save(runs, given.json)
    if given.show_misses:
        print_misses(runs)
    print_exceptions(runs)
    print_targets(runs)


if __name__ == "__main__":
    main()
