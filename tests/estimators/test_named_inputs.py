"""A dict as a distribution, a prior, a proposal or a box, at every entry point."""

import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, assert_matches, bits, host, unreliable, xp
from xpmc import Joint, Normal, Uniform

INPUTS = {"z": Normal(1), "k": 3, "a": Uniform(np.zeros(2), 2)}
FLAT = [INPUTS["z"], INPUTS["a"]]
SMALL = {"n": 2**12, "rng": 0}


def named(p):
    return p["k"] * p["z"] + p["a"][..., 1]


def flat(x):
    return 3 * x[:, 0] + x[:, 2]


def close(estimate, exact, error):
    assert_covers(estimate, exact)
    assert np.all(host(estimate.stderr) < error)


@pytest.mark.filterwarnings("ignore:The search had too few points")
def test_names_change_no_bit(method):
    both = (xpmc.expect(f, dist, method=method, **SMALL) for f, dist in ((named, INPUTS), (flat, FLAT)))
    assert bits(next(both)) == bits(next(both))


def test_on_every_backend(on):
    assert_matches(xpmc.expect(named, INPUTS, method="plain", **SMALL, **on), 4, math.sqrt(9 + 1 / 3), rel=0.06)
    assert_covers(xpmc.expect(named, INPUTS, method="plain", vectorized=False, n=200, rng=0, **on), 4)


def test_f_gets_each_input_in_order_and_in_its_own_shape():
    inputs = {"m": Normal(np.zeros((5, 6))), "c": [1, 2], "s": stats.expon(), "g": {"y": Normal(), "x": 2.0}}
    inputs |= {"own": xpmc.Sampler(lambda rng, n: rng.random((n, 7))), "list": [Normal(), Uniform()]}
    seen = []
    xpmc.expect(lambda p: seen.append(p) or p["s"], inputs, n=100, rng=0)
    for p in (seen[0], xpmc.sample(inputs, 8, rng=0)):
        assert list(p) == list(inputs)
        shapes = [p[key].shape for key in ("m", "c", "s", "own", "list")] + [p["g"][key].shape for key in p["g"]]
        assert shapes == [(8, 5, 6), (8, 2), (8,), (8, 7), (8, 2), (8,), (8,)]
        assert p["c"][3].tolist() == [1, 2]


def test_f_may_change_what_it_gets():
    def f(p):
        p["k"] *= 2
        p["z"] *= p.pop("k")
        return p["z"]

    close(xpmc.expect(f, INPUTS, given=lambda p: p["k"] == 3, **SMALL), 6, 0.02)


def test_every_companion_gets_the_names():
    controls = [(lambda p: p["a"][:, 1], 1.0)]
    est = xpmc.expect(lambda p, c: c * named(p), INPUTS, given=lambda p: p["z"] > 1, controls=controls, args=2, **SMALL)
    close(est, 2 * (4 + 3 * math.sqrt(2 / math.pi)), 0.05)
    close(xpmc.expect(lambda p: 1.0, INPUTS, bins=(lambda p: p["a"][:, 0], [0, 0.5, 2]), **SMALL), [0.25, 0.75], 0.01)


def test_the_other_estimators():
    scaled = lambda p: p["k"] * p["z"]
    close(xpmc.probability(scaled, INPUTS, below=-9, n=2**14, rng=0), stats.norm.cdf(-4), 3e-6)
    close(xpmc.quantile(scaled, INPUTS, 0.9, **SMALL), 3 + 3 * stats.norm.ppf(0.9), 0.1)
    close(xpmc.shortfall(scaled, INPUTS, 0.5, **SMALL), 3 + 3 * math.sqrt(2 / math.pi), 0.05)
    close(xpmc.series(lambda p: p["r"] ** p["i"], {"i": xpmc.Geometric(0.4), "r": 0.5}, **SMALL), 1, 0.01)
    close(xpmc.multilevel(lambda p, level: named(p) / 4**level, INPUTS, atol=0.05, rng=0), 16 / 3, 0.03)
    tuned = xpmc.tune_proposal(lambda m: {"z": Normal(m)}, [1, 4, 7], INPUTS, lambda p: p["z"] > 4, **SMALL)
    assert tuned.parameter == 4
    family = lambda rate: {"t": xpmc.Exponential(rate)}
    assert (
        xpmc.tune_proposal(family, [0.5, 2], {"t": (0, np.inf)}, lambda p: np.exp(-2 * p["t"]), **SMALL).parameter == 2
    )


