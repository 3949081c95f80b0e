"""What to try after a failed check. It depends on the call, as it must not advise what the call did already."""

from collections.abc import Callable
from typing import Any, NamedTuple

OF_VALUES, OF_EVENT, OF_LOGS, OF_SPREAD = range(4)
"""What f returns, which decides the advice when nothing was hit. The last is for a result that needs f to vary."""
_LEARNING = ("auto", "tempered")


class Setback(NamedTuple):
    """What hindered a learner."""

    is_search: bool
    was_tried: bool
    was_kept: bool
    reason: str
    remedy: str
    """Empty if nothing but its own judgement stopped it."""


class Call(NamedTuple):
    """The facts about a call that bear on advice. The defaults serve for draws, and for a pickle that has none."""

    method: str | None = None
    can_learn: bool = False
    has_weights: bool = False
    """Whether a learned stage weights the points."""
    has_proposal: bool = False
    has_limits: bool = False
    has_threshold: bool = False
    has_atol: bool = False
    is_event: bool = False
    is_posterior: bool = False
    report: str | None = None
    log: bool = False
    bits: int = 0
    traced: bool = False
    setback: Setback | None = None
    inputs: tuple[tuple[str, tuple[int, ...]], ...] | None = None
    """The name and shape of each, if they have names."""
    keeps: bool = False
    handles_failures: bool = False
    """Whether it gave `failed=`."""
    first_exception: str | None = None


def _either(*options: Any) -> str:
    """One sentence of the `options` that are not false."""
    *others, last = [option for option in options if option] or [""]
    text = f"{', '.join(others)}, or {last}" if others else last
    return text and f"{text[0].upper()}{text[1:]}."


def _default(call: Call) -> str:
    return "use the default method" if call.can_learn and call.method not in _LEARNING else ""


def _sobol(call: Call) -> str:
    return "try method='sobol', which learns no weights" if call.has_weights and not call.is_posterior else ""


def _float64(call: Call) -> str:
    return "use float64" if call.bits != 64 else ""


def _proposal(call: Call, where: str) -> str:
    return f"{'change the proposal to one' if call.has_proposal else 'use a proposal'} {where}"


def _more(call: Call) -> str:
    """Raising n, unless the setback's remedy has said so."""
    return "" if "Raise n" in _setback(call) else "raise n"


def _setback(call: Call) -> str:
    if call.setback is None or not call.setback.is_search or not (call.setback.remedy or call.setback.was_tried):
        return ""
    outcome = "The search was dropped" if call.setback.was_tried else "There was no search"
    outcome = "The search may have been misled" if call.setback.was_kept else outcome
    return f"{outcome}: {call.setback.reason}. {call.setback.remedy}".rstrip()


def _after_setback(call: Call, advice: str) -> str:
    if call.setback and call.setback.is_search and call.setback.remedy:
        advice = advice and f"Otherwise {advice[0].lower()}{advice[1:]}"
    return f"{_setback(call)} {advice}".strip()


def _for_posterior(call: Call) -> str:
    advice = _either(
        _more(call),
        _default(call),
        "choose parameters in which the posterior is closer to normal",
        _proposal(call, "that is close to the posterior, with heavier tails"),
    )
    return f"The points cover the posterior unevenly, so a few have large weights. {_after_setback(call, advice)}"


def _not_finite(call: Call, count: Any, *_: Any) -> str:
    if not count:
        return _either("rescale f", _float64(call))
    if call.handles_failures:
        return "failed= covers only a NaN from f, and no infinity, density or other function."
    number = "to take its place" + ", beyond the threshold if it means that the event happened" * call.has_threshold
    return f"If a NaN marks a run that failed, pass failed='skip', or give failed= a number {number}."


def _always_failed(call: Call) -> str:
    if call.first_exception is None:
        return "Call it on one point yourself to see why."
    return f"The first exception was {call.first_exception}. Leave failed out to see its traceback."


def _no_hits(call: Call, _: Any, returned: Any = OF_VALUES) -> str:
    if int(returned) == OF_SPREAD:
        hidden = _either("if a large constant hides its changes, leave that out", _float64(call))
        return f"If it varies only in a small region, raise n. {hidden}"
    advice = _either(_default(call), _proposal(call, "aimed there"), call.has_limits and "narrow the limits")
    advice = _after_setback(call, advice)
    if call.is_posterior:
        return f"{advice} Check that the log likelihood or density is above −∞ somewhere."
    if int(returned) == OF_EVENT and not call.has_threshold:
        return f"{advice} If the event compares a number with a threshold, return the number and pass below= or above=."
    if int(returned) == OF_VALUES and call.report not in ("quantile", "shortfall"):
        return f"{advice} If f underflows, as a likelihood does, return its logarithm and pass log=True."
    return advice


