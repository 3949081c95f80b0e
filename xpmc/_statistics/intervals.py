"""Confidence intervals, from the usual approximate ones to guarantees that need bounds."""

import functools
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

from xpmc import _arguments
from xpmc._backends import Array, Backend, Record, Static

KINDS = ("normal", "t", "chebyshev", "hoeffding", "bernstein", "wilson", "clopper-pearson")
ADAPTED_IN_SHORT_RUN = "the default has adapted to f"
"""A `Basis.unbounded_because` that raises no error, as programs rely on guarantees for the default's short runs."""


class Basis(Record):
    """What an interval needs besides the value and its standard error."""

    dof: Array
    units: Array
    """How many independent units were averaged."""
    round_off: Array
    """The part of the standard error that more points will not shrink."""
    lowest: Array
    """The range of the terms seen."""
    highest: Array
    trials: Array
    """For a probability, how many points could have hit."""
    probability: Static[bool]
    binomial: Static[bool]
    """Whether the value is a count of independent hits over `trials`."""
    unbounded_because: Static[str | None]
    """Why the value is not a plain average of bounded units, if it is not."""
    identical: Static[bool]
    """Whether the units share one distribution, as the empirical Bernstein bound needs."""


def normal_quantile(level: float) -> float:
    return -NormalDist().inv_cdf((1 - level) / 2)


def pooled_dof(be: Backend, errors: Sequence[Array], dofs: Sequence[Array]) -> Array:
    """Welch and Satterthwaite's degrees of freedom, for independent `errors` that are added in quadrature."""
    xp, total = be.xp, functools.reduce(be.xp.hypot, errors)
    inverse = sum((error / total) ** 4 / dof for error, dof in zip(errors, dofs, strict=True))
    return xp.where(inverse > 0, 1 / inverse, functools.reduce(xp.minimum, dofs))


def wilson(be: Backend, share: Array, trials: Array, level: float) -> tuple[Array, Array]:
    xp, shift = be.xp, normal_quantile(level) ** 2 / trials
    numerator = share + shift / 2 + xp.sqrt(shift * (share * (1 - share) + shift / 4))
    # The product of the two ends is share²/(1 + shift), which gives the lower one without cancellation.
    return share * share / numerator, xp.where(share < 1, be.clip(numerator / (1 + shift), 0.0, 1.0), 1.0)


def clopper_pearson(be: Backend, share: Array, trials: Array, level: float) -> tuple[Array, Array]:
    xp, tail = be.xp, be.asarray((1 - level) / 2)
    hits = xp.round(share * trials)
    misses = xp.round(trials) - hits
    low = be.special("betaincinv", be.clip(hits, 1.0, math.inf), misses + 1, tail)
    high = be.special("betaincinv", hits + 1, be.clip(misses, 1.0, math.inf), 1 - tail)
    return xp.where(hits > 0, low, 0.0), xp.where(misses > 0, high, 1.0)


def default_interval(be: Backend, value: Array, stderr: Array, basis: Basis, level: float) -> tuple[Array, Array]:
    if basis.binomial:
        return wilson(be, be.clip(value, 0.0, 1.0), basis.trials, level)
    return _around(be, value, be.t_quantile(basis.dof, level) * stderr, basis, level)


def _around(be: Backend, value: Array, half: Array, basis: Basis, level: float) -> tuple[Array, Array]:
    low, high = value - half, value + half
    if not basis.probability:
        return low, high
    # With no hit, or no miss, the standard error is 0. Wilson's bound from the count of trials is used instead.
    xp, unseen = be.xp, 1 / (1 + basis.trials / normal_quantile(level) ** 2)
    low = xp.where(xp.abs(value - 1) <= 4 * be.eps, xp.minimum(low, 1 - unseen), low)
    high = xp.where(value == 0, xp.maximum(high, unseen), high)
    return be.clip(low, 0.0, 1.0), be.clip(high, 0.0, 1.0)


def interval(
    be: Backend, value: Array, stderr: Array, basis: Basis, level: float, kind: Any, bounds: Any, std: Any
) -> tuple[Array, Array]:
    kind = None if kind is None else _arguments.choice("kind", kind, KINDS)
    if bounds is not None and kind not in ("hoeffding", "bernstein"):
        raise ValueError("bounds is used only by kind='hoeffding' and kind='bernstein'; choose one of them")
    if std is not None and kind not in ("normal", "chebyshev"):
        raise ValueError("std is used only by kind='normal' and kind='chebyshev'; choose one of them")
    if kind is None:
        return default_interval(be, value, stderr, basis, level)
    if kind in ("wilson", "clopper-pearson"):
        if not basis.binomial:
            raise ValueError(
                f"kind={kind!r} counts independent hits, so it needs probability(..., method='plain') "
                "with no proposal and no controls"
            )
        count = wilson if kind == "wilson" else clopper_pearson
        return count(be, be.clip(value, 0.0, 1.0), basis.trials, level)
    if kind in ("hoeffding", "bernstein"):
        return _around(be, value, _guarantee(be, value, stderr, basis, level, kind, bounds), basis, level)
    if std is not None:
        std = _arguments.positive_number("std", std, or_zero=True)
        stderr = be.xp.zeros_like(stderr) + std / be.xp.sqrt(basis.units)
    if kind == "t":
        return _around(be, value, be.t_quantile(basis.dof, level) * stderr, basis, level)
    factor = normal_quantile(level) if kind == "normal" else 1 / math.sqrt(1 - level)
    return _around(be, value, factor * stderr, basis, level)


def read_bounds(bounds: Any) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in bounds)
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (low, high) that holds every term, not {bounds!r}") from None
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"bounds must be finite, with low first, not {bounds!r}")
    return low, high


def _guarantee(be: Backend, value: Array, stderr: Array, basis: Basis, level: float, kind: str, bounds: Any) -> Array:
    xp = be.xp
    if basis.unbounded_because not in (None, ADAPTED_IN_SHORT_RUN):
        raise ValueError(f"kind={kind!r} needs a plain average of bounded terms, but {basis.unbounded_because}")
    if kind == "bernstein" and not basis.identical:
        raise ValueError("kind='bernstein' needs units that share a distribution, unlike strata; use 'hoeffding'")
    low, high = read_bounds((0, 1) if bounds is None and basis.probability else bounds)
    if basis.unbounded_because:  # nothing is guaranteed but the bounds themselves
        return xp.maximum(high - value, value - low)
    slack = 4 * be.eps * max(abs(low), abs(high))
    broken = (basis.lowest < low - slack) | (basis.highest > high + slack)
    if not be.is_traced(broken) and bool(xp.any(broken)):
        seen = float(xp.min(basis.lowest)), float(xp.max(basis.highest))
        raise ValueError(
            f"bounds=({low:g}, {high:g}) are broken by the data, whose terms run from {seen[0]:.6g} to "
            f"{seen[1]:.6g}. A term is f times any volume and weight"
        )
    if kind == "hoeffding":
        half = (high - low) * xp.sqrt(math.log(2 / (1 - level)) / (2 * basis.units))
    else:
        # Maurer and Pontil (2009), theorem 4, on each side.
        logarithm = math.log(4 / (1 - level))
        half = math.sqrt(2 * logarithm) * stderr + 7 * logarithm * (high - low) / (3 * (basis.units - 1))
    return xp.where(broken, math.nan, half)
