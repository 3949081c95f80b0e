"""What a learner is shown, and what it may spend."""

import math

import numpy as np
import pytest
from scipy import stats

import xpmc
from tests.adaptive.support import BELLS, WAVE, Forced, decision
from tests.support import assert_covers, exp, host, xp
from xpmc._adaptive import methods
from xpmc._adaptive.pilot.protocols import Learner
from xpmc._adaptive.policy.table import POLICY, Row


def watch(estimator, *args, **options):
    """The baseline's points, and what was seen at them."""
    looks = []

    class Watcher(Learner):
        tag, kind = "watcher", "transform"

        def learn(self, pilot, survey):
            looks.append((host(pilot.baseline.drawn.values), pilot.baseline.observation))
            return "it only watches"

    estimator(*args, method=Forced((Watcher(),)), rng=0, **options)
    return looks[-1]


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_log_values_and_log_weights_come_apart_where_their_product_underflows(on):
    u, seen = watch(xpmc.expect, lambda z: -1e-200 * exp(z / 10), xpmc.Normal(), proposal=xpmc.Normal(60), **on)
    z = 60 + stats.norm.ppf(u)
    assert host(seen.log_f) == pytest.approx(z / 10 + math.log(1e-200))
    assert host(seen.log_weight) == pytest.approx(1800 - 60 * z)
    assert seen.margin is None


def test_a_failed_condition_is_a_weight_of_zero():
    u, seen = watch(xpmc.expect, exp, xpmc.Uniform(), given=lambda x: x > 0.25)
    assert np.array_equal(seen.log_weight, np.where(u > 0.25, 0, -np.inf))


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
@pytest.mark.parametrize(("side", "sign"), [({"above": 9.0}, -1), ({"below": -9.0}, 1)])
def test_an_event_that_is_never_hit_still_shows_its_margin(on, side, sign):
    u, seen = watch(xpmc.probability, lambda z: 1.5 * z, xpmc.Normal(), **side, **on)
    assert host(seen.margin) == pytest.approx(9 + sign * 1.5 * stats.norm.ppf(u))


class Greedy(Learner):
    tag, kind = "greedy", "transform"

    def learn(self, pilot, survey):
        while True:
            pilot.round(pilot.net(1))


@pytest.mark.parametrize("n", [2**14, 100_000])
def test_a_learner_that_asks_for_too_much_is_stopped_within_the_budget(monkeypatch, n):
    monkeypatch.setattr(methods, "POLICY", [*POLICY, Row(learner=Greedy())])
    seen = []
    est = BELLS._replace(f=lambda x: seen.append(len(x)) or BELLS.f(x))(n=n, rng=0)
    assert 0.85 * n <= est.n == sum(seen) <= n
    assert est.stages == ("map",)
    assert decision(est, "greedy")[2:] == ("declined", "it ran out of evaluations")
    assert_covers(est, BELLS.exact)


def test_f_may_overwrite_its_points():
    def overwrites(x):
        values = WAVE.f(x)
        x[...] = xp(x).nan
        return values

    assert WAVE._replace(f=overwrites)(rng=0).value == WAVE(rng=0).value