def _heavy_tail(call: Call, *_: Any) -> str:
    if call.is_posterior:
        return f"{_for_posterior(call)} If the weights are even, check that f has a variance under the posterior."
    advice = _either(
        "remove any singularity by a change of variable",
        _proposal(call, "with heavier tails"),
        _default(call),
        _sobol(call),
    )
    return f"Check that the answer is finite. {_after_setback(call, advice)} If f is a bounded peak, more points help."


def _uneven_hits(call: Call) -> str:
    if call.is_posterior:
        return _for_posterior(call)
    where = "that covers the whole " + ("tail beyond the quantile" if call.report == "quantile" else "event")
    sobol = _sobol(call) and f"if it is not very rare, {_sobol(call)}"
    return _after_setback(call, _either(_more(call), _default(call), _proposal(call, where), sobol))


def _few_points(call: Call, *_: Any) -> str:
    if call.is_posterior:
        return _for_posterior(call)
    limits, proposal = call.has_limits and "narrow the limits", _proposal(call, "aimed at where f is large")
    return _after_setback(call, _either(_more(call), _default(call), limits, proposal))


def _weights(call: Call, *_: Any) -> str:
    if call.is_posterior:
        return _for_posterior(call)
    return "Draw more points, or draw them from a distribution closer to the target."


def _far_quantile(call: Call, *_: Any) -> str:
    return _after_setback(call, _either(_more(call), _default(call)) if call.method else "Make more draws.")


def _tolerance(call: Call, _reached: Any, _wanted: Any, round_off: Any) -> str:
    if round_off:
        return f"Round-off allows no better. {_either('loosen the tolerance', _float64(call))}"
    zero = "" if call.has_atol else "; if the answer may be 0, give atol, as rtol alone cannot be met"
    full = " With keep=True, a run also stops before its points outgrow their limit, whatever n is." * call.keeps
    return f"Raise n or loosen the tolerance{zero}.{full}"


def _unreached(call: Call, *_: Any) -> str:
    scan = "raise n, so that the method has room for its scan"
    if call.method not in (*_LEARNING, "vegas", "tensor", "laplace"):
        scan = "use the default method, which scans each infinite axis for the scales of f"
    return _either(scan, "split the range and rescale each part")


def _unsampled(call: Call, *_: Any) -> str:
    if call.method == "learned":
        return "The stages do not suit this f, so learn them afresh for it."
    outside = call.traced and "learn outside the trace and pass method=est.learned"
    return _after_setback(call, _either(outside, _default(call), _more(call)))


def _unlearned(call: Call) -> str:
    if call.setback is None:
        return ""
    remedy = call.setback.remedy or "Check that f is not 0 everywhere."
    return f"The cause is that {call.setback.reason}. {remedy} If Sobol points are enough, ask for method='sobol'."


ADVICE: dict[str, Callable[..., str]] = {
    "not_finite": _not_finite,
    "underflow": lambda call: _either(
        "add a constant to the logarithms" if call.log else not call.is_event and "multiply f by a large constant",
        _float64(call),
        not call.log and "return logarithms and pass log=True" + " to expect" * call.is_event,
    ),
    "crowded": lambda call: _either(
        "change the variable, as to log x or 1 − x", "use larger shape parameters", _float64(call)
    ),
    "always_failed": _always_failed,
    "no_hits": _no_hits,
    "poor_surrogate": lambda call: "Add runs, and pass est.points as known. From some thousands, other learners serve.",
    "weight_cv": _weights,
    "small_ess": _weights,
    "heavy_tail": _heavy_tail,
    "uneven_hits": _uneven_hits,
    "few_points": _few_points,
    "far_quantile": _far_quantile,
    "pilot_mismatch": lambda call, *_: _either("make sure that f keeps no state", "raise n", _sobol(call)),
    "unreached": _unreached,
    "unlearned": _unlearned,
    "unsearched": lambda call: _either(
        "raise n", "estimate the parts apart", call.traced and "learn outside the trace and pass method=est.learned"
    ),
    "poor_fit": lambda call: _either(
        _more(call), _default(call), "straighten any funnel or curved ridge by a change of variables"
    ),
    "unsampled": _unsampled,
    "peaked_fit": lambda call: _after_setback(
        call, _either(_default(call), "use method='tempered', which always searches")
    ),
    "tolerance": _tolerance,
}
"""Each takes the call, and then the figures of its message. Other messages hold their advice, which suits any call."""
