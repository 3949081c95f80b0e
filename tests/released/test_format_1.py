"""Checkpoints of format 1 resume to the answers that commit 4183d8c gave from them."""

import json
import platform
import shutil

import numpy as np
import pytest

import xpmc
from tests.engine.test_checkpoints import Counted, run
from tests.released.calls import CALLS, DATA, EXPENSIVE, Counter, figures
from tests.support import assert_covers

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
ANSWERS = json.loads((DATA / "answers.json").read_text())


@pytest.fixture
def copy(tmp_path):
    return lambda path: shutil.copy(path, tmp_path / "run.xpmc")


def assert_same(est, expected):
    assert_same_figures(figures(est), expected, coarse=np.asarray(est.value).dtype == np.float32)


def assert_holds_the_same(found, expected, coarse=False):
    """For what `held_by` gives."""
    assert found["parts"].keys() == expected["parts"].keys()
    for name, part in found["parts"].items():
        assert_same_figures(part, expected["parts"][name], coarse)
    for name, numbers in expected["numbers"].items():
        np.testing.assert_allclose(found["numbers"][name], numbers, rtol=1e-6, err_msg=name)
    assert (found["stages"], found["decisions"]) == (expected["stages"], expected["decisions"])


def assert_same_figures(found, expected, coarse=False):
    assert found["reliable"] >= expected["reliable"]  # a false alarm may be mended
    for name in ("n", "method", "has_proposal"):
        assert found[name] == expected[name], name
    of_value, of_error = (1e-6, 1e-2) if coarse else (1e-12, 1e-6)
    size, stderr = np.abs(expected["value"]), np.asarray(expected["stderr"])
    # An error bar, a covariance or a coefficient may be pure round-off, and its digits then differ between machines.
    # So each is judged against the figure that it qualifies.
    in_stderr = of_error * stderr + np.finfo(np.float32 if coarse else float).eps * size
    allowed = {
        **{name: of_value * np.abs(expected.get(name, 0)) for name in ("value", "trace", "log_normalizer")},
        "stderr": in_stderr,
        "cov": np.multiply.outer(stderr, in_stderr) + np.multiply.outer(in_stderr, stderr),
        "coefficients": of_error * np.abs(expected.get("coefficients", 0)) + of_value * size,
    }
    for name in allowed.keys() & expected.keys():
        assert np.shape(found[name]) == np.shape(expected[name]), name
        is_near = np.abs(np.subtract(found[name], expected[name])) <= allowed[name]
        assert np.all(is_near | (np.isnan(found[name]) & np.isnan(expected[name]))), (name, found[name])


@pytest.mark.parametrize("file", [name for name in ANSWERS if name.endswith(("finished.xpmc", "interrupted.xpmc"))])
def test_each_file_resumes_to_its_answer(file, copy):
    name, expected, counter = file.rpartition("-")[0], ANSWERS[file], Counter()
    if "jax" in name:
        pytest.importorskip("jax")
    path = copy(DATA / file)
    assert_same(CALLS[name](counter, checkpoint=path), expected)
    assert counter.points <= expected["points"] or "jax" in name  # there it counts traces
    # The file is now as this release writes it, and must still hold the same run.
    assert_same(CALLS[name](Counter(), checkpoint=path), expected)


@pytest.mark.parametrize("name", [name for name in CALLS if "jax" not in name])
def test_each_finished_file_extends_to_its_answer(name, copy):
    file, more = f"{name}-finished.xpmc", {"rtol": 2e-5} if name == "tolerance" else {"n": 2**17}
    assert_same(CALLS[name](Counter(), checkpoint=copy(DATA / file), **more), ANSWERS[file]["extended"])


@pytest.mark.parametrize("name", ["map", "joint", "args", "learned-proposal"])
def test_another_call_is_still_refused(name, copy):
    path = copy(DATA / f"{name}-finished.xpmc")
    for change, named in (({"rng": 2}, "rng"), ({"method": "plain"}, "method"), ({"cov": True}, "cov")):
        with pytest.raises(ValueError, match=f"{named} differ"):
            CALLS[name](Counter(), checkpoint=path, **change)
    with pytest.raises(ValueError, match="args differ"):
        CALLS[name](Counter(), checkpoint=path, args=(2.0, {"scale": 3, "d": xpmc.Normal(1)}))


