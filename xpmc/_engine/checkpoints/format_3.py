"""What a checkpoint holds, and under which names. A stored name is never a Python name, so code can be renamed freely.

A new kind of stage needs nothing here, as it stores itself under its tag. For any other change to what is stored,
or to what a stored block means, add a format, and freeze the reader of this one as an upgrade to it. The header's
"explanation" and the state's "witnesses" are optional, as no result depends on them: one is text for
`Estimate.explain`, and the other only refuses more integrands than the fingerprint does.
"""

import dataclasses
import hashlib
import itertools
from typing import Any

import numpy as np

from xpmc._adaptive.pilot.stages import STAGES
from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._backends import Backend, Record
from xpmc._backends.select import library_of
from xpmc._backends.streams import Portable, seed_words
from xpmc._designs.antithetic import AntitheticPoints
from xpmc._designs.latin import LatinPoints
from xpmc._designs.plain import PlainPoints
from xpmc._designs.sobol import SobolPoints
from xpmc._designs.stratified import StratifiedPoints
from xpmc._distributions.base import Distribution
from xpmc._results.explanation import Decision, Explanation
from xpmc._statistics.accumulator import Accumulator
from xpmc._statistics.checks.sample import PilotBound
from xpmc._statistics.checks.unseen import Audit
from xpmc._statistics.checks.verdict import Check
from xpmc._statistics.moments import Moments
from xpmc._statistics.outliers import Outliers
from xpmc._statistics.summary import Summary
from xpmc._statistics.tally import Tally
from ..evaluation.problem import Problem
from ..evaluation.terms import Values
from ..job import RESTART, Job, after_pilot
from ..keeping import KeptBlock
from ..merge_tree import Look, MergeTree
from ..planning import Settings
from .cache import CachedSlice, EvaluationCache
from .file import FORMAT, VERSION, Contents
from .witnesses import Witnesses


def _fields(names: str, **renamed: str) -> dict[str, str]:
    """Each stored name, with the attribute that holds it. After renaming one, add `stored="attribute"`."""
    return {name: name for name in names.split()} | renamed


_POINT_SET = "name dimension groups step_rows first full total period first_look"
_RECORDS: dict[str, tuple[type[Record], dict[str, str]]] = {
    "plain": (PlainPoints, _fields(_POINT_SET)),
    "antithetic": (AntitheticPoints, _fields(_POINT_SET)),
    "latin": (LatinPoints, _fields(_POINT_SET)),
    "stratified": (StratifiedPoints, _fields(f"{_POINT_SET} axes allocation shares")),
    "sobol": (SobolPoints, _fields(f"{_POINT_SET} each_step is_lattice")),
    "pilot_bound": (PilotBound, _fields("least rows")),
    "audit": (Audit, _fields("terms masses is_remainder")),
    "accumulator": (
        Accumulator,
        _fields("shape complex coarse terms weights residuals binned nonfinite example faults outliers kept failures"),
    ),
    "kept": (KeptBlock, _fields("x values weights shift jacobian labels")),
    "outliers": (Outliers, _fields("log_sizes places")),
    "tally": (Tally, _fields("exponent masses excesses squares highs lows")),
    "summary": (Summary, _fields("exponent units points plain history highs lows jump")),
    "moments": (Moments, _fields("count center offset spread paired fourth cross")),
    "check": (Check, _fields("failed figures")),
    "look": (Look, _fields("steps half_width doubted")),
}
_JOB = _fields(
    "point_set marks buckets draw_rows slice_rows least_slices overhead pilot_bound audit coefficients pivot checks "
    "is_wide horizon restart"
)
_VALUES = _fields("f controls given log_weights faults margin observed denominator x returned failed")
_OF_REUSE = "needs_audit", "needs_chains", "is_periodic"
_UNEXPLAINED = "The run was resumed from a checkpoint that holds its stages, but not the reasons for them."
_PLAIN = (str, int, float, complex, np.generic, np.ndarray)


