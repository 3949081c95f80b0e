"""Named outputs, indexing, and a verdict for each output."""

import math
import pickle

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers, bits, exp, host, unreliable, xp

quiet = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")


def named(x):
    return {"mean": x, "powers": xp(x).stack([x**2, x**3], axis=1), "one": 1}


def test_dict_outputs_are_those_of_a_list(on):
    options = {"n": 2048, "method": "sobol", "cov": True, "trace": True, "rng": 0, **on}
    est, flat = (xpmc.integrate(f, 0, 1, **options) for f in (named, lambda x: [x, x**2, x**3, 1]))
    assert list(est.value) == list(est.stderr) == ["mean", "powers", "one"]
    assert bits(est["powers"]) == bits(flat[1:3])
    assert host(est.value["mean"]) == host(flat.value)[0]
    assert np.array_equal(host(est.cov["powers"]["mean"]), host(flat.cov)[1:3, 0])
    assert np.array_equal(host(est.trace.value["powers"]), host(flat.trace.value)[:, 1:3])
    assert np.array_equal(host(est.interval()[1]["powers"]), host(flat.interval()[1])[1:3])
    assert host(est.diagnostics.tail_index["powers"]).shape == (2,)
    assert_covers(est["powers"][1], 1 / 4)
    assert "'powers'[1]" in repr(est)


def test_dict_outputs_with_every_method(method, tmp_path):
    options = {"method": method, "rng": 0, "checkpoint": tmp_path / "run", "workers": 2}
    est = xpmc.integrate(named, 0, 1, **options)
    assert_covers(est["powers"], np.array([1 / 3, 1 / 4]))
    assert bits(xpmc.integrate(named, 0, 1, **options)["mean"]) == bits(est["mean"])
    with pytest.raises(ValueError, match="names of the outputs"):
        xpmc.integrate(lambda x: {key.upper(): part for key, part in named(x).items()}, 0, 1, **options)


def test_dict_outputs_from_every_entry_point():
    options = {"n": 4096, "rng": 0}
    events = xpmc.probability(lambda u: {"low": u < 0.25, "high": u > 0.5}, xpmc.Uniform(), **options)
    assert_covers(events["low"], 0.25)
    assert_covers(xpmc.probability(lambda u: {"a": u, "b": 2 * u}, xpmc.Uniform(), below=0.5, **options)["b"], 0.25)
    assert_covers(xpmc.series(lambda i: {"sum": 3.0**-i}, xpmc.Geometric(), **options)["sum"], 0.5)
    assert_covers(xpmc.expect(lambda z: {"z": z}, xpmc.Normal(), given=lambda z: z > 0, **options)["z"], 0.79788456)
    assert_covers(xpmc.integrate(lambda x: {"log": x}, 0, 1, log=True, **options)["log"], math.log(math.e - 1))
    pointwise = xpmc.integrate(lambda x: {"e": math.exp(x), "v": [x, 2 * x]}, 0, 1, vectorized=False, n=512, rng=0)
    assert_covers(pointwise["v"], np.array([0.5, 1]))
    batch = xpmc.integrate(lambda x: {"x": x[..., 0], "one": 1}, 0, [[1], [2], [3]], **options)
    assert_covers(batch["x"], np.array([0.5, 2, 4.5]))
    u = xpmc.sample(xpmc.Uniform(), 4096, rng=0)
    assert_covers(xpmc.mean({"u": u, "square": u * u}, controls=[(u, 0.5)])["square"], 1 / 3)


def test_controls_for_dict_outputs():
    f, options = lambda x: {"a": np.exp(x), "b": np.exp(-x)}, {"method": "plain", "rng": 0}
    shared = xpmc.integrate(f, 0, 1, controls=[(lambda x: x, 0.5)], **options)
    own = xpmc.integrate(f, 0, 1, controls=[(lambda x: {"b": -x, "a": x}, {"a": 0.5, "b": -0.5})], **options)
    assert own.value == pytest.approx(shared.value)
    assert own.coefficients["b"] == pytest.approx(-shared.coefficients["b"])


def test_named_estimates_merge_compare_and_pickle():
    runs = [xpmc.integrate(named, 0, 1, n=1000, method="plain", rng=seed) for seed in (0, 1)]
    merged = pickle.loads(pickle.dumps(xpmc.merge(*runs)))
    assert merged.value["mean"] == pytest.approx((runs[0].value["mean"] + runs[1].value["mean"]) / 2)
    assert xpmc.compare({"one": runs[0], "both": merged}).per_evaluation["both"] == pytest.approx(1, rel=0.2)
    assert merged.required_n(1e-3) == max(merged[name].required_n(1e-3) for name in merged.value)
    with pytest.raises(ValueError, match="same seed"):
        xpmc.merge(merged["mean"], runs[0]["mean"])


