"""`method="surrogate"`: its accuracy and its error bars, and its respect for the cost of a run."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xpmc
from tests.support import bits, exp
from xpmc._adaptive.surrogate import hyperparameters, scales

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


@pytest.mark.parametrize("is_smooth", [False, True])
def test_the_slopes_of_a_process_are_those_of_its_loss(is_smooth):
    z, point = np.random.default_rng(0).standard_normal((2, 20)), np.array([-1, -2, 0.1, -0.2, 0.3, -5])
    values, usual = 3 + np.sin(z).sum(axis=0), scales.Scales.of(np.zeros(2, bool), None)

    def tuning(at):
        return hyperparameters.Tuning(is_smooth, usual, at[:2], at[2:4], scales.Power.for_values(values, at[4]), at[5])

    loss = lambda at: hyperparameters._loss(tuning(at), z, values)
    differences = [(loss(point + step) - loss(point - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(hyperparameters._loss_and_slopes(tuning(point), z, values)[1], differences, rtol=1e-4)


@pytest.mark.parametrize(
    ("f", "inputs", "exact"),
    [
        (lambda z: stats.norm.cdf(z[:, 0]) * (2 + z[:, 1]), PLANE, 1.0),
        (lambda u: stats.norm.ppf(u[:, 0]) + u[:, 1] * u[:, 2], SQUARE, 0.25),
        (lambda x: x[:, 0] * (1 + x[:, 1]), [xpmc.Triangular(0, 0, 3), xpmc.Beta(2, 6)], 1.25),
    ],
)
def test_it_finds_the_scale_on_which_each_input_acts(f, inputs, exact):
    assert_close(xpmc.expect(f, inputs, n=128, **STUDY), exact, xpmc.expect(f, inputs, n=128, rng=0).stderr / 10)


def test_a_polynomial_does_not_inherit_the_scales_of_a_process_that_fits_badly():
    ishigami = lambda x: np.sin(x[:, 0]) * (1 + x[:, 2] ** 4 / 10) + 7 * np.sin(x[:, 1]) ** 2
    inputs = xpmc.Uniform(-math.pi, np.full(3, math.pi))
    for seed in range(6):
        assert_close(xpmc.expect(ishigami, inputs, method="surrogate", n=256, rng=seed), 3.5, 0.002)


def test_a_jump_near_the_end_of_an_input_is_met_by_a_probe():
    f, exact = lambda u: u[:, 0] + 5 * (u[:, 1] > 0.99), 0.55
    for seed in range(12):
        assert_close(xpmc.expect(f, SQUARE, method="surrogate", n=64, rng=seed), exact, 0.3)


def test_a_tail_that_grows_past_the_probes_is_in_the_error():
    runs = [xpmc.expect(np.square, xpmc.StudentT(7), method="surrogate", n=128, rng=seed) for seed in range(12)]
    assert np.median([abs(est.value - 1.4) / est.stderr for est in runs]) < 2
    assert np.median([est.stderr for est in runs]) < 0.06


def test_a_divergent_mean_is_not_vouched_for_however_well_it_is_fitted():
    assert not xpmc.integrate(lambda x: x**-1.2, 0, 1, n=128, **STUDY).reliable


def test_a_forgotten_axis_is_noticed_and_a_random_model_passes():
    coupled, rng = lambda x: x[:, 0] / np.linalg.norm(x), np.random.default_rng(0)
    assert "other points" in xpmc.expect(coupled, SQUARE, n=64, **STUDY).warnings[0]
    assert "other points" in xpmc.probability(coupled, SQUARE, above=0.3, n=64, rng=0).warnings[0]
    assert not xpmc.sensitivity(coupled, SQUARE, n=64, rng=0).reliable
    assert xpmc.expect(lambda x: x[:, 0] + rng.normal(size=len(x)), SQUARE, n=64, **STUDY).reliable


def test_no_point_of_an_event_is_run_twice():
    est = xpmc.probability(lambda z: z.sum(), xpmc.Normal(np.zeros(4)), above=6, vectorized=False, n=100, rng=1)
    assert len(np.unique(est.points.x, axis=0)) == est.n == 100
    assert_close(est, stats.norm.sf(3), 1e-4)


def test_it_finds_each_way_to_fail_and_stays_near_them():
    margin = Counted(lambda z: np.minimum(4 - z[:, 0], 2 * (4.2 + z[:, 1])))
    est, exact = xpmc.probability(margin, PLANE, below=0, n=200, **STUDY), stats.norm.sf([4, 4.2]).sum()
    assert est.method == "surrogate"
    assert_close(est, exact, 0.15 * exact)
    assert len(margin.calls) <= 15
    assert est.n == sum(map(len, margin.calls)) <= 200
    assert np.abs(est.points.x).max() < 7.5


@pytest.mark.parametrize("sign", [1, -1])
def test_each_member_of_a_series_system_gets_its_own_process(sign):
    loads, strengths = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 3)))[0], np.array([3.5, 3.7, 3.9])
    margin, exact = lambda z: sign * np.min(strengths - z @ loads, axis=1), 1 - stats.norm.cdf(strengths).prod()
    est = xpmc.probability(margin, xpmc.Normal(np.zeros(6)), **{"below" if sign > 0 else "above": 0}, n=200, rng=0)
    assert_close(est, exact, 0.1 * exact)
    assert ("least of" if sign > 0 else "greatest of") in str(est.explain())


def test_a_margin_that_spans_many_decades_is_learned_in_its_log():
    damage, inputs = lambda z: np.exp(1.5 * z.sum(axis=1) - 12), xpmc.Normal(np.zeros(4))
    runs = [xpmc.probability(lambda z: 1 - damage(z), inputs, below=0, n=200, rng=seed) for seed in range(5)]
    assert_close(sorted(runs, key=lambda est: est.stderr)[2], stats.norm.sf(4), 2e-6)
    assert_close(xpmc.quantile(damage, inputs, stats.norm.cdf(4), n=200, **STUDY), 1, 0.15)


def test_quantiles_and_likely_events():
    total = lambda z: z.sum(axis=1) / math.sqrt(2)
    assert_close(xpmc.quantile(total, PLANE, [0.001, 0.9], n=60, **STUDY), [-3.0902, 1.2816], 0.03)
    assert_close(xpmc.probability(total, PLANE, above=-3, n=60, **STUDY), stats.norm.cdf(3), 1e-4)


def test_a_margin_that_it_cannot_learn_is_not_vouched_for():
    est = xpmc.probability(lambda z: 3.5 - z[:, 0] + np.sin(1e4 * z[:, 1]), PLANE, below=0, n=60, **STUDY)
    assert not est.reliable or est.stderr > 0.1 * est.value


@pytest.mark.parametrize(
    ("margin", "exact"),
    [
        (lambda z: np.sin(1e4 * z.sum(axis=1)), 0.5),
        (lambda z: np.maximum(z[:, 0] - 1, 0), stats.norm.sf(1)),
        (lambda z: np.where(z[:, 1] > 1, np.inf, z[:, 0] - 2), 1 - stats.norm.cdf(1) * stats.norm.cdf(2)),
        (lambda z: z[:, 0] / z[:, 1] - 1, 0.25),
    ],
    ids=["noise", "plateau", "infinity", "pole"],
)
def test_a_common_event_with_a_rough_margin_fares_about_as_on_plain_points(margin, exact):
    assert_close(
        xpmc.probability(margin, PLANE, above=0, n=300, rng=0), exact, 3.5 * math.sqrt(exact * (1 - exact) / 300)
    )


def test_quantiles_of_rough_values_are_counted_or_allow_for_their_steps():
    noisy = lambda z: z[:, 0] + stats.norm.ppf(1e4 * z[:, 1] % 1)
    assert_close(xpmc.quantile(noisy, PLANE, 0.8, n=300, **STUDY), math.sqrt(2) * stats.norm.ppf(0.8), 0.4)
    assert_close(xpmc.quantile(lambda z: np.floor(2 * z[:, 0] + 0.3), PLANE, 0.7, n=100, **STUDY), 1, 1.1)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_of_f_does_not_matter(unit):
    assert_close(xpmc.expect(lambda x: unit * model(x), INPUTS, n=64, **STUDY), unit * MEAN, unit * 0.01)
    assert_close(xpmc.quantile(lambda z: unit * z[:, 0], PLANE, 0.01, n=64, **STUDY), unit * -2.3263, unit * 0.03)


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
    assert bits(xpmc.expect(f, inputs, known=(table.assign(y=f(table)), f(table)), n=28, rng=0)) == bits(est)
    assert len(xpmc.expect(f, inputs, known=(table[:0], []), n=28, rng=0).points) == 28
    again = xpmc.expect(f, inputs, known=est.points, n=28, rng=0)
    assert len(np.unique(again.points.x["a"])) == 152, "the same seed gives other runs"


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
        ({"method": "surrogate", "n": 10**5}, "at most 16,384"),
        ({"method": "surrogate", "log": True}, "log=True"),
    ],
)
def test_bad_input_is_refused_before_f_is_called(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        xpmc.expect(f := Counted(model), INPUTS, rng=0, **options)
    assert not f.calls


def test_the_default_picks_it_where_a_short_call_shows_that_it_pays():
    x, short = xpmc.sample(INPUTS, 20, rng=0), {"n": 40, "rng": 0}
    studies = [
        xpmc.expect(model, INPUTS, known=(x, model(x)), **short),
        xpmc.expect(model, INPUTS, vectorized=False, **short),
        xpmc.probability(model, INPUTS, above=4, **short),
        xpmc.sensitivity(model, INPUTS, **short).first,
    ]
    assert {est.method for est in studies} == {"surrogate"}
    low, high = studies[1].interval(kind="hoeffding", bounds=(0, 50))
    assert low <= MEAN <= high
    others = [
        xpmc.expect(model, INPUTS, **short),
        xpmc.expect(model, INPUTS, vectorized=False, keep=True, **short),
        xpmc.expect(model, INPUTS, given=lambda x: x[0] > 0, vectorized=False, **short),
        xpmc.expect(model, INPUTS, vectorized=False, n=2000, rng=0),
    ]
    assert "surrogate" not in {est.method for est in others}


def test_the_default_goes_on_without_a_study_that_f_turns_out_not_to_suit(tmp_path):
    est = xpmc.probability(f := Counted(lambda z: z), PLANE, above=0, n=256, rng=0)
    assert_close(est, [0.5, 0.5], 0.05)
    assert (est.method, est.n) == ("sobol", sum(map(len, f.calls)))
    assert est.n <= 256
    wave, options = lambda z: np.exp(1j * z[0]), {"vectorized": False, "n": 128, "rng": 0, "checkpoint": tmp_path / "c"}
    assert_close(est := xpmc.expect(wave, PLANE, **options), math.exp(-0.5), 0.1)
    assert bits(xpmc.expect(wave, PLANE, **options)) == bits(est)
    assert xpmc.probability(lambda z: z[:, 0], PLANE, below=[0, np.inf], n=128, rng=0).value[1] == 1
    assert xpmc.quantile(lambda z: z, PLANE, 0.5, vectorized=False, n=64, rng=0).method == "sobol"
    with pytest.raises(ValueError, match="known needs one value"):
        xpmc.probability(lambda z: z, PLANE, above=0, known=(np.eye(2), np.eye(2)), rng=0)
    with pytest.raises(ValueError, match="needs one output"):
        xpmc.probability(lambda z: z, PLANE, above=0, **STUDY)


def test_a_default_study_that_is_outgrown_keeps_its_runs(tmp_path):
    options = {"above": 4, "rng": 0, "checkpoint": tmp_path / "run"}
    short = xpmc.probability(model, INPUTS, n=40, **options)
    long = xpmc.probability(model, INPUTS, n=10_000, **options)
    assert long.method != "surrogate"
    assert_close(short, long.value, 0.01)
    again = xpmc.probability(f := Counted(model), INPUTS, n=40, **options | {"checkpoint": tmp_path / "run.study"})
    assert bits(again) == bits(short)
    assert len(f.calls) <= 1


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


def test_failures_that_only_known_runs_show_are_in_the_error():
    f = lambda z: np.where(z[:, 1] > 2.8, np.nan, z.sum(axis=1))
    known = np.array([[0.0, 3.0]]), [np.nan]
    for seed in range(6):
        est = xpmc.expect(f, PLANE, failed="skip", known=known, n=64, rng=seed)
        assert_close(est, -stats.norm.pdf(2.8) / stats.norm.cdf(2.8), 0.15)
        assert est.stderr > 0.005


def test_a_stand_in_can_be_the_quantile():
    f = lambda z: np.where(z[:, 0] > 1.2, np.nan, z[:, 1])
    assert xpmc.quantile(f, PLANE, 0.98, failed=100, n=300, **STUDY).value == 100


def test_a_common_event_keeps_the_runs_near():
    est = xpmc.probability(lambda z: np.sqrt(5 + z[:, 0]) - z[:, 1], PLANE, below=0, n=300, rng=0)
    assert np.abs(est.points.x).max() < 4.5
    assert_close(est, xpmc.expect(lambda z: stats.norm.sf(np.sqrt(abs(5 + z))), xpmc.Normal(), rng=0).value, 1e-3)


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
    assert bits(xpmc.expect(model, INPUTS, **options | {"n": 70})) == bits(resumed)
    grown = xpmc.expect(f := Counted(model), INPUTS, **options | {"n": 96})
    assert (grown.n, len(f.calls)) == (96, 32)
    assert_close(grown, MEAN, 0.01)
    with pytest.raises(ValueError, match="another integrand"):
        xpmc.expect(lambda x: model(x) + 1, INPUTS, **options | {"n": 96})
    with pytest.raises(ValueError, match="method differ"):
        xpmc.expect(model, INPUTS, **options | {"method": "sobol"})


def test_a_tighter_tolerance_goes_on_from_the_saved_runs(tmp_path):
    options = STUDY | {"vectorized": False, "n": 300, "checkpoint": tmp_path / "study"}
    loose = xpmc.expect(Counted(model), INPUTS, rtol=0.01, **options)
    tight = xpmc.expect(f := Counted(model), INPUTS, rtol=1e-9, **options)
    assert 0 < len(f.calls) == tight.n - loose.n
    assert bits(tight) == bits(xpmc.expect(model, INPUTS, rtol=1e-9, **options | {"checkpoint": None}))


def test_each_backend_serves(on):
    est = xpmc.expect(model, INPUTS, method="surrogate", n=32, rng=0, **on)
    assert abs(float(est) - MEAN) < 6 * float(est.stderr) < 0.3
    est = xpmc.probability(lambda z: z[:, 0], PLANE, above=2, n=32, rng=0, **on)
    assert est.method == "surrogate"
    assert abs(float(est) - stats.norm.sf(2)) < 6 * float(est.stderr) < 0.03
