"""`failed=`: models that return NaN or raise an exception at some points."""

import math
import pickle

import numpy as np
import pytest
from scipy.stats import norm

import xpmc
from tests.support import assert_covers, bits, unreliable, xp
from xpmc import Normal

Z, EDGE = Normal([0.0, 0.0]), 1.5
FAILS, LOST = norm.sf(EDGE), norm.pdf(EDGE)  # the probability of a failure, and the part of E z[0] that lies there
SMALL = {"n": 2**13, "rng": 0}


def failing(g):
    return lambda z: xp(z).where(z[:, 0] > EDGE, math.nan, g(z))


total, second = failing(lambda z: z[:, 0] + z[:, 1]), failing(lambda z: z[:, 1])


def crashing(z):
    if z[0] > 0:
        raise RuntimeError("diverged")
    return z[1]


def never(x):
    raise AssertionError("f was called")


def check(est, exact, error, fails=FAILS, fails_error=0.01):
    assert_covers(est._flat, exact)
    assert np.all(est._flat.stderr < error)
    assert abs(est.diagnostics.failed - fails) < 5 * est.diagnostics.failed_stderr < 5 * fails_error


@pytest.mark.parametrize(("failed", "exact"), [("skip", -LOST / (1 - FAILS)), (3, 3 * FAILS - LOST)])
def test_every_method(method, failed, exact):
    check(xpmc.expect(total, Z, failed=failed, method=method, **SMALL), exact, 0.03)


def test_the_errors_are_those_of_plain_sampling():
    est = xpmc.expect(second, Z, failed="skip", method="plain", n=2**16, rng=0)
    assert est.stderr == pytest.approx((est.n * (1 - FAILS)) ** -0.5, rel=0.03)
    assert est.diagnostics.failed_stderr == pytest.approx((FAILS * (1 - FAILS) / est.n) ** 0.5, rel=0.05)


@pytest.mark.parametrize("n", [500, 2000])
def test_a_few_crashes_leave_a_short_study_reliable(n):
    f = lambda z: np.where(np.sin(1e4 * z[:, 0]) > math.cos(math.pi / 500), math.nan, 10 + z[:, 1])
    for seed in range(4):
        check(xpmc.expect(f, Z, failed="skip", method="plain", n=n, rng=seed), 10, 1.3 / n**0.5, 1 / 500)


def test_the_probability_of_a_failure_is_weighted():
    wide = Normal([1.5, 0], [1.5, 1])  # half of its draws fail
    check(xpmc.expect(second, Z, failed="skip", proposal=wide, method="sobol", **SMALL), 0, 0.01, fails_error=1e-3)
    est = xpmc.probability(second, Z, above=5, failed=math.inf, method="tempered", n=2**14, rng=0)
    check(est, FAILS + norm.sf(5) * (1 - FAILS), 2e-3)
    posterior = xpmc.Posterior(Z, lambda z: -((z[:, 0] - 3) ** 2) / 2)
    check(xpmc.expect(second, posterior, failed="skip", n=2**14, rng=0), 0, 0.03, 0.5, 0.02)


def test_a_proposal_that_misses_the_failures_admits_it():
    far = Normal([-6.0, 0])
    est = xpmc.probability(failing(lambda z: z[:, 0]), Z, below=-6, failed=0, proposal=far, method="plain", **SMALL)
    assert est.diagnostics.failed == 0
    assert est.diagnostics.failed_stderr > FAILS / 100  # far above the 1/n of a run that had looked there


def test_events():
    rare, options = norm.sf(4.5), {"above": 4.5, "n": 2**15, "rng": 0}
    check(xpmc.probability(second, Z, failed="skip", **options), rare, 0.03 * rare)
    check(xpmc.probability(second, Z, failed=-math.inf, **options), rare * (1 - FAILS), 0.03 * rare)
    check(xpmc.probability(failing(lambda z: z[:, 1] > 0), Z, failed=1, **SMALL), (1 + FAILS) / 2, 0.005)
    with pytest.raises(TypeError, match="must return booleans"):
        xpmc.probability(second, Z, failed=0, **SMALL)


def test_conditions_logarithms_and_tolerances():
    check(xpmc.expect(second, Z, given=lambda z: z[:, 1] > 0, failed="skip", **SMALL), (2 / math.pi) ** 0.5, 0.01)
    check(xpmc.expect(second, Z, log=True, failed="skip", **SMALL), 0.5, 0.02)
    check(xpmc.expect(second, Z, log=True, failed=-math.inf, **SMALL), 0.5 + math.log1p(-FAILS), 0.02)
    check(xpmc.expect(second, Z, failed="skip", atol=2e-3, rng=0), 0, 1e-3)


