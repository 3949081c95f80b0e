"""The checks that decide whether an estimate can be trusted, and which of its outputs each one concerns."""

import functools
import inspect
import operator
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xpmc._backends import Array, Record, Static, backend_of
from .advice import ADVICE, Call
from .messages import MESSAGES, SHOW_A_POINT

LEAST_ESS = 30.0
AMPLE_ESS = 1000.0
"""With so many effective points, a large CV shows only that the proposal is wasteful."""
_PACKAGE = str(Path(__file__).parents[2]) + os.sep
_NAMED_OUTPUTS = 6


class ReliabilityWarning(UserWarning):
    """An estimate or its error bar should not be trusted. The message says why, and what to try.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=xpmc.ReliabilityWarning):
    ...     est = xpmc.integrate(lambda x: 1 / x, 0, 1, rng=0)
    >>> print(est.reliable)
    False
    """


class Check(Record):
    """One check of a whole run: whether it failed, and the figures that its message quotes."""

    failed: Array
    figures: tuple[Array, ...]
    own_figures: tuple[Array, ...] = ()
    """Those that are shaped like `failed`. The message takes them first."""
    axes: Static[int] = 0
    """How many of the last axes of `failed` are the outputs'. Any before them belong to a batch of runs."""
    call: Static[Call] = Call()

    def __init__(self, failed: Array, *figures: Array) -> None:
        super().__init__(failed=failed, figures=figures)

    @classmethod
    def of_outputs(cls, failed: Array, *own_figures: Array, shared: tuple[Array, ...] = ()) -> "Check":
        """A check that each output passes or fails by itself."""
        check = object.__new__(cls)  # skips Record's test of the field names, as every run makes several checks
        check.__dict__.update(failed=failed, figures=shared, own_figures=own_figures, axes=failed.ndim)
        return check

    def of_call(self, call: Call) -> "Check":
        check = object.__new__(Check)
        check.__dict__.update(self.__dict__, call=call)
        return check

    def any_failed(self) -> Array:
        if not self.axes:
            return self.failed
        return backend_of(self.failed).xp.any(self.failed, axis=tuple(range(-self.axes, 0)))

    def rearranged(self, move: Callable[[Array], Array], axes: int) -> "Check":
        """With `move` applied to all that it holds for each output, which leaves that many `axes` of outputs."""
        return self._replace(failed=move(self.failed), own_figures=tuple(map(move, self.own_figures)), axes=axes)


Checks = dict[str, Check]
"""A key is the name of a message. Where several runs went into an estimate, a space and a number may follow it."""


def any_failed(checks: Iterable[Check]) -> Array:
    return functools.reduce(operator.or_, (check.any_failed() for check in checks))


def joined_checks(parts: Sequence[Checks]) -> Checks:
    return {
        f"{cause_of(key)} {i}.{j}": check for i, part in enumerate(parts) for j, (key, check) in enumerate(part.items())
    }


def cause_of(key: str) -> str:
    return key.partition(" ")[0]


def sampler_checks(faults: Array) -> Checks:
    return {"bound_exceeded": Check(faults[0] > 0, faults[0]), "starved": Check(faults[1] > 0)}


SAMPLING = (
    "too_few",
    "no_hits",
    "cancels",
    "weight_cv",
    "small_ess",
    "heavy_tail",
    "uneven_hits",
    "few_points",
    "far_quantile",
)
"""Faults of the sample, which more points may cure. For each output, only the first that fails is reported."""
_NOT_FINITE = ("not_finite", "bad_draws", "unbounded", "gradient_not_finite")
_HOPELESS = ("bad_parameter", "always_failed", "coupled", "same_seed", "needs_cov", "starved", *_NOT_FINITE)
"""Faults that make the result meaningless. For the outputs that they concern, no later message is given."""
_CONSEQUENCES = (
    *SAMPLING,
    "control_mismatch",
    "pilot_mismatch",
    "poor_fit",
    "poor_surrogate",
    "unsampled",
    "unsearched",
    "peaked_fit",
    "unreached",
    "unlearned",
    "nonlinear",
    "quotient_disagrees",
)
"""Not reported for an output that has an earlier fault from either list above, which may be their cause."""


def warnings_of(
    checks: Checks, shape: tuple[int, ...] = (), label: Callable[[tuple[int, ...]], str] | None = None
) -> tuple[str, ...]:
    """A message for each root cause, with its first case's figures. `label` names an entry of a value of `shape`."""
    be, messages = backend_of(checks), []
    failures = {key: check for key, check in checks.items() if np.count_nonzero(be.to_host(check.failed))}
    explained = hopeless = never_hit = np.False_
    for name, message in MESSAGES.items() if failures else ():
        own = [check for key, check in failures.items() if cause_of(key) == name]
        if not own:
            explained = explained if name in SAMPLING else explained | hopeless
            continue
        hidden = explained if name in _CONSEQUENCES else hopeless | (never_hit & (name == "tolerance"))
        each = [_broadcast(be.to_host(check.failed), shape) for check in own]
        cases = functools.reduce(operator.or_, each, np.False_)
        if (fresh := cases & ~hidden).any():
            first = np.unravel_index(np.argmax(fresh), fresh.shape)
            check = next(check for check, failed in zip(own, each, strict=True) if failed[first])
            run = first[: check.failed.ndim - check.axes]
            figures = [_broadcast(be.to_host(figure), shape)[first] for figure in check.own_figures]
            figures += [be.to_host(figure)[run] for figure in check.figures]
            seen = message(*figures, inputs=check.call.inputs) if name in SHOW_A_POINT else message(*figures)
            text = f"{seen} {ADVICE[name](check.call, *figures) if name in ADVICE else ''}".rstrip()
            messages.append(text if label is None else f"{text} This concerns {_outputs(fresh, label)}.")
        hopeless = hopeless | cases if name in _HOPELESS else hopeless
        explained = explained | cases if name in SAMPLING else explained | hopeless
        never_hit = cases if name == "no_hits" else never_hit
    return tuple(messages)


def _broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    """`array`, whose axes are the first ones of `shape`, at every entry."""
    return np.broadcast_to(array[(..., *[None] * (len(shape) - array.ndim))], shape)


def _outputs(cases: Any, label: Callable[[tuple[int, ...]], str]) -> str:
    places = np.flatnonzero(cases)
    names = [label(np.unravel_index(place, cases.shape)) for place in places[:_NAMED_OUTPUTS]]
    if len(places) == 1:
        return f"output {names[0]}"
    if len(places) == len(names):
        return f"outputs {', '.join(names[:-1])} and {names[-1]}"
    more = len(places) - len(names)
    return f"all {cases.size:,} outputs" if cases.all() else f"outputs {', '.join(names)} and {more:,} more"


def announce(messages: Iterable[str], category: type[Warning] = ReliabilityWarning) -> None:
    """Issue warnings as from the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, category, stacklevel=level)
