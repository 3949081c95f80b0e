"""A run vouches only for what fresh points could have shown, whichever learner made its stage and whenever."""

import functools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import xpmc
from tests.adaptive.support import TWO_PEAKS, Forced, Problem, decision
from tests.support import exp, xp
from xpmc._adaptive.learners.tensor.train import TensorTrain
from xpmc._adaptive.pilot.protocols import Candidate, Learner
from xpmc._adaptive.pilot.stages import Stage
from xpmc._adaptive.policy.table import POLICY, Row
from xpmc._adaptive.policy.turns import FAILED_AUDIT
from xpmc._backends.select import select

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")


def scores(runs, exact):
    """How many standard errors each reliable run is off."""
    return np.array([abs(float(est.value) - exact) / float(est.stderr) for est in runs if est.reliable])


def assert_sound(runs, exact, reliable=0.8, error=math.inf):
    off = scores(runs, exact)
    assert len(off) >= reliable * len(runs)
    assert (off > 6).sum() <= len(runs) // 20
    assert np.median([float(est.stderr) for est in runs]) < error


def nearly_a_product(dimension, correlation=0.7):
    cov = np.eye(dimension)
    cov[2, 5] = cov[5, 2] = correlation
    log_likelihood = stats.multivariate_normal(np.full(dimension, 0.5), 0.05**2 * cov).logpdf
    return functools.partial(xpmc.expect, log_likelihood, xpmc.Uniform(np.zeros(dimension), 1), log=True)


@pytest.mark.parametrize("dimension", [20, 30])
def test_a_wrong_fit_of_a_peak_that_no_plain_point_reaches_is_dropped(dimension):
    runs = [nearly_a_product(dimension)(rng=seed) for seed in range(6)]
    assert_sound(runs, 0.0, error=0.01)
    assert not any("tensor" in est.stages for est in runs)


def test_so_it_is_if_the_learner_sees_nothing_wrong(monkeypatch):
    monkeypatch.setattr("xpmc._adaptive.learners.tensor.learner.is_product", lambda *_: True)
    runs = [nearly_a_product(20)(rng=seed) for seed in range(6)]
    assert_sound(runs, 0.0, error=0.01)
    assert any(decision(est, "tensor").reason == FAILED_AUDIT for est in runs)


def test_a_right_fit_of_such_a_peak_is_kept():
    runs = [nearly_a_product(12, correlation=0)(rng=seed) for seed in range(4)]
    assert_sound(runs, 0.0, error=1e-6)


def test_a_wrong_fit_that_was_asked_for_or_used_again_is_not_trusted():
    stages = nearly_a_product(12, correlation=0)(rng=0).learned
    again = [nearly_a_product(12)(method=stages, rng=seed) for seed in range(3)]
    assert not any(est.reliable for est in again)
    assert all(nearly_a_product(12, correlation=0)(method=stages, rng=seed).reliable for seed in range(3))
    assert scores([nearly_a_product(20)(method="tensor", rng=seed) for seed in range(5)], 0.0).max(initial=0) < 6


@pytest.mark.parametrize("softening", [1e-7, 1e-5])
def test_a_fit_has_no_mass_where_f_has_none(softening):
    def f(x):
        product = x[:, 0] * x[:, 1]
        return np.where(x[:, 2] > 0.4, 1 / np.sqrt(product + softening), np.sqrt(product))

    inner = lambda x: 2 / (math.sqrt(x + softening) + math.sqrt(softening))
    exact = 0.6 * integrate.quad(inner, 0, 1, points=[softening, 1e-3], epsrel=1e-11, limit=200)[0] + 0.4 * 4 / 9
    runs = [xpmc.integrate(f, [(0, 1)] * 3, n=n, rng=seed) for seed in range(20) for n in (2**13, 2**16)]
    assert_sound(runs, exact, reliable=0.5, error=0.05)
    assert max(abs(est.value / exact - 1) for est in runs) < 0.5


