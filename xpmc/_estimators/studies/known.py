"""The runs of a study as users get them, and as they give them back with `known=`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from xpmc._adaptive.surrogate.scales import GRID, Scales
from xpmc._backends import Array
from xpmc._engine.evaluation.problem import Problem
from xpmc._results.layout import is_frame

_FARTHEST, _HALVINGS = 8.3, 48  # in normal scores, where the cube ends; and enough to reach round-off from there
_NEWTON_STEPS = 24  # eight reach the farthest score, and the rest converge
_FLATTENING = 1.15  # from 4 to 5.2 standard deviations, a normal input moves 1.3 times as far, and a bounded one hardly
_MATCH = 1e-6  # of an input's spread, and of its size; tables are often rounded


class Runs:
    """The runs of a slow model: any that were `known`, and then the call's own. Pass it as `known` to a later call.

    Attributes
    ----------
    x
        The points, along the first axis, as f got them.
    values
        What f returned at each, before any `below` or `above`; NaN where it failed.
    """

    def __init__(self, x: Any, values: Any, count: int) -> None:
        self.x, self.values, self._count = x, values, count

    def _picked(self, _: Array) -> "Runs":
        """An estimate of some outputs keeps them all, as `known` needs the whole of f's value."""
        return self

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"the runs of a surrogate have x and values, but no {name!r}, as they carry no weights. Pass them as "
            "known= to another call, or use keep=True with another method"
        )

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"Runs({self._count:,} points and their values)"


def located(problem: Problem, z: Array) -> tuple[Array, Array | None]:
    """On the host: f's arguments at the normal scores `z` (dimension, rows), and their log weights."""
    be = problem.backend
    return be.to_host_all(problem.locate(be.asarray(z.T.copy()), z.shape[1], "normal")[:2])


def _flat(problem: Problem, z: Array) -> Array:
    return np.reshape(located(problem, z)[0], (z.shape[1], -1)).T.astype(float)


def scales_of(problem: Problem, dimension: int) -> Scales:
    """An input has ends if it stops moving far out. Dependent inputs have no values of their own to offer."""
    steps = np.eye(dimension)
    near, far = (np.abs(_flat(problem, size * steps) - _flat(problem, -size * steps)) for size in (4, 5.2))
    has_own_score = near.shape == steps.shape and not np.any(far * (1 - steps))
    values = _flat(problem, np.tile(GRID, (dimension, 1))) if has_own_score else None
    return Scales.of(far.max(axis=0) < _FLATTENING * near.max(axis=0), values)


def _by_bisection(problem: Problem, x: Array) -> Array:
    """For independent inputs, the least scores that reach `x`. A box whose limits are reversed runs backward."""
    low, high = np.full(x.shape, -_FARTHEST), np.full(x.shape, _FARTHEST)
    signs = np.where(np.diff(_flat(problem, np.outer(np.ones(len(x)), [-3.0, 3.0])), axis=1) < 0, -1, 1)
    for _ in range(_HALVINGS):
        is_reached = signs * (_flat(problem, z := (low + high) / 2) - x) >= 0
        low, high = np.where(is_reached, low, z), np.where(is_reached, z, high)
    return high


def _by_newton(problem: Problem, x: Array) -> Array:
    """For dependent ones. Each step is at most one standard deviation, as their map is far from straight."""
    z, nudge = np.zeros(x.shape), problem.backend.eps**0.4
    for _ in range(_NEWTON_STEPS):
        here = _flat(problem, z)
        slopes = np.stack([(_flat(problem, z + nudge * axis[:, None]) - here).T for axis in np.eye(len(x))], axis=2)
        steps = nudge * (np.linalg.pinv(np.nan_to_num(slopes)) @ np.nan_to_num(x - here).T[..., None])[..., 0].T
        z = np.clip(z + steps / np.maximum(np.abs(steps).max(axis=0), 1.0), -_FARTHEST, _FARTHEST)
        if np.abs(steps).max() < nudge**1.5:
            break
    return z


