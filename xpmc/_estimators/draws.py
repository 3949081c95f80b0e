"""The mean of draws that the user already holds."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from xpmc import _arguments
from xpmc._backends import Array, Backend, backend_of
from xpmc._backends.select import library_of
from xpmc._backends.trees import leaves
from xpmc._designs.base import Request, least_units
from xpmc._distributions.parameters import as_parameter
from xpmc._engine.blocks import check_cov
from xpmc._engine.evaluation.terms import (
    Terms,
    Values,
    accumulator_of,
    arrange,
    by_output,
    given_coefficients,
    known_values,
)
from xpmc._engine.planning import bucket_count, folds
from xpmc._engine.preliminaries.probes import typical_value
from xpmc._results.conclusion import conclude
from xpmc._results.estimate import Estimate
from xpmc._results.layout import Layout, flattened, layout_of
from xpmc._statistics.chains import are_dependent, are_sorted, autocorrelation_time
from xpmc._statistics.checks.messages import LEAST_CHAIN_ESS
from xpmc._statistics.checks.sample import MISMATCH_SCORE
from xpmc._statistics.checks.verdict import Check
from xpmc._statistics.readout import Estimand
from xpmc._statistics.shaper import Shaper
from xpmc._statistics.summary import Grouping, summarize
from .options import flat_known, read_controls, with_hints

_LEAST_CHAIN = 8


def as_draws(name: str, values: Any, kinds: str = "biufc") -> Array:
    """An array with at least two draws along its first axis."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; drop them first, as with .compressed()")
    foreign = library_of(values[0] if isinstance(values, list | tuple) and values else values)
    try:
        array = as_parameter(name, values) if foreign else np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be a regular array, but its rows differ in length") from None
    if isinstance(array, np.ndarray) and array.dtype.kind not in kinds:
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    shape = tuple(getattr(array, "shape", ()))
    if not shape or shape[0] < 2 or 0 in shape:
        raise ValueError(f"{name} must hold at least 2 draws along its first axis, but has shape {shape}")
    return array


def _named_draws(name: str, values: Any, layout: Layout | None = None) -> tuple[Array, Layout | None]:
    if not isinstance(values, Mapping):
        return as_draws(name, values), None
    parts = {key: as_draws(f"{name}[{key!r}]", part) for key, part in values.items()}
    own = layout_of(name, parts, 1)
    if len({part.shape[0] for part in parts.values()}) > 1 or dict(own) != dict(layout or own):
        raise ValueError(f"each entry of {name} must hold the same number of draws, and a control the keys of values")
    with (be := backend_of(parts)).scope():
        count = next(iter(parts.values())).shape[:1]
        return flattened(be, layout or own, {key: be.adopt(part) for key, part in parts.items()}, count), own


