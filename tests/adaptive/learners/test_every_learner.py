"""What every learner promises, alone and in each pair."""

import itertools

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.adaptive.support import ENGAGES, LEARNER, assert_honest, call, forced, wave
from tests.support import assert_covers, bits, xp

# A shift and a transport serve only large problems. Their own files hold them to the same promises.
TAGS = [tag for tag in LEARNER if tag not in ("shift", "transport")]
# An interpolant leaves nothing for a later stage, and it declines the rough weights of a map or a mixture.
PAIRS = [tags for tags in itertools.permutations(TAGS, 2) if not {"tensor", "laplace"} & set(tags)]
PAIRS += [("rotation", "tensor"), ("laplace", "map"), ("laplace", "mixture")]


def problem_for(tags):
    """One that both stages fit. A control that fits badly, which its trial would reject, skews the terms."""
    if tags == ("tensor",) or "laplace" in tags:
        return ENGAGES[tags[0]]
    if "tensor" in tags:
        return call(0)._replace(f=lambda z: call(0).f(z) + xp(z).sin(z[:, 0] - z[:, 1]) / 20)
    problem = wave({("rotation", "ridge"): 2, ("mixture", "ridge"): 3}.get(tags, 1))
    if "mixture" in tags:  # each lobe of a wave is a mode, and following them leaves nothing for another stage
        return problem._replace(f=lambda x: 1.5 + problem.f(x), exact=1.5 + problem.exact)
    return problem


def assert_as_on_numpy(problem, on, tags, **options):
    """With the same points, another backend inherits all that many runs on NumPy have shown."""
    est, expected = (problem(rng=xpmc.Portable(1), **options, **where) for where in (on, {"backend": "numpy"}))
    assert est.stages == expected.stages == tags
    assert_covers(est, problem.exact)
    assert abs(float(est) - expected.value) < 1e-3 * expected.stderr
    assert float(est.stderr) == pytest.approx(expected.stderr, rel=1e-3)
    assert est.n == expected.n


@pytest.mark.parametrize("tag", TAGS)
def test_the_default_chooses_it_and_gains_by_it(tag):
    problem = ENGAGES[tag]
    runs, without = ([problem(method=method, rng=seed) for seed in range(10)] for method in ("auto", "sobol"))
    if tag == "ridge":  # it serves only under a trace
        jax = pytest.importorskip("jax")
        runs = list(map(jax.jit(lambda key: problem(rng=key)), jax.random.split(jax.random.key(0), 10)))
    assert sum(est.stages[:1] == (tag,) for est in runs) >= 7
    assert stats.gmean([est.stderr for est in runs]) < stats.gmean([est.stderr for est in without]) / 2


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize("tag", TAGS)
def test_it_is_unbiased_with_an_honest_error(tag):
    runs = [ENGAGES[tag](method=forced(tag), n=2**14, rng=seed) for seed in range(100)]
    # Learning takes most of the time, and each further run with the same stage is as good a test of its error bar.
    runs += [ENGAGES[tag](method=runs[seed % 100].learned, n=2**13, rng=seed) for seed in range(100, 800)]
    assert {est.stages for est in runs} == {(tag,)}
    assert_honest(runs, ENGAGES[tag].exact)
    with pytest.raises(AssertionError):  # so many runs must notice error bars that are a quarter too small
        assert_honest([est._replace(stderr=0.75 * est.stderr) for est in runs], ENGAGES[tag].exact)


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize("tags", PAIRS, ids="+".join)
def test_so_is_each_pair(tags):
    runs = [problem_for(tags)(method=forced(*tags), n=2**14, rng=seed) for seed in range(100)]
    assert {est.stages for est in runs} == {tags}
    # No ridge fits the steps between a mixture's tiers, so the checks rightly flag some of those runs.
    assert_honest(runs, problem_for(tags).exact, reliable=0.7 if tags == ("mixture", "ridge") else 0.85)


@pytest.mark.parametrize("tag", TAGS)
def test_each_backend_learns_the_same(on, tag):
    assert_as_on_numpy(ENGAGES[tag], on, (tag,), method=forced(tag))


@pytest.mark.xdist_group("pairs")  # they share most of what JAX compiles
@pytest.mark.parametrize("tags", PAIRS, ids="+".join)
def test_each_backend_stacks_the_same(on, tags):
    assert_as_on_numpy(problem_for(tags), on, tags, method=forced(*tags))


@pytest.mark.parametrize("tags", [*((tag,) for tag in TAGS), *PAIRS], ids="+".join)
def test_workers_and_checkpoints_keep_the_bits(tags, tmp_path):
    problem, seen = problem_for(tags), []

    def interrupted(x):
        seen.append(len(x))
        if sum(seen) > 45_000:
            raise KeyboardInterrupt
        return problem.f(x)

    options = {"method": forced(*tags), "block_size": 2048, "rng": 0}
    with pytest.raises(KeyboardInterrupt):
        problem._replace(f=interrupted)(checkpoint=tmp_path / "run", **options)
    seen.clear()
    resumed = problem._replace(f=interrupted)(checkpoint=tmp_path / "run", workers=2, **options)
    assert (resumed.stages, bits(resumed)) == (tags, bits(problem(**options)))


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_the_default_stacks_where_that_pays():
    # The second direction keeps the first axis from deciding all.
    problem, seen = call(1), []
    problem = problem._replace(
        f=lambda z: call(1).f(z) * (1 + np.tanh(z[:, 0] - z[:, 1]) * np.tanh(z[:, 2] - z[:, 3]) / 50)
    )
    counted = problem._replace(f=lambda z: seen.append(len(z)) or problem.f(z))
    runs = [counted(rng=seed) for seed in range(100)]
    assert sum(est.n for est in runs) == sum(seen)
    assert all(0.85 * 2**16 <= est.n <= 2**16 for est in runs)
    assert_honest(runs, problem.exact)
    stacked = [est for est in runs if est.stages == ("rotation", "tensor")]
    assert len(stacked) > 70
    assert "with rotation + tensor" in repr(stacked[0])
    rotated = [problem(method=forced("rotation"), rng=seed).stderr for seed in range(20)]
    assert np.median([est.stderr for est in stacked]) < np.median(rotated)
