"""The search for events with many inputs. Most tests use the fewest inputs that get it, as each one costs time."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import xpmc
from bench.problems.wide import portfolio
from tests.adaptive.support import decision
from tests.support import assert_covers, bits, xp
from xpmc._adaptive.learners.shift.shifted_normals import ShiftedNormals
from xpmc._backends import backend_of

D, Q = 129, stats.norm.sf
INPUTS = xpmc.Normal(np.zeros(D))
U, V = np.linalg.qr(np.random.default_rng(0).normal(size=(D, 2)))[0].T
CREDIT = portfolio("credit", 200, 0.01, 0.4, 40)


def total(z):
    return xp(z).sum(z, axis=1) / math.sqrt(z.shape[1])


def assert_found(est, exact, rel=0.05):
    assert (est.stages, bool(est.reliable)) == (("shift",), True)
    assert_covers(est, exact)
    assert np.all(est.stderr < rel * np.abs(exact))


@pytest.mark.parametrize(
    ("g", "dist", "exact"),
    [
        (lambda z: 4.5 - z @ U, INPUTS, Q(4.5)),
        (lambda z: 6 - z[:, 77], INPUTS, Q(6)),
        (lambda z: 4 - abs(z @ U), INPUTS, 2 * Q(4)),
        (lambda z: np.minimum(4 - z @ U, 4.5 - z @ V), INPUTS, Q(4) + Q(4.5)),
        (lambda z: np.minimum(4 - z @ U, 1000 * (4 - z @ V)), INPUTS, 2 * Q(4)),
        (lambda z: 200 - (z * z).sum(axis=1), INPUTS, stats.chi2.sf(200, D)),
        (lambda x: x.sum(axis=1) - 85, xpmc.Exponential(np.ones(D)), stats.gamma.cdf(85, D)),
        (CREDIT.f, xpmc.Normal(np.zeros(CREDIT.d)), CREDIT.exact),
    ],
    ids=["dense", "sparse", "two sides", "a minor way", "unlike units", "shell", "exponentials", "ties"],
)
def test_it_finds_every_way_to_fail(g, dist, exact):
    est = xpmc.probability(g, dist, below=0, rng=0)
    assert_found(est, exact)
    assert 0.85 * 2**16 <= est.n <= 2**16


def test_an_event_needs_no_margin():
    assert_found(xpmc.probability(lambda z: abs(z @ U) > 4, INPUTS, rng=0), 2 * Q(4))


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_it_is_unbiased_with_an_honest_error():
    runs = [xpmc.probability(total, INPUTS, above=3, n=12_500, rng=seed) for seed in range(20)]
    errors, stderrs = np.array([(est.value - Q(3), est.stderr) for est in runs]).T
    assert {est.stages for est in runs} == {("shift",)}
    assert abs(errors.mean()) < 4.5 * errors.std() / len(runs) ** 0.5
    assert 0.5 < np.sqrt(np.mean((errors / stderrs) ** 2)) < 1.9
    assert np.median(stderrs) < 0.03 * Q(3)


def test_the_stage_draws_from_the_density_that_its_weights_assume():
    means, scales = np.array([[0, 0], [3, -1], [-2, 0.0]]), np.array([[1, 1], [0.8, 1], [1, 2.5]])
    stage = ShiftedNormals(means=means, scales=scales, shares=(shares := np.array([0.1, 0.6, 0.3])))
    z = stats.norm.ppf(xpmc.sample(xpmc.Uniform(np.zeros(2), 1), 2**16, method="sobol", rng=0)).T
    images, log_weights = stage.apply(backend_of(z), z)
    density = stats.norm.pdf(images.T[:, None], means, scales).prod(axis=2) @ shares
    assert np.exp(log_weights) == pytest.approx(stats.norm.pdf(images).prod(axis=0) / density, rel=1e-9)
    assert images.mean(axis=1) == pytest.approx(shares @ means, abs=0.005)
    assert (images**2).mean(axis=1) == pytest.approx(shares @ (means**2 + scales**2), rel=0.005)


def test_too_many_ways_are_flagged():
    with pytest.warns(xpmc.ReliabilityWarning):
        assert not xpmc.probability(lambda z: z.max(axis=1), INPUTS, above=5.5, n=2**15, rng=0).reliable


def test_too_many_ways_fall_back_on_plain_points_if_those_hit():
    est = xpmc.probability(lambda z: z.max(axis=1), INPUTS, above=3.9, rng=0)
    assert (est.stages, decision(est, "shift").outcome) == ((), "declined")
    assert_covers(est, 1 - stats.norm.cdf(3.9) ** D)


@pytest.mark.parametrize("options", [{}, {"above": 0.5}], ids=["boolean", "flat margin"])
def test_it_is_in_doubt_if_no_descent_could_show_another_way(options):
    shell = lambda z: ((z * z).sum(axis=1) > 200).astype(float if options else bool)
    with pytest.warns(xpmc.ReliabilityWarning) as caught:
        xpmc.probability(shell, INPUTS, n=2**15, rng=0, **options)
    assert any("further peaks or ways" in str(warning.message) for warning in caught)


def test_far_quantiles_and_shortfalls_use_it():
    p = np.array([1e-4, 0.999, 1 - 1e-5])
    assert_found(xpmc.quantile(lambda z: z @ U, INPUTS, p, rng=0), stats.norm.ppf(p), rel=0.01)
    exact = stats.norm.pdf(stats.norm.isf(1e-5)) / 1e-5
    assert_found(xpmc.shortfall(lambda z: z @ U, INPUTS, 1 - 1e-5, n=2**15, rng=0), exact, rel=0.005)


def test_a_tolerance_gets_it():
    est = xpmc.probability(total, INPUTS, above=4, rtol=0.1, rng=0)
    assert_found(est, Q(4))
    assert est.n < 2**16


def test_it_serves_again_and_the_audit_finds_what_it_would_miss():
    learned = pickle.loads(pickle.dumps(xpmc.probability(total, INPUTS, above=4, n=2**15, rng=0).learned))
    options = {"above": 4.2, "method": learned, "n": 2**15, "rng": 1}
    assert_found(xpmc.probability(total, INPUTS, dtype="float32", **options), Q(4.2))
    with pytest.warns(xpmc.ReliabilityWarning, match="afresh"):
        assert not xpmc.probability(lambda z: abs(total(z)), INPUTS, **options).reliable


def test_each_backend_learns_the_same(on):
    options = {"above": 3, "n": 12_500, "rng": xpmc.Portable(1)}
    est, expected = (xpmc.probability(total, INPUTS, **options, **where) for where in (on, {"backend": "numpy"}))
    assert (est.stages, est.n) == (("shift",), expected.n)
    assert_covers(est, Q(3))
    assert abs(float(est) - expected.value) < 1e-3 * expected.stderr


def test_workers_and_checkpoints_keep_the_bits(tmp_path):
    seen = []

    def interrupted(z):
        seen.append(len(z))
        if sum(seen) > 24_000:
            raise KeyboardInterrupt
        return total(z)

    options = {"above": 4, "n": 2**15, "block_size": 2048, "rng": 0}
    with pytest.raises(KeyboardInterrupt):
        xpmc.probability(interrupted, INPUTS, checkpoint=tmp_path / "run", **options)
    seen.clear()
    resumed = xpmc.probability(interrupted, INPUTS, checkpoint=tmp_path / "run", workers=2, **options)
    assert (resumed.stages, bits(resumed)) == (("shift",), bits(xpmc.probability(total, INPUTS, **options)))


def test_a_common_event_gets_no_search():
    options = {"dist": xpmc.Normal(np.zeros(520)), "above": 1, "n": 15_500, "rng": 0}
    est = xpmc.probability(total, **options)
    assert decision(est, "shift")[1:] == (0, "not tried", "the event is not rare")
    assert_covers(est, Q(1))


@pytest.mark.slow
def test_thousands_of_inputs_take_little_memory():
    tracemalloc.start()
    try:
        est = xpmc.probability(total, xpmc.Normal(np.zeros(5000)), above=3, n=12_500, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_found(est, Q(3), rel=0.1)
    assert peak < 200e6  # the points of the search alone would take more
