"""`Estimate.explain`."""

import pickle
import shutil

import numpy as np
import pytest

import xpmc
from tests.adaptive.support import BELLS, CREASE, ENGAGES, LEARNER, PEAK, WAVE, call, decision
from tests.released import calls_2, objects
from tests.released.calls import Counter
from tests.support import xp

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
CUBE, FOUR = xpmc.Uniform(np.zeros(3), 1), xpmc.Normal(np.zeros(4))
POSTERIOR = xpmc.Posterior(xpmc.Normal([0, 0]), lambda x: -50 * ((x - 2) ** 2).sum(axis=1))
BROADER = xpmc.Posterior(xpmc.Normal(np.zeros(3)), lambda x: -20 * ((x - 1) ** 2).sum(axis=1))


def total(x):
    return xp(x).sum(x, axis=1)


def kept(est):
    return tuple(row.stage for row in est.explain().decisions if row.outcome == "kept")


CALLS = {
    **{name: lambda count, p=p: p._replace(f=lambda x: p.f(count(x)))(rng=0) for name, p in ENGAGES.items()},
    "stacked": lambda count: xpmc.expect(lambda z: call(0).f(count(z)), call(0).dist, rng=0),
    "event": lambda count: xpmc.probability(lambda z: total(count(z)), FOUR, above=9, rng=0),
    "never hit": lambda count: xpmc.probability(lambda z: total(count(z)) > 1e9, FOUR, rng=0),
    "open axis": lambda count: xpmc.integrate(lambda x: np.exp(-count(x) / 1e6), 0, np.inf, rng=0),
    "tolerance": lambda count: xpmc.expect(lambda x: BELLS.f(count(x)), BELLS.dist, rtol=1e-3, rng=0),
    "ratio": lambda count: xpmc.expect(lambda x: total(count(x)), POSTERIOR, rng=0),
    "tail of a posterior": lambda count: xpmc.quantile(lambda x: total(count(x)), POSTERIOR, 0.995, rng=0),
    "tail with probes": lambda count: xpmc.quantile(lambda x: count(x)[:, 0], BROADER, 0.999, rng=0),
    "indices of a peak": lambda count: xpmc.sensitivity(lambda x: PEAK.f(count(x)), PEAK.dist, rng=0).total,
    "far quantile": lambda count: xpmc.quantile(lambda x: total(count(x)), FOUR, 0.9999, rng=0),
    "indices": lambda count: xpmc.sensitivity(lambda x: total(count(x)) ** 2, CUBE, rng=0).first,
    "indices with a map": lambda count: xpmc.sensitivity(lambda x: total(count(x)), CUBE, method="vegas", rng=0).first,
    "brief": lambda count: xpmc.expect(lambda x: WAVE.f(count(x)), CUBE, n=4000, rng=0),
    "no pilot": lambda count: xpmc.expect(lambda x: WAVE.f(count(x)), CUBE, n=500, rng=0),
    "reused": lambda count: xpmc.expect(lambda x: PEAK.f(count(x)), PEAK.dist, method=PEAK(rng=1).learned, rng=0),
    "neyman": lambda count: xpmc.expect(lambda x: total(count(x)), CUBE, method=xpmc.Stratified(3, "neyman"), rng=0),
}
PRELIMINARIES = {"ratio": 16, "tail of a posterior": 4096, "tail with probes": 4096, "far quantile": 7168}


@pytest.mark.parametrize("name", CALLS)
def test_it_accounts_for_every_evaluation_and_every_stage(name):
    est = CALLS[name](counter := Counter())
    why = est.explain()
    assert sum(why.spent.values()) == est.n == counter.points
    assert min(why.spent.values()) > 0
    # What is not accounted for is put down to these two, so they are checked apart.
    assert why.spent.get("other preliminaries", 0) == PRELIMINARIES.get(name, 0)
    assert est.diagnostics.ess.max() == why.spent["estimate"] or name.startswith(("ratio", "tail", "far", "indices"))
    assert sum(row.evaluations for row in why.decisions) == why.spent.get("learners", 0)
    assert all(row.outcome in ("kept", "lost", "declined", "not tried") and row.reason for row in why.decisions)
    assert kept(est) == (() if name == "reused" else est.stages)
    assert pickle.loads(pickle.dumps(est)).explain() == pickle.loads(pickle.dumps(why)) == why


def test_every_learner_has_a_row_under_the_default(on):
    est = BELLS(rng=0, **on)
    assert [row.stage for row in est.explain().decisions][: len(LEARNER)] == list(LEARNER)
    assert kept(est) == est.stages == ("map",)
    assert "2,048 points in 4 dimensions. The terms are peaked" in est.explain().summary


def test_every_method_says_something(method):
    why = WAVE(method=method, n=2**13, rng=0).explain()
    assert bool(why.decisions) == (method in ("auto", "vegas", "tempered"))
    assert str(why).startswith(why.summary)
    assert f"estimate {why.spent['estimate']:,}" in str(why)


def fails_far_out(z):
    if np.abs(z).max() > 6:
        raise ValueError("out of range")
    return total(z) > 30


