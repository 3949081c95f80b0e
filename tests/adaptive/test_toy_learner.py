"""A learner that lives wholly in this file, and that the default takes up with no edit to the package."""

import re

import numpy as np
import pytest

import xpmc
from tests.adaptive.support import Problem, assert_honest, decision
from tests.support import assert_covers, bits, exp, xp
from xpmc._adaptive.pilot.protocols import Candidate, Learner
from xpmc._adaptive.pilot.stages import STAGES, Stage
from xpmc._adaptive.policy.table import POLICY, Row
from xpmc._backends import Static

pytestmark = pytest.mark.usefixtures("without_tensor")


class Shift(Stage):
    """Moves the normal scores by a vector."""

    tag, space, weight = "toy shift", "normal", "log"
    by: object

    def apply(self, be, points):
        return points + self.by[:, None], -(self.by @ points) - be.xp.sum(self.by**2) / 2

    def log_weight_at(self, be, images):
        return be.xp.sum(self.by**2) / 2 - self.by @ images

    def coarsening(self, be):
        return 1.0


class ShiftLearner(Learner):
    """Moves the points to the centre of mass of the terms, once for each round but the last."""

    tag, kind = Shift.tag, "transform"
    least: Static[int] = 1000

    def least_budget(self, dimension):
        return self.least

    def learn(self, pilot, survey):
        be, last = pilot.be, pilot.rounds - 1

        def moved(shift, seen):
            sizes, scores = seen.importance(), seen.drawn.in_space(be, "normal").values
            return Shift(by=shift.by + scores @ sizes / be.xp.sum(sizes))

        shift = moved(Shift(by=be.full((pilot.dimension,), 0.0)), pilot.baseline)
        shift = pilot.repeat(lambda i, shift: moved(shift, pilot.round(pilot.net(i), shift)), shift, 2, last)
        return Candidate(shift, pilot.round(pilot.net(last), shift), pays=pilot.pays(0.3))


class Slope(Stage):
    """A multiple of the first coordinate."""

    tag = "toy slope"
    by: object

    def centered(self, be, u):
        return self.by * (u[0, :] - 0.5)

    def round_off(self, be):
        return 1e-15


class SlopeLearner(Learner):
    tag, kind = Slope.tag, "control"

    def learn(self, pilot, survey):
        be, seen, baseline = pilot.be, pilot.round(pilot.net(1)), pilot.baseline
        slope = Slope(by=12 * be.xp.mean(seen.target() * (seen.drawn.values[0, :] - 0.5)) * 2 ** seen.log_scale[0])
        return Candidate(
            slope, baseline.less(slope.centered(be, baseline.drawn.values) / 2 ** baseline.log_scale[0]), 1
        )


LOGNORMAL = Problem(lambda z: exp(xp(z).sum(z, axis=1) / 2), xpmc.Normal(np.zeros(6)), np.exp(0.75))


@pytest.fixture
def enlist():
    before = list(POLICY)
    yield lambda learner: POLICY.append(Row(learner=learner))
    POLICY[:] = before


@pytest.fixture
def listed(enlist):
    enlist(ShiftLearner())