def identity(problem: Problem, settings: Settings, seed: Any) -> dict[str, Any]:
    """What a call must share with the one that made the file. What "auto" would learn is no part of it."""
    be, stages = problem.backend, settings.adapted and _stages_in(settings.adapted)
    return {
        "backend": be.name,
        "dtype": f"float{be.bits}",
        "rng": [int(word) for word in be.to_host(seed_words(seed))] + [int(settings.portable)],
        "method": _digest(be, (settings.method._identity(), stages)),
        "limits or dist": _digest(be, problem.target),
        "proposal": _digest(be, problem.proposal),
        "args": _digest(be, problem.args),
        "controls": [settings.fit, len(problem.controls), _digest(be, (problem.known, settings.coefficients))],
        "given": problem.given is not None,
        "below or above": problem.threshold and _digest(be, (problem.threshold.below, problem.threshold.above)),
        "estimator": "probability" if problem.probability else "log mean" if problem.log else "mean",
        "names of the outputs": problem.f.layout and [name for name, _ in problem.f.layout],
        "bins or p": problem.report and _digest(be, problem.report.identity()),
        "cov": settings.cov,
        "trace": settings.trace,
        "keep": bool(problem.keep) or None,  # which is what a file of an earlier format gives
        "failed": problem.failures and repr(problem.failures.stand_in),
        "block_size": settings.block_size,
    }


def _stages_in(adapted: AdaptedState) -> Any:
    return adapted.store()["stages"], adapted.store()["axes"]


def is_reuse_of(be: Backend, given: AdaptedState, method: str, stored: AdaptedState | None) -> bool:
    """Whether `method`, from a file that holds the `stored` stages, is the identity of a call with `method=given`.

    That identity also covers how a release plans for the stages, and the round-off of binding them on one machine.
    """
    candidates = [_stages_in(given)]
    if stored is not None and _are_near(be, _stages_in(given), _stages_in(stored)):
        candidates.append(_stages_in(stored))
    choices = (names for count in range(len(_OF_REUSE) + 1) for names in itertools.combinations(_OF_REUSE, count))
    plans = [["learned", dict.fromkeys(("has_stages", *names), True)] for names in choices]
    return any(_digest(be, pair) == method for pair in itertools.product(plans, candidates))


def _are_near(be: Backend, new: Any, old: Any) -> bool:
    """Whether two trees are equal up to round-off. The arrays of `old` are on the host."""
    if isinstance(new, dict) and isinstance(old, dict):
        return new.keys() == old.keys() and all(_are_near(be, new[name], old[name]) for name in new)
    if isinstance(new, tuple) and isinstance(old, tuple):
        return len(new) == len(old) and all(_are_near(be, *pair) for pair in zip(new, old, strict=True))
    if hasattr(new, "dtype") and hasattr(old, "dtype"):
        new, size = be.to_host(new), np.max(abs(old), where=np.isfinite(old), initial=0)
        return new.shape == old.shape and np.allclose(new, old, rtol=0, atol=256 * be.eps * size)
    return type(new) is type(old) and new == old


def _digest(be: Backend, tree: Any) -> str:
    """A hash of the numbers and words in a tree. Other objects show through the integrand's values."""
    digest = hashlib.sha256()

    def visit(item: Any) -> None:
        if isinstance(item, Distribution):  # a parameter that is added later, and left at None, changes nothing
            item = [value for value in item._parameters() if value is not None]
        if isinstance(item, dict):
            item = [(str(name), item[name]) for name in sorted(item, key=str)]
        if isinstance(item, list | tuple):
            digest.update(f"({len(item)}".encode())
            for child in item:
                visit(child)
        elif isinstance(item, _PLAIN) or (library_of(item) and hasattr(item, "dtype")):
            array = np.asarray(item) if isinstance(item, _PLAIN) else be.to_host(item)
            if array.dtype != object:
                digest.update(repr(array.shape).encode() + array.tobytes())

    visit(tree)
    return digest.hexdigest()


