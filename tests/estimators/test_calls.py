"""Calls as people type them."""

import math

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, exp, host, put, xp


@pytest.mark.parametrize(
    "options",
    [
        {"n": 1e6},
        {"n": np.int64(1000)},
        {"n": 1001, "method": "antithetic"},
        {"method": "Sobol"},
        {"rng": 2**80},
        {"rng": np.int32(4)},
        {"rng": np.random.SeedSequence(1)},
        {"rng": np.random.default_rng(1)},
        {"backend": np, "dtype": float, "controls": None},
    ],
)
def test_options_in_any_usual_form(options):
    assert_covers(xpmc.integrate(exp, 0, 1, **{"rng": 0, **options}), math.e - 1)


@pytest.mark.parametrize(
    ("a", "b", "exact"), [([0, 0], (1, 2), 1), (0, [1, 2], 1), ([0, 2], [1, 0], -1), ([0], [1], 0.5)]
)
def test_limits_in_any_usual_form(a, b, exact):
    assert_covers(xpmc.integrate(lambda x: x[:, 0], a, b, rng=0), exact)


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (lambda x: x[:, None], [0.5]),
        (lambda x: [x, x * x], [0.5, 1 / 3]),
        (lambda x: (x, 1), [0.5, 1]),
        (lambda x: 1, 1),
    ],
)
def test_returns_in_any_usual_form(on, f, exact):
    est = xpmc.integrate(f, 0, 1, method="sobol", rng=0, **on)
    assert est.value.shape == np.shape(exact)
    assert_covers(est, np.array(exact))


def test_a_batch_of_limits(on):
    est = xpmc.integrate(lambda x: x[..., 0] ** 2, 0, put([[1], [2], [3]], on), method="sobol", rng=0)
    assert_covers(est, np.array([1 / 3, 8 / 3, 9]))


@pytest.mark.parametrize("proposal", [None, xpmc.Exponential([0.5])])
def test_a_batch_with_infinite_limits_for_every_method(method, proposal):
    b = np.array([[1], [2], [math.inf]])
    est = xpmc.integrate(lambda x: exp(-x[..., 0]), 0, b, method=method, proposal=proposal, rng=0)
    assert_covers(est, -np.expm1(-b[:, 0]))


def test_args_reach_f_and_any_control_that_asks(on):
    controls = [(lambda x, k: k * x[:, None], put([0.5, 1], on)), (lambda x: x * x, 1 / 3)]
    f = lambda x, k: exp(k * x[:, None])
    est = xpmc.integrate(f, 0, 1, args=(np.array([1.0, 2.0]),), controls=controls, method="plain", rng=0, **on)
    assert_covers(est, np.expm1([1, 2]) / [1, 2])
    assert host(est.coefficients).shape == (2, 2)


def test_f_may_change_keep_or_return_its_points(method):
    kept = []

    def f(x):
        x *= 2
        kept.append((x, x.copy()))
        return x

    assert_covers(xpmc.integrate(f, 0, 1, method=method, n=2**20, controls=[(np.square, 1 / 3)], rng=0), 1)
    assert all(np.array_equal(*pair) for pair in kept)


def test_f_may_reuse_its_output_buffer(method):
    buffer = np.empty(2**20)
    f = lambda x: np.exp(x[:, 0], out=buffer[: len(x)])
    assert_covers(xpmc.integrate(f, np.zeros(8), 1, method=method, n=2**19, rng=0), math.e - 1)


def in_one_buffer(function):
    buffer = np.empty(2**16)

    def reusing(*arguments):
        values = function(*arguments)
        buffer[: len(values)] = values
        return buffer[: len(values)]

    return reusing


WITH_OTHER_FUNCTIONS = {
    "one point": lambda wrap: (wrap(lambda x: np.array([x, x * x])), xpmc.Uniform(), False),
    "likelihood": lambda wrap: (np.exp, xpmc.Posterior(xpmc.Normal(), wrap(lambda x: -((x - 1) ** 2))), True),
    "icdf": lambda wrap: (lambda x: x.prod(axis=1), [xpmc.Inverse(wrap(np.sqrt))] * 2, True),
    "draw": lambda wrap: (lambda x: x.prod(axis=1), [xpmc.Sampler(wrap(lambda rng, n: rng.random(n)))] * 2, True),
}


@pytest.mark.parametrize("name", WITH_OTHER_FUNCTIONS)
def test_any_function_may_reuse_its_output_buffer(name):
    def run(f, dist, vectorized):
        return xpmc.expect(f, dist, vectorized=vectorized, method="plain", n=2**12, rng=0).value

    reusing, fresh = (run(*WITH_OTHER_FUNCTIONS[name](wrap)) for wrap in (in_one_buffer, lambda function: function))
    assert reusing == pytest.approx(fresh, rel=1e-12)


