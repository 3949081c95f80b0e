"""A margin that is the least of several smooth ones, as in a series system, or the greatest. Each gets a process.

Planes sort the runs into branches (Magnani and Boyd, 2009), and the branches' processes then sort them again.
"""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .hyperparameters import Tuning, tuned
from .process import Process
from .scales import Power
from .study import Study

_MOST_BRANCHES, _STARTS, _STEPS = 6, 12, 12  # random starts for each count, and steps, after which few still change
_RIDGE = 1e-3  # keeps a plane through few runs level along the inputs that they do not show
_LEAST_RUNS = 5  # of a branch; the process of fewer would be only noise
_SORTINGS = 3  # by the processes; each moves fewer runs
_CLEARLY_BELOW = 3.0  # times the typical error; a branch that is less far below a run may well pass through it


class Branches(NamedTuple):
    sign: int
    """1 for the least of them, and -1 for the greatest. They are fitted to the values times this."""
    processes: list[Process]

    @property
    def name(self) -> str:
        return f"{'least' if self.sign > 0 else 'greatest'} of {len(self.processes)} Gaussian processes"

    def __call__(self, z: Array) -> Array:
        return self.sign * np.min([own(z) for own in self.processes], axis=0)

    def _active(self, z: Array) -> tuple[Array, Array, Array]:
        means, spreads = np.transpose([own.with_spread(z) for own in self.processes], (1, 0, 2))
        # A branch that lies above the least may still undercut it, by as much as its spread passes that gap.
        reaches = spreads - (means - means.min(axis=0)) / 2
        return reaches.argmax(axis=0), means.min(axis=0), reaches.max(axis=0)

    def with_spread(self, z: Array) -> tuple[Array, Array]:
        _, means, spreads = self._active(z)
        return self.sign * means, spreads

    def covariance(self, z: Array) -> Array:
        """A run tells only of the branch that is in doubt there."""
        active = self._active(z)[0]
        return sum(own.covariance(z) * np.outer(active == k, active == k) for k, own in enumerate(self.processes))


def _planes(study: Study, terms: Array, values: Array, weights: Array, count: int) -> tuple[float, Array]:
    """The least weighted squares that the lowest of `count` planes leave, and each run's plane."""
    seeds = terms[np.searchsorted(np.cumsum(weights)[:-1], weights.sum() * study.uniform(_STARTS, count))]
    labels = np.argmin(np.sum(seeds**2, axis=2)[..., None] - 2 * seeds @ terms.T, axis=1)
    products, ridge = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1), _RIDGE * np.eye(terms.shape[1])
    best = math.inf, labels[0]
    for _ in range(_STEPS):
        own = (labels[:, None] == np.arange(count)[:, None]) * weights
        grams = (own @ products).reshape(_STARTS, count, *ridge.shape) + ridge
        heights = np.linalg.solve(grams, ((own * values) @ terms)[..., None])[..., 0] @ terms.T
        heights[~own.any(axis=2)] = math.inf
        labels, squares = heights.argmin(axis=1), (heights.min(axis=1) - values) ** 2 @ weights
        best = min(best, (squares.min(), labels[squares.argmin()]), key=lambda pair: pair[0])
    return best


class Sorting(NamedTuple):
    sign: int
    labels: Array
    """The branch of each run."""
    tunings: dict[int, Tuning]


def typical_size(errors: Array, weights: Array = None) -> float:
    """A few runs are always on a branch that is not yet known, and must not decide."""
    return float(np.average(np.sqrt(np.abs(errors)), weights=weights)) ** 2 + np.finfo(float).tiny


def _by_planes(study: Study, z: Array, values: Array, weights: Array) -> Sorting | None:
    """None if one plane does about as well as several, for its count of terms."""
    terms, rows = (
        np.vstack([np.ones(len(values)), study.scales.features(z)]).T,
        weights.sum() ** 2 / (weights @ weights),
    )
    least, found = math.inf, None
    for count in range(1, min(_MOST_BRANCHES, len(values) // (terms.shape[1] + _LEAST_RUNS)) + 1):
        for sign in (1, -1):
            squares, labels = _planes(study, terms, sign * values, weights, count)
            if (cost := math.log(squares + np.finfo(float).tiny) + count * terms.shape[1] / rows) < least:
                least, found = cost, Sorting(sign, labels, {}) if count > 1 else None
    return found


def _refined(study: Study, start: Sorting, z: Array, values: Array, weights: Array) -> tuple[float, Branches]:
    """With the typical error at a run that is left out."""
    (sign, labels, tunings), values = start, start.sign * values
    first = Tuning.first(True, study.scales, Power.for_values(values, None))
    for _ in range(_SORTINGS):
        groups = {label: own for label in np.unique(labels).tolist() if np.sum(own := labels == label) >= _LEAST_RUNS}
        tunings = {k: tuned(tunings.get(k, first), z[:, own], values[own], study.scales) for k, own in groups.items()}
        heights = np.empty((len(groups), len(values)))
        for row, (label, own) in zip(heights, groups.items(), strict=True):
            process = Process.through(tunings[label], z[:, own], values[own])
            row[:] = process(z)
            row[own] = values[own] - process.left_out
        labels = np.array(list(groups))[np.argmin(np.abs(heights - values), axis=0)]
    error = typical_size(heights.min(axis=0) - values, weights)
    # No branch can lie below a run, so one that would is held up by it.
    held = np.array(list(groups.values())) | (values - heights > _CLEARLY_BELOW * error)
    pairs = zip(tunings.values(), held, strict=True)
    return error, Branches(sign, [Process.through(tuning, z[:, own], values[own]) for tuning, own in pairs])


def fit_branches(study: Study, last: Branches | None, z: Array, values: Array, weights: Array) -> Branches | None:
    """From planes, or from the `last` branches if those do better. `weights` say how much each run matters."""
    starts = [_by_planes(study, z, values, weights)]
    if last is not None and len(last.processes) > 1:
        labels = np.argmin([np.abs(own(z) - last.sign * values) for own in last.processes], axis=0)
        starts.append(Sorting(last.sign, labels, dict(enumerate(own.tuning for own in last.processes))))
    found = [_refined(study, start, z, values, weights) for start in starts if start]
    return min(found, key=lambda pair: pair[0])[1] if found else None
