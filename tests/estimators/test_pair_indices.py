"""Sobol indices of pairs and of groups, from pairs of points and from an interpolant."""

import pickle

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers, bits
from xpmc import Joint, Normal

SITE = {"soil": Joint([Normal(), Normal()], correlation=0.5), "wind": Normal([0, 0]), "snow": Normal()}
FIRST = np.array([3, 2, 0]) / 10
PAIRS = np.array([[0, 0, 1], [0, 0, 2], [1, 2, 0]]) / 10
TOTAL = FIRST + PAIRS.sum(axis=1) + 0.2  # the three together explain the rest


def settlement(p):
    soil, wind = p["soil"], p["wind"].sum(axis=1)
    return soil.sum(axis=1) + wind * (1 + p["snow"]) + p["snow"] * soil[:, 0] * (1 + wind)


@pytest.fixture(scope="module")
def fitted():
    return xpmc.sensitivity(settlement, SITE, second_order=True, n=2**15, rng=0)


def test_an_interpolant_gives_groups_and_pairs_to_round_off(fitted):
    assert fitted.first.stages == ("tensor",)
    for part, exact in ((fitted.first, FIRST), (fitted.total, TOTAL), (fitted.pairs, PAIRS)):
        assert_covers(part, exact)
        assert part.stderr.max() < 1e-8


def test_single_inputs_in_any_order_of_the_train():
    f = lambda z: 100 + z[:, 0] * z[:, 4] + 2 * z[:, 1] * z[:, 3] + z[:, 2] + z[:, 0]
    pairs, exact = xpmc.sensitivity(f, Normal(np.zeros(5)), second_order=True, rng=0).pairs, np.zeros((5, 5))
    exact[0, 4], exact[1, 3] = 1 / 7, 4 / 7
    assert_covers(pairs, exact + exact.T)
    assert pairs.stderr.max() < 1e-8


@pytest.mark.parametrize(("method", "most"), [("plain", 0.03), ("sobol", 0.02)])
def test_pairs_of_points_give_them_at_no_further_cost(method, most):
    options = {"method": method, "n": 2**17, "rng": 0}
    result = xpmc.sensitivity(settlement, SITE, second_order=True, **options)
    without = xpmc.sensitivity(settlement, SITE, **options)
    assert_covers(result.pairs, PAIRS)
    assert result.pairs.stderr.max() < most
    assert np.array_equal(result.pairs.value, result.pairs.value.T)
    assert (result.n, without.pairs) == (without.n, None)
    assert result.total.value == pytest.approx(without.total.value, rel=1e-12)


def test_the_error_of_a_pair_matches_its_scatter():
    f, cube = lambda x: x[:, 0] + 3 * x[:, 0] * x[:, 1], xpmc.Uniform([-1, -1, -1], 1)
    runs = [xpmc.sensitivity(f, cube, second_order=True, method="plain", n=2**13, rng=i).pairs for i in range(60)]
    scores = [(pairs[0, 1].value - 0.75) / pairs[0, 1].stderr for pairs in runs]
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.4
    assert not runs[0][2].value.any()  # an input that does nothing


def test_a_group_that_does_nothing_raises_no_warning():
    inputs = {"a": Normal(), "b": xpmc.Dirichlet([1, 2, 3]), "c": xpmc.MultivariateNormal([0, 0], [[2, 1], [1, 2]])}
    result = xpmc.sensitivity(lambda p: p["a"] * (1 + p["b"][:, 0]), inputs, second_order=True, rng=0)
    assert_covers(result.pairs["a"], np.array([0, 5 / 348, 0]))


def test_a_pair_by_names_or_numbers(fitted):
    pairs = pickle.loads(pickle.dumps(fitted)).pairs
    assert bits(pairs["snow", "wind"]) == bits(pairs[2, 1]) == bits(pairs["snow", 1]) == bits(pairs["snow"][1])
    with pytest.raises(KeyError, match="'rain' is not one of the inputs; they are 'soil'"):
        pairs["rain", "snow"]
    assert type(pairs[::-1]) is type(2 * pairs) is xpmc.Estimate  # the names might no longer fit
    assert "wind & snow  0.2000" in str(fitted)
    assert "wind & snow  0.2000" in str(pairs)
    assert "wind &amp; snow" in fitted._repr_html_()


def test_several_outputs():
    f = lambda p: {"a": p["x"] * p["y"], "b": p["x"] + p["y"]}
    result = xpmc.sensitivity(f, {"x": Normal(), "y": Normal()}, second_order=True, n=2**13, rng=0)
    assert result.pairs["x", "y"].value == pytest.approx({"a": 1, "b": 0}, abs=1e-6)
    assert bits(result["a"].pairs["x", "y"]) == bits(result.pairs["a"][0, 1]) == bits(result.pairs[0, 1]["a"])


def test_the_plot_names_groups_and_pairs(fitted):
    figure = pytest.importorskip("matplotlib.figure")
    labels = [text.get_text() for text in xpmc.plot.indices(fitted, ax=figure.Figure().subplots()).get_xticklabels()]
    assert labels == ["soil", "wind", "snow", "wind & snow", "soil & snow", "soil & wind"]


@pytest.mark.parametrize("method", ["auto", None])
def test_a_checkpoint_of_groups_resumes_with_or_without_an_interpolant(method, tmp_path):
    options = {"second_order": True, "n": 2**14, "block_size": 128, "rng": 0, "checkpoint": tmp_path / "run"}
    first = xpmc.sensitivity(settlement, SITE, method=method, **options)
    assert bits(xpmc.sensitivity(settlement, SITE, **options).pairs) == bits(first.pairs)
    with pytest.raises(ValueError, match="another integrand"):
        xpmc.sensitivity(settlement, SITE, **options | {"second_order": False})


def test_refusals():
    with pytest.raises(ValueError, match="at least two inputs"):
        xpmc.sensitivity(settlement, {"wind": Normal([0, 0])}, second_order=True)
    with pytest.raises(TypeError, match="second_order"):
        xpmc.sensitivity(settlement, SITE, second_order="yes")