def describe(
    header: dict[str, Any],
    seed: Any,
    job: Job,
    tree: MergeTree,
    slices: dict[str, CachedSlice],
    fingerprint: Any,
    witnesses: Witnesses | None,
) -> Contents:
    arrays = {"fingerprint": fingerprint}

    def read(holder: Any, names: dict[str, str]) -> dict[str, Any]:
        return {name: getattr(holder, attribute) for name, attribute in names.items()}

    def encode(value: Any) -> Any:
        if isinstance(value, Record):
            kind, names = next((kind, names) for kind, (cls, names) in _RECORDS.items() if type(value) is cls)
            return {"record": kind, **encode(read(value, names))}
        if isinstance(value, dict):
            return {"fields": {name: encode(item) for name, item in value.items()}}
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        if not hasattr(value, "dtype"):
            return value
        arrays[name := f"array{len(arrays)}"] = job.backend.to_host(value)
        return {"array": name}

    state = read(job, _JOB) | {"entries": tree.entries, "looks": tree.looks, "ending": tree.ending}
    state["unweighted"] = tree.unweighted
    state["adapted"] = job.adapted and job.adapted.store()
    state["bracket"] = job.problem.report and job.problem.report.store()
    state["witnesses"] = witnesses and witnesses.store()
    state["slices"] = {key: {"seconds": seconds} | read(values, _VALUES) for key, (values, seconds) in slices.items()}
    header = {"format": FORMAT, "version": VERSION, **header, "seed": _seed_data(seed), "state": encode(state)}
    header["explanation"] = dataclasses.astuple(job.explanation)
    if of_report := header["state"]["fields"]["bracket"]:
        of_report["record"] = "bracket"
    return Contents(header, arrays)


def describe_study(header: dict[str, Any], seed: Any, z: Any, values: Any) -> Contents:
    """For a surrogate: the normal scores of all the runs that are planned, and the values of those that are done."""
    state = {"fields": {"adapted": None, "study": [{"array": "z"}, {"array": "values"}]}}
    header = {"format": FORMAT, "version": VERSION, **header, "seed": _seed_data(seed), "state": state}
    return Contents(header, {"fingerprint": np.zeros(0), "z": z, "values": values})


def unknown_stages(contents: Contents) -> list[str]:
    adapted = contents.header["state"]["fields"]["adapted"]
    tags = (stage["fields"]["tag"] for stage in (adapted["fields"]["stages"] if adapted else ()))
    return [tag for tag in tags if tag not in STAGES]


def _named(stored: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {attribute: stored.get(name) for name, attribute in names.items()}


def _state_of(contents: Contents) -> dict[str, Any]:
    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(decode(item) for item in value)
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return contents.arrays[value["array"]]
        stored = {name: decode(item) for name, item in value["fields"].items()}
        if value.get("record", "bracket") == "bracket":
            return stored
        cls, names = _RECORDS[value["record"]]
        return cls._from_fields(_named(stored, names))

    state = decode(contents.header["state"])
    return state | {
        "adapted": state["adapted"] and AdaptedState.restore(state["adapted"], state["point_set"].dimension)
    }


def stages_of(contents: Contents) -> AdaptedState | None:
    return _state_of(contents)["adapted"]


def restore(contents: Contents, job: Job) -> tuple[Job, MergeTree, EvaluationCache, Witnesses | None]:
    """`job` with the stored plan and the results of its pilot, and what the run had gathered."""
    state = _state_of(contents)
    slices = {
        key: CachedSlice(Values(**job.backend.adopt_all(_named(part, _VALUES))), part["seconds"])
        for key, part in state["slices"].items()
    }
    problem = job.problem.under(state["adapted"])
    if problem.report is not None:
        problem = problem._replace(report=problem.report.restored(job.backend.from_host_all(state.get("bracket"))))
    summary, decisions, spent = contents.header.get("explanation", (_UNEXPLAINED, (), {}))
    job = job._replace(explanation=Explanation(summary, tuple(map(Decision._make, decisions)), spent))
    job = after_pilot(job._replace(**_named(state, _JOB), adapted=state["adapted"], problem=problem))
    job = job._replace(stream=job.stream.child(RESTART, job.restart)) if job.restart else job
    witnesses = Witnesses(state["witnesses"]) if state.get("witnesses") else None
    tree = MergeTree(state["entries"], state["looks"], state["ending"], state.get("unweighted", ()))
    return job, tree, EvaluationCache(slices), witnesses


def _seed_data(seed: Any) -> Any:
    """Seeds that `rng=None` can take over. Keys and seed sequences must be passed again."""
    if library_of(seed) or isinstance(seed, np.random.SeedSequence):
        return None
    return {"portable": isinstance(seed, Portable), "value": str(getattr(seed, "seed", seed))}


def seed_of(contents: Contents) -> Any:
    data = contents.header["seed"]
    return data and (Portable(int(data["value"])) if data["portable"] else int(data["value"]))