def test_the_points_of_a_train_are_an_importance_sample_of_it():
    be, f = select()[0], lambda x: np.cos(3 * x[:, 0] * x[:, 2]) * np.exp(-40 * (x[:, 1] - 0.3) ** 2) + x[:, 3] ** -0.3
    (train,) = xpmc.integrate(f, [(0, 1)] * 4, method="tensor", rng=0).learned.stages
    assert isinstance(train, TensorTrain)
    u, log_weight = train.toward_mass(be, np.random.default_rng(0).random((4, 20_000)))
    terms = f(u.T) * np.exp(log_weight)
    assert abs(terms.mean() - train.mean[0, 0]) < 4.5 * terms.std() / 20_000**0.5
    assert terms.std() < 0.3 * terms.mean()


class Spike(Stage):
    """A control with a unit of mass in a corner that no point visits."""

    tag = "toy spike"

    def centered(self, be, u):
        return u[0, :] - 0.5 + be.xp.where(be.xp.max(u, axis=0) < 1e-6, 1e18, 0.0) - 1

    def round_off(self, be):
        return 1e-15


class SpikeLearner(Learner):
    tag, kind = Spike.tag, "control"

    def learn(self, pilot, survey):
        seen = pilot.baseline
        return Candidate(Spike(), seen.less(Spike().centered(pilot.be, seen.drawn.values) / 2 ** seen.log_scale[0]), 1)


LINE = Problem(lambda x: 1 + x[:, 0], xpmc.Uniform(np.zeros(3), 1), 1.5)


def test_any_control_must_show_fresh_points_its_known_mean(monkeypatch):
    """Its trial is perfect, and it would add 1 to the answer."""
    named = LINE(method=Forced((SpikeLearner(),)), rng=0)
    assert named.value == pytest.approx(2.5)
    assert not named.reliable
    assert named.stderr > 0.5
    monkeypatch.setattr("xpmc._adaptive.methods.POLICY", [Row(learner=SpikeLearner()), *POLICY])
    est = LINE(rng=0)
    assert decision(est, Spike.tag)[2:] == ("lost", FAILED_AUDIT)
    assert est.value == pytest.approx(LINE.exact, abs=1e-12)


def two_modes(dimension, narrow=0.1):
    """The posterior mean of x₀, under a wide mode at 1 and a narrow one at −1."""
    widths = np.array([0.3, narrow])

    def log_likelihood(x):
        logs = [
            -xp(x).sum((x - c) ** 2, axis=1) / (2 * w * w) - dimension * math.log(w)
            for c, w in zip((1, -1), widths.tolist(), strict=True)
        ]
        return xp(x).logaddexp(*logs)

    shares = special.softmax(dimension * stats.norm.logpdf(1, scale=np.hypot(1, widths)))
    posterior = xpmc.Posterior(xpmc.Normal(np.zeros(dimension)), log_likelihood)
    return Problem(lambda x: x[:, 0], posterior, shares @ ([1, -1] / (1 + widths**2)))


def test_a_narrow_mode_is_found_from_its_basin_and_cancels_with_no_alarm():
    problem = two_modes(6)
    assert problem.exact == pytest.approx(-0.041426, abs=1e-6)
    assert_sound([problem(rng=seed) for seed in range(20)], problem.exact, error=0.005)


@pytest.mark.parametrize("how", ["vegas", "used again"])
def test_a_transform_that_cannot_search_owns_up_to_a_lost_mode(how):
    problem = two_modes(5)
    wide = xpmc.Posterior(xpmc.Normal(np.zeros(5)), lambda x: -((x - 1) ** 2).sum(axis=1) / 0.18)
    method = how if how == "vegas" else xpmc.expect(problem.f, wide, method="tempered", rng=0).learned
    assert_sound([problem(method=method, rng=seed) for seed in range(20)], problem.exact, reliable=0)


@pytest.mark.slow
def test_so_does_the_default_under_a_trace():
    jax, problem = pytest.importorskip("jax"), two_modes(5)
    run = jax.jit(lambda key: problem(rng=key))
    assert_sound([run(jax.random.key(seed)) for seed in range(20)], problem.exact, reliable=0)


