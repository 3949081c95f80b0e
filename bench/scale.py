"""Memory against n, and the cost of sending work to Dask."""

import subprocess
import sys
import time

import numpy as np

import xpmc
from bench.harness.tables import median_seconds, print_table

_RUN = """
import sys, time, numpy, xpmc
start = time.perf_counter()
est = xpmc.integrate(numpy.exp, 0, 1, n=float(sys.argv[1]), method=sys.argv[2], workers=2, rng=0, backend="numpy")
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(f"{time.perf_counter() - start:.1f}|{int(peak) / 1024:.0f}|{est}")
"""


def report_memory() -> None:
    def run(n: str, method: str) -> list[object]:
        return [
            method,
            n,
            *subprocess.check_output([sys.executable, "-c", _RUN, n, method], text=True).strip().split("|"),
        ]

    cases = [("1e7", "plain"), ("1e9", "plain"), ("1e10", "plain"), ("1e7", "auto"), ("1e9", "auto")]
    print_table(["method", "n", "seconds", "peak MB", "∫₀¹ eˣ"], (run(*case) for case in cases))


_WIDE_RUN = """
import sys, numpy, xpmc
slopes = numpy.linspace(1, 2, 300_000)
xpmc.integrate(lambda x: x[:, None] * slopes, 0, 1, n=1000, method=sys.argv[1], rng=0, backend="numpy")
print(int(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]) // 1024)
"""


def report_outputs() -> None:
    methods = ["auto", "plain", "antithetic", "stratified", "latin"]
    peaks = [subprocess.check_output([sys.executable, "-c", _WIDE_RUN, name], text=True).strip() for name in methods]
    print_table(["300,000 outputs", *methods], [["peak MB", *peaks]])


def report_dask() -> None:
    from distributed import LocalCluster

    from xpmc._engine.parallel import workers

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, cluster.get_client() as client:

        def run(where: object, **size: float) -> None:
            xpmc.integrate(np.exp, 0, 1, method="plain", rng=0, backend="numpy", workers=where, **size)

        long = median_seconds({"serial": lambda: run(1, n=5e8), "Dask": lambda: run(client, n=5e8)}, 3)
        print(f"\nn = 5e8: {long['serial']:.1f} s serially, {long['Dask']:.1f} s on two Dask workers")
        workers._PROCESS_SECONDS = workers._SECONDS_PER_WORKER = 0.0  # one block a task
        tasks = 2000
        start, busy = time.perf_counter(), time.process_time()
        run(client, n=tasks * 256, block_size=256)
        wall, busy = time.perf_counter() - start, time.process_time() - busy
        print(
            f"Nearly empty tasks: {1e3 * wall / tasks:.1f} ms each; {1e3 * busy / tasks:.1f} ms in client and scheduler"
        )


if __name__ == "__main__":
    report_memory()
    report_outputs()
    report_dask()
