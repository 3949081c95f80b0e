"""The scales of the inputs and of the output on which a model may be smoothest."""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array

_FAR_BEYOND = 1e3  # times the largest value; it only keeps a power of a regression from overflowing


def features(z: Array, is_bounded: Array) -> Array:
    """Each input's normal score, or its place in its range if it acts as a bounded one. Either has variance 1."""
    from scipy import special  # only now, so that `import xpmc` stays quick

    places = np.array(z)
    places[is_bounded] = (special.ndtr(z[is_bounded]) - 0.5) * math.sqrt(12)
    return places


class Power(NamedTuple):
    """Box and Cox's transformation, for values of one sign. A product of factors is a sum under the exponent 0."""

    unit: float
    highest: float
    """The log of the largest value that it returns, in units."""
    exponent: float | None = None
    """With None, it only changes the unit."""

    @classmethod
    def for_values(cls, values: Array, exponent: float | None) -> "Power":
        if exponent is None or not np.all(values * (sign := np.sign(values[0])) > 0):
            return cls(float(np.ptp(values)) or 1.0, math.inf)
        # In units of the geometric mean, the likelihoods of all exponents can be compared.
        logs = np.log(sign * values)
        return cls(sign * math.exp(logs.mean()), logs.max() - logs.mean() + math.log(_FAR_BEYOND), exponent)

    def forward(self, values: Array) -> Array:
        if self.exponent is None:
            return values / self.unit
        logs = np.log(values / self.unit)
        return np.expm1(self.exponent * logs) / self.exponent if self.exponent else logs

    def back(self, targets: Array) -> Array:
        if self.exponent is None:
            return self.unit * targets
        if self.exponent:
            targets = np.log1p(np.maximum(self.exponent * targets, np.finfo(float).eps - 1)) / self.exponent
        return self.unit * np.exp(np.minimum(targets, self.highest))