@pytest.mark.slow
def test_a_wrong_control_is_caught_under_a_trace():
    jax = pytest.importorskip("jax")
    bell = lambda x, tie: exp(-200 * xp(x).sum((x - 0.5) ** 2, axis=1) + tie * (x[:, 2] - 0.5) * (x[:, 5] - 0.5))
    options = {"dtype": "float64", "n": 2**15}
    stages = xpmc.integrate(bell, np.zeros(10), 1, args=(0.0,), rng=0, dtype="float64").learned
    assert stages.tags == ("tensor",)
    with jax.enable_x64():
        run = jax.jit(
            lambda t: xpmc.integrate(bell, np.zeros(10), 1, args=(t,), method=stages, rng=jax.random.key(0), **options)
        )
        assert run(0.0).reliable
        assert "The audit found mass" in "".join(run(300.0).warnings)


def test_two_peaks_that_an_interpolant_fits_need_no_warning():
    est = TWO_PEAKS(method="tensor", rng=0)
    assert est.reliable
    assert abs(est.value - TWO_PEAKS.exact) < 4.5 * est.stderr < 1e-9


def test_a_long_run_under_a_map_owns_up_to_a_tail_that_it_starves():
    event, exact = lambda z: (z > 3.7) | (z < -4.1), stats.norm.sf(3.7) + stats.norm.sf(4.1)
    runs = [xpmc.probability(event, xpmc.Normal(), method="vegas", n=2**19, rng=seed) for seed in range(12)]
    assert all(abs(est.value - exact) < 6 * est.stderr for est in runs)


def test_a_short_run_on_a_hierarchy_is_right_or_warns():
    y, error = np.array([0.3, 1.9, 0.8, 1.4, 0.1, 1.2, 1.7, 0.6]), 0.2
    prior = [xpmc.Normal(0, 5), xpmc.Truncated(xpmc.Normal(0, 2), 0, np.inf), xpmc.Normal(np.zeros(8))]
    log_likelihood = lambda p: (-(((y - p[:, :1] - p[:, 1:2] * p[:, 2:]) / error) ** 2) / 2).sum(axis=1)
    at_spread = lambda t: stats.multivariate_normal.pdf(y, cov=25 + np.eye(8) * (t * t + error**2))
    evidence = integrate.quad(lambda t: at_spread(t) * stats.halfnorm.pdf(t, scale=2), 0, 16, points=[0.5, 2])[0]
    exact = math.log(evidence) + 8 * math.log(error * math.sqrt(2 * math.pi))
    runs = [xpmc.expect(log_likelihood, prior, log=True, n=2**15, rng=seed) for seed in range(8)]
    assert not any(est.reliable and abs(est.value - exact) > 5 * est.stderr for est in runs)
    assert np.median([abs(est.value - exact) for est in runs]) < 0.05


@pytest.mark.parametrize("negative_share", [0.0, 0.5])
def test_a_traced_audit_finds_the_mass_that_a_condensed_one_does(negative_share):
    from xpmc._adaptive.audit.ranking import Ranking, condensed, in_falling_order, in_full
    from xpmc._statistics.checks.unseen import unseen_masses
    from xpmc._statistics.summary import Grouping, summarize

    be, rng = select("numpy")[0], np.random.default_rng(0)

    def sample(rows):
        terms, signs = rng.uniform(-5, 20, (1, 1, rows)), np.sign(rng.random((1, 1, rows)) - negative_share)
        return Ranking(terms=terms, masses=rng.normal(size=terms.shape) - math.log2(rows), signs=signs, total=None)

    with be.scope():
        run = summarize(be, rng.uniform(0, 64, (1, 1, 256)), Grouping(be, 1), buckets=16)
        samples = [(sample(512), True), (sample(128), True), (sample(8), False)]
        each = [unseen_masses(be, condensed(be, in_falling_order(be, one), 256), run) for one, _ in samples[:2]]
        alone = [unseen_masses(be, in_full(be, [one], 256), run).item() for one in samples]
        assert unseen_masses(be, in_full(be, samples, 256), run).item() == pytest.approx(max(alone))
    assert alone[2] == 0
    assert np.ravel(each) == pytest.approx(alone[:2], abs=0.15)
    assert (max(alone) > 0.4) == (negative_share == 0)
