"""`quantile` and `shortfall`."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, bits, host, unreliable, xp

FOUR, LAW = xpmc.Normal(np.zeros(4)), stats.norm(0, 2)
POSTERIOR = xpmc.Posterior(xpmc.Normal([0, 0]), lambda x: -50 * xp(x).sum((x - 3) ** 2, axis=1) - 3000)
MARGINAL = stats.norm(300 / 101, 101**-0.5)


def total(x):
    return xp(x).sum(x, axis=1)


def same(x):
    return x


def tail_mean(law, p):
    return law.expect(lb=law.ppf(p)) / (1 - p)


def test_on_every_backend(on):
    p = np.array([0.1, 0.5, 0.99])
    est = xpmc.quantile(total, FOUR, p, rng=0, **on)
    assert_covers(est, LAW.ppf(p))
    assert np.all(host(est.stderr) < 2 * np.sqrt(p * (1 - p) / est.n) / LAW.pdf(LAW.ppf(p)))
    est = xpmc.shortfall(total, FOUR, 0.9999, rng=0, **on)
    assert_covers(est, tail_mean(LAW, 0.9999))
    assert float(est.stderr) < 0.01


@pytest.mark.parametrize(
    ("f", "dist", "law"),
    [
        (total, xpmc.Normal(np.zeros(9)), stats.norm(0, 3)),
        (total, xpmc.Gamma([1, 2, 3]), stats.gamma(6)),
        (same, xpmc.LogNormal(), stats.lognorm(1)),
        (lambda x: x[:, 0], POSTERIOR, MARGINAL),
    ],
    ids=["normals", "gammas", "lognormal", "posterior"],
)
def test_a_far_level_has_a_tenth_of_the_error_of_sorting(f, dist, law):
    q, count = law.ppf(0.999), 2**16
    est = xpmc.quantile(f, dist, 0.999, rng=0)
    assert_covers(est, q)
    assert 0.85 * count <= est.n <= count
    assert est.stderr < math.sqrt(0.001 / count) / law.pdf(q) / 10
    est = xpmc.shortfall(f, dist, 0.999, rng=0)
    assert_covers(est, tail_mean(law, 0.999))
    assert est.stderr < math.sqrt(law.expect(lambda x: (x - q) ** 2, lb=q) / count) / 0.001 / 10


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize("call", [xpmc.quantile, xpmc.shortfall])
def test_every_method_has_the_right_error_bar(method, call):
    exact = LAW.ppf(0.9) if call is xpmc.quantile else tail_mean(LAW, 0.9)
    runs = [call(total, FOUR, 0.9, method=method, n=2**14, rng=seed) for seed in range(24)]
    z = [(est.value - exact) / est.stderr for est in runs if est.reliable]
    assert len(z) > 18
    assert abs(np.mean(z)) < 0.9
    assert 0.4 < np.std(z) < 1.7


def test_n_counts_every_evaluation():
    for dist, p in ((FOUR, 1e-7), (POSTERIOR, 0.999), (xpmc.Sampler(lambda rng, n: rng.normal(size=(n, 2))), 0.3)):
        sizes = []
        est = xpmc.quantile(lambda x, sizes=sizes: sizes.append(len(x)) or x[:, 0], dist, p, rng=0)
        assert sum(sizes) == est.n <= 2**16


@pytest.mark.parametrize("p", [1e-15, [0.5, 1 - 1e-7]])
def test_levels_that_no_plain_point_reaches(p):
    est = xpmc.quantile(total, FOUR, p, rng=0)
    assert_covers(est, LAW.ppf(p))
    assert np.max(est.stderr) < 0.05


def test_float32_keeps_a_far_level():
    assert_covers(xpmc.quantile(total, FOUR, 1 - 1e-9, dtype=np.float32, rng=0), LAW.isf(1e-9))


def test_atoms_are_exact(on):
    est = xpmc.quantile(total, xpmc.Geometric([0.5, 0.5]), [0.1, 0.6, 0.99], rng=0, **on)
    assert host(est.value).tolist() == (2 + stats.nbinom(2, 0.5).ppf([0.1, 0.6, 0.99])).tolist()
    assert host(est.stderr).max() < 1e-13


def test_an_atom_beside_a_continuum_and_a_constant():
    est = xpmc.quantile(lambda z: np.maximum(z, 0), xpmc.Normal(), [0.49, 0.51], rng=0)
    assert (est.value[0], est.stderr[0]) == (0, 0)
    assert_covers(est[1], stats.norm.ppf(0.51))
    assert xpmc.quantile(lambda z: 3.0, xpmc.Normal(), 0.999, rng=0).value == 3
    assert xpmc.shortfall(lambda z: np.minimum(z, 2), xpmc.Normal(), 0.999, rng=0).value == 2


def test_a_rare_loss_beyond_a_plateau_is_found_or_reported():
    excess = lambda x: np.maximum(total(x) - 9, 0)
    for call, p, exact in (
        (xpmc.quantile, 1 - 1e-7, LAW.isf(1e-7) - 9),
        (xpmc.shortfall, 0.99, 200 * (stats.norm.pdf(4.5) - 4.5 * stats.norm.sf(4.5))),
    ):
        assert_covers(est := call(excess, FOUR, p, rng=0), exact)
        assert est.stderr < 0.02 * exact
    unreliable("beyond this quantile", xpmc.quantile, excess, FOUR, 1 - 1e-7, method="sobol", n=2**12, rng=0)
    unreliable("is constant", xpmc.shortfall, excess, FOUR, 0.9, method="sobol", n=2**12, rng=0)


@pytest.mark.parametrize("call", [xpmc.quantile, xpmc.shortfall])
@pytest.mark.parametrize("scale", [2.0**-700, 2.0**700])
def test_the_size_of_f_does_not_matter(call, scale):
    scaled, usual = (call(lambda x, k=k: k * total(x), FOUR, 0.9, method="sobol", rng=0) for k in (scale, 1))
    assert (scaled.value / scale, scaled.stderr / scale) == pytest.approx((usual.value, usual.stderr))


def test_at_a_tie_the_interval_holds_both_atoms(method):
    low, high = xpmc.quantile(same, xpmc.Discrete([0, 1]), 0.5, method=method, rng=0).interval(0.9999)
    assert low <= 0 < 1 <= high


def test_a_shortfall_splits_an_atom():
    est = xpmc.shortfall(same, xpmc.Discrete([0, 1, 10], [0.9, 0.08, 0.02]), [0.5, 0.95, 0.99], rng=0)
    assert_covers(est, [0.56, 4.6, 10])
    assert est.stderr.max() < 0.01


@pytest.mark.parametrize("method", ["auto", "sobol", "stratified", "latin"])
@pytest.mark.parametrize(
    ("f", "dist", "exact"),
    [
        (same, xpmc.Discrete([0, 1, 2, 3, 4]), 3.8),
        (lambda u: np.where(u < 0.12502, 6 - u, 0), xpmc.Uniform(), 4 * 0.12502 * (6 - 0.12502 / 2)),
    ],
    ids=["atoms", "an atom and a gap"],
)
def test_a_shortfall_allows_for_a_step_on_which_all_groups_agree(f, dist, exact, method):
    for seed in range(6):
        est = xpmc.shortfall(f, dist, 0.75, method=method, n=2**15, rng=seed)
        assert_covers(est, exact)
        assert est.stderr < 1e-3 * exact


@pytest.mark.parametrize("call", [xpmc.quantile, xpmc.shortfall])
def test_many_levels_share_their_bins(call):
    peaks = []
    for p in (np.linspace(0.05, 0.95, count) for count in (256, 1024)):
        tracemalloc.start()
        try:
            est = call(total, FOUR, p, method="sobol", n=2**13, rng=0)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < 6 * peaks[0]
    exact = LAW.ppf(p) if call is xpmc.quantile else 4 * LAW.pdf(LAW.ppf(p)) / (1 - p)
    assert np.mean(np.abs(est.value - exact) < 3 * est.stderr) > 0.85
    assert est.stderr.max() < 0.1


def test_outputs_with_shapes_and_names():
    p = np.array([0.05, 0.5, 0.95])
    assert_covers(xpmc.quantile(same, POSTERIOR, p, rng=0), MARGINAL.ppf(p)[:, None] + np.zeros(2))
    est = pickle.loads(pickle.dumps(xpmc.quantile(lambda x: {"sum": total(x), "x": x}, FOUR, p, rng=0)))
    assert_covers(est["sum"], LAW.ppf(p))
    assert est.value["x"].shape == (3, 4)


def test_the_covariance_gives_the_error_of_a_range():
    runs = [xpmc.quantile(total, FOUR, [0.4, 0.6], method="plain", cov=True, n=2**13, rng=seed) for seed in range(20)]
    assert np.mean([est.cov[0, 1] / est.stderr.prod() for est in runs]) == pytest.approx(2 / 3, abs=0.15)
    assert_covers(runs[0].apply(lambda q: q[1] - q[0]), 2 * LAW.ppf(0.6))


def test_a_condition_a_proposal_and_learned_stages():
    assert_covers(xpmc.quantile(total, FOUR, 0.5, given=lambda x: total(x) > 8, rng=0), LAW.isf(LAW.sf(8) / 2))
    est = xpmc.shortfall(same, xpmc.Normal(), 0.9999, proposal=xpmc.Normal(4), method="plain", rng=0)
    assert_covers(est, tail_mean(stats.norm(), 0.9999))
    density = xpmc.Unnormalized(lambda x: -x * x / 8)
    assert_covers(xpmc.quantile(same, density, 0.9, proposal=xpmc.Cauchy(), rng=0), LAW.ppf(0.9))
    again = xpmc.quantile(total, FOUR, 0.9999, method=xpmc.quantile(total, FOUR, 0.9999, rng=0).learned, rng=1)
    assert_covers(again, LAW.ppf(0.9999))
    assert again.stderr < 0.005


def test_heavy_tails_spoil_a_shortfall_but_no_quantile():
    assert_covers(xpmc.quantile(same, xpmc.Cauchy(), 0.99, rng=0), stats.cauchy.ppf(0.99))
    assert_covers(xpmc.quantile(lambda z: np.where(z > 1, math.inf, z), xpmc.Normal(), 0.5, rng=0), 0)
    unreliable("heavy tail", xpmc.shortfall, same, xpmc.Cauchy(), 0.9, rng=0)


def test_faults_are_reported():
    unreliable("beyond this quantile", xpmc.quantile, total, FOUR, 1 - 1e-7, method="sobol", rng=0)
    assert math.isnan(unreliable("not finite", xpmc.quantile, np.log, xpmc.Normal(), 0.9, rng=0))
    assert math.isnan(
        unreliable("Nothing was hit", xpmc.quantile, same, xpmc.Uniform(), 0.5, given=lambda x: x > 2, rng=0)
    )


def test_a_tolerance_workers_and_a_checkpoint(tmp_path):
    call = lambda p=0.999, **options: xpmc.quantile(total, FOUR, p, rng=0, **options)
    est = call(atol=0.002)
    assert_covers(est, LAW.ppf(0.999))
    assert est.interval()[1] - est.value <= 0.002
    assert bits(call(atol=0.002, workers=2)) == bits(est)
    call(atol=0.01, checkpoint=tmp_path / "run")
    assert bits(call(atol=0.002, checkpoint=tmp_path / "run")) == bits(est)
    with pytest.raises(ValueError, match="bins or p differ"):
        call(0.99, atol=0.002, checkpoint=tmp_path / "run")


def test_under_jit_and_vmap():
    jax = pytest.importorskip("jax")
    p, key = np.array([0.2, 0.95]), jax.random.key(0)
    batch = jax.jit(jax.vmap(lambda p: xpmc.quantile(total, FOUR, p, method="sobol", n=2**14, rng=key)))(p)
    assert_covers(batch, LAW.ppf(p))
    assert batch.reliable.tolist() == [True, True]
    est = jax.jit(lambda key: xpmc.quantile(total, FOUR, 0.999, rng=key))(key)
    assert_covers(est, LAW.ppf(0.999))
    assert est.stderr < 0.03


def test_gradients_under_jit():
    jax = pytest.importorskip("jax")
    call = lambda estimator, t: estimator(same, xpmc.Normal(0, t), 0.9, method="sobol", n=2**14, rng=0).value
    assert jax.jit(jax.grad(lambda t: call(xpmc.shortfall, t)))(2.0) == pytest.approx(
        tail_mean(stats.norm(), 0.9), rel=2e-3
    )
    with pytest.raises(TypeError, match="quantile cannot be differentiated"):
        jax.grad(lambda t: call(xpmc.quantile, t))(2.0)


@pytest.mark.parametrize("call", [xpmc.quantile, xpmc.shortfall])
@pytest.mark.parametrize(
    ("p", "options", "message"),
    [
        *[(p, {}, "p must be strictly between 0 and 1") for p in (0, 1, 95, math.nan, [0.5, -0.1])],
        ([], {}, "p must hold"),
        (0.5, {"n": 10}, "n is too small"),
        (0.5, {"method": "tensor"}, "cannot be used with method='tensor'"),
        (0.5, {"controls": [(same, 0)]}, "cannot be used with controls"),
        (0.5, {"trace": True}, "cannot be used with trace"),
    ],
)
def test_bad_input_comes_before_any_sampling(call, p, options, message):
    with pytest.raises(ValueError, match=message):
        call(pytest.fail, FOUR, p, **options)
