"""Arithmetic Asian and basket calls on independent normal inputs, beside QMCPy's principal components.

They have no closed form, so each error is the standard deviation over seeds, against the mean.
"""

import math
import statistics
from collections.abc import Callable

import numpy as np
import qmcpy

import xpmc
from bench.harness import peers
from bench.harness.tables import median_seconds, print_table

N, SEEDS, RATE = 2**16, 24, 0.05


def covariances() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Of the log prices, with the times at which they are read."""
    times, volatilities = np.arange(1, 51) / 50, np.linspace(0.15, 0.45, 16)
    return {
        "Asian": (0.2**2 * np.minimum.outer(times, times), times),
        "basket": (np.outer(volatilities, volatilities) * (0.3 + 0.7 * np.eye(16)), np.ones(16)),
    }


def solvers(covariance: np.ndarray, times: np.ndarray, strike: float) -> dict[str, Callable[[int], float]]:
    d, drift, root = len(times), RATE * times - np.diag(covariance) / 2, np.linalg.cholesky(covariance)

    def payoff(noise: np.ndarray) -> np.ndarray:
        return math.exp(-RATE) * np.maximum(100 * np.exp(drift + noise).mean(axis=1) - strike, 0)

    def ours(seed: int) -> float:
        with peers.quietly():
            return xpmc.expect(lambda z: payoff(z @ root.T), xpmc.Normal(np.zeros(d)), n=N, rng=seed).value

    def theirs(seed: int) -> float:
        net = qmcpy.DigitalNetB2(d, replications=peers.REPLICATES, seed=seed, order="GRAY")
        law = qmcpy.Gaussian(net, covariance=covariance, decomp_type="PCA")
        return payoff(law.gen_samples(N // peers.REPLICATES).reshape(-1, d)).mean()

    return {"xpmc": ours, "QMCPy": theirs}


def main() -> None:
    rows = []
    for name, (covariance, times) in covariances().items():
        for strike in (100, 150 if name == "Asian" else 200):
            both = solvers(covariance, times, strike)
            values = [[solve(seed) for seed in range(SEEDS)] for solve in both.values()]
            errors = [statistics.stdev(own) / statistics.fmean(own) for own in values]
            seconds = median_seconds({who: lambda solve=solve: solve(0) for who, solve in both.items()}, 3).values()
            cells = [*(f"{error:.1e}" for error in errors), *(f"{1e3 * value:.0f}" for value in seconds)]
            rows.append([f"{name}, strike {strike}", len(times), *cells, f"{errors[1] / errors[0]:.2g}×"])
    print_table(["option", "d", "xpmc's error", "QMCPy's error", "xpmc, ms", "QMCPy, ms", "less error by"], rows)


if __name__ == "__main__":
    main()