def _scores_of(problem: Problem, x: Array, dimension: int) -> Array:
    if len(x) != dimension:
        raise ValueError("known cannot be used with this distribution, as its points do not show their random numbers")
    spreads = np.ptp(_flat(problem, np.hstack([np.eye(dimension), -np.eye(dimension)])), axis=1, keepdims=True)
    for solve in (_by_bisection, _by_newton):
        gaps = np.abs(_flat(problem, z := solve(problem, x)) - x)
        if not (is_off := ~(gaps <= max(_MATCH, 16 * problem.backend.eps) * (spreads + np.abs(x)))).any():
            return z
    row, coordinate = np.argwhere(is_off.T)[0]
    place = f"in row {row}, coordinate {coordinate} is {x[coordinate, row]:g}"
    raise ValueError(f"known has a point outside the inputs' range: {place}. Leave that run out")


def _table(name: str, given: Any) -> Any:
    if is_frame(given) and all(isinstance(column, str) for column in given.columns):
        return {key: column.to_numpy() for key, column in given.items()}
    try:
        return given if isinstance(given, Mapping) else np.asarray(given, float)
    except (TypeError, ValueError):
        raise TypeError(f"the {name} of known must be real numbers, not {given!r:.80}") from None


def _known_points(problem: Problem, given: Any) -> Array:
    x, be, shape = _table("points", given), problem.backend, problem.target.shape
    if (names := problem.f.names) is not None:
        if isinstance(x, Mapping):  # a table may hold the values too, and other columns
            x = {key: column for key, column in x.items() if key in names.keys}
        x = be.to_host(names.flat(be, "the points of known", x))
    elif isinstance(x, Mapping):
        x = np.column_stack(list(x.values()))
    if np.ndim(x) < 1 or (x.shape[1:] != shape and {x.shape[1:], shape} != {(), (1,)}):
        wanted = ", ".join(["runs", *map(str, shape)])
        raise ValueError(f"the points of known must have shape ({wanted}), as f gets them, not {np.shape(x)}")
    return np.asarray(x, float).reshape(len(x), math.prod(shape)).T


def _known_values(problem: Problem, given: Any, count: int) -> Array:
    values = _table("values", given)
    if isinstance(values, Mapping):
        keys = list(values) if problem.f.layout is None else [key for key, _ in problem.f.layout]
        if set(keys) != set(values):
            raise ValueError(f"the values of known must have f's keys, {keys}, not {list(values)}")
    parts = [np.asarray(values[key], float) for key in keys] if isinstance(values, Mapping) else [values]
    if any(part.shape[:1] != (count,) for part in parts):
        raise ValueError(f"known has {count} points, so it needs as many values, not shape {parts[0].shape}")
    values = np.hstack([part.reshape(count, -1) for part in parts])
    if problem.failures is None and np.isnan(values).any():
        row = np.flatnonzero(np.isnan(values).any(axis=1))[0]
        raise ValueError(
            f"known has a NaN in row {row}; say what a failed run means with failed=, or leave that run out"
        )
    return values


def distinct(z: Array, values: Array) -> tuple[Array, Array]:
    """Without exact repeats, which would tell a process that f has no noise and no kink."""
    rows = np.sort(np.unique(np.hstack([z.T, values]), axis=0, return_index=True)[1])
    return z[:, rows], values[rows]


def read_known(problem: Problem, known: Any, dimension: int) -> tuple[Array, Array] | None:
    """Their normal scores (dimension, rows), and their values (rows, outputs)."""
    if known is None:
        return None
    if hasattr(known, "x") and hasattr(known, "values") and not is_frame(known):
        known = known.x, known.values
    if not (isinstance(known, tuple | list) and len(known) == 2):
        raise TypeError(f"known must be a pair (x, values), or the points of an estimate, not {type(known).__name__}")
    if not isinstance(values := _table("values", known[1]), Mapping) and not values.size:
        return None
    x = _known_points(problem, known[0])
    values = _known_values(problem, known[1], x.shape[1])
    if values.shape[1] > 1 and (problem.threshold or problem.report):
        raise ValueError(f"for an event or a quantile, known needs one value for each run, not {values.shape[1]}")
    return _scores_of(problem, x, dimension), values
