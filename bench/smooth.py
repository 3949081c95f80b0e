"""The default on smooth models: its error beside the best peer's, and its time to 6 and 10 digits beside cubature's."""

import argparse
import functools
import statistics

import numpy as np
from scipy import integrate

from bench.accuracy import measure, xpmc_default
from bench.harness import peers
from bench.harness.tables import median_seconds, print_table
from bench.problems import interactions, models
from bench.problems.cube import GENZ, Problem, keister, peaks

SETS = {"models": models, "interactions": interactions}
POWER, SEEDS, FLOOR = 16, 24, 1e-12
PEERS = ("one SciPy net", "QMCPy", "vegas package")
LADDER, MOST_SUBDIVISIONS = range(8, 21), 200


def report_errors(which: str) -> None:
    rows, gains = [], []
    for problem in SETS[which].smooth():
        theirs = {name: measure(peers.ACCURACY_PEERS[name], problem, POWER, SEEDS) for name in PEERS}
        best, ours = min(theirs, key=lambda name: theirs[name].error), measure(xpmc_default, problem, POWER, SEEDS)
        gains.append(max(theirs[best].error, FLOOR) / max(ours.error, FLOOR))
        errors, times = zip(*((f"{p.error:.1e}", f"{1e3 * p.seconds:.0f}") for p in (theirs[best], ours)), strict=True)
        rows.append([problem.name, problem.d, best, *errors, *times, f"{gains[-1]:.2g}×"])
    print_table(["problem", "d", "best peer", "its error", "xpmc's", "peer, ms", "xpmc, ms", "less error by"], rows)
    print(f"\nGeometric mean {statistics.geometric_mean(gains):,.0f}×, least {min(gains):.2g}×")


def low_dimensional() -> list[Problem]:
    smooth = list(GENZ.items())[:4]
    genz = [family(np.full(d, h / 4), np.linspace(0.3, 0.6, d)) for d in (2, 4) for family, h in smooth]
    return [*genz, peaks("narrow peak", 3, 100, [0.4]), keister(2), models.smooth()[3]]


def cubature(problem: Problem, rtol: float) -> float:
    box = np.zeros(problem.d), np.ones(problem.d)
    return integrate.cubature(problem.f, *box, rtol=rtol, max_subdivisions=MOST_SUBDIVISIONS).estimate


def times_to(problem: Problem, rtol: float) -> list[str]:
    """Each gets the cheapest setting that is right to `rtol`, whatever it believes of itself."""
    calls = {}
    for loose in rtol * 10.0 ** np.arange(4, -1, -1):
        if abs(cubature(problem, loose) / problem.exact - 1) <= rtol:
            calls["cubature"] = functools.partial(cubature, problem, loose)
            break
    for power in LADDER:
        if measure(xpmc_default, problem, power).error <= rtol:
            calls["xpmc"] = functools.partial(xpmc_default, problem.f, problem.d, 2**power, 0)
            break
    seconds = median_seconds(calls)
    return [f"{1e3 * seconds[who]:.1f}" if who in seconds else "not reached" for who in ("cubature", "xpmc")]


def report_cubature() -> None:
    header = [f"{digits} digits: {who}, ms" for digits in (6, 10) for who in ("cubature", "xpmc")]
    rows = ([p.name, p.d, *times_to(p, 1e-6), *times_to(p, 1e-10)] for p in low_dimensional())
    print_table(["problem", "d", *header], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*SETS, "cubature"], help="of models, interactions and cubature")
    for part in parser.parse_args().parts:
        report_cubature() if part == "cubature" else report_errors(part)
