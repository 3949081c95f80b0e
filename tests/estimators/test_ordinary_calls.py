"""Calls as newcomers type them give the right answer, or name the cause."""

import inspect
import math
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, bits, exp, host, put, unreliable, xp

INF = math.inf


def bell(x):
    return exp(-xp(x).sum(x * x, axis=-1))


@pytest.mark.parametrize(("a", "b"), [((-INF, INF), (-INF, INF)), ([0, 1], [0, 2]), ((0, 1), (0, 1)), ((1, 2), (0, 2))])
def test_ranges_in_place_of_corners(on, a, b):
    est = unreliable(r"a holds every lower limit.*integrate\(f, \[\(", xpmc.integrate, bell, a, b, n=512, rng=0, **on)
    assert host(est.value) == 0


def test_ranges_that_would_flip_the_sign(method):
    est = unreliable(r"\[\(0, 1\), \(-1, 3\)\]", xpmc.integrate, lambda x: 1.0, (0, 1), (-1, 3), method=method, rng=0)
    assert_covers(est, -2)


@pytest.mark.parametrize(
    ("a", "b"), [(1, 1), ([0, 0], [0, 1]), ([1, 0], [0, 1]), ([[0, 1], [0, 0]], [[0, 2], [1, 1]]), ([0, 1], [2, 3])]
)
def test_empty_and_reversed_boxes_that_are_meant_stay_quiet(a, b):
    assert xpmc.integrate(lambda x: 1.0, a, b, n=512, rng=0).reliable


def test_a_list_of_ranges(on):
    options = {"n": 1024, "rng": 0, **on}
    corners = xpmc.integrate(bell, [0, 0], [1, INF], **options)
    assert bits(xpmc.integrate(bell, [(0, 1), (0, INF)], **options)) == bits(corners)
    assert bits(xpmc.integrate(bell, put([(0, 1), (0, INF)], on), **options)) == bits(corners)
    assert_covers(xpmc.integrate(exp, (0, 1), **options), math.e - 1)
    assert_covers(xpmc.integrate(lambda x: x[:, 0], [(0, 2)], **options), 2)


@pytest.mark.parametrize("method", ["auto", "sobol", "stratified", "vegas"])
def test_floats_that_are_coarse_far_from_zero(method):
    options = {"dtype": "float32", "n": 10**7, "method": method, "rng": 0}
    est = xpmc.integrate(lambda x: np.log(101 - x), 100, 101, **options)
    assert_covers(est, -1)
    assert est.stderr < 2e-4


@pytest.mark.parametrize(
    ("dist", "threshold", "exact"),
    [
        (xpmc.Uniform(1000, 1001), 1000.5, 0.5),
        (xpmc.Normal(4096, 1), 4097, stats.norm.cdf(1)),
        (xpmc.LogNormal(0, 2.0**-12), 1, 0.5),
        (xpmc.Truncated(xpmc.Uniform(999, 1002), 1000, 1001), 1000.5, 0.5),
        (xpmc.MultivariateNormal([4096, 0], np.diag([4.0, 1.0])), 4098, stats.norm.cdf(1)),
        ([xpmc.Normal(4096, 1), xpmc.Normal()], 4097, stats.norm.cdf(1)),
    ],
)
def test_coarse_floats_under_a_distribution(dist, threshold, exact):
    below = lambda x: x.reshape(len(x), -1)[:, 0] < threshold
    est = xpmc.probability(below, dist, dtype="float32", n=2**21, method="sobol", rng=0)
    assert_covers(est, exact)
    assert est.stderr < 2e-4


def test_a_narrow_truncation_has_few_probabilities_to_draw():
    narrow = xpmc.Truncated(xpmc.Normal(0, 1e6), 1000, 1001)
    assert_covers(xpmc.probability(lambda x: x < 1000.5, narrow, dtype="float32", method="sobol", rng=0), 0.5)