def test_a_box():
    box = {"y": (0, 2), "c": 3, "v": (0, np.ones(3)), "t": [0, np.inf]}
    f = lambda p: p["c"] * p["y"] * p["v"].prod(axis=1) * np.exp(-p["t"])
    close(xpmc.integrate(f, box, n=2**14, rng=0), 0.75, 0.01)
    close(xpmc.integrate(lambda p: p["x"], {"x": (0, 1)}, proposal={"x": xpmc.Beta(2, 1)}, **SMALL), 0.5, 1e-9)
    assert xpmc.integrate(lambda p: 1.0, {"x": (0, 1), "y": (3, 2)}, **SMALL).value == -1


def test_a_posterior_and_its_draws():
    posterior = xpmc.Posterior(INPUTS, lambda p: -((p["z"] - p["k"]) ** 2) / 2)
    est = xpmc.expect(lambda p: p, posterior, n=2**14, rng=0)
    close(est["z"], 2, 0.01)
    close(est.log_normalizer, -1 - math.log(2) / 2, 0.01)
    close(xpmc.expect(lambda p: p["z"], posterior, proposal={"z": Normal(2)}, **SMALL), 2, 0.01)
    draws = xpmc.sample(posterior, 1000, rng=0)
    assert (draws["a"].shape, draws["z"].mean()) == ((1000, 2), pytest.approx(2, abs=0.11))


def test_densities_that_take_their_names_from_a_proposal():
    log_density, wide = lambda p: -((p["x"] - 1) ** 2) / 2, {"x": Normal(1, 2)}
    close(xpmc.expect(lambda p: p["x"], xpmc.Unnormalized(log_density), proposal=wide, **SMALL), 1, 0.01)
    assert_matches(xpmc.expect(lambda p: p["x"], xpmc.Rejection(log_density, wide, 1.7), **SMALL), 1, 1, rel=0.06)


def test_a_proposal_is_read_by_its_names():
    rare, shifted, exact = lambda p: p["z"] > 5, Normal(5), stats.norm.sf(4)
    proposals = [{"z": shifted}, {"a": INPUTS["a"], "z": shifted}, Joint(INPUTS | {"z": shifted}), [shifted, FLAT[1]]]
    runs = [xpmc.probability(rare, INPUTS, proposal=proposal, method="sobol", **SMALL) for proposal in proposals]
    assert len(set(map(bits, runs))) == 1
    close(runs[0], exact, 0.03 * exact)
    defensive = xpmc.Mixture([INPUTS, INPUTS | {"z": shifted}])
    close(xpmc.probability(rare, INPUTS, proposal=defensive, method="sobol", **SMALL), exact, 0.06 * exact)
    learned = xpmc.expect(named, INPUTS, method="vegas", n=2**14, rng=1).proposal
    close(xpmc.expect(named, INPUTS, proposal=learned, **SMALL), 4, 0.05)


def test_a_correlation_by_position_or_by_name():
    pandas = pytest.importorskip("pandas")
    inputs, matrix = {"c": Normal(), "k": 1, "a": Normal(), "b": Normal()}, np.eye(3)
    matrix[0, 2] = matrix[2, 0] = 0.6
    frame = pandas.DataFrame(matrix, list("cab"), list("cab")).loc[list("abc"), list("bca")]
    for correlation in (matrix, frame, {("b", "c"): 0.6}):
        tied = Joint(inputs, correlation=correlation)
        close(xpmc.expect(lambda p: [p["c"] * p["b"], p["a"] * p["b"]], tied, **SMALL), [0.6, 0], 0.02)


def test_the_methods_of_a_named_joint():
    dist = pickle.loads(pickle.dumps(Joint(INPUTS)))
    points = dist.icdf(np.full((4, 3), 0.5))
    assert (points["z"].tolist(), points["k"].tolist()) == ([1] * 4, [3] * 4)
    assert dist.cdf(points) == pytest.approx(0.5)
    assert dist.logpdf({"a": [1, 1], "z": [1, 2]}) == pytest.approx(stats.norm.logpdf([0, 1]) - math.log(4))
    assert repr(dist).startswith("Joint(dists={'z': Normal(loc=1.0, scale=1.0), 'k': 3.0, 'a': Uniform(")
    with pytest.raises(ValueError, match=r"x\['a'\] must end with axes of shape \(2,\)"):
        dist.logpdf({"a": 1, "z": 1})


def test_indices_by_name():
    result = xpmc.sensitivity(lambda p: p["b"] + p["k"] * p["<i>"], {"b": Normal(), "k": 2, "<i>": Normal()}, **SMALL)
    close(result.first, [0.2, 0.8], 1e-6)
    assert [line.split()[0] for line in repr(result).splitlines()[1:3]] == list(result.names) == ["b", "<i>"]
    assert "&lt;i&gt;" in result._repr_html_()


