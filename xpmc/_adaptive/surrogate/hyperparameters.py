"""A Gaussian process's lengths and scales, by maximum likelihood (Rasmussen and Williams, 2006)."""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .scales import Power, Scales

_MOST_ROWS = 256  # the lengths need no more, and each step costs their cube
_FIRST, _LEAST, _MOST = -4.0, -16.0, 3.0  # logs of one over a squared length, for coordinates of variance 1
_FIRST_NOISE, _LEAST_NOISE = -7.0, -25.0  # logs of a share of the variance; with less, the factoring would fail
_USUAL_BEND, _MOST_BEND, _NUDGE = 0.15, 0.6, 1e-4  # for each unit of a coordinate; with more, its tail would go unseen
_EXPONENTS = (-0.5, 1.5)  # of the values; a lower one has its pole too near to them
_COLD_STEPS, _WARM_STEPS = (6, 8, 24), (0, 16)  # of the optimiser, between trials of each input's other scale
_CLEAR = 3.0  # in the log likelihood; an input keeps the scale of its own distribution unless the other gains so much
_STRIDES, _LOSS_UNIT = (1.0, 0.075, 0.15, 2.0), 30.0  # for lengths, bends, exponent and noise; they act alike then


class Tuning(NamedTuple):
    is_smooth: bool
    """Whether the kernel is Gauss's, or else Matérn's of order 5/2."""
    scales: Scales
    sizes: Array
    """The log of one over each squared length."""
    bends: Array
    """How fast each length shrinks along its coordinate, as a ratio's does toward its pole."""
    power: Power
    log_noise: float
    loss: float = math.inf

    @classmethod
    def first(cls, is_smooth: bool, scales: Scales, power: Power) -> "Tuning":
        return cls(is_smooth, scales, np.full(len(scales.kinds), _FIRST), 0.0 * scales.kinds, power, _FIRST_NOISE)

    def scaled(self, z: Array) -> Array:
        """In units of the lengths."""
        return _stretched(self.scales.features(z), self.sizes, self.bends)

    def kernel(self, left: Array, right: Array) -> Array:
        """Between scaled points."""
        exponents = _minus_squares(left, right)
        if self.is_smooth:
            return np.exp(exponents, out=exponents)
        distances = np.sqrt(-6 * np.minimum(exponents, 0.0))
        return (1 + distances - 2 * exponents) * np.exp(-distances)

    def root(self, kernel: Array) -> Array:
        """Cholesky's, with the noise."""
        from scipy import linalg

        noisy = np.array(kernel, order="F")
        np.fill_diagonal(noisy, 1 + math.exp(self.log_noise))
        root, fault = linalg.lapack.dpotrf(noisy, lower=1, clean=1, overwrite_a=1)
        # Between nodes that are far out, round-off in the distances can outweigh so little noise.
        return self._replace(log_noise=self.log_noise + 3).root(kernel) if fault and self.log_noise < 0 else root


def _stretched(places: Array, sizes: Array, bends: Array) -> Array:
    bends = np.where(bends == 0, _NUDGE**4, bends)[:, None]
    return np.expm1(bends * places) * (np.exp(sizes / 2)[:, None] / bends)


def _minus_squares(left: Array, right: Array) -> Array:
    """Of the distances, in one product."""
    left = np.vstack([2 * left, -np.sum(left * left, axis=0), -np.ones(left.shape[1])])
    return left.T @ np.vstack([right, np.ones(right.shape[1]), np.sum(right * right, axis=0)])


def _centred(power: Power, values: Array) -> Array:
    targets = power.forward(values)
    return targets - targets.mean() if np.ptp(targets) else np.full(len(targets), np.finfo(float).eps)


def _loss_from(tuning: Tuning, root: Array, white: Array) -> float:
    """Minus the log likelihood at the best variance, with a prior on the bends."""
    prior = tuning.bends @ tuning.bends / _USUAL_BEND**2
    return (len(white) * math.log(white @ white / len(white)) + prior) / 2 + np.sum(np.log(np.diagonal(root)))


def _loss(tuning: Tuning, z: Array, values: Array) -> float:
    from scipy import linalg

    root = tuning.root(tuning.kernel(scaled := tuning.scaled(z), scaled))
    return _loss_from(tuning, root, linalg.lapack.dtrtrs(root, _centred(tuning.power, values), lower=1)[0])


