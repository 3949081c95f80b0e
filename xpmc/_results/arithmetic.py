"""Arithmetic on estimates, with errors to first order. All here take flat estimates."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xpmc._backends import Array, Backend, backend_of
from xpmc._backends.base import is_complex
from xpmc._statistics.checks.verdict import Check, Checks, joined_checks
from xpmc._statistics.intervals import pooled_dof
from .indexing import picked, positions_in
from .seeds import seeds_of, share_a_seed

MOST_BEND = 0.3
"""The most that a slope may change, relatively, over one standard error. For exp, 7% of intervals then miss."""


class Linear(NamedTuple):
    """A formula near its arguments."""

    value: Array
    slopes: tuple[Array, ...]
    bends: tuple[Array | None, ...]
    """The second derivative in each argument over the first, or None for 0."""


def add(a: Array, b: Array) -> Linear:
    return Linear(a + b, (1.0, 1.0), (None, None))


def subtract(a: Array, b: Array) -> Linear:
    return Linear(a - b, (1.0, -1.0), (None, None))


def multiply(a: Array, b: Array) -> Linear:
    return Linear(a * b, (b, a), (None, None))


def divide(a: Array, b: Array) -> Linear:
    return Linear(a / b, (1 / b, -a / b / b), (None, 2 / b))


def power(a: Array, b: Array) -> Linear:
    logarithm = backend_of(a, b).xp.log(a)
    return Linear(a**b, (b * a ** (b - 1), a**b * logarithm), ((b - 1) / a, logarithm))


def derived(
    be: Backend, estimate: Any, value: Array, errors: Array, round_off: Array, checks: Checks, residuals: Array | None
) -> Any:
    """`estimate`, whose outputs match the new ones, as that of a formula. Complex `errors` are the two parts'."""
    xp = be.xp
    rounding = be.eps * be.stop_gradient(xp.abs(value))
    rounding = xp.where(xp.isfinite(rounding), rounding, 0.0)
    stderr = xp.maximum(xp.abs(errors), rounding)
    basis = estimate._basis._replace(
        round_off=xp.maximum(round_off, rounding),
        probability=False,
        binomial=False,
        unbounded_because="this estimate comes from a formula",
    )
    return estimate._replace(
        value=be.as_result(value),
        stderr=be.as_result(stderr),
        _part_errors=errors + (1 + 1j) * (rounding / 2) if is_complex(be, value) else None,
        **dict.fromkeys(("cov", "trace", "coefficients", "levels", "points")),
        _basis=basis,
        _residuals=residuals,
        _checks=joined_checks([estimate._checks]) | be.stop_gradient(checks),
    )


def as_numbers(be: Backend, value: Any) -> Array:
    array = be.adopt(value)
    return array if is_complex(be, array) else be.asarray(array)


def combined(formula: Callable[[Array, Array], Linear], operands: Sequence[Any], are_estimates: Sequence[bool]) -> Any:
    """The estimate of `formula` of two operands, each an estimate or exact."""
    places = [i for i, is_estimate in enumerate(are_estimates) if is_estimate]
    estimates = [operands[i] for i in places]
    values = [operand.value if i in places else operand for i, operand in enumerate(operands)]
    be = backend_of([estimate.stderr for estimate in estimates], [v for v in values if not isinstance(v, np.ndarray)])
    with be.scope():
        xp, found = be.xp, formula(*(as_numbers(be, value) for value in values))
        estimates = [_broadcast(estimate, found.value.shape, estimates[0]._batch_axes) for estimate in estimates]
        slopes = [xp.broadcast_to(as_numbers(be, found.slopes[i]), found.value.shape) for i in places]
        errors = [_errors(be, *pair, is_complex(be, found.value)) for pair in zip(estimates, slopes, strict=True)]
        floors = [xp.abs(slope) * e._aligned(e._basis.round_off) for e, slope in zip(estimates, slopes, strict=True)]
        is_bent = ~xp.isfinite(found.value)
        for estimate, bend in zip(estimates, (found.bends[i] for i in places), strict=True):
            is_bent = is_bent if bend is None else is_bent | (xp.abs(bend) * estimate.stderr > MOST_BEND)
        checks = {"nonlinear": Check.of_outputs(is_bent)._replace(axes=is_bent.ndim - estimates[0]._batch_axes)}
        base = estimates[0] if len(estimates) == 1 else _joined(be, estimates[0], estimates[1], errors)
        total = errors[0] if len(errors) == 1 else _in_quadrature(be, *errors) * _void_if_shared(be, base)
        residuals = _residuals(be, estimates, slopes) if be.is_traced(found.value) else None
        result = derived(be, base, found.value, total, be.stop_gradient(sum(floors)), checks, residuals)
        covs = [_scaled_cov(be, *pair) for pair in zip(estimates, slopes, strict=True)]
        return result._replace(cov=None if any(cov is None for cov in covs) else functools.reduce(xp.add, covs))


def residuals_of(estimate: Any) -> Array | None:
    """An estimate that is not traced has no gradient, so its whole error serves as one residual."""
    if estimate._residuals is not None or estimate._is_traced():
        return estimate._residuals
    return backend_of(estimate.stderr).xp.expand_dims(estimate.stderr, axis=estimate._batch_axes)