def test_a_coarse_box_leaves_the_others_of_a_batch_their_digits():
    a = np.array([[0.0], [1e9]])
    est = xpmc.integrate(lambda x: np.exp(x - a)[..., 0], a, a + 1, rng=0)
    assert_covers(est, math.e - 1)
    assert est.stderr[0] < 1e-13 < 1e-8 < est.stderr[1]


def test_an_output_of_zero_does_not_hold_up_the_others(method):
    options = {"rtol": 1e-3 if method in ("plain", "antithetic") else 1e-4, "method": method, "rng": 0}
    alone = xpmc.integrate(exp, 0, 1, **options)
    f = lambda x: (np.exp(x), np.sin(2 * np.pi * x))
    est = unreliable(r"give atol.*concerns output \[1\]\.$", xpmc.integrate, f, 0, 1, **options)
    assert est.n <= max(8 * alone.n, 2**17)
    assert est[0].reliable
    assert_covers(est, np.array([math.e - 1, 0]))


def test_a_small_output_still_gets_its_tolerance():
    est = xpmc.expect(lambda z: (5 + z, z + 0.02), xpmc.Normal(), rtol=0.2, method="plain", rng=0)
    assert_covers(est, np.array([5, 0.02]))
    assert est.stderr[1] < 0.003


@pytest.mark.parametrize("method", ["auto", "plain", "sobol", "latin"])
@pytest.mark.parametrize("rtol", [0.01, 0.3])
def test_a_tolerance_on_an_event_that_is_never_hit(method, rtol):
    options = {"rtol": rtol, "method": method, "rng": 0}
    est = unreliable("Nothing was hit.*proposal.*below=", xpmc.probability, lambda u: u > 2, xpmc.Uniform(), **options)
    assert est.n <= 2**25


def test_overflow_far_out_is_named(method):
    with pytest.warns(xpmc.ReliabilityWarning, match="overflow.*finite limits"):
        xpmc.integrate(lambda x: np.exp(x) / (1 + np.exp(x)) ** 2, -INF, INF, method="plain", rng=0)
    with warnings.catch_warnings(action="ignore"):
        est = xpmc.integrate(lambda x: np.exp(x) / (1 + np.exp(x)) ** 2, -INF, INF, method=method, rng=0)
    if est.reliable:
        assert_covers(est, 1)
    else:
        assert "overflow" in est.warnings[0]


def test_overflow_is_not_blamed_in_a_finite_box():
    est = unreliable("not finite", xpmc.integrate, lambda x: np.log(x - 100), 50, 150, rng=0)
    assert "overflow" not in est.warnings[0]


def test_a_likelihood_that_underflows(method):
    likelihood = lambda z: np.exp(-1000 - z * z)
    unreliable("log=True", xpmc.expect, likelihood, xpmc.Normal(), method=method, n=2**13, rng=0)


def unpacks(point):
    u, v = point
    return u * v


def test_unpacking_a_block(on):
    if on["backend"] not in ("numpy", "jax"):
        pytest.skip("its arrays cannot be unpacked at all")
    with pytest.raises(ValueError, match=r"shape \(5, 2\).*x\.T"):
        xpmc.integrate(unpacks, [0, 0], [1, 1], **on)


@pytest.mark.parametrize(
    "f", [stats.gaussian_kde(np.random.default_rng(0).normal(size=(2, 20))), lambda x: np.ones(2) @ x, unpacks]
)
def test_functions_that_want_a_row_for_each_coordinate(f, method):
    with pytest.raises(ValueError, match=r"shape \(5, 2\).*x\.T"):
        xpmc.integrate(f, [0, 0], [1, 1], method=method)
    with pytest.raises(ValueError, match=r"log_likelihood.*x\.T"):
        xpmc.expect(lambda x: x, xpmc.Posterior(xpmc.Normal([0, 0]), f), method=method)


