"""The `bins` option."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xpmc
from tests.support import assert_covers, bits, host, unreliable, xp
from xpmc._backends.segments import Segments
from xpmc._backends.select import select

PAIR, LAW = xpmc.Normal([0, 0]), stats.norm(0, math.sqrt(2))
EDGES = np.linspace(-3, 3, 25)
SHARES = np.diff(LAW.cdf(EDGES))


def one(x):
    return 1.0


def total(x):
    return x[:, 0] + x[:, 1]


def scores(estimate, exact):
    return (host(estimate.value) - exact) / host(estimate.stderr)


def test_a_normals_bins(on):
    est = xpmc.expect(one, PAIR, bins=(total, EDGES), rng=0, **on)
    assert est.value.shape == (24,)
    assert np.abs(scores(est, SHARES)).max() < 6
    assert 0.4 < scores(est, SHARES).std() < 1.7
    assert np.all(host(est.stderr) < np.sqrt(SHARES / est.n))


def test_every_method_has_the_right_error_bar(method):
    z = [scores(xpmc.expect(one, PAIR, bins=(total, EDGES), method=method, n=2**14, rng=s), SHARES) for s in range(8)]
    assert abs(np.mean(z)) < 0.25
    assert 0.7 < np.std(z) < 1.35


def test_the_bins_sum_to_the_total():
    f, options = lambda x: [np.cos(x[:, 0]), x[:, 1] ** 2], {"method": "sobol", "rng": 0}
    est = xpmc.expect(f, PAIR, bins=(total, [-math.inf, -1, 0.3, math.inf]), **options)
    assert est.value.sum(axis=0) == pytest.approx(xpmc.expect(f, PAIR, **options).value, rel=1e-12)


@given(st.integers(2, 40), st.floats(-5, 5), st.floats(0.1, 9), st.booleans())
def test_it_sorts_points_as_numpy_does(count, start, width, is_even):
    edges = start + width * np.linspace(0, 1, count + 1) ** (1 if is_even else 2)
    seen, dist = [], xpmc.Discrete(np.r_[edges, np.nextafter(edges, -99), edges[-1] + 1])

    def observable(x):
        seen.append(x.copy())
        return x

    est = xpmc.expect(one, dist, bins=(observable, edges), method="sobol", n=2**13, rng=0)
    assert est.value == pytest.approx(np.histogram(np.concatenate(seen), edges)[0] / est.n)


def test_segments_against_a_loop(on):
    be, rng = select(**on)[0], np.random.default_rng(0)
    index, values = rng.integers(1, 9, 77) ** 2 // 8, rng.normal(size=(2, 77))
    values *= 1e-30**index
    with be.scope():
        for kind in (be.segments, Segments):
            segments, own = kind(be, be.integers(index), 10), be.asarray(values)
            for found, reduce, nothing in ((segments.sums(own), np.sum, 0), (segments.maxima(own), np.max, -np.inf)):
                exact = np.array([reduce(values[:, index == i], axis=1, initial=nothing) for i in range(10)]).T
                assert host(found) == pytest.approx(exact, rel=1e-12, abs=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bins_of_very_different_sizes_on_a_box(on, dtype):
    edges, rate = np.linspace(0, 10, 11), 7 if dtype is np.float32 else 60
    f = lambda x: xp(x).exp(-rate * xp(x).floor(x))
    est = xpmc.integrate(
        f, 0, 10, bins=(lambda x: x, edges), method="sobol", dtype=dtype, block_size=2**14, rng=0, **on
    )
    assert_covers(est, exact := np.exp(-rate * edges[:-1]))
    assert np.all((host(est.stderr) / exact < 2e-3) & (host(est.stderr) / exact > 1e-5))


def test_logarithms_complex_values_and_names():
    bins, exact = (lambda x: x, [0, 1, 3]), np.array([0.5, 4])
    assert_covers(xpmc.integrate(lambda x: np.log(x) - 2000, 0, 3, bins=bins, log=True, rng=0), np.log(exact) - 2000)
    assert_covers(
        xpmc.integrate(lambda x: [x * (1 + 2j), 1j], 0, 3, bins=bins, rng=0), np.c_[exact * (1 + 2j), [1j, 2j]]
    )
    named = xpmc.integrate(lambda x: {"x": x, "one": 1.0}, 3, 0, bins=bins, rng=0)
    assert_covers(named["x"], -exact)
    assert_covers(named["one"][1], -2)


def test_two_observables():
    edges = [np.array([-1, 0, 2]), np.array([-2, -1, 0, 1])]
    est = xpmc.expect(one, PAIR, bins=(lambda x: x, edges), rng=0)
    assert_covers(est, np.outer(*(np.diff(stats.norm.cdf(own)) for own in edges)))
    assert est.stderr.max() < 2e-4


def test_a_posterior_uses_the_search():
    posterior, law = (
        xpmc.Posterior(PAIR, lambda x: -50 * ((x - 3) ** 2).sum(axis=1) - 3000),
        stats.norm(300 / 101, 101**-0.5),
    )
    est = xpmc.expect(one, posterior, bins=(lambda x: x[:, 0], edges := np.linspace(2.7, 3.2, 6)), rng=0)
    assert_covers(est, np.diff(law.cdf(edges)))
    assert est.stderr.max() < 2e-3
    assert_covers(est.log_normalizer, -3000 - math.log(101) - 900 / 101)


def test_so_does_a_range_in_a_far_tail():
    est = xpmc.expect(one, PAIR, bins=(total, edges := np.array([8, 8.3, 8.6, 9])), rng=0)
    assert_covers(est, exact := -np.diff(LAW.sf(edges)))
    assert np.all(est.stderr < 0.03 * exact)


def test_a_condition_a_proposal_and_args():
    options = {"given": lambda x: total(x) > 0, "proposal": xpmc.Normal([0.5, 0.5], 1.5), "args": 2.0}
    est = xpmc.expect(lambda x, k: k, PAIR, bins=(lambda x, k: k * total(x), 2 * EDGES[12:]), rng=0, **options)
    assert_covers(est, 4 * SHARES[12:])


def test_the_covariance_of_bins():
    est = xpmc.expect(one, PAIR, bins=(total, [-math.inf, 0, math.inf]), method="plain", cov=True, rng=0)
    assert est.cov[0, 1] == pytest.approx(-est.stderr[0] * est.stderr[1])
    assert est.apply(lambda v: v[0] - v[1]).stderr == pytest.approx(2 * est.stderr[0])


def test_a_tolerance_workers_and_a_checkpoint(tmp_path):
    call = lambda **options: xpmc.expect(one, PAIR, bins=(total, EDGES), rng=0, **options)
    est = call(rtol=0.01)
    assert np.all(est.interval()[1] - est.value <= 0.01 * est.value)
    assert bits(call(rtol=0.01, workers=2)) == bits(est)
    fixed = {"method": "plain", "block_size": 4096}
    call(n=2**14, checkpoint=tmp_path / "run", **fixed)
    assert bits(call(checkpoint=tmp_path / "run", **fixed)) == bits(call(**fixed))
    for other in (None, (total, EDGES + 1), (lambda x: x[:, 0], EDGES)):
        with pytest.raises(ValueError, match="was made with"):
            xpmc.expect(one, PAIR, bins=other, rng=0, checkpoint=tmp_path / "run", **fixed)


def test_each_bin_has_its_own_verdict():
    est = unreliable(r"Nothing was hit.*output \[1\]", xpmc.integrate, one, 0, 1, bins=(lambda x: x, [0, 2, 3]), rng=0)
    assert est[0].reliable
    unreliable(
        r"A few points.*output \[0\]",
        xpmc.integrate,
        one,
        0,
        1,
        bins=(lambda x: x, [0, 5e-5, 0.5]),
        method="sobol",
        rng=0,
    )
    unreliable(
        "heavy tail", xpmc.integrate, lambda x: 1 / x, 0, 1, bins=(lambda x: x, [0, 0.5, 1]), method="plain", rng=0
    )
    spoiled = unreliable("not finite", xpmc.expect, one, xpmc.Normal(), bins=(np.log, [-1, 0, 1]), rng=0)
    assert np.isnan(spoiled.value).all()


def test_under_jit_and_vmap():
    jax = pytest.importorskip("jax")
    call = lambda shift: xpmc.expect(one, PAIR, bins=(total, EDGES + shift), n=2**14, rng=jax.random.key(0))
    batch = jax.jit(jax.vmap(call))(np.array([0.0, 0.5]))
    assert np.abs(scores(batch, np.diff(LAW.cdf([EDGES, EDGES + 0.5])))).max() < 6
    assert batch.reliable.tolist() == [True, True]
    with pytest.raises(TypeError, match="gradient='score'"):
        jax.grad(lambda t: xpmc.expect(one, xpmc.Normal([t, 0]), bins=(total, EDGES), n=999, rng=0).value[0])(0.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": EDGES}, r"pair \(observable, edges\)"),
        ({"bins": (total, 10)}, "at least two"),
        ({"bins": (total, [0, 2, 1])}, "must rise"),
        ({"bins": (total, [0, 0, 1])}, "must rise"),
        ({"bins": (total, [0, math.nan])}, "never NaN"),
        ({"bins": (lambda x: x, EDGES)}, "observable of bins must return"),
        ({"controls": [(total, 0)]}, "bins cannot be used with controls"),
        ({"method": "tensor"}, "bins cannot be used with method='tensor'"),
        ({"trace": True}, "bins cannot be used with trace"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xpmc.expect(one, PAIR, **{"bins": (total, EDGES), **options})
