"""A learner that lives wholly in this file, and that the default takes up with no edit to the package."""

import numpy as np
import pytest

import xpmc
from tests.adaptive.support import Problem, assert_honest
from tests.support import assert_covers, bits, exp, xp
from xpmc._adaptive.pilot.stages import STAGES, Stage
from xpmc._adaptive.policy.scoring import Candidate
from xpmc._adaptive.policy.table import LEARNERS

pytestmark = pytest.mark.usefixtures("without_tensor")


class Shift(Stage):
    """Moves the normal scores by a vector."""

    tag, space, weight = "toy shift", "normal", "log"
    by: object

    def apply(self, be, points):
        return points + self.by[:, None], -(self.by @ points) - be.xp.sum(self.by**2) / 2

    def coarsening(self, be):
        return 1.0


class ShiftLearner:
    """Moves the points to the centre of mass of the terms, a few times over."""

    def learn(self, pilot):
        be = pilot.be

        def improve(index, shift):
            seen = pilot.round(pilot.net(index), shift)
            sizes, scores = seen.importance(), seen.drawn.in_space(be, "normal").values
            return Shift(by=shift.by + scores @ sizes / be.xp.sum(sizes))

        shift = pilot.repeat(improve, Shift(by=be.full((pilot.dimension,), 0.0)), 1, 4)
        return Candidate(shift, pilot.round(pilot.net(4), shift), pays=pilot.pays(0.3))


LOGNORMAL = Problem(lambda z: exp(xp(z).sum(z, axis=1) / 2), xpmc.Normal(np.zeros(6)), np.exp(0.75))


@pytest.fixture
def listed():
    LEARNERS.append(learner := ShiftLearner())
    yield
    if learner in LEARNERS:
        LEARNERS.remove(learner)


@pytest.mark.usefixtures("listed")
def test_the_default_chooses_it(on):
    est = LOGNORMAL(rng=0, **on)
    assert est.stages[0] == "toy shift"
    assert_covers(est, LOGNORMAL.exact)
    assert float(est.stderr) < 2e-5 * LOGNORMAL.exact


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
        LEARNERS.pop()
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