def test_other_errors_of_f_pass_through():
    def f(x):
        raise ValueError("no data")

    with pytest.raises(ValueError, match="no data") as caught:
        xpmc.integrate(f, [0, 0], [1, 1])
    assert str(caught.value) == "no data"


@pytest.mark.parametrize("dist", [xpmc.Discrete([0, 1, 2]), xpmc.Geometric(0.9)])
def test_a_draw_as_an_index(on, dist):
    table = put(np.arange(100), on)
    with pytest.raises((IndexError, TypeError), match=r"Draws are floats.*astype\(int\)"):
        xpmc.expect(lambda k: table[k], dist, **on)


@pytest.mark.parametrize("f", [lambda k: [5, 6, 7][k], lambda k: np.arange(3)[k]])
@pytest.mark.parametrize("vectorized", [True, False])
def test_a_draw_as_an_index_in_other_ways(f, vectorized):
    with pytest.raises((IndexError, TypeError), match="Draws are floats"):
        xpmc.expect(lambda k: f(np.float64(k)), xpmc.Discrete([0, 1, 2]), vectorized=vectorized)


def test_a_list_of_distributions(on):
    parts, options = [xpmc.Normal(1, 2), xpmc.Exponential(2)], {"n": 1024, "rng": 0, **on}
    joint = xpmc.expect(lambda x: x, xpmc.Joint(*parts), **options)
    assert bits(xpmc.expect(lambda x: x, parts, **options)) == bits(joint)
    assert_covers(xpmc.expect(lambda x: x, tuple(parts), proposal=parts, **options), np.array([1, 0.5]))
    assert xpmc.sample(parts, 8, rng=0, **on).shape == (8, 2)
    assert xpmc.Posterior(parts, bell).shape == (2,)


@pytest.mark.parametrize("k", [0.1, 0.3, 0.6, 0.9])
@pytest.mark.parametrize(("n", "shift"), [(4000, 0), (2**16, 100)])
@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_the_tail_index_is_unbiased(k, n, shift):
    runs = (xpmc.integrate(lambda u: shift - u**-k, 0, 1, n=n, method="plain", rng=seed) for seed in range(150))
    assert np.mean([run.diagnostics.tail_index for run in runs]) == pytest.approx(k, abs=0.05)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-15}])
@pytest.mark.filterwarnings("ignore:The tolerance")
def test_a_finished_run_does_no_work_again(method, options, tmp_path):
    points = []

    def f(x):
        points.append(len(x))
        return np.abs(x[:, 0] - x[:, 1])

    call = lambda n, path: xpmc.integrate(f, [0, 0], 1, n=n, method=method, checkpoint=path, rng=0, **options)
    first = call(100_000, tmp_path / "run")
    points.clear()
    assert bits(call(100_000, tmp_path / "run")) == bits(first)
    assert sum(points) < 50  # those by which the file knows f


def test_a_sum_over_the_block_among_other_outputs(on):
    with pytest.raises(ValueError, match="one value for each point"):
        xpmc.integrate(lambda x: [x, xp(x).sum(x)], 0, 1, **on)
    with pytest.raises(ValueError, match="one value for each point"):
        xpmc.integrate(lambda x: {"x": x, "mean": xp(x).mean(x)}, 0, 1, **on)
    assert_covers(xpmc.integrate(lambda x: [x, put(2, on), 3], 0, 1, n=512, rng=0, **on), np.array([0.5, 2, 3]))


def test_a_list_of_outputs_for_a_batch_of_boxes():
    est = xpmc.integrate(lambda x: [x[..., 0], x[..., 0] ** 2], 0, [[1], [2]], rng=0)
    assert_covers(est, np.array([[1 / 2, 1 / 3], [2, 8 / 3]]))


def test_a_list_of_events():
    est = xpmc.probability(lambda u: [u < 0.25, u < 0.5], xpmc.Uniform(), rng=0)
    assert_covers(est, np.array([0.25, 0.5]))


