"""Rare events, evidences and peaks, with references from closed forms or quadrature.

The RP problems are from the structural reliability repository of Rozsas and Slobbe (TNO, 2019), and the schools'
data are Rubin's (1981).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import integrate, special, stats

from bench.problems.cube import Problem, bell_integral, squares

Q = stats.norm.sf


def quadrature(f: Callable, a: float, b: float, breaks: Sequence[float] | None = None) -> float:
    return integrate.quad(f, a, b, points=breaks, epsabs=0, epsrel=1e-10, limit=400)[0]


def normal_mean(f: Callable, a: float = -12, b: float = 12, breaks: Sequence[float] | None = None) -> float:
    return quadrature(lambda t: f(t) * stats.norm.pdf(t), a, b, breaks)


def either(*probabilities: float) -> float:
    """That any of some independent events happens."""
    return -math.expm1(sum(math.log1p(-p) for p in probabilities))


def rare_events() -> list[Problem]:
    """Margins g of standard normal inputs, with P(g < 0)."""

    def branches(z: np.ndarray) -> np.ndarray:
        along, across = np.abs(z[:, 0] + z[:, 1]) / math.sqrt(2), np.abs(z[:, 0] - z[:, 1]) / math.sqrt(2)
        return np.minimum(3 + across**2 / 5 - along, math.sqrt(2) * (3.5 - across))

    def misleading(z: np.ndarray) -> np.ndarray:
        first = np.where(z[:, 0] > 3.5, 4 - z[:, 0], 0.85 - z[:, 0] / 10)
        return np.minimum(first, np.where(z[:, 1] > 2, 0.5 - z[:, 1] / 10, 2.3 - z[:, 1]))

    def product_is_small(t: float) -> float:
        strength = 78064 + 11710 * t
        return Q(math.copysign(1, strength) * (0.0104 - 146.14 / strength) / 0.00156)

    wedge = normal_mean(lambda t: Q(2 + t * t / 8) - Q(16 * t - 32), 64 - math.sqrt(3824))
    return [
        Problem("two modes", 2, lambda z: np.minimum(3 - z[:, 0], 4 - z[:, 1]), either(Q(3), Q(4))),
        Problem("four branches", 2, branches, 2 * Q(3.5) + 2 * normal_mean(lambda t: Q(3 + t * t / 5), -3.5, 3.5)),
        Problem("RP25", 2, lambda z: np.maximum(z[:, 0] ** 2 + 16 - 8 * z[:, 1], 32 + z[:, 1] - 16 * z[:, 0]), wedge),
        Problem(
            "RP28",
            2,
            lambda z: (78064 + 11710 * z[:, 0]) * (0.0104 + 0.00156 * z[:, 1]) - 146.14,
            normal_mean(product_is_small, breaks=[-78064 / 11710, -5, -2]),
        ),
        Problem("RP54", 20, lambda z: -special.log_ndtr(-z).sum(axis=1) - 8.951, special.gammainc(20, 8.951)),
        Problem("RP107", 10, lambda z: 5 * math.sqrt(10) - z.sum(axis=1), Q(5)),
        Problem("RP110", 2, misleading, either(Q(4), Q(5))),
        Problem("RP111", 2, lambda z: 12.5 - np.abs(z.prod(axis=1)), quadrature(special.k0, 12.5, 80) * 2 / math.pi),
        Problem("plane", 100, lambda z: 4.5 - z.sum(axis=1) / 10, Q(4.5)),
    ]


def simulators() -> list[Problem]:
    """Smooth margins that stand for slow models. The first two references are sampled, to 0.3%.

    The oscillator is Bucher and Bourgund's (1990), and the truss Lee and Kwak's (2006).
    """

    def oscillator(z: np.ndarray) -> np.ndarray:
        inputs = np.array([1, 1, 0.1, 0.5, 0.6, 1]) + np.array([0.05, 0.1, 0.01, 0.05, 0.1, 0.2]) * z
        mass, first, second, yielding, force, duration = inputs.T
        spring = abs(first + second)
        return 3 * yielding - abs(2 * force * np.sin(duration * np.sqrt(spring / abs(mass)) / 2) / spring)

    def truss(z: np.ndarray) -> np.ndarray:
        factors = np.exp(math.sqrt(math.log(1.01)) * z[:, :4]) / math.sqrt(1.01)
        chords, diagonals = 4.2e8 * factors[:, 0] * factors[:, 2], 2.1e8 * factors[:, 1] * factors[:, 3]
        gumbel = -np.log(-special.log_ndtr(z[:, 4:])) - np.euler_gamma
        loads = 5e4 + 7500 * math.sqrt(6) / math.pi * gumbel
        halves = loads[:, :3] + loads[:, :2:-1]
        return 0.14 - halves @ [36, 100, 140] / chords - math.sqrt(8) * halves @ [1, 3, 5] / diagonals

    others = [problem for problem in rare_events() if problem.name in ("four branches", "RP28", "RP107")]
    return [Problem("oscillator", 6, oscillator, 9.134e-6), Problem("truss", 10, truss, 3.34e-5), *others]


def linear_model(d: int, rows: int, seed: int, noise: float = 0.5) -> Problem:
    """Predictors that share a common factor."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, d)) + generator.normal(size=(rows, 1))
    y = x @ generator.normal(size=d) + noise * generator.normal(size=rows)
    root, fitted = np.linalg.cholesky(x.T @ x) / noise, np.linalg.lstsq(x, y)[0]
    peak = stats.norm.logpdf(y, x @ fitted, noise).sum()
    exact = stats.multivariate_normal.logpdf(y, cov=x @ x.T + noise**2 * np.eye(rows))
    return Problem(f"regression-{d}", d, lambda z: peak - squares((z - fitted) @ root) / 2, exact)