@pytest.mark.parametrize(
    "group",
    [
        Joint({"x": Normal(), "y": Normal()}, correlation=0.5),
        {"x": Normal(), "y": lambda p: Normal(p["x"] / 2, 0.75**0.5)},
    ],
)
def test_a_group_is_one_input(group):
    f = lambda p: p["g"]["x"] + p["g"]["y"] + p["v"].sum(axis=1) * (1 + p["s"])
    inputs = {"g": group, "v": Normal([0, 0]), "s": Normal()}
    close(xpmc.sensitivity(f, inputs, n=2**15, rng=0).total, np.array([3, 4, 2]) / 7, 1e-9)
    result = xpmc.sensitivity(f, inputs, method=None, n=2**15, rng=0)
    close(result.first, np.array([3, 2, 0]) / 7, 0.02)
    close(result.total, np.array([3, 4, 2]) / 7, 0.02)
    assert result.n == 2**15


def test_plots_use_the_names():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = xpmc.plot.indices(xpmc.sensitivity(named, INPUTS, **SMALL))
    assert [text.get_text() for text in ax.get_xticklabels()] == ["z", "a"]
    grid = xpmc.plot.pairs({"z": Normal(), "k": 1, "t": lambda p: [Normal(p["z"])]}, bins=4, **SMALL)
    assert (grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel()) == ("z", "t[0]")
    pyplot.close("all")


def test_warnings_show_a_point_by_name():
    root, point = lambda p: np.sqrt(p["z"]), r"\(z=[-+\d.e]+, a=\[[-+\d.e ]+\]\)"
    unreliable(f"for example at {point}. None", xpmc.expect, root, INPUTS, **SMALL)
    unreliable(f"misses part .* at {point}", xpmc.expect, named, INPUTS, proposal={"z": Uniform(0, 2)}, **SMALL)
    with pytest.warns(xpmc.ReliabilityWarning, match=f"{point} or its mix with {point}"):
        xpmc.sensitivity(root, INPUTS, **SMALL)


def test_workers_give_the_same_bits():
    pytest.importorskip("cloudpickle")
    inputs = INPUTS | {"y": lambda p: Normal(p["z"], p["k"])}
    run = lambda workers: bits(xpmc.expect(lambda p: p["y"], inputs, method="sobol", workers=workers, **SMALL))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert run(1) == run(2) == run(pool)


def test_a_checkpoint_notices_any_change_of_inputs(tmp_path):
    inputs = {"x": Normal(), "y": Normal(), "c": 1, "t": lambda p: Normal(p["x"])}
    run = lambda dist, n: xpmc.expect(lambda p: p["x"], dist, n=n, method="plain", rng=0, checkpoint=tmp_path / "run")
    run(inputs, 1000)
    renamed = {key.replace("y", "w"): value for key, value in inputs.items()}
    for other in (renamed, {"y": Normal()} | inputs, inputs | {"c": 2}, inputs | {"t": lambda p: Normal(p["y"])}):
        with pytest.raises(ValueError, match="checkpoint"):
            run(other, 1000)
    assert_matches(run(inputs, 4000), 0, 1, rel=0.06)


def test_under_jit_vmap_and_grad():
    jax = pytest.importorskip("jax")
    options = {"method": "plain", "n": 2**12, "rng": 0}

    def mean(dist):
        return xpmc.expect(lambda p: p["k"] * p["z"] * p["a"], dist, **options).value

    # The keys are out of alphabetical order, which JAX would impose on a dict.
    dist = Joint({"z": Normal(2), "k": 3.0, "a": Normal(1, 0.5)})
    value, slopes = jax.jit(jax.value_and_grad(mean))(dist)
    assert value == pytest.approx(6, abs=0.33)
    assert [slopes._entries()["k"], slopes.dists[0].loc] == pytest.approx([2, 3], rel=0.04)

    def area(high):
        return xpmc.integrate(lambda p: p["c"] * p["x"], {"x": (0, high), "c": high}, vectorized=False, **options).value

    assert jax.jit(jax.vmap(area))(np.array([1.0, 2])) == pytest.approx([0.5, 4], rel=0.04)


def test_a_traced_constant_reaches_a_function_that_cannot_be_traced():
    jax = pytest.importorskip("jax")
    f = lambda p: math.sqrt(p["c"]) + p["x"]
    run = jax.jit(lambda c: xpmc.expect(f, {"x": Normal(), "c": c}, vectorized=False, method="plain", n=500, rng=0))
    assert_matches(run(9.0), 3, 1, rel=0.15)


