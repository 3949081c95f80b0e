"""Control variates: their settings, and the fit of their coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from xpmc import _arguments
from xpmc._backends import Array, Backend


@dataclass(frozen=True, eq=False)
class Controls:
    """Control variates, with a choice of how to fit them. The estimate is f − β·(h − known).

    Parameters
    ----------
    pairs : list of (h, known)
        `known` is what the same call would return for the function `h`.
    fit : {"cross", "pilot", "regression"}
        "cross" fits β for each half of the points, or each replicate, on the others: unbiased, and
        no point is wasted. "pilot" spends an eighth of the points on β. "regression" fits β on the
        very points that it is applied to, at a bias of order 1/n and one degree of freedom each.
    coefficients : array of shape (controls,) or ``(controls, *out)``, optional
        Use this β and fit nothing.

    References
    ----------
    See [Owen2013]_.

    Examples
    --------
    >>> line = xpmc.Controls([(lambda x: x, 0.5)], fit="regression")
    >>> est = xpmc.integrate(np.exp, 0, 1, method="plain", controls=line, rng=0)
    >>> print(est.coefficients.round(2))
    [1.69]
    """

    pairs: Sequence[tuple[Callable[..., Any] | Any, Any]]
    fit: str = "cross"
    coefficients: Any = None

    def __post_init__(self) -> None:
        pairs, sequence = self.pairs, list | tuple
        if not isinstance(pairs, sequence) or not all(isinstance(pair, sequence) and len(pair) == 2 for pair in pairs):
            raise TypeError("controls must be a list of (h, known) pairs, as in controls=[(h, 0.5)]")
        object.__setattr__(self, "pairs", tuple(tuple(pair) for pair in pairs))
        object.__setattr__(self, "fit", _arguments.choice("fit", self.fit, ("cross", "pilot", "regression")))


def fit_coefficients(
    be: Backend, spread: Array, size: Array, target: Array, count: int, cross: bool, least_share: float = 0.0
) -> Array:
    """β (…, P, L or 1, count) that regresses the combination `target` of the columns on the controls.

    `spread` (…, P, L, K, K) is that of the point set's own units, so β is the best one for those points.
    `size` is the typical magnitude of each control's terms. β is 0 where it explains under `least_share` of the spread.
    """
    xp, controls = be.xp, slice(1, 1 + count)
    total = xp.sum(spread, axis=-3, keepdims=True)
    used = total - spread if cross else total
    gram = used[..., controls, controls]
    moment = xp.sum(used[..., controls, :] * target[..., None, :], axis=-1)
    variance = xp.linalg.diagonal(gram)
    # A control that varies only by round-off tells nothing.
    noise = (32 * be.eps * size) ** 2 * spread.shape[-3] + 64 * be.eps * xp.linalg.diagonal(total)[..., controls]
    varies = variance > noise
    scale = xp.where(varies, 1 / xp.sqrt(xp.where(varies, variance, 1.0)), 0.0)
    # A ridge at round-off level shares β among collinear controls and changes nothing else.
    ridge = 32 * count * be.eps * be.eye(count)
    correlation = gram * scale[..., :, None] * scale[..., None, :]
    correlation = xp.where(xp.isfinite(correlation), correlation, 0.0) + ridge
    beta = be.solve(correlation, (moment * scale)[..., None])[..., 0] * scale
    if not least_share:
        return beta
    whole = xp.sum(used * target[..., None, :] * target[..., :, None], axis=(-2, -1))
    return xp.where((xp.sum(beta * moment, axis=-1) >= least_share * whole)[..., None], beta, 0.0)
