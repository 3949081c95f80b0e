"""Sobol indices."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.support import assert_covers, bits, host, put, unreliable, xp

CUBE = xpmc.Uniform(np.full(3, -math.pi), math.pi)
_PARTS = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * math.pi**8 / 225
FIRST, TOTAL = np.array([[*_PARTS[:2], 0], [_PARTS[0] + _PARTS[2], *_PARTS[1:]]]) / sum(_PARTS)


def ishigami(x):
    return xp(x).sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * xp(x).sin(x[:, 1]) ** 2


def assert_indices(result, first, total, most_error):
    assert_covers(result.first, first)
    assert_covers(result.total, total)
    assert max(host(result.first.stderr).max(), host(result.total.stderr).max()) < most_error


def test_ishigami_is_exact_by_its_interpolant(on):
    result = xpmc.sensitivity(ishigami, CUBE, n=2**14, rng=0, **on)
    assert_indices(result, FIRST, TOTAL, 1e-9)
    assert result.first.stages == ("tensor",)


def test_sobols_g_function_against_scipy():
    a = np.array([0, 1, 4.5, 9, 99, 99])
    g, parts = lambda u: np.prod((abs(4 * u - 2) + a) / (1 + a), axis=1), 1 / (3 * (1 + a) ** 2)
    first, total = np.array([parts, parts * np.prod(1 + parts) / (1 + parts)]) / (np.prod(1 + parts) - 1)
    theirs = stats.sobol_indices(func=lambda u: g(u.T), n=4096, dists=[stats.uniform()] * 6, random_state=0)
    result = xpmc.sensitivity(g, [xpmc.Uniform()] * 6, n=4096 * 8, rng=0)
    assert_indices(result, first, total, abs(theirs.total_order - total).max() / 10)


def test_normal_inputs_in_any_order_and_a_large_constant(on):
    slopes = np.array([0.2, 0.9, 0.1, 0.5])
    whole = np.expm1(slopes @ slopes)
    first, total = np.expm1(slopes**2) / whole, -np.expm1(-(slopes**2)) * (whole + 1) / whole
    for dist in (xpmc.Normal(np.zeros(4)), xpmc.MultivariateNormal(0, np.eye(4))):
        assert_indices(
            xpmc.sensitivity(lambda z: 1e4 + xp(z).exp(z @ put(slopes, on)), dist, n=2**14, rng=0, **on),
            first,
            total,
            1e-4,
        )


def test_every_method_has_the_right_error_bar(method):
    method = None if method == "auto" else method
    runs = [xpmc.sensitivity(ishigami, CUBE, method=method, n=2**15, rng=seed) for seed in range(12)]
    z = [[(r.first.value - FIRST) / r.first.stderr, (r.total.value - TOTAL) / r.total.stderr] for r in runs]
    assert 0.55 < np.sqrt(np.mean(np.square(z))) < 1.6


@pytest.mark.parametrize("method", ["auto", "sobol"])
def test_an_input_that_does_nothing(method):
    result = xpmc.sensitivity(lambda x: x[:, 0] + 2 * x[:, 2], CUBE, method=method, atol=0.01, rng=0)
    assert_indices(result, [0.2, 0, 0.8], [0.2, 0, 0.8], 0.01)
    assert abs(result.total.value[1]) < 1e-14
    assert result.n < 2**19


@pytest.mark.parametrize("seed", range(6))
def test_an_idle_input_of_an_interpolated_model_raises_no_false_alarm(seed):
    result = xpmc.sensitivity(lambda x: x[:, 0] * x[:, 1] ** 4, xpmc.LogNormal(0, [0.4, 0.15, 0.2]), n=2**14, rng=seed)
    assert result.reliable
    assert abs(result.total.value[2]) < 1e-12


def test_a_kink_raises_no_false_alarm():
    result = xpmc.sensitivity(lambda u: u.max(axis=1), xpmc.Uniform(np.zeros(2), 1), rng=0)
    assert_indices(result, [0.4, 0.4], [0.6, 0.6], 0.01)


def test_inputs_of_any_kind():
    inputs = [xpmc.Poisson(2), stats.norm(0, 1), xpmc.Mixture([xpmc.Normal(-2), xpmc.Normal(2)])]
    shares = np.array([2, 1, 5]) / 8
    assert_indices(xpmc.sensitivity(lambda x: x.sum(axis=1), inputs, rng=0), shares, shares, 0.01)


def test_n_counts_every_evaluation_and_f_may_change_its_points():
    sizes = []

    def f(x):
        sizes.append(len(x))
        values, x[...] = ishigami(x), math.nan
        return values

    result = xpmc.sensitivity(f, CUBE, n=20_000, rng=0)
    assert 17_000 <= sum(sizes) == result.n <= 20_000
    assert_indices(result, FIRST, TOTAL, 1e-9)


def test_named_outputs_and_the_table():
    result = xpmc.sensitivity(lambda x, k: {"<b>": ishigami(x), "y": k * x[:, :2]}, CUBE, args=2.0, rng=0)
    result = pickle.loads(pickle.dumps(result))
    assert_indices(result["<b>"], FIRST, TOTAL, 1e-8)
    assert_indices(result["y"][1], [0, 1, 0], [0, 1, 0], 1e-8)
    assert repr(result["<b>"]).splitlines()[1].split()[:1] == ["[0]"]
    assert "0.31390519" in repr(result)
    assert "<b>" not in result._repr_html_()


def test_workers_and_a_checkpoint(tmp_path):
    first = xpmc.sensitivity(ishigami, CUBE, checkpoint=tmp_path / "run")
    sizes = []
    again = xpmc.sensitivity(lambda x: sizes.append(len(x)) or ishigami(x), CUBE, checkpoint=tmp_path / "run")
    assert (bits(again.total), again.total.stages) == (bits(first.total), ("tensor",))
    assert sum(sizes) < 300
    assert bits(xpmc.sensitivity(ishigami, CUBE, rng=first.total.seed, workers=2).total) == bits(first.total)


def test_a_resumed_run_still_warns_of_a_sum_over_the_block(tmp_path):
    for _ in range(2):
        f = lambda x: x[:, 0] + x[:, 1] * np.linalg.norm(x)
        unreliable("other points of its block", xpmc.sensitivity, f, CUBE, checkpoint=tmp_path / "run")


def test_faults_are_reported():
    unreliable("is constant", xpmc.sensitivity, lambda x: 1.0, CUBE, rng=0)
    unreliable("heavy tail", xpmc.sensitivity, lambda x: x.sum(axis=1), xpmc.Cauchy([0, 0]), rng=0)


@pytest.mark.parametrize("options", [{}, {"method": "tensor"}, {"method": "plain"}, {"dtype": "float32"}], ids=str)
def test_an_output_that_varies_only_by_round_off_is_called_constant(on, options):
    f = lambda x: {"flat": (192.53 + x[:, 0]) - x[:, 0], "slight": 1000 + x[:, 0] + 2 * x[:, 1]}
    inputs = xpmc.Uniform([0, 0], 300)
    result = unreliable("is constant.*flat", xpmc.sensitivity, f, inputs, n=2**12, rng=0, **options, **on)
    assert result["slight"].reliable
    assert_indices(result["slight"], [0.2, 0.8], [0.2, 0.8], 0.03)


def test_round_off_is_judged_by_the_type_that_f_returns():
    inputs = xpmc.Uniform([0, 0], 300)
    f = lambda x: (np.float32(192.53) + (own := x[:, 0].astype(np.float32))) - own
    unreliable("is constant", xpmc.sensitivity, f, inputs, n=2**12, rng=0)
    result = xpmc.sensitivity(lambda x: 1e14 + x[:, 0] + 2 * x[:, 1], inputs, n=2**12, rng=0)
    assert_indices(result, [0.2, 0.8], [0.2, 0.8], 0.03)


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize(("inputs", "method"), [(3, "auto"), (3, "stratified"), (8, "auto")])
def test_a_short_run_on_a_linear_model_holds_with_no_warning(inputs, method):
    slopes = np.arange(1.0, inputs + 1)
    call = lambda seed: xpmc.sensitivity(lambda z: z @ slopes, xpmc.Normal(0 * slopes), method=method, n=1024, rng=seed)
    runs, shares = [call(seed) for seed in range(30)], slopes**2 / (slopes @ slopes)
    assert sum(not run.reliable for run in runs) <= 2
    errors, halves = np.array([(r.total.value - shares, r.total.interval()[1] - r.total.value) for r in runs]).swapaxes(
        0, 1
    )
    assert np.mean(np.abs(errors) <= halves) > 0.88
    assert np.median(halves / errors.std(axis=0)) < 4.5


def test_an_input_that_matters_at_few_pairs_is_still_reported():
    f = lambda u: u[:, 0] + 0.1 * (u[:, 1] < 0.003)
    unreliable("A few points", xpmc.sensitivity, f, xpmc.Uniform([0, 0], 1), method="sobol", n=2**12, rng=0)


@pytest.mark.parametrize("power", [-0.1, -0.2, -0.35])
@pytest.mark.parametrize("interacts", [False, True])
def test_the_variance_past_an_interpolants_ends_is_in_the_error_bar(power, interacts):
    mean, square = 1 / (1 + power), 1 / (1 + 2 * power)
    spread = square - mean**2
    if interacts:
        f, first = lambda u: u[:, 0] * (1 - u[:, 1]) ** power, np.array([mean**2 / 12, spread / 4])
    else:
        f, first = lambda u: u[:, 0] + u[:, 1] ** power, np.array([1 / 12, spread])
    both = interacts * spread / 12
    first, total = np.array([first, first + both]) / (first.sum() + both)
    result = xpmc.sensitivity(f, xpmc.Uniform([0, 0], 1), n=2**14, rng=0)
    assert result.first.stages == ("tensor",)
    assert_indices(result, first, total, 10 * 1.5e-14 ** (1 + 2 * power) / spread)


@pytest.mark.parametrize("method", ["auto", "tensor"])
def test_under_jit_and_vmap(method):
    jax = pytest.importorskip("jax")
    call = lambda k: xpmc.sensitivity(
        lambda x: x[:, 0] + k * x[:, 1], xpmc.Uniform([0, 0], 1), method=method, n=2**14, rng=jax.random.key(0)
    )
    shares = np.array([[0.5, 0.5], [0.2, 0.8]])
    assert_indices(jax.jit(jax.vmap(call))(np.array([1.0, 2.0])), shares, shares, 0.01 if method == "auto" else 1e-9)


@pytest.mark.parametrize(
    "dist",
    [
        xpmc.Joint(xpmc.Normal([0, 0]), correlation=0.5),
        xpmc.MultivariateNormal(0, [[1, 0.5], [0.5, 1]]),
        [xpmc.Normal(), xpmc.Dirichlet([1, 1])],
        [xpmc.Normal(), xpmc.Sampler(lambda rng, n: rng.dirichlet([1, 1], n))],
        xpmc.BrownianMotion([1, 2]),
        xpmc.Mixture([CUBE, xpmc.Normal([9, 9, 9])]),
        xpmc.Posterior(CUBE, ishigami),
    ],
    ids=lambda dist: type(dist).__name__,
)
def test_dependent_inputs_are_refused(dist):
    with pytest.raises(ValueError, match="independent inputs"):
        xpmc.sensitivity(pytest.fail, dist)


def test_a_first_order_index_that_no_pair_hit_is_not_called_exact():
    """The second input changes f at some points, but hardly ever at both of a pair."""
    fails = lambda z: 1.0 * (z[:, 0] + 0.02 * z[:, 1] > 1)
    with pytest.warns(xpmc.ReliabilityWarning, match="A few points"):
        runs = [xpmc.sensitivity(fails, xpmc.Normal(np.zeros(3)), n=2**13, method="sobol", rng=s) for s in range(10)]
    unhit = [indices for indices in runs if indices.first.value[1] == 0 < indices.total.value[1]]
    assert unhit
    assert not any(indices.first[1].reliable for indices in unhit)
    assert all(indices.first[2].reliable and indices.first.value[2] == 0 for indices in runs)