@pytest.mark.parametrize("name", ["integrate", "expect", "probability", "series", "tune_proposal", "mean", "sample"])
def test_signatures_show_every_option(name):
    parameters = inspect.signature(getattr(xpmc, name)).parameters
    assert not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if name not in ("mean", "sample"):
        usual = inspect.signature(xpmc.integrate).parameters
        options = {key: value.default for key, value in usual.items() if value.kind is value.KEYWORD_ONLY}
        options |= {"series": {"proposal": inspect.Parameter.empty}, "tune_proposal": {"method": "plain"}}.get(name, {})
        assert ("bins" in parameters) == (name in ("integrate", "expect"))
        assert ("keep" in parameters) == (name != "tune_proposal")
        assert ("known" in parameters) == (name not in ("series", "tune_proposal"))
        options = {k: value for k, value in options.items() if k in parameters or k not in ("bins", "keep", "known")}
        assert {key: parameters[key].default for key in options} == options
    with pytest.raises(TypeError, match="'seeed' is not an option"):
        getattr(xpmc, name)(seeed=1)


@pytest.mark.parametrize("n", [2**11, 2**16])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[:, 0] * xp(x).sqrt(xp(x).sum(x * x)),
        lambda x: x[:, 0] * x[0, 1],
        lambda x: x[:, 0] / xp(x).sum(x[:, 1]),
        lambda x: (x[:, 0] - xp(x).mean(x[:, 0])) ** 2,
    ],
)
def test_values_that_depend_on_the_rest_of_their_block(f, n):
    unreliable("other points of its block.*axis=-1", xpmc.integrate, f, [0, 0, 0], 1, n=n, rng=0)


@pytest.mark.parametrize("rng", range(4))
def test_values_less_the_mean_of_their_block_are_caught_at_any_seed(rng):
    """The largest terms lie at both ends, so together they may have the mean of the whole first look."""
    unreliable(
        "other points of its block", xpmc.integrate, lambda x: x[:, 0] - x[:, 0].mean(), [0, 0, 0], 1, n=2**11, rng=rng
    )


def test_a_likelihood_that_depends_on_the_rest_of_its_block(on):
    posterior = xpmc.Posterior(xpmc.Normal([0, 0]), lambda x: x[:, 0] - xp(x).sum(x * x) / 100)
    unreliable("other points", xpmc.expect, lambda x: x[:, 0], posterior, n=2**11, rng=0, **on)


def test_random_and_rescaled_functions_are_not_taken_for_that():
    noise = np.random.default_rng(0)
    assert_covers(xpmc.integrate(lambda x: x + noise.normal(size=len(x)), 0, 1, rng=0), 0.5)
    assert_covers(xpmc.integrate(lambda x: np.exp(x - x.max()) * np.exp(x.max()), 0, 1, rng=0), math.e - 1)


@pytest.mark.parametrize("method", ["auto", "plain", "latin"])
def test_the_memory_of_very_many_outputs(method):
    slopes = np.linspace(1, 2, 300_000)
    call = lambda **more: xpmc.integrate(lambda x: x[:, None] * slopes, 0, 1, n=160, method=method, rng=0, **more)
    tracemalloc.start()
    try:
        alone = call()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200e6
    assert_covers(alone, slopes / 2)
    assert bits(call(workers=2)) == bits(alone)


def test_a_wide_run_resumes_to_the_same_bits(tmp_path):
    slopes, calls = np.linspace(1, 2, 70_000), []

    def f(x):
        calls.append(len(x))
        if len(calls) == 20:
            raise KeyboardInterrupt
        return x[:, None] * slopes

    with pytest.raises(KeyboardInterrupt):
        xpmc.integrate(f, 0, 1, n=600, checkpoint=tmp_path / "run", rng=0)
    assert bits(xpmc.integrate(f, 0, 1, n=600, checkpoint=tmp_path / "run")) == bits(
        xpmc.integrate(f, 0, 1, n=600, rng=0)
    )
