"""Normal scores reach every distribution with no round trip through the cube, whose upper tail ends at 8.2σ."""

import math

import numpy as np
import pytest
from scipy import special, stats

import xpmc
from tests.adaptive.test_toy_learner import Shift
from tests.support import assert_covers, cauchy, host
from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._backends.select import select

FAMILIES = {
    "normal": (xpmc.Normal(1, 2), stats.norm(1, 2)),
    "lognormal": (xpmc.LogNormal(0, 0.5), stats.lognorm(0.5)),
    "exponential": (xpmc.Exponential(2), stats.expon(scale=0.5)),
    "gamma": (xpmc.Gamma(3), stats.gamma(3)),
    "cauchy": (xpmc.Cauchy(), cauchy()),
    "student": (xpmc.StudentT(5), stats.t(5)),
    "beta": (xpmc.Beta(20, 30), stats.beta(20, 30)),
    "uniform": (xpmc.Uniform(-1, 0), stats.uniform(-1, 1)),
    "truncated": (xpmc.Truncated(xpmc.Normal(), 0), stats.halfnorm()),
}


def shifted(*by):
    return AdaptedState(dimension=len(by), stages=(Shift(by=np.array(by, float)),), evaluations=np.array(0.0))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("dtype", "far"), [("float64", 12.0), ("float32", 8.0)])
def test_each_family_by_its_nearer_tail(on, name, dtype, far):
    (dist, peer), be = FAMILIES[name], select(**on, dtype=dtype)[0]
    z = np.array([-far, -1, 0.5, 6, far])
    with be.scope():
        x = host(dist._bind(be)._place(be, be.asarray(z[:, None]), "normal")[0])
    expected = np.where(z < 0, peer.ppf(special.ndtr(z)), peer.isf(special.ndtr(-z)))
    if name == "uniform":
        expected = -special.ndtr(-z)  # SciPy's own loses these digits
    lower_end = 1e-6 if name == "truncated" else 0  # its quantiles are differences of probabilities
    assert x == pytest.approx(expected, rel=1e-8 if dtype == "float64" else 2e-3, abs=lower_end)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_probability_beyond_the_end_of_the_cube(on, dtype):
    est = xpmc.probability(lambda z: z, xpmc.Normal(), above=10, method=shifted(10), rng=0, dtype=dtype, **on)
    assert_covers(est, special.ndtr(-10))
    assert float(est.stderr) < 1e-3 * special.ndtr(-10)


@pytest.mark.parametrize(
    ("dist", "level", "by", "exact"),
    [
        (xpmc.Joint(xpmc.Uniform(), xpmc.Exponential(1)), 60, (0, 10.6), math.exp(-60)),
        (xpmc.MultivariateNormal([0, 0], [[1, 0], [0, 4]], "cholesky"), 22, (0, 11), special.ndtr(-11)),
        (xpmc.Mixture([xpmc.Normal(), xpmc.Normal(0, 0.5)]), 11, (0, 11), special.ndtr(-11) / 2),
        (xpmc.Geometric(0.5), 90, (10.8,), 2.0**-90),
        (xpmc.Discrete([0, 1], [1, 1e-25]), 0.5, (10.4,), 1e-25),
        (stats.weibull_min(2), 8, (11,), math.exp(-64)),
    ],
    ids=["joint", "multivariate", "mixture", "geometric", "discrete", "scipy"],
)
def test_other_distributions(dist, level, by, exact):
    last = lambda x: x if x.ndim == 1 else x[:, -1]
    est = xpmc.probability(last, dist, above=level, method=shifted(*by), rng=0)
    assert_covers(est, exact)
    assert est.stderr < 1e-2 * exact


def test_a_proposal_and_an_infinite_range():
    est = xpmc.probability(lambda z: z > 12, xpmc.Normal(), proposal=xpmc.Normal(1), method=shifted(11), rng=0)
    assert_covers(est, special.ndtr(-12))
    far = xpmc.integrate(lambda x: (x > 1e20) / (1 + x) ** 2, 0, math.inf, method=shifted(9.3), rng=0)
    assert_covers(far, 1e-20)
    assert max(est.stderr / est.value, far.stderr / far.value) < 1e-3
