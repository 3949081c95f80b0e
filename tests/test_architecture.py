"""The rules of docs/contributing.md that can be read off the source."""

import ast
import graphlib
import re
from collections import Counter

import numpy as np
import pytest

from tests.support import ROOT
from xpmc._adaptive.pilot.stages import Points
from xpmc._adaptive.policy.table import POLICY
from xpmc._backends import Record, Static
from xpmc._backends.trees import leaves
from xpmc._engine.job import Job

ORDER = [
    "_estimators",
    "_engine",
    "_adaptive",
    "_designs",
    "_distributions",
    "_results",
    "_statistics",
    "_backends",
    "_arguments",
]
ABOVE = {"__init__", "__main__", "_former_names", "plot"}
SOURCES = {
    path.relative_to(ROOT).with_suffix("").parts: path.read_text(encoding="utf-8")
    for path in sorted((ROOT / "xpmc").rglob("*.py"))
}


def imported(module):
    """Every module that it names, also inside a function or for type checking alone."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = (*(module[: -node.level] if node.level else ()), *(node.module or "").split("."))
            base = tuple(filter(None, base))
            yield from ((*base, alias.name) if (*base, alias.name) in SOURCES else base for alias in node.names)


IMPORTS = {module: set(imported(module)) for module in SOURCES}
OWN = {module: {name for name in names if name[0] == "xpmc"} for module, names in IMPORTS.items()}


def rank(module):
    return -1 if len(module) == 1 or module[1] in ABOVE else ORDER.index(module[1])


def test_imports_point_down():
    assert ("xpmc", "_adaptive", "pilot", "stages") in OWN["xpmc", "_engine", "blocks"]
    assert [(module, name) for module in OWN for name in OWN[module] if rank(name) < rank(module)] == []


def test_imports_form_no_circle():
    order = list(graphlib.TopologicalSorter(OWN).static_order())
    assert order.index(("xpmc", "_backends", "base")) < order.index(("xpmc", "_engine", "blocks"))


def test_only_the_backends_know_which_library_is_running():
    asks = re.compile(
        r"""\b(be|backend)\.name\s*(==|!=|in\b|not in\b)|isinstance\([^()]*Backend\)|['"](jax|cupy)['"]\s*(in|\))"""
    )
    for module, names in IMPORTS.items():
        if module[1] not in {"_backends", *ABOVE}:
            assert not {name[0] for name in names} & {"jax", "cupy", "cupyx", "array_api_compat"}, module
            assert not [name for name in OWN[module] if re.search("jax|cupy|numpy", name[-1])], module
            assert not asks.search(SOURCES[module]), module


def reached_from(module):
    found, new = set(), {module}
    while new:
        found |= new
        new = {name for each in new for name in OWN.get(each, ())} - found
    return found


def learner_of(module):
    """The name of the file or folder in learners/ that it belongs to."""
    return module[3] if module[1:3] == ("_adaptive", "learners") and module[3:4] not in ((), ("__init__",)) else None


def test_each_learner_has_a_file_or_folder_and_one_row():
    listed = [learner_of(tuple(type(row.learner).__module__.split("."))) for row in POLICY]
    assert sorted(listed) == sorted(set(filter(None, map(learner_of, SOURCES))))


@pytest.mark.parametrize("module", list(filter(learner_of, SOURCES)), ids=lambda module: ".".join(module[3:]))
def test_a_learner_reaches_neither_another_nor_the_policy(module):
    reached = reached_from(module)
    assert set(map(learner_of, reached)) <= {learner_of(module), None}
    assert [name for name in reached if name[1:3] == ("_adaptive", "policy")] == []


def test_the_engine_names_no_learner():
    assert [module for module in OWN if module[1] == "_engine" and any(map(learner_of, OWN[module]))] == []


def test_reports_and_the_engine_meet_at_the_protocol_alone():
    for module in (module for module in OWN if module[1] == "_engine"):
        across = {
            name[2:]
            for name in OWN[module]
            if name[1] == "_engine" and (name[2] == "reports") != (module[2] == "reports")
        }
        assert across <= {("evaluation", "terms") if module[2] == "reports" else ("reports", "protocol")}, module


def test_no_two_modules_have_nearly_the_same_name():
    """Except for the names that each folder of a kind gives to the file where a reader starts."""
    folders = {module[:end] for module in SOURCES for end in range(2, len(module))}
    stems = [name[-1].strip("_") for name in (*SOURCES, *folders) if name[1] not in ABOVE]
    counts = Counter(
        stem.removesuffix("s") for stem in stems if stem not in ("init", "base", "backend", "learner", "protocol")
    )
    assert [stem for stem, count in counts.items() if count > 1] == []


def test_each_number_that_tunes_the_default_has_its_reason():
    for module in (module for module in SOURCES if module[1] == "_adaptive"):
        bare = re.findall(r'(?m)^[A-Z_, ]+ = [^"#\n]*\d[^"#\n]*\n(?!""")', SOURCES[module])
        assert bare == [], module


def test_a_record_refuses_a_misspelt_or_missing_field():
    class Bin(Record):
        count: Static[int]
        width: float

    assert list(leaves(Bin(count=1, width=0.5)._replace(width=2.0))) == [2.0]
    with pytest.raises(TypeError, match=r"Bin has no field 'widht'.*'width'"):
        Bin(count=1, widht=0.5)
    with pytest.raises(TypeError, match="Bin needs a value for width"):
        Bin(count=1)
    with pytest.raises(TypeError, match="Job needs a value for adapted, buckets"):
        Job(fit="x")
    with pytest.raises(TypeError, match=r"no field 'jacobain'"):
        Points(np.zeros((1, 4)))._replace(jacobain=None)
