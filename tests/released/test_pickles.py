"""What commit 8aacb3a pickled opens whole, and does what it did there."""

import json
import pickle

import numpy as np
import pytest

from tests.manual.printed import agree
from tests.released.objects import DATA, KINDS, file_of
from tests.released.test_format_1 import assert_same_figures
from tests.support import python

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
ANSWERS = json.loads((DATA / "answers.json").read_text(encoding="utf-8"))
CASES = [(kind, name) for kind, (makers, _) in KINDS.items() for name in makers]


@pytest.mark.parametrize(("kind", "name"), CASES)
@pytest.mark.parametrize("pickled_again", [False, True])
def test_each_pickle_gives_its_answer(kind, name, pickled_again):
    if name == "from scipy":
        pytest.importorskip("scipy", "1.17", reason="an older SciPy need not open the pickles of a newer one")
    path = file_of(kind, name)
    thing, expected = pickle.loads(path.read_bytes()), ANSWERS[path.name]
    found = KINDS[kind][1](name, pickle.loads(pickle.dumps(thing)) if pickled_again else thing)
    assert found.keys() == expected.keys()
    for key in found.keys() & {"stages", "stages again", "parameter"}:
        assert found[key] == expected[key]
    assert agree(expected.get("text", ""), found.get("text", ""))
    if "figures" in found:
        assert_same_figures(found["figures"], expected["figures"])
    if "ends" in found:
        np.testing.assert_allclose(found["ends"], expected["ends"], rtol=1e-6)
    if "again" in found:  # a new run, whose pilot and audit a later release may improve
        (value, stderr), (old_value, old_stderr) = found["again"], expected["again"]
        assert abs(value - old_value) < 4.5 * np.hypot(stderr, old_stderr)
        assert old_stderr / 3 < stderr < 3 * old_stderr


def test_the_pickles_hold_every_kind_of_stage():
    tags = {tag for name in KINDS["stage"][0] for tag in ANSWERS[file_of("stage", name).name]["stages again"]}
    assert tags == {"map", "mixture", "ridge", "rotation", "tensor"}


@pytest.mark.parametrize("file", ["stage-tensor", "distribution-later-families"])
def test_a_pickle_opens_before_xpmc_is_imported(file):
    code = f"import pickle; print(type(pickle.load(open({str(DATA / f'{file}.pickle')!r}, 'rb'))).__name__)"
    assert python("-c", code).strip() in ("Estimate", "Joint")
