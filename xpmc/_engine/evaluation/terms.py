"""Arrange the values at some points as the columns that are averaged: f, the controls and a denominator, weighted."""

import math
from typing import Any, NamedTuple

from xpmc._adaptive.pilot.stages import rescaled
from xpmc._backends import Array, Backend
from xpmc._backends.base import is_complex
from xpmc._statistics.accumulator import Accumulator, nonfinite_rows
from xpmc._statistics.summary import Summary, safe_range

_SLIGHT_WEIGHT, _SLIGHT_SHARE = 1e-6, 1e-3


class Values(NamedTuple):
    """All that users' code and the densities say about some points. Each array has a row for each."""

    f: Array
    controls: tuple[Array, ...]
    given: Array | None
    log_weights: Array | None
    faults: Array | None
    margin: Array | None = None
    """With a `Threshold`, how far each point is from the event: negative inside it."""
    observed: Array = None
    """What a `Report` sorts the points by."""
    denominator: Array | None = None
    """For a ratio of two means of the integrand's own."""
    x: Array = None
    returned: Array = None
    """With `keep`, copies of the points and of what f returned, before any threshold."""
    failed: Array = None
    """With `failed=`, the share of each row's runs of the model that failed. Only `sensitivity` has several."""


Evaluated = tuple[Array, Array]
"""The `x` and `returned` of some `Values`."""


class Terms(NamedTuple):
    columns: Array
    """(P, K, rows), to be multiplied by 2**shift."""
    shift: Array | None
    weights: Array | None
    """(batch, 1, rows), to be multiplied by 2**weight_shift."""
    weight_shift: Array | None
    shape: tuple[int, ...]
    complex: bool
    coarse: bool


def accumulator_of(
    be: Backend,
    terms: Terms,
    summary: Summary,
    weights: Summary | None,
    faults: Array | None = None,
    block: tuple[int, Any] = (0, 0),
) -> Accumulator:
    """The accumulator of summarised terms. `block` is their block's steps and index, to find a point again."""
    nonfinite, example = nonfinite_rows(be, be.stop_gradient(terms.columns), summary.units.offset, *block)
    return Accumulator(
        shape=terms.shape,
        complex=terms.complex,
        coarse=terms.coarse,
        terms=summary,
        weights=weights,
        residuals=None,
        nonfinite=nonfinite,
        example=example,
        faults=faults,
    )


def by_output(be: Backend, values: Array, shape: tuple[int, ...], name: str, split: bool = False) -> Array:
    """(rows, *leading part of shape) as (P or 1, rows). `split` gives real parts, then imaginary ones."""
    xp, rows, own = be.xp, values.shape[0], tuple(values.shape[1:])
    if own != shape and math.prod(own) > 1:
        padded = (*own, *[1] * (len(shape) - len(own)))
        if len(padded) != len(shape) or any(a not in (1, b) for a, b in zip(padded, shape, strict=True)):
            raise ValueError(f"{name} has shape {own} for each point; it must be one number, or have f's shape {shape}")
        values = xp.broadcast_to(xp.reshape(values, (rows, *padded)), (rows, *shape))
    flat = xp.reshape(values, (rows, -1)).T
    if is_complex(be, flat):
        if not split:
            raise TypeError(f"{name} is complex, so f must be complex too")
        flat = xp.broadcast_to(flat, (math.prod(shape), rows))
        return xp.concat([xp.real(flat), xp.imag(flat)], axis=0)
    return xp.concat([flat, flat], axis=0) if split and flat.shape[0] > 1 else flat


def per_output(be: Backend, constant: Array, shape: tuple[int, ...], name: str, split: bool) -> Array:
    """A constant that belongs to f's outputs, as (P,)."""
    constant = be.adopt(constant)
    flat = be.asarray(by_output(be, constant[None, ...], shape, name, split))[:, 0]
    return be.xp.broadcast_to(flat, (math.prod(shape) * (1 + split),))