@pytest.mark.parametrize("f", [math.exp, lambda x: math.exp(x) if x > 0 else 0])
def test_scalar_code(on, f):
    with pytest.raises(TypeError, match="vectorized=False"):
        xpmc.integrate(f, 0, 1, **on)
    assert_covers(xpmc.integrate(f, 0, 1, vectorized=False, n=512, rng=0, **on), math.e - 1)


@pytest.mark.parametrize("d", [2, 5])
@pytest.mark.parametrize("block_size", [None, 2, 5])
@pytest.mark.parametrize(
    "f", [lambda x: x[0, :] * x[1, :], lambda x: xp(x).sum(x), lambda x: xp(x).sum(x, axis=0), lambda x, y: x * y]
)
def test_a_wrong_shape_is_never_a_number(on, f, block_size, d):
    with pytest.raises((TypeError, ValueError, IndexError), match=r"shape \(\d+, \d\).*x\[:, i\]"):
        xpmc.integrate(f, np.zeros(d), 1, block_size=block_size, n=100, **on)


def never(x):
    raise AssertionError("sampling began")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sobel"}, "method.*did you mean 'sobol'"),
        ({"level": 95}, "level.*0.95"),
        ({"n": 0}, "n must"),
        ({"n": 2.5}, "n must"),
        ({"seed": 1}, "did you mean 'rng'"),
        ({"nproc": 2}, "did you mean 'workers'"),
        ({"epsrel": 1e-3}, "did you mean 'rtol'"),
        ({"proposal": stats.gamma}, r"proposal needs its parameters, as in scipy.stats.gamma\(a\)"),
        ({"rng": -1}, "rng"),
        ({"rng": 1.5}, "rng"),
        ({"rtol": -1}, "rtol"),
        ({"rtol": 0}, "rtol and atol"),
        ({"dtype": int}, "dtype"),
        ({"backend": "torchy"}, "backend"),
        ({"workers": 0}, "workers"),
        ({"cov": "yes"}, "cov"),
        ({"given": never}, "given"),
        ({"controls": (never, 0.5)}, "controls"),
        ({"controls": [(never, math.nan)]}, "known"),
        ({"controls": xpmc.Controls([(never, 0)], coefficients=[1, 2])}, "coefficients"),
        ({"proposal": xpmc.Normal}, "proposal"),
        ({"proposal": xpmc.Normal([0, 0])}, "proposal"),
        ({"proposal": xpmc.Geometric()}, "proposal must be continuous"),
        ({"proposal": xpmc.Inverse(never)}, "logpdf"),
        ({"a": math.nan}, "a must"),
        ({"a": [0, 0], "b": [1, 1, 1]}, "a and b"),
        ({"b": "1"}, "b must"),
    ],
)
def test_bad_arguments_fail_before_sampling(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xpmc.integrate(never, **{"a": 0, "b": 1, **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xpmc.expect(never, xpmc.Unnormalized(never)), "needs proposal"),
        (lambda: xpmc.expect(never, never), "dist must be"),
        (lambda: xpmc.series(never, xpmc.Normal()), "must be discrete"),
        (lambda: xpmc.probability(exp, xpmc.Normal()), "booleans"),
        (lambda: xpmc.integrate(lambda x: None, 0, 1), "must return numbers"),
    ],
)
def test_bad_problems(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


NEW_STYLE = [stats.Normal(mu=3, sigma=1), stats.Mixture([stats.Normal(mu=3)])] if hasattr(stats, "Mixture") else []


@pytest.mark.parametrize("dist", [stats.gamma(3), stats.poisson(3), *NEW_STYLE])
def test_scipy_distributions(dist):
    assert_covers(xpmc.expect(lambda x: x, dist, rng=0), 3)


def test_scipy_proposals_and_vectors():
    assert_covers(xpmc.integrate(exp, 0, 1, proposal=stats.t(3), rng=0), math.e - 1)
    assert_covers(xpmc.expect(lambda x: x, stats.dirichlet([1, 3]), rng=0), np.array([0.25, 0.75]))
    assert_covers(
        xpmc.expect(lambda x: x[:, 0] * x[:, 1], stats.multivariate_normal([0, 0], [[2, 1], [1, 2]]), rng=0), 1
    )


def test_args_reach_a_default_only_if_f_has_one_of_that_name():
    f, options = lambda x, k=0: x, {"dist": xpmc.Uniform(), "args": (0.5,), "rng": 0}
    assert_covers(xpmc.expect(f, given=lambda x, k=0: x > k, **options), 0.75)
    assert_covers(xpmc.expect(f, given=lambda x, bound=0.8: x > bound, **options), 0.9)


def test_a_trace_of_several_outputs_with_a_control(method):
    est = xpmc.integrate(
        lambda x: [x * x, 1j * x**3], 0, 1, controls=[(lambda x: x, 0.5)], trace=True, method=method, rng=0
    )
    assert est.trace.value[-1] == pytest.approx(est.value)
