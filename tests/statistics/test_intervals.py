import math

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import exp, host


def half_width(est, *args, **options):
    low, high = map(host, est.interval(*args, **options))
    return (high - low) / 2


def test_t_uses_the_designs_degrees_of_freedom(on):
    est = xpmc.integrate(exp, 0, 1, method=xpmc.Sobol(5), rng=0, **on)
    assert half_width(est, 0.99) == pytest.approx(stats.t.ppf(0.995, 4) * float(est.stderr), rel=1e-6)
    assert half_width(est, kind="normal") == pytest.approx(1.959964 * float(est.stderr), rel=1e-6)


def test_regression_spends_a_degree_of_freedom_on_each_control():
    x = np.random.default_rng(0).random(40)
    est = xpmc.mean(exp(x), controls=xpmc.Controls([(x, 0.5)], fit="regression"))
    fit = stats.linregress(x - 0.5, exp(x))
    assert (est.value, *est.coefficients) == pytest.approx((fit.intercept, fit.slope))
    assert half_width(est) == pytest.approx(stats.t.ppf(0.975, 38) * est.stderr)


@pytest.mark.parametrize(("kind", "name"), [(None, "wilson"), ("wilson", "wilson"), ("clopper-pearson", "exact")])
def test_binomial_intervals(on, kind, name):
    est = xpmc.probability(lambda z: z > 1, xpmc.Normal(), method="plain", n=500, rng=0, **on)
    expected = stats.binomtest(round(float(est) * 500), 500).proportion_ci(0.9, name)
    assert [float(end) for end in est.interval(0.9, kind=kind)] == pytest.approx(list(expected))


@pytest.mark.parametrize(("method", "units"), [("plain", 4096), ("antithetic", 2048), ("sobol", 16), ("latin", 32)])
def test_guarantees_count_independent_units(method, units):
    est = xpmc.integrate(lambda x: x * x, 0, 1, method=method, n=4096, rng=0)
    assert half_width(est, kind="hoeffding", bounds=(0, 1)) == pytest.approx(math.sqrt(math.log(40) / (2 * units)))
    assert half_width(est, kind="chebyshev", std=0.5) == pytest.approx(0.5 * math.sqrt(20 / units))
    bernstein = math.sqrt(2 * math.log(80)) * est.stderr + 7 * math.log(80) / (3 * (units - 1))
    assert half_width(est, kind="bernstein", bounds=(0, 1)) == pytest.approx(bernstein)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "hoeffding", "bounds": (0, 2)}, "broken by the data"),
        ({"kind": "hoeffding"}, "bounds must"),
        ({"kind": "wilson"}, "independent hits"),
        ({"bounds": (0, 9)}, "bounds is used only"),
        ({"level": 95}, "level"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xpmc.integrate(exp, 0, 1, method="plain", rng=0).interval(**options)


def test_a_skewed_integrand_is_still_covered():
    with pytest.warns(xpmc.ReliabilityWarning):
        runs = [xpmc.integrate(lambda x: x**-0.45, 0, 1, method="sobol", n=4096, rng=seed) for seed in range(400)]
    assert np.mean([est.reliable and abs(est.value - 1 / 0.55) > half_width(est) for est in runs]) < 0.075


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize(
    ("f", "dist", "options", "exact"),
    [
        (lambda x: x**-0.35, xpmc.Uniform(0, 1), {"controls": [(lambda x: x, 0.5)]}, 1 / 0.65),
        (lambda x: x**-0.35, xpmc.Uniform(0, 1), {"given": lambda x: x < 0.5}, 2**0.35 / 0.65),
        (np.tanh, xpmc.Unnormalized(lambda z: -z * z / 2), {"proposal": xpmc.Normal(0.8, 1)}, 0),
    ],
    ids=["control", "condition", "weights"],
)
def test_skew_is_covered_with_controls_and_in_ratios(f, dist, options, exact):
    runs = [xpmc.expect(f, dist, method="sobol", n=2**13, rng=seed, **options) for seed in range(300)]
    assert np.mean([est.reliable for est in runs]) > 0.7
    assert np.mean([est.reliable and abs(est.value - exact) > half_width(est) for est in runs]) < 0.06


def test_controls_do_not_widen_the_interval_of_a_bounded_integrand():
    est = xpmc.integrate(np.exp, 0, 1, controls=[(lambda x: x, 0.5)], method="plain", rng=0)
    assert half_width(est) == pytest.approx(1.96 * est.stderr, rel=0.01)