def known_values(be: Backend, known: tuple[Array, ...], shape: tuple[int, ...], split: bool) -> Array:
    """(P, controls)."""
    return be.xp.stack([per_output(be, value, shape, "a control's known value", split) for value in known], axis=1)


def given_coefficients(be: Backend, coefficients: Array, shape: tuple[int, ...], split: bool) -> Array:
    """(controls, …) as (P, controls)."""
    if is_complex(be, coefficients):
        raise TypeError("coefficients must be real; give a complex control's two parts as two controls")
    rows = (coefficients[i, ...] for i in range(coefficients.shape[0]))
    return be.xp.stack([per_output(be, row, shape, "coefficients", split) for row in rows], axis=1)


def _weights(be: Backend, log_weights: Array) -> tuple[Array, Array | None]:
    """exp(log_weights) as weights · 2**shift, with a shift for each row only if it is needed."""
    xp, reach = be.xp, safe_range(be) * math.log(2)
    peak = be.stop_gradient(xp.max(log_weights, axis=-1, keepdims=True))
    moderate = xp.abs(peak) < reach
    if be.surely(moderate):
        return xp.exp(log_weights), None
    shift = xp.where(moderate | ~xp.isfinite(peak), 0.0, xp.round(peak / math.log(2)))
    return xp.exp(log_weights - shift * math.log(2)), shift


def with_log_weight(be: Backend, values: Values, log_weight: Array | None) -> Values:
    """`values` with a transform's `log_weight` (rows,) added to the domain's."""
    if log_weight is None or values.log_weights is None:
        return values if log_weight is None else values._replace(log_weights=log_weight)
    aligned = be.column(log_weight, values.log_weights.ndim)
    return values._replace(log_weights=values.log_weights + aligned)


def with_stage_weights(be: Backend, values: Values, log_weight: Array, jacobian: Array, log: bool) -> Values:
    """`with_log_weight`, but with no weight at far points where f or the weight is not finite.

    A transform draws points so far out that correct formulas overflow, or round onto a singularity. Such a point is
    left out if its weight is tiny, both absolutely and against the points at which f is not 0. Plain sampling would
    almost never have drawn it.
    """
    xp, rows, values = be.xp, log_weight.shape[0], with_log_weight(be, values, log_weight)
    assert values.log_weights is not None
    f, logs = xp.reshape(values.f, (rows, -1)), xp.reshape(values.log_weights, (rows, -1))
    if f.dtype == xp.bool or xp.isdtype(f.dtype, "integral"):
        f = be.asarray(f)
    sound = xp.all(f < math.inf if log else xp.isfinite(f), axis=1) & xp.all(logs < math.inf, axis=1)
    if be.surely(sound):
        return values
    weights = log_weight + xp.log(jacobian)
    counts = sound & xp.any(f != (-math.inf if log else 0), axis=1)
    typical = xp.sum(xp.where(counts, weights, 0.0)) / xp.sum(be.asarray(counts))
    remote = ~sound & (weights < math.log(_SLIGHT_WEIGHT)) & (weights < typical + math.log(_SLIGHT_SHARE))
    remote = be.column(remote, values.log_weights.ndim)
    return values._replace(log_weights=xp.where(remote, -math.inf, values.log_weights))