def _loss_and_slopes(tuning: Tuning, places: Array, values: Array) -> tuple[float, Array]:
    from scipy import linalg

    scaled, power = _stretched(places, tuning.sizes, tuning.bends), tuning.power
    root = tuning.root(kernel := tuning.kernel(scaled, scaled))
    inverse_root = linalg.lapack.dtrtri(root, lower=1)[0]
    white = inverse_root @ _centred(power, values)
    weights, size = white @ inverse_root, white @ white / len(white)
    pulls = (inverse_root.T @ inverse_root - np.outer(weights / size, weights)) / 2
    if not tuning.is_smooth:  # minus its slope in the squared distance, which for Gauss's is the kernel itself
        distances = np.sqrt(-6 * np.minimum(_minus_squares(scaled, scaled), 0.0))
        kernel = (1 + distances) * np.exp(-distances)
    along = pulls * kernel
    by_place = 4 * (scaled @ along - scaled * along.sum(axis=1))
    more, less = (_stretched(places, tuning.sizes, tuning.bends + step) for step in (_NUDGE, -_NUDGE))
    by_bend, by_exponent = np.sum(by_place * (more - less), axis=1) / (2 * _NUDGE), 0.0
    if power.exponent is not None:
        more, less = (_centred(power._replace(exponent=power.exponent + step), values) for step in (_NUDGE, -_NUDGE))
        by_exponent = weights @ (more - less) / (2 * _NUDGE * size)
    slopes = np.sum(by_place * scaled, axis=1) / 2, by_bend + tuning.bends / _USUAL_BEND**2, by_exponent
    return _loss_from(tuning, root, white), np.r_[*slopes, math.exp(tuning.log_noise) * np.trace(pulls)]


def _improved(start: Tuning, z: Array, values: Array, steps: int) -> Tuning:
    from scipy import optimize  # only now, so that `import xpmc` stays quick

    places, counts, has_exponent = (start.scales.features(z), [len(z), len(z), 1, 1], start.power.exponent is not None)
    strides = np.repeat(_STRIDES, counts)

    def at(point: Array) -> Tuning:
        sizes, bends, (exponent, log_noise) = np.split(point * strides, [len(z), 2 * len(z)])
        power = start.power._replace(exponent=exponent if has_exponent else None)
        return start._replace(sizes=sizes, bends=bends, power=power, log_noise=log_noise)

    def objective(point: Array) -> tuple[float, Array]:
        loss, slopes = _loss_and_slopes(at(point), places, values)
        return loss / _LOSS_UNIT, slopes * strides / _LOSS_UNIT

    limits = np.repeat([(_LEAST, _MOST), (-_MOST_BEND, _MOST_BEND), _EXPONENTS, (_LEAST_NOISE, 0.0)], counts, axis=0)
    first = np.r_[start.sizes, start.bends, start.power.exponent or 0.0, start.log_noise] / strides
    options = {"maxfun": steps, "maxcor": steps}
    found = optimize.minimize(objective, first, jac=True, bounds=limits / strides[:, None], options=options)
    return at(found.x)._replace(loss=found.fun * _LOSS_UNIT)


def _rescaled(tuning: Tuning, z: Array, values: Array, usual: Scales) -> Tuning:
    """f may turn a normal input into a bounded one itself, or the reverse. So each input tries its other scales."""
    cost = lambda own: _loss(own, z, values) + _CLEAR * np.sum(own.scales.kinds != usual.kinds)
    least = cost(tuning)
    for index in range(len(z)):
        for scales in tuning.scales.others(index):
            if (own := cost(other := tuning._replace(scales=scales))) < least:
                least, tuning = own, other
    return tuning


def tuned(start: Tuning, z: Array, values: Array, usual: Scales) -> Tuning:
    few = np.linspace(0, len(values) - 1, min(len(values), _MOST_ROWS)).astype(int)
    tuning, z, values = start, z[:, few], values[few]
    for stage, steps in enumerate(_COLD_STEPS if start.loss == math.inf else _WARM_STEPS):
        tuning = _rescaled(tuning, z, values, usual) if stage else tuning
        tuning = _improved(tuning, z, values, steps) if steps else tuning
    return tuning
