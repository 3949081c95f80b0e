"""What every method promises, alone and in each combination."""

import itertools
import math
import re

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, bits, exp, host, unreliable, xp

DIST = xpmc.Normal([0.0, 0.0])
EXTRAS = {
    "proposal": xpmc.Normal([0.3, 0.2], 1.2),
    "controls": [(lambda z: z[:, 0], 0.0)],
    "given": lambda z: z[:, 1] > -0.4,
}
COMBINATIONS = [names for size in range(4) for names in itertools.combinations(EXTRAS, size)]


def f(z):
    return exp(0.4 * z[:, 0] + 0.3 * z[:, 1])


def truth(names):
    return math.exp(0.125) * (stats.norm.cdf(0.7) / stats.norm.cdf(0.4) if "given" in names else 1)


def creased(z):
    """f, plus a term that is odd in its first coordinate. Its slanted kinks leave every method a sampling error."""
    return f(z) + (abs(z[:, 0] + z[:, 1]) - abs(z[:, 0] - z[:, 1])) / 10


def run(method, names, **options):
    return xpmc.expect(
        creased, DIST, method=method, **{name: EXTRAS[name] for name in names}, **{"n": 2**13, **options}
    )


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_centred_with_an_honest_error(method, names):
    runs = [run(method, names, rng=seed) for seed in range(60 if method == "tempered" else 120)]
    errors, stderrs = np.array([(est.value - truth(names), est.stderr) for est in runs]).T
    assert abs(errors.mean()) < 4.5 * errors.std() / len(runs) ** 0.5
    assert 0.68 < np.sqrt(np.mean(errors**2) / np.mean(stderrs**2)) < 1.4
    assert np.mean([low <= truth(names) <= high for low, high in (est.interval() for est in runs)]) > 0.85
    assert np.mean([est.reliable for est in runs]) > 0.85
    for name in names:
        assert run(method, set(names) - {name}, rng=0).value != runs[0].value, f"{name} was ignored"


@pytest.mark.parametrize("names", [(), tuple(EXTRAS)], ids=["alone", "with everything"])
def test_portable_seeds_agree_across_backends(on, method, names):
    if method == "tempered" and on["backend"] == "jax":
        pytest.skip("slow to compile, and test_every_learner.py compares it")
    est, expected = (run(method, names, rng=xpmc.Portable(3), **where) for where in (on, {"backend": "numpy"}))
    assert_covers(est, truth(names))
    assert float(est) == pytest.approx(expected.value, rel=1e-10)
    assert float(est.stderr) == pytest.approx(expected.stderr, rel=1e-6)
    assert (est.n, est.method) == (expected.n, expected.method)


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize("n", [40, 100, 1001, 5000, 12_345, 100_000, 700_001])
@pytest.mark.parametrize("extras", [{}, {"proposal": xpmc.Uniform(0, [1, 1])}])
def test_the_budget_is_kept_and_counted(method, n, extras):
    seen = []
    est = xpmc.integrate(lambda x: seen.append(len(x)) or f(x), [0, 0], [1, 1], method=method, n=n, rng=0, **extras)
    assert 0.85 * n <= est.n == sum(seen) <= n


def test_block_size_limits_each_call(method):
    seen = []
    est = xpmc.integrate(lambda x: seen.append(len(x)) or exp(x), 0, 1, method=method, n=2**13, block_size=100, rng=0)
    assert max(seen) <= 100
    assert_covers(est, math.e - 1)


