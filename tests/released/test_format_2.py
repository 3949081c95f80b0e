"""Checkpoints of format 2 resume to the answers that they gave when they were written."""

import json
import pickle
import shutil

import pytest

from tests.released import objects
from tests.released.calls import Counter
from tests.released.calls_2 import CALLS, DATA
from tests.released.test_format_1 import assert_same
from tests.support import bits
from xpmc._adaptive.methods import Reuse

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
ANSWERS = json.loads((DATA / "answers.json").read_text())


def assert_resumes(call, path, expected, assert_matches, spare=0):
    """To its answer, with little work. The file that this release then leaves must give that answer too."""
    assert_matches(est := call(counter := Counter(), checkpoint=path), expected)
    assert counter.points <= expected["points"] + spare < est.n / 2
    assert_matches(call(Counter(), checkpoint=path), expected)


def assert_same_with_stages(est, expected):
    assert_same(est, expected)
    assert list(est.stages) == expected["stages"]


@pytest.mark.parametrize("name", CALLS)
def test_each_file_resumes_to_its_answer(name, tmp_path):
    path = shutil.copy(DATA / f"{name}.xpmc", tmp_path / "run.xpmc")
    assert_resumes(CALLS[name], path, ANSWERS[name], assert_same_with_stages)


@pytest.mark.parametrize(("name", "plan"), [("ridge", {}), ("mixture", {"needs_audit": True})])
def test_a_run_with_learned_stages_resumes_though_they_are_now_audited_otherwise(name, plan, tmp_path, monkeypatch):
    learned = pickle.loads(objects.file_of("stage", name).read_bytes()).learned
    call = lambda: objects.STAGES[name](method=learned, checkpoint=tmp_path / "run.xpmc")
    with monkeypatch.context() as patch:
        patch.setattr(Reuse, "_identity", lambda _: ["learned", {"has_stages": True} | plan])  # as format 2 had it
        first = call()
    assert bits(call()) == bits(first)


def test_the_files_hold_every_kind_of_stage():
    assert {tag for name in CALLS for tag in ANSWERS[name]["stages"]} == {
        "map",
        "mixture",
        "ridge",
        "rotation",
        "tensor",
    }
