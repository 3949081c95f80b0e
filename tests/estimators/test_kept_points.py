"""keep=True: what the weights are, and the estimates and draws that come from them."""

import pickle

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, host, unreliable, xp

N = 2**13
MEAN, SD = 16 / 17, 17**-0.5
POSTERIOR = xpmc.Posterior(xpmc.Normal(np.zeros(2)), lambda x: -5000 - 8 * xp(x).sum((x - 1) ** 2, axis=1))
PLANE = xpmc.Normal(np.zeros(2))


def first(x):
    return x[:, 0]


def itself(x):
    return x


def kept(call, *args, **options):
    return call(*args, **{"keep": True, "n": N, "rng": 0} | options)


@pytest.fixture(scope="module")
def ramp():
    """Its normalised integrand is 2x on (0, 1), and its integral is 3."""
    return kept(xpmc.integrate, lambda x: 6 * x, 0, 1)


def test_a_posterior_under_every_method(method):
    est = kept(xpmc.expect, first, POSTERIOR, method=method, n=4 * N)
    points, exact = est.points, stats.norm(MEAN, SD)
    assert len(points) == est.n == len(points.x)
    assert np.array_equal(points.values, points.x[:, 0])
    assert points.weights.sum() == pytest.approx(1)
    assert points.weights @ points.values == pytest.approx(est.value, rel=1e-10)
    assert np.count_nonzero(points.weights) <= est.explain().spent["estimate"]
    edges = [0, 0.8, 1.1, 2]
    for found, wanted, sigma in (
        (points.mean(lambda x: x[:, 1] ** 2), MEAN**2 + SD**2, 0.47),
        (points.quantile(itself, [0.1, 0.5]), exact.ppf([[0.1], [0.5]]), 0.42),
        (points.histogram(first, edges), np.diff(exact.cdf(edges)), 0.5),
    ):
        assert_covers(found, wanted)
        assert np.all(found.stderr < 2 * sigma / found.diagnostics.ess**0.5)
        assert (found.n, found.method, found.seed) == (est.n, est.method, est.seed)


def test_signed_weights_under_every_method(method):
    est = kept(xpmc.integrate, itself, -1, 3, method=method)
    points = est.points
    assert points.weights.sum() == pytest.approx(est.value, rel=1e-10)
    assert np.all(points.weights * points.x >= 0)
    assert_covers(points.mean(itself), 7 / 3)
    assert_covers(points.histogram(itself, [-1, 0, 3]), [-1 / 8, 9 / 8])
    assert_covers(points.histogram(itself, [-1, 0, 3], normalize=False), [-0.5, 4.5])
    whole = points.mean(lambda x: 1.0, normalize=False)
    assert whole.value == pytest.approx(est.value, rel=1e-10)
    assert whole.stderr < 3 * est.stderr + 1e-4


def test_the_error_of_plain_points_is_the_textbook_one():
    found = kept(xpmc.expect, lambda x: 1.0, xpmc.Normal(0, 3), method="plain").points.mean(itself)
    assert found.stderr == pytest.approx(3 / N**0.5, rel=0.04)


@pytest.mark.parametrize("method", ["sobol", "stratified", "antithetic"])
def test_the_errors_match_the_scatter_between_seeds(method):
    runs = [kept(xpmc.integrate, first, [0, 0], [1, 1], method=method, n=2048, rng=seed).points for seed in range(40)]
    for read, exact in (
        (lambda points: points.mean(lambda x: x[:, 0] * x[:, 1]), 1 / 3),
        (lambda points: points.histogram(lambda x: x.sum(axis=1), [0, 1]), 1 / 3),
    ):
        scores = np.array([(found.value - exact) / found.stderr for found in map(read, runs)])
        assert 0.45 < np.sqrt(np.mean(scores**2)) < 1.6


