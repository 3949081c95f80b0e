import json
import math
import subprocess
import sys
import time

import numpy as np
import pytest

import xpmc
from tests.support import ROOT, assert_covers, bits, exp


class Counted:
    """An integrand that counts its points, and is interrupted after `limit` of them."""

    def __init__(self, limit=np.inf):
        self.points, self.limit = 0, limit

    def __call__(self, x):
        self.points += x.shape[0]
        if self.points > self.limit:
            raise KeyboardInterrupt
        return exp(x[:, 0] * x[:, 1] * x[:, 2])


def run(f=None, **options):
    options = {"n": 200_000, "block_size": 2048, "method": "plain", "rng": 0, **options}
    return xpmc.integrate(f or Counted(), np.zeros(3), options.pop("b", 1), **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.xpmc"


@pytest.mark.parametrize(
    "extras",
    [{}, {"trace": True, "cov": True, "proposal": xpmc.Beta([1.2] * 3, 1), "controls": [(lambda x: x[:, 0], 0.5)]}],
)
def test_an_interrupted_run_resumes_to_the_same_bits(method, path, extras):
    with pytest.raises(KeyboardInterrupt):
        run(Counted(120_000), method=method, checkpoint=path, **extras)
    assert bits(run(Counted(90_000), method=method, checkpoint=path, workers=2, **extras)) == bits(
        run(method=method, **extras)
    )


def test_each_backend_resumes(on, path):
    f = lambda x: exp(x[:, 0])
    run(f, n=20_480, checkpoint=path, **on)
    assert float(run(f, n=40_960, checkpoint=path, **on)) == pytest.approx(float(run(f, n=40_960, **on)), rel=1e-14)


def test_a_larger_n_extends_the_run(method, path):
    first, f = run(method=method, checkpoint=path), Counted()
    longer = run(f, method=method, checkpoint=path, n=800_000)
    assert 680_000 <= longer.n <= 800_000
    assert f.points < longer.n - 0.9 * first.n
    assert_covers(longer, sum(1 / (math.factorial(k) * (k + 1) ** 3) for k in range(20)))


def test_a_short_run_extends_in_calls_of_a_good_size(path):
    sizes = []
    for n in (1000, 2**22):
        run(lambda x: sizes.append(len(x)) or x[:, 0], n=n, block_size=None, checkpoint=path)
    assert len(sizes) < 200


def test_blocks_of_an_extended_run_keep_room_for_the_outputs(path):
    for n in (4096, 200_000):
        run(lambda x: x[:, :1] + np.zeros(300), n=n, block_size=None, checkpoint=path)
    with np.load(path) as archive:
        points = json.loads(archive["header"].tobytes())["state"]["fields"]["point_set"]["fields"]
    assert points["full"] * 300 <= 2**22


def test_equal_points_are_each_evaluated(path):
    """An integrand may be a simulation, which gives another value each time."""
    calls = []
    xpmc.expect(lambda x: calls.append(x) or x, xpmc.Discrete([0, 1]), n=250, vectorized=False, rng=0, checkpoint=path)
    assert len(calls) >= 240


def test_another_rare_event_is_another_integrand(path):
    options = {"n": 2**17, "method": "plain", "rng": 0, "checkpoint": path}
    xpmc.probability(lambda z: abs(z) > 3.2, xpmc.Normal(), **options)
    with pytest.raises(ValueError, match="another integrand"):
        xpmc.probability(lambda z: z > 3.2, xpmc.Normal(), **options)


def test_swapped_known_values_are_other_settings(path):
    first, second = (lambda x: x[:, 0]), (lambda x: x[:, 1] ** 2)
    run(controls=[(first, 1 / 2), (second, 1 / 3)], checkpoint=path)
    with pytest.raises(ValueError, match="controls differ"):
        run(controls=[(first, 1 / 3), (second, 1 / 2)], checkpoint=path)


def test_a_tighter_tolerance_extends_the_run(path):
    options, f = {"n": None, "block_size": None}, Counted()
    loose = run(checkpoint=path, rtol=1e-3, **options)
    assert bits(tight := run(f, checkpoint=path, rtol=4e-4, **options)) == bits(run(rtol=4e-4, **options))
    assert f.points < tight.n - 0.9 * loose.n


def test_a_run_with_no_seed_takes_the_stored_one(path):
    assert bits(run(rng=None, checkpoint=path)) == bits(run(Counted(3000), rng=None, checkpoint=path))


SCRIPT = """
import sys, time, numpy as np, xpmc
from xpmc._engine.checkpoints import resuming as checkpoint
checkpoint.SAVE_INTERVAL = 0.0
f = lambda x: time.sleep(0.004) or np.exp(x[:, 0] * x[:, 1] * x[:, 2])
xpmc.integrate(f, np.zeros(3), 1, n=2**21, block_size=2048, method=sys.argv[2], rng=0, checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("method", ["plain", "auto"])
def test_a_killed_run_resumes_to_the_same_bits(path, method):
    for delay in (0, 0.013, 0.05, 0.11):
        before = path.exists() and path.read_bytes()
        with subprocess.Popen([sys.executable, "-c", SCRIPT, path, method], cwd=ROOT) as process:
            while process.poll() is None and (path.exists() and path.read_bytes()) == before:
                time.sleep(0.002)
            time.sleep(delay)
            process.kill()
        assert process.returncode < 0
    f = Counted()
    assert bits(run(f, n=2**21, method=method, checkpoint=path)) == bits(whole := run(n=2**21, method=method))
    assert 1000 < f.points < whole.n


@pytest.fixture
def every_slice_is_slow(monkeypatch):
    monkeypatch.setattr("xpmc._engine.checkpoints.cache.WORTH_SAVING", 0.0)
    monkeypatch.setattr("xpmc._engine.parallel.scheduler.SLOW_BLOCK", 0.0)


@pytest.mark.usefixtures("every_slice_is_slow")
@pytest.mark.parametrize("stops", [(7_000, 30_000), (60_000,)])
@pytest.mark.parametrize("extras", [{}, {"proposal": xpmc.Beta([1.2] * 3, 1), "controls": [(lambda x: x[:, 0], 0.5)]}])
def test_an_expensive_run_keeps_its_pilots_and_part_of_a_block(method, path, stops, extras):
    options = {"method": method, "n": 2**16, "block_size": None, **extras}
    for limit in stops:
        with pytest.raises(KeyboardInterrupt):
            run(Counted(limit), checkpoint=path, **options)
    f, whole = Counted(), run(**options)
    assert bits(run(f, checkpoint=path, **options)) == bits(whole)
    assert f.points < whole.n - sum(stops) + 4300 * len(stops)  # each stop loses a slice at most


@pytest.mark.usefixtures("every_slice_is_slow")
@pytest.mark.parametrize("workers", [1, 3])
def test_an_expensive_run_of_many_blocks_resumes_within_one(path, workers):
    options = {"n": 2**21, "block_size": None, "workers": workers}
    with pytest.raises(KeyboardInterrupt):
        run(Counted(2**20 + 2**17 - 1), checkpoint=path, **options)
    assert bits(run(f := Counted(), checkpoint=path, **options)) == bits(run(**options))
    assert f.points < (2**20 if workers == 1 else 2**20 + 2**18)


@pytest.mark.usefixtures("every_slice_is_slow")
def test_a_run_of_one_point_at_a_time_resumes(path):
    def pointwise(limit, **options):
        counted = Counted(limit)
        return run(lambda x: counted(x[None])[0], n=1000, block_size=None, vectorized=False, **options)

    with pytest.raises(KeyboardInterrupt):
        pointwise(600, checkpoint=path)
    assert bits(pointwise(450, checkpoint=path)) == bits(pointwise(1000))


def test_a_finished_file_is_small(method, path):
    run(method=method, n=2**20, block_size=None, checkpoint=path)
    assert path.stat().st_size < 150_000


def newer(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def flipped(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (None, {"rng": 1}, "rng differ"),
        (None, {"method": "sobol"}, "method differ"),
        (None, {"b": 2}, "limits or dist differ"),
        (None, {"f": lambda x: 1.0000001 * Counted()(x)}, "another integrand"),
        (None, {"n": 5000}, "already holds"),
        (newer, {}, "newer format"),
        (flipped, {}, "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), {}, "damaged"),
        (lambda path: path.write_text("my notes"), {}, "not an xpmc checkpoint"),
    ],
)
def test_a_file_that_does_not_belong_is_refused_and_left_alone(path, damage, options, message):
    run(checkpoint=path)
    if damage:
        damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"run.xpmc.*{message}"):
        run(checkpoint=path, **options)
    assert path.read_bytes() == before


def test_an_unwritable_path_fails_before_the_work(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "run", tmp_path / ("a" * 250)):
        with pytest.raises(OSError, match="cannot be written"):
            run(Counted(0), checkpoint=path)


def test_a_short_run_that_was_begun_with_no_pilot_goes_on_without_one(tmp_path, monkeypatch):
    """As the release of format 1 began them. Its values of f would be lost under a pilot."""
    points = []

    def f(x):
        points.append(len(x))
        if len(points) == 4:
            raise KeyboardInterrupt
        return np.exp(x)

    call = lambda **more: xpmc.integrate(f, 0, 1, n=4096, rng=0, **more)
    monkeypatch.setattr("xpmc._engine.checkpoints.cache.WORTH_SAVING", 0.0)
    with monkeypatch.context() as released:
        released.setattr("xpmc._adaptive.methods.POLICY", [])
        released.setattr("xpmc._engine.checkpoints.resuming.Witnesses", lambda: None)
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=tmp_path / "run")
        whole = call()
    before = len(points)
    assert bits(call(checkpoint=tmp_path / "run")) == bits(whole)
    assert sum(points[before:]) < 3300
