"""Integrands on the unit cube, with their exact integrals."""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special


class Problem(NamedTuple):
    name: str
    d: int
    f: Callable[[np.ndarray], np.ndarray]
    exact: float


def squares(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", x, x)


def bell_integral(c: np.ndarray, w: np.ndarray) -> float:
    return float(np.prod(math.sqrt(math.pi) / (2 * c) * (special.erf(c * w) + special.erf(c * (1 - w)))))


def oscillatory(c: np.ndarray, w: np.ndarray) -> Problem:
    exact = math.cos(2 * math.pi * w[0] + c.sum() / 2) * np.prod(2 * np.sin(c / 2) / c)
    return Problem("oscillatory", len(c), lambda x: np.cos(2 * math.pi * w[0] + x @ c), exact)


def product_peak(c: np.ndarray, w: np.ndarray) -> Problem:
    exact = np.prod(c * (np.arctan(c * w) + np.arctan(c * (1 - w))))
    return Problem("product peak", len(c), lambda x: 1 / np.prod(c**-2 + (x - w) ** 2, axis=1), exact)


def corner_peak(c: np.ndarray, w: np.ndarray) -> Problem:
    # The alternating sum cancels badly, so it is done in exact fractions.
    corners = itertools.product((0, 1), repeat=len(c))
    total = sum(Fraction((-1) ** sum(v)) / (1 + sum(map(Fraction, c * v))) for v in corners)
    exact = float(total) / (math.factorial(len(c)) * np.prod(c))
    return Problem("corner peak", len(c), lambda x: (1 + x @ c) ** -(len(c) + 1.0), exact)


def gaussian(c: np.ndarray, w: np.ndarray) -> Problem:
    return Problem("Gaussian", len(c), lambda x: np.exp((x - w) ** 2 @ -(c**2)), bell_integral(c, w))


def kink(c: np.ndarray, w: np.ndarray) -> Problem:
    exact = np.prod((2 - np.exp(-c * w) - np.exp(-c * (1 - w))) / c)
    return Problem("kink", len(c), lambda x: np.exp(np.abs(x - w) @ -c), exact)


def jump(c: np.ndarray, w: np.ndarray) -> Problem:
    exact = np.prod(np.expm1(c * np.r_[w[:2], np.ones(len(c) - 2)]) / c)
    return Problem("jump", len(c), lambda x: np.exp(x @ c) * ((x[:, 0] < w[0]) & (x[:, 1] < w[1])), exact)


def peaks(name: str, d: int, sharpness: float, centers: list) -> Problem:
    exact = sum(bell_integral(np.full(d, math.sqrt(sharpness)), np.asarray(r)) for r in centers)
    return Problem(name, d, lambda x: sum(np.exp(-sharpness * squares(x - r)) for r in centers), exact)


def keister(d: int) -> Problem:
    def f(x: np.ndarray) -> np.ndarray:
        return math.pi ** (d / 2) * np.cos(np.sqrt(squares(special.ndtri(x)) / 2))

    return Problem("Keister", d, f, math.pi ** (d / 2) * special.hyp1f1(d / 2, 0.5, -0.25))


def asian(d: int, strike: float = 100, volatility: float = 0.2, rate: float = 0.05) -> Problem:
    def f(x: np.ndarray) -> np.ndarray:
        steps = (rate - volatility**2 / 2) / d + volatility / math.sqrt(d) * special.ndtri(x)
        return math.exp(-rate) * np.maximum(100 * np.exp(np.cumsum(steps, axis=1).mean(axis=1)) - strike, 0)

    mean = math.log(100) + (rate - volatility**2 / 2) * (d + 1) / (2 * d)
    spread = volatility * math.sqrt((d + 1) * (2 * d + 1) / 6) / d
    score = (mean - math.log(strike)) / spread
    exact = math.exp(mean + spread**2 / 2) * special.ndtr(score + spread) - strike * special.ndtr(score)
    return Problem("geometric Asian call", d, f, math.exp(-rate) * exact)


def ball(d: int, radius: float = 1) -> Problem:
    exact = math.pi ** (d / 2) / math.gamma(d / 2 + 1) * (radius / 2) ** d
    return Problem("ball", d, lambda x: (squares(x) < radius**2) * 1.0, exact)


def roots(d: int) -> Problem:
    return Problem("roots", d, lambda x: (1 + 1 / d) ** d * np.prod(x, axis=1) ** (1 / d), 1.0)


GENZ = {oscillatory: 9, product_peak: 16, corner_peak: 4, gaussian: 12, kink: 16, jump: 4}
"""Genz's six families, each with the sum of its coefficients."""


def standard_set() -> list[Problem]:
    i = np.arange(1, 9)
    c, w = (1 + i / 8) / np.sum(1 + i / 8), (2 * i + 3) / 24
    genz = [family(h * c, w) for family, h in GENZ.items()]
    bumps = [peaks("narrow peak", 4, 100, [0.5]), peaks("three peaks", 4, 400, [0.23, 0.39, 0.74])]
    return [*genz, *bumps, keister(9), asian(32), ball(5), roots(20)]


def drawn_set(seed: int) -> list[Problem]:
    """The same families, with random dimensions and parameters."""
    rng = np.random.default_rng(seed)

    def dimension(low: int, high: int) -> int:
        return int(rng.integers(low, high + 1))

    genz = []
    for family, h in GENZ.items():
        c = rng.uniform(0.5, 2, dimension(4, 12))
        genz.append(family(h * rng.uniform(0.7, 1.4) * c / c.sum(), rng.uniform(0.15, 0.85, len(c))))
    d, e = dimension(3, 6), dimension(3, 5)
    return [
        *genz,
        peaks("narrow peak", d, rng.uniform(60, 200), [rng.uniform(0.3, 0.7, d)]),
        peaks("three peaks", e, rng.uniform(200, 500), list(rng.uniform(0.15, 0.85, (3, e)))),
        keister(dimension(5, 12)),
        asian(dimension(12, 64), rng.uniform(90, 120), rng.uniform(0.15, 0.45)),
        ball(dimension(3, 7), rng.uniform(0.8, 1)),
        roots(dimension(10, 40)),
    ]


def awkward_set() -> list[Problem]:
    """Skewed, singular, rare and wide problems, for the coverage study."""
    rough = np.arange(1, 101) ** -0.5
    return [
        Problem("lognormal, σ = 1.5", 1, lambda x: np.exp(1.5 * special.ndtri(x[:, 0])), math.exp(1.125)),
        Problem("lognormal, d = 6", 6, lambda x: np.exp(special.ndtri(x).sum(axis=1) / 2), math.exp(0.75)),
        Problem("log x", 1, lambda x: np.log(x[:, 0]), -1.0),
        Problem("x^(−1/4)", 1, lambda x: x[:, 0] ** -0.25, 4 / 3),
        Problem("x^(−1/2)", 1, lambda x: x[:, 0] ** -0.5, 2.0),
        Problem("x^(−3/4)", 1, lambda x: x[:, 0] ** -0.75, 4.0),
        Problem("(xyz)^(−1/3)", 3, lambda x: np.prod(x, axis=1) ** (-1 / 3), 3.375),
        Problem("step at 0.7001", 1, lambda x: (x[:, 0] < 0.7001) * 1.0, 0.7001),
        Problem("step on one of 3 axes", 3, lambda x: (x[:, 1] < 0.7001) * 1.0, 0.7001),
        Problem("rare corner, p = 0.001", 2, lambda x: (x.sum(axis=1) < 0.002**0.5) * 1.0, 0.001),
        Problem("rare tail, d = 4", 4, lambda x: (special.ndtri(x).sum(axis=1) > 6) * 1.0, special.ndtr(-3)),
        Problem("product, d = 100", 100, lambda x: np.prod(1 + (x - 0.5) * rough, axis=1), 1.0),
    ]


def unlearnable_set() -> list[Problem]:
    """Cheap integrands on which no learner pays."""

    def noise(x: np.ndarray) -> np.ndarray:
        return (1e7 * x.sum(axis=1)) % 1

    return [
        ball(5),
        Problem("largest coordinate", 6, lambda x: x.max(axis=1), 6 / 7),
        Problem("checkerboard", 4, lambda x: 1 + np.sign(np.sin(2 * math.pi * (x[:, :2] + x[:, 2:])).prod(axis=1)), 1),
        Problem("noise", 8, noise, 0.5),
        Problem("neighbours' distances", 24, lambda x: np.abs(np.diff(x)).mean(axis=1), 1 / 3),
        Problem("rising triples", 12, lambda x: ((x[:, 2:] > x[:, 1:-1]) & (x[:, 1:-1] > x[:, :-2])).sum(1), 10 / 6),
    ]