@pytest.mark.usefixtures("listed")
def test_the_default_chooses_it_and_says_so(on):
    est = LOGNORMAL(rng=0, **on)
    assert est.stages[0] == "toy shift"
    assert_covers(est, LOGNORMAL.exact)
    assert float(est.stderr) < 2e-5 * LOGNORMAL.exact
    assert decision(est, "toy shift")[1:3] == (4 * 2048, "kept")
    assert re.search(r"(?m)^toy shift +8,192 +kept +its trial had", str(est.explain()))


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize("least", [32, 100, 1000, 1781, 5000, 20_000])
def test_it_is_offered_at_every_budget_that_it_declares_and_at_no_other(enlist, least):
    enlist(ShiftLearner(least=least))
    for n in (32, 50, 99, 100, 500, 999, 1000, 1780, 1781, 4999, 5000, 7124, 19_999, 20_000):
        counts = []
        est = LOGNORMAL._replace(f=lambda z, counts=counts: counts.append(len(z)) or LOGNORMAL.f(z))(n=n, rng=0)
        row = decision(est, "toy shift")
        assert est.n == sum(counts) <= n
        if n < least:
            assert row == ("toy shift", 0, "not tried", f"it needs {least:,} evaluations, and had {n:,}")
        else:
            assert row.outcome in ("kept", "lost")
            assert row.evaluations > 0


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda f, dist: xpmc.expect(f, dist, rng=0), None),
        (lambda f, dist: xpmc.expect(f, dist, bins=(f, [0, 1, 2]), rng=0), "bins or quantiles"),
        (lambda f, dist: xpmc.quantile(f, dist, 0.5, rng=0), "bins or quantiles"),
        (lambda f, dist: xpmc.expect(f, dist, given=lambda x: x[:, 1] > 0.5, rng=0), "ratio"),
        (lambda f, dist: xpmc.expect(f, dist, controls=xpmc.Controls([(f, 1)], coefficients=0.5), rng=0), "given"),
    ],
    ids=["mean", "bins", "quantile", "ratio", "coefficients"],
)
def test_a_control_is_left_out_where_its_kind_is_not_allowed(enlist, call, reason):
    enlist(SlopeLearner())
    enlist(ShiftLearner())
    est = call(lambda x: x.sum(axis=1), xpmc.Uniform(np.zeros(2), 1))
    control = decision(est, "toy slope")
    assert (control.outcome == "not tried") == (control.evaluations == 0) == (reason is not None)
    assert (reason or "") in control.reason
    assert reason is None or decision(est, "toy shift").evaluations > 0


@pytest.mark.usefixtures("listed")
def test_it_is_unbiased_with_an_honest_error():
    runs = [LOGNORMAL(n=2**14, rng=seed) for seed in range(100)]
    assert sum("toy shift" in est.stages for est in runs) > 90
    assert_honest(runs, LOGNORMAL.exact)


@pytest.mark.usefixtures("listed")
def test_it_runs_under_jit():
    jax = pytest.importorskip("jax")
    est = jax.jit(lambda key: LOGNORMAL(rng=key))(jax.random.key(0))
    assert est.stages == ("toy shift",)
    assert_covers(est, LOGNORMAL.exact)
    assert float(est.stderr) < 2e-5 * LOGNORMAL.exact
    assert decision(est, "toy shift").outcome == "kept"


@pytest.mark.usefixtures("listed")
def test_it_is_left_out_of_a_trace_if_it_says_that_it_cannot(monkeypatch):
    jax = pytest.importorskip("jax")
    monkeypatch.setattr(ShiftLearner, "traceable", False)
    seen = []
    jax.eval_shape(lambda key: seen.append(LOGNORMAL(n=4096, rng=key)), jax.random.key(0))
    assert decision(seen[0], "toy shift")[1:3] == (0, "not tried")
    assert "trace" in decision(seen[0], "toy shift").reason


def interrupt(path, after):
    seen = []

    def f(z):
        seen.append(len(z))
        if sum(seen) > after:
            raise KeyboardInterrupt
        return LOGNORMAL.f(z)

    return LOGNORMAL._replace(f=f)(n=2**17, block_size=2048, rng=0, checkpoint=path)


@pytest.mark.usefixtures("listed")
@pytest.mark.parametrize("still_listed", [True, False])
def test_a_stored_run_resumes_with_it_whatever_the_default_would_choose_now(tmp_path, still_listed):
    whole = interrupt(None, np.inf)
    with pytest.raises(KeyboardInterrupt):
        interrupt(tmp_path / "run", 100_000)
    if not still_listed:
        POLICY.pop()
    resumed = interrupt(tmp_path / "run", 50_000)
    assert resumed.stages[0] == "toy shift"
    assert bits(resumed) == bits(whole)


def test_a_run_stored_before_it_was_listed_resumes_without_it(tmp_path, request):
    whole = interrupt(None, np.inf)
    with pytest.raises(KeyboardInterrupt):
        interrupt(tmp_path / "run", 100_000)
    request.getfixturevalue("listed")
    assert bits(interrupt(tmp_path / "run", 50_000)) == bits(whole) != bits(interrupt(None, np.inf))


@pytest.mark.usefixtures("listed")
def test_a_release_that_lacks_the_stage_refuses_the_file(tmp_path, monkeypatch):
    interrupt(path := tmp_path / "run", np.inf)
    monkeypatch.delitem(STAGES, "toy shift")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="'toy shift', that needs a newer xpmc"):
        interrupt(path, np.inf)
    assert path.read_bytes() == before
