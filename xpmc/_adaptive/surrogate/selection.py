"""For each output, the regression that does best in cross-validation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .polynomial import fit_polynomial
from .process import Process, fit_process
from .study import Study

_MOST_FITS = 4  # more outputs are fitted through so many of their principal components
_MOST_ROWS = 1200  # a process costs their cube, and more would add little to the correction
_LEAST_ROWS = 8  # fewer could not be validated
_CHUNK = 1024  # points at a time, so that a process's kernel stays in cache
_BEYOND = 2.0  # of the range of the values; a polynomial is not followed further outside it
_FAR_BEYOND = 1e3  # times the largest value; it only keeps the exponential of a polynomial from overflowing
_WORSENING = 6.0  # past the last run, a power's mean departure is up to so many times the error that was left out there
_CLEARLY = 1e-3  # a polynomial that leaves this share of what the last process did has no need of another
_USUAL_OPTIMISM, _MOST_OPTIMISM = (
    (4.0, 1.5),
    64.0,
)  # fresh squared errors over left-out ones: a polynomial's, a process's
PROCESS = "Gaussian process"


class Fit(NamedTuple):
    predict: Callable[[Array], Array]
    left_out: Array
    optimism: float = 1.0
    """A choice of terms or lengths flatters the errors that are left out. Later runs show by how much."""

    @property
    def misfit(self) -> float:
        return self.optimism * float(np.mean(self.left_out**2))


def _polynomials(places: Array, values: Array, is_bounded: Array) -> dict[str, Fit]:
    own = fit_polynomial(places, values, is_bounded)
    fits = {"sparse polynomial": Fit(own.__call__, own.left_out)}
    if np.all(values * (sign := np.sign(values[0])) > 0):  # a product of factors is a sum in logs
        logs = fit_polynomial(places, np.log(sign * values), is_bounded)
        predict = lambda at: sign * np.exp(np.minimum(logs(at), np.log(_FAR_BEYOND * np.abs(values).max())))
        fits["sparse polynomial of the log"] = Fit(predict, -values * np.expm1(-logs.left_out))
    return fits


class Regression:
    """Of the study's runs so far that gave finite values. It learns from how any `earlier` one did on the new runs."""

    def __init__(self, study: Study, earlier: "Regression | None" = None) -> None:
        rows = np.flatnonzero(np.isfinite(study.values).all(axis=1))[-_MOST_ROWS:]
        places, values, self._study, self._seen = study.features(study.z[:, rows]), study.values[rows], study, rows[-1]
        self._low, self._high, self.variance = values.min(axis=0), values.max(axis=0), values.var(axis=0)
        self._loads, self._center = np.eye(values.shape[1]), 0.0
        if values.shape[1] > _MOST_FITS:
            self._center, spreads = values.mean(axis=0), np.sqrt(self.variance) + (self.variance == 0)
            self._loads = np.linalg.svd((values - self._center) / spreads, False)[2][:_MOST_FITS] * spreads
        optimisms = earlier._optimisms(places[:, rows > earlier._seen], values[rows > earlier._seen]) if earlier else {}
        self._processes: dict[int, Process] = dict(earlier._processes) if earlier else {}
        targets = self._targets(values)
        self._rivals = [self._fitted(places, own, i, optimisms.get(i, {})) for i, own in enumerate(targets.T)]
        names = [min(fits, key=lambda name: fits[name].misfit) for fits in self._rivals]
        self._fits, self.name = [fits[name] for fits, name in zip(self._rivals, names, strict=True)], names[0]
        left_out = np.column_stack([fit.left_out * fit.optimism**0.5 for fit in self._fits])
        self._earlier = earlier
        errors, z = values - self._center - (targets - left_out) @ self._loads, study.z[:, rows]
        self.misfit = np.mean(errors**2, axis=0)
        """For each output, the mean square that it is expected to leave."""
        self._box = z.min(axis=1, keepdims=True), z.max(axis=1, keepdims=True)
        self._at_ends = np.abs(errors[np.r_[z.argmin(axis=1), z.argmax(axis=1)]])

    @staticmethod
    def is_possible(study: Study) -> bool:
        return study.values is not None and np.isfinite(study.values).all(axis=1).sum() >= _LEAST_ROWS

    def _targets(self, values: Array) -> Array:
        if len(self._loads) == values.shape[1]:
            return values
        spreads = np.sqrt(self.variance) + (self.variance == 0)
        return ((values - self._center) / spreads) @ (self._loads / spreads).T

    def _optimisms(self, places: Array, values: Array) -> dict[int, dict[str, float]]:
        """For each target and rival, between the last figure and what these fresh runs show, as they are few."""

        def judged(fit: Fit, target: Array) -> float:
            ratio = np.mean((target - fit.predict(places)) ** 2) / (fit.misfit + np.finfo(float).tiny)
            return float(np.clip(fit.optimism * ratio ** (2 / 3), 1.0, _MOST_OPTIMISM))

        pairs = enumerate(zip(self._rivals, self._targets(values).T, strict=True)) if len(values) else ()
        return {i: {name: judged(fit, target) for name, fit in fits.items()} for i, (fits, target) in pairs}

    def _fitted(self, places: Array, values: Array, index: int, optimisms: dict[str, float]) -> dict[str, Fit]:
        def judged(name: str, fit: Fit) -> Fit:
            return fit._replace(optimism=optimisms.get(name, _USUAL_OPTIMISM[name == PROCESS]))

        fits = {name: judged(name, fit) for name, fit in _polynomials(places, values, self._study.is_bounded).items()}
        last = self._processes.get(index)
        if last is None or min(fit.misfit for fit in fits.values()) > _CLEARLY * np.mean(last.left_out**2):
            self._processes[index] = process = fit_process(places, values, start=last)
            fits[PROCESS] = judged(PROCESS, Fit(process.__call__, process.left_out))
        return fits

    def doubts(self, z: Array) -> Array:
        """(rows, outputs). Past all the runs, none can show its error, so this stands for that.

        It is a multiple of its error at the last run, as f may be singular at the very end; and all that it is not
        followed to. For an unbounded input, it adds the change from the earlier regression, or else from the edge.
        """
        doubts = _WORSENING * np.vstack([z < self._box[0], z > self._box[1]]).T @ self._at_ends
        if (is_beyond := np.any((inside := np.clip(z, *self._box)) != z, axis=0)).any():
            other = self(inside[:, is_beyond]) if self._earlier is None else self._earlier(z[:, is_beyond])
            own = self._clipped(free := self._unclipped(z[:, is_beyond]))
            is_open = np.any((inside != z)[~self._study.is_bounded], axis=0)[is_beyond, None]
            doubts[is_beyond] += is_open * np.abs(own - other) + np.abs(free - own)
        return doubts

    def _clipped(self, values: Array) -> Array:
        margin = _BEYOND * (self._high - self._low)
        return np.clip(values, self._low - margin, self._high + margin)

    def _unclipped(self, z: Array) -> Array:
        places = self._study.features(z)
        parts = [places[:, start : start + _CHUNK] for start in range(0, z.shape[1], _CHUNK)]
        columns = [np.concatenate([fit.predict(part) for part in parts]) for fit in self._fits]
        return np.column_stack(columns) @ self._loads + self._center

    def __call__(self, z: Array) -> Array:
        """(rows, outputs)."""
        return self._clipped(self._unclipped(z))
