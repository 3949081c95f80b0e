"""Recognise an integrand by its values, as a function cannot be stored. Every format relies on these points."""

from typing import Any

import numpy as np

from xpmc._backends import Backend
from xpmc._backends.streams import open_stream
from xpmc._distributions.impossible import FLOOR
from xpmc._distributions.spaces import kronecker_points
from ..evaluation.failures import with_second_try
from ..evaluation.problem import Problem
from ..evaluation.slices import evaluate_whole

_POINTS = 16
_KEPT_OUTPUTS = 64


def fingerprint_of(problem: Problem) -> Any:
    """The problem's points, weights and values at a few fixed points, as rows of one host array."""
    be, dimension, rows = problem.backend, problem.source._dimension, problem.few_rows + _POINTS
    turns = kronecker_points(rows, dimension or 0)
    # Every other point lies far out, where rare events are.
    edge = (2 * np.minimum(turns, 1 - turns)) ** 6 / 2
    turns[1::2] = np.where(turns < 0.5, edge, 1 - edge)[1::2]

    def points() -> Any:
        return open_stream(0, be) if dimension is None else be.asarray(np.clip(turns, 1e-6, 1 - 1e-6))

    with be.scope():
        x = problem.locate(points(), rows)[0]
    with be.scope():
        values = with_second_try(be, lambda: evaluate_whole(problem, points(), rows))
    extras = (values.given, values.log_weights, values.margin, values.observed, values.denominator)
    parts = (x, values.f, *values.controls, *extras)
    flat = [be.to_host(part).reshape(rows, -1) for part in parts if part is not None]
    return np.concatenate([part[:, :: -(-part.shape[1] // _KEPT_OUTPUTS)].astype(complex) for part in flat], axis=1)


def fingerprints_agree(new: Any, old: Any, be: Backend) -> bool:
    """Equal up to the round-off by which machines and library versions differ."""
    if new.shape != old.shape:
        return False
    # An older file holds a stand-in such as −1e10 where −∞ is read now.
    new = np.where((new.real == -np.inf) & (old.real <= FLOOR), old, new)
    size = np.max(np.where(np.isfinite(old), abs(old), 0), axis=0)
    return bool(np.all((new == old) | (np.isnan(new) & np.isnan(old)) | (abs(new - old) <= 256 * be.eps * size)))