def normal_modes(name: str, centers: Sequence, widths: Sequence[float], shares: Sequence[float]) -> Problem:
    parts = list(zip(np.array(centers, float), widths, shares, strict=True))
    d = len(parts[0][0])

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        logs = [math.log(p) - d * math.log(s * math.sqrt(2 * math.pi)) - squares((z - c) / s) / 2 for c, s, p in parts]
        return np.logaddexp.reduce(logs)

    exact = math.log(sum(p * stats.norm.pdf(c, 0, math.hypot(1, s)).prod() for c, s, p in parts))
    return Problem(name, d, log_likelihood, exact)


def log_normal_density(x: np.ndarray, mean: np.ndarray | float, sd: np.ndarray | float) -> np.ndarray:
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd * math.sqrt(2 * math.pi))


def evidences() -> list[Problem]:
    """Log likelihoods under a standard normal prior, with the log evidence."""
    effects, errors = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def schools(z: np.ndarray) -> np.ndarray:
        return log_normal_density(effects, 5 * z[:, :1] + np.exp(1 + z[:, 1:2]) * z[:, 2:], errors).sum(axis=1)

    def at_spread(t: float) -> float:
        return stats.multivariate_normal.pdf(effects, cov=25 + np.diag(errors**2 + math.exp(2 + 2 * t)))

    def shells(z: np.ndarray) -> np.ndarray:
        x = 12 * special.ndtr(z) - 6
        rest = squares(x[:, 1:])
        return np.logaddexp(*(log_normal_density(np.sqrt((x[:, 0] - c) ** 2 + rest), 2, 0.1) for c in (3.5, -3.5)))

    of_shell = 8 * math.pi**2 / 3 * (2**4 + 6 * 2**2 * 0.1**2 + 3 * 0.1**4)  # the unit sphere's area, times E r⁴
    of_banana = normal_mean(lambda t: stats.norm.pdf(0.8 * (t * t - 1), 0, math.hypot(1, 0.1)))
    return [
        linear_model(5, 100, 1),
        linear_model(12, 200, 2),
        Problem("eight schools", 10, schools, math.log(normal_mean(at_spread, -8, 8))),
        Problem("banana", 2, lambda z: log_normal_density(z[:, 1], 0.8 * (z[:, 0] ** 2 - 1), 0.1), math.log(of_banana)),
        normal_modes("two modes-4", [[1, 1, 1, 1], [-1, -1, 0, -1.5]], [0.1, 0.15], [0.7, 0.3]),
        Problem("shells-5", 5, shells, math.log(2 * of_shell / 12**5)),
    ]


def bells(name: str, d: int, sharpness: float, centers: Sequence) -> Problem:
    places = [np.full(d, center) for center in centers]
    exact = sum(bell_integral(np.full(d, sharpness), place) for place in places)
    return Problem(name, d, lambda x: sum(np.exp(-squares(sharpness * (x - place))) for place in places), exact)


def peaked() -> list[Problem]:
    """Integrals over the unit cube. The last two have singular corners, and infinite variance."""
    return [
        bells("camel-4", 4, 10, [1 / 3, 2 / 3]),
        bells("camel-8", 8, 10, [1 / 3, 2 / 3]),
        bells("three peaks-4", 4, 20, [0.23, 0.39, 0.74]),
        Problem("ridge", 2, lambda x: np.exp(-1e4 * (x[:, 0] - x[:, 1]) ** 2), math.sqrt(math.pi) / 100 - 1e-4),
        Problem("Basel", 2, lambda x: 1 / (1 - x.prod(axis=1)), math.pi**2 / 6),
        Problem(
            "Watson", 3, lambda x: 1 / (1 - np.cos(math.pi * x).prod(axis=1)), math.gamma(0.25) ** 4 / (4 * math.pi**3)
        ),
    ]