def test_names_stay_text_in_html():
    html = xpmc.integrate(lambda x: {"<b>": x}, 0, 1, n=512, rng=0)._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: {}, "at least one key"),
        (lambda x: {1: x}, "strings"),
        (lambda x: {"a": {"b": x}}, "no dict inside"),
        (lambda x: {"a": x[:2]}, "one value for each point"),
        (lambda x: {"a" if len(x) < 9 else "b": x}, "same keys"),
        (lambda x: {"a": x} if len(x) < 9 else x, "always return|one value"),
    ],
)
def test_bad_dicts(f, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xpmc.integrate(f, 0, 1, method="plain")


@pytest.mark.parametrize("index", [0, -1, (1, 2), (..., 0), slice(1, None), [1, 0], np.eye(2, 3, dtype=bool), None])
def test_indexing_follows_numpy(on, index):
    def f(x):
        return xp(x).reshape(xp(x).stack([exp(k * x) for k in range(1, 7)], axis=1), (-1, 2, 3))

    est = xpmc.integrate(f, 0, 1, n=1024, method="plain", cov=True, controls=[(lambda x: x, 0.5)], rng=0, **on)
    part = est[index]
    for own, whole in [(part.value, est.value), (part.stderr, est.stderr), (part.interval()[0], est.interval()[0])]:
        assert np.array_equal(host(own), host(whole)[index])
    assert np.array_equal(host(part.coefficients)[0], host(est.coefficients)[0][index])
    size = host(part.value).size
    assert np.diag(host(part.cov).reshape(size, size)) == pytest.approx(host(part.stderr).ravel() ** 2)


def test_unpacking_and_bad_indices():
    est = xpmc.integrate(lambda x: [x, 1j * x], 0, 1, n=512, rng=0)
    first, second = est
    assert (first.value, second.value) == tuple(est.value)
    assert second.interval()[0] == est.interval()[0][1]
    with pytest.raises(TypeError, match=r"\.value and \.stderr"):
        _, _ = first
    with pytest.raises(IndexError):
        est[2]
    with pytest.raises(TypeError, match="returns a dict"):
        est["a"]
    with pytest.raises(KeyError, match="'mean', 'powers', 'one'"):
        xpmc.integrate(named, 0, 1, n=512, rng=0)["a"]


def test_an_estimate_is_still_one_object_to_numpy():
    est = xpmc.integrate(lambda x: [x, x], 0, 1, n=512, rng=0)
    assert np.array([est, est]).shape == (2,)
    assert np.array([est[0], est[1]], float).tolist() == est.value.tolist()
    assert est


BAD = {"not finite": lambda x: np.log(x - 0.5), "Nothing was hit": lambda x: 0 * x, "heavy tail": lambda x: 1 / x}


@pytest.mark.parametrize("cause", BAD)
def test_one_bad_output_spoils_no_other(method, cause):
    f = lambda x: {"good": np.exp(x), "bad": BAD[cause](x)}
    est = unreliable(f"{cause}.* concerns output 'bad'\\.$", xpmc.integrate, f, 0, 1, method=method, rng=0)
    assert est["good"].reliable
    assert est["good"].warnings == ()
    assert_covers(est["good"], math.e - 1)
    assert not est["bad"].reliable
    assert "concerns" not in est["bad"].warnings[0]


@quiet
def test_each_fault_names_its_own_outputs(on):
    f = lambda x: [0 * x, x, xp(x).log(x - 0.5), 0 * x]
    not_finite, no_hits = xpmc.integrate(f, 0, 1, method="plain", n=1024, rng=0, **on).warnings
    assert not_finite.endswith("output [2].")
    assert no_hits.endswith("outputs [0] and [3].")


@quiet
@pytest.mark.parametrize(
    ("call", "ending"),
    [
        (lambda: xpmc.integrate(lambda x: [x, x * (x < 1)], 0, 2, proposal=xpmc.Uniform(), rng=0), "output [0]."),
        (lambda: xpmc.integrate(lambda x: [x, x], 0, 1, controls=[(lambda x: [x, x], [0.5, 9])], rng=0), "output [1]."),
        (lambda: xpmc.integrate(lambda x: [x, x], 0, 1, n=8, rng=0), "outputs [0] and [1]."),
        (lambda: xpmc.integrate(lambda x: np.outer(x, np.arange(20) > 9), 0, 1, rng=0), "[5] and 4 more."),
        (lambda: xpmc.integrate(lambda x: np.zeros((len(x), 3, 3)), 0, 1, rng=0), "all 9 outputs."),
        (lambda: xpmc.ecdf(xpmc.sample(xpmc.Normal(), 999, rng=0)).quantile([0.5, 0.999]), "output [1]."),
        (lambda: xpmc.mean([[1.0, k if k else math.nan] for k in range(99)]), "output [1]."),
        (lambda: xpmc.merge(*(xpmc.integrate(lambda x, k=k: [x, x + k], 0, 1, rng=k) for k in (0, 1))), "output [1]."),
    ],
)
def test_every_kind_of_warning_names_its_outputs(call, ending):
    (warning,) = call().warnings
    assert warning.endswith(ending)
