"""The options that the estimators share, checked before any sampling."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, ParamSpec, TypeVar

from xpmc import _arguments
from xpmc._adaptive.audit.auditor import is_audited, needs_chains
from xpmc._adaptive.methods import Auto, Laplace, Reuse, Tempered, Tensor, Vegas
from xpmc._adaptive.pilot.state import AdaptedState
from xpmc._adaptive.surrogate.request import LARGEST_STUDY, MOST_RUNS, USUAL_RUNS, Surrogate
from xpmc._backends import Array, Backend
from xpmc._designs.antithetic import Antithetic
from xpmc._designs.base import Method
from xpmc._designs.latin import Latin
from xpmc._designs.plain import Plain
from xpmc._designs.sobol import Sobol
from xpmc._designs.stratified import Stratified
from xpmc._distributions.parameters import as_parameter, require, shape_of
from xpmc._engine.evaluation.integrand import Form, NewForm
from xpmc._engine.planning import Settings
from xpmc._engine.tolerance import Tolerance
from xpmc._results.estimate import Estimate
from xpmc._results.layout import Layout, flattened, layout_of
from xpmc._statistics.controls import Controls

P = ParamSpec("P")
T = TypeVar("T")
DEFAULT_N, DEFAULT_CAP, MAX_N = 2**16, 2**30, 2**53
METHODS: dict[str, Method] = {
    method._name: method()
    for method in (Auto, Plain, Antithetic, Stratified, Latin, Sobol, Vegas, Tempered, Tensor, Laplace, Surrogate)
}
BLOCK_METHODS = [name for name in METHODS if name != Surrogate._name]
"""Those that a backend computes, and JAX can trace. A study only calls f there."""
_NO_CONTROLS = Controls(())
_NAMES_ELSEWHERE = {
    **dict.fromkeys(("seed", "key", "random_state"), "rng"),
    **dict.fromkeys(("n_points", "n_samples", "neval", "N", "size", "n_max", "n_limit", "maxfev"), "n"),
    **dict.fromkeys(("nproc", "n_jobs"), "workers"),
    **dict.fromkeys(("epsrel", "rel_tol", "tol"), "rtol"),
    **dict.fromkeys(("epsabs", "abs_tol"), "atol"),
    **dict.fromkeys(("qrng", "sampler", "rule"), "method"),
    **dict.fromkeys(("func", "fun", "fcn"), "f"),
    **dict.fromkeys(("confidence_level", "alpha"), "level"),
}
_NOT_NEEDED = {
    **dict.fromkeys(("n_estimates", "replications"), "pass method=xpmc.Sobol(replicates=…)"),
    **dict.fromkeys(("lb", "ub"), "for a range, use Truncated(dist, a, b) or given="),
    "nitn": "one call learns and then estimates, so give the whole budget as n",
    "points": "kinks and jumps need no hint, though a split of the domain there can help",
    "complex_func": "complex values need no option",
    "full_output": "the result holds all there is, as in .diagnostics",
}


def with_hints(entry_point: Callable[P, T]) -> Callable[P, T]:
    """Explain a misspelt keyword, or one from another library, where Python would only refuse it."""
    parameters = inspect.signature(entry_point).parameters
    positional = sum(parameter.kind is not parameter.KEYWORD_ONLY for parameter in parameters.values())

    @functools.wraps(entry_point)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        for name in keywords.keys() - parameters.keys():
            raise TypeError(f"{name!r} is not an option{_hint(name, parameters)}")
        if len(args) > positional:
            names = ", ".join(list(parameters)[:positional])
            ranges = "; ranges for several axes go in one list, [(0, 1), (0, 2), (0, 3)]" if "b" in parameters else ""
            raise TypeError(f"{entry_point.__name__} takes {names}, and all else by keyword, as in n= or args={ranges}")
        return entry_point(*args, **keywords)

    return call


def _hint(name: str, accepted: Collection[str]) -> str:
    if name == "given":
        return "; given is a condition on a distribution, so only expect, probability, quantile and shortfall take it"
    if name == "keep":
        return "; only integrate, expect, probability and series keep their points, which then give quantiles too"
    if name == "failed":
        return "; replace the NaN inside your function, and for multilevel do so before the levels are subtracted"
    if name == "checkpoint":
        return "; this call keeps no checkpoint, so store its result with pickle"
    if name in _NOT_NEEDED:
        return f"; {_NOT_NEEDED[name]}"
    return _arguments.suggestion(_NAMES_ELSEWHERE.get(name, name), accepted) or "; pass parameters of f with args="


def read_method(method: Any) -> Method:
    if isinstance(method, AdaptedState):
        audited, chained = (any(map(test, method.stages)) for test in (is_audited, needs_chains))
        is_periodic = any(stage.is_periodic for stage in method.stages)
        return Reuse(has_stages=True, needs_audit=audited, needs_chains=chained, is_periodic=is_periodic)
    if isinstance(method, Estimate):
        raise TypeError("method must not be a whole Estimate; pass its .learned")
    return method if isinstance(method, Method) else METHODS[_arguments.choice("method", method, METHODS)]


def read_tolerance(options: Mapping[str, Any]) -> Tolerance | None:
    level = _arguments.confidence_level(options.get("level", 0.95))
    if options.get("rtol") is None and options.get("atol") is None:
        return None
    rtol, atol = (_arguments.positive_number(name, options.get(name) or 0, or_zero=True) for name in ("rtol", "atol"))
    if rtol == atol == 0:
        raise ValueError("rtol and atol are both 0, which no run can reach; make one of them positive")
    return Tolerance(rtol=rtol, atol=atol, level=level)


def read_controls(controls: Any) -> Controls:
    """The controls, with their known values and any coefficients as checked arrays."""
    if controls is None:
        return _NO_CONTROLS
    if not isinstance(controls, Controls):
        controls = Controls(controls)
    pairs = [(h, _finite("a control's known value", known)) for h, known in controls.pairs]
    coefficients = controls.coefficients
    if isinstance(coefficients, Mapping):
        raise TypeError("coefficients must be an array, with any named outputs side by side along its last axis")
    if coefficients is not None:
        coefficients = _finite("coefficients", coefficients if _has_axes(coefficients) else [coefficients])
        if shape_of(coefficients)[0] != len(pairs):
            raise ValueError(
                f"coefficients must have an entry for each of the {len(pairs)} controls, "
                f"but has shape {shape_of(coefficients)}"
            )
    return Controls(pairs, controls.fit, coefficients)


def flat_known(be: Backend, known: Any, layout: Layout | None, batch: tuple[int, ...] = ()) -> Array:
    """A control's known value. One that is a dict gives the outputs' names, and the run starts again with them."""
    if not isinstance(known, dict):
        return be.adopt(known)
    parts = {key: be.adopt(part) for key, part in known.items()}
    if layout is None:
        raise NewForm("f", Form.of_dict(layout_of("a control's known value", parts, len(batch))))
    if parts.keys() != dict(layout).keys():
        raise ValueError(f"a control's known value must have f's keys, {list(dict(layout))}, not {list(parts)}")
    return flattened(be, layout, parts, batch)


def _has_axes(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(shape_of(value))


def _finite(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(name, part) for key, part in value.items()}
    if isinstance(value, Estimate):
        raise TypeError(f"{name} must be exact, not an Estimate, whose own error would be ignored")
    return require(as_parameter(name, value, "iufc"), lambda v: abs(v) < float("inf"), f"{name} must be finite")


def read_settings(options: Mapping[str, Any], controls: Controls, tolerance: Tolerance | None) -> Settings:
    given, n = options.get("method", "auto"), options.get("n")
    method = Reuse() if given is None else read_method(given)
    is_study = isinstance(method, Surrogate) or options.get("known") is not None
    if n is None and is_study:
        n = MOST_RUNS if tolerance else USUAL_RUNS
    if n is None:
        counts = getattr(method, "allocation", None)
        n = DEFAULT_CAP if tolerance else sum(counts) if isinstance(counts, tuple) else DEFAULT_N
    budget, block_size = _arguments.whole_number("n", n, 2), options.get("block_size")
    if budget > MAX_N:
        raise ValueError(f"n must be at most 2**53, not {n!r}")
    return Settings(
        budget=min(budget, LARGEST_STUDY) if is_study and tolerance else budget,
        method=method,
        adapted=given if isinstance(given, AdaptedState) else None,
        sequential=tolerance is not None,
        rtol=tolerance.rtol if tolerance and not tolerance.atol else 0.0,
        fit=controls.fit,
        coefficients=controls.coefficients,
        cov=_arguments.flag("cov", options.get("cov", False)),
        trace=_arguments.flag("trace", options.get("trace", False)),
        block_size=None if block_size is None else _arguments.whole_number("block_size", block_size),
    )
