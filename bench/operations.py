"""Count what a CuPy run asks of its device, on the tests' stand-in. f is left out, and no time is measured.

python -m bench.operations [--log2n 24]
"""

import argparse
import sys

import numpy as np

from bench.harness.tables import print_table
from tests.backends.cupy import stand_in

stand_in.install()

import xpmc  # noqa: E402

DIMENSION = 8
DOMAINS = {
    "unit cube": lambda f, **options: xpmc.integrate(f, np.zeros(DIMENSION), 1, **options),
    "box": lambda f, **options: xpmc.integrate(f, np.full(DIMENSION, -1.0), 2, **options),
    "normal": lambda f, **options: xpmc.expect(f, xpmc.Normal(np.zeros(DIMENSION), 0.5), **options),
}
INTEGRANDS = {
    "smooth": lambda x: np.exp(-np.sum(x * x, axis=1)),
    "kinked": lambda x: np.maximum(np.sum(x, axis=1) - 1, 0),
    "peaked": lambda x: np.exp(-200 * np.sum((x - np.mean(x, axis=1, keepdims=True) / 2 - 0.2) ** 2, axis=1)),
}


def count(domain, integrand, **options):
    """The estimate, and its operations, bytes and waits."""

    def uncounted(x):
        return stand_in.ndarray(INTEGRANDS[integrand](x._data))

    stand_in.operations.clear()
    stand_in.waits.clear()
    est = DOMAINS[domain](uncounted, rng=0, **{"backend": "cupy"} | options)
    sizes = [size for _, size in stand_in.operations]
    return est, len(sizes), sum(sizes), len(stand_in.waits)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log2n", type=int, default=24)
    n, rows = 2 ** parser.parse_args().log2n, []
    # As on a GPU, where these blocks take far less time than is allowed between waits.
    sys.modules["xpmc._backends.base"].Backend.seconds_between_waits = 1e9
    cases = [(method, domain, "smooth") for method in ("plain", "sobol") for domain in DOMAINS]
    cases += [("auto", domain, integrand) for domain in ("unit cube", "normal") for integrand in INTEGRANDS]
    for method, domain, integrand in cases:
        est, operations, moved, waits = count(domain, integrand, method=method, n=n)
        stages = " + ".join(est.stages) or "none"
        rows.append([method, domain, integrand, stages, operations, f"{moved / 1e9:.1f}", waits])
    print_table(["method", "domain", "f", "stages", "operations", "GB", "waits"], rows)


if __name__ == "__main__":
    main()
