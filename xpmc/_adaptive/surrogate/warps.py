"""A scale on which a skewed margin is smooth, as one less a damage is in the log of that damage. It keeps the order."""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array
from .hyperparameters import Tuning

_OFFSETS = (0.003, 0.03, 0.3, 3.0)  # of a pole from the last value, over that value's distance from the median
_WIDTH = 0.25  # of the offset; within it the scale is straight, so a later value may pass the pole
_CLEAR = 0.7  # in the log likelihood for each run; a change of scale must gain so much, as all is then tuned afresh


class Warp(NamedTuple):
    pole: float = 0.0
    width: float = math.inf
    """With no limit, the values stay as they are."""

    def forward(self, values: Array) -> Array:
        return values if self.width == math.inf else np.arcsinh((values - self.pole) / self.width)

    def back(self, values: Array) -> Array:
        return values if self.width == math.inf else self.pole + self.width * np.sinh(values)

    def log_slopes(self, values: Array) -> Array:
        return 0 * values if self.width == math.inf else -np.log(np.hypot(values - self.pole, self.width))


def best_warp(last: Warp, tuning: Tuning, z: Array, values: Array) -> Warp:
    """The one under which a process of this `tuning` finds the `values` most likely."""
    from scipy import linalg

    root, median, warps = (
        tuning.root(tuning.kernel(nodes := tuning.scaled(z), nodes)),
        np.median(values),
        [last, Warp()],
    )
    for end in {values.min(), values.max()} - {median}:
        warps += [Warp(end + share * (end - median), _WIDTH * share * abs(end - median)) for share in _OFFSETS]

    def loss(warp: Warp) -> float:
        white = linalg.lapack.dtrtrs(root, (own := warp.forward(values)) - own.mean(), lower=1)[0]
        return np.log(white @ white) / 2 - warp.log_slopes(values).mean() + _CLEAR * (warp != last)

    return min(sorted(warps[2:]) + warps[:2], key=loss) if len(warps) > 2 else last
