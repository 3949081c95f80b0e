"""A run with keep=True gives all its evaluations, however it is carried out."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import xpmc
from tests.support import assert_covers, unreliable


def peak(x):
    return np.exp(-200 * ((x - 0.3) ** 2).sum(axis=1))


def run(f=peak, **options):
    return xpmc.integrate(f, [0, 0], [1, 1], **{"keep": True, "rng": 0} | options)


def assert_same(est, other):
    assert len(est.points) == est.n
    for name in ("x", "values", "weights"):
        assert np.array_equal(getattr(est.points, name), getattr(other.points, name))


def test_workers_change_nothing():
    options = {"f": np.cos, "n": 2**13, "block_size": 512, "method": "vegas"}
    alone = run(**options)
    assert_same(run(workers=2, **options), alone)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(run(workers=pool, **options), alone)


def test_a_run_that_starts_again_keeps_its_first_points_with_no_weight():
    seen = []
    est = run(lambda x: seen.append(x.copy()) or peak(x), rtol=1e-3)
    assert est.stages
    spent = est.explain().spent
    assert spent["before the pilot"] > 1000
    assert sorted(map(tuple, est.points.x)) == sorted(map(tuple, np.concatenate(seen)))
    assert not est.points.weights[: est.n - spent["estimate"]].any()
    assert est.points.weights.sum() == pytest.approx(est.value)
    assert_covers(est.points.mean(lambda x: x), 0.3)


@pytest.mark.parametrize("calls", [6, 40, 110])
@pytest.mark.parametrize("options", [{"n": 2**14}, {"rtol": 1e-3}], ids=["budget", "tolerance"])
def test_an_interrupted_run_resumes_with_all_its_points(tmp_path, monkeypatch, calls, options):
    monkeypatch.setattr("xpmc._engine.checkpoints.cache.WORTH_SAVING", 0)
    left, options = [calls], options | {"block_size": 128}

    def f(x):
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt
        return peak(x)

    with pytest.raises(KeyboardInterrupt):
        run(f, checkpoint=tmp_path / "run", **options)
    assert_same(run(f, checkpoint=tmp_path / "run", **options), run(**options))


def test_a_finished_checkpoint_is_read_extended_or_refused(tmp_path):
    options = {"checkpoint": tmp_path / "run", "method": "vegas", "n": 2**13}
    assert_same(run(**options), run(**options))
    longer = run(**options | {"n": 2**15})
    assert len(longer.points) == longer.n > 2**14
    assert longer.points.weights.sum() == pytest.approx(longer.value)
    with pytest.raises(ValueError, match="keep differ"):
        run(**options, keep=False)
    run(**(options := options | {"checkpoint": tmp_path / "bare"}), keep=False)
    with pytest.raises(ValueError, match="keep differ"):
        run(**options)


def test_many_outputs_are_refused_at_the_first_few_points():
    rows = []
    with pytest.raises(ValueError, match="keep=True holds up to"):
        run(lambda x: rows.append(len(x)) or np.zeros((len(x), 1000)), n=2**20)
    assert sum(rows) < 20


@pytest.mark.parametrize("outputs", [1, 8])
def test_a_run_to_a_tolerance_stops_within_the_limit(monkeypatch, outputs):
    monkeypatch.setattr("xpmc._engine.evaluation.room.MOST_KEPT", 2**18)
    est = unreliable("keep=True", run, lambda x: x[:, :1] + np.arange(outputs), rtol=1e-9, method="plain")
    assert 2**17 < len(est.points) * (2 + 2 * outputs + 2) <= 2**18
