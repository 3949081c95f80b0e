"""Sobol indices of a regression, corrected by each run's error in the fit that has not seen it.

With f = s + r, a part of the variance is that of s, plus twice the product of r with that part of s, plus that of r.
The runs estimate the second. The third lies between 0 and all of r's variance, and the error bar spans that.
"""

import itertools
import math

import numpy as np

from xpmc._backends import Array
from xpmc._statistics.pick_freeze import index_terms, pick_freeze
from .means import DEPENDENCE, failure_variance
from .selection import Regression
from .study import Finding, Gaps, IsEnough, Study

_NETS, _LENGTHS = 8, (256, 1024, 4096)  # of pairs, for the regression's own indices; the longest give about 3·10⁻⁴
_SLIGHT = 0.5  # of the correction's error; those indices need be no better
_INNER = 16  # points for each conditional mean; their noise is multiplied by a remainder, and so is slight
_SPAN = 0.35  # of the remainder's variance; two such errors cover its range, even if its size was underrated
_POOR = 0.3  # of the variance; if a regression leaves more, the intervals say little, and are rough themselves


def _own_indices(study: Study, regression: Regression, owners: Array, pairs: bool, wanted: float) -> tuple[Array, ...]:
    """The parts of the regression's variance (kinds, inputs, outputs), its whole variance, and the indices' errors."""
    dimension = study.dimension
    for length in _LENGTHS:
        terms = []
        for z in np.split(study.nets(_NETS, length, 2 * dimension).T, _NETS):
            runs = pick_freeze(study.be, lambda z: regression(z.T), z[:, :dimension], z[:, dimension:], owners)
            terms.append(index_terms(study.be, runs, pairs).mean(axis=0))
        (parts, wholes), (own, own_wholes) = np.mean(terms, axis=0), np.stack(terms, axis=1)
        errors = np.std(own - parts / wholes * own_wholes, axis=0, ddof=1) / math.sqrt(_NETS) / wholes
        if not errors.max() > _SLIGHT * wanted:
            break
    return parts / wholes, wholes.mean(axis=(0, 1)), errors


def _components(study: Study, regression: Regression, z: Array, owners: Array, pairs: bool) -> tuple[Array, Array]:
    """At the points `z`: the regression's parts (kinds, inputs, rows, outputs), and all of it less its mean."""
    rows, inputs = z.shape[1], range(owners[-1] + 1)
    held, free = np.repeat(z, _INNER, axis=1), study.nets(rows, _INNER)

    def given(is_held: Array) -> Array:
        return regression(np.where(is_held[:, None], held, free)).reshape(rows, _INNER, -1).mean(axis=1)

    own, center = regression(z), given(owners < 0)
    first = np.stack([given(owners == i) - center for i in inputs])
    parts = np.zeros((2 + pairs * len(inputs), *first.shape))
    parts[0], parts[1] = first, [own - given(owners != i) for i in inputs]
    for i, j in itertools.combinations(inputs if pairs else (), 2):
        parts[2 + i, j] = parts[2 + j, i] = given((owners == i) | (owners == j)) - center - first[i] - first[j]
    return parts, own - center


def _beyond(study: Study, regression: Regression) -> Array:
    """How far the regression's errors past the runs could change a variance."""
    values = regression(z := study.nets(_NETS, _LENGTHS[1]))
    return regression.unseen(z, 2 * (values - values.mean(axis=0))) + regression.unseen(z, np.ones_like(values), 2)


def _corrected(study: Study, gaps: Gaps, regression: Regression, owners: Array, pairs: bool) -> Finding:
    z, remainders = study.z[:, study.plain], gaps.filled(study.values[study.plain], regression.fresh) - regression.fresh
    count, remainders = len(remainders), remainders + gaps.spoiled(study.values[study.known :])
    remainders -= remainders.mean(axis=0)
    left, unseen = np.sum(remainders**2, axis=0) / (count - 1), failure_variance(study, gaps)
    wanted = np.max(np.sqrt(left / count / regression.variance) + _SPAN * left / regression.variance)
    indices, variance, own_errors = _own_indices(study, regression, owners, pairs, wanted)
    parts, whole = _components(study, regression, z, owners, pairs)
    terms = 2 * remainders * (parts - indices[..., None, :] * whole) / (variance + left)
    share = left / (variance + left)
    allowance = (_SPAN * np.maximum(left, unseen) + _beyond(study, regression)) / (variance + left)
    is_index = np.concatenate([np.ones((2, len(indices[0]))), 1 - np.eye(len(indices[0]))])[: len(indices), :, None]
    value = indices * (1 - share) + terms.mean(axis=-2) + is_index * share / 2
    errors = np.sqrt(DEPENDENCE * terms.var(axis=-2, ddof=1) / count + (is_index * allowance) ** 2 + own_errors**2)
    dof = np.full(value.shape, float(min(count - 1, 2 * _NETS)))
    is_poor = np.broadcast_to(allowance > _SPAN * _POOR, value.shape)
    return Finding(value, errors, dof, regression.name, float(share.max()), 0, is_poor)


def indices_of(study: Study, gaps: Gaps, owners: Array, pairs: bool, is_enough: IsEnough | None) -> Finding | None:
    """Laid out as `index_terms` has them. None if too few runs gave values."""
    found = None
    for may_stop in study.run_replicates(is_enough is not None):
        if Regression.is_possible(study):
            own = gaps.in_units(study.unit)
            found = _corrected(study, own, Regression(study, own), owners, pairs)
            if may_stop and is_enough is not None and is_enough(found):
                break
    return found
