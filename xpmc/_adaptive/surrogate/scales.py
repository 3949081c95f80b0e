"""The scales of the inputs and of the output on which a model may be smoothest."""

import math
from typing import NamedTuple

import numpy as np

from xpmc._backends import Array

GRID = np.linspace(-7.5, 7.5, 2049)  # of normal scores; lines between them are right to 10⁻⁵ of a spread
_SCORE, _PLACE, _OWN = range(3)  # the kinds of scale
_COMPARED, _ALIKE = 4.0, 1e-3  # two scales that agree so closely within so many standard deviations are the same
_LONGEST_TAIL = 40.0  # in spreads; the values of an input with a longer one would be too uneven to fit
_FAR_BEYOND = 1e3  # times the largest value; it only keeps a power of a regression from overflowing


def _places(z: Array) -> Array:
    from scipy import special  # only now, so that `import xpmc` stays quick

    return (special.ndtr(z) - 0.5) * math.sqrt(12)


class Scales(NamedTuple):
    """Each input enters a regression by its normal score, by its place in the unit interval, or by its own value."""

    kinds: Array
    has_ends: Array
    """Whether each input's distribution is bounded."""
    tables: dict[int, Array]
    """An input's own values on the `GRID`, where they differ from both the others."""

    @classmethod
    def of(cls, has_ends: Array, values: Array | None) -> "Scales":
        """The usual ones. `values` are (inputs, GRID), if each input has one score to itself."""
        tables, density = {}, np.exp(-(GRID**2) / 2)
        for index, own in enumerate(() if values is None else values):
            # Each is brought to the range or the spread of the scale that it may replace.
            center = (own[0] + own[-1]) / 2 if has_ends[index] else np.average(own, weights=density)
            size = (own[-1] - own[0]) ** 2 / 12 if has_ends[index] else np.average((own - center) ** 2, weights=density)
            table = (own - center) / np.copysign(np.sqrt(size), own[-1] - own[0])
            gap = np.max(np.abs(table - (_places(GRID) if has_ends[index] else GRID))[np.abs(GRID) < _COMPARED])
            if gap > _ALIKE and np.abs(table).max() < _LONGEST_TAIL:
                tables[index] = table
        kinds = [(_OWN if index in tables else _PLACE) if own else _SCORE for index, own in enumerate(has_ends)]
        return cls(np.array(kinds), has_ends, tables)

    @property
    def is_bounded(self) -> Array:
        """Whether each feature lies within ±√3."""
        return np.where(self.kinds == _OWN, self.has_ends, self.kinds == _PLACE)

    def others(self, index: int) -> list["Scales"]:
        """With another scale for that one input."""
        kinds = {_SCORE, _PLACE, *[_OWN] * (index in self.tables)} - {self.kinds[index]}
        return [self._replace(kinds=np.where(np.arange(len(self.kinds)) == index, kind, self.kinds)) for kind in kinds]

    def features(self, z: Array) -> Array:
        features = np.array(z)
        features[self.kinds == _PLACE] = _places(z[self.kinds == _PLACE])
        for index in np.flatnonzero(self.kinds == _OWN).tolist():
            steps = np.clip((z[index] - GRID[0]) / (GRID[1] - GRID[0]), 0, len(GRID) - 1)
            cells, table = np.minimum(steps.astype(int), len(GRID) - 2), self.tables[index]
            features[index] = table[cells] + (steps - cells) * (table[cells + 1] - table[cells])
        return features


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