def test_quantiles_and_bins():
    check(xpmc.quantile(second, Z, 0.9, failed="skip", **SMALL), norm.ppf(0.9), 0.03)
    check(xpmc.quantile(second, Z, 0.5, failed=math.inf, **SMALL), norm.ppf(0.5 / (1 - FAILS)), 0.03)
    check(xpmc.shortfall(second, Z, 0.9, failed="skip", **SMALL), norm.pdf(norm.ppf(0.9)) / 0.1, 0.03)
    for failed, exact in (("skip", [0.5, 0.5, 0]), (10, [(1 - FAILS) / 2, (1 - FAILS) / 2, FAILS])):
        edges = [-9, 0, 9, 18][: 3 + (failed == 10)]
        est = xpmc.expect(lambda z: 1.0, Z, bins=(second, edges), failed=failed, **SMALL)
        check(est, exact[: len(edges) - 1], 0.01)


def test_integrals():
    root = lambda x: np.where(x < 0, math.nan, abs(x) ** 0.5)
    check(xpmc.integrate(root, -1, 3, failed=0, **SMALL), 12**0.5, 0.01, 0.25)
    check(xpmc.integrate(root, -1, 3, failed="skip", **SMALL), 12**0.5 * 4 / 3, 0.01, 0.25)
    check(xpmc.integrate(lambda x: 100 + root(x), -1, 3, failed="skip", **SMALL), 400 + 12**0.5 * 4 / 3, 0.01, 0.25)
    for region, volume in ((xpmc.Ball([0, 0], 2), 4 * math.pi), (xpmc.Simplex([[-2, 0], [2, 0], [0, 3]]), 6)):
        check(xpmc.integrate(lambda x: 1 + 0 * root(x[:, 0]), region, failed="skip", **SMALL), volume, 1e-9, 0.5)
    check(
        xpmc.integrate(lambda x: 1 + 0 * root(x[:, 0]), xpmc.Ball([0, 0], 2), failed=3, **SMALL), 8 * math.pi, 0.1, 0.5
    )


def test_a_number_replaces_single_outputs_and_skip_drops_them_all():
    f = lambda z: {"fragile": second(z), "sound": z[:, 0]}
    check(xpmc.expect(f, Z, failed=2, **SMALL), [2 * FAILS, 0], 0.01)
    check(xpmc.expect(f, Z, failed="skip", **SMALL), [0, -LOST / (1 - FAILS)], 0.01)


def test_indices():
    f = lambda x: np.where(x[:, 0] > 0.9, math.nan, x[:, 1])
    options = {"method": "sobol", "second_order": True, **SMALL}
    result = xpmc.sensitivity(f, xpmc.Uniform([0, 0], 1), failed=0, **options)
    by_hand = xpmc.sensitivity(lambda x: np.nan_to_num(f(x)), xpmc.Uniform([0, 0], 1), **options)
    assert bits(result.pairs) == bits(by_hand.pairs)
    check(result.first, np.array([0.0225, 0.0675]) / 0.0975, 0.02, 0.1)
    assert "% failed)" in str(result)


@pytest.mark.parametrize(
    ("f", "exact"),
    [(crashing, 1), (lambda z: [crashing(z), 1j], [1, 1 + 0.5j]), (lambda z: {"a": [crashing(z), 4]}, [1, 3])],
)
def test_exceptions_even_where_a_whole_call_fails(f, exact):
    options = {"failed": 2, "vectorized": False, "method": "plain", "n": 400, "block_size": 4, "rng": 0}
    check(est := xpmc.expect(f, Z, **options), exact, 0.08, 0.5, 0.03)
    assert bits(xpmc.expect(f, Z, workers=2, **options)._flat) == bits(est._flat)


@pytest.mark.parametrize("value", [[1j, 2], {"a": [1j, 2]}])
def test_one_run_of_the_model_shows_the_form_of_its_value(value):
    calls = []
    f = lambda z: calls.append(z) or value
    est = xpmc.expect(f, Z, failed=0, vectorized=False, method="plain", n=64, rng=0)
    assert len(calls) == est.n + 1


@pytest.mark.parametrize(("kind", "vectorized"), [(KeyboardInterrupt, False), (SystemExit, False), (OSError, True)])
def test_what_is_not_swallowed(kind, vectorized):
    def f(z):
        raise kind

    with pytest.raises(kind):
        xpmc.expect(f, Z, failed=0, vectorized=vectorized)


@pytest.mark.parametrize("failed", ["skip", 0])
def test_a_model_that_always_fails_shows_its_first_exception(failed):
    cause = "failed at every point.*AttributeError.*load.*test_failed_runs.py"
    est = unreliable(cause, xpmc.expect, lambda z: z.load, Z, failed=failed, vectorized=False, method="sobol", rtol=0.1)
    assert (est.diagnostics.failed, est.n < 10**4) == (1, True)


