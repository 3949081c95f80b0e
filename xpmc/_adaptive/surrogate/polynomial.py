"""Sparse polynomial chaos (Blatman and Sudret, 2011), by forward selection among the neighbours of the chosen terms."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import hermite_e, legendre

from xpmc._backends import Array
from .scales import Power, Scales

_HIGHEST, _HIGHEST_NORMAL = 16, 6  # degrees; a higher one of an unbounded input is decided by its few farthest points
_STEPS = (-1, 1, 2)  # to a neighbour's degree; an even or an odd function skips every other one
_THRIFT = 1.2  # each degree of a term must be paid for by this factor in its gain
_MOST_TERMS, _MOST_SHARE = 200, 0.7  # in all and of the points; the time grows as their square
_MOST_CANDIDATES = 1500  # the least promising are dropped past these, as each costs a product at every step
_PATIENCE = 20  # terms that fail to lower the error of cross-validation
_NEARLY_SPANNED = 1e-3  # a candidate with less of its variance left would only fit round-off


def _tables(z: Array, scales: Scales, degrees: Array) -> list[Array]:
    """For each coordinate, (degree + 1, rows) of its orthonormal polynomials."""
    tables = []
    for t, has_ends, degree in zip(scales.features(z), scales.is_bounded, degrees, strict=True):
        each = np.arange(degree + 1)
        if has_ends:
            tables.append((legendre.legvander(t / math.sqrt(3), degree) * np.sqrt(2 * each + 1)).T)
        else:
            tables.append((hermite_e.hermevander(t, degree) / np.sqrt(np.cumprod(np.maximum(each, 1.0)))).T)
    return tables


def _terms(tables: list[Array], degrees: Array) -> Array:
    terms = np.ones((len(degrees), tables[0].shape[1]))
    for row, coordinate in zip(*np.nonzero(degrees), strict=True):
        terms[row] *= tables[coordinate][degrees[row, coordinate]]
    return terms


def _neighbours(term: tuple[int, ...], highest: Array) -> list[tuple[int, ...]]:
    changes = ((j, degree + step) for j, degree in enumerate(term) for step in _STEPS)
    return [(*term[:j], degree, *term[j + 1 :]) for j, degree in changes if 0 <= degree <= highest[j]]


def chosen_terms(z: Array, values: Array, scales: Scales) -> tuple[float, Array]:
    """Their squared errors in cross-validation; and their degrees, as (terms, dimension)."""
    (dimension, rows), highest = z.shape, np.where(scales.is_bounded, _HIGHEST, _HIGHEST_NORMAL)
    tables, most = _tables(z, scales, highest), min(int(_MOST_SHARE * rows), _MOST_TERMS)
    basis, residuals, leverages = np.full((most, rows), rows**-0.5), values - values.mean(), np.full(rows, 1 / rows)
    chosen = [(0,) * dimension]
    seen, degrees, candidates = set(chosen), np.zeros((0, dimension), int), np.zeros((0, rows))
    best, left_out = 1, residuals / (1 - leverages)
    while (count := len(chosen)) < min(most, best + _PATIENCE):
        if new := [term for term in _neighbours(chosen[-1], highest) if term not in seen]:
            seen.update(new)
            terms = _terms(tables, np.array(new))
            degrees = np.vstack([degrees, new])
            candidates = np.vstack([candidates, terms - (terms @ basis[:count].T) @ basis[:count]])
        sizes = np.einsum("ij,ij->i", candidates, candidates)
        gains = (candidates @ residuals) ** 2 / (sizes + _NEARLY_SPANNED * rows) / _THRIFT ** degrees.sum(axis=1)
        if not gains[pick := int(np.argmax(gains))] > 0 or sizes[pick] < _NEARLY_SPANNED**4:
            break
        unit = candidates[pick] - (basis[:count] @ candidates[pick]) @ basis[:count]
        basis[count] = unit = unit / np.linalg.norm(unit)
        chosen.append(tuple(degrees[pick].tolist()))
        candidates -= np.outer(candidates @ unit, unit)
        residuals, leverages = residuals - unit * (unit @ residuals), leverages + unit * unit
        if len(gains) > _MOST_CANDIDATES:
            kept = np.argsort(-gains, stable=True)[1 : _MOST_CANDIDATES * 3 // 4]
            degrees, candidates = degrees[kept], candidates[kept]
        # The terms were chosen on these same points, so leaving one out flatters a long sum.
        errors = residuals / np.maximum(1 - leverages, _NEARLY_SPANNED**2) * (rows / (rows - count))
        if errors @ errors < left_out @ left_out:
            best, left_out = count + 1, errors
    return left_out @ left_out, np.array(chosen[:best])


def polynomials(
    degrees: Array, scales: Scales, power: Power, z: Array, values: Array, subsets: Array
) -> Callable[[Array], Array]:
    """One for each row of `subsets`, fitted to the runs that it marks. Their predictions are (subsets, rows)."""
    terms = lambda at: _terms(_tables(at, scales, degrees.max(axis=0)), degrees)
    # Most runs are in every subset, so in a basis that is orthonormal on them all, each fit is well conditioned.
    (basis, triangle), targets = np.linalg.qr(terms(z).T), power.forward(values)
    shift = _NEARLY_SPANNED**5 * np.eye(len(degrees))
    fits = [np.linalg.solve(basis[own].T @ basis[own] + shift, targets[own] @ basis[own]) for own in subsets]
    coefficients = np.linalg.lstsq(triangle, np.transpose(fits))[0].T
    return lambda at: power.back(coefficients @ terms(at))
