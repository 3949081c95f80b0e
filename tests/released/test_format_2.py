"""Checkpoints of format 2 resume to the answers that they gave when they were written."""

import json
import shutil

import pytest

from tests.released.calls import Counter
from tests.released.calls_2 import CALLS, DATA
from tests.released.test_format_1 import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
ANSWERS = json.loads((DATA / "answers.json").read_text())


@pytest.mark.parametrize("name", CALLS)
def test_each_file_resumes_to_its_answer(name, tmp_path):
    path, counter = shutil.copy(DATA / f"{name}.xpmc", tmp_path / "run.xpmc"), Counter()
    assert_same(est := CALLS[name](counter, checkpoint=path), ANSWERS[name])
    assert list(est.stages) == ANSWERS[name]["stages"]
    assert counter.points <= ANSWERS[name]["points"] < est.n / 2
    assert_same(CALLS[name](Counter(), checkpoint=path), ANSWERS[name])


def test_the_files_hold_every_kind_of_stage():
    assert {tag for name in CALLS for tag in ANSWERS[name]["stages"]} == {
        "map",
        "mixture",
        "ridge",
        "rotation",
        "tensor",
    }
