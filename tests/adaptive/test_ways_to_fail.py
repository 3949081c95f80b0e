"""An event that can happen in several ways loses none of them silently, whatever the scale of its margin."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import xpmc

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")


def normals(dimension):
    return xpmc.Normal(np.zeros(dimension))


def assert_whole(runs, exact, reliable, within):
    """So large a share of the runs is reliable, and all but one in twenty of those are `within` this share."""
    errors = [abs(est.value / exact - 1) for est in runs if est.reliable]
    assert len(errors) >= reliable * len(runs)
    assert sum(error > within for error in errors) <= len(runs) // 20
    assert np.median([est.stderr for est in runs]) < within * exact / 2


@pytest.mark.parametrize("scale", [lambda t: t, np.exp, lambda t: np.exp(t * abs(t) / 2)], ids=["z", "exp", "Pareto"])
def test_the_scale_of_a_margin_does_not_matter(scale):
    """Each of the six members holds a sixth."""
    largest = lambda z: scale(z.max(axis=1))
    runs = [xpmc.probability(largest, normals(6), above=scale(5.0), n=2**14, rng=seed) for seed in range(20)]
    assert_whole(runs, -math.expm1(6 * special.log_ndtr(5)), reliable=0.6, within=0.1)


def test_a_margin_leads_to_twelve_ways():
    runs = [xpmc.probability(lambda z: z.max(axis=1), normals(12), above=4.5, rng=seed) for seed in range(5)]
    assert_whole(runs, -math.expm1(12 * special.log_ndtr(4.5)), reliable=0.6, within=0.04)


def test_a_design_point_with_no_mass_is_not_believed():
    """A two-sided t test is two cones whose tips meet near the origin. The lesser holds an eighth."""
    count, shift, critical = 17, 0.27, 7.15
    statistic = lambda x: math.sqrt(count) * abs(x.mean(axis=1)) / x.std(axis=1, ddof=1)
    passes = lambda r: stats.chi.pdf(r, count - 1) * special.ndtr(np.array([shift, -shift]) - critical * r / 4).sum()
    readings = xpmc.Normal(np.full(count, shift / math.sqrt(count)))
    runs = [xpmc.probability(statistic, readings, above=critical, rng=seed) for seed in range(8)]
    assert_whole(runs, integrate.quad(passes, 0, 9, epsabs=0)[0], reliable=0.5, within=0.07)


def test_a_short_run_keeps_the_slight_side_of_a_condition():
    """That side holds 4% of the mass, and lowers the mean by 8%."""
    score = lambda z: z.sum(axis=1) / math.sqrt(8)
    is_far = lambda z: (score(z) > 3.5) | (score(z) < -4.26)
    runs = [xpmc.expect(score, normals(8), given=is_far, n=8192, rng=seed) for seed in range(40)]
    exact = (stats.norm.pdf(3.5) - stats.norm.pdf(4.26)) / (special.ndtr(-3.5) + special.ndtr(-4.26))
    assert_whole(runs, exact, reliable=0.6, within=0.04)


def test_a_rare_event_under_a_broad_condition_has_ways_of_its_own():
    strengths = np.array([4.5, 4.6, 4.7])
    margin, is_met = lambda z: (strengths - z[:, :3]).min(axis=1), lambda z: z[:, 3] + z[:, 4] > 1
    runs = [xpmc.probability(margin, normals(6), below=0, given=is_met, rng=seed) for seed in range(20)]
    assert_whole(runs, -math.expm1(special.log_ndtr(strengths).sum()), reliable=0.6, within=0.1)


def test_near_misses_that_break_the_condition_do_not_guide_the_search():
    """A part is too large, although its noisy check passed."""
    passed, inputs = lambda x: x.sum(axis=1) < 2.8, xpmc.Normal([0, 0], [1, 0.15])
    bad = integrate.quad(lambda t: stats.norm.pdf(t) * special.ndtr((2.8 - t) / 0.15), 3, 5)[0]
    runs = [xpmc.probability(lambda x: x[:, 0], inputs, above=3, given=passed, rng=seed) for seed in range(8)]
    assert np.median([abs(est.value * special.ndtr(2.8 / math.hypot(1, 0.15)) / bad - 1) for est in runs]) < 0.03


def test_one_hit_of_a_condition_is_no_reason_to_drop_the_search():
    """The first look of about a third of these runs has just one hit, so its ratio has no spread."""
    runs = [xpmc.expect(lambda z: z[:, 0], normals(2), given=lambda z: z[:, 0] > 2.7, n=8192, rng=s) for s in range(20)]
    assert all(est.stages for est in runs)