def test_a_seed_repeats_the_run_and_touches_no_global_state(method):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    kinked = lambda x: abs(x[:, 0] - x[:, 1])
    first = xpmc.integrate(kinked, [0, 0], 1, method=method)
    assert bits(xpmc.integrate(kinked, [0, 0], 1, method=method, rng=first.seed)) == bits(first)
    assert xpmc.integrate(kinked, [0, 0], 1, method=method).value != first.value
    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_covariance_and_trace(method):
    both = lambda x: xp(x).stack([f(x), -2 * f(x), x[:, 0]], axis=1)
    est = xpmc.integrate(both, [0, 0], [1, 2], method=method, cov=True, trace=True, rng=0)
    assert np.sqrt(np.diag(est.cov)) == pytest.approx(est.stderr)
    assert est.cov[0, 1] == pytest.approx(-est.stderr[0] * est.stderr[1], rel=1e-3)
    assert 5 < len(est.trace.n) < 130
    assert np.all(np.diff(est.trace.n) > 0)
    assert (est.trace.n[-1], *est.trace.value[-1]) == pytest.approx((est.n, *est.value))
    assert est.trace.stderr[-1] == pytest.approx(est.stderr, rel=1e-3)
    assert np.all(abs(est.trace.value - est.value)[3:] < 8 * est.trace.stderr[3:])


@pytest.mark.parametrize("fit", ["cross", "pilot", "regression"])
def test_a_control_does_no_harm(method, fit):
    controls = xpmc.Controls([(lambda x: x[:, 0] * x[:, 1], 0.25)], fit=fit)

    # Under a good map, the β of short nets is not that of long ones, which costs about half as much error again.
    seeds, harm = (80, 2) if method in ("auto", "vegas") else (20, 1.6)

    def spread(**options):
        runs = [xpmc.integrate(f, [0, 0], [1, 1], method=method, n=2**14, rng=seed, **options) for seed in range(seeds)]
        assert_covers(runs[0], math.expm1(0.4) * math.expm1(0.3) / 0.12)
        return stats.gmean([est.stderr for est in runs])

    assert spread(controls=controls) < harm * spread()


def test_a_distribution_with_no_quantile_map(method):
    dist = xpmc.Sampler(lambda rng, n: rng.standard_normal(n))
    if method in ("auto", "plain"):
        assert_covers(xpmc.expect(exp, dist, method=method, rng=0), math.exp(0.5))
    else:
        with pytest.raises(ValueError, match="quantile map"):
            xpmc.expect(exp, dist, method=method)


@pytest.mark.parametrize("name", ["plain", "antithetic", "stratified", "latin", "sobol"])
def test_sample(on, name):
    x = host(xpmc.sample(xpmc.Normal([1.0, -1.0], 2), 1001, method=name, rng=0, **on))
    assert x.shape == (1001, 2)
    assert stats.kstest((x[:, 1] + 1) / 2, "norm").pvalue > 1e-5


@pytest.mark.parametrize("name", ["stratified", "latin", "sobol"])
def test_even_samples_fill_every_cell(name):
    assert sorted((256 * xpmc.sample(xpmc.Uniform(), 256, method=name, rng=0)).astype(int)) == list(range(256))


def test_sample_refuses_adaptive_methods():
    with pytest.raises(ValueError, match="adapts"):
        xpmc.sample(xpmc.Normal(), 10, method="vegas")


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize(
    ("f", "exact"), [(lambda x: 1 / x, math.inf), (lambda x: x**-0.75, 4), (lambda x: np.log(x) / np.sqrt(x), -4)]
)
def test_heavy_tails_are_flagged_or_cured(method, f, exact):
    runs = [xpmc.integrate(f, 0, 1, method=method, rng=seed) for seed in range(20)]
    if method in ("auto", "tempered") and exact < math.inf:
        assert sum(est.reliable and abs(est.value - exact) < 4 * est.stderr < 0.01 for est in runs) >= 18
    else:
        assert sum(bool(re.search("heavy tail|few points", "".join(est.warnings))) for est in runs) >= 17


def test_values_that_are_not_finite(method):
    est = unreliable("not finite.*example at -", xpmc.integrate, np.log, -1, 1, method=method, n=1e9, rng=0)
    assert math.isnan(est.value)
    assert 0 < est.diagnostics.nonfinite <= est.n < 1e7
    infinite = lambda x: np.where(x < 0.5, np.inf, 1)
    assert math.isnan(unreliable("not finite", xpmc.integrate, infinite, 0, 1, method=method, rng=0).value)
