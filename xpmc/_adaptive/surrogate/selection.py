"""Regressions that are cross-fitted: each replicate gets one that has seen none of its runs.

The replicates form a few folds. The other folds choose a fold's lengths and terms, and all the other replicates give
each its coefficients. So every run shows the error of a regression that has not seen it. Those errors pick the kind.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from . import process
from .hyperparameters import Tuning, tuned
from .past_the_runs import Tails
from .polynomial import chosen_terms, polynomials
from .scales import Power, Scales
from .study import Gaps, Study

_MOST_FITS = 4  # more outputs are fitted through so many of their principal components
_MOST_ROWS = 1024  # a process costs their cube, and more would add little to the correction
_LEAST_ROWS = 8  # for each fold; fewer could not choose a length
_MOST_FOLDS, _AMPLE = 4, 9600  # the fits take about half a second if folds times runs times inputs is so large
_FEW_INPUTS = 9  # with fewer, they take no less
_CHUNK = 512  # points at a time, so that a process's kernel stays in cache
_BEYOND = 4.0  # of the range of the values; a regression is not followed further outside it
_OUTCLASSED = 12.0  # times the best one's squared errors so far; a rival with more is dropped, to save its later fits
_POLYNOMIALS = {"sparse polynomial": None, "sparse polynomial of the log": 0.0}  # with the exponents of their values

Predictor = Callable[[Array], Array]


class Fit(NamedTuple):
    name: str
    folds: list[Predictor]

    def __call__(self, z: Array) -> Array:
        """(replicates, rows)."""
        parts = (z[:, start : start + _CHUNK] for start in range(0, max(z.shape[1], 1), _CHUNK))
        return np.hstack([np.vstack([predict(part) for predict in self.folds]) for part in parts])


def _rivals(z: Array, values: Array, usual: Scales, subsets: Array, names: Collection[str]) -> dict[str, Predictor]:
    """The kinds of regression that `names` lists, for one fold."""
    is_chosen_by, rivals = subsets.all(axis=0), {}
    own = z[:, is_chosen_by], values[is_chosen_by]
    tuning = tuned(Tuning.first(True, usual, Power.for_values(values, 0.5)), *own, usual)
    if process.NAME in names:
        rivals[process.NAME] = process.processes(tuning, z, values, subsets)
    # The process may have picked its scales badly, so the polynomials try the usual ones too.
    choices = [usual] if np.array_equal(tuning.scales.kinds, usual.kinds) else [usual, tuning.scales]
    for name, exponent in _POLYNOMIALS.items():
        if name in names and (power := Power.for_values(values, exponent)).exponent == exponent:
            found = [(*chosen_terms(own[0], power.forward(own[1]), scales), scales) for scales in choices]
            _, degrees, scales = min(found, key=lambda each: each[0])
            rivals[name] = polynomials(degrees, scales, power, z, values, subsets)
    return rivals


def _best(study: Study, rows: Array, values: Array) -> Fit:
    z, replicates, unit = study.z[:, rows], study.replicates[rows], np.ptp(values) or 1.0
    fits = {name: Fit(name, []) for name in (process.NAME, *_POLYNOMIALS)}
    squares = dict.fromkeys(fits, 0.0)
    for fold in _folds(study):
        own = np.flatnonzero(np.isin(replicates, fold) & study.plain[rows])
        rivals = _rivals(z, values, study.scales, replicates != fold[:, None], fits)
        for name, predict in rivals.items():
            fresh = predict(z[:, own])[replicates[own] - fold[0], np.arange(len(own))]
            squares[name] += np.sum(((values[own] - _clipped(fresh, values.min(), values.max())) / unit) ** 2)
            fits[name].folds.append(predict)
        least = min(squares[name] for name in rivals)
        fits = {name: fits[name] for name in rivals if not squares[name] > _OUTCLASSED * least}
    return fits[min(fits, key=squares.__getitem__)]


class Regression:
    """Of the study's runs that gave finite values. Arrays end with an axis for the outputs."""

    def __init__(self, study: Study, gaps: Gaps) -> None:
        rows = _usable(study)
        values = study.values[rows]
        self.variance, self._loads, self._center, targets = values.var(axis=0), np.eye(values.shape[1]), 0.0, values
        if values.shape[1] > _MOST_FITS:
            self._center, spreads = values.mean(axis=0), np.sqrt(self.variance) + (self.variance == 0)
            axes = np.linalg.svd(standard := (values - self._center) / spreads, False)[2][:_MOST_FITS]
            self._loads, targets = axes * spreads, standard @ axes.T
        self._range = targets.min(axis=0), targets.max(axis=0)
        self._fits = [_best(study, rows, own) for own in targets.T]
        self.name, z, labels = self._fits[0].name, study.z[:, study.known :], study.replicates[study.known :]
        fresh, is_plain = self._outputs(self._each(z)[labels, np.arange(len(labels))]), study.plain[study.known :]
        self.fresh = fresh[is_plain]
        """At each of the plain runs, by the regression that has not seen it."""
        self.misfit = np.ma.masked_invalid((study.values[study.plain] - self.fresh) ** 2).mean(axis=0).filled(math.inf)
        self.tails = Tails.of(study, self, np.abs(gaps.filled(study.values[study.known :], fresh) - fresh))

    @staticmethod
    def is_possible(study: Study) -> bool:
        replicates = study.replicates[rows := _usable(study)]
        return study.plain[rows].any() and all(
            np.sum(~np.isin(replicates, fold)) >= _LEAST_ROWS for fold in _folds(study)
        )

    def _free(self, z: Array) -> Array:
        """(replicates, rows, fits), followed however far it goes."""
        return np.stack([fit(z) for fit in self._fits], axis=-1)

    def _each(self, z: Array) -> Array:
        return _clipped(self._free(z), *self._range)

    def _outputs(self, fitted: Array) -> Array:
        return fitted @ self._loads + self._center

    def __call__(self, z: Array) -> Array:
        """(rows, outputs): the mean of the replicates' regressions."""
        parts = np.array_split(z, 1 + z.shape[1] // (8 * _CHUNK), axis=1)
        return self._outputs(np.vstack([self._each(part).mean(axis=0) for part in parts]))

    def unclipped(self, z: Array) -> Array:
        return self._outputs(self._free(z).mean(axis=0))

    def means(self, z: Array, factors: Array) -> Array:
        """(replicates, outputs): of each one's regression over `z`, times the `factors` (rows, 1)."""
        return np.mean(self._each(z) * factors, axis=1) @ self._loads + self._center * factors.mean()

    def unseen(self, z: Array, factors: Array, power: int = 1) -> Array:
        """An allowance for the mean over `z` of `factors` times a power of its error, where no plain run has been.

        The ends count as independent. So does all that the regression is not followed to.
        """
        is_past = np.vstack([z, -z]) > self.tails.edges[:, None]
        free, factors = self._free(z[:, (is_beyond := is_past.any(axis=0))]), np.abs(factors[is_beyond])
        lost = (np.abs(free - _clipped(free, *self._range)).mean(axis=0) @ np.abs(self._loads)) ** power
        parts = np.vstack([is_past[:, is_beyond] @ factors * self.tails.errors**power, np.sum(factors * lost, axis=0)])
        return np.linalg.norm(parts, axis=0) / z.shape[1]


def _clipped(values: Array, low: Array, high: Array) -> Array:
    return np.clip(values, low - _BEYOND * (high - low), high + _BEYOND * (high - low))


def _usable(study: Study) -> Array:
    rows = np.flatnonzero(np.isfinite(study.values).all(axis=1))
    return rows[np.linspace(len(rows) - 1, 0, min(len(rows), _MOST_ROWS)).astype(int)]


def _folds(study: Study) -> list[Array]:
    count = _AMPLE // (len(study.values) * max(study.dimension, _FEW_INPUTS))
    return np.array_split(np.arange(study.replicates.max() + 1), np.clip(count, 2, _MOST_FOLDS))
