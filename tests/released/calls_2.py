"""The calls behind the files in tests/data/format-2. Never change one. They take what those of format 1 do."""

from pathlib import Path

import numpy as np

import xpmc
from tests.released.calls import CALLS as EARLIER
from tests.released.calls import call_option, integral, mean, peak, wave

DATA = Path(__file__).parent.parent / "data" / "format-2"
FOUR = xpmc.Normal(np.zeros(4))
POSTERIOR = xpmc.Posterior(xpmc.Normal([0, 0]), lambda x: -50 * ((x - 2) ** 2).sum(axis=1))
NEW_FAMILIES = [
    xpmc.Weibull(2, 3),
    xpmc.Gumbel(1, 2),
    xpmc.Triangular(0, 1, 3),
    xpmc.Poisson(2),
    xpmc.Binomial(9, 0.25),
    xpmc.Dirichlet([1, 2]),
    *(xpmc.BrownianMotion([0.5, 1, 3], factor) for factor in ("pca", "bridge", "steps")),
    xpmc.BrownianMotion([1, 2, 3]),
    *(xpmc.Joint(xpmc.Normal(), xpmc.Exponential(), correlation=0.5, df=df) for df in (None, 4)),
]
TAPERED = xpmc.Region((0, 1), *[(0, lambda x: 1 - x.sum(axis=1))] * 2)


def total(x):
    return x.sum(axis=1)


def of_level(estimator, p):
    return lambda f, dist, **options: estimator(f, dist, p, **options)


def total_indices(f, dist, **options):
    return xpmc.sensitivity(f, dist, **options | {"block_size": 128}).total


CALLS = {
    **{name: EARLIER[name] for name in ("controls", "given", "samplers", "cov-trace", "neyman", "edges", "args")},
    **{name: integral(peak, 3, method=name) for name in ("plain", "antithetic", "latin", "vegas", "tensor")},
    "tolerance": integral(peak, 3, n=None, rtol=2e-4, method="vegas"),
    "rotation": mean(call_option, xpmc.Normal(np.zeros(9)), n=2**15),
    "ridge": integral(wave, 5, n=2**15),
    "mixture": mean(total, FOUR, xpmc.probability, above=9, n=2**15),
    "posterior": mean(lambda x: x, POSTERIOR, n=2**15),
    "log": mean(lambda x: -900 - total(x * x), FOUR, log=True),
    "scanned": integral(lambda x: np.exp(-total((x - 300) ** 2)), 1, -np.inf, np.inf),
    "named": mean(lambda x: {"sum": total(x), "x": x * x}, FOUR, lambda *a, **k: xpmc.expect(*a, **k)["x"]),
    "families": mean(lambda x: total(np.tanh(x)), NEW_FAMILIES, method="sobol"),
    "region": mean(wave, TAPERED, xpmc.integrate),
    "simplex": mean(wave, xpmc.Simplex([[0, 0], [2, 0], [1, 1]]), xpmc.integrate, method="sobol"),
    "ball": mean(wave, xpmc.Ball([0, 1, 0], 2), xpmc.integrate, method="sobol"),
    "large-ball": mean(wave, xpmc.Ball(np.zeros(9)), xpmc.integrate, method="sobol"),
    "bins": mean(wave, FOUR, bins=(total, [-2, -1, 0, 3]), method="plain"),
    "posterior-bins": mean(total, POSTERIOR, bins=(total, [3.8, 4, 4.1]), n=2**15),
    "quantile": mean(total, FOUR, of_level(xpmc.quantile, 0.999), n=2**15),
    "shortfall": mean(total, POSTERIOR, of_level(xpmc.shortfall, 0.9), n=2**15),
    "sensitivity": mean(lambda x: np.exp(x[:, 0] * x[:, 1]) + x[:, 2], xpmc.Uniform(np.zeros(3), 1), total_indices),
}
"""Each has a file from a run that was interrupted late."""
