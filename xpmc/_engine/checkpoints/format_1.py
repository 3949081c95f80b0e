"""Frozen: the reader of format 1, as an upgrade of its data to format 2.

Every string here is a name in files that users hold. Change nothing but the Python attributes that `identity` reads.
"""

import hashlib
import json
from typing import Any

import numpy as np

from xpmc._backends import Backend, Record
from xpmc._backends.select import library_of
from xpmc._backends.streams import seed_words
from xpmc._distributions.base import Distribution
from ..evaluation.problem import Problem
from ..planning import Settings
from .file import Contents

_AUTO = {"bins": None, "rounds": 6, "pilot": 0.1875, "defensive": 0.02, "replicates": None}
_SETTINGS = {"vegas": tuple(_AUTO), "sobol": ("replicates",), "stratified": ("strata", "allocation", "edges")}
_PARAMETERS = {
    "Adapted": "base",
    "Beta": "a b",
    "Box": "a b exponent mantissa",
    "Cauchy": "loc scale",
    "Discrete": "probs values",
    "Exponential": "rate",
    "Gamma": "concentration rate",
    "Geometric": "p",
    "Joint": "dists",
    "LogNormal": "mu sigma",
    "Mixture": "dists probs",
    "MultivariateNormal": "_root cov mean",
    "Normal": "loc scale",
    "Rejection": "log_bound proposal",
    "Sampler": "source",
    "ScipyUnivariate": "source",
    "StudentT": "df loc scale",
    "Truncated": "a b dist",
    "Uniform": "a b",
}
_PLAIN = (str, int, float, complex, np.generic, np.ndarray)
_KINDS = {"vegas": "sobol", "tally": "accumulator", "finding": "check", "sighting": "look"}
_JOB = {
    "design": "point_set",
    "groups": "buckets",
    "piece": "draw_rows",
    "most": "slice_rows",
    "cuts": "least_slices",
    "findings": "checks",
}


class _CannotHash(Exception):
    """Format 1 hashed the private fields of a result in `args`. The fingerprint must stand in for them."""


def identity(problem: Problem, settings: Settings, seed: Any) -> dict[str, Any]:
    """That of a call, as format 1 wrote it."""
    be, method = problem.backend, settings.method
    options = _AUTO if method._name == "auto" else {k: getattr(method, k) for k in _SETTINGS.get(method._name, ())}
    found = {
        "backend": be.name,
        "dtype": f"float{be.bits}",
        "rng": [int(word) for word in be.to_host(seed_words(seed))] + [int(settings.portable)],
        "method": [method._name, json.loads(json.dumps(options))],
        "limits or dist": _digest(be, problem.target),
        "proposal": _digest(be, problem.proposal),
        "controls": [settings.fit, len(problem.controls), _digest(be, (problem.known, settings.coefficients))],
        "given": problem.given is not None,
        "below or above": None if problem.threshold is None else "given",
        "estimator": "probability" if problem.probability else "log mean" if problem.log else "mean",
        "cov": settings.cov,
        "trace": settings.trace,
        "block_size": settings.block_size,
    }
    try:
        return found | {"args": _digest(be, problem.args)}
    except _CannotHash:
        return found


def _parameters(dist: Any) -> dict[str, Any]:
    kind = next((cls.__name__ for cls in type(dist).__mro__ if cls.__name__ in _PARAMETERS), "")
    found = {name: getattr(dist, name) for name in _PARAMETERS.get(kind, "").split() if name in vars(dist)}
    return found | {"_warp": {"slopes": dist._map.slopes}} if kind == "Adapted" else found


def _digest(be: Backend, tree: Any) -> str:
    digest = hashlib.sha256()

    def visit(item: Any) -> None:
        if isinstance(item, Distribution):
            item = _parameters(item)
        elif isinstance(item, Record):
            raise _CannotHash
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


def upgrade(contents: Contents) -> Contents:
    """The same run in format 2, but for the header's identity, which only the call can give."""
    arrays = dict(contents.arrays)
    arrays["fingerprint"] = arrays.pop("witness")
    state = {_JOB.get(name, name): _renamed(value) for name, value in contents.header["state"]["fields"].items()}
    for part in state["slices"]["fields"].values():
        part["fields"]["margin"] = None
    points = state["point_set"]["fields"]
    learned, pilot, adapts = points.pop("learned"), points.pop("pilot"), "rounds" in points
    points |= {"groups": points.pop("lanes"), "first_look": 8192 if adapts else 2048}
    state["adapted"] = state["pilot_bound"] = state["audit"] = state["ending"] = None
    state["is_wide"] = False
    if state["point_set"]["record"] == "stratified":
        points["shares"] = learned
    elif learned is not None:
        lesson = learned["fields"]
        arrays["pilot"] = np.array(pilot, arrays[lesson["least"]["array"]].dtype)
        adapted = {"stages": _stages(lesson, arrays), "axes": None, "residual_mix": lesson["residual"]}
        state["adapted"] = {"fields": adapted | {"evaluations": {"array": "pilot"}}}
        bound = {"least": lesson["least"], "rows": pilot // points["rounds"]}
        state["pilot_bound"] = {"record": "pilot_bound", "fields": bound}
    return Contents(contents.header | {"state": {"fields": state}}, arrays)


def _renamed(value: Any) -> Any:
    if isinstance(value, list):
        return [_renamed(item) for item in value]
    if not isinstance(value, dict) or "array" in value:
        return value
    kind = {"record": _KINDS.get(value["record"], value["record"])} if "record" in value else {}
    return kind | {"fields": {name: _renamed(item) for name, item in value["fields"].items()}}


def _stages(lesson: dict[str, Any], arrays: dict[str, Any]) -> list[Any]:
    """Format 1 kept every candidate, with a flag or zeros for those not in use. At most one was."""

    def is_set(reference: Any) -> bool:
        return reference is not None and bool(arrays[reference["array"]].any())

    ridge = lesson["surrogate"] and lesson["surrogate"]["fields"]
    found = {
        "map": is_set(lesson["adapted"]) and lesson["warp"]["fields"],
        "rotation": is_set(lesson["mirror"]) and {"mirror": lesson["mirror"]},
        "ridge": ridge and is_set(ridge["noise"]) and ridge,
    }
    return [{"fields": {"tag": tag, "fields": {"fields": fields}}} for tag, fields in found.items() if fields]