def arrange(
    be: Backend,
    values: Values,
    *,
    ratio: bool,
    known: tuple[Array, ...] = (),
    pivot: Array | None = None,
    jacobian: Array | None = None,
    log: bool = False,
) -> tuple[Terms, Array | None]:
    """The terms; and if there is a `jacobian`, the columns as they were before it. With `log`, f holds logarithms."""
    if log:
        return _arrange_logs(be, values, ratio, jacobian)
    xp, f = be.xp, values.f
    shape, split = tuple(f.shape[1:]), is_complex(be, f)
    columns = [be.asarray(by_output(be, f, shape, "f", split))]
    if pivot is not None and not be.surely(pivot == 0):
        columns[0] = columns[0] - pivot[:, None]
    centers = known_values(be, known, shape, split) if ratio and known else None
    for i, control in enumerate(values.controls):
        column = be.asarray(by_output(be, control, shape, "a control", split))
        columns.append(column if centers is None else column - centers[:, i : i + 1])

    counted = None if values.given is None else by_output(be, values.given, shape, "given", split)
    factor = shift = weights = weight_shift = None
    if values.log_weights is not None:
        weights, weight_shift = _weights(be, xp.reshape(values.log_weights, (f.shape[0], -1)).T)
        logs = by_output(be, values.log_weights, shape, "the weight", split)
        logs = logs if counted is None else xp.where(counted, logs, -math.inf)
        is_same = counted is None and logs.shape == weights.shape
        factor, shift = (weights, weight_shift) if is_same else _weights(be, logs)
        counted = logs != -math.inf
        weights = (weights if jacobian is None else weights * jacobian)[:, None, :]
    if ratio:
        own = values.denominator
        columns.append(be.full((1, f.shape[0]), 1.0) if own is None else by_output(be, own, shape, "f"))
    stacked = columns[0][:, None, :] if len(columns) == 1 else xp.stack(xp.broadcast_arrays(*columns), axis=1)
    if counted is not None and not be.surely(counted):
        # What f does where it does not count is ignored, even if that is NaN.
        stacked = xp.where(counted[:, None, :], stacked, 0.0)
    stacked = be.contiguous(stacked if factor is None else stacked * factor[:, None, :])
    coarse = be.bits == 64 and f.dtype in (xp.float32, xp.complex64)
    final = stacked if jacobian is None else stacked * jacobian
    return Terms(final, shift, weights, weight_shift, shape, split, coarse), None if jacobian is None else stacked


def _arrange_logs(be: Backend, values: Values, ratio: bool, jacobian: Array | None) -> tuple[Terms, Array | None]:
    """`arrange` for logarithms. f is added to the log weights before the exponential, so each column has its shift."""
    xp, f, shape = be.xp, values.f, tuple(values.f.shape[1:])
    weights = weight_shift = None
    logs = be.full((1, f.shape[0]), 0.0)
    if values.log_weights is not None:
        weights, weight_shift = _weights(be, xp.reshape(values.log_weights, (f.shape[0], -1)).T)
        weights = (weights if jacobian is None else weights * jacobian)[:, None, :]
        logs = by_output(be, values.log_weights, shape, "the weight")
    if values.given is not None:
        logs = xp.where(by_output(be, values.given, shape, "given"), logs, -math.inf)
    first = xp.where(logs == -math.inf, logs, logs + be.asarray(by_output(be, f, shape, "f")))
    columns, shift = _weights(be, xp.stack(xp.broadcast_arrays(first, logs), axis=1) if ratio else first[:, None, :])
    columns, shift = be.contiguous(columns), None if shift is None else shift[..., 0]
    coarse = be.bits == 64 and f.dtype == xp.float32
    final = columns if jacobian is None else columns * jacobian
    return Terms(final, shift, weights, weight_shift, shape, False, coarse), None if jacobian is None else columns


def less_correction(be: Backend, terms: Terms, correction: Array, exponent: Array | None) -> Terms:
    """`terms` minus a learned control's `correction`."""
    if correction.ndim == 3:
        if correction.shape != terms.columns.shape:  # it was learned in another run, for other outputs
            return terms
        return terms._replace(columns=terms.columns - rescaled(be, correction, exponent, terms.shift))
    correction = be.xp.reshape(correction, (-1, correction.shape[-1]))
    if terms.shift is not None:
        correction = be.ldexp(correction, -terms.shift[:, :1])
    first, alone = terms.columns[:, :1, :] - correction[:, None, :], terms.columns.shape[1] == 1
    return terms._replace(columns=first if alone else be.xp.concat([first, terms.columns[:, 1:, :]], axis=1))