@pytest.mark.parametrize(
    ("call", "args", "options", "total", "mean"),
    [
        (xpmc.expect, (np.exp, xpmc.Normal()), {}, np.exp(0.5), 1),
        (xpmc.expect, (np.exp, xpmc.Normal()), {"proposal": xpmc.Normal(1, 2)}, np.exp(0.5), 1),
        (xpmc.expect, (np.exp, xpmc.Normal()), {"controls": [(itself, 0)], "method": "latin"}, np.exp(0.5), 1),
        (xpmc.expect, (np.cos, xpmc.Normal()), {"given": lambda z: z > 0}, 1, (2 / np.pi) ** 0.5),
        (xpmc.expect, (lambda z: z - 5000, xpmc.Normal()), {"log": True}, 1, 1),
        (xpmc.expect, (np.cos, xpmc.Unnormalized(lambda x: -((x - 1) ** 2))), {"proposal": xpmc.Cauchy()}, 1, 1),
        (xpmc.probability, (itself, xpmc.Normal()), {"above": 4}, stats.norm.sf(4), stats.truncnorm.mean(4, np.inf)),
        (xpmc.integrate, (lambda x: x * np.exp(-x), 0, np.inf), {}, 1, 2),
        (xpmc.integrate, (lambda x: 1e-200 * x, 2, 0), {}, -2e-200, 4 / 3),
        (xpmc.integrate, (itself, 0, 1), {"method": xpmc.Stratified(4, "neyman")}, 0.5, 2 / 3),
        (xpmc.integrate, (lambda x: x * x, 0, 1), {"proposal": xpmc.Beta(0.2, 0.2)}, 1 / 3, 0.75),
        (xpmc.series, (lambda i: 0.5**i, xpmc.Geometric(0.3)), {}, 1, 2),
    ],
)
def test_what_the_weights_stand_for(call, args, options, total, mean):
    est = kept(call, *args, **options)
    assert len(est.points) == est.n
    assert est.points.weights.sum() == pytest.approx(total, rel=0.1, abs=0)
    assert_covers(found := est.points.mean(itself), mean)
    assert found.stderr < 0.05


def test_values_come_before_the_threshold_and_each_threshold_has_its_weights():
    est = kept(xpmc.probability, lambda z: 2 * z, xpmc.Normal(), above=[0, 2])
    assert np.array_equal(est.points.values, 2 * est.points.x)
    assert est.points.weights.sum(axis=0) == pytest.approx(est.value)
    assert_covers(est[1].points.mean(itself), stats.truncnorm.mean(1, np.inf))


def test_named_outputs_of_f_and_of_g():
    est = kept(xpmc.integrate, lambda x: {"flat": 1.0, "powers": x[:, None] ** [1, 2]}, 0, 1)
    assert est.points.values["powers"].shape == est.points.weights["powers"].shape == (est.n, 2)
    with pytest.raises(ValueError, match=r"pick one first, as in est\[0\]\.points"):
        est["powers"].points.mean(itself)
    found = est["powers"][1].points.mean(lambda x: {"one": x, "two": x * x}, cov=True)
    assert_covers(found.apply(lambda m: m["two"] - m["one"] ** 2), 3 / 80)
    assert_covers(est["flat"].points.quantile(lambda x: {"twice": 2 * x}, 0.3)["twice"], 0.6)


def test_the_default_learns_for_the_points_and_not_for_f_alone():
    def peak(x):
        return np.exp(-50 * ((x - 0.5) ** 2).sum(axis=1))

    assert xpmc.integrate(peak, [0] * 3, [1] * 3, n=4 * N, rng=0).stages[0] == "tensor"
    runs = [kept(xpmc.integrate, peak, [0] * 3, [1] * 3, n=4 * N)]
    runs += [kept(xpmc.expect, f, POSTERIOR, n=4 * N) for f in (lambda x: 1.0, lambda x: np.exp(12 * x[:, 0]))]
    assert min(est.points.mean(first).diagnostics.ess for est in runs) > 6000


def test_pieces_of_a_long_run_give_what_the_whole_does(ramp, monkeypatch):
    def results():
        return ramp.points.mean(np.sin), ramp.points.histogram(itself, [0, 0.3, 1]), ramp.points.quantile(itself, 0.3)

    whole = results()
    monkeypatch.setattr("xpmc._estimators.kept.reweighing._PIECE_NUMBERS", 2**11)
    for one, other in zip(whole, results(), strict=True):
        assert np.all(abs(one.value - other.value) < 0.5 * one.stderr)
        assert np.all(other.stderr < 10 * one.stderr)


def test_a_jump_that_all_replicates_agree_on_has_an_error():
    points = kept(xpmc.integrate, lambda x: 1 + x / 1000, 0, 1, method="sobol").points
    cut = 0.5 + 1e-5
    assert_covers(points.mean(lambda x: x < cut, normalize=False), cut + cut**2 / 2000)