@with_hints
def mean(
    values: Any, *, controls: Any = (), log_weights: Any = None, chain: bool = False, cov: bool = False
) -> Estimate:
    """The mean of draws along axis 0, with the same error bar and checks as `expect`.

    Parameters
    ----------
    values : array of shape ``(n, *out)``, or a dict of them
        Independent draws, unless `chain` is set. It warns if neighbours are alike.
    controls : list of (values, known), or Controls
        Cross-fitting deals the draws into two equal folds, so it leaves out the last of an odd number.
    log_weights : array of shape (n,), optional
        Importance weights, known up to a constant. They are self-normalised.
    chain : bool
        The draws come in order from a Markov chain. The error then allows for their autocorrelation, and
        ``diagnostics.ess`` is each output's effective size. Controls are fitted by regression.
    cov : bool
        Keep the covariance between outputs, which `Estimate.apply` needs. Not for a chain.

    Returns
    -------
    Estimate
        Of shape ``out``.

    References
    ----------
    See [Geyer1992]_.

    Examples
    --------
    >>> x = xpmc.sample(xpmc.Uniform(), 10_000, rng=0)
    >>> print(f"{xpmc.mean(np.exp(x), controls=[(x, 0.5)]).value:.2f}")
    1.72
    """
    settings, (f, layout) = read_controls(controls), _named_draws("values", values)
    chain, cov = _arguments.flag("chain", chain), _arguments.flag("cov", cov)
    if chain and cov:
        raise ValueError("cov=True cannot be used with chain=True; apply your function to each draw instead")
    if layout is None and any(isinstance(part, Mapping) for pair in settings.pairs for part in pair):
        raise ValueError("a control is a dict, so values must be one too")
    if settings.fit == "pilot":
        raise ValueError("fit='pilot' draws points of its own, so mean cannot use it; use fit='cross'")
    others = [_named_draws("a control's values", h, layout)[0] for h, _ in settings.pairs]
    logs = None if log_weights is None else as_draws("log_weights", log_weights, "iuf")
    count = f.shape[0]
    if any(h.shape[0] != count for h in others):
        raise ValueError(f"each control must hold {count} draws along its first axis, as values does")
    if logs is not None and logs.shape != (count,):
        raise ValueError(f"log_weights must have shape ({count},), one for each draw, not {logs.shape}")
    fitted = len(others) if settings.coefficients is None else 0
    groups = 1 if chain else folds(fitted, settings.fit)
    if chain and count < _LEAST_CHAIN:
        raise ValueError(f"values must hold at least {_LEAST_CHAIN} draws of a chain, not {count}")
    if count < (least := groups * least_units(Request(count, None, count, groups, fitted))):
        raise ValueError(f"values must hold at least {least} draws to fit the controls, not {count}")

    be = backend_of(f, others, logs)
    with be.scope():
        folded = [_by_fold(be, be.adopt(part), groups) for part in (f, *others)]
        logs = None if logs is None else _by_fold(be, be.asarray(logs), groups)
        known = tuple(flat_known(be, value, layout) for _, value in settings.pairs)
        in_batches = not chain and any(map(be.is_traced, leaves((folded, logs, known))))
        estimate = be.compiled(
            estimate_of_draws, be, folded, logs, known, settings.coefficients, groups, chain, cov, in_batches
        )
    labels = {"_method": "chain" if chain else "plain", "_fixed_n": folded[0].shape[0], "_traced_n": None}
    return estimate._labelled(be, **labels)._replace(_layout=layout)._announced()


def _by_fold(be: Backend, array: Array, groups: int) -> Array:
    """The draws of one fold, then those of the other. They alternate, so sorted data still gives similar folds."""
    if groups == 1:
        return array
    return be.xp.concat([array[: array.shape[0] - 1 : 2, ...], array[1::2, ...]], axis=0)


