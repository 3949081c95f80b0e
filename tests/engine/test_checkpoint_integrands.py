"""A checkpoint tells apart problems that differ only where their answers come from."""

import numpy as np
import pytest

import xpmc
from tests.support import bits, xp

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
TEN, CUBE = xpmc.Normal(np.zeros(10)), xpmc.Uniform(np.zeros(4), 1)
DRAWN = xpmc.Sampler(lambda rng, n: rng.standard_normal((n, 10)))


def total(z):
    return xp(z).sum(z, axis=1)


def event(level, dist=TEN, **options):
    return xpmc.probability(lambda z: total(z) > level, dist, **options)


def bump(x, height):
    return height * np.maximum(0, 1 - total((x - 0.77) ** 2) / 0.15**2)


def one_of_many_outputs(change, **options):
    return xpmc.expect(lambda x: x[:, :1] + change * (np.arange(200) == 1), CUBE, **options | {"n": 512})


PAIRS = {
    "a far threshold": (event, 20, 12),
    "a nearby threshold": (event, 20, 20.01),
    "a threshold with nothing learned": (lambda t, **o: event(t, **o | {"method": "sobol"}), 9, 8.99),
    "a threshold of a sampler": (lambda t, **o: event(t, DRAWN, **o), 9, 8.99),
    "a rare miss": (lambda t, **o: event(t, **o | {"method": "plain"}), -9, -9.01),
    "a condition": (lambda t, **o: xpmc.expect(total, TEN, given=lambda z: total(z) > t, **o), 9, 9.01),
    "the second of two events": (
        lambda t, **o: xpmc.probability(lambda z: [z[:, 0] > 0, total(z) > t], TEN, **o | {"method": "plain"}),
        9,
        8.99,
    ),
    "a far payoff": (lambda t, **o: xpmc.expect(lambda z: np.maximum(total(z) - 20, 0) ** t, TEN, **o), 1, 2),
    "a peak": (lambda h, **o: xpmc.expect(lambda x: 1 + bump(x, h), CUBE, **o | {"method": "plain"}), 100, 101),
    "a likelihood's peak": (lambda h, **o: xpmc.expect(total, xpmc.Posterior(CUBE, lambda x: bump(x, h)), **o), 9, 10),
    "a peak far along an axis": (
        lambda c, **o: xpmc.integrate(lambda x: np.exp(-((x - c) ** 2)), -np.inf, np.inf, **o),
        300,
        301,
    ),
    "the tail of a quantile": (
        lambda c, **o: xpmc.quantile(lambda x: x[:, 0] + bump(x, c), CUBE, 0.9995, **o),
        100,
        200,
    ),
    "the bulk under a huge tail": (
        lambda c, **o: xpmc.expect(lambda z: c + 1e30 * (np.abs(z).max(axis=1) > 4.7), TEN, **o | {"n": 512}),
        1,
        2,
    ),
    "one of many outputs": (one_of_many_outputs, 0, 1),
}


@pytest.mark.parametrize("name", PAIRS)
def test_the_same_problem_resumes_and_a_similar_one_is_refused(name, tmp_path):
    (call, first, second), path = PAIRS[name], tmp_path / "run.xpmc"
    options = {"n": 2**14, "rng": 0, "checkpoint": path}
    assert bits(call(first, **options)) == bits(call(first, **options))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another integrand"):
        call(second, **options)
    assert path.read_bytes() == before


def test_each_backend_refuses_another_threshold(on, tmp_path):
    options = {"n": 2**13, "method": "plain", "rng": 0, "checkpoint": tmp_path / "run.xpmc", **on}
    assert bits(event(8, **options)) == bits(event(8, **options))
    with pytest.raises(ValueError, match="another integrand"):
        event(7.99, **options)


def test_an_interrupted_and_extended_run_still_refuses_another_threshold(tmp_path):
    options, sizes = {"method": "plain", "block_size": 4096, "rng": 0, "checkpoint": tmp_path / "run.xpmc"}, []

    def interrupted(z):
        sizes.append(len(z))
        if sum(sizes) > 20_000:
            raise KeyboardInterrupt
        return total(z) > 9

    with pytest.raises(KeyboardInterrupt):
        xpmc.probability(interrupted, TEN, n=2**15, **options)
    for n in (2**15, 2**16):
        with pytest.raises(ValueError, match="another integrand"):
            event(8.99, n=n, **options)
        event(9, n=2 * n, **options)


def test_recognising_an_integrand_takes_few_evaluations(tmp_path):
    sizes, options = [], {"n": 2**18, "block_size": 1024, "method": "plain", "rng": 0}
    f = lambda z: sizes.append(len(z)) or total(z) > 9
    est = xpmc.probability(f, TEN, checkpoint=tmp_path / "run.xpmc", **options)
    assert sum(sizes) - est.n < 100
    assert bits(est) == bits(xpmc.probability(f, TEN, **options))
