"""Problems on which learning once did worse than Sobol points, or doubted a sound answer."""

import math

import numpy as np
import pytest
from scipy import special, stats

import xpmc
from tests.support import assert_covers

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")


def rms(runs, exact):
    return math.sqrt(np.mean([(est.value / exact - 1) ** 2 for est in runs]))


def test_a_search_that_cannot_close_in_gives_way_to_sobol_points():
    """Any one of the claims can be the large one. The quantile is from Panjer's recursion."""
    claims = [xpmc.Poisson(10), xpmc.LogNormal(np.zeros(40), 2)]
    total = lambda x: (x[:, 1:] * (np.arange(40) < x[:, :1])).sum(axis=1)
    runs, plain = (
        [xpmc.quantile(total, claims, 0.999, method=m, rng=seed) for seed in range(8)] for m in ("auto", "sobol")
    )
    assert sum(est.reliable and est.stages == () for est in runs) >= 7
    assert rms(runs, 1779) < 0.15
    assert np.median([est.stderr for est in runs]) < 1.6 * np.median([est.stderr for est in plain])


def test_a_series_system_loses_no_member():
    strengths = np.array([4.7, 4.8, 4.9, 5])
    exact, margin = -math.expm1(stats.norm.logcdf(strengths).sum()), lambda z: (strengths - z).min(axis=1)
    runs = [xpmc.probability(margin, xpmc.Normal(np.zeros(4)), below=0, n=16_000, rng=seed) for seed in range(50, 90)]
    assert sum(est.reliable for est in runs) >= 36
    assert max(abs(est.value / exact - 1) for est in runs) < 0.06  # the least member holds a tenth


def oscillator(z):
    """Bucher and Bourgund's (1990)."""
    mass, k1, k2, reach, force, time = (np.array([1, 1, 0.1, 0.5, 0.6, 1]) + z * [0.05, 0.1, 0.01, 0.05, 0.1, 0.2]).T
    spring = np.abs(k1 + k2)
    return 3 * reach - 2 * np.abs(force * np.sin(time / 2 * np.sqrt(spring / np.abs(mass)))) / spring


def truss(z):
    """Lee and Kwak's (2006): lognormal moduli and areas of the chords and the diagonals, and six Gumbel loads."""
    factors = stats.lognorm.ppf(special.ndtr(np.clip(z[:, :4], -8, 8)), math.log(1.01) ** 0.5, scale=1.01**-0.5)
    chords, diagonals = 4.2e8 * factors[:, 0] * factors[:, 2], 2.1e8 * factors[:, 1] * factors[:, 3]
    loads = 5e4 - (np.euler_gamma + np.log(-special.log_ndtr(z[:, 4:]))) * (7.5e3 * math.sqrt(6) / math.pi)
    return 0.14 - loads @ [36, 100, 140, 140, 100, 36] / chords - loads @ [1, 3, 5, 5, 3, 1] * math.sqrt(8) / diagonals


@pytest.mark.parametrize(("margin", "dimension", "exact"), [(oscillator, 6, 9.134e-6), (truss, 10, 3.34e-5)])
def test_a_short_search_with_a_margin_seldom_warns(margin, dimension, exact):
    runs = [xpmc.probability(margin, xpmc.Normal(np.zeros(dimension)), below=0, n=8000, rng=seed) for seed in range(40)]
    assert sum(not est.reliable for est in runs) <= 14
    assert rms([est for est in runs if est.reliable], exact) < 0.06


def test_a_first_look_with_one_large_term_does_not_cost_the_interpolant():
    f = lambda x: (1 + x.sum(axis=1)) ** -7.0
    errors = [xpmc.integrate(f, [(0, 1)] * 6, n=8192, rng=seed).stderr * 5040 for seed in range(10, 20)]
    assert max(errors) < 5e-5


@pytest.mark.parametrize(
    ("chances", "n"), [([0.2, 0.3, 0.5], 4096), ([0.5, 0.1, 0.4], 2**13), ([0.3, 0.45, 0.25], 2**13)]
)
def test_a_jump_on_the_end_of_a_piece(chances, n):
    values = np.array([0.5, 1.5, 4])
    for seed in range(6):
        assert_covers(est := xpmc.expect(lambda x: x, xpmc.Discrete(values, chances), n=n, rng=seed), values @ chances)
        assert est.stderr < 1e-10


@pytest.mark.parametrize("df", [2.1, 2.5])
def test_the_mass_past_an_interpolants_ends_is_in_the_error_bar(df):
    exact = 10 * math.sqrt(df / math.pi) / (df - 1) * math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2))
    for seed in range(8):
        est = xpmc.expect(lambda x: np.abs(x).sum(axis=1), xpmc.StudentT(np.full(5, df)), n=8192, rng=seed)
        assert abs(est.value - exact) < 3.5 * est.stderr < 1e-4