def test_without_the_option_the_warning_names_it():
    est = unreliable("failed='skip'", xpmc.expect, second, Z, method="plain", **SMALL)
    assert math.isnan(est.value)
    assert est.diagnostics.failed is None


def test_a_crash_that_does_not_repeat_is_no_coupling_and_no_other_model(tmp_path):
    calls = []

    def f(z):
        calls.append(len(calls))
        return np.where((np.arange(len(z)) % 7 == 0) & (len(calls) <= crashes), math.nan, z[:, 0] ** 2)

    crashes = 1  # in the call that makes the fingerprint
    for n in (512, 1024):
        xpmc.expect(f, Z, failed=50, method="plain", n=n, rng=0, checkpoint=tmp_path / "run")
    chance = np.random.default_rng(0)
    flaky = lambda z: np.where(chance.random(len(z)) < 0.01, math.nan, np.cos(z[:, 0]))
    check(xpmc.expect(flaky, Z, failed=9, n=2**14, rng=0), 0.09 + 0.99 * math.exp(-0.5), 0.02, 0.01)


def test_a_checkpoint_keeps_the_failures(tmp_path):
    options = {"method": "plain", "block_size": 256, "rng": 0, "failed": "skip"}
    xpmc.expect(total, Z, n=1024, checkpoint=tmp_path / "run", **options)
    resumed, whole = (xpmc.expect(total, Z, n=4096, checkpoint=path, **options) for path in (tmp_path / "run", None))
    assert (bits(resumed), resumed.diagnostics.failed) == (bits(whole), whole.diagnostics.failed)
    for other in (0, None):
        with pytest.raises(ValueError, match="failed differ"):
            xpmc.expect(total, Z, n=4096, checkpoint=tmp_path / "run", **options | {"failed": other})


def test_kept_points_still_stand_for_the_integrand():
    points = xpmc.expect(failing(lambda z: 20 + z[:, 1]), Z, failed="skip", keep=True, **SMALL).points
    assert np.isnan(points.values).any()
    assert not points.weights[np.isnan(points.values)].any()
    check(points.mean(lambda z: z), [-LOST / (1 - FAILS), 1 / 20], 0.005)


def test_results_carry_and_print_the_probability():
    a, b = (xpmc.expect(second, Z, failed=0, method="sobol", n=2**14, rng=seed) for seed in (0, 1))
    clean = xpmc.expect(lambda z: z[:, 0], Z, failed=0, method="sobol", n=64, rng=2)
    for est in (a, xpmc.merge(a, b), clean + a, 2 * a, pickle.loads(pickle.dumps(a))):
        assert est.diagnostics.failed == pytest.approx(FAILS, abs=1e-3)
        assert str(est).endswith("% failed)")
    assert "failed" in a._repr_html_()
    assert "failed" not in str(clean)


def test_under_jit_and_vmap():
    jax = pytest.importorskip("jax")

    def run(key, shift=0.0):
        return xpmc.expect(lambda z: total(z + shift), Z, failed="skip", method="plain", n=4096, rng=key)

    batch = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 2))
    check(batch[1], -LOST / (1 - FAILS), 0.03)
    assert "% failed" in str(batch)
    with pytest.raises(TypeError, match="gradient='score'"):
        jax.eval_shape(jax.grad(lambda shift: run(jax.random.key(0), shift).value), 0.0)


REFUSED = {
    "must be 'skip'": lambda: xpmc.expect(never, Z, failed="drop"),
    "not nan": lambda: xpmc.quantile(never, Z, 0.5, failed=math.nan),
    "not True": lambda: xpmc.expect(never, Z, failed=True),
    "one real number": lambda: xpmc.sensitivity(never, Z, failed=[0, 1]),
    "mean infinite": lambda: xpmc.expect(never, Z, failed=math.inf),
    "1 if a failure counts": lambda: xpmc.probability(never, Z, failed=0.5),
    "with sensitivity": lambda: xpmc.sensitivity(never, Z, failed="skip"),
    "with controls": lambda: xpmc.expect(never, Z, controls=[(never, 0)], failed="skip"),
    "infinite": lambda: xpmc.integrate(never, 0, math.inf, failed="skip"),
    "with a proposal": lambda: xpmc.integrate(never, 0, 2, proposal=Normal(), failed="skip"),
    "a series": lambda: xpmc.series(never, xpmc.Geometric(0.5), failed="skip"),
    "batch of limits": lambda: xpmc.integrate(never, [[0], [1]], [[2], [3]], failed=0),
    "before the levels are subtracted": lambda: xpmc.multilevel(never, Z, atol=1, failed=0),
}


@pytest.mark.parametrize("words", REFUSED)
def test_refusals_come_before_f_is_called(words):
    with pytest.raises((TypeError, ValueError), match=words):
        REFUSED[words]()
