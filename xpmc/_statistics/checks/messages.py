"""What each failed check tells the user: what was seen, and any advice that suits every call."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .advice import OF_SPREAD

LEAST_POINTS = 30
LEAST_BEYOND = 10
WEIGHT_CV_LIMIT = 5.0
LEAST_CHAIN_ESS = 100
_FAR = 20.0  # exp(x²) overflows at about this size of x

SHOW_A_POINT = ("not_finite", "missed_domain")
"""These messages also take the names and shapes of the `inputs`."""


def _point(point: Any, inputs: Any) -> str:
    if inputs is None:
        return np.array2string(point, precision=6, threshold=12)
    ends = np.cumsum([math.prod(shape) for _, shape in inputs])

    def by_name(flat: Any) -> str:
        parts = zip(inputs, np.split(flat, ends[:-1]), strict=True)
        return ", ".join(f"{name}={_point(part.reshape(shape), None)}" for (name, shape), part in parts)

    # A point of `sensitivity` is two of f's.
    return " or its mix with ".join(f"({by_name(flat)})" for flat in np.reshape(point, (-1, ends[-1])))


def _not_finite(count: Any, point: Any, is_unbounded: Any = False, *, inputs: Any = None) -> str:
    if count == 0:
        return "The result is not finite, as it overflows the float type."
    advice = "Check the limits and parameters, or make f and any densities finite there."
    if inputs is not None and np.isnan(point).any():
        advice = "An input is NaN there, as its function gave it invalid parameters. Keep those valid at every point."
    elif is_unbounded and np.max(np.abs(point)) > _FAR:
        advice = (
            "So far out, the likely cause is overflow inside f, as in exp(x) / (1 + exp(x)). Write it in a form that "
            "cannot overflow, or use finite limits that hold all of its mass."
        )
    return (
        f"{count:,.0f} values were not finite (NaN or infinite), for example at "
        f"{_point(point, inputs)}. None was dropped, so the value is NaN. {advice}"
    )


def _bad_draws(count: Any, place: Any, _: Any = False) -> str:
    if count == 0:
        return _not_finite(count, place)
    return (
        f"{count:,.0f} draws or their weights were not finite (NaN or infinite), for example at index {place:.0f}. "
        "None was dropped, so the value is NaN. Find out why, as leaving them out may bias the mean."
    )


def _heavy_tail(index: Any) -> str:
    missing = "the mean, and so the answer, may" if index > 0.85 else "the variance, and perhaps the mean, may"
    return (
        f"The values that are averaged have a heavy tail (Pareto index {index:.2f}, and above 0.5 is too heavy): "
        f"{missing} not exist, and the error bar cannot be trusted."
    )


def _tolerance(reached: Any, wanted: Any, _: Any) -> str:
    return f"The tolerance was not reached: the half-width is {reached:.3g}, and {wanted:.3g} was asked for."


def _no_hits(count: Any, returned: Any = None) -> str:
    if returned == OF_SPREAD:
        return "An output of f is constant: it had one value, up to round-off, at every point."
    return (
        f"Nothing was hit: an output, or the condition, was 0 at all {count:,.0f} points. If it is not 0 everywhere, "
        "a few points in a small region would carry the whole sum."
    )


def _quotient_disagrees(quotient: Any, slope: Any) -> str:
    if np.isnan(quotient):
        return (
            "The gradient could not be tested, as the estimate was not finite on both sides of the parameter. "
            "Move the parameter off the edge of its range."
        )
    return (
        "A difference quotient on the same points disagrees with the gradient, so f probably has a jump that moves "
        f"with the parameter. Along the direction tested, they are {quotient:.3g} and {slope:.3g}. Make it a parameter "
        "of dist and pass gradient='score', or smooth the jump."
    )


def _ranges_as_corners(a: Any, b: Any) -> str:
    ranges = ", ".join(f"({low:g}, {high:g})" for low, high in (a, b))
    return (
        f"The box is empty or reversed on an axis, as a holds every lower limit and b every upper one. If {ranges} "
        f"are the ranges of two axes, call integrate(f, [{ranges}])."
    )


MESSAGES: dict[str, Callable[..., str]] = {
    "ranges_as_corners": _ranges_as_corners,
    "always_failed": lambda: "The model failed at every point, so the result says nothing about it.",
    "coupled": lambda: (
        "The value at a point depends on the other points of its block, so the result means nothing. Look for a sum, "
        "norm, max or mean with no axis=-1, for x[i] in place of x[:, i], or for a seed that is set inside f."
    ),
    "same_seed": lambda: (
        "Two estimates in this formula share a key, so their errors are not independent and the error is NaN. "
        "Split the key; or estimate both as outputs of one call with cov=True, and use apply."
    ),
    "needs_cov": lambda: (
        "The function given to apply combines outputs whose covariance is not known, so the error is NaN. "
        "Estimate them as real outputs, with cov=True."
    ),
    "bad_parameter": lambda: (
        "A traced parameter or limit is invalid, so the value is NaN. Make the same call outside jit, vmap and grad "
        "for an error that names it."
    ),
    "starved": lambda: (
        "Rejection accepts almost nothing (under 1 draw in 10,000), so sampling stopped. "
        "Lower log_bound, or use a proposal closer to the density."
    ),
    "not_finite": _not_finite,
    "bad_draws": _bad_draws,
    "underflow": lambda: "The result, or its error, is too small for the float type and was rounded to 0.",
    "bound_exceeded": lambda excess: (
        f"Rejection's bound was exceeded, so the draws have the wrong law. Raise log_bound by at least {excess:.3g}."
    ),
    "missed_domain": lambda point, *, inputs=None: (
        "The proposal misses part of the domain, and f is not 0 there, for example at "
        f"{_point(point, inputs)}. Use a proposal that covers it, such as a Mixture."
    ),
    "crowded": lambda: (
        "Many draws lie nearer to 0 or 1 than floats can tell, and f or the weight still changes there, which biases "
        "the estimate."
    ),
    "too_few": lambda count: (
        f"With only {count:.0f} points, too few, the error bar cannot be judged. Use at least {LEAST_POINTS}."
    ),
    "no_hits": _no_hits,
    "cancels": lambda score: (
        f"The signed weights nearly cancel: their sum is only {score:.2g} standard errors from 0, so nothing can be "
        "divided by it. Raise n; or if the integral may be 0, pass normalize=False."
    ),
    "weight_cv": lambda cv, ess: (
        f"The weights are degenerate, as a few dwarf the rest: their standard deviation over their mean (CV) is "
        f"{cv:.3g}, where the limit is {WEIGHT_CV_LIMIT:g}, so the sample is worth only {ess:.3g} equal points."
    ),
    "small_ess": lambda ess: (
        f"The weighted points are worth only {ess:.3g} equal ones, and that effective sample size is too small for an "
        "error bar."
    ),
    "unbounded": lambda: (
        "The integrand has a heavy tail that grows as far out as floats can reach, so the integral may diverge. "
        "If it is finite, remove the singularity by a change of variable."
    ),
    "heavy_tail": _heavy_tail,
    "uneven_hits": lambda: (
        "A few points with large weights carry too much of this probability for the error bar to be trusted."
    ),
    "few_points": lambda count: (
        f"A few points (about {max(count, 1):.0f}) carry the whole sum, or most of its spread, so the error bar is a "
        "guess."
    ),
    "dependent": lambda: (
        "The draws are not independent: neighbours are alike, so the error bar is too small. For draws in order from "
        "a Markov chain, use mean(values, chain=True). If they are independent and only grouped, shuffle them."
    ),
    "short_chain": lambda ess: (
        f"The chain is worth only {ess:.3g} independent draws, and {LEAST_CHAIN_ESS} are needed to judge its error. "
        "Run it for longer, and leave out its warm-up."
    ),
    "far_quantile": lambda count: f"Only about {count:.0f} draws lie beyond this quantile, too few for an error bar.",
    "control_mismatch": lambda score: (
        f"A control's mean is {score:.3g} standard errors from its known value, which would bias the estimate. "
        "Check that known is what this same call would return for that control."
    ),
    "pilot_mismatch": lambda factor: (
        f"The pilot points disagree with the estimate. Those first points, from which the run learned where to sample, "
        f"gave at least {factor:.4g} times as much, so part of the integral may have been lost."
    ),
    "poor_fit": lambda: (
        "The learned weights fit the peak of f poorly, so much of its mass may lie at terms that no point drew."
    ),
    "poor_surrogate": lambda: (
        "The fresh runs show that the surrogate fits the model too poorly for this result, or for its error bar."
    ),
    "unsampled": lambda share: (
        f"The audit found mass where the run drew no points. It is about {share:.0%} of the whole, and the error bar "
        "allows for it only roughly."
    ),
    "unsearched": lambda: (
        "The search had too few points to rule out further peaks or ways to fail, or saw signs of more than it could "
        "follow, so part of the answer may be missing."
    ),
    "peaked_fit": lambda: (  # only in pickles and checkpoints of earlier releases
        "f is peaked, and an interpolant may have missed another peak, which its error bar would not show."
    ),
    "unreached": lambda share: (
        "Part of the integral lies where the points almost never go, so the error bar does not include it. "
        f"Along one line through the infinite range, that part is {100 * share:.3g}% of the mass."
    ),
    "unlearned": lambda: "The method that was asked for learned nothing, so Sobol points ran in its place.",
    "runs_disagree": lambda score: (
        f"The merged runs differ by up to {score:.3g} standard errors. Check that they estimate the same quantity."
    ),
    "levels_diverge": lambda level: (
        f"The levels do not converge: by level {level:.0f} their means are not shrinking, so the bias is unknown. "
        "Check that difference returns fine minus coarse on the same x, and that each level is finer than the last."
    ),
    "levels_exhausted": lambda bias, level: (
        f"The tolerance was not reached: the bias is still about {bias:.3g} at level {level:.0f}, the last that is "
        "allowed. Raise max_level, or loosen the tolerance."
    ),
    "tolerance": _tolerance,
    "gradient_not_finite": lambda: (
        "The gradient is not finite, although the value is. Look in f for a square root, power or logarithm at 0, "
        "also in a branch of where that is not taken. The score is NaN too where a range moves, a probability is 0, "
        "or dist has no density, as at time 0."
    ),
    "quotient_disagrees": _quotient_disagrees,
    "nonlinear": lambda: (
        "The formula is not finite, or far from a straight line, within two standard errors of the estimate, so its "
        "error bar cannot be trusted. Raise n, or apply the formula to the ends of interval()."
    ),
}
"""In the order that they are reported."""