@pytest.mark.parametrize(
    ("run", "tag", "outcome", "reason"),
    [
        (lambda: WAVE(n=1780, rng=0), "tensor", "not tried", "needs 1,781 evaluations, and had 1,780"),
        (lambda: WAVE(n=7123, rng=0), "map", "not tried", "needs 7,124"),
        (lambda: WAVE(rng=0), "map", "not tried", "the tensor left nothing"),
        (lambda: WAVE(dtype="float32", rng=0), "tensor", "not tried", "float32"),
        (lambda: WAVE(method="tempered", n=500, rng=0), "mixture", "not tried", "too small"),
        (lambda: xpmc.expect(total, xpmc.Normal(np.zeros(600)), n=2**12, rng=0), "map", "not tried", "memory"),
        (lambda: xpmc.expect(lambda x: abs(total(x) - 1.5), CUBE, rng=0), "tensor", "declined", "rank"),
        (lambda: xpmc.expect(lambda x: (1e7 * total(x)) % 1, CUBE, rng=0), "rotation", "lost", "and needed under"),
        (lambda: xpmc.probability(fails_far_out, FOUR, rng=0), "mixture", "declined", "f raised an error"),
        (lambda: xpmc.probability(lambda z: z > 1e9, xpmc.Normal(), rng=0), "mixture", "declined", "no point"),
        (lambda: xpmc.integrate(lambda x: total(x) ** -1.5, [0, 0], 1, rng=0), "mixture", "kept", "singular"),
    ],
)
def test_it_names_the_cause(run, tag, outcome, reason):
    row = decision(run(), tag)
    assert row.outcome == outcome
    assert reason in row.reason


def test_parts_and_formulas_of_one_run_keep_it_and_combinations_do_not():
    est, other = (xpmc.expect(lambda x: {"a": WAVE.f(x)}, CUBE, rng=seed) for seed in (0, 1))
    assert est["a"].explain() == np.exp(2 * est["a"]).explain() == est.explain()
    for combined in (est["a"] + other["a"], xpmc.merge(est, other), xpmc.mean(np.arange(50.0) % 7)):
        assert "no record" in str(combined.explain())
        assert combined.explain().decisions == ()


def test_a_checkpoint_keeps_it(tmp_path):
    run = lambda count, **more: xpmc.expect(lambda x: CREASE.f(count(x)), CUBE, block_size=2048, rng=0, **more)
    with pytest.raises(KeyboardInterrupt):
        run(Counter(60_000), checkpoint=tmp_path / "run")
    assert run(counter := Counter(), checkpoint=tmp_path / "run").explain() == run(Counter()).explain()
    assert counter.points < 10_000


def test_what_an_earlier_release_stored_says_that_it_has_no_reasons(tmp_path):
    path = shutil.copy(calls_2.DATA / "tensor.xpmc", tmp_path / "run")
    resumed = calls_2.CALLS["tensor"](Counter(), checkpoint=path)
    assert "not the reasons" in resumed.explain().summary
    assert sum(resumed.explain().spent.values()) == resumed.n
    assert "no record" in str(pickle.loads(objects.file_of("stage", "map").read_bytes()).explain())


def test_the_indices_count_their_audit_and_say_when_their_fit_was_stored(tmp_path):
    run = lambda: xpmc.sensitivity(PEAK.f, PEAK.dist, checkpoint=tmp_path / "run", rng=0).explain()
    first, resumed = run(), run()
    assert first.spent["audit"] > resumed.spent["audit"] > 0  # the stored fit's own audit counts as part of it
    assert sum(first.spent.values()) == sum(resumed.spent.values())
    assert [row.outcome for row in first.decisions] == ["kept"]
    assert "checkpoint" in resumed.summary


def test_html_is_escaped():
    why = WAVE(rng=0).explain()
    html = type(why)("<b>", (why.decisions[0]._replace(stage="<i>"),), {"<u>": 1})._repr_html_()
    assert all(f"&lt;{tag}&gt;" in html and f"<{tag}>" not in html for tag in "biu")


def test_under_a_trace_it_says_what_is_known_and_afterwards_what_was_kept():
    jax, inside = pytest.importorskip("jax"), []
    est = jax.jit(lambda key: inside.append((est := WAVE(rng=key)).explain()) or est)(jax.random.key(0))
    outcomes = {row.stage: row.outcome for row in inside[0].decisions}
    assert outcomes == dict.fromkeys(LEARNER, "not tried") | dict.fromkeys(("map", "rotation", "ridge"), "on trial")
    assert "trace" in inside[0].summary
    assert kept(est) == est.stages == ("ridge",)
    assert decision(est, "map").outcome == "lost"
    assert sum(est.explain().spent.values()) == sum(inside[0].spent.values()) == est.n


def test_it_changes_no_pytree_and_is_never_taken_for_that_of_another_run():
    jax = pytest.importorskip("jax")
    runs = [
        p(method="vegas", n=2**12, rng=jax.random.key(0))
        for p in (PEAK._replace(f=total), PEAK._replace(f=lambda x: 1 + total(x)))
    ]
    assert runs[0].explain() != runs[1].explain()
    assert jax.tree.structure(runs[0]) == jax.tree.structure(runs[1])
    assert jax.device_get(runs[1]).explain() == runs[1].explain()
    same = jax.jit(lambda est: est)
    assert ["no record" in str(same(est).explain()) for est in runs] == [True, True]