def test_values_kept_within_a_rotated_block_are_used(copy):
    name, counter = "within-a-rotated-block", Counter()
    assert_same(EXPENSIVE[name][0](counter, checkpoint=copy(DATA / f"{name}.xpmc")), ANSWERS[f"{name}.xpmc"])
    # They are found by a hash of their points, whose last digits depend on the kind of machine.
    assert counter.points <= ANSWERS[f"{name}.xpmc"]["points"] or platform.machine() != "x86_64"


def test_values_kept_within_a_pilot_are_used(copy):
    """Nothing had been learned yet, so the default is free to choose anew."""
    counter = Counter()
    est = EXPENSIVE["within-the-pilot"][0](counter, checkpoint=copy(DATA / "within-the-pilot.xpmc"))
    assert_covers(est, 0.0337887839408596)
    assert counter.points < est.n - 990  # the first round at least; later ones follow BLAS's last digits


def version_1_run(f, method, checkpoint=None):
    options = {"n": 2**15, "block_size": 512, "controls": [(lambda x: x[:, 0], 0.5)], "rng": xpmc.Portable(1)}
    return run(f, method=method, checkpoint=checkpoint, **options)


def test_a_version_1_file_with_a_learned_control_still_resumes(copy):
    path = copy(DATA.parent / "version-1-surrogate.xpmc")
    counter = Counted(14_000)
    f = lambda x: x.sum(axis=1) ** 2 + 0 * counter(x)
    resumed = run(f, n=2**15, block_size=512, method="auto", rng=xpmc.Portable(1), checkpoint=path)
    assert_covers(resumed, 2.5)
    assert resumed.stderr < 1e-6  # which plain Sobol points are far from


def version_1_slices_run(f, checkpoint=None):
    dist = xpmc.Normal(np.zeros(3))
    options = {"proposal": xpmc.Normal(np.zeros(3), 1.2), "controls": [(lambda x: x[:, 0], 0.0)], "rtol": 0.01}
    return xpmc.expect(f, dist, given=lambda x: x[:, 1] > 0, method="plain", rng=1, checkpoint=checkpoint, **options)


def test_a_version_1_file_with_a_tolerance_and_part_of_a_block_still_resumes(copy):
    """The file is `version_1_slices_run`, interrupted after 7,500 points with every slice taken as slow."""
    path = copy(DATA.parent / "version-1-slices.xpmc")
    counter = Counted()
    resumed = version_1_slices_run(lambda x: x[:, 1] + 0 * counter(x / 9), path)
    assert_covers(resumed, (2 / np.pi) ** 0.5)
    assert counter.points < resumed.n - 7000


def version_1_ratio_run(f, checkpoint=None):
    options = {"n": 2**15, "block_size": 512, "method": "vegas", "rng": xpmc.Portable(1), "checkpoint": checkpoint}
    return xpmc.expect(f, xpmc.Uniform(np.zeros(3), 1), given=lambda x: x[:, 0] > 0.5, **options)


def test_a_version_1_file_with_a_ratio_under_a_map_still_resumes(copy):
    """The file is `version_1_ratio_run`, interrupted after 20,000 points."""
    path = copy(DATA.parent / "version-1-ratio.xpmc")
    counter = Counted(14_000)
    resumed = version_1_ratio_run(lambda x: x[:, 0] + 0 * counter(x), path)
    assert_covers(resumed, 0.75)
    assert resumed.stderr < 1e-4


@pytest.mark.parametrize("method", ["auto", "plain", "antithetic", "stratified", "latin", "sobol", "vegas"])
def test_version_1_files_still_resume(method, copy):
    """Each file is `version_1_run`, interrupted after 20,000 points. Never make them again."""
    path = copy(DATA.parent / f"version-1-{method}.xpmc")
    resumed = version_1_run(Counted(14_000), method, path)
    expected = json.loads((DATA.parent / "version-1.json").read_text())[method]
    assert [resumed.value, resumed.n] == pytest.approx(expected, rel=1e-12)
    assert_covers(resumed, 1.146499073)
