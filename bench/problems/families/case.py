"""One random problem with its exact answer, and the pieces that most families build it from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import xpmc


@dataclass(frozen=True)
class Case:
    call: Callable[..., xpmc.Estimate]
    """Takes `n`, `rng`, `method` and perhaps `rtol` or `atol`, and returns an estimate of one number."""
    exact: float
    accuracy: float = 1e-13
    """Of `exact`, as a share of its size or of `unit`, whichever is larger."""
    unit: float | None = None
    """What errors are measured against, for a logarithm or an answer that may be near 0. It calls for `atol`."""

    @property
    def size(self) -> float:
        """What a relative error is a share of."""
        return self.unit or abs(self.exact)

    @property
    def slack(self) -> float:
        """How far `exact` may be from the truth."""
        return self.accuracy * max(abs(self.exact), self.size)

    def tolerance(self, share: float) -> dict[str, float]:
        """The option that asks for an error of this share of `size`."""
        return {"atol": share * self.unit} if self.unit else {"rtol": share}


Family = Callable[[np.random.Generator], Case]


def picking(pick: Callable, estimator: Callable, *args, **fixed) -> Callable[..., xpmc.Estimate]:
    """The call for an estimator with many outputs, of which `pick` takes one."""
    return lambda **options: pick(estimator(*args, **fixed, **options))


def from_draws(estimate: Callable[[np.random.Generator, int], xpmc.Estimate]) -> Callable[..., xpmc.Estimate]:
    """The call for `estimate(generator, count)`, which makes its own draws.

    It has no method, and cannot stop at a tolerance. So a tolerance t stands for 10/t draws, which varies their number.
    """

    def call(n, rng, method, rtol=None, atol=None):
        tolerance = rtol or atol
        return estimate(np.random.default_rng(rng), min(n, round(10 / tolerance)) if tolerance else n)

    return call


def by_levels(difference: Callable, dist: Callable, **fixed) -> Callable[..., xpmc.Estimate]:
    """The call for `multilevel`, which needs a tolerance. Without one, `n` stands for a relative error of 3/√n."""

    def call(n, rng, method, **tolerance):
        budget = {"n": n, **tolerance} if tolerance else {"n": 64 * n, "rtol": 3 / np.sqrt(n)}
        return xpmc.multilevel(difference, dist, rng=rng, method=method, **budget, **fixed)

    return call


def over_cube(f: Callable, d: int) -> Callable[..., xpmc.Estimate]:
    return partial(xpmc.integrate, f, np.zeros(d), np.ones(d))


def normals(d: int) -> xpmc.Normal:
    return xpmc.Normal(np.zeros(d))


def log_uniform(rng: np.random.Generator, low: float, high: float, size=None):
    return low * (high / low) ** rng.random(size)


def whole(rng: np.random.Generator, least: int, most: int) -> int:
    return int(rng.integers(least, most, endpoint=True))


def rotation(rng: np.random.Generator, d: int) -> np.ndarray:
    """A random orthogonal matrix."""
    return np.linalg.qr(rng.standard_normal((d, d))).Q


def direction(rng: np.random.Generator, d: int) -> np.ndarray:
    """A random vector of length 1."""
    vector = rng.standard_normal(d)
    return vector / np.linalg.norm(vector)


def equicorrelation(d: int, correlation: float) -> np.ndarray:
    return np.where(np.eye(d, dtype=bool), 1.0, correlation)
