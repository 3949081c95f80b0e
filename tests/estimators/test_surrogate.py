"""`method="surrogate"`: its accuracy and its error bars, and its respect for the cost of a run."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xpmc
from tests.support import bits, exp
from xpmc._adaptive.surrogate import process

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
INPUTS = [xpmc.Normal(), xpmc.Uniform(0, 1), xpmc.LogNormal(0, 0.2)]
MEAN = math.exp(0.045) * 4 / 3 + math.exp(0.02)
STUDY = {"method": "surrogate", "rng": 0}
PLANE, SQUARE = xpmc.Normal(np.zeros(2)), xpmc.Uniform(0, np.ones(3))


def model(x):
    return exp(0.3 * x[..., 0]) * (1 + x[..., 1] ** 2) + x[..., 2]


class Counted:
    def __init__(self, function, stop_at=math.inf):
        self._function, self._stop_at, self.calls = function, [stop_at], []

    def __call__(self, x):
        if len(self.calls) >= self._stop_at[0]:
            raise KeyboardInterrupt
        self.calls.append(x.copy())
        return self._function(x)


def assert_close(est, exact, most):
    assert np.all(np.abs(est.value - exact) < 6 * est.stderr)
    assert np.all(est.stderr < most)


def test_a_smooth_mean_takes_few_runs_in_few_batches():
    est = xpmc.expect(f := Counted(model), INPUTS, method="surrogate", n=150, rng=0)
    assert_close(est, MEAN, xpmc.expect(model, INPUTS, method="sobol", n=150, rng=0).stderr / 10)
    assert (est.method, est.stages, est.explain().decisions[0].outcome) == ("surrogate", ("surrogate",), "kept")
    assert sum(map(len, f.calls)) == est.n == sum(est.explain().spent.values()) <= 150
    assert len(f.calls) <= 15
    np.testing.assert_array_equal(est.points.x, np.concatenate(f.calls))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(est)).points.values, model(est.points.x))


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (lambda x: np.exp(x.sum(axis=1)), (math.e - 1) ** 3),
        (lambda x: np.maximum(x.sum(axis=1) - 1.5, 0), 13 / 64),
        (lambda x: np.sin(1000 * x.sum(axis=1)), 0.0),
    ],
)
def test_it_is_unbiased_with_an_honest_error(f, exact):
    runs = [xpmc.expect(f, SQUARE, method="surrogate", n=40, rng=seed) for seed in range(80)]
    errors, stderrs = np.array([(est.value - exact, est.stderr) for est in runs]).T
    assert abs(errors.mean()) < 4.5 * errors.std() / math.sqrt(len(runs))
    assert 0.5 < np.sqrt(np.mean((errors / stderrs) ** 2)) < 1.8
    sobol = [xpmc.expect(f, SQUARE, method="sobol", n=40, rng=seed).value - exact for seed in range(80)]
    assert errors.std() < 2 * np.std(sobol)


def test_what_a_polynomial_claims_beyond_the_runs_is_in_the_error():
    est = xpmc.expect(lambda z: np.exp(z[:, 0]) + z[:, 1], PLANE, method="surrogate", n=100, rng=0)
    assert_close(est, math.exp(0.5), 0.03)


def test_an_integral_has_its_volume_and_many_outputs_share_a_few_fits():
    rates = np.linspace(0.1, 0.5, 9)
    est = xpmc.integrate(lambda x: np.exp(x[:, :1] * rates) * x[:, 1:], [0, 3], [2, 1], n=60, **STUDY)
    assert_close(est, -4 * np.expm1(2 * rates) / rates, 0.02)


def test_the_slopes_of_a_process_are_those_of_its_loss():
    rng = np.random.default_rng(0)
    places, logs = rng.standard_normal((2, 20)), np.array([-1, -2, 0.1, -0.2, -5])
    for is_smooth in (False, True):
        loss = lambda logs, own=is_smooth: process._loss(logs, places, np.sin(places).sum(axis=0), own)
        differences = [(loss(logs + step)[0] - loss(logs - step)[0]) / 2e-5 for step in 1e-5 * np.eye(5)]
        np.testing.assert_allclose(loss(logs)[1], differences, rtol=1e-4)


def test_it_finds_each_way_to_fail_and_stays_near_them():
    margin = Counted(lambda z: np.minimum(4 - z[:, 0], 2 * (4.2 + z[:, 1])))
    est, exact = xpmc.probability(margin, PLANE, below=0, n=200, **STUDY), stats.norm.sf([4, 4.2]).sum()
    assert est.method == "surrogate"
    assert_close(est, exact, 0.15 * exact)
    assert len(margin.calls) <= 15
    assert est.n == sum(map(len, margin.calls)) <= 200
    assert np.abs(est.points.x).max() < 7.5


def test_quantiles_and_likely_events():
    total = lambda z: z.sum(axis=1) / math.sqrt(2)
    assert_close(xpmc.quantile(total, PLANE, [0.001, 0.9], n=60, **STUDY), [-3.0902, 1.2816], 0.03)
    assert_close(xpmc.probability(total, PLANE, above=-3, n=60, **STUDY), stats.norm.cdf(3), 1e-4)


def test_a_margin_that_it_cannot_learn_is_not_vouched_for():
    est = xpmc.probability(lambda z: 3.5 - z[:, 0] + np.sin(1e4 * z[:, 1]), PLANE, below=0, n=60, **STUDY)
    assert not est.reliable or est.stderr > 0.1 * est.value


def test_indices_of_groups_and_pairs():
    inputs = {"a": xpmc.Normal(), "b": xpmc.Normal([0, 0]), "c": xpmc.Normal()}
    f = lambda p: p["a"] + p["b"][:, 0] * p["b"][:, 1] + p["a"] * p["c"]
    found = xpmc.sensitivity(f, inputs, second_order=True, n=80, **STUDY)
    assert (found.first.method, found.n, len(found.points)) == ("surrogate", 80, 80)
    assert_close(found.first, [1 / 3, 1 / 3, 0], 0.01)
    assert_close(found.total, [2 / 3, 1 / 3, 1 / 3], 0.01)
    assert_close(found.pairs["a", "c"], 1 / 3, 0.01)


def test_the_error_of_an_index_spans_what_the_regression_leaves():
    found = xpmc.sensitivity(lambda z: 4 * z[:, 0] + np.sin(1e4 * z[:, 1]), PLANE, n=200, **STUDY)
    assert_close(found.first, [32 / 33, 1 / 33], 0.25)
    assert found.first.stderr.min() > 0.005


def test_known_runs_from_any_design_teach_it_and_are_not_counted():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"b": rng.random(100), "a": rng.uniform(-3.5, 3.5, 100)})
    inputs, f = {"a": xpmc.Normal(), "b": xpmc.Uniform(0, 1)}, lambda p: np.sin(p["a"]) + np.exp(p["b"])
    est = xpmc.expect(f, inputs, known=(table, f(table)), n=28, rng=0)
    assert_close(est, math.e - 1, 0.003)
    assert (est.n, len(est.points)) == (28, 128)
    again = xpmc.expect(f, inputs, known=est.points, n=28, rng=0)
    assert len(np.unique(again.points.x["a"])) == 156, "the same seed gives other runs"


def test_wrong_known_values_cost_accuracy_and_cause_no_bias():
    x = xpmc.sample(INPUTS, 200, rng=1)
    assert_close(xpmc.expect(model, INPUTS, known=(x, model(x) + 5 * x[:, 1]), n=64, rng=0), MEAN, 0.5)


def test_known_points_of_dependent_inputs_are_placed():
    inputs = xpmc.MultivariateNormal([0, 1], [[1, 0.8], [0.8, 1]])
    x = xpmc.sample(inputs, 30, rng=0)
    est = xpmc.expect(lambda x: x[:, 0] * x[:, 1], inputs, known=(x, x[:, 0] * x[:, 1]), n=28, rng=0)
    np.testing.assert_allclose(est.points.x[:30], x, atol=1e-9)
    assert_close(est, 0.8, 0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"known": (np.ones((4, 2)), np.ones(4))}, r"shape \(runs, 3\)"),
        ({"known": (np.ones((4, 3)), np.ones(5))}, "as many values"),
        ({"known": (np.full((4, 3), 2.0), np.ones(4))}, "outside the inputs' range: in row 0, coordinate 1"),
        ({"known": (np.full((2, 3), 0.5), [1, np.nan])}, "NaN in row 1.*failed="),
        ({"known": 3}, "known must be a pair"),
        ({"known": (np.full((2, 3), 0.5), [1, 2]), "method": "sobol"}, "method='sobol' cannot use it"),
        ({"method": "surrogate", "n": 20}, "at least 28 runs"),
        ({"method": "surrogate", "given": lambda x: x[:, 0] > 0}, "cannot be used with given"),
        ({"method": "surrogate", "log": True}, "log=True"),
    ],
)
def test_bad_input_is_refused_before_f_is_called(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        xpmc.expect(f := Counted(model), INPUTS, rng=0, **options)
    assert not f.calls


def test_the_default_picks_it_for_known_runs():
    x = xpmc.sample(INPUTS, 20, rng=0)
    assert xpmc.expect(model, INPUTS, n=40, known=(x, model(x)), rng=0).method == "surrogate"
    assert xpmc.expect(model, INPUTS, n=40, rng=0).method == "sobol"


def test_crashes_are_skipped_or_replaced_and_named_outputs_cost_no_second_run():
    def crashing(x):
        if x[1] > 0.8:
            raise RuntimeError("diverged")
        return {"sum": x.sum()}

    for failed, exact in (("skip", 1.4), (0.0, 0.8 * 1.4)):
        est = xpmc.expect(f := Counted(crashing), SQUARE, vectorized=False, failed=failed, n=120, **STUDY)
        assert_close(est["sum"], exact, 0.1)
        assert len(f.calls) == est.n <= 120
        assert abs(est.diagnostics.failed - 0.2) < 4 * est.diagnostics.failed_stderr < 0.2
    assert math.isnan(xpmc.expect(lambda x: np.where(x[:, 1] > 0.5, np.nan, 1), SQUARE, method="surrogate").value)


def test_an_event_among_crashes():
    margin = lambda z: np.where(z[:, 1] > 1, np.nan, 3 - z[:, 0])
    rate, tail = stats.norm.sf([1, 3])
    assert_close(xpmc.probability(margin, PLANE, below=0, failed="skip", n=120, **STUDY), tail, 0.2 * tail)
    assert_close(xpmc.probability(margin, PLANE, below=0, failed=-1, n=120, **STUDY), rate + tail * (1 - rate), 0.1)


def test_a_tolerance_stops_it_early():
    est = xpmc.expect(model, INPUTS, method="surrogate", rtol=1e-3, rng=0)
    assert est.n < 300
    assert_close(est, MEAN, 1e-3 * MEAN / 1.9)
    assert "tolerance" in xpmc.expect(model, INPUTS, method="surrogate", rtol=1e-9, n=64, rng=0).warnings[0]


def test_a_killed_study_repeats_no_saved_run_and_can_grow(tmp_path):
    options = STUDY | {"vectorized": False, "n": 64, "checkpoint": tmp_path / "study"}
    with pytest.raises(KeyboardInterrupt):
        xpmc.expect(Counted(model, stop_at=37), INPUTS, **options)
    resumed = xpmc.expect(f := Counted(model), INPUTS, workers=2, **options)
    assert len(f.calls) == 64 - 37
    assert bits(resumed) == bits(xpmc.expect(model, INPUTS, **options | {"checkpoint": None}))
    grown = xpmc.expect(f := Counted(model), INPUTS, **options | {"n": 96})
    assert (grown.n, len(f.calls)) == (96, 32)
    assert_close(grown, MEAN, 0.01)
    with pytest.raises(ValueError, match="another integrand"):
        xpmc.expect(lambda x: model(x) + 1, INPUTS, **options | {"n": 96})
    with pytest.raises(ValueError, match="method differ"):
        xpmc.expect(model, INPUTS, **options | {"method": "sobol"})


def test_each_backend_serves(on):
    est = xpmc.expect(model, INPUTS, method="surrogate", n=32, rng=0, **on)
    assert abs(float(est) - MEAN) < 6 * float(est.stderr) < 0.3
