"""Sobol direction numbers, expanded from Joe and Kuo's table for the dimensions in use."""

import functools
from importlib import resources
from typing import Any

import numpy as np

MAX_DIMENSION = 21201
DIGITS = 32


@functools.cache
def _table() -> tuple[Any, Any]:
    with (resources.files(__package__) / "joe_kuo.npz").open("rb") as file, np.load(file) as table:
        return table["polynomials"].astype(np.int64), table["initial"]


@functools.lru_cache(maxsize=16)
def direction_numbers(dimension: int) -> Any:
    """A uint32 array (dimension, DIGITS), each entry a binary fraction with its first digit in the top bit."""
    polynomials, initial = (column[:dimension] for column in _table())
    degrees = np.frexp(polynomials)[1] - 1
    odd = np.zeros((dimension, DIGITS), np.int64)
    odd[:, : initial.shape[1]] = initial
    odd[0] = 1
    for degree in np.unique(degrees[1:]):
        rows = np.flatnonzero(degrees == degree)
        m, taps = odd[rows], (polynomials[rows, None] >> (degree - np.arange(1, degree + 1))) & 1
        for j in range(degree, DIGITS):
            earlier = m[:, j - degree : j][:, ::-1] << np.arange(1, degree + 1)
            m[:, j] = m[:, j - degree] ^ np.bitwise_xor.reduce(taps * earlier, axis=1)
        odd[rows] = m
    return (odd << (DIGITS - 1 - np.arange(DIGITS))).astype(np.uint32)
