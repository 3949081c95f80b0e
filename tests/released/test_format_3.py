"""Checkpoints of format 3 resume to the answers that they gave when they were written. They are stored in gzip."""

import functools
import gzip
import io
import json
import pickle
import sys

import numpy as np
import pytest

import xpmc
from tests.released import objects_3
from tests.released.calls import Counter, mean
from tests.released.calls_2 import FOUR, total
from tests.released.calls_3 import CALLS, DATA, EXPENSIVE, FINISHED, STUDIES, UNLEARNED, held_by, two_bells
from tests.released.test_format_1 import assert_holds_the_same
from tests.released.test_format_2 import assert_resumes
from tests.support import assert_covers
from xpmc._engine.checkpoints import format_3

pytestmark = pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
ANSWERS = json.loads((DATA / "answers.json").read_text())
FILES = [*((name, "interrupted") for name in CALLS | EXPENSIVE), *((name, "finished") for name in FINISHED)]
SPARE = 40  # round-off can change how many points go to placing a witness


@pytest.fixture
def unpacked(tmp_path):
    def unpack(file):
        (path := tmp_path / "run.xpmc").write_bytes(gzip.decompress((DATA / f"{file}.xpmc.gz").read_bytes()))
        return path

    return unpack


def assert_same(result, expected):
    is_coarse = np.asarray(getattr(result, "value", None)).dtype == np.float32
    assert_holds_the_same(held_by(result), expected, is_coarse)


@pytest.mark.parametrize(("name", "ending"), FILES)
def test_each_file_resumes_to_its_answer(name, ending, unpacked):
    file = f"{name}-{ending}"
    assert_resumes((CALLS | EXPENSIVE)[name], unpacked(file), ANSWERS[file], assert_same, SPARE)


@pytest.mark.parametrize("name", FINISHED)
def test_each_finished_file_extends_to_its_answer(name, unpacked):
    path, expected = unpacked(f"{name}-finished"), ANSWERS[f"{name}-finished"]
    assert_same(CALLS[name](Counter(), checkpoint=path, **expected["more"]), expected["extended"])


@pytest.mark.parametrize("name", UNLEARNED)
def test_a_run_that_had_still_to_learn_gets_the_right_answer(name, unpacked):
    """What it learns follows round-off, and a later release may learn otherwise."""
    call, exact = UNLEARNED[name]
    est = call(counter := Counter(), checkpoint=unpacked(name))
    assert_covers(est, exact)
    assert est.stderr < 2e-3 * exact
    assert counter.points < est.n


@pytest.mark.parametrize(
    ("name", "change"), [("kept", {"keep": False}), ("failed-skip", {"failed": 3}), ("failed-number", {"failed": 0})]
)
def test_other_settings_are_still_refused(name, change, unpacked):
    with pytest.raises(ValueError, match=f"{next(iter(change))} differ"):
        CALLS[name](Counter(), checkpoint=unpacked(f"{name}-interrupted"), **change)


def test_reused_stages_may_differ_by_round_off_and_no_more(unpacked):
    """Each machine binds them with its own round-off, and the file may then move to another."""
    learned = pickle.loads(objects_3.file_of("stage", "laplace").read_bytes()).learned
    (stage,), path = learned.stages, unpacked(file := "laplace-reused-interrupted")

    def resumed(factor):
        method = learned._replace(stages=(stage._replace(means=factor * stage.means),))
        return mean(two_bells, xpmc.Normal([0, 0]), log=True, method=method)(Counter(), checkpoint=path)

    for factor in (1 + 1e-15, 1 - 1e-15):
        assert_same(resumed(factor), ANSWERS[file])
    with pytest.raises(ValueError, match="method differ"):
        resumed(1 + 1e-9)


def test_the_witnesses_still_refuse_a_nearby_event(unpacked):
    nearby = mean(lambda z: total(z) > 8.01, FOUR, xpmc.probability, n=2**15)
    with pytest.raises(ValueError, match="another integrand"):
        nearby(Counter(), checkpoint=unpacked("mixture-interrupted"))


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("ending", ["interrupted", "finished"])
def test_a_study_keeps_its_runs(name, ending, unpacked):
    """A later release may pick other points and have other statistics, so those are not compared."""
    (call, exact), saved, path = STUDIES[name], ANSWERS[f"{name}-{ending}"], unpacked(f"{name}-{ending}")
    result = call(counter := Counter(), checkpoint=path)
    # Another Python compiles f to other code, and one run is then repeated to see that f is the same.
    repeats = saved["python"] != list(sys.version_info[:2])
    assert len(saved["x"]) + counter.points - repeats <= result.n == len(result.points) <= 100
    held = np.isclose(np.array(saved["x"])[:, None], result.points.x, rtol=1e-9, atol=1e-12).all(axis=2)
    assert held.any(axis=1).all()
    np.testing.assert_allclose(result.points.values[held.argmax(axis=1)], saved["values"], rtol=1e-12)
    assert_covers(getattr(result, "first", result), exact)


@functools.cache
def fields_held():
    """Each kind of record or stage in the files, with each of its fields that is filled in some file."""
    found = set()

    def visit(item, kind):
        if isinstance(item, list):
            for part in item:
                visit(part, kind)
        elif isinstance(item, dict) and (fields := item.get("fields")):
            if "tag" in fields:
                return visit(fields["fields"], fields["tag"])
            kind = item.get("record", kind)
            for name, part in fields.items():
                if part and part != {"fields": {}}:
                    found.add((kind, name))
                visit(part, kind if kind == "slices" else name)

    for path in DATA.glob("*.xpmc.gz"):
        with np.load(io.BytesIO(gzip.decompress(path.read_bytes()))) as archive:
            header = json.loads(archive["header"].tobytes())
        assert header["version"] == 3
        visit(header["state"], "state")
    return found


def test_the_files_hold_every_stored_field():
    kinds = {kind: names for kind, (_, names) in format_3._RECORDS.items()}
    kinds |= {"state": [*format_3._JOB, "entries", "looks", "ending", "unweighted", "witnesses", "study"]}
    kinds |= {"slices": format_3._VALUES, "bracket": ["out", "aims", "edges"], "witnesses": ["seen", "outliers"]}
    kinds |= {"adapted": ["stages", "axes", "residual_mix", "evaluations"]}
    assert {(kind, name) for kind, names in kinds.items() for name in names} - fields_held() == set()


def test_the_files_hold_every_kind_of_stage():
    tags = {"laplace", "map", "mixture", "ridge", "rotation", "shift", "tensor", "tensor for indices", "transport"}
    assert tags <= {kind for kind, _ in fields_held()}
    forms = {("laplace", "is_periodic"), ("tensor", "exponent"), ("transport", "normals"), ("transport", "turn")}
    forms |= {("tensor for indices", "owners"), ("tensor for indices", "second_order")}
    assert forms <= fields_held()


def test_a_file_holds_a_transport_that_was_fitted_to_particles(unpacked):
    est = CALLS["transport-particles"](Counter(), checkpoint=unpacked("transport-particles-interrupted"))
    assert est.learned.stages[0].normals is None