def _residuals(be: Backend, estimates: Sequence[Any], slopes: Sequence[Array]) -> Array | None:
    """Those of independent runs are added one to one, as their products vanish on average."""
    xp, axis, parts = be.xp, estimates[0]._batch_axes, list(map(residuals_of, estimates))
    if any(part is None for part in parts):
        return None
    terms = [
        xp.moveaxis(xp.expand_dims(slope, axis) * part, axis, 0) for part, slope in zip(parts, slopes, strict=True)
    ]
    if len(terms) == 2:
        short, long = sorted(terms, key=lambda term: term.shape[0])
        shared = short.shape[0] if short.shape[0] > 1 else 0  # a lone residual has no random sign, so it stands apart
        terms = [long[:shared, ...] + short[:shared, ...], long[shared:, ...], short[shared:, ...]]
    return xp.moveaxis(xp.concat(terms, axis=0), 0, axis)


def without_one_run(estimate: Any) -> Any:
    """With no record that only a single run can have."""
    return estimate._replace(
        **dict.fromkeys(("log_normalizer", "proposal", "_learned", "_key", "_fixed_seed")),
        _method=estimate.method,
        _merged_stages=estimate.stages,
        _explanation=type(estimate)._explanation,
    )


def _broadcast(estimate: Any, shape: tuple[int, ...], batch: int) -> Any:
    own = tuple(estimate.value.shape)
    if batch != estimate._batch_axes or (batch and own != tuple(shape)):
        raise ValueError("arithmetic on a batch of estimates needs operands of its own shape; do it inside vmap")
    return estimate if own == tuple(shape) else picked(estimate, np.broadcast_to(positions_in(estimate), shape).copy())


def _errors(be: Backend, estimate: Any, slope: Array, in_parts: bool) -> Array:
    """The correlation of a complex value's two parts is not kept, so the worst is assumed."""
    xp, whole = be.xp, be.xp.abs(slope) * estimate.stderr
    if not in_parts:
        return whole
    slope, parts = slope + 0j, estimate.stderr + 0j if estimate._part_errors is None else estimate._part_errors
    along, across, real, imag = xp.abs(xp.real(slope)), xp.abs(xp.imag(slope)), xp.real(parts), xp.imag(parts)
    return xp.minimum(along * real + across * imag, whole) + 1j * xp.minimum(along * imag + across * real, whole)


def _in_quadrature(be: Backend, left: Array, right: Array) -> Array:
    xp = be.xp
    if not is_complex(be, left):
        return xp.hypot(left, right)
    return xp.hypot(xp.real(left), xp.real(right)) + 1j * xp.hypot(xp.imag(left), xp.imag(right))


def _scaled_cov(be: Backend, estimate: Any, slope: Array) -> Array | None:
    if estimate.cov is None:
        return None
    xp, batch = be.xp, estimate._batch_axes
    ones, conjugate = [1] * (slope.ndim - batch), xp.conj(slope) if is_complex(be, slope) else slope
    rows = xp.reshape(slope, (*slope.shape, *ones))
    return estimate.cov * rows * xp.reshape(conjugate, (*slope.shape[:batch], *ones, *slope.shape[batch:]))


def _void_if_shared(be: Backend, joined: Any) -> Array:
    return joined._aligned(be.xp.where(joined._checks["same_seed"].failed, be.asarray(math.nan), 1.0))


def _joined(be: Backend, left: Any, right: Any, errors: Sequence[Array]) -> Any:
    """All but the value of a formula of two independent estimates, which add these `errors` to it."""
    xp, seeds = be.xp, (seeds_of(left), seeds_of(right))
    if not all(part.are_all_ours for part in seeds):
        raise ValueError(
            "arithmetic between two estimates needs independent seeds, and one of these is of your own draws. "
            "Stack the draws as outputs of one mean(..., cov=True), and use apply"
        )
    shared = xp.broadcast_to(share_a_seed(be, *seeds, left._batch_axes), left.value.shape[: left._batch_axes])
    if not be.is_traced(shared) and bool(xp.any(shared)):
        raise ValueError(
            "these two estimates share a seed, so their errors are not independent. Give each its own rng; or "
            "estimate both as outputs of one call with cov=True, and use apply, as in est.apply(lambda v: v[0] / v[1])"
        )
    sizes = [be.stop_gradient(xp.abs(error)) for error in errors]
    dof = pooled_dof(be, sizes, [part._aligned(be.asarray(part._basis.dof)) for part in (left, right)])
    count, is_fixed = left.n + right.n, None not in (left._fixed_n, right._fixed_n)

    def worse(name: str, pick: Any) -> Array:
        both = (be.asarray(getattr(part.diagnostics, name)) for part in (left, right))
        return functools.reduce(pick, both)

    return without_one_run(left)._replace(
        diagnostics=left.diagnostics._with_failures_of(right.diagnostics)._replace(
            tail_index=worse("tail_index", xp.maximum),
            ess=worse("ess", xp.minimum),
            weight_cv=worse("weight_cv", xp.maximum),
            nonfinite=worse("nonfinite", xp.add),
            variance_ratio=worse("variance_ratio", xp.maximum),
        ),
        _basis=left._basis._replace(dof=dof),
        _checks=joined_checks([left._checks, right._checks]) | {"same_seed": Check(shared)},
        _method="+".join(dict.fromkeys(f"{left.method}+{right.method}".split("+"))),
        _merged_stages=tuple(dict.fromkeys((*left.stages, *right.stages))),
        _fixed_n=count if is_fixed else None,
        _traced_n=None if is_fixed else count,
        _seconds=type(left._seconds)(left._seconds.seconds + right._seconds.seconds),
        _sources=seeds[0].known + seeds[1].known,
        _source_keys=seeds[0].keys + seeds[1].keys,
    )
