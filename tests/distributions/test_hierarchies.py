"""Inputs that depend on earlier ones."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import xpmc
from tests.support import assert_covers, assert_matches, host, unreliable, xp
from xpmc import HalfNormal, Joint, Normal, Uniform
from xpmc._backends import backend_of

SMALL = {"n": 2**12, "rng": 0}
FUNNEL = {"tau": HalfNormal(2), "theta": lambda p: Normal(0, p["tau"])}


def vector(*columns):
    return xp(columns[0]).stack(columns, axis=-1)


CHILDREN = {
    "Uniform": lambda t: Uniform(0, t),
    "Normal": lambda t: Normal(vector(t, -t), t[..., None]),
    "HalfNormal": HalfNormal,
    "LogNormal": lambda t: xpmc.LogNormal.from_moments(t, 1),
    "Cauchy": lambda t: xpmc.Cauchy(1, t),
    "StudentT": lambda t: xpmc.StudentT(4 * t),
    "Exponential": xpmc.Exponential,
    "Gamma": xpmc.Gamma,
    "Beta": lambda t: xpmc.Beta(2, t),
    "Weibull": lambda t: xpmc.Weibull.from_moments(1, t),
    "Gumbel": lambda t: xpmc.Gumbel(t, t),
    "Triangular": lambda t: xpmc.Triangular(0, t, 3),
    "Geometric": lambda t: xpmc.Geometric(t / 3),
    "Poisson": lambda t: xpmc.Poisson(9 * t),
    "Binomial": lambda t: xpmc.Binomial(xp(t).ceil(9 * t), t / 3),
    "Discrete": lambda t: xpmc.Discrete([0, 5], vector(t / 3, 1 - t / 3)),
    "Discrete values": lambda t: xpmc.Discrete(vector(t, 2 * t, 3 * t) ** 0.5),
    "Dirichlet": lambda t: xpmc.Dirichlet(vector(t, 2 * t, t * t)),
    "MultivariateNormal": lambda t: xpmc.MultivariateNormal(vector(t, t**0.5), [[1, 0.5], [0.5, 2]]),
    "BrownianMotion": lambda t: xpmc.BrownianMotion([1, 2, 4], drift=t, volatility=t),
    "Truncated": lambda t: xpmc.Truncated(Normal(), 1, 1 + t),
    "Mixture": lambda t: xpmc.Mixture([Normal(t, t), xpmc.Gumbel(0, t)], [0.3, 0.7]),
    "list": lambda t: [xpmc.Gamma(t), Normal(vector(t, t))],
    "copies": lambda t: [xpmc.Gamma(t, 2)] * 3,
    "Inverse": lambda t: xpmc.Inverse(lambda u: t**0.5 * u, lambda x: -xp(x).log(t) / 2),
    "scipy": lambda t: stats.gamma(t, scale=2),
}


@pytest.mark.parametrize("name", CHILDREN)
def test_each_point_gets_the_distribution_of_its_own_parameters(name):
    """Also in blocks as long as an axis of a draw, and for an invalid parameter, which spoils its own point alone."""
    be, child = backend_of(), CHILDREN[name]
    with be.scope():
        dist = Joint({"t": Uniform(-0.01, 2), "y": lambda p: child(p["t"])})._bind(be)
        for rows in (1, 2, 3):
            z = np.random.default_rng(rows).normal(size=(rows, dist._dimension)).clip(-2, 2)
            x = dist._draw_normal(be, z)
            assert dist._draw(be, stats.norm.cdf(z)) == pytest.approx(x)
            for scores, point, density in zip(z, x, dist._logpdf(be, x), strict=True):
                own = Joint(child(np.asarray(point[0])))._bind(be)
                assert point[1:] == pytest.approx(own._draw_normal(be, scores[None, 1:])[0])
                assert density == pytest.approx(own._logpdf(be, point[None, 1:])[0] - math.log(2.01))
        z[0, 0] = -5
        assert np.isnan(dist._draw_normal(be, z)).any(axis=1).tolist() == [True, False, False]


@pytest.mark.filterwarnings("ignore:The search had too few points")
def test_every_method(method):
    est = xpmc.expect(lambda p: abs(p["theta"]), FUNNEL, method=method, n=2**13, rng=0)
    assert_covers(est, 4 / math.pi)
    assert est.stderr < 1.1 * math.sqrt((4 - 16 / math.pi**2) / est.n)


def test_on_every_backend(on):
    model = {"s": 2, "tau": xpmc.Exponential(), "theta": lambda p: [Uniform(p["s"], p["s"] + p["tau"])] * 3}
    est = xpmc.expect(lambda p: p["theta"][:, 2], model, method="plain", **SMALL, **on)
    assert_matches(est, 2.5, math.sqrt(5 / 12), rel=0.15)


def test_a_tolerance():
    est = xpmc.expect(lambda p: abs(p["theta"]), FUNNEL, atol=1e-3, rng=0)
    assert_covers(est, 4 / math.pi)
    assert est.stderr < 1e-3 / 1.9


def test_a_far_tail():
    exact = integrate.quad(lambda t: stats.halfnorm.pdf(t, scale=2) * stats.norm.sf(30 / t), 0.1, 30, epsabs=0)[0]
    est = xpmc.probability(lambda p: p["theta"], FUNNEL, above=30, n=2**15, rng=0)
    assert_covers(est, exact)
    assert est.stderr < 0.03 * exact


def test_a_proposal_that_leaves_the_support_of_an_earlier_input():
    def theta(p):
        assert (p["tau"] >= 0).all()
        return Normal(0, p["tau"])

    est = xpmc.expect(lambda p: abs(p["theta"]), FUNNEL | {"theta": theta}, proposal={"tau": HalfNormal(3)}, **SMALL)
    wide = {"tau": Normal(1, 3), "theta": lambda p: Normal(0, 1.2 * abs(p["tau"]))}
    other = xpmc.expect(lambda p: abs(p["theta"]), FUNNEL | {"theta": theta}, proposal=wide, **SMALL)
    for each in (est, other):
        assert_covers(each, 4 / math.pi)
        assert each.stderr < 0.03


def test_an_earlier_input_may_be_a_sampler_or_a_group():
    model = {"g": {"own": xpmc.Sampler(lambda rng, n: rng.normal(1, 1, (n, 2)))}}
    model["y"] = lambda p: Normal(p["g"]["own"].sum(axis=1))
    assert_matches(xpmc.expect(lambda p: p["y"], model, **SMALL), 2, 3**0.5, rel=0.06)


def test_a_posterior_of_group_effects():
    y = np.array([1.0, -0.5, 2, 0.3, 1.2])
    prior = {"mu": Normal(), "theta": lambda p: [Normal(p["mu"], 0.5)] * 5}
    posterior = xpmc.Posterior(prior, lambda p: stats.norm.logpdf(y, p["theta"]).sum(axis=1))
    est = xpmc.expect(lambda p: p["mu"], posterior, n=2**14, rng=0)
    assert_covers(est, y.sum() / 6.25)
    assert_covers(est.log_normalizer, stats.multivariate_normal(cov=1 + 1.25 * np.eye(5)).logpdf(y))
    assert max(est.stderr, est.log_normalizer.stderr) < 0.02
    assert xpmc.sample(posterior, 10, rng=0)["theta"].shape == (10, 5)


def test_no_comparison_hides_an_invalid_parameter(on):
    model, cause = {"s": Normal(2.5), "y": lambda p: Uniform(0, p["s"])}, r"\(s=-[\d.]+, y=nan\).* invalid parameters"
    est = unreliable(cause, xpmc.probability, lambda p: p["y"] > 1, model, method="plain", **SMALL, **on)
    assert np.isnan(host(est.value))


@pytest.mark.parametrize(
    "options",
    [{"given": lambda p: p["y"] > 1}, {"proposal": {"y": xpmc.Exponential()}}, {"bins": (lambda p: p["y"], [0, 1])}],
)
def test_nor_does_a_condition_a_proposal_or_a_bin(options):
    model = {"s": Normal(2.5), "y": lambda p: Uniform(0, p["s"])}
    assert np.isnan(unreliable("not finite", xpmc.expect, lambda p: 1.0, model, **options, **SMALL).value).all()


def test_gradients_by_the_path_and_by_the_score():
    jax = pytest.importorskip("jax")

    def both(t):
        model = {"x": Normal(t[0]), "c": t[1], "y": lambda p: Normal(p["x"] + p["c"] + t[2])}
        options = {"method": "plain", "n": 2**14, "rng": 0}
        mean = xpmc.expect(lambda p: p["y"], model, **options)
        return mean.value + xpmc.probability(lambda p: p["y"] > 0, model, **options).value

    assert jax.jit(jax.grad(both))(np.zeros(3)) == pytest.approx(1 + 1 / math.sqrt(4 * math.pi), abs=0.025)


def test_a_range_that_follows_an_earlier_input():
    jax = pytest.importorskip("jax")

    def mean(rate, end):
        model = {"a": xpmc.Exponential(rate), "y": lambda p: Uniform(0, end + p["a"])}
        model["count"] = lambda p: xpmc.Geometric(0 * p["a"] + rate / 4)
        proposal = {"y": xpmc.Exponential(0.5)}
        return xpmc.expect(lambda p: p["y"], model, proposal=proposal, method="plain", n=2**16, rng=0).value

    assert jax.jit(jax.grad(mean))(2.0, 1.0) == pytest.approx(-1 / 8, abs=0.025)
    with pytest.raises(TypeError, match="b of Uniform cannot be differentiated"):
        jax.jit(jax.grad(mean, 1))(2.0, 1.0)


def test_a_function_that_closes_over_a_tracer_moves_the_call_to_jax(monkeypatch):
    jax = pytest.importorskip("jax")
    monkeypatch.delenv("XPMC_BACKEND", raising=False)
    model = lambda t: Joint({"x": Normal(), "y": lambda p: Normal(p["x"] + t, 1e-9)})
    draws = jax.jit(lambda t: xpmc.sample(model(t), 4, rng=0))(3.0)
    assert draws["y"] - draws["x"] == pytest.approx(3)
    assert jax.jit(jax.grad(lambda t: model(t).logpdf({"x": 0, "y": 1})))(0.0) == pytest.approx(1e18)


REFUSED = [
    ("reads 'late', which does not come before it", lambda p: Normal(p["late"])),
    ("reads 'tua', which is not among .* did you mean 'tau'", lambda p: Normal(p["tua"])),
    ("must return one distribution .* not ndarray", lambda p: 2 * p["tau"]),
    ("must return one distribution .* not NoneType", lambda p: None),
    ("scale must be finite and above 0", lambda p: Normal(0, p["mu"])),
    (r"write p\['mu'\]\[:, None\]", lambda p: Normal(p["mu"], np.ones(8))),
    (r"write p\['mu'\]\[:, None\]", lambda p: Normal(p["mu"], np.ones(7))),
    (r"give the shape \(7,\)", lambda p: Normal(np.zeros(7))),
    (r"give the shape \(3, 7\)", lambda p: Normal(p["mu"], np.ones((3, 1)))),
    (r"shape \(7,\) in one call, and \(2,\) in another", lambda p: Normal(p["mu"][:, None], p["tau"])),
    ("one draw in a column", lambda p: Normal(p["mu"][:, None], p["tau"][:, None])),
    (r"give the shape \(\)", lambda p: Normal(p["mu"].mean())),
    ("depends on the other points", lambda p: Normal(p["mu"], p["tau"].mean())),
    ("a Sampler has no quantile map", lambda p: xpmc.Sampler(lambda rng, n: p["mu"])),
    ("cov of MultivariateNormal", lambda p: xpmc.MultivariateNormal(0, p["tau"][:, None, None] * np.eye(2))),
    ("probs of Mixture", lambda p: xpmc.Mixture([Normal()] * 2, np.full((len(p["mu"]), 2), 0.5))),
    ("Joint with correlation", lambda p: Joint(Normal(p["mu"]), Normal(p["mu"]), correlation=0.5)),
    ("cannot be truncated", lambda p: xpmc.Truncated(xpmc.Discrete(vector(p["mu"], p["tau"])), 0)),
]


@pytest.mark.parametrize(("message", "function"), REFUSED, ids=range(len(REFUSED)))
def test_a_bad_function_is_refused_by_name_before_any_sampling(message, function):
    model = {"mu": Normal(), "tau": HalfNormal(), "theta": function, "late": Normal()}
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        xpmc.expect(pytest.fail, model)
    assert caught.match(r"the function for dist\['theta'\]")


def test_a_copula_cannot_tie_them():
    with pytest.raises(TypeError, match="correlation cannot tie inputs that are functions"):
        Joint(FUNNEL, correlation=0.5)
