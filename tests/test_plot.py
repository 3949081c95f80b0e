import io
import re

import numpy as np
import pytest
from scipy import stats

import xpmc

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_running_and_convergence(on, ax):
    est = xpmc.integrate(lambda x: x, 0, 1, method="plain", trace=True, rng=0, **on)
    assert xpmc.plot.running(est, exact=0.5, ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(float(est))
    assert xpmc.plot.convergence({"a": est}, exact=0.5).lines[0].get_ydata()[-1] == pytest.approx(float(est.stderr))


def test_a_missing_trace_is_named():
    with pytest.raises(ValueError, match="trace=True"):
        xpmc.plot.running(xpmc.integrate(np.exp, 0, 1, rng=0))


def test_ecdf_and_weights(ax):
    assert xpmc.plot.ecdf([3, 1, 2, 4], ax=ax).lines[0].get_xydata().tolist() == [[k, k / 4] for k in range(1, 5)]
    assert "CV 0.5," in xpmc.plot.weights(np.log([1, 3]) + 900).get_title()


def test_proposal_and_tuning(ax):
    ideal, density = xpmc.plot.proposal(lambda x: -3 * x, xpmc.Beta(2, 1), 0, 1, ax=ax).lines
    assert ideal.get_ydata() == pytest.approx(density.get_ydata())
    tuned = xpmc.tune_proposal(xpmc.Normal, [1, 2, 3], xpmc.Normal(), lambda z: z > 2, rng=0)
    assert xpmc.plot.tuning(tuned).lines[1].get_xdata() == [2]


def test_indices_with_their_errors():
    result = xpmc.sensitivity(lambda x: x[:, 0] + x[:, 0] * x[:, 1], xpmc.Normal([0, 0]), method="sobol", rng=0)
    ax = xpmc.plot.indices(result, names=["load", "span"])
    assert [bar.get_height() for bar in ax.patches] == [*result.first.value, *result.total.value]
    assert pytest.approx(np.array(result.first.interval())) == np.array(ax.collections[0].get_segments())[:, :, 1].T
    assert [text.get_text() for text in ax.get_xticklabels()] == ["load", "span"]


def test_a_histogram_marks_its_unreliable_bins():
    edges = [-np.inf, 0, 0.5, 2, 3]
    with pytest.warns(xpmc.ReliabilityWarning):
        est = xpmc.integrate(lambda x: 1.0, -1, 2, bins=(lambda x: x, edges), rng=0)
    ax = xpmc.plot.histogram(est, edges, density=True)
    assert ax.patches[0].get_data().values == pytest.approx([1, 1, 0], abs=1e-3)
    assert ax.patches[1].get_data().values == pytest.approx(est.interval()[1][1:] / [0.5, 1.5, 1])
    assert ax.lines[0].get_xdata().tolist() == [2.5]
    with pytest.raises(ValueError, match="edges must be the 5"):
        xpmc.plot.histogram(est, [0, 1])


def test_levels():
    est = xpmc.multilevel(lambda x, level: x * (-0.25) ** level, xpmc.Uniform(), atol=0.01, rng=0)
    assert xpmc.plot.levels(est).lines[0].get_ydata().tolist() == [abs(level.value) for level in est.levels]
    with pytest.raises(TypeError, match="multilevel"):
        xpmc.plot.levels(est.levels[0])


def test_pairs_stay_within_the_support():
    grid = xpmc.plot.pairs([xpmc.Exponential(), xpmc.Uniform()], n=2**12, rng=0)
    assert grid[0, 0].patches[0].get_data().edges[0] == 0
    assert grid[1, 1].patches[0].get_data().edges[[0, -1]].tolist() == [0, 1]


NAMES = ["a $x^$ b", "_hidden", r"$5 to \$6$"]


def picture_of(kind):
    if kind == "indices":
        result = xpmc.sensitivity(lambda x: x.sum(axis=1), xpmc.Uniform(np.zeros(3), 1), n=2**14, rng=0)
        return xpmc.plot.indices(result, names=NAMES).get_xticklabels()
    if kind == "pairs":
        grid = xpmc.plot.pairs(xpmc.Uniform([0, 0], 1), names=NAMES[:2], bins=2, n=2**10, rng=0)
        return [grid[1, 0].xaxis.label, grid[1, 0].yaxis.label]
    if kind == "convergence":
        est = xpmc.integrate(np.exp, 0, 1, n=1000, method="plain", trace=True, rng=0)
        return xpmc.plot.convergence(dict.fromkeys(NAMES, est)).get_legend().get_texts()
    tuned = xpmc.tune_proposal(
        lambda name: xpmc.Normal(2 + NAMES.index(name)), NAMES, xpmc.Normal(), lambda z: z > 2, rng=0
    )
    return xpmc.plot.tuning(tuned).get_xticklabels()


@pytest.mark.usefixtures("ax")
@pytest.mark.parametrize("kind", ["indices", "pairs", "convergence", "tuning"])
def test_names_are_drawn_as_typed(kind):
    texts, drawn = picture_of(kind), io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        texts[0].figure.savefig(drawn, format="svg")
    shown = re.findall(r">([^<>]*)</text>", drawn.getvalue())
    assert len(texts) == (2 if kind == "pairs" else 3)
    assert set(NAMES[: len(texts)]) <= set(shown)


def test_a_posteriors_pairs():
    posterior = xpmc.Posterior(xpmc.Normal([0, 0]), lambda x: -50 * ((x - [3, -1]) ** 2).sum(axis=1))
    grid = xpmc.plot.pairs(posterior, names="ab", rng=0)
    values, edges, _ = grid[1, 1].patches[0].get_data()
    assert values == pytest.approx(np.diff(stats.norm(-100 / 101, 101**-0.5).cdf(edges)) / np.diff(edges), abs=0.05)
    assert grid[1, 0].collections[0].get_array().sum() == pytest.approx(1, abs=0.01)
    assert 0 < grid[0, 1].collections[0].get_array().max() < 15
    assert (grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel()) == ("a", "b")