def test_a_data_frame_names_the_outputs():
    pandas = pytest.importorskip("pandas")
    table = lambda p: pandas.DataFrame(p).assign(high=lambda t: t["x"] > 1)
    est = xpmc.expect(table, {"x": Normal(1), "c": 2}, **SMALL)
    assert list(est.value) == ["x", "c", "high"]
    close(est["high"], 0.5, 0.01)
    close(xpmc.expect(pandas.DataFrame, Normal([1, 2]), **SMALL), [1, 2], 0.01)
    observable = lambda x: pandas.DataFrame(x, columns=["u", "v"])
    close(xpmc.expect(lambda x: 1.0, Uniform([0, 0]), bins=(observable, [[0, 0.5], [0, 0.5]]), **SMALL), 0.25, 0.01)
    with pytest.raises(ValueError, match="two columns have one name"):
        xpmc.expect(lambda x: pandas.DataFrame(x, columns=["u", "u"]), Normal([1, 2]))


def never(p):
    raise AssertionError("f was called")


TIED = Joint({"x": Normal(), "y": Normal()}, correlation=0.5)
REFUSED = {
    "dist must name at least one input": lambda: xpmc.expect(never, {}),
    "prior must name at least one input that is not a constant": lambda: xpmc.Posterior({"c": 1}, never),
    "keys of dist .* must be strings, not 0": lambda: xpmc.expect(never, {0: Normal()}),
    r"dist\['x'\] is a tuple .* Uniform\(low, high\)": lambda: xpmc.expect(never, {"x": (0, 1)}),
    r"dist\['x'\] must be a distribution, not the class": lambda: xpmc.expect(never, {"x": Normal}),
    r"dist\['x'\] needs its parameters": lambda: xpmc.expect(never, {"x": stats.gamma}),
    "pass 'steel' with args=": lambda: xpmc.expect(never, INPUTS | {"kind": "steel"}),
    r"dist\['c'\] must be a number": lambda: xpmc.expect(never, INPUTS | {"c": math.nan}),
    "names would be lost": lambda: xpmc.expect(never, [INPUTS, Normal()]),
    "truncate each": lambda: xpmc.Truncated(INPUTS, 0),
    "name the same inputs": lambda: xpmc.Mixture([{"x": Normal()}, {"y": Normal()}]),
    "the same constants": lambda: xpmc.Mixture([INPUTS, INPUTS | {"k": 4}]),
    "must pair two of": lambda: Joint(INPUTS, correlation={("z", "k"): 0.5}),
    r"a\['x'\] must be a pair .* use expect": lambda: xpmc.integrate(never, {"x": Normal()}),
    r"a\['x'\] must be one pair": lambda: xpmc.integrate(never, {"x": [(0, 1), (0, 2)]}),
    r"a\['y'\] is an array of two": lambda: xpmc.integrate(never, {"x": (0, 1), "y": np.array([0, 1])}),
    "leave b out": lambda: xpmc.integrate(never, {"x": 0}, {"x": 1}),
    "proposal names 'zz'.* did you mean 'z'": lambda: xpmc.expect(never, INPUTS, proposal={"zz": Normal()}),
    r"proposal\['k'\] must be left out": lambda: xpmc.expect(never, INPUTS, proposal={"k": Normal()}),
    "proposal must give a distribution for 'y'": lambda: xpmc.expect(never, TIED, proposal={"x": Normal()}),
    "proposal must draw inputs of the shapes": lambda: xpmc.expect(
        never, {"y": Normal(), "x": Normal()}, proposal=TIED
    ),
    "must be a dict with those names": lambda: xpmc.expect(never, Normal([0, 0]), proposal=TIED),
    "correlation ties these": lambda: xpmc.sensitivity(never, TIED),
    r"dist\['y'\] depends on other inputs": lambda: xpmc.sensitivity(never, INPUTS | {"y": never}),
    r"'a': \(5, 2\)\}: it has no 'zz'; did you mean 'z'": lambda: xpmc.expect(lambda p: p["zz"], INPUTS),
    r"lambda p: g\(\*\*p\)": lambda: xpmc.expect(lambda z, k, a: z, INPUTS),
    r"add \[:, None\]": lambda: xpmc.expect(lambda p: p["z"] * p["a"], INPUTS),
    "a dict of arrays.* returned shape": lambda: xpmc.expect(lambda p: xp(p).sum(p["a"]), INPUTS),
    "log_likelihood was given a dict": lambda: xpmc.expect(never, xpmc.Posterior(INPUTS, lambda p: p["a"])),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_its_fix(message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        REFUSED[message]()
