"""The multivariate normal distribution."""

import math
from typing import Any

import numpy as np

from xpmc import _arguments
from xpmc._backends import Array, Backend, Static, backend_of
from xpmc._backends.trees import is_traced
from ..base import Distribution, coarsening_at
from ..parameters import FINITE, checked, is_by_point, on_host, shape_of
from .continuous import LOG_ROOT_TWO_PI


class MultivariateNormal(Distribution):
    """A normal vector with any covariance.

    Parameters
    ----------
    mean : array of shape (d,), or a scalar
    cov : array of shape (d, d)
        Symmetric and positive semi-definite. A singular one has draws but no density.
    factor : {"pca", "cholesky"}
        How independent normals become correlated ones. "pca" gives the first coordinates the most
        variance, which suits Sobol points. "cholesky" needs a positive definite `cov`.

    Examples
    --------
    >>> pair = xpmc.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(f"{xpmc.expect(lambda x: x[:, 0] * x[:, 1], pair, rng=0).value:.3f}")
    0.500
    """

    _everywhere = True
    _prefers_normal = True
    mean: Array
    cov: Array
    factor: Static[str]
    _root: Array

    def __init__(self, mean: Any, cov: Any, factor: str = "pca") -> None:
        mean, cov = checked("mean", mean, FINITE), checked("cov", cov, FINITE)
        factor = _arguments.choice("factor", factor, ("pca", "cholesky"))
        shape = shape_of(cov)[:1]
        rows = shape_of(mean)[:1] if is_by_point() and len(shape_of(mean)) == 2 else ()
        if shape in ((), (0,)) or shape_of(cov) != shape * 2 or shape_of(mean) not in ((), rows + shape):
            found = f"{shape_of(mean)} and {shape_of(cov)}"
            raise ValueError(f"mean must have shape (d,) and cov shape (d, d), not {found}")
        if is_traced(cov):
            be, definite = backend_of(cov), True
            with be.scope():
                root = _differentiable_root(be, be.asarray(cov), factor)
        else:
            # Factoring on the host gives every backend the same signs, and so the same points.
            matrix = on_host(cov)
            definite = check_covariance("cov", matrix, factor)
            root = _square_root(backend_of(), matrix.astype(float), factor, 0.0)
            root = root.astype(matrix.dtype) if matrix.dtype == np.float32 else root
        super().__init__(mean=mean, cov=cov, factor=factor, shape=rows + shape, _root=root, _has_density=definite)

    def _icdf(self, be: Backend, u: Array) -> Array:
        if u.shape[-1:] != self.shape:
            raise ValueError(f"u must end with an axis of length {self.shape[0]}, but has shape {u.shape}")
        return self._draw_normal(be, be.special("ndtri", u))

    def _coarsening(self, be: Backend) -> Array:
        return be.xp.max(coarsening_at(be, self.mean, 2 * be.xp.sqrt(be.xp.linalg.diagonal(self.cov))))

    def _draw_normal(self, be: Backend, z: Array) -> Array:
        # Multiplying from the left keeps each coordinate's values together in memory.
        return self.mean + (be.matmul(self._root, z.T).T if z.ndim == 2 else be.matmul(z, self._root.T))

    def _logpdf(self, be: Backend, x: Array) -> Array:
        if not self._has_density:
            raise self._lacks("logpdf, as its cov is singular")
        square, log_root = self._distance(be, x)
        return -0.5 * square - (log_root + self.shape[0] * LOG_ROOT_TWO_PI)

    def _distance(self, be: Backend, x: Array) -> tuple[Array, Array]:
        """Mahalanobis's distance, squared; and half the log determinant."""
        xp, lower = be.xp, be.xp.linalg.cholesky(self.cov)
        z = be.matmul(x - self.mean, be.inverse(lower).T)
        return xp.sum(z * z, axis=-1), xp.sum(xp.log(xp.linalg.diagonal(lower)))


def check_covariance(name: str, cov: Any, factor: str) -> bool:
    """Whether `cov` is positive definite; an error if it is no covariance at all."""
    slack = 16 * len(cov) * np.finfo(np.result_type(cov, np.float32)).eps
    # Judge the correlations, so that the units of one coordinate cannot hide a fault in another.
    scale = np.sqrt(np.where(np.diag(cov) == 0, 1, abs(np.diag(cov)))).astype(float)
    correlation = cov / np.outer(scale, scale)
    if np.max(abs(correlation - correlation.T)) > max(slack, 1e-8):
        raise ValueError(f"{name} must be symmetric; if it differs only by round-off, pass ({name} + {name}.T) / 2")
    least = np.linalg.eigvalsh(correlation)[0]
    if least < -slack:
        raise ValueError(f"{name} must be positive semi-definite, but its correlations have eigenvalue {least:.3g}")
    definite = bool(least > slack / 16)
    if factor == "cholesky" and not definite:
        raise ValueError("cov is singular, so it has no Cholesky factor; use factor='pca'")
    return definite


def _differentiable_root(be: Backend, cov: Array, factor: str) -> Array:
    """Differentiate through the Cholesky factor, because eigenvectors have no derivative where eigenvalues repeat."""
    xp = be.xp
    if factor == "cholesky":
        return xp.linalg.cholesky(cov)
    fixed = be.stop_gradient(cov)
    root, identity = _square_root(be, fixed, factor, math.nan), xp.eye(cov.shape[0], dtype=be.dtype)
    pivots = xp.linalg.diagonal(xp.linalg.cholesky(fixed))
    definite = xp.all(pivots * pivots > 64 * be.eps * xp.linalg.diagonal(fixed))
    lower = xp.linalg.cholesky(xp.where(definite, cov, identity))
    change = (lower - be.stop_gradient(lower)) @ be.solve(be.stop_gradient(lower), root)
    # For a singular cov, the first-order change that keeps its rank.
    inverse, moved = xp.linalg.pinv(xp.where(xp.isfinite(root), root, 0.0), rtol=8 * math.sqrt(be.eps)), cov - fixed
    return root + xp.where(definite, change, (moved - root @ inverse @ moved / 2) @ inverse.T)


def _square_root(be: Backend, cov: Array, factor: str, if_negative: float) -> Array:
    """`if_negative` is the spread along a direction of negative variance: NaN unless `cov` has been checked."""
    xp = be.xp
    if factor == "cholesky":
        return xp.linalg.cholesky(cov)
    variances, directions = xp.linalg.eigh(cov)
    negative = variances < -math.sqrt(be.eps) * variances[-1]
    spreads = xp.where(variances > 0, xp.sqrt(xp.where(variances > 0, variances, 1.0)), 0.0)
    # Fix each direction's sign by a rule that does not depend on the eigensolver.
    signs = xp.where(xp.sqrt(be.arange(cov.shape[0]) + 2) @ directions < 0, -1.0, 1.0)
    return xp.flip(directions * (signs * xp.where(negative, if_negative, spreads)), axis=1)