def test_the_usual_checks(ramp):
    points = ramp.points
    unreliable("heavy tail", points.mean, lambda x: (1 - x) ** -0.9)
    unreliable("draws lie beyond", points.quantile, itself, 1 - 1e-4)
    unreliable("not finite", points.mean, lambda x: np.log(x - 0.5))
    unreliable("depends on the other points", points.mean, lambda x: x - x.mean())
    found = unreliable("Nothing was hit", points.histogram, itself, [0, 1, 2])
    assert found[0].reliable
    rare = kept(xpmc.integrate, lambda x: x < 0.002, 0, 1, method="sobol").points
    unreliable("worth only", rare.mean, itself)


def test_a_far_quantile_does_not_spoil_the_others(ramp):
    found = unreliable("draws lie beyond", ramp.points.quantile, itself, [0.5, 1 - 1e-4])
    assert found[0].reliable


def test_mass_that_the_audit_found_widens_every_error(ramp):
    doubtful = pickle.loads(pickle.dumps(ramp.points))
    doubtful._kept = doubtful._kept._replace(unseen=0.004 * doubtful._kept.weights.mean(axis=1))
    for found in (doubtful.mean(itself), doubtful.histogram(itself, [0, 0.5])[0], doubtful.quantile(itself, 0.5)):
        assert 0.001 < found.stderr < 0.01


def test_g_is_ignored_where_there_is_no_weight():
    points = kept(xpmc.expect, np.cos, xpmc.Normal(), given=lambda z: z > 0).points
    assert_covers(points.quantile(np.log, 0.5), np.log(stats.norm.ppf(0.75)))
    assert_covers(points.mean(np.sqrt), stats.halfnorm.expect(np.sqrt))
    assert_covers(points.histogram(np.sqrt, [0, 1]), 2 * stats.norm.cdf(1) - 1)


def test_weights_that_cancel_cannot_be_normalised():
    points = kept(xpmc.integrate, itself, -1, 1, method="plain").points
    unreliable("nearly cancel", points.mean, itself)
    assert_covers(points.mean(itself, normalize=False), 2 / 3)


def test_the_faults_of_the_run_pass_to_its_points():
    est = unreliable("misses part", kept, xpmc.integrate, np.exp, 0, 2, proposal=xpmc.Uniform())
    unreliable("misses part", est.points.mean, itself)
    unreliable("misses part", est.points.quantile, itself, 0.5)
    with pytest.warns(xpmc.ReliabilityWarning, match="misses part"):
        est.points.resample(10, rng=0)
    est = unreliable("not finite", kept, xpmc.integrate, lambda x: [x, np.log(x - 0.5)], 0, 1, method="sobol")
    assert_covers(est[0].points.mean(itself), 2 / 3)
    assert np.isnan(unreliable("not finite", est[1].points.mean, itself).value)
    with pytest.raises(ValueError, match="nothing to draw from"):
        est[1].points.resample(10)


def test_draws_follow_the_weights_whatever_the_order_of_the_points():
    points = kept(xpmc.expect, lambda x: 1.0, PLANE, method=xpmc.Sobol(16)).points
    draws = points.resample(128, rng=1)
    assert min(stats.kstest(column, "norm").pvalue for column in draws.T) > 1e-4
    assert np.array_equal(draws, points.resample(128, rng=1))
    with pytest.warns(xpmc.ReliabilityWarning, match="worth only 8,192"):
        points.resample(5 * N, rng=1)


def test_signed_events():
    points = kept(xpmc.integrate, itself, -1, 3).points
    events, signs = points.resample(4000, signs=True, rng=0)
    assert np.array_equal(signs, np.sign(events))
    assert (signs * events).sum() * abs(points.weights).sum() / 4000 == pytest.approx(28 / 3, rel=0.05)
    with pytest.raises(ValueError, match="pass signs=True"):
        points.resample(10)
    with pytest.raises(ValueError, match="weights of one sign"):
        points.quantile(itself, 0.5)


def test_f_and_g_may_overwrite_their_argument():
    def doubled(x):
        x *= 2
        return x

    points = kept(xpmc.integrate, doubled, 0, 1).points
    assert_covers(points.mean(doubled), 4 / 3)
    assert np.array_equal(points.values, 2 * points.x)
    with pytest.raises(ValueError, match="read-only"):
        points.x[0] = 0


