"""Gaussian and Student copulas. Both work on normal scores, so that neither tail is cut short."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from xpmc._backends import Array, Backend, Record
from xpmc._backends.trees import is_traced
from xpmc._results.layout import coordinates_of, is_frame
from ..families.continuous import Gamma, Normal, StudentT
from ..families.multivariate import MultivariateNormal, check_covariance
from ..names import Names
from ..parameters import FINITE, POSITIVE, checked, on_host, require, shape_of


def read_correlation(correlation: Any, count: int, names: Names | None) -> Array:
    """A correlation matrix for `count` coordinates. For two, a number stands for the entry off the diagonal."""
    if names is not None and (isinstance(correlation, Mapping) or is_frame(correlation)):
        correlation = _in_order(correlation, coordinates_of(names.labelled()))
    matrix = checked("correlation", correlation, FINITE)
    if count == 2 and not shape_of(matrix):
        matrix = checked("correlation", [[1.0, matrix], [matrix, 1.0]], FINITE)
    if shape_of(matrix) != (count, count):
        raise ValueError(f"correlation must have shape {(count, count)} for these dists, not {shape_of(matrix)}")
    message = "correlation must have 1 all along its diagonal (divide a covariance by its standard deviations)"
    matrix = require(matrix, lambda r: abs(np.eye(count) * (r - 1)) < 1e-6, message)
    if not is_traced(matrix):
        check_covariance("correlation", on_host(matrix), "pca")
    return matrix


def _in_order(correlation: Any, labels: list[str]) -> Any:
    """The matrix for a dict of pairs of names, or for a DataFrame."""
    if is_frame(correlation):
        if not set(labels) <= set(correlation.index) & set(correlation.columns):
            raise ValueError(f"correlation must have a row and a column for each of {labels}; or pass its .to_numpy()")
        return correlation.loc[labels, labels].to_numpy()
    for pair in correlation:
        if (
            not (isinstance(pair, tuple) and len(pair) == len(set(pair) & set(labels)) == 2)
            or pair[::-1] in correlation
        ):
            raise ValueError(f"each key of correlation must pair two of {labels}, and only once, unlike {pair!r}")
    return [[correlation.get((a, b), correlation.get((b, a), float(a == b))) for b in labels] for a in labels]


class Copula(Record):
    normal: MultivariateNormal
    df: Array | None

    @classmethod
    def of(cls, correlation: Array, df: Any) -> Self:
        df = None if df is None else checked("df", df, POSITIVE)
        if shape_of(df):
            raise ValueError(f"df must be one number, but has shape {shape_of(df)}")
        return cls(normal=MultivariateNormal(0.0, correlation), df=df)

    def bound(self, be: Backend) -> Self:
        return self._replace(normal=self.normal._bind(be), df=None if self.df is None else be.asarray(self.df))

    @property
    def dimension(self) -> int:
        return self.normal.shape[0] + (self.df is not None)

    def _student(self, be: Backend) -> StudentT:
        return StudentT._from_fields({"df": self.df, "loc": be.asarray(0.0), "scale": be.asarray(1.0), "shape": ()})

    def scores(self, be: Backend, z: Array) -> Array:
        """Dependent normal scores from independent ones. With `df`, the first of those gives the common scale."""
        if self.df is None:
            return self.normal._draw_normal(be, z)
        xp, half = be.xp, self.df / 2
        square = Gamma._from_fields({"concentration": half, "rate": half, "shape": ()})._draw_normal(be, z[:, 0])
        t = self.normal._draw_normal(be, z[:, 1:]) / xp.sqrt(square)[:, None]
        side = xp.where(t > 0, be.asarray(-1.0), 1.0)
        return side * be.special("ndtri", be.clip(self._student(be)._cdf(be, side * t), be.tiny, 1.0))

    def log_density(self, be: Backend, below: Array, above: Array) -> Array:
        """The copula's log density, given each coordinate's lower and upper tail probabilities."""
        xp, count = be.xp, self.normal.shape[0]
        margin = Normal()._bind(be) if self.df is None else self._student(be)
        nearer = be.clip(xp.where(below < above, below, above), be.tiny, 1.0)
        t = xp.where(below < above, be.asarray(1.0), -1.0) * margin._icdf(be, nearer)
        if self.df is None:
            return self.normal._logpdf(be, t) - xp.sum(margin._log_terms(be, t), axis=-1)
        square, log_root = self.normal._distance(be, t)
        half, total = self.df / 2, (self.df + count) / 2
        constant = be.special("gammaln", total) - be.special("gammaln", half) - count / 2 * xp.log(np.pi * self.df)
        return constant - log_root - total * xp.log1p(square / self.df) - xp.sum(margin._log_terms(be, t), axis=-1)
