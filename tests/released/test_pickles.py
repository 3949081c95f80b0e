"""What each release pickled opens whole, and does what it did there."""

import json
import pickle

import numpy as np
import pytest

import xpmc
from tests.manual.printed import agree
from tests.released import objects, objects_3
from tests.released.calls_3 import CUBE, slow_model
from tests.released.test_format_1 import assert_holds_the_same, assert_same_figures
from tests.support import assert_covers, python

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
RELEASES = {"8aacb3a": objects, "3": objects_3}
ANSWERS = {key: json.loads((own.DATA / "answers.json").read_text(encoding="utf-8")) for key, own in RELEASES.items()}
CASES = [
    (key, kind, name) for key, own in RELEASES.items() for kind, (makers, _) in own.KINDS.items() for name in makers
]


@pytest.mark.parametrize(("release", "kind", "name"), CASES)
@pytest.mark.parametrize("pickled_again", [False, True])
def test_each_pickle_gives_its_answer(release, kind, name, pickled_again):
    if name == "from scipy":
        pytest.importorskip("scipy", "1.17", reason="an older SciPy need not open the pickles of a newer one")
    path = RELEASES[release].file_of(kind, name)
    thing, expected = pickle.loads(path.read_bytes()), ANSWERS[release][path.name]
    found = RELEASES[release].KINDS[kind][1](name, pickle.loads(pickle.dumps(thing)) if pickled_again else thing)
    assert found.keys() == expected.keys()
    for key in found.keys() & {"stages", "stages again", "parameter"}:
        assert found[key] == expected[key]
    assert agree(expected.get("text", ""), found.get("text", ""))
    if "figures" in found:
        assert_same_figures(found["figures"], expected["figures"])
    if "parts" in found:
        assert_holds_the_same(found, expected)
    if "ends" in found:
        np.testing.assert_allclose(found["ends"], expected["ends"], rtol=1e-6)
    if "again" in found:  # a new run, whose pilot and audit a later release may improve
        (value, stderr), (old_value, old_stderr) = found["again"], expected["again"]
        assert abs(value - old_value) < 4.5 * np.hypot(stderr, old_stderr)
        assert old_stderr / 3 < stderr < 3 * old_stderr
        if "exact" in found:
            assert abs(value - found["exact"]) < 4.5 * stderr + 1e-14 * abs(value)


@pytest.mark.parametrize(("release", "added"), [("8aacb3a", ()), ("3", ("laplace", "shift", "transport"))])
def test_the_pickles_hold_every_kind_of_stage(release, added):
    tags = {tag for answer in ANSWERS[release].values() for tag in answer.get("stages again", ())}
    assert tags == {"map", "mixture", "ridge", "rotation", "tensor", *added}


def opened(kind, name):
    return pickle.loads(objects_3.file_of(kind, name).read_bytes())


def test_the_pickles_hold_every_form_of_laplace_and_of_transport():
    stage = lambda name: opened("stage", name).learned.stages[0]
    assert [stage(name).is_periodic for name in ("laplace", "laplace on a lattice")] == [False, True]
    transports = map(stage, ("transport from particles", "nested transport", "turned transport"))
    assert [(own.normals is None, own.turn is None) for own in transports] == [
        (True, True),
        (False, True),
        (False, False),
    ]


def test_the_runs_of_a_pickled_study_serve_a_later_one():
    known = opened("study", "mean").points
    est = xpmc.expect(slow_model, CUBE, known=known, n=60, rng=2)
    np.testing.assert_allclose(est.points.values[: len(known)], known.values, rtol=1e-12)
    assert_covers(est, 1.75)


@pytest.mark.parametrize("file", ["8aacb3a/stage-tensor", "8aacb3a/distribution-later-families", "3/kept-named"])
def test_a_pickle_opens_before_xpmc_is_imported(file):
    path = objects.DATA.parent / f"pickles-{file}.pickle"
    code = f"import pickle; print(type(pickle.load(open({str(path)!r}, 'rb'))).__name__)"
    assert python("-c", code).strip() in ("Estimate", "Joint")