def test_functions_of_one_point():
    points = kept(xpmc.integrate, lambda x: x[0], [0, 0], [1, 1], vectorized=False, n=256).points
    assert_covers(points.mean(lambda x: x[0], vectorized=False), 2 / 3)
    with pytest.raises(ValueError, match=r"g was given a block.*vectorized=False"):
        points.mean(lambda x: x[0])


def test_on_every_backend(on):
    est = kept(xpmc.expect, first, POSTERIOR, method="sobol", n=2 * N, block_size=N, **on)
    points, kind = est.points, type(xp(est.value).asarray(est.value))

    def g(x):
        assert isinstance(x, kind)
        return x[:, 1]

    found = points.mean(g), points.quantile(g, 0.5), points.histogram(g, [MEAN, 9])
    for each, exact in zip(found, (MEAN, MEAN, 0.5), strict=True):
        assert_covers(each, exact)
        assert each.backend == est.backend
    assert all(
        isinstance(array, kind) for array in (points.x, points.values, points.weights, points.resample(9, rng=0))
    )
    assert host(points.weights) @ host(points.values) == pytest.approx(float(est))


def test_float32():
    points = kept(xpmc.expect, first, POSTERIOR, dtype="float32").points
    assert points.x.dtype == points.weights.dtype == points.mean(first).value.dtype == np.float32
    assert_covers(points.quantile(first, 0.5), MEAN)


def test_jax_never_traces_or_swaps_the_points(ramp):
    jax = pytest.importorskip("jax")
    with pytest.raises(ValueError, match="keep=True cannot be used under jit"):
        jax.jit(lambda key: kept(xpmc.expect, itself, xpmc.Normal(), rng=key))(jax.random.key(0))
    with pytest.raises(ValueError, match="points cannot be used under jit"):
        jax.grad(lambda a: ramp.points.mean(lambda x: a * x).value)(1.0)
    assert jax.tree.map(itself, ramp).points is None


def test_pickles_formulas_and_merges(ramp):
    again = pickle.loads(pickle.dumps(ramp))
    assert np.array_equal(again.points.weights, ramp.points.weights)
    assert again.points.mean(itself).value == ramp.points.mean(itself).value
    other = kept(xpmc.integrate, lambda x: 6 * x, 0, 1, rng=1)
    for formula in (2 * ramp, ramp + other, ramp.apply(np.log), xpmc.merge(ramp, other), ramp.points.mean(itself)):
        assert formula.points is None
    assert_covers(xpmc.merge(ramp.points.mean(itself), other.points.mean(itself)), 2 / 3)
    with pytest.raises(ValueError, match="seed"):
        ramp * ramp.points.mean(itself)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n": 1e9}, "needs room for 1,000,000,000. Lower n"),
        ({"method": "tensor"}, "method='tensor'"),
        ({"bins": (itself, [0, 1])}, "points.histogram"),
        ({"b": [[1], [2]]}, "batch of limits"),
        ({"keep": "yes"}, "keep must be True or False"),
    ],
)
def test_refusals_come_before_any_evaluation(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        kept(xpmc.integrate, lambda x: pytest.fail("f was called"), 0, **{"b": 1} | options)


def test_other_refusals(ramp):
    with pytest.raises(ValueError, match=r"learned control variate"):
        kept(xpmc.integrate, np.exp, 0, 1, method=xpmc.integrate(np.exp, 0, 1, method="tensor", n=N, rng=0).learned)
    with pytest.raises(TypeError, match="real weights"):
        kept(xpmc.integrate, lambda x: 1j * x, 0, 1)
    with pytest.raises(TypeError, match="only integrate, expect"):
        kept(xpmc.quantile, itself, xpmc.Normal(), 0.5)
    with pytest.raises(ValueError, match="weights sum to 1"):
        kept(xpmc.integrate, itself, 0, 1, log=True, n=256).points.mean(itself, normalize=False)
    with pytest.raises(ValueError, match="n is too large"):
        ramp.points.resample(1e12)


def test_pairs_draws_kept_points_without_calling_f():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    calls = []
    est = kept(xpmc.integrate, lambda x: calls.append(1) or x[:, 0] - 0.1, [0, 0], [1, 2], method="sobol")
    before, grid = len(calls), xpmc.plot.pairs(est.points, bins=4)
    assert len(calls) == before
    assert grid[1, 1].patches[0].get_data().values == pytest.approx(0.5, rel=0.02)
    pyplot.close(grid[0, 0].figure)
    with pytest.raises(TypeError, match="keep=True"):
        xpmc.plot.pairs(2 * est)
