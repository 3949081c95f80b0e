"""mean, ecdf, tune_proposal, compare and merge."""

import math

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, assert_matches, exp, host, put, unreliable, xp

X = np.random.default_rng(0).exponential(size=20_001)


def test_mean_has_the_textbook_error(on):
    est = xpmc.mean(put(X, on))
    assert (float(est), float(est.stderr), est.n) == pytest.approx((X.mean(), stats.sem(X), len(X)), rel=1e-10)


def test_mean_with_controls_and_weights(on):
    x = put(X, on)
    assert_matches(xpmc.mean(1 / (1 + x), controls=[(1 + x, 2)]), 0.5963473623, 0.10436, rel=0.1)
    weighted = xpmc.mean(x, log_weights=700 - xp(x).log1p(x))
    assert_matches(weighted, 0.6768750282, 0.61620)
    assert_covers(weighted.log_normalizer, 700 - 0.516931959)


def test_mean_takes_lists_series_and_booleans():
    pandas = pytest.importorskip("pandas")
    assert xpmc.mean(X.tolist()).value == xpmc.mean(pandas.Series(X, index=-np.arange(len(X)))).value
    assert xpmc.mean((X > 1).tolist()).interval() == xpmc.mean(X > 1).interval(kind="wilson")


def test_mean_runs_the_checks():
    unreliable("heavy tail", xpmc.mean, np.random.default_rng(0).standard_cauchy(2**16))
    unreliable("1 draws.* not finite.* at index 3", xpmc.mean, np.insert(X, 3, np.nan))
    unreliable("cannot be judged", xpmc.mean, [1, 2, 3])


@pytest.mark.parametrize(
    ("values", "options"), [([1], {}), (["a", "b"], {}), (X, {"log_weights": X[1:]}), (X, {"controls": [(X[1:], 1)]})]
)
def test_mean_refuses_bad_draws(values, options):
    with pytest.raises((TypeError, ValueError), match=r"values|log_weights"):
        xpmc.mean(values, **options)


def test_ecdf(on):
    function, t = xpmc.ecdf(put(X, on)), np.array([0.5, 2.0])
    assert np.array_equal(host(function(t).value), np.mean(X[:, None] <= t, axis=0))
    assert float(function.quantile(0.9)) == np.quantile(X, 0.9, method="inverted_cdf")
    assert_matches(function.quantile(0.5), math.log(2), 1, rel=0.3)
    low, high = map(host, function.band(1 - 1e-5))
    assert np.all((low <= -np.expm1(-np.sort(X))) & (-np.expm1(-np.sort(X)) <= high))
    assert np.max(high - low) == pytest.approx(2 * math.sqrt(math.log(2e5) / (2 * len(X))))
    assert float(function(1e9).interval()[0]) < 1
    unreliable("beyond this quantile", function.quantile, 0.9999)


def test_ecdf_refuses_nan():
    with pytest.raises(ValueError, match="NaN"):
        xpmc.ecdf([1, math.nan])


def test_tuning_for_the_least_weight_cv():
    target = xpmc.Unnormalized(lambda x: -x - np.log1p(x))
    tuned = xpmc.tune_proposal(xpmc.Exponential, [0.5, 1, 1.45, 1.9], target, rng=0)
    assert tuned.parameter == tuned.proposal.rate == 1.45
    assert tuned.scores[1:3] == pytest.approx([0.36747, 0.093258], rel=0.2)


def test_tuning_passes_over_a_proposal_that_finds_nothing(on):
    tuned = xpmc.tune_proposal(xpmc.Normal, [-3, 2, 4], xpmc.Normal(), lambda z: z > 4, rng=0, **on)
    assert (tuned.parameter, tuned.scores[0]) == (4, math.inf)


def test_tuning_passes_over_a_proposal_that_finds_one_side_of_two(on):
    event, options = (lambda z: abs(z) > 3), {"n": 2**18, "rng": 0, **on}
    tuned = xpmc.tune_proposal(xpmc.Normal, [0, 3], xpmc.Normal(), event, **options)
    assert (tuned.parameter, tuned.scores[1]) == (0, math.inf)


def test_tuning_for_an_integral():
    assert xpmc.tune_proposal(xpmc.Exponential, [1, 2, 3], (0, math.inf), lambda x: exp(-2 * x), rng=0).parameter == 2


def test_compare_keeps_names_as_text():
    table = xpmc.compare({"<b>": xpmc.integrate(exp, 0, 1, method="plain", rng=0), 2: xpmc.mean(exp(X / 9))})
    assert table.per_evaluation["<b>"] == table.per_second["<b>"] == 1
    assert "&lt;b&gt;" in table._repr_html_()
    assert "<b>" not in table._repr_html_()
    assert len(str(table).splitlines()) == 3


def test_merge(on):
    runs = [xpmc.integrate(exp, 0, 1, method="plain", n=n, rng=n, **on) for n in (10_000, 30_000, 20_000)]
    merged = xpmc.merge(xpmc.merge(*runs[:2]), runs[2])
    assert merged.n == 60_000
    assert float(merged) == pytest.approx(np.average([float(run) for run in runs], weights=[1, 3, 2]))
    assert_matches(merged, math.e - 1, 0.49197)
    with pytest.raises(ValueError, match="same seed"):
        xpmc.merge(merged, runs[1])


def test_merge_keeps_warnings_and_notices_disagreement(method):
    good, other = (xpmc.integrate(exp, 0, b, method=method, rng=seed) for seed, b in enumerate((1, 1.1)))
    unreliable("merged runs differ", xpmc.merge, good, other)
    small = unreliable("too few", xpmc.integrate, exp, 0, 1, method="plain", n=20, rng=5)
    unreliable("too few", xpmc.merge, good, small)


def test_merge_of_probabilities_ratios_and_complex_values():
    def merged(call, f, dist, **options):
        return xpmc.merge(*(call(f, dist, method="plain", rng=seed, **options) for seed in (1, 2)))

    hits = merged(xpmc.probability, lambda z: z > 0, xpmc.Normal())
    assert hits.interval() == hits.interval(kind="wilson")
    ratio = merged(xpmc.expect, lambda z: z, xpmc.Unnormalized(lambda z: -z * z), proposal=xpmc.Normal(), cov=True)
    assert_covers(ratio.log_normalizer, math.log(math.pi) / 2)
    assert ratio.cov == pytest.approx(ratio.stderr**2)
    low, high = merged(xpmc.expect, lambda z: 1j * z, xpmc.Normal()).interval(1 - 1e-5)
    assert low.imag < 0 < high.imag