def estimate_of_draws(
    be: Backend,
    draws: list[Array],
    logs: Array | None,
    known: tuple[Array, ...],
    coefficients: Any,
    groups: int,
    chain: bool,
    cov: bool,
    in_batches: bool,
) -> Estimate:
    values = Values(draws[0], tuple(draws[1:]), None, logs, None)
    xp, count, weighted = be.xp, values.f.shape[0], values.log_weights is not None
    pivot = be.stop_gradient(typical_value(be, values.f)) if weighted else None
    terms = arrange(be, values, ratio=weighted, known=known, pivot=pivot)[0]
    summed = functools.partial(
        summarize, grouping=Grouping(be, groups), buckets=bucket_count(count), in_batches=in_batches
    )
    if cov:
        check_cov(terms)
    summary = summed(be, terms.columns, shift=terms.shift, cross=cov)
    weights = summed(be, terms.weights, shift=terms.weight_shift) if weighted else None

    accumulator = accumulator_of(be, terms, summary, weights)
    row, each = be.asarray(accumulator.example[2]), count // groups
    accumulator = accumulator._replace(example=(row % each) * groups + row // each)
    shape, split, hits = terms.shape, terms.complex, values.f.dtype == xp.bool
    estimand = Estimand(
        ratio=weighted,
        fit="cross" if groups == 2 else "regression",
        replicated=False,
        even=False,
        known=known_values(be, known, shape, split) if known else None,
        coefficients=None if coefficients is None else given_coefficients(be, be.adopt(coefficients), shape, split),
        pivot=pivot,
        probability=hits,
        binomial=hits and not (weighted or known or chain),
        normalized=weighted,
        unbounded_because="this estimate is weighted or has controls" if weighted or known else None,
        identical=True,
    )
    rows = be.asarray(float(count))
    estimate = conclude(be, accumulator, estimand, rows, rows)
    checks = dict(estimate._checks)
    checks["bad_draws"] = checks.pop("not_finite")
    shaper, series = Shaper(be, accumulator), be.stop_gradient(_influence(be, terms, estimate, estimand))
    if chain:
        if known:  # each control's z-score must allow for that control's own autocorrelation
            own = be.stop_gradient(xp.reshape(terms.columns[:, 1 : 1 + len(known), :], (-1, count)))
            times = xp.max(xp.reshape(autocorrelation_time(be, own)[0], (-1, len(known))), axis=1)
            scores = checks["control_mismatch"].own_figures[0] / xp.sqrt(shaper.either(times, xp.maximum))
            checks["control_mismatch"] = Check.of_outputs(scores > MISMATCH_SCORE, scores)
        normalizer = estimate.log_normalizer
        if normalizer is not None and terms.weights is not None:
            scalar = Shaper(be, accumulator._replace(shape=(), complex=False))
            normalizer = _of_chain(be, normalizer, scalar, be.stop_gradient(terms.weights[:, 0, :]))
        return _of_chain(be, estimate._replace(_checks=checks, log_normalizer=normalizer), shaper, series)
    own = by_output(be, _in_order(be, values.f, groups), shape, "values", split)
    is_dependent = are_dependent(be, _in_order(be, series.T, groups).T) & ~are_sorted(be, be.asarray(own))
    checks["dependent"] = shaper.check(is_dependent)
    return estimate._replace(_checks=checks)


def _in_order(be: Backend, folded: Array, groups: int) -> Array:
    """Undoes `_by_fold`."""
    if groups == 1:
        return folded
    half = folded.shape[0] // 2
    return be.xp.reshape(be.xp.stack([folded[:half, ...], folded[half:, ...]], axis=1), folded.shape)


def _influence(be: Backend, terms: Terms, estimate: Estimate, estimand: Estimand) -> Array:
    """(P, rows). What each draw adds to the estimate's error, up to a factor and a constant."""
    xp, columns = be.xp, terms.columns
    series = columns[:, 0, :]
    if estimate.coefficients is not None:
        beta = by_output(be, estimate.coefficients, terms.shape, "coefficients", terms.complex)
        series = series - xp.sum(beta[..., None] * columns[:, 1 : 1 + beta.shape[1], :], axis=1)
    if estimand.ratio:
        weights = columns[:, -1, :]
        series = series - weights * (xp.sum(series, axis=-1, keepdims=True) / xp.sum(weights, axis=-1, keepdims=True))
    return series


def _of_chain(be: Backend, estimate: Estimate, shaper: Shaper, series: Array) -> Estimate:
    """`estimate`, which assumed independent draws, corrected for the autocorrelation of their influence `series`."""
    xp, basis, diagnostics = be.xp, estimate._basis, estimate.diagnostics
    time, lags = (shaper.either(part, xp.maximum) for part in autocorrelation_time(be, series))
    ess, stretch = diagnostics.ess / time, xp.sqrt(time)
    # A sum of autocovariances over m lags varies as a variance with n/(2m + 1) degrees of freedom does.
    dof = xp.minimum(basis.dof, be.clip(series.shape[-1] / (2 * lags + 1), 1.0, be.huge))
    checks = {**estimate._checks, "short_chain": Check.of_outputs(ess < LEAST_CHAIN_ESS, ess)}
    return estimate._replace(
        stderr=xp.maximum(estimate.stderr * stretch, basis.round_off),
        diagnostics=diagnostics._replace(ess=ess, variance_ratio=diagnostics.variance_ratio * time),
        _part_errors=None if estimate._part_errors is None else estimate._part_errors * stretch,
        _basis=basis._replace(dof=dof, trials=basis.trials / time, unbounded_because="its draws are a chain"),
        _checks=checks,
    )
