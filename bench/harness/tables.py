"""Timing, and tables in Markdown."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping


def print_table(header: list[str], rows: Iterable[list[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def median_seconds(calls: Mapping[str, Callable[[], object]], repeats: int = 7) -> dict[str, float]:
    """After a warm-up. The calls take turns, so that a slow spell of the machine falls on them all."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(1 + repeats):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}
